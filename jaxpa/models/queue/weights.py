"""The local function expression of a queue (Liu and Tu)."""

import heapq

import numpy as np


def sojourn_weights(gaps: np.ndarray, services: np.ndarray, servers: int) -> dict[str, np.ndarray]:
    """How often each gap and each service time counts in the sum of the sojourn times (Liu and Tu, eq. 7)."""
    arrivals, count = np.cumsum(gaps).tolist(), len(gaps)
    free, follows = [(0.0, -1)] * servers, []
    for n, (arrival, service) in enumerate(zip(arrivals, services.tolist(), strict=True)):
        time, previous = free[0]
        follows.append(previous if time > arrival else -1)
        heapq.heapreplace(free, (max(time, arrival) + service, n))
    behind = [1] * count  # the customer itself, and all after it in its server's busy period
    for n in reversed(range(count)):
        if follows[n] >= 0:
            behind[follows[n]] += behind[n]
    by_arrival = np.where(np.array(follows) < 0, behind, 0) - 1
    return {"arrivals": np.cumsum(by_arrival[::-1])[::-1], "service": np.array(behind)}
