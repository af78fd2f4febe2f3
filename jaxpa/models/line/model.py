"""The serial line: what it is made of, and which form simulates it."""

import math
from collections.abc import Collection, Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...core import limits
from ...core.arrays import Real, Tree, Truth
from ...core.errors import InputError, Notice, check_names, check_whole, unknown
from ...core.labels import Label
from ...core.tree import data, static
from ...distributions import Distribution
from ...solvers.maxplus import Link, Paths, Precedence
from .. import rows
from ..base import Cycle, Draws, Model, Outputs, Perturbation, Ratio, Sources, check_parts
from ..event_graph import EventGraph
from ..forms import FromForm, by_form
from ..jump import JumpModel
from ..plots import Plot, gantt
from . import cycles, exact, flow, graph, in_order, maxima, measures
from .counts import Counts
from .events import LineEvents
from .station import Station


class Line(Model, kind="line"):
    """Stations in series. A step brings one part to the line, unless that has to be simulated event by event.

    The metrics are `throughput` (good parts), and where they apply `scrap_rate`, `loss_probability`, `sojourn_time`,
    `wip` and a finite run's `makespan`. Each station has `wip.NAME`, `waiting_time.NAME`, and a machine's shares of
    time: `utilization.NAME`, `blocked.NAME`, `starved.NAME`, and with breakdowns `down.NAME`.

    Args:
        stations: Its `Station`s, in order. The first can have a buffer only with arrivals, which are lost
            when it is full.
        arrivals: The gap before each arrival. Without it the first station never starves.
        blocking: When the next buffer is full, a station keeps its finished part (`"after"` service) or does not
            start (`"before"`).
        cards: The most parts that are let into the line at once (CONWIP); None is no limit.

    Example:
        >>> time = pa.Exponential(mean=1)
        >>> stations = [pa.Station(name="cut", service=time), pa.Station(name="weld", service=time, buffer=1)]
        >>> round(pa.estimate(pa.Line(stations=stations), method="exact").metrics["throughput"].mean, 3)
        0.75
    """

    stations: tuple[Station, ...]
    arrivals: Distribution | None = None
    blocking: str = static(default="after")
    cards: int | None = static(default=None)
    _horizon: tuple[Real, ...] = data(default=(), repr=False)

    unit = FromForm("customers")  # type: ignore[assignment]
    quantiles = FromForm({"sojourn_time": Ratio("sojourn")})  # type: ignore[assignment]
    carried_over: ClassVar[tuple[str, ...]] = ("service", "failures", "repairs")
    _counts_vary: ClassVar[bool] = False

    def check(self) -> None:
        check_parts("stations", self.stations, Station, limits.STATIONS)
        check_names("station", self.operations()[: len(self.stations)])
        if self.blocking not in ("after", "before"):
            raise unknown("blocking", self.blocking, ["after", "before"])
        if self.stations[0].buffer is not None and self.arrivals is None:
            raise InputError(
                f"the first station, {self.stations[0].name!r}, can have no buffer without arrivals; "
                "remove that key"
            )
        if self.cards is not None:
            self._set("cards", check_whole("cards", self.cards, 1, limits.CARDS))
        self._check_size()

    def _check_size(self) -> None:
        """A long line keeps as much for each station as for the largest."""
        stations = self.stations
        if (machines := sum(station.servers for station in stations)) > limits.LINE_MACHINES:
            raise InputError(
                f"{machines:,} machines are above the limit of {limits.LINE_MACHINES:,} in a line"
            )
        if len(stations) * max(station.servers for station in stations) > limits.MACHINE_CELLS:
            raise InputError(
                f"stations times the most servers at one exceeds {limits.MACHINE_CELLS:,}; merge or drop some"
            )
        if len(stations) * max(station.buffer or 0 for station in stations) > limits.BUFFER_CELLS:
            raise InputError(
                f"stations times the largest buffer exceeds {limits.BUFFER_CELLS:,}; leave it unlimited"
            )

    def _is_simple(self) -> bool:
        """Whether parts keep their order, and each gets through without a card."""
        plain = all(s.servers == 1 and s.scrap is None and s.time_to_failure is None for s in self.stations)
        return plain and self.cards is None and self.stations[0].buffer is None

    def _form(self) -> Model | None:
        if self._is_simple() and not self._horizon:
            return None
        return flow.Flow(line=self) if self._flows() else LineEvents(line=self, _horizon=self._horizon)

    def _flows(self) -> bool:
        return flow.describes(self)

    def _counts(self) -> Counts:
        return Counts.of(self)

    def under_maxima(self, most: Mapping[str, int]) -> Model | None:
        if type(self) is not Line or not most.keys() <= maxima.paths(self):
            return None
        try:
            return _LineUnderMaxima(**maxima.fields_under(self, most))
        except InputError:  # all the maxima at once are above a limit
            return None

    @by_form
    def sources(self) -> Sources:
        return flow.sources(self)

    @by_form
    def counted_sources(self) -> Mapping[str, Distribution]:
        return {}

    @by_form
    def metrics(self) -> dict[str, Ratio]:
        found = {"throughput": Ratio("steps", "elapsed"), "makespan": Ratio("elapsed", "runs")}
        if self.arrivals is not None:
            found |= {"sojourn_time": Ratio("sojourn"), "wip": Ratio("sojourn", "elapsed")}
        return found | flow.shares(self)

    @by_form
    def extra_metrics(self) -> dict[str, Ratio]:
        found = {"wip": Ratio("sojourn", "elapsed")} if all(measures.finite_wips(self)) else {}
        return found | flow.at_stations(self, stays="stays", starts=None)

    def metric_labels(self) -> dict[str, Label]:
        return measures.labels(self.metrics() | self.extra_metrics(), closed=self.arrivals is None)

    def change_label(self, path: str, is_time: bool) -> str:
        return measures.improvements(self).get(path) or super().change_label(path, is_time)

    def change_is_reversed(self, path: str) -> bool:
        return path in measures.improvements(self)

    def report_plots(self) -> dict[str, Plot]:
        precedence = self.precedence()
        return {} if precedence is None else {"gantt": gantt(precedence, 20, self.unit)}

    def exact_metrics(self) -> dict[str, Real] | None:
        return exact.product_form(self)

    def as_chain(self) -> JumpModel | None:
        return exact.chain_of(self)

    def loads(self) -> dict[str, Real]:
        return measures.loads(self)

    def bounded(self) -> bool:
        return measures.bounded(self)

    @by_form
    def rare_chances(self) -> dict[str, float]:
        return measures.rare_chances(self)

    def true_zeros(self) -> set[str]:
        return measures.true_zeros(self)

    @by_form
    def by_littles_law(self) -> Collection[str]:
        return ()

    @by_form
    def output_alarms(self) -> Mapping[str, Notice]:
        return {}

    @by_form
    def congestion(self, state: Tree) -> Real:
        # Without arrivals, an unlimited buffer may fill for ever while every metric settles.
        counts = [self.arrivals is not None or station.buffer is not None for station in self.stations]
        return rows.total(rows.each(jnp.multiply, state.stays, rows.constant(counts)))

    @by_form
    def bias(self, method: str, metric: str, path: str) -> str | None:
        return None

    @by_form
    def finite_bias(self, method: str, metric: str, path: str) -> str | None:
        return None

    @by_form
    def difference_step(self) -> float | None:
        return None

    @by_form
    def fixed_length(self) -> int | None:
        return super().fixed_length()

    @by_form
    def usual_steps(self) -> int:
        return super().usual_steps()

    @by_form
    def least_warmup(self) -> int:
        return 0

    def regular_cycles(self) -> dict[str, Cycle]:
        return cycles.of_failures(self)

    def as_timed(self) -> Self:
        return self.between(0.0, math.inf)

    def between(self, start: float, stop: float) -> Self:
        return self._with(_horizon=(start, stop))

    @by_form
    def step_duration(self) -> Real | None:
        return None

    @by_form
    def finished(self, state: Tree) -> Truth:
        return True

    @by_form
    def init(self) -> Tree:
        return in_order.init(self)

    @by_form
    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        return in_order.step(self, state, draws)

    @by_form
    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        return in_order.perturb(self, state, draws, outputs, d)

    def operations(self) -> list[str]:
        """The names of the timed operations that `links` refers to."""
        names = [station.name for station in self.stations]
        return names if self.arrivals is None else [*names, "(arrivals)"]

    def _with_a_graph(self) -> Self:
        if self._form() is not None:
            raise InputError(
                "a line is a fixed graph of events only without several servers, scrap, a time_to_failure, cards, "
                "a first buffer or a horizon"
            )
        return self

    def operation_times(self, paths: Paths) -> Float[np.ndarray, "replication step operation"]:
        """The times of the `operations`, from the `paths` that `sample_paths` gives."""
        return graph.precedence(self._with_a_graph()).durations(paths)

    def precedence(self) -> Precedence | None:
        return graph.precedence(self) if self._form() is None else None

    def links(self) -> list[Link]:
        """The line as precedence relations between events, timed operations first."""
        return graph.links(self._with_a_graph())

    def event_graph(self) -> EventGraph:
        """The same line as a timed event graph, which sees the same draws for the same seed."""
        return graph.event_graph(self._with_a_graph())


class _LineUnderMaxima(Line):
    """Its fields hold the maxima. It takes the form of the line that it stands for."""

    _in_use: Counts = data()
    _flows_untimed: bool = static()
    _flows_timed: bool = static()

    _counts_vary: ClassVar[bool] = True

    def check(self) -> None:
        self._check_size()
        if isinstance(form := self._form(), LineEvents):
            form.check_size()

    def _flows(self) -> bool:
        return self._flows_timed if self._horizon else self._flows_untimed

    def _counts(self) -> Counts:
        return self._in_use
