"""A queue's day in periods. A step brings one customer, or closes a period.

Each period numbers its own draws, so a change in one leaves the customers of all others as they were. That makes
differences between two days precise.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...core.arrays import Real, Tree, Truth
from ...core.errors import traced
from ...core.numerics import earlier, later
from ...core.traits import traits
from ...distributions import Distribution, Exponential
from ...xla.hints import once
from .. import counted, rows
from ..base import Draws, Model, Outputs, Perturbation, Ratio, Sources
from ..forms import perturb_by_autodiff
from ..rows import Row
from . import measures
from .customer import Visit, keep_latest
from .impatient import difference_step
from .periods import Timetable

if TYPE_CHECKING:
    from .model import Queue

_DRAWS = 2.0**29  # that each period has to itself, from each source
_GAPS = 2  # their source, after the service and the patience
_ROUNDING = 1e-13  # of the day's length: two instants this close are one


class _State(NamedTuple):
    """Times count from the opening."""

    period: Real  # that of the next arrival, from 0
    arrived: Real  # in it, so far
    clock: Real  # the last of them, or its start
    free: Row  # the latest ends of service, one for each of the largest staff, soonest first
    leaving: Row  # with a capacity: when each place is next free
    overtime: Real

    def number(self) -> Real:
        """That of the next arrival's draws."""
        return self.period * _DRAWS + self.arrived


def _in_period(ratio: Ratio, place: int) -> Ratio:
    return Ratio(*(tuple(f"period_{name}[{place}]" for name in side) for side in ratio.sides()))


class Day(Model):
    queue: "Queue"

    @property
    def quantiles(self) -> dict[str, Ratio]:  # type: ignore[override]
        return measures.QUANTILES

    def sources(self) -> Sources:
        return {"key": counted.Key()}

    def counted_sources(self) -> Mapping[str, Distribution]:
        return {
            name: time for name, time in Model.sources(self.queue).items() if isinstance(time, Distribution)
        }

    def _ratios(self, has_arrivals: bool, has_staff: bool) -> dict[str, Ratio]:
        queue = self.queue
        admitted = ("served", "abandoned") if queue.gives_up() else ("served",)
        arrived = admitted if queue.capacity is None else (*admitted, "lost")
        found = measures.of_customers(queue, admitted, arrived) if has_arrivals else {}
        if has_staff:
            found["utilization"] = Ratio("busy", "staffed")
        if has_arrivals:
            found["throughput"] = Ratio("served", "time")
        return found | {"queue_length": Ratio("queued", "time"), "wip": Ratio(("queued", "busy"), "time")}

    def metrics(self) -> dict[str, Ratio]:
        periods, staff = self.queue.periods, self.queue.staff()
        found = self._ratios(True, bool(np.isfinite(staff).all())) | {"overtime": Ratio("overtime", "runs")}
        in_periods = [
            self._ratios(traced(each.arrival_rate) or bool(each.arrival_rate > 0), 0 < servers < np.inf)
            for each, servers in zip(periods, staff, strict=True)
        ]
        return found | {
            f"{metric}.{each.name}": _in_period(ratios[metric], place)
            for metric in self._ratios(True, True)
            for place, (each, ratios) in enumerate(zip(periods, in_periods, strict=True))
            if metric in ratios
        }

    def bias(self, method: str, metric: str, path: str) -> str | None:
        if traits(method).pathwise:
            return "a small change moves a customer into another period, or lets one stay, and the whole path jumps"
        return "its draws are made as they are needed, and have no scores" if traits(method).scored else None

    def difference_step(self) -> float:
        return difference_step(self.queue.most_in_service())

    def closing_time(self) -> Real:
        return sum(each.duration for each in self.queue.periods)

    def step_duration(self) -> Real:
        return self.closing_time() / sum(1 + each.arrival_rate * each.duration for each in self.queue.periods)

    def finished(self, state: Tree) -> Truth:
        return state.period >= len(self.queue.periods)

    def init(self) -> Tree:
        leaving = rows.zeros(self.queue.capacity or 0)
        return _State(0.0, 0.0, 0.0, jnp.zeros(self.queue.most_in_service()), leaving, 0.0)

    def _first_start(self, table: Timetable, free: Row, arrival: Real, slack: Real) -> Real:
        """The first instant from `arrival` on at which fewer are in service than the staff of that instant."""
        staff = self.queue.staff()
        # With a staff of s, that is once the s-th latest service has ended.
        ends_of_service = rows.take(free, np.clip(len(free) - staff, 0, len(free) - 1).astype(int))
        opens = jnp.where(staff > 0, table.starts, jnp.inf)
        closes = (table.ends - slack).at[-1].set(jnp.inf)

        def in_period(first: Real, ended: Real, limited: Truth, opens: Real, closes: Real) -> Tree:
            start = later(later(arrival, opens), jnp.where(limited, ended, 0.0))
            return earlier(first, jnp.where(start < closes, start, jnp.inf)), ()

        first, _ = rows.fold(in_period, jnp.inf + arrival, ends_of_service, np.isfinite(staff), opens, closes)
        return first

    def _visit(self, table: Timetable, state: _State, draws: Draws, arrival: Real, arrives: Truth) -> Visit:
        times, slack = self.counted_sources(), _ROUNDING * table.ends[-1]
        drawn = {
            name: once(counted.draw(list(times.values()), draws, which, state.number()))
            for which, name in enumerate(times)
        }
        admitted = arrives if self.queue.capacity is None else arrives & (state.leaving[0] <= arrival)
        offered = self._first_start(table, state.free, arrival, slack) - arrival
        return Visit.of(admitted, offered, drawn["service"], drawn.get("patience"), slack)

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        queue, table = self.queue, Timetable.of(self.queue.periods)
        rate, start, end = (rows.at(row, state.period) for row in table)  # all 0 once the doors are closed
        work = Exponential(mean=1.0).quantile(counted.uniform(draws["key"], _GAPS, state.number()))
        arrives = work < rate * (end - state.clock)
        arrival = once(jnp.where(arrives, state.clock + work / jnp.where(arrives, rate, 1.0), end))
        visit = self._visit(table, state, draws, arrival, arrives)
        begins, leaves = once((arrival + visit.wait, arrival + visit.sojourn))
        new = _State(
            period=state.period + jnp.where(arrives, 0.0, 1.0),
            arrived=jnp.where(arrives, state.arrived + 1, 0.0),
            clock=arrival,
            free=keep_latest(state.free, once(jnp.where(visit.served, leaves, 0.0))),
            leaving=keep_latest(state.leaving, jnp.where(visit.admitted, leaves, 0.0))
            if queue.capacity
            else (),
            overtime=later(state.overtime, leaves - table.ends[-1]),
        )
        staff = np.nan_to_num(queue.staff(), posinf=0.0)
        own = visit.outputs(queue, _ROUNDING * table.ends[-1])
        own["lost"] = jnp.where(arrives, 1 - own["admitted"], 0.0)
        own["time"] = jnp.where(arrives, 0.0, end - start)
        own["staffed"] = own["time"] * rows.at(jnp.asarray(staff), state.period)
        own = once(own)
        stays = {"queued": (arrival, begins), "busy": (begins, leaves)}
        return new, _by_period(table, state.period, own, stays, new.free) | {
            "overtime": new.overtime - state.overtime
        }

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        return perturb_by_autodiff(self, state, draws, d)


def _by_period(
    table: Timetable, period: Real, own: Outputs, stays: Mapping[str, tuple[Real, Real]], like: Tree
) -> Outputs:
    """Each output for the day, and as a row: the `own` ones go to one period, and `stays` to all that they overlap."""
    starts, ends, places = (
        rows.align(row, like) for row in (table.starts, table.ends, np.arange(float(len(table.ends))))
    )

    def spread(value: Real) -> Tree:
        return rows.spread(value, places)

    here, found = places == spread(period), dict(own)
    for name, value in own.items():
        found[f"period_{name}"] = rows.where(here, spread(value), 0.0)
    for name, (begin, end) in stays.items():
        found[name] = earlier(end, table.ends[-1]) - earlier(begin, table.ends[-1])
        first, last = later(spread(begin), starts), earlier(spread(end), ends)
        found[f"period_{name}"] = later(last, first) - first
    return found
