"""The queue: what it is made of, and which form simulates it."""

import math
from collections.abc import Collection, Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...core import limits
from ...core.arrays import Real, Tree, Truth
from ...core.errors import InputError, Notice, check_real, check_whole, traced
from ...core.inheritance import redeclared
from ...core.labels import Label
from ...core.tree import data, static
from ...distributions import Distribution
from ...distributions.base import mean_of
from ..base import Draws, Model, Outputs, PathDraws, PathWeights, Perturbation, Ratio, Sources
from ..forms import FromForm, by_form
from ..plots import Plot
from . import day_report, doubts, formulas, maxima, measures, patient
from .day import Day
from .impatient import Impatient
from .periods import Period, checked_servers, named, staff_of
from .weights import sojourn_weights

_HEADLINES = ("completed", "service_level", "abandon_probability", "waiting_time", "overtime")


class Queue(Model, kind="queue"):
    """Identical servers and one first-come first-served queue. A step is one customer.

    The metrics are `sojourn_time`, `waiting_time`, `utilization` and `throughput`, and also `delay_probability`,
    `queue_length` and `wip`, which a queue of patient customers gives only by name. Times and lateness are averaged
    over the customers let in, and the other chances over all arrivals. A horizon adds `completed`; times and chances
    are then those of the customers who arrive in the measured time, even if they leave after it.

    Args:
        arrivals: The gap before each arrival.
        service: A customer's service time.
        servers: How many there are, or `"infinite"`.
        capacity: All places, servers included; None is unlimited. A customer who finds none is lost, which adds the
            metric `loss_probability`.
        wait_limit: A customer who waits longer is late, which adds the metrics `late_probability` and `service_level`.
        patience: How long a customer waits before giving up, which adds the metric `abandon_probability`.
        periods: In place of `arrivals`, the `Period`s of a day that starts empty. Each metric also comes as
            `METRIC.NAME`, and `overtime` is how long the last customer stays after the close.

    Example:
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=1), service=pa.Exponential(mean=1), servers=2)
        >>> round(pa.estimate(queue, method="exact").metrics["waiting_time"].mean, 3)
        0.333
    """

    arrivals: Distribution | None = None
    service: Distribution
    servers: int | str = static(default=1)
    capacity: int | None = static(default=None)
    wait_limit: Real | None = None
    patience: Distribution | None = None
    periods: tuple[Period, ...] = ()
    _smooth: bool = static(default=False, repr=False)
    _horizon: tuple[Real, ...] = data(default=(), repr=False)
    _counts: maxima.Counts | None = data(default=None, repr=False)

    unit: ClassVar[str] = "customers"
    carried_over: ClassVar[tuple[str, ...]] = ("service",)
    _solved_under_maxima: ClassVar[bool] = True
    quantiles = FromForm(measures.QUANTILES)  # type: ignore[assignment]

    def check(self) -> None:
        self._set("servers", checked_servers(self.servers, least=1))
        if self._has_periods():
            self._check_day()
        elif self.arrivals is None:
            raise InputError("'arrivals' is missing; give the gap between them, or the periods of a day")
        if self.capacity is not None:
            if self.servers == "infinite" and not self._has_periods():
                raise InputError(
                    f"infinite servers take no capacity; to lose those who find {self.capacity} present, "
                    f"give servers = {self.capacity}"
                )
            least = self.most_in_service()
            self._set("capacity", check_whole("capacity", self.capacity, least, least + limits.BUFFER))
        if self.wait_limit is not None:
            check_real("wait_limit", self.wait_limit, at_least=0)

    def _check_day(self) -> None:
        if self.arrivals is not None:
            raise InputError("arrivals and periods both say when customers come; give one of them")
        self._set("periods", named(self.periods))
        if not self._staff().any():
            raise InputError("no period has any staff; give one of them servers")
        if not self._staff()[-1] and not self._gives_up():
            raise InputError(
                f"the last period, {self.periods[-1].name!r}, has no staff, so those still waiting would never "
                "leave; end the day with a period whose staff stay on, or give a patience"
            )
        if traced(self.periods):
            return
        if (
            not 0
            < (expected := sum(each.arrival_rate * each.duration for each in self.periods))
            <= limits.DAY
        ):
            raise InputError(
                f"the periods bring {expected:,.0f} arrivals, which must be above 0 and at most {limits.DAY:,}; "
                "check that each arrival_rate is per unit of duration"
            )

    def _gives_up(self) -> bool:
        """Whether it has a patience. A subclass that declares a field of that name gives it its own meaning."""
        return self.patience is not None and not redeclared(self, "patience")

    def _has_periods(self) -> bool:
        """Whether it is a day."""
        return not redeclared(self, "periods") and self.periods != ()

    def _gaps(self) -> Distribution:
        """Its `arrivals`, for code that serves no day."""
        assert self.arrivals is not None
        return self.arrivals

    def _staff(self) -> Float[np.ndarray, " period"]:
        """The servers in each period, or else its one number of them. They may be infinite."""
        return staff_of(self.periods if self._has_periods() else (), self.servers)

    def most_in_service(self) -> int:
        return int(max(self._staff()[np.isfinite(self._staff())], default=1)) or 1

    def under_maxima(self, most: Mapping[str, int]) -> Self | None:
        if type(self) is not Queue or self._counts is not None:
            return None
        if self.servers == "infinite" and not self.periods:
            return self  # it has no counts
        return self._with(**maxima.fields_under(self, most))

    def _form(self) -> Model | None:
        if self._has_periods():
            return Day(queue=self)
        return Impatient(queue=self) if self._gives_up() or self.servers == "infinite" else None

    @by_form
    def sources(self) -> Sources:
        return super().sources()

    @by_form
    def counted_sources(self) -> Mapping[str, Distribution]:
        return {}

    @by_form
    def metrics(self) -> dict[str, Ratio]:
        return {
            name: r for name, r in measures.of_a_run(self).items() if name not in measures.SERVICE_METRICS
        }

    @by_form
    def extra_metrics(self) -> dict[str, Ratio]:
        return {name: r for name, r in measures.of_a_run(self).items() if name in measures.SERVICE_METRICS}

    def metric_labels(self) -> dict[str, Label]:
        headlines = ("completed", "wip") if np.isinf(self._staff()).all() else _HEADLINES
        found = measures.labels(self.metrics() | self.extra_metrics(), headlines if self._form() else ())
        return day_report.with_columns(self, found) if self._has_periods() else found

    def place_settings(self) -> dict[str, day_report.Settings]:
        return {"period": day_report.settings(self)} if self._has_periods() else {}

    def report_plots(self) -> dict[str, Plot]:
        return {"period": day_report.picture(self)} if self._has_periods() else {}

    def change_label(self, path: str, is_time: bool) -> str:
        return measures.change_label(path) or super().change_label(path, is_time)

    def exact_metrics(self) -> dict[str, Real] | None:
        return formulas.steady_state(self)

    def local_weights(self, draws: PathDraws) -> PathWeights | None:
        if self.bounded():
            return None
        return sojourn_weights(draws["arrivals"], draws["service"], self.most_in_service())

    def loads(self) -> dict[str, Real]:
        if self.bounded():
            return {}
        return {
            "the queue": jnp.divide(mean_of(self.service), self.most_in_service() * mean_of(self._gaps()))
        }

    def bounded(self) -> bool:
        return self.capacity is not None or self._form() is not None

    def true_zeros(self) -> set[str]:
        return measures.true_zeros(self)

    @by_form
    def by_littles_law(self) -> Collection[str]:
        return ()

    @by_form
    def congestion(self, state: Tree) -> Real:
        return maxima.work_left(self, state.free)

    def smoothed(self) -> Self | None:
        if self._form() or self.wait_limit is None or not self._gaps().continuous:
            return None
        return self._with(_smooth=True)

    @by_form
    def bias(self, method: str, metric: str, path: str) -> str | None:
        return patient.bias(self, method, metric, path)

    @by_form
    def difference_step(self) -> float | None:
        return 0.05 if self._horizon else None  # a count moves by whole customers

    def size_of_input(self, path: str) -> float | None:
        """For the `path` of a rate, one more customer for each server; of a time, a typical wait."""
        if self._form() is None:
            return None
        for each in self.periods if self._has_periods() else ():
            if path == f"periods.{each.name}.arrival_rate":
                return self.most_in_service() / float(each.duration)
        is_time = path.rpartition(".")[2] in ("patience", "wait_limit", "shift", "low", "mode", "sd")
        return float(mean_of(self.service)) / self.most_in_service() if is_time else None

    def structure_warnings(self) -> list[Notice]:
        return doubts.corner(self) + doubts.idle_servers(self)

    def is_usual_parameter(self, path: str) -> bool:
        """Not the `path` of a duration: those would double the cost of a day's gradients, and are seldom a choice."""
        return not (self._has_periods() and path.startswith("periods.") and path.endswith(".duration"))

    def as_timed(self) -> Self:
        return self.between(0.0, math.inf)

    def between(self, start: float, stop: float) -> Self:
        return self if self._has_periods() else self._with(_horizon=(start, stop))

    @by_form
    def fixed_horizon(self) -> Real | None:
        return None

    def step_duration(self) -> Real | None:
        if self._has_periods():
            return Day(queue=self).step_duration()
        return mean_of(self._gaps()) if self._horizon else None

    def finished(self, state: Tree) -> Truth:
        if self._has_periods():
            return Day(queue=self).finished(state)
        if not self._horizon:
            return True
        # Pilots run without an end, and so stop after the steps that they were given.
        return (state.window.for_counts(self._horizon).stop < 0) | jnp.isinf(state.window.stop)

    @by_form
    def init(self) -> Tree:
        return patient.init(self)

    @by_form
    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        return patient.step(self, state, draws)

    @by_form
    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        return patient.perturb(self, state, draws, outputs, d)
