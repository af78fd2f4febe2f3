"""A queue with patience and shifts as a plain event list, in clock time. It shares no code or recursion with jaxpa."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from event_lists import Calendar

# At one instant, in this order. So one whose patience ends just as a server comes free is served.
STAFF, FINISH, GIVE_UP, ARRIVE = range(4)


class Customers(NamedTuple):
    """One entry for each. One who is lost leaves as it arrives, and one who is not served "starts" as it leaves."""

    arrives: np.ndarray
    starts: np.ndarray
    leaves: np.ndarray
    waits: np.ndarray
    let_in: np.ndarray
    delayed: np.ndarray
    served: np.ndarray


def count_of(servers):
    return math.inf if servers == "infinite" else servers


def simulate(arrives, services, patiences, shifts, capacity=None):
    """`shifts` has the number of servers by the time from which it holds. Patience may be infinite."""
    calendar, waiting, staff, busy = Calendar(), deque(), 0, 0
    starts, leaves = np.array(arrives, float), np.array(arrives, float)
    let_in, delayed, served = np.zeros((3, len(arrives)), bool)
    for time, servers in shifts.items():
        calendar.add(time, STAFF, STAFF, count_of(servers))
    for n, time in enumerate(arrives):
        calendar.add(time, ARRIVE, ARRIVE, n)
    for now, kind, n in calendar:
        if kind == STAFF:
            staff = n
        elif kind == FINISH:
            busy -= 1
        elif kind == GIVE_UP and not served[n]:
            waiting.remove(n)
            starts[n] = leaves[n] = now
        elif kind == ARRIVE and (capacity is None or busy + len(waiting) < capacity):
            let_in[n], delayed[n] = True, busy >= staff
            waiting.append(n)
            if delayed[n]:
                calendar.add(now + patiences[n], GIVE_UP, GIVE_UP, n)
        while waiting and busy < staff:
            n, busy = waiting.popleft(), busy + 1
            served[n], starts[n], leaves[n] = True, now, now + services[n]
            calendar.add(leaves[n], FINISH, FINISH, n)
    waits = np.where(let_in & ~served, patiences, starts - arrives)  # a patience is free of rounding
    return Customers(arrives, starts, leaves, waits, let_in, delayed, served)


def over_arrivals(run, chosen, limit):
    """By metric, its numerator and its denominator over the `chosen` customers."""
    wait, stay, let_in = run.waits, run.leaves - run.arrives, run.let_in
    sides = {
        "waiting_time": (wait, let_in),
        "sojourn_time": (stay, let_in),
        "late_probability": (wait > limit, let_in),
        "loss_probability": (~let_in, chosen),
        "abandon_probability": (let_in & ~run.served, chosen),
        "delay_probability": (run.delayed, chosen),
        "service_level": (run.served & (wait <= limit), chosen),
    }
    return {name: (top[chosen].sum(), bottom[chosen].sum()) for name, (top, bottom) in sides.items()}


def over_time(run, start, stop, staffed):
    """Likewise, between two clock times that hold `staffed` time of servers."""
    arrives, starts, leaves = (times.clip(start, stop).sum() for times in run[:3])
    return {
        "queue_length": (starts - arrives, stop - start),
        "wip": (leaves - arrives, stop - start),
        "utilization": (leaves - starts, staffed),
    }


def window(run, start, stop, servers, limit):
    """A run to a horizon. An event on an edge is before it."""
    done = np.sum(run.served & (start < run.leaves) & (run.leaves <= stop))
    return (
        over_arrivals(run, (start < run.arrives) & (run.arrives <= stop), limit)
        | over_time(run, start, stop, count_of(servers) * (stop - start))
        | {"completed": (done, 1), "throughput": (done, stop - start)}
    )


def edges_of(queue):
    return np.append(0.0, np.cumsum([period.duration for period in queue.periods]))


def staff_of(queue):
    return [count_of(queue.servers if period.servers is None else period.servers) for period in queue.periods]


def run_day(queue, arrives, services, patiences):
    shifts = dict(zip(edges_of(queue), staff_of(queue), strict=False))
    return simulate(arrives, services, patiences, shifts, queue.capacity)


def day(queue, run):
    """The two sides of each metric of a day, and of each of its periods."""
    edges = edges_of(queue)
    staffed = np.diff(edges) * staff_of(queue)
    spans = {"": (0.0, edges[-1], staffed.sum())}
    spans |= {f".{period.name}": (*edges[i : i + 2], staffed[i]) for i, period in enumerate(queue.periods)}
    found = {"overtime": (run.leaves.max(initial=edges[-1]) - edges[-1], 1)}
    for suffix, (start, stop, paid) in spans.items():
        came = (start <= run.arrives) & (run.arrives < stop)
        sides = over_arrivals(run, came, queue.wait_limit or 0) | over_time(run, start, stop, paid)
        sides["throughput"] = (run.served[came].sum(), stop - start)
        found |= {name + suffix: each for name, each in sides.items()}
    return found


def poisson_arrivals(queue, rng):
    edges = edges_of(queue)
    counts = rng.poisson([period.arrival_rate * period.duration for period in queue.periods])
    return np.sort(rng.uniform(edges[:-1].repeat(counts), edges[1:].repeat(counts)))


def pooled(sides):
    """The ratio of the totals over independent (numerator, denominator) pairs, and its standard error."""
    top, bottom = np.array(sides, float).T
    ratio = top.sum() / bottom.sum()
    return ratio, (top - ratio * bottom).std(ddof=1) / bottom.mean() / len(top) ** 0.5
