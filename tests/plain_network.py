"""A network as a plain event-list simulation, in clock time and job by job. It reads only a `Network`'s fields."""

import heapq
import itertools
import math
from collections import Counter
from dataclasses import dataclass, field


@dataclass(eq=False)
class Job:
    kind: int = 0  # its class
    work: float | None = None  # what was left when it last stopped, or None before it starts
    finish: tuple | None = None  # its entry in the calendar, while it is served


@dataclass
class Station:
    servers: float
    ranks: dict  # by class; the lowest goes first
    preemptive: bool
    jobs: list = field(default_factory=list)  # in the order in which they joined

    def serving(self):
        return [job for job in self.jobs if job.finish]

    def chosen(self):
        """Who should be served now. The sort is stable, so equals keep their order."""
        line = sorted(
            self.jobs, key=lambda job: (bool(self.preemptive or not job.finish), self.ranks[job.kind])
        )
        return line[: min(self.servers, len(line))]


def stations_of(network):
    names, listed, found = [job.name for job in network.classes], {s.name: s for s in network.stations}, {}
    for name in dict.fromkeys(job.station for job in network.classes):
        own = listed.get(name)
        servers = 1 if own is None else math.inf if own.servers == "infinite" else own.servers
        policy = network.policy if own is None or own.policy is None else own.policy
        preemptive = network.preemptive if own is None or own.preemptive is None else own.preemptive
        members = [i for i, job in enumerate(network.classes) if job.station == name]
        if isinstance(policy, str):
            ranks = {i: {"fcfs": 0, "fbfs": i, "lbfs": -i}[policy] for i in members}
        else:
            ranks = {i: policy.index(names[i]) for i in members}
        found[name] = Station(servers, ranks, preemptive and policy != "fcfs")
    return found


class Simulation:
    """One replication. `totals` adds up what happens after `warmup`.

    Args:
        network: What to simulate.
        service: From a class's number and n, the time of the n-th job to start there, from 0.
        gap: Likewise, the time before its n-th arrival from outside.
        chance: Likewise, the uniform number that routes the n-th job to finish there.
        ties: The classes' numbers, in the order of services that end at one instant. Arrivals come after those.
    """

    def __init__(self, network, service, gap, chance, ties, warmup=0.0):
        self.classes, self.stations = network.classes, stations_of(network)
        self.service, self.gap, self.chance, self.ties, self.warmup = service, gap, chance, list(ties), warmup
        self.now, self.calendar, self.serial = 0.0, [], itertools.count()
        self.started, self.arrived, self.finished, self.totals = Counter(), Counter(), Counter(), Counter()
        for kind, job_class in enumerate(self.classes):
            for _ in range(job_class.jobs):
                self.join(Job(), kind)
            if job_class.arrivals is not None:
                self.plan_arrival(kind)
        self.dispatch()

    def run(self, events=math.inf, horizon=math.inf):
        while events and self.calendar[0][0] <= horizon:
            time, _, _, kind, job = heapq.heappop(self.calendar)
            self.pass_time(time)
            if job is None:
                self.join(Job(), kind)
                self.plan_arrival(kind)
            else:
                self.complete(job)
            self.dispatch()
            events -= 1
        if horizon < math.inf:
            self.pass_time(horizon)
        return self.totals

    def plan(self, delay, rank, kind, job):
        entry = (self.now + delay, rank, next(self.serial), kind, job)
        heapq.heappush(self.calendar, entry)
        return entry

    def plan_arrival(self, kind):
        self.plan(self.gap(kind, self.arrived[kind]), len(self.ties) + kind, kind, None)
        self.arrived[kind] += 1

    def join(self, job, kind):
        job.kind, job.work, job.finish = kind, None, None
        self.stations[self.classes[kind].station].jobs.append(job)

    def complete(self, job):
        job_class = self.classes[job.kind]
        self.stations[job_class.station].jobs.remove(job)
        self.count(("finished", job_class.name))
        target = self.route(job.kind)
        if target is None:
            self.count("left")
        else:
            self.join(job, [each.name for each in self.classes].index(target))

    def route(self, kind):
        u = self.chance(kind, self.finished[kind])
        self.finished[kind] += 1
        for target, probability in self.classes[kind].routes().items():
            if (u := u - probability) < 0:
                return target
        raise AssertionError("the routes do not sum to 1")

    def dispatch(self):
        for station in self.stations.values():
            chosen = station.chosen()
            for job in station.serving():
                if job not in chosen:
                    self.calendar.remove(job.finish)
                    heapq.heapify(self.calendar)
                    job.work, job.finish = job.finish[0] - self.now, None
            for job in chosen:
                if job.work is None:
                    job.work = self.service(job.kind, self.started[job.kind])
                    self.started[job.kind] += 1
                if not job.finish:
                    job.finish = self.plan(job.work, self.ties.index(job.kind), job.kind, job)

    def count(self, total):
        if self.now > self.warmup or not self.warmup:
            self.totals[total] += 1

    def pass_time(self, until):
        span, self.now = max(until - max(self.now, self.warmup), 0.0), until
        self.totals["time"] += span
        for name, station in self.stations.items():
            self.totals["busy", name] += span * len(station.serving())
            for job in station.jobs:
                self.totals["jobs", self.classes[job.kind].name] += span


def metrics(network, totals, replications):
    """From the sum of their totals. Times are by Little's law."""

    def over(top, bottom):
        return top / bottom if bottom else math.inf if top else math.nan

    time, classes = totals["time"], network.classes
    is_open = any(job.arrivals is not None for job in classes)
    done = totals["left"] if is_open else totals["finished", classes[0].name]
    held = {job.name: totals["jobs", job.name] for job in classes}
    found = {
        "wip": sum(held.values()) / time,
        "sojourn_time": over(sum(held.values()), done),
        "throughput": done / time,
        "completed": done / replications,
        "cost": sum((1 if job.holding_cost is None else job.holding_cost) * held[job.name] for job in classes)
        / time,
    }
    for name, area in held.items():
        found[f"wip.{name}"] = area / time
        found[f"sojourn_time.{name}"] = over(area, totals["finished", name])
        found[f"throughput.{name}"] = totals["finished", name] / time
    for name, station in stations_of(network).items():
        if station.servers < math.inf:
            found[f"utilization.{name}"] = totals["busy", name] / station.servers / time
    return found
