"""A queue's day in periods: its state, and its metrics for the whole and for each period."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...core.arrays import Real, Tree, Truth
from ...core.errors import traced
from ...core.numerics import later
from ...core.traits import traits
from ...distributions import Distribution
from ...xla.hints import once
from .. import counted, rows
from ..base import Draws, Model, Outputs, Perturbation, Ratio, Sources
from ..forms import perturb_by_autodiff
from . import maxima, measures
from .batch import Stay, Stream, serve
from .impatient import difference_step
from .periods import Period, Timetable
from .sorted_times import BATCH, Times, smaller

if TYPE_CHECKING:
    from .model import Queue

_OBSERVED = {"sojourn_time": "sojourns", "waiting_time": "waits"}


class _State(NamedTuple):
    """Times count from the opening."""

    stream: Stream
    starting: Real  # the first period in which the next service can start
    free: Times  # the latest ends of service, one for each of the largest staff
    leaving: Times | None  # with a capacity: when each place is next free
    overtime: Real


def _in_period(ratio: Ratio, place: int) -> Ratio:
    return Ratio(*(tuple(f"period_{name}[{place}]" for name in side) for side in ratio.sides()))


class Day(Model):
    """A step is a `batch` of customers. It gives each output for the day, and as a row called `period_OUTPUT`."""

    queue: "Queue"

    def sources(self) -> Sources:
        return {"key": counted.Key()}

    def counted_sources(self) -> Mapping[str, Distribution]:
        times = {"service": self.queue.service, "patience": self.queue.patience}
        return {name: time for name, time in times.items() if time is not None}

    def _ratios(self, has_arrivals: bool, has_staff: bool) -> dict[str, Ratio]:
        queue = self.queue
        admitted = ("served", "abandoned") if queue._gives_up() else ("served",)
        arrived = admitted if queue.capacity is None else (*admitted, "lost")
        found = measures.of_customers(queue, admitted, arrived) if has_arrivals else {}
        if has_staff:
            found["utilization"] = Ratio("busy", "staffed")
        if has_arrivals:
            found["throughput"] = Ratio("served", "time")
        return found | {"queue_length": Ratio("queued", "time"), "wip": Ratio(("queued", "busy"), "time")}

    def _in_periods(self, has_arrivals: Callable[[Period], bool]) -> dict[str, Ratio]:
        periods, ratios = self.queue.periods, functools.cache(self._ratios)
        in_periods = [
            ratios(has_arrivals(each), bool(0 < servers < np.inf))
            for each, servers in zip(periods, self.queue._staff(), strict=True)
        ]
        return {
            f"{metric}.{each.name}": _in_period(defined[metric], place)
            for metric in ratios(True, True)
            for place, (each, defined) in enumerate(zip(periods, in_periods, strict=True))
            if metric in defined
        }

    def metrics(self) -> dict[str, Ratio]:
        return {
            **self._ratios(True, bool(np.isfinite(self.queue._staff()).all())),
            "overtime": Ratio("overtime", "runs"),
            **self._in_periods(lambda each: traced(each.arrival_rate) or bool(each.arrival_rate > 0)),
        }

    def extra_metrics(self) -> dict[str, Ratio]:
        """Those of a period without arrivals are undefined, but a sweep of its rate may still name them."""
        usual = self.metrics()
        return {
            name: ratio for name, ratio in self._in_periods(lambda each: True).items() if name not in usual
        }

    @property
    def quantiles(self) -> dict[str, Ratio]:  # type: ignore[override]
        places = {"": "admitted"}
        places |= {f".{each.name}": f"period_admitted[{i}]" for i, each in enumerate(self.queue.periods)}
        return {
            metric + place: Ratio(row, (count, "let_in"))
            for metric, row in _OBSERVED.items()
            for place, count in places.items()
        }

    def bias(self, method: str, metric: str, path: str) -> str | None:
        if traits(method).pathwise:
            return "a small change moves a customer or a start into another period, and the whole path jumps"
        return "its draws are made as they are needed, and have no scores" if traits(method).scored else None

    def difference_step(self) -> float:
        return difference_step(self.queue.most_in_service())

    def fixed_horizon(self) -> Real:
        return sum(each.duration for each in self.queue.periods)

    def step_duration(self) -> Real:
        """A little short, since running on past the planned steps costs more than a few idle ones."""
        arrivals = sum(each.arrival_rate * each.duration for each in self.queue.periods)
        return self.fixed_horizon() / ((arrivals + 4 * arrivals**0.5) / BATCH + 2 * len(self.queue.periods))

    def finished(self, state: Tree) -> Truth:
        return state.stream.period >= len(self.queue.periods)

    def init(self) -> Tree:
        queue = self.queue
        leaving = None if queue.capacity is None else jnp.zeros(queue.capacity)
        return _State(Stream(0.0, 0.0, 0.0), 0.0, jnp.zeros(queue.most_in_service()), leaving, 0.0)

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        table, period = Timetable.of(self.queue.periods), state.stream.period
        batch, stays = serve(self.queue, state.stream, state.starting, state.free, state.leaving, draws)
        staff = maxima.on_duty(self.queue)
        start, end, on_duty = (rows.at(row, period) for row in (table.starts, table.ends, staff))
        stream = Stream(
            period + batch.closed,
            arrived=jnp.where(batch.closed > 0, 0.0, batch.stream.arrived),
            clock=jnp.where(batch.closed > 0, end, batch.stream.clock),
        )
        after_hours = rows.items(jnp.add(stays.arrives, stays.sojourn) - table.ends[-1])
        new = _State(
            stream,
            starting=later(state.starting + batch.postponed, stream.period),
            free=batch.servers.merged(state.free),
            leaving=None if batch.places is None else batch.places.merged(state.leaving),
            overtime=functools.reduce(later, after_hours, state.overtime),
        )
        time, lost = batch.closed * (end - start), batch.sums["arrived"] - batch.sums["admitted"]
        own = once(batch.sums | {"lost": lost, "time": time, "staffed": time * on_duty})
        ends = rows.align(table.ends, new.free)
        return new, {
            **own,
            **_in_own_period(own, period, ends),
            **_over_periods(stays, ends),
            "overtime": new.overtime - state.overtime,
            "waits": stays.wait,
            "sojourns": stays.sojourn,
            "let_in": stays.admitted,
        }

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        return perturb_by_autodiff(self, state, draws, d)


def _spreading(ends: Times) -> Callable[[Real], Tree]:
    return lambda value: rows.spread(value, ends)


def _in_own_period(amounts: Outputs, period: Real, ends: Times) -> Outputs:
    spread = _spreading(ends)
    here = rows.align(np.arange(float(len(ends))), ends) == spread(period)
    return {f"period_{name}": rows.where(here, spread(amount), 0.0) for name, amount in amounts.items()}


def _over_periods(stays: Stay, ends: Times) -> Outputs:
    """The time in the queue and in service that falls in each period, from that which falls before its end."""
    spread, found = _spreading(ends), {}
    begins, leaves = stays.arrives + stays.wait, stays.arrives + stays.sojourn
    for name, span in {"queued": (stays.arrives, begins), "busy": (begins, leaves)}.items():
        pairs = zip(*map(rows.items, once(span)), strict=True)
        so_far = once(
            sum(smaller(spread(stop), ends) - smaller(spread(start), ends) for start, stop in pairs)
        )
        found[name], found[f"period_{name}"] = so_far[-1], so_far - rows.behind(so_far, 0.0)
    return found
