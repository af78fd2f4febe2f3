"""A scalar Numba loop for a line with several machines at a station, written as those of `compiled` are."""

import numpy as np

from .compiled import exponential, jit


@jit
def several_machines(count: int, means: np.ndarray, servers: np.ndarray, buffers: np.ndarray) -> np.ndarray:
    """Saturated, with blocking after service. The throughput, and its derivative in each mean.

    A time is a row of its value and its derivatives, which are copied only for the event that has won.
    """
    size, state, ring = len(means), np.uint64(1), 1
    while ring < buffers.max() + 2:
        ring *= 2
    left = np.zeros((size, ring, 1 + size))  # the last departures
    finishes, free = np.zeros((size, servers.max(), 1 + size)), np.zeros(size, np.int64)
    for n in range(count):
        new, old = n & (ring - 1), (n - 1) & (ring - 1)
        for j in range(size):
            state, s = exponential(state)
            station, slot = (j - 1, new) if j > 0 and left[j - 1, new, 0] >= left[j, old, 0] else (j, old)
            machine = free[j]
            for p in range(1 + size):
                finishes[j, machine, p] = left[station, slot, p]
            finishes[j, machine, 0] += means[j] * s
            finishes[j, machine, 1 + j] += s
            machine, soonest = 0, finishes[j, 0, 0]
            for k in range(1, servers[j]):
                machine = k if finishes[j, k, 0] < soonest else machine
                soonest = min(soonest, finishes[j, k, 0])
            free[j] = machine
            room = (n - 1 - buffers[j + 1]) & (ring - 1) if j + 1 < size else 0
            if j + 1 < size and left[j + 1, room, 0] > soonest:
                for p in range(1 + size):
                    left[j, new, p] = left[j + 1, room, p]
            else:
                for p in range(1 + size):
                    left[j, new, p] = finishes[j, machine, p]
    last = left[size - 1, (count - 1) & (ring - 1)]
    return np.concatenate((np.array([count / last[0]]), -count / last[0] ** 2 * last[1:]))
