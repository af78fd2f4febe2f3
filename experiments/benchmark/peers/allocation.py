"""A plain Numba loop for many designs of one saturated line, on common draws."""

import numba
import numpy as np


@numba.njit(nogil=True)
def departures(draws: np.ndarray, means: np.ndarray, buffers: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """When the part of each number in `marks` leaves, by mark and path. Blocking is after service.

    `draws` has times of mean 1 by part, station and path, and `buffers` the places between the stations.
    """
    _, size, paths = draws.shape
    ring = 1
    while ring < buffers.max() + 2:
        ring *= 2
    left = np.zeros((size + 2, ring, paths))  # the last departures; the outer rows never starve or block
    found, mark = np.zeros((len(marks), paths)), 0
    for n in range(marks[-1]):
        new, old = n & (ring - 1), (n - 1) & (ring - 1)
        for j in range(size):
            room = (n - 1 - buffers[j]) & (ring - 1) if j + 1 < size else 0
            mean = means[j]
            for k in range(paths):
                done = max(left[j, new, k], left[j + 1, old, k]) + mean * draws[n, j, k]
                left[j + 1, new, k] = max(done, left[j + 2, room, k])
        if n + 1 == marks[mark]:
            for k in range(paths):
                found[mark, k] = left[size, new, k]
            mark += 1
    return found
