"""Plain event-list simulations, in clock time, that share no code or recursion with jaxpa."""

import heapq
import itertools
from collections import deque

import numpy as np


class Calendar:
    """Events in order of time; at one instant, the lower priority number first."""

    def __init__(self):
        self.events, self.serial = [], itertools.count()

    def add(self, time, priority, *event):
        heapq.heappush(self.events, (time, priority, next(self.serial), event))

    def __iter__(self):
        while self.events:
            time, _, _, event = heapq.heappop(self.events)
            yield time, *event


def queue(gaps, services, servers, capacity=None):
    """Each customer's wait, or NaN if it is lost."""
    arrivals, calendar = np.cumsum(gaps), Calendar()
    waits, waiting, busy = np.full(len(gaps), np.nan), deque(), 0
    for n, time in enumerate(arrivals):
        calendar.add(time, 1, "arrive", n)
    for now, kind, n in calendar:
        if kind == "leave":
            busy -= 1
        elif capacity is None or busy + len(waiting) < capacity:
            waiting.append(n)
        while waiting and busy < servers:
            n, busy = waiting.popleft(), busy + 1
            waits[n] = now - arrivals[n]
            calendar.add(now + services[n], 0, "leave", n)
    return waits


def line(gaps, times, buffers, blocking):
    """When each part starts at and leaves each station. `buffers[i]` is in front of station i."""
    count, size = times.shape
    starts, leaves, calendar = np.zeros_like(times), np.zeros_like(times), Calendar()
    waiting, holding, done = [deque() for _ in range(size)], [None] * size, [False] * size

    def room(i):
        return i == size or buffers[i] is None or len(waiting[i]) + (holding[i] is not None) <= buffers[i]

    for n, time in enumerate(np.zeros(count) if gaps is None else np.cumsum(gaps)):
        calendar.add(time, 1, "arrive", n)
    for now, kind, which in calendar:
        if kind == "arrive":
            waiting[0].append(which)
        else:
            done[which] = True
        moved = True
        while moved:
            moved = False
            for i in range(size):
                if done[i] and room(i + 1):
                    leaves[holding[i], i] = now
                    if i + 1 < size:
                        waiting[i + 1].append(holding[i])
                    holding[i], done[i], moved = None, False, True
                if holding[i] is None and waiting[i] and (blocking == "after" or room(i + 1)):
                    holding[i], moved = waiting[i].popleft(), True
                    starts[holding[i], i] = now
                    calendar.add(now + times[holding[i], i], 0, "finish", i)
    return starts, leaves


def hedging_cost(ups, downs, h, s, start, stop, max_rate=2.0, demand=1.0, tick=1e-3):
    """The mean cost from `start` to `stop` by small time steps."""
    ends = np.cumsum(np.column_stack([ups, downs]).ravel())
    x, total = 0.0, 0.0
    for now in np.arange(tick / 2, stop, tick):
        period = np.searchsorted(ends, now)
        age = now - (ends[period - 1] if period else 0)
        if period % 2:
            x -= demand * tick
        elif s is not None and age > s:
            x += (max_rate - demand) * tick
        else:
            x += np.clip(h - x, -demand * tick, (max_rate - demand) * tick)
        total += max(x, -5 * x) * tick * (now > start)
    return total / (stop - start)


def parmsr(gaps, units, servers, theta, bounds, gain, every, cost_slope, updates, late=True):
    """θ after each update, for stations in series whose times are θ[i] * units[n, i].

    Each station has `servers` servers. With `late`, a customer keeps the θ in force when it first started.
    """
    size, calendar, arrivals = units.shape[1], Calendar(), np.cumsum(gaps)
    waiting, busy = [deque() for _ in range(size)], [0] * size
    theta, own, slopes = np.array(theta, float), {}, {}
    history, total, departed = [theta], np.zeros(size), 0
    for n, time in enumerate(arrivals):
        calendar.add(time, 1, n, -1)

    def begin(now, n, i, inherited):
        if i == 0 or not late:
            own[n] = theta
        slopes[n] = inherited + np.eye(size)[i] * units[n, i]
        calendar.add(now + own[n][i] * units[n, i], 0, n, i)

    for now, n, i in calendar:
        slope = slopes.get(n, np.zeros(size))
        if i == size - 1:
            total, departed = total + slope, departed + 1
            if departed % every == 0:
                step = gain / (departed // every) * (total / every + cost_slope(theta))
                theta, total = np.clip(theta - step, *bounds), np.zeros(size)
                history.append(theta)
                if len(history) > updates:
                    return np.array(history)
        elif busy[i + 1] < servers:
            busy[i + 1] += 1
            begin(now, n, i + 1, slope)
        else:
            waiting[i + 1].append(n)
        if i >= 0 and waiting[i]:
            begin(now, waiting[i].popleft(), i, slope)
        elif i >= 0:
            busy[i] -= 1
    raise AssertionError("too few customers were drawn")
