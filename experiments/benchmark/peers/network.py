"""A re-entrant line with several servers, Erlang-2 times and priorities, as a scalar Numba loop.

It keeps a finish time for each server and looks through them for the next event, which beats a heap at this size.
It draws from NumPy's generator, which is a little faster here than a logarithm of two inlined uniform numbers.
"""

import numba
import numpy as np
from numpy.random import Generator

from .compiled import jit

_NEVER = 1e300  # `fastmath` assumes that nothing is infinite


@numba.njit(inline="always", fastmath=True)
def _erlang(rng: Generator, mean: float) -> float:
    return 0.5 * mean * (rng.standard_exponential() + rng.standard_exponential())


@jit
def reentrant(
    count: int, rng: Generator, gap: float, means: np.ndarray, servers: tuple[int, ...]
) -> np.ndarray:
    """The mean number of jobs and the throughput over `count` events.

    Jobs arrive at the first class and pass through all, which visit the stations in turn. The last class goes
    first, without preemption. `servers` has the station of each server, so the compiler knows how many there are.
    """
    classes, stations, size = len(means), servers[-1] + 1, len(servers)
    finish, holds = np.full(size, _NEVER), np.zeros(size, np.int64)
    idle, free = (
        np.zeros((stations, size), np.int64),
        np.zeros(stations, np.int64),
    )  # a stack for each station
    for server, station in enumerate(servers):
        idle[station, free[station]] = server
        free[station] += 1
    place, waiting = np.arange(classes) % stations, np.zeros(classes, np.int64)
    arrival, now, area, jobs, left = 0.0, 0.0, 0.0, 0, 0
    for _ in range(count):
        server, time = -1, arrival
        for each in range(size):
            if finish[each] < time:
                server, time = each, finish[each]
        area += jobs * (time - now)
        now = time
        if server < 0:
            arrival, jobs, joins = now + gap * rng.standard_exponential(), jobs + 1, 0
        else:
            joins = holds[server] + 1
        if joins == classes:
            jobs, left = jobs - 1, left + 1
        elif free[place[joins]]:
            station = place[joins]
            free[station] -= 1
            taken = idle[station, free[station]]
            finish[taken], holds[taken] = now + _erlang(rng, means[joins]), joins
        else:
            waiting[joins] += 1
        if server >= 0:
            station = place[joins - 1]
            chosen = classes - stations + station
            while chosen >= 0 and not waiting[chosen]:
                chosen -= stations
            if chosen >= 0:
                waiting[chosen] -= 1
                finish[server], holds[server] = now + _erlang(rng, means[chosen]), chosen
            else:
                finish[server], idle[station, free[station]] = _NEVER, server
                free[station] += 1
    return np.array([area / now, left / now])
