"""Any line, from event to event: the form of those that have no recursion.

Parts have no identity here, so their times come from Little's law. Machines have one, since each keeps its clocks.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...core import limits
from ...core.arrays import Real, Tree, Truth
from ...core.errors import InputError, Notice
from ...distributions.selection import pick
from ...xla.hints import once
from .. import rows
from ..base import Draws, Outputs, Perturbation, Ratio
from ..clocks import Clock
from ..events import EventModel
from ..forms import perturb_by_autodiff
from ..rows import Row
from . import measures, places, turns
from .places import Places
from .station import Station

if TYPE_CHECKING:
    from .model import Line

_UNROLLED = 24  # clocks. More are kept in arrays


class _System(NamedTuple):
    places: Places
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

    def _timers(self) -> list[_Timer]:
        """In the order in which they ring at a tie."""
        found = [
            _Timer(field, j, machine)
            for field in ("service", "time_to_failure", "repair")
            for machine, j in enumerate(turns.homes(self.line))
            if getattr(self.line.stations[j], field) is not None
        ]
        return found if self.line.arrivals is None else [*found, _Timer("arrivals", 0, 0)]

    def _each_clock(self, value: Callable[[str, Station], Real]) -> list[Real]:
        return [value(timer.field, self.line.stations[timer.station]) for timer in self._timers()]

    def _each_machine(self, field: str, row: Row) -> Row:
        """The number of each one's clock of that kind, or one that never rings."""
        numbers = {timer.machine: float(i) for i, timer in enumerate(self._timers()) if timer.field == field}
        return rows.like([numbers.get(machine, -2.0) for machine in range(len(row))], row)

    def clocks(self) -> Sequence[Clock]:
        found, homes = [], turns.homes(self.line)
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

    def check_size(self) -> None:
        if (clocks := len(self._timers())) > limits.CLOCKS:
            raise InputError(
                f"this line is simulated from event to event, with a clock for each machine's work, failure and "
                f"repair: {clocks:,} are above the limit of {limits.CLOCKS:,}; use fewer machines"
            )

    def start(self) -> Tree:
        self.check_size()
        line, clocks = self.line, len(self._timers())

        def row(values: Tree) -> Row:
            return tuple(rows.listed(values)) if clocks <= _UNROLLED else jnp.asarray(values)

        parts, at_work = places.at_start(line)
        order, is_first = turns.first(line, at_work), np.arange(len(line.stations)) == 0
        return _System(
            Places(row(parts * is_first), row(at_work * is_first), row(0.0 * is_first), 0.0),
            row(order) if len(order) > len(is_first) else None,
            row(np.zeros(len(order))) if any(s.repair is not None for s in line.stations) else None,
        )

    def slots_in_use(self) -> Row | None:
        """A machine that the line lacks has no clocks."""
        if not self.line._counts_vary:
            return None
        return turns.exist(self.line)[np.array([timer.machine for timer in self._timers()])]

    def _at_work(self, system: _System) -> Row:
        return system.places.at_work if system.turns is None else turns.at_work(system.turns)

    def running(self, system: Tree) -> Row:
        def runs(at_work: Real, down: Real, arrivals: Truth, repair: Truth, by_clock: Truth) -> Real:
            while_up = (1 - down) * rows.where(by_clock, 1.0, at_work)
            return rows.where(arrivals, 1.0, jnp.where(repair, down, while_up))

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
        if (order := system.turns) is not None:
            finisher = self._finisher(order, jnp.where(finishes > 0, clock, -1.0))
            order = turns.after_finish(line, order, finisher, places.idle(line, old), old.finished, good, bad)
            order = turns.after_starts(line, order, down, started, places.idle(line, new))
        counts = {
            "good": good[-1],
            "scrapped": scrapped,
            "arrived": arrived,
            "lost": lost,
            "started": started,
        }
        return _System(new, order, down), counts

    def _down_after(self, down: Row, clock: Real, breaks: Real) -> Row:
        def after(down: Real, rang: Real, broke: Real, service: Real, failure: Real, repair: Real) -> Real:
            down = rows.where(rang == failure, 1.0, rows.where(rang == repair, 0.0, down))
            return rows.where(broke == service, 1.0, down)

        rang = rows.spread(clock, down), rows.spread(jnp.where(breaks > 0, clock, -1.0), down)
        own = (self._each_machine(field, down) for field in ("service", "time_to_failure", "repair"))
        return once(rows.each(after, down, *rang, *own))

    def _finisher(self, machines: Row, clock: Real) -> Row:
        """A 1 for the machine whose clock that is."""

        def owns(rang: Real, service: Real, repair: Real) -> Real:
            return rows.where(rang == service, 1.0, rows.where(rang == repair, 1.0, 0.0))

        own = (self._each_machine(field, machines) for field in ("service", "repair"))
        return rows.each(owns, rows.spread(clock, machines), *own)

    def observe(self, system: Tree) -> Outputs:
        line, now = self.line, system.places
        if system.down is None:
            return places.levels(line, now, *[rows.spread(0.0, now.parts)] * 3)
        is_idle = places.idle(line, now)
        if system.turns is not None:
            is_idle = turns.are_idle(line, system.turns, is_idle)
        at_work = self._at_work(system)
        blocked = rows.each(lambda one, other: 1 - one - other, at_work, is_idle)
        down = (rows.each(jnp.multiply, system.down, group) for group in (at_work, is_idle, blocked))
        return places.levels(line, now, *(turns.for_stations(line, jnp.add, row) for row in down))

    def _holds_few(self) -> list[bool]:
        """A saturated line's unlimited buffer may fill for ever while all else settles."""
        line = self.line
        return [
            j == 0 or s.buffer is not None or not places.is_saturated(line)
            for j, s in enumerate(line.stations)
        ]

    def congestion(self, state: Tree) -> Real:
        parts = state.system.places.parts
        if (
            self.line.cards is not None and self.line.arrivals is None
        ):  # their sum is fixed, but not where they are
            return jnp.sqrt(rows.total(rows.each(jnp.square, parts)))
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

    def by_littles_law(self) -> list[str]:
        return [name for name in self.metrics() if name.startswith(("sojourn_time", "waiting_time"))]

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        return perturb_by_autodiff(self, state, draws, d)

    def output_alarms(self) -> Mapping[str, Notice]:
        return {}  # no clock is asked for a second copy

    def least_warmup(self) -> int:
        return super().least_warmup() + 4 * (self.line.cards or 0) * len(self.line.stations)

    def usual_steps(self) -> int:
        return max(10_000, 400 * len(turns.homes(self.line)))  # failures add clocks, but few events

    def rare_chances(self) -> dict[str, float]:
        events = len(self.line.stations) + (self.line.arrivals is not None)  # for each part
        return {name: chance / events for name, chance in measures.rare_chances(self.line).items()}

    def step_duration(self) -> Real | None:
        """Each part makes an event at each station. Blocking may well halve the pace of the slowest."""
        if not self._horizon:
            return None
        times = [station.mean_time() for station in self.line.stations]
        return 2 * rows.stack(measures.least_gaps(self.line, times)).max() / len(times)
