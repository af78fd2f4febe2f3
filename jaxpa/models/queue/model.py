"""The GI/G/m queue (Liu and Tu), as the Kiefer-Wolfowitz recursion on sorted workloads."""

import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp

from ...core import limits
from ...core.arrays import Real, Tree, Truth
from ...core.errors import check_real, check_whole
from ...core.labels import Label
from ...core.numerics import earlier, later, wins
from ...core.traits import traits
from ...core.tree import data, static
from ...distributions import Distribution
from ...distributions.base import mean_of, tie_slack
from .. import rows
from ..base import Draws, Model, Outputs, PathDraws, PathWeights, Perturbation, Ratio
from ..rows import Row
from ..words import RATE, TIME, with_units
from . import formulas, timed
from .timed import Window
from .weights import sojourn_weights


class _State(NamedTuple):
    """Times count from the last arrival, so that they never grow and lose digits."""

    free: Row  # when each server is next free, soonest first
    starts: Row  # with a capacity: when the last customers let in start service, oldest first
    window: Window | None = None  # in a run to a clock time


def _insert(new: Real, row: Row, passed: Row, passes_next: Row) -> Row:
    """Drop the first place, and put `new` after the places that it has passed."""
    kept = rows.each(jnp.where, passed, rows.spread(new, row), row)
    return rows.each(jnp.where, passes_next, rows.ahead(row, 0.0), kept)


def _order(done: Real, free: Row) -> tuple[Row, Row]:
    passed = rows.each(wins, rows.spread(done, free), free)
    if isinstance(passed, tuple):
        passed = (True, *passed[1:])  # always so; saying it spares the compiled loop a comparison
    return passed, rows.ahead(passed, False)


def _pick(condition: Truth, chosen: Row, other: Row) -> Row:
    return chosen if condition is True else rows.each(jnp.where, rows.spread(condition, other), chosen, other)


def _after(gap: Real, times: Row) -> Row:
    return rows.each(jnp.subtract, times, rows.spread(gap, times))


class Queue(Model, kind="queue"):
    """Identical servers and one first-come first-served queue. A step is one customer.

    The metrics are `sojourn_time`, `waiting_time`, `utilization` and `throughput`. Times and lateness are averaged
    over the customers let in. A horizon adds `completed`; times and chances are then those of the customers who
    arrive in the measured time, even if they leave after it.

    Args:
        arrivals: The gap before each arrival.
        service: A customer's service time.
        servers: How many there are.
        capacity: All places, servers included; None is unlimited. A customer who finds none is lost, which adds the
            metric `loss_probability`.
        wait_limit: A customer who waits longer is late, which adds the metric `late_probability`.

    Example:
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=1), service=pa.Exponential(mean=1), servers=2)
        >>> round(pa.estimate(queue, method="exact").metrics["waiting_time"].mean, 3)
        0.333
    """

    arrivals: Distribution
    service: Distribution
    servers: int = static(default=1)
    capacity: int | None = static(default=None)
    wait_limit: Real | None = None
    _smooth: bool = static(default=False, repr=False)
    _horizon: tuple[Real, ...] = data(default=(), repr=False)

    unit: ClassVar[str] = "customers"
    carried_over: ClassVar[tuple[str, ...]] = ("service",)
    quantiles: ClassVar[dict[str, Ratio]] = {
        "sojourn_time": Ratio("sojourn", "admitted"),
        "waiting_time": Ratio("wait", "admitted"),
    }

    def check(self) -> None:
        self._set("servers", check_whole("servers", self.servers, 1, limits.SERVERS))
        if self.capacity is not None:
            most = self.servers + limits.BUFFER
            self._set("capacity", check_whole("capacity", self.capacity, self.servers, most))
        if self.wait_limit is not None:
            check_real("wait_limit", self.wait_limit, at_least=0)

    def metrics(self) -> dict[str, Ratio]:
        if self._horizon:
            return timed.metrics(self)
        admitted = "steps" if self.capacity is None else "admitted"
        found = {
            "sojourn_time": Ratio("sojourn", admitted),
            "waiting_time": Ratio("wait", admitted),
            "utilization": Ratio("busy", "elapsed"),
            "throughput": Ratio(admitted, "elapsed"),
        }
        if self.capacity is not None:
            found["loss_probability"] = Ratio("lost")
        if self.wait_limit is not None:
            found["late_probability"] = Ratio("late", admitted)
        return found

    def metric_labels(self) -> dict[str, Label]:
        rate = f"customers {RATE}"
        return with_units(
            self.metrics(), sojourn_time=TIME, waiting_time=TIME, throughput=rate, completed="customers"
        )

    def exact_metrics(self) -> dict[str, Real] | None:
        return formulas.steady_state(self)

    def local_weights(self, draws: PathDraws) -> PathWeights | None:
        if self.capacity is not None:
            return None
        return sojourn_weights(draws["arrivals"], draws["service"], self.servers)

    def most_in_service(self) -> int:
        return self.servers

    def loads(self) -> dict[str, Real]:
        if self.capacity is not None:
            return {}
        return {"the queue": jnp.divide(mean_of(self.service), self.servers * mean_of(self.arrivals))}

    def bounded(self) -> bool:
        return self.capacity is not None

    def true_zeros(self) -> set[str]:
        return {"waiting_time", "late_probability"} if self.capacity == self.servers else set()

    def congestion(self, state: Tree) -> Real:
        return rows.total(rows.each(lambda time: later(time, 0.0), state.free))

    def smoothed(self) -> Self | None:
        return self._with(_smooth=True) if self.wait_limit is not None and self.arrivals.continuous else None

    def bias(self, method: str, metric: str, path: str) -> str | None:
        if not traits(method).pathwise:
            return None
        if self.capacity is not None and path != "wait_limit":
            return "with a finite capacity, a small change lets another customer in, and the whole path jumps"
        if metric == "late_probability" and not traits(method).smoothed:
            return "a customer is either late or not, so the path's derivative is zero"
        return timed.bias(method, metric, path) if self._horizon else None

    def difference_step(self) -> float | None:
        return 0.05 if self._horizon else None  # a count moves by whole customers

    def timed(self) -> Self:
        return self.between(0.0, math.inf)

    def between(self, start: float, stop: float) -> Self:
        return self._with(_horizon=(start, stop))

    def step_duration(self) -> Real | None:
        return mean_of(self.arrivals) if self._horizon else None

    def finished(self, state: Tree) -> Truth:
        if not self._horizon:
            return True
        # Pilots run without an end, and so stop after the steps that they were given.
        return (state.window.for_counts(self._horizon).stop < 0) | jnp.isinf(state.window.stop)

    def init(self) -> Tree:
        waiting = rows.zeros((self.capacity or self.servers) - self.servers)
        return _State(rows.zeros(self.servers), waiting, Window(*self._horizon) if self._horizon else None)

    def _room_at(self, state: _State) -> Real:
        """When a place next comes free."""
        return state.starts[0] if len(state.starts) else state.free[0]

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        new, outputs = self._customer(state, draws)
        if state.window is None:
            return new, outputs
        window = state.window.after(draws["arrivals"])
        found = timed.measured(self, window, outputs)
        if self._smooth:  # that chance has allowed for the window
            found["late"] = outputs["late"]
        return new._replace(window=window), found

    def _customer(self, state: _State, draws: Draws) -> tuple[_State, Outputs]:
        gap, service = draws["arrivals"], draws["service"]
        admitted = (
            True if self.capacity is None else wins(gap + tie_slack(self.arrivals), self._room_at(state))
        )
        free = _after(gap, state.free)
        wait = later(0.0, free[0])
        new, outputs = self._serve(state, free, gap, wait, service, admitted, _order(wait + service, free))
        outputs["admitted"] = jnp.where(admitted, 1.0, 0.0)
        outputs["lost"] = 1 - outputs["admitted"]
        outputs["renewal"] = wins(0.0, free[-1])
        if self.wait_limit is not None:
            if self._smooth:
                outputs["late"] = self._late_chance(state, self.wait_limit)
            else:
                outputs["late"] = admitted & (wait > self.wait_limit)
        return new, outputs

    def _serve(
        self,
        state: _State,
        free: Row,
        gap: Real,
        wait: Real,
        service: Real,
        admitted: Truth,
        order: tuple[Row, Row],
    ) -> tuple[_State, Outputs]:
        """The bookkeeping once all decisions are made. It is linear, so perturbations follow it too."""
        served = _pick(admitted, _insert(wait + service, free, *order), free)
        starts = _after(gap, state.starts)
        if len(starts):
            starts = _pick(admitted, rows.ahead(starts, wait), starts)
        amounts = {"wait": wait, "sojourn": wait + service, "busy": service / self.servers}
        outputs = {name: jnp.where(admitted, amount, 0.0) for name, amount in amounts.items()}
        return _State(served, starts), outputs | {"elapsed": served[-1] - free[-1], "gap": gap}

    def _late_chance(self, state: _State, wait_limit: Real) -> Real:
        """Given all but the last gap: the customer is late if that gap is short, yet long enough to get in."""
        if state.window is not None:
            shortest, longest = state.window.start, earlier(state.free[0] - wait_limit, state.window.stop)
            if self.capacity is not None:
                shortest = later(shortest, self._room_at(state))
            return later(0.0, self.arrivals.cdf(longest) - self.arrivals.cdf(shortest))
        chance = self.arrivals.cdf(state.free[0] - wait_limit)
        if self.capacity is None:
            return chance
        return later(0.0, chance - self.arrivals.cdf(self._room_at(state)))

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        if state.window is None:
            return self._perturb_customer(state, draws, outputs, d)
        _, whole = self._customer(state, draws)
        dstate, dwhole = self._perturb_customer(state, draws, whole, d)
        window, dwindow = state.window.after(draws["arrivals"]), d.state.window.after(d.draws["arrivals"])
        return dstate._replace(window=dwindow), timed.measured_change(self, window, whole, dwindow, dwhole)

    def _perturb_customer(
        self, state: _State, draws: Draws, outputs: Outputs, d: Perturbation
    ) -> tuple[_State, Outputs]:
        # A customer who waits inherits the perturbation of the one whose departure lets it start.
        free = _after(draws["arrivals"], state.free)
        dgap = d.draws["arrivals"]
        dfree = _after(dgap, d.state.free)
        dwait = jnp.where(wins(0.0, free[0]), 0.0, dfree[0])
        admitted = True if self.capacity is None else outputs["admitted"] > 0
        order = _order(outputs["sojourn"], free)
        dstate, doutputs = self._serve(d.state, dfree, dgap, dwait, d.draws["service"], admitted, order)
        return dstate, doutputs | {"admitted": 0.0, "lost": 0.0, "late": 0.0}
