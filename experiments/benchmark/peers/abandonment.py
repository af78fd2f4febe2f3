"""M/M/m+M as a scalar Numba loop, with the fastest of NumPy's generators.

It keeps the times at which the servers come free, soonest first, and one more place that is never free.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import SFC64, Generator

from .compiled import jit
from .services import inline

_NEVER = 1e300  # `fastmath` assumes that no number is infinite


@inline
def in_heap(free: np.ndarray, servers: int, done: float) -> None:
    one = np.uint64(1)  # an unsigned index needs no wrapping
    place, child = np.uint64(0), one
    while child < np.uint64(servers):
        child += np.uint64(free[child + one] < free[child])
        if done <= free[child]:
            break
        free[place] = free[child]
        place, child = child, child + child + one
    free[place] = done


@inline
def in_sorted_row(free: np.ndarray, servers: int, done: float) -> None:
    """It has no branch, and the compiler vectorizes it."""
    for place in range(servers):
        free[place] = min(max(free[place], done), free[place + 1])


def erlang_a(replace_soonest: Callable, *constants: float) -> Callable[[int], np.ndarray]:
    """The chances of delay and of abandoning, the mean wait, the service level and the utilization."""

    @jit
    def loop(
        count: int, rng: Generator, gap: float, service: float, patience: float, servers: int, limit: float
    ) -> np.ndarray:
        free = np.zeros(servers + 1)
        free[servers] = _NEVER
        now, waited, busy, delayed, gone, prompt = 0.0, 0.0, 0.0, 0, 0, 0
        for _ in range(count):
            now += gap * rng.standard_exponential()
            wait = max(free[0] - now, 0.0)
            if wait > 0:  # only then is a patience drawn
                delayed += 1
                endures = patience * rng.standard_exponential()
                if endures < wait:
                    gone += 1
                    waited += endures
                    continue
            work = service * rng.standard_exponential()
            waited += wait
            busy += work
            prompt += wait <= limit
            replace_soonest(free, servers, now + wait + work)
        return np.array([delayed / count, gone / count, waited / count, prompt / count, busy / servers / now])

    return lambda count: loop(count, Generator(SFC64(1)), *constants)
