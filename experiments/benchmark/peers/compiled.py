"""Scalar Numba loops that compute the same values and gradients as jaxpa, as one would write them for speed.

Each runs one long replication with an inlined SplitMix64, `fastmath`, and no allocation in the loop. They
skip derivatives known to be zero. Each returns the value and then the derivatives.
"""

import numba
import numpy as np

jit = numba.njit(fastmath=True, error_model="numpy")


@numba.njit(inline="always")
def uniform(state: np.uint64) -> tuple[np.uint64, float]:
    state += np.uint64(0x9E3779B97F4A7C15)
    z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@numba.njit(inline="always", fastmath=True)
def exponential(state: np.uint64) -> tuple[np.uint64, float]:
    state, u = uniform(state)
    return state, -np.log(u)


@jit
def single_server(count: int, gap: float, mean: float) -> np.ndarray:
    state, stay, dstay, total, dtotal = np.uint64(1), 0.0, 0.0, 0.0, 0.0
    for _ in range(count):
        state, a = exponential(state)
        state, s = exponential(state)
        wait = stay - gap * a
        dstay = dstay * (wait > 0) + s
        stay = max(wait, 0.0) + mean * s
        total += stay
        dtotal += dstay
    return np.array([total, dtotal]) / count


@jit
def multi_server(count: int, gap: float, mean: float, servers: int) -> np.ndarray:
    state, now, total, dtotal = np.uint64(1), 0.0, 0.0, 0.0
    free, dfree = np.zeros(servers), np.zeros(servers)
    for _ in range(count):
        state, a = exponential(state)
        state, s = exponential(state)
        now += gap * a
        first, soonest = 0, free[0]
        for j in range(1, servers):
            first = j if free[j] < soonest else first
            soonest = min(soonest, free[j])
        dfree[first] = dfree[first] * (soonest > now) + s
        free[first] = max(soonest, now) + mean * s
        total += free[first] - now
        dtotal += dfree[first]
    return np.array([total, dtotal]) / count


@jit
def open_line(count: int, gap: float, means: np.ndarray) -> np.ndarray:
    size, state, now = len(means), np.uint64(1), 0.0
    left, dleft, totals = np.zeros(size), np.zeros((size, size)), np.zeros(size + 1)
    for _ in range(count):
        state, a = exponential(state)
        now += gap * a
        arrival = now
        for i in range(size):
            state, s = exponential(state)
            if arrival >= left[i]:
                left[i], dleft[i, i] = arrival, 0.0
                for p in range(i):
                    dleft[i, p] = dleft[i - 1, p]
            left[i] += means[i] * s
            dleft[i, i] += s
            arrival = left[i]
        totals[0] += arrival - now
        for p in range(size):
            totals[p + 1] += dleft[size - 1, p]
    return totals / count


@jit
def blocked_line(count: int, means: np.ndarray) -> np.ndarray:
    """Saturated, one waiting place before each station, blocking after service."""
    size, state = len(means), np.uint64(1)
    left, dleft = np.zeros((2, size)), np.zeros((2, size, size))  # the last two parts, alternately
    for n in range(count):
        new, old = n & 1, 1 - (n & 1)
        for i in range(size):
            state, s = exponential(state)
            row, station = (new, i - 1) if i > 0 and left[new, i - 1] >= left[old, i] else (old, i)
            done = left[row, station] + means[i] * s
            if i + 1 < size and left[new, i + 1] > done:
                row, station, done, s = new, i + 1, left[new, i + 1], 0.0
            left[new, i] = done
            for p in range(size):
                dleft[new, i, p] = dleft[row, station, p]
            dleft[new, i, i] += s
    span = left[(count - 1) & 1, size - 1]
    return np.concatenate((np.array([count / span]), -count / span**2 * dleft[(count - 1) & 1, size - 1]))


@jit
def reentrant(count: int, rates: np.ndarray) -> np.ndarray:
    """Buffers 1 and 3 on one machine, 2 and 4 on the other, last buffer first. `rates` is λ, then each μ."""
    state, edges, inverse = np.uint64(1), np.cumsum(rates), 1 / rates
    jobs, on = np.zeros(6, np.int64), np.ones(5)
    z, weighted, plain, wip, total = np.zeros(5), np.zeros(5), np.zeros(5), 0, 0.0
    for _ in range(count):
        total += wip
        for p in range(5):
            weighted[p] += wip * z[p]
            plain[p] += z[p]
            z[p] -= 1 / edges[4]
        state, u = uniform(state)
        u *= edges[4]
        event = (u >= edges[0]) + (u >= edges[1]) + (u >= edges[2]) + (u >= edges[3])
        on[1], on[2] = (jobs[1] > 0) & (jobs[3] == 0), (jobs[2] > 0) & (jobs[4] == 0)
        on[3], on[4] = jobs[3] > 0, jobs[4] > 0
        if on[event]:
            jobs[event] -= 1
            jobs[event + 1] += 1
            wip += (event == 0) - (event == 4)
            z[event] += inverse[event]
        else:
            idle = 0.0
            for p in range(1, 5):
                idle += rates[p] * (1 - on[p])
            for p in range(1, 5):
                z[p] += (1 - on[p]) / idle
        if wip == 0:
            z[:] = 0.0
    return np.concatenate((np.array([total]), weighted - total / count * plain)) / count


@numba.njit(inline="always", fastmath=True)
def ramp(a: float, b: float, inverse: float, holding: float, backlog: float) -> tuple[float, float]:
    """The cost of a straight piece from `a` to `b`, and its derivative in a shift of that piece."""
    high_a, high_b, low_a, low_b = max(a, 0.0), max(b, 0.0), min(a, 0.0), min(b, 0.0)
    cost = holding * (high_b**2 - high_a**2) - backlog * (low_b**2 - low_a**2)
    return cost * inverse / 2, (holding * (high_b - high_a) - backlog * (low_b - low_a)) * inverse


@jit
def hedging(
    count: int, up: float, down: float, h: float, s: float, holding: float, backlog: float
) -> np.ndarray:
    """Preventive hedging with a rate of 2 and a demand of 1. The derivatives are in h and s."""
    state, x, by_h, by_s, clock, totals = np.uint64(1), 0.0, 0.0, 0.0, 0.0, np.zeros(3)
    for _ in range(count):
        state, a = exponential(state)
        state, b = exponential(state)
        working, broken = up * a, down * b
        hedged, slope = min(working, s), 1.0 if x <= h else -1.0
        rest = hedged - abs(h - x)
        level = h if rest >= 0 else x + slope * hedged
        cost, shift = ramp(x, level, slope, holding, backlog)
        totals[1] += shift * by_h
        totals[2] += shift * by_s
        if rest >= 0:
            by_h, by_s, slope = 1.0, 0.0, 0.0
            cost += holding * h * rest
            totals[1] += holding * rest
        by_s += (slope - 1.0) * (working > s)
        peak = level + working - hedged
        rising, falling = (
            ramp(level, peak, 1.0, holding, backlog),
            ramp(peak, peak - broken, -1.0, holding, backlog),
        )
        totals[0] += cost + rising[0] + falling[0]
        totals[1] += (rising[1] + falling[1]) * by_h
        totals[2] += (rising[1] + falling[1]) * by_s
        x, clock = peak - broken, clock + working + broken
    return totals / clock
