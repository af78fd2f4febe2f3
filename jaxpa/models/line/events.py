"""Any line, from event to event: the form of those that have no recursion.

Parts have no identity here, so their times come from Little's law. Machines have one, since each keeps its clocks.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp

from ...core.arrays import Real, Tree
from ...distributions.base import mean_of
from ...distributions.selection import pick
from ...xla.hints import once
from .. import rows
from ..base import Draws, Outputs, Perturbation, Ratio, tail_chance
from ..events import Clock, EventModel
from ..rows import Row
from . import places
from .places import Places
from .station import Station

if TYPE_CHECKING:
    from .model import Line

_UNROLLED = 16  # clocks. More are kept in arrays
_AT_WORK = -1.0


class _System(NamedTuple):
    places: Places
    # Each machine's place among those of its station that are not at work: first the idle ones, the longest free in
    # front, and then the blocked ones as they finished. So a blocked machine that is freed keeps its place.
    turns: Row | None  # None if every station has one machine
    down: Row | None  # a 0 or 1 for each machine; None if none breaks down


class _Timer(NamedTuple):
    """What a clock belongs to."""

    field: str  # that has its time: a station's, or the line's "arrivals"
    station: int
    machine: int  # numbered along the whole line


class LineEvents(EventModel):
    """A step is one event: a machine finishes, fails or is repaired, or a part arrives."""

    line: "Line"

    ignores_no_clock: ClassVar[bool] = True

    def _homes(self) -> list[int]:
        """Each machine's station."""
        return [j for j, station in enumerate(self.line.stations) for _ in range(station.servers)]

    def _timers(self) -> list[_Timer]:
        """In the order in which they ring at a tie."""
        found = [
            _Timer(field, j, machine)
            for field in ("service", "time_to_failure", "repair")
            for machine, j in enumerate(self._homes())
            if getattr(self.line.stations[j], field) is not None
        ]
        return found if self.line.arrivals is None else [*found, _Timer("arrivals", 0, 0)]

    def _each_clock(self, value: Callable[[str, Station], Real]) -> list[Real]:
        return [value(timer.field, self.line.stations[timer.station]) for timer in self._timers()]

    def _each_machine(self, field: str, row: Row) -> Row:
        """The number of each one's clock of that kind, or one that never rings."""
        numbers = {timer.machine: float(i) for i, timer in enumerate(self._timers()) if timer.field == field}
        return rows.like([numbers.get(machine, -2.0) for machine in range(len(row))], row)

    def _for_machines(self, row: Row) -> Row:
        """A row of the stations, repeated for their machines."""
        homes = self._homes()
        return row if len(homes) == len(row) else rows.take(row, homes)

    def _for_stations(self, combine: Callable[[Real, Real], Real], row: Row) -> Row:
        """A row of the machines, with those of each station combined."""
        homes = self._homes()
        if len(homes) == len(self.line.stations):
            return row

        def gather(so_far: Real, item: Real, is_first: Real) -> tuple[Real, tuple[Real]]:
            so_far = jnp.where(is_first, item, combine(so_far, item))
            return so_far, (so_far,)

        firsts = [m == 0 or home != homes[m - 1] for m, home in enumerate(homes)]
        _, (combined,) = rows.fold(
            gather, 0.0, row, tuple(firsts) if isinstance(row, tuple) else jnp.array(firsts)
        )
        return rows.take(combined, [m for m, is_last in enumerate([*firsts[1:], True]) if is_last])

    def clocks(self) -> Sequence[Clock]:
        found, homes = [], self._homes()
        for field, j, machine in self._timers():
            station = self.line.stations[j]
            if field == "arrivals":
                assert self.line.arrivals is not None
                found.append(Clock(self.line.arrivals, name=field))
            else:
                number = f" {machine - homes.index(j) + 1}" if station.servers > 1 else ""
                found.append(Clock(getattr(station, field), name=f"{field}{number} at {station.name!r}"))
        return found

    def takes_chances(self) -> bool:
        return any(s.scrap is not None or s.failure_probability is not None for s in self.line.stations)

    def start(self) -> Tree:
        line = self.line

        def row(values: Sequence[float]) -> Row:
            return tuple(values) if len(self._timers()) <= _UNROLLED else jnp.array(values)

        parts, zeros = places.first_parts(line), [0.0] * len(line.stations)
        room = places.rooms_ahead(line)[0] if line.blocking == "before" else math.inf
        at_work = [float(min(parts[0], line.stations[0].servers, room)), *zeros[1:]]
        turns = [
            max(k - n, _AT_WORK)
            for s, n in zip(line.stations, at_work, strict=True)
            for k in range(s.servers)
        ]
        return _System(
            Places(row(parts), row(at_work), row(zeros), 0.0),
            row(turns) if len(turns) > len(parts) else None,
            row([0.0] * len(turns)) if any(s.repair is not None for s in line.stations) else None,
        )

    def _at_work(self, system: _System) -> Row:
        if system.turns is None:
            return system.places.at_work
        return rows.each(lambda turn: jnp.where(turn == _AT_WORK, 1.0, 0.0), system.turns)

    def running(self, system: Tree) -> Row:
        def runs(at_work: Real, down: Real, arrivals: Real, repair: Real, by_clock: Real) -> Real:
            while_up = (1 - down) * jnp.where(by_clock, 1.0, at_work)
            return jnp.where(arrivals, 1.0, jnp.where(repair, down, while_up))

        machines = [timer.machine for timer in self._timers()]
        at_work = rows.take(self._at_work(system), machines)
        down = rows.spread(0.0, at_work) if system.down is None else rows.take(system.down, machines)
        kinds = (
            self._each_clock(lambda field, _: field == "arrivals"),
            self._each_clock(lambda field, _: field == "repair"),
            self._each_clock(lambda field, s: field == "time_to_failure" and s.failures == "clock"),
        )
        return rows.each(runs, at_work, down, *(rows.like(kind, at_work) for kind in kinds))

    def _outcome(self, clock: Real, chance: Real) -> tuple[Real, Real, Real]:
        """As 0 or 1: whether a part breaks its machine, whether one finishes, and whether that is scrapped.

        A part that has broken its machine finishes when the repair ends.
        """

        def ends_work(field: str, station: Station) -> Real:
            return float(field == "service" or (field == "repair" and station.time_to_failure is None))

        def breakage(field: str, station: Station) -> Real:
            return (
                0.0
                if field != "service" or station.failure_probability is None
                else station.failure_probability
            )

        ends = jnp.where(clock >= 0, pick(self._each_clock(ends_work), clock), 0.0)
        if not self.takes_chances():
            return 0.0, once(ends), 0.0
        risk = pick(self._each_clock(breakage), clock)
        scrap = pick(self._each_clock(lambda _, s: 0.0 if s.scrap is None else s.scrap), clock)
        breaks = jnp.where(chance < risk, ends, 0.0)
        return once((breaks, ends - breaks, jnp.where(1 - chance < scrap * (1 - risk), ends - breaks, 0.0)))

    def fire(self, system: Tree, clock: Real, chance: Real) -> tuple[Tree, Outputs]:
        line, old, timers = self.line, system.places, self._timers()
        breaks, finishes, scrapped = self._outcome(clock, chance)
        station = once(pick([float(timer.station) for timer in timers], clock))
        good, bad = (
            rows.one_at(jnp.where(count > 0, station, -1.0), old.parts)
            for count in (finishes - scrapped, scrapped)
        )
        arrived = 0.0 if line.arrivals is None else jnp.where(clock == len(timers) - 1, 1.0, 0.0)
        lost = arrived * old.full
        parts = once(places.next_parts(line, old.parts, good, bad, arrived - lost))
        new = once(places.places_of(line, parts))
        started = rows.each(
            lambda new, old, good, bad: new - old + good + bad, new.at_work, old.at_work, good, bad
        )
        down = None if system.down is None else self._down_after(system.down, clock, breaks)
        turns = None
        if system.turns is not None:
            turns = self._join_turns(system, jnp.where(finishes > 0, clock, -1.0), good, bad)
            turns = self._take_turns(turns, down, started, places.idle(line, new))
        counts = {
            "good": good[-1],
            "scrapped": scrapped,
            "arrived": arrived,
            "lost": lost,
            "started": started,
        }
        return _System(new, turns, down), counts

    def _down_after(self, down: Row, clock: Real, breaks: Real) -> Row:
        def after(down: Real, rang: Real, broke: Real, service: Real, failure: Real, repair: Real) -> Real:
            down = jnp.where(rang == failure, 1.0, jnp.where(rang == repair, 0.0, down))
            return jnp.where(broke == service, 1.0, down)

        rang = rows.spread(clock, down), rows.spread(jnp.where(breaks > 0, clock, -1.0), down)
        own = (self._each_machine(field, down) for field in ("service", "time_to_failure", "repair"))
        return once(rows.each(after, down, *rang, *own))

    def _join_turns(self, system: _System, clock: Real, good: Row, bad: Row) -> Row:
        """The machine whose `clock` has finished a part goes last, or with scrap in front of the blocked ones."""

        def joins_at(idle: Real, finished: Real, good: Real, bad: Real) -> Real:
            return jnp.where(good > 0, idle + finished, jnp.where(bad > 0, idle, math.inf))

        def after(turn: Real, joins_at: Real, rang: Real, service: Real, repair: Real) -> Real:
            moved = jnp.where(turn >= joins_at, turn + 1, turn)
            return jnp.where(rang == service, joins_at, jnp.where(rang == repair, joins_at, moved))

        assert system.turns is not None
        turns, old = system.turns, system.places
        joined = once(rows.each(joins_at, places.idle(self.line, old), old.finished, good, bad))
        own = (self._each_machine(field, turns) for field in ("service", "repair"))
        return rows.each(after, turns, self._for_machines(joined), rows.spread(clock, turns), *own)

    def _take_turns(self, turns: Row, down: Row | None, started: Row, idle: Row) -> Row:
        """An event starts at most one part at each station, after which `idle` machines are left."""

        def if_up(turn: Real, down: Real) -> Real:
            return jnp.where(jnp.maximum(down, -turn) > 0, math.inf, turn)

        def choose(started: Real, first_up: Real, idle: Real) -> Real:
            return jnp.where(started > 0, jnp.where(first_up <= idle, first_up, 0.0), math.inf)

        def after(turn: Real, chosen: Real) -> Real:
            return jnp.where(turn == chosen, _AT_WORK, jnp.where(turn > chosen, turn - 1, turn))

        first_up = rows.spread(0.0, started)
        if down is not None and any(s.failures == "clock" and s.servers > 1 for s in self.line.stations):
            turns = once(turns)
            first_up = self._for_stations(jnp.minimum, rows.each(if_up, turns, down))
        return rows.each(after, turns, self._for_machines(once(rows.each(choose, started, first_up, idle))))

    def observe(self, system: Tree) -> Outputs:
        line, now = self.line, system.places
        if system.down is None:
            return places.levels(line, now, *[rows.spread(0.0, now.parts)] * 3)
        is_idle = places.idle(line, now)
        if system.turns is not None:
            is_idle = rows.each(
                lambda turn, idle: jnp.where(turn < idle, jnp.minimum(turn + 1, 1.0), 0.0),
                system.turns,
                self._for_machines(is_idle),
            )
        at_work = self._at_work(system)
        blocked = rows.each(lambda one, other: 1 - one - other, at_work, is_idle)
        down = (rows.each(jnp.multiply, system.down, group) for group in (at_work, is_idle, blocked))
        return places.levels(line, now, *(self._for_stations(jnp.add, row) for row in down))

    def _holds_few(self) -> list[bool]:
        """A saturated line's unlimited buffer may fill for ever while all else settles."""
        line = self.line
        return [
            j == 0 or s.buffer is not None or not places.is_saturated(line)
            for j, s in enumerate(line.stations)
        ]

    def congestion(self, state: Tree) -> Real:
        parts = state.system.places.parts
        counts = rows.like([float(few) for few in self._holds_few()], parts)
        return rows.total(rows.each(jnp.multiply, parts, counts))

    def metrics(self) -> dict[str, Ratio]:
        line, few = self.line, self._holds_few()
        fed = not places.is_saturated(line)
        has_times = not self._horizon  # Little's law gives no mean over the parts of a stretch of time
        found = {"throughput": Ratio("good", "time")}
        if self._horizon:
            found["completed"] = Ratio("good", "runs")
        if any(station.scrap is not None for station in line.stations):
            found["scrap_rate"] = Ratio("scrapped", "time")
        if line.stations[0].buffer is not None:
            found["loss_probability"] = Ratio("lost", "arrived")
        if fed and has_times:
            found["sojourn_time"] = Ratio("to_be_good", "good")
        if all(few):
            found["wip"] = Ratio("wip", "time")
        shares = ["utilization", "blocked", "starved"] + ["down"] * any(
            s.repair is not None for s in line.stations
        )
        names = list(enumerate(station.name for station in line.stations))
        for share in shares:
            found |= {f"{share}.{name}": Ratio(f"{share}[{j}]", "time") for j, name in names}
        found |= {f"wip.{name}": Ratio(f"present[{j}]", "time") for j, name in names if few[j]}
        waits = [(j, name) for j, name in names if has_times and few[j] and (j or fed)]
        return found | {f"waiting_time.{name}": Ratio(f"waiting[{j}]", f"started[{j}]") for j, name in waits}

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        return self.perturb_by_autodiff(state, draws, outputs, d)

    def rare_chances(self) -> dict[str, float]:
        line = self.line
        found = {f"a long stop at {s.name!r}": tail_chance(*s.tail_moments()) for s in line.stations}
        if line.arrivals is not None:
            found["a long draw of arrivals"] = tail_chance(*line.arrivals.tail_moments())
        return {name: chance / len(found) for name, chance in found.items()}

    def step_duration(self) -> Real | None:
        """Each part makes an event at each station. Blocking may well halve the pace of the slowest."""
        if not self._horizon:
            return None
        line = self.line
        times = [station.mean_time() for station in line.stations]
        gaps = [time / station.servers for time, station in zip(times, line.stations, strict=True)]
        gaps += [] if line.cards is None else [sum(times) / line.cards]
        gaps += [] if line.arrivals is None else [mean_of(line.arrivals)]
        return 2 * rows.stack(gaps).max() / len(times)
