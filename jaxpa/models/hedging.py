"""One unreliable machine under hedging-point control (Tu, Song and Lou), integrated exactly."""

import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp

from ..core.arrays import Real, Tree, Truth
from ..core.errors import InputError, check_real, traced
from ..core.labels import Label
from ..core.numerics import earlier, later, wins
from ..core.tree import data
from ..distributions import Distribution
from ..distributions.base import mean_of
from ..distributions.positive import all_exponential
from .base import Draws, Model, Outputs, Perturbation, Ratio
from .words import RATE, with_units


class _State(NamedTuple):
    surplus: Real
    edges: tuple[Real, ...]  # in a finite run: the time left until measuring starts, and until it stops


class _Segment(NamedTuple):
    """A straight piece of the surplus. One that rests at the hedging point has no `slope`."""

    first: Real
    last: Real
    duration: Real
    slope: Real | None = None
    inverse: Real = math.inf  # of the slope: a product is much cheaper than a quotient

    def measured(self, edges: tuple[Real, ...]) -> tuple[Real, Real, Real, Real]:
        """The part between the edges: its two times from the segment's start, and its two levels."""
        if not edges:
            return 0.0, self.duration, self.first, self.last
        start, stop = (earlier(later(0.0, edge), self.duration) for edge in edges)
        if self.slope is None:
            return start, stop, self.first, self.first
        return start, stop, self.first + self.slope * start, self.first + self.slope * stop


def _above(x: Real) -> Real:
    return later(x, 0.0)  # zero counts as inventory, which gives the derivative from the right at h = 0


def _below(x: Real) -> Real:
    return earlier(0.0, x)


class Hedging(Model, kind="hedging"):
    """A machine that fails and is repaired, producing for a steady demand. A step is one up and down cycle.

    While up it makes `max_rate` below the `hedging_point`, `demand` at it, and nothing above it. The metrics are
    the time averages `cost`, `inventory` and `backlog`. A run's `length` and `warmup` are times.

    Args:
        up: The time until it fails.
        down: The time to repair it.
        max_rate: The most that it makes in a time unit, which must be above `demand`.
        demand: What is taken in a time unit.
        holding_cost: For each part in stock and time unit.
        backlog_cost: For each part owed and time unit.
        hedging_point: The surplus that it aims for.
        switch_time: After this long in an up period it makes `max_rate` until it fails (preventive hedging).

    Example:
        >>> machine = pa.Hedging(
        ...     up=pa.Exponential(mean=9), down=pa.Exponential(mean=1), max_rate=2, demand=1,
        ...     holding_cost=1, backlog_cost=10, hedging_point=0,
        ... )
        >>> round(pa.estimate(machine, method="exact").metrics["backlog"].mean, 3)
        0.225
    """

    up: Distribution
    down: Distribution
    max_rate: Real
    demand: Real
    holding_cost: Real
    backlog_cost: Real
    hedging_point: Real
    switch_time: Real | None = None
    _horizon: tuple[Real, ...] = data(default=(), repr=False)

    unit: ClassVar[str] = "time units"

    def check(self) -> None:
        for key in ("max_rate", "demand"):
            check_real(key, getattr(self, key), above=0)
        for key in ("holding_cost", "backlog_cost"):
            check_real(key, getattr(self, key), at_least=0)
        check_real("hedging_point", self.hedging_point)
        if isinstance(self.switch_time, float) and self.switch_time == math.inf:
            self._set("switch_time", None)
        if self.switch_time is not None:
            check_real("switch_time", self.switch_time, at_least=0)
        if not traced(self.max_rate, self.demand) and self.max_rate <= self.demand:
            raise InputError(
                f"max_rate = {self.max_rate:g} must be above demand = {self.demand:g}, or the machine is "
                "overloaded even while it is up"
            )

    def metrics(self) -> dict[str, Ratio]:
        return {name: Ratio(name, "time") for name in ("cost", "inventory", "backlog")}

    def metric_labels(self) -> dict[str, Label]:
        return with_units(self.metrics(), cost=RATE, inventory="parts", backlog="parts")

    def exact_metrics(self) -> dict[str, Real] | None:
        """Bielecki and Kumar: the shortfall is 0, or with probability `short` exponential at rate `decay`."""
        if self.switch_time is not None or not all_exponential(self.up, self.down):
            return None
        failure, repair = 1 / self.up.expectation(), 1 / self.down.expectation()
        net = self.max_rate - self.demand
        decay = repair / self.demand - failure / net
        short = self.max_rate * failure / (net * (failure + repair))
        stock = later(self.hedging_point, 0.0)
        backlog = short * jnp.exp(-decay * stock) / decay + stock - self.hedging_point
        inventory = self.hedging_point - short / decay + backlog
        cost = self.holding_cost * inventory + self.backlog_cost * backlog
        return {"cost": cost, "inventory": inventory, "backlog": backlog}

    def loads(self) -> dict[str, Real]:
        demanded, most = self.demand * self.step_duration(), self.max_rate * mean_of(self.up)
        return {"the machine": jnp.divide(demanded, most)}

    def true_zeros(self) -> set[str]:
        return {"inventory"} if self.hedging_point <= 0 and self.switch_time is None else set()

    def congestion(self, state: Tree) -> Real:
        return state.surplus

    def step_duration(self) -> Real:
        return mean_of(self.up) + mean_of(self.down)

    def between(self, start: float, stop: float) -> Self:
        return self._with(_horizon=(start, stop))

    def finished(self, state: Tree) -> Truth:
        if not state.edges:
            return True
        _, until_stop = state.edges
        return until_stop <= 0

    def init(self) -> Tree:
        return _State(0.0, self._horizon)

    def _cycle(self, x: Real, draws: Draws) -> tuple[list[_Segment], Truth, Truth]:
        """The cycle's segments, whether the surplus starts at or below the hedging point, and if it gets there."""
        h, net, up, down = self.hedging_point, self.max_rate - self.demand, draws["up"], draws["down"]
        hedged = up if self.switch_time is None else earlier(up, self.switch_time)
        rising = wins(h, x)
        slope, inverse = jnp.where(rising, net, -self.demand), jnp.where(rising, 1 / net, -1 / self.demand)
        reached = wins(hedged, (h - x) * inverse)
        approach = jnp.where(reached, (h - x) * inverse, hedged)
        level = jnp.where(reached, h, x + slope * hedged)
        segments = [_Segment(x, level, approach, slope, inverse), _Segment(level, level, hedged - approach)]
        if self.switch_time is not None:
            segments.append(_Segment(level, level + net * (up - hedged), up - hedged, net, 1 / net))
        peak = segments[-1].last
        segments.append(_Segment(peak, peak - self.demand * down, down, -self.demand, -1 / self.demand))
        return segments, rising, reached

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        segments, _, _ = self._cycle(state.surplus, draws)
        edges = state.edges
        inventory: Real = 0.0
        backlog: Real = 0.0
        time: Real = 0.0
        for segment in segments:
            start, stop, a, b = segment.measured(edges)
            inventory += _area(segment, _above(a), _above(b), stop - start)
            backlog -= _area(segment, _below(a), _below(b), stop - start)
            time += stop - start
            edges = tuple(edge - segment.duration for edge in edges)
        outputs = {
            "cost": self.holding_cost * inventory + self.backlog_cost * backlog,
            "inventory": inventory,
            "backlog": backlog,
            "time": time if edges else draws["up"] + draws["down"],
            "levels": tuple(segment.last for segment in segments),
            "durations": tuple(segment.duration for segment in segments),
        }
        return _State(segments[-1].last, edges), outputs

    def _perturbed_cycle(self, x: Real, draws: Draws, d: Perturbation) -> list[tuple[_Segment, _Segment]]:
        """Each segment with its perturbation, by the paper's properties 1 and 2."""
        segments, rising, reached = self._cycle(x, draws)
        dx, dh, ddemand = d.state.surplus, d.model.hedging_point, d.model.demand
        dnet, dup, ddown = d.model.max_rate - ddemand, d.draws["up"], d.draws["down"]
        dhedged = dup
        if self.switch_time is not None:
            dhedged = jnp.where(wins(self.switch_time, draws["up"]), dup, d.model.switch_time)
        first, _, *rest = segments
        assert first.slope is not None
        dslope = None if _still(dnet, ddemand) else jnp.where(rising, dnet, -ddemand)
        drift = dx if dslope is None else dx + dslope * first.duration
        # Reaching the hedging point forgets the past: from then on the surplus moves with h alone.
        dapproach = jnp.where(reached, (dh - drift) * first.inverse, dhedged)
        dlevel = jnp.where(reached, dh, drift + first.slope * dhedged)
        changes = [_Segment(dx, dlevel, dapproach, dslope), _Segment(dlevel, dlevel, dhedged - dapproach)]
        onward = [(ddown, -ddemand)]
        if self.switch_time is not None:
            onward.insert(0, (dup - dhedged, dnet))
        for segment, (dduration, dslope) in zip(rest, onward, strict=True):
            assert segment.slope is not None
            dlast = changes[-1].last + segment.slope * dduration + _times(dslope, segment.duration)
            changes.append(_Segment(changes[-1].last, dlast, dduration, None if _still(dslope) else dslope))
        return list(zip(segments, changes, strict=True))

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        edges, dedges = state.edges, d.state.edges
        # Each output integrates the surplus times one weight above zero and another below.
        weights = {
            "cost": (self.holding_cost, -self.backlog_cost),
            "inventory": (1.0, 0.0),
            "backlog": (0.0, -1.0),
        }
        dareas: Outputs = dict.fromkeys(weights, 0.0)
        dtime: Real = 0.0
        for segment, change in self._perturbed_cycle(state.surplus, draws, d):
            start, stop, a, b = segment.measured(edges)
            dstart: Real = 0.0
            dstop = change.duration
            if edges:
                dstart, dstop = (
                    jnp.where(edge <= 0, 0.0, jnp.where(edge <= segment.duration, dedge, change.duration))
                    for edge, dedge in zip(edges, dedges, strict=True)
                )
            # Leibniz's rule: the shift times the time spent on each side of zero (eq. 7, 13), and the ends.
            for name, sides in weights.items():
                weight_a, weight_b = (jnp.where(wins(x, 0.0), *sides) for x in (a, b))
                at_a, at_b = weight_a * a, weight_b * b
                resting = segment.slope is None
                spent = weight_a * (stop - start) if resting else (at_b - at_a) * segment.inverse
                dareas[name] += change.first * spent + at_b * dstop - _times(dstart, at_a)
                if change.slope is not None:
                    area = (at_b * b - at_a * a) * (0.5 * segment.inverse)
                    dareas[name] += change.slope * (area - segment.first * spent) * segment.inverse
            dtime += dstop - dstart
            edges = tuple(edge - segment.duration for edge in edges)
            dedges = tuple(dedge - change.duration for dedge in dedges)
        dareas["cost"] += _times(d.model.holding_cost, outputs["inventory"])
        dareas["cost"] += _times(d.model.backlog_cost, outputs["backlog"])
        dtime = dtime if edges else d.draws["up"] + d.draws["down"]
        return _State(change.last, dedges), dareas | {"time": dtime}


def _area(segment: _Segment, a: Real, b: Real, duration: Real) -> Real:
    """The integral of a segment's part on one side of zero, whose ends there are `a` and `b`."""
    return a * duration if segment.slope is None else (b - a) * (b + a) * (0.5 * segment.inverse)


def _still(*changes: Real) -> bool:
    """An input that a direction leaves alone arrives as a plain zero, so its terms need not be compiled."""
    return all(isinstance(change, float) and change == 0 for change in changes)


def _times(change: Real, factor: Real) -> Real:
    """XLA would compute `factor` even to multiply it by zero, in case it is infinite."""
    return 0.0 if _still(change) else change * factor
