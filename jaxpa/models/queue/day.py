"""A queue's day in periods. A step brings a small batch of customers, who arrive in one period and start in one.

Starts come in the order of arrival, so they too move through the periods only forward. With a staff of s, a service
can start once the s-th latest has ended. A batch spares most of the passes over the rows of servers and of periods.

Each period numbers its own draws, so a change in one leaves the customers of all others as they were. That makes
differences between two days precise.
"""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...core.arrays import Real, Tree, Truth
from ...core.errors import traced
from ...core.numerics import later
from ...core.traits import traits
from ...distributions import Distribution, Exponential
from ...xla.hints import once
from .. import counted, rows
from ..base import Draws, Model, Outputs, Perturbation, Ratio, Sources
from ..forms import perturb_by_autodiff
from . import measures
from .customer import Visit
from .impatient import difference_step
from .periods import Timetable
from .sorted_times import BATCH, Front, Times, smaller

if TYPE_CHECKING:
    from .model import Queue

_DRAWS = 2.0**29  # that each period has to itself, from each source
_GAPS = 2  # their source, after the service and the patience
_ROUNDING = 1e-13  # of the day's length: two instants this close are one


class _Stream(NamedTuple):
    """The arrivals so far."""

    period: Real  # that of the next one, from 0
    arrived: Real  # in it
    clock: Real  # the last of them, or the period's start

    def number(self) -> Real:
        """That of the next one's draws."""
        return self.period * _DRAWS + self.arrived


class _State(NamedTuple):
    """Times count from the opening."""

    stream: _Stream
    starting: Real  # the first period in which the next service can start
    free: Times  # the latest ends of service, one for each of the largest staff
    leaving: Times | None  # with a capacity: when each place is next free
    overtime: Real


class _Batch(NamedTuple):
    stream: _Stream
    servers: Front
    places: Front | None
    sums: Outputs
    closed: Real  # 1 if the period has no more arrivals
    postponed: Real  # 1 if the next customer must start in a later period


class _Stay(NamedTuple):
    arrives: Real
    begins: Real  # or gives up
    leaves: Real
    admitted: Real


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
        steps = sum(1 + each.arrival_rate * each.duration / BATCH for each in self.queue.periods)
        return self.closing_time() / steps

    def finished(self, state: Tree) -> Truth:
        return state.stream.period >= len(self.queue.periods)

    def init(self) -> Tree:
        queue = self.queue
        leaving = None if queue.capacity is None else jnp.zeros(queue.capacity)
        return _State(_Stream(0.0, 0.0, 0.0), 0.0, jnp.zeros(queue.most_in_service()), leaving, 0.0)

    def _batch(self, table: Timetable, state: _State, draws: Draws) -> tuple[_Batch, _Stay]:
        """A customer who does not fit the batch changes nothing, and so is tried again in vain until it ends."""
        queue, times, slack = self.queue, self.counted_sources(), _ROUNDING * table.ends[-1]
        rate, end = once([rows.at(row, state.stream.period) for row in (table.rates, table.ends)])  # 0 after the close
        closing = jnp.append(table.ends[:-1] - slack, jnp.inf)
        opens, closes, staff = once([rows.at(jnp.asarray(row), state.starting) for row in (table.starts, closing, queue.staff())])

        def customer(batch: _Batch, _: None) -> tuple[_Batch, _Stay]:
            stream, servers, places = batch[:3]
            number = stream.number()
            work = once(Exponential(mean=1.0).quantile(counted.uniform(draws["key"], _GAPS, number)))
            drawn = {name: once(counted.draw([*times.values()], draws, i, number)) for i, name in enumerate(times)}
            arrival = once(stream.clock + work / rate)
            start = once(later(later(arrival, opens), servers.soonest[0]))
            arrives = arrival < end
            fits = arrives & ((start < closes) | jnp.isinf(closes))
            admitted = fits if places is None else fits & (places.soonest[0] <= arrival)
            visit = Visit.of(admitted, start - arrival, drawn["service"], drawn.get("patience"), slack)
            outputs = visit.outputs(queue, slack) | {"arrived": jnp.where(fits, 1.0, 0.0)}
            clock = once(jnp.where(fits, arrival, stream.clock))
            stay = once(_Stay(clock, clock + visit.wait, clock + visit.sojourn, outputs["admitted"]))
            return _Batch(
                _Stream(stream.period, stream.arrived + outputs["arrived"], clock),
                servers.adding(once(jnp.where(visit.served, stay.leaves, 0.0))),
                places and places.adding(stay.admitted * stay.leaves),
                {name: total + outputs[name] for name, total in batch.sums.items()},
                closed=jnp.where(arrives, 0.0, 1.0),
                postponed=jnp.where(arrives & ~fits, 1.0, 0.0),
            ), stay

        places = None if state.leaving is None else Front.of(state.leaving, queue.capacity)
        names = ["arrived", "admitted", "served", "abandoned", "delayed", "wait", "sojourn"] + ["late", "in_time"] * (queue.wait_limit is not None)
        first = _Batch(state.stream, Front.of(state.free, staff), places, dict.fromkeys(names, 0.0), 0.0, 0.0)
        return lax.scan(customer, first, length=BATCH)

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        table, period = Timetable.of(self.queue.periods), state.stream.period
        batch, stays = self._batch(table, state, draws)
        start, end, staff = (rows.at(jnp.asarray(row), period) for row in (table.starts, table.ends, np.nan_to_num(self.queue.staff(), posinf=0.0)))
        closed = batch.closed > 0
        stream = _Stream(period + batch.closed, jnp.where(closed, 0.0, batch.stream.arrived), jnp.where(closed, end, batch.stream.clock))
        new = _State(
            stream,
            later(state.starting + batch.postponed, stream.period),
            batch.servers.merged(state.free),
            batch.places and batch.places.merged(state.leaving),
            functools.reduce(later, [leaves - table.ends[-1] for leaves in rows.items(stays.leaves)], state.overtime),
        )
        time = batch.closed * (end - start)
        own = batch.sums | {"lost": batch.sums["arrived"] - batch.sums["admitted"], "time": time, "staffed": time * staff}
        spans = {"queued": (stays.arrives, stays.begins), "busy": (stays.begins, stays.leaves)}
        outputs = _by_period(table, period, once(own), spans, new.free)
        return new, outputs | {"overtime": new.overtime - state.overtime}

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
    for name, span in stays.items():
        pairs = zip(*map(rows.items, span), strict=True)
        so_far = once(sum(smaller(spread(end), ends) - smaller(spread(begin), ends) for begin, end in pairs))
        found[name], found[f"period_{name}"] = so_far[-1], so_far - rows.behind(so_far, 0.0)
    return found
