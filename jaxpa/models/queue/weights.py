"""The local function expression of a queue (Liu and Tu)."""

import heapq

import numpy as np
from jaxtyping import Float, Int


def sojourn_weights(
    gaps: Float[np.ndarray, " customer"], services: Float[np.ndarray, " customer"], servers: int
) -> dict[str, Int[np.ndarray, " customer"]]:
    """How often each gap and each service time counts in the sum of the sojourn times (Liu and Tu, eq. 7)."""
    arrivals, count = np.cumsum(gaps).tolist(), len(gaps)
    free = [(0.0, -1)] * servers  # a heap: when each server is next free, and after which customer
    follows = []  # whom each customer waited for, or -1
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
