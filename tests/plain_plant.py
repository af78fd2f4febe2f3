"""A plain event-list simulation of a line, part by part and in clock time. It shares no code with jaxpa.

    run = simulate(line, random_draws(line, seed=0), horizon=1000.0, warmup=100.0)
    run.metrics["throughput"], run.parts[0].leaves

Only the fields of `line` are read. All chance comes from `draw(kind, station, machine, part)`:

| kind              | it gives      | it is asked                                          |
|-------------------|---------------|------------------------------------------------------|
| "arrivals"        | a time        | at time 0 and at each arrival, with three Nones      |
| "service"         | a time        | as a part starts                                     |
| "time_to_failure" | a time        | at time 0 and as a repair ends, with no part         |
| "repair"          | a time        | as a machine goes down                               |
| "breaks"          | a truth value | as a service ends, if there is a failure_probability |
| "scrap"           | a truth value | as a part finishes, if the station has scrap         |

`station` and `machine` are numbers from 0, and `part` is a `Part`.
"""

import heapq
import itertools
import math
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np

FINISH, FAILURE, REPAIR, ARRIVAL = range(4)  # the order at one instant; then by station, then by machine


@dataclass(eq=False)
class Part:
    number: int  # in order of entry; a lost arrival gets none
    entered: float
    joins: list = field(default_factory=list)  # each of these has a time for each station reached
    starts: list = field(default_factory=list)
    finishes: list = field(default_factory=list)
    leaves: list = field(default_factory=list)
    turns: list = field(default_factory=list)  # how many parts started at that station before it
    scrapped: bool = False


@dataclass(eq=False)
class Machine:
    station: int
    number: int
    part: Part | None = None
    finished: bool = False
    down: bool = False
    left: dict = field(default_factory=dict)  # by kind of event, the time that a stopped clock has to go
    due: dict = field(default_factory=dict)  # by kind of event, when a running clock rings

    def works(self):
        return self.part is not None and not self.finished and not self.down


class Run:
    """After `simulate`: `metrics`, `parts`, and the window's `counts` of events and `areas` under levels."""

    def __init__(self, line, draw, horizon, warmup):
        self.line, self.stations, self.draw = line, line.stations, draw
        self.horizon, self.warmup, self.now = horizon, warmup, 0.0
        self.calendar, self.parts, self.counts, self.areas = [], [], Counter(), Counter()
        self.machines = [[Machine(j, k) for k in range(s.servers)] for j, s in enumerate(self.stations)]
        self.free = [list(machines) for machines in self.machines]  # the longest free first
        self.waiting = [deque() for _ in self.stations]
        self.blocked = [deque() for _ in self.stations]  # machines, in the order in which they finished
        self.started = [0] * len(self.stations)
        self.cards = math.inf if line.cards is None else line.cards  # those that are free

    # Clocks

    def run_clock(self, machine, kind):
        if kind in machine.left:
            machine.due[kind] = self.now + machine.left.pop(kind)
            heapq.heappush(self.calendar, (machine.due[kind], kind, machine.station, machine.number))

    def stop_clock(self, machine, kind):
        if kind in machine.due:
            machine.left[kind] = machine.due.pop(kind) - self.now

    def set_clocks(self, machine):
        wears = machine.works() or self.stations[machine.station].failures == "clock"
        for kind, runs in ((FINISH, machine.works()), (FAILURE, wears), (REPAIR, machine.down)):
            (self.run_clock if runs else self.stop_clock)(machine, kind)

    def ask(self, kind, machine):
        return self.draw(kind, machine.station, machine.number, machine.part)

    def renew(self, machine):
        if self.stations[machine.station].time_to_failure is not None:
            machine.left[FAILURE] = self.draw("time_to_failure", machine.station, machine.number, None)

    def await_arrival(self):
        heapq.heappush(self.calendar, (self.now + self.draw("arrivals", None, None, None), ARRIVAL, 0, 0))

    # Parts

    def present(self, j):
        return len(self.waiting[j]) + len(self.machines[j]) - len(self.free[j])

    def has_place_after(self, j):
        if j + 1 == len(self.stations) or self.stations[j + 1].buffer is None:
            return True
        reserved = len(self.machines[j]) - len(self.free[j]) if self.line.blocking == "before" else 0
        return self.present(j + 1) + reserved < self.stations[j + 1].buffer + self.stations[j + 1].servers

    def at_hand(self, j):
        """The waiting parts that lack no card."""
        return min(len(self.waiting[j]), self.cards) if j == 0 else len(self.waiting[j])

    def may_start(self, j):
        return self.free[j] and (self.line.blocking == "after" or self.has_place_after(j))

    def enter(self):
        self.parts.append(Part(len(self.parts), self.now, joins=[self.now]))
        self.waiting[0].append(self.parts[-1])

    def start(self, j):
        machine = next((m for m in self.free[j] if not m.down), self.free[j][0])
        self.free[j].remove(machine)
        machine.part = part = self.waiting[j].popleft()
        part.starts.append(self.now)
        part.turns.append(self.started[j])
        self.started[j] += 1
        self.cards -= j == 0
        self.count(f"starts[{j}]")
        self.count(f"waited[{j}]", self.now - part.joins[j])
        machine.left[FINISH] = self.ask("service", machine)

    def finish(self, machine):
        machine.finished = True
        machine.part.finishes.append(self.now)
        if self.stations[machine.station].scrap is not None and self.ask("scrap", machine):
            machine.part.scrapped = True
            self.hand_on(machine)
        elif self.line.blocking == "before":
            self.hand_on(machine)
        else:
            self.blocked[machine.station].append(machine)

    def hand_on(self, machine):
        part, j = machine.part, machine.station
        machine.part, machine.finished = None, False
        self.free[j].append(machine)
        part.leaves.append(self.now)
        if part.scrapped:
            self.cards += 1
            self.count("scrapped")
        elif j + 1 == len(self.stations):
            self.cards += 1
            self.count("completed")
            self.count("sojourn", self.now - part.entered)
        else:
            part.joins.append(self.now)
            self.waiting[j + 1].append(part)

    def lacks_material(self):
        """Without arrivals there is a part for each card, or else for each of the first station's machines."""
        if self.line.arrivals is not None:
            return False
        if self.line.cards is None:
            return self.present(0) < self.stations[0].servers
        return len(self.waiting[0]) < self.cards

    def move_one(self):
        if self.lacks_material():
            self.enter()
            return True
        for j in range(len(self.stations)):
            if self.blocked[j] and self.has_place_after(j):
                self.hand_on(self.blocked[j].popleft())
                return True
            if self.at_hand(j) and self.may_start(j):
                self.start(j)
                return True
        return False

    def settle(self):
        while self.move_one():
            pass
        for machine in itertools.chain(*self.machines):
            self.set_clocks(machine)

    # Events

    def arrive(self):
        self.await_arrival()
        self.count("arrivals")
        places = self.stations[0].buffer
        starts_at_once = not self.waiting[0] and self.cards > 0 and self.may_start(0)
        if starts_at_once or places is None or len(self.waiting[0]) < places:
            self.enter()
        else:
            self.count("lost")

    def ring(self, machine, kind):
        del machine.due[kind]
        by_chance = self.stations[machine.station].failure_probability is not None
        if kind == FAILURE or (kind == FINISH and by_chance and self.ask("breaks", machine)):
            machine.down = True
            machine.left[REPAIR] = self.ask("repair", machine)
        elif kind == FINISH or by_chance:
            machine.down = False
            self.finish(machine)
        else:
            machine.down = False
            self.renew(machine)

    def play(self):
        for machine in itertools.chain(*self.machines):
            self.renew(machine)
        if self.line.arrivals is not None:
            self.await_arrival()
        self.settle()
        while self.calendar[0][0] <= self.horizon:
            time, kind, j, k = heapq.heappop(self.calendar)
            if kind != ARRIVAL and self.machines[j][k].due.get(kind) != time:
                continue  # that clock was stopped
            self.advance(time)
            if kind == ARRIVAL:
                self.arrive()
            else:
                self.ring(self.machines[j][k], kind)
            self.settle()
        self.advance(self.horizon)

    # Measures

    def count(self, name, amount=1):
        if self.now > self.warmup or not self.warmup:
            self.counts[name] += amount

    def advance(self, time):
        span, self.now = time - max(self.now, self.warmup), time
        if span <= 0:
            return
        for j, machines in enumerate(self.machines):
            idle = sum(not m.down for m in self.free[j])
            held = min(idle, self.at_hand(j))  # for want of a place ahead
            levels = {
                "wip": self.present(j),
                "waiting": len(self.waiting[j]),
                "finished": len(self.blocked[j]),
                "utilization": sum(m.works() for m in machines),
                "blocked": held + sum(not m.down for m in self.blocked[j]),
                "starved": idle - held,
                "down": sum(m.down for m in machines),
            }
            for name, level in levels.items():
                self.areas[f"{name}[{j}]"] += level * span

    @property
    def metrics(self):
        """`sojourn_time` is over the good parts that leave in the window, a wait over the starts in it."""
        time, counts, areas = self.horizon - self.warmup, self.counts, self.areas

        def mean(total, number):
            return counts[total] / counts[number] if counts[number] else math.nan

        found = {
            "completed": counts["completed"],
            "throughput": counts["completed"] / time,
            "scrap_rate": counts["scrapped"] / time,
            "loss_probability": mean("lost", "arrivals"),
            "sojourn_time": mean("sojourn", "completed"),
            "wip": sum(areas[f"wip[{j}]"] for j in range(len(self.stations))) / time,
        }
        for j, station in enumerate(self.stations):
            found[f"wip.{station.name}"] = areas[f"wip[{j}]"] / time
            found[f"waiting_time.{station.name}"] = mean(f"waited[{j}]", f"starts[{j}]")
            for share in ("utilization", "blocked", "starved", "down"):
                found[f"{share}.{station.name}"] = areas[f"{share}[{j}]"] / time / station.servers
        return found


def simulate(line, draw, horizon, warmup=0.0):
    """Run from empty to the clock time `horizon`, and measure what follows `warmup`."""
    run = Run(line, draw, horizon, warmup)
    run.play()
    return run


def random_draws(line, seed):
    """NumPy's own draws, for constant, exponential, uniform and Erlang times."""
    generator = np.random.default_rng(seed)
    samplers = {
        "Constant": lambda time: time.value,
        "Exponential": lambda time: generator.exponential(time.expectation()),
        "Uniform": lambda time: generator.uniform(time.low, time.high),
        "Erlang": lambda time: generator.gamma(time.phases, time.mean / time.phases),
    }

    def draw(kind, station, machine, part):
        if kind == "scrap":
            return generator.random() < line.stations[station].scrap
        if kind == "breaks":
            return generator.random() < line.stations[station].failure_probability
        time = line.arrivals if kind == "arrivals" else getattr(line.stations[station], kind)
        return float(samplers[type(time).__name__](time))

    return draw
