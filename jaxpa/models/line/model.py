"""The serial line (Tu and Sun; Tang, Chen and Han).

The papers write D[n, i] = max(D[n, i-1], D[n-1, i]) + X[n, i] in clock times. Here each station keeps
only differences: the last part's `stay` there, and the `cycle` between its departures. They never grow,
so float32 stays accurate however long the run.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...core import limits
from ...core.arrays import Real, Tree, Truth
from ...core.errors import InputError, check_names, check_whole, unknown
from ...core.labels import Label
from ...core.numerics import later, wins
from ...core.tree import data, static
from ...distributions import Bernoulli, Constant, Distribution
from ...distributions.base import mean_of
from ...solvers.maxplus import Link, Paths, Precedence
from ...xla.hints import once
from .. import rows, window
from ..base import Draws, Model, Outputs, Perturbation, Ratio, Sources, check_parts, tail_chance
from ..event_graph import Arc, EventGraph
from ..jump import JumpModel
from ..plots import Plot, gantt
from ..rows import Row
from ..words import RATE, TIME, with_units
from . import exact
from .station import Station


class _State(NamedTuple):
    stays: Row  # how long the last part spent at each station, its buffer included
    cycles: Tree  # a window on each station's last `buffer` times between departures


class _Passage(NamedTuple):
    """What a part takes from one station to the next."""

    gap: Real  # since the part before it left the station
    sojourn: Real  # so far
    next_stay: Real  # of the part before it. Where buffers fill, each visit sees this and hands it on


# Takes two times and the decision, if it is known. Gives the later time, and whether that is the first.
_Choice = Callable[[Real, Real, Truth | None], tuple[Real, Truth]]


class Line(Model, kind="line"):
    """Stations in series. A step takes one part through all of them.

    The metrics are `throughput`, a finite run's `makespan`, and with arrivals `sojourn_time` and `wip`. Each
    station has its shares of time: `utilization.NAME`, `blocked.NAME`, `starved.NAME`, and with breakdowns
    `down.NAME`.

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

    unit: ClassVar[str] = "customers"
    carried_over: ClassVar[tuple[str, ...]] = ("service", "failures", "repairs")
    quantiles: ClassVar[dict[str, Ratio]] = {"sojourn_time": Ratio("sojourn")}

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
        machines = sum(station.servers for station in self.stations)
        if machines > limits.LINE_MACHINES:
            raise InputError(
                f"{machines:,} machines are above the limit of {limits.LINE_MACHINES:,} in a line"
            )
        if len(self.stations) * max(self._buffers()) > limits.BUFFER_CELLS:
            raise InputError(
                f"stations times the largest buffer exceeds {limits.BUFFER_CELLS:,}; leave it unlimited"
            )

    def _is_simple(self) -> bool:
        """Whether parts keep their order, all of them get through, and the run is a count of them."""
        plain = all(s.servers == 1 and s.scrap is None and s.time_to_failure is None for s in self.stations)
        return plain and self.cards is None and self.stations[0].buffer is None and not self._horizon

    def timed(self) -> Self:
        return self._with(_horizon=(0.0, math.inf))

    def _buffers(self) -> list[int]:
        return [station.buffer or 0 for station in self.stations]

    def _breaks_down(self) -> bool:
        return any(station.repair is not None for station in self.stations)

    def sources(self) -> Sources:
        found: dict[str, Distribution | tuple[Distribution, ...]] = {}
        found["service"] = tuple(station.service for station in self.stations)
        if self.arrivals is not None:
            found["arrivals"] = self.arrivals
        if self._breaks_down():
            never, chance = Constant(value=0.0), Bernoulli(probability=0.0)  # the station has checked its own
            found["failures"] = tuple(
                never if s.repair is None else chance._with(probability=s.failure_probability)
                for s in self.stations
            )
            found["repairs"] = tuple(station.repair or never for station in self.stations)
        return found

    def metrics(self) -> dict[str, Ratio]:
        parts = {"utilization": "busy", "blocked": "blocked", "starved": "starved"}
        if self._breaks_down():
            parts["down"] = "down"
        found = {"throughput": Ratio("steps", "elapsed"), "makespan": Ratio("elapsed", "runs")}
        if self.arrivals is not None:
            found |= {"sojourn_time": Ratio("sojourn"), "wip": Ratio("sojourn", "elapsed")}
        for metric, output in parts.items():
            for i, station in enumerate(self.stations):
                whole = tuple(f"{part}[{i}]" for part in parts.values())
                found[f"{metric}.{station.name}"] = Ratio(f"{output}[{i}]", whole)
        return found

    def metric_labels(self) -> dict[str, Label]:
        units = {"throughput": f"parts {RATE}", "makespan": TIME, "sojourn_time": TIME, "wip": "parts"}
        return with_units(self.metrics(), "station", **units)

    def report_plots(self) -> dict[str, Plot]:
        return {"gantt": gantt(self.precedence(), 20, self.unit)}

    def exact_metrics(self) -> dict[str, Real] | None:
        return exact.product_form(self)

    def as_chain(self) -> JumpModel | None:
        return exact.chain_of(self)

    def loads(self) -> dict[str, Real]:
        if self.arrivals is None:
            return {}
        return {
            f"station {s.name!r}": jnp.divide(s.mean_time(), mean_of(self.arrivals)) for s in self.stations
        }

    def bounded(self) -> bool:
        return self.arrivals is None

    def rare_chances(self) -> dict[str, float]:
        found = {f"a long stop at {s.name!r}": tail_chance(*s.tail_moments()) for s in self.stations}
        if self.arrivals is not None:
            found["a long draw of arrivals"] = tail_chance(*self.arrivals.tail_moments())
        return found

    def true_zeros(self) -> set[str]:
        ahead = [station.buffer for station in self.stations[1:]] + [None]
        found = {
            f"blocked.{s.name}" for s, buffer in zip(self.stations, ahead, strict=True) if buffer is None
        }
        found |= {f"down.{s.name}" for s in self.stations if not s.failure_probability}
        if self.arrivals is None:
            found.add(f"starved.{self.stations[0].name}")
        return found

    def congestion(self, state: Tree) -> Real:
        # Without arrivals, an unlimited buffer may fill for ever while every metric settles.
        counts = [self.arrivals is not None or station.buffer is not None for station in self.stations]
        return rows.total(rows.each(jnp.multiply, state.stays, rows.constant(counts)))

    def _each_window(self, function: Callable[..., Tree], *arguments: Row) -> Row:
        return rows.each(function, rows.constant(self._buffers()), *arguments)

    def init(self) -> Tree:
        if not self._is_simple():
            raise InputError("this kind of line cannot be simulated yet")
        return _State(rows.zeros(len(self.stations)), self._each_window(window.empty))

    def _walk(
        self, state: _State, draws: Draws, down: Row | None, choose: _Choice, *choices: Row
    ) -> tuple[_State, Outputs, list[Row]]:
        """One part's way down the line: the next state, the outputs, and the two rows of decisions.

        `choices` are those rows, where they are known.
        """
        finite = rows.constant([station.buffer is not None for station in self.stations[1:]] + [False])
        before, looks_ahead = self.blocking == "before", self._blocks()

        def visit(
            part: _Passage,
            seen: Real,
            time: Real,
            lag: Real,
            blocks: Truth,
            idle: Truth | None = None,
            unblocked: Truth | None = None,
        ) -> tuple[_Passage, tuple[Real | Truth, ...]]:
            stay = part.next_stay if looks_ahead else seen
            # Times count from this station's last departure, at which the part arrives at `lead`.
            lead = part.gap - stay
            starved, idle = choose(lead, 0.0, idle)
            starved = starved if looks_ahead else once(starved)
            ready = starved if before else starved + time
            freed = ready
            blocked: Real = 0.0
            if looks_ahead and blocks is not False:
                release = seen - lag  # when the next station has room
                freed, unblocked = choose(ready, jnp.where(blocks, release, ready), unblocked)
                blocked = freed - ready
            cycle = freed + time if before else freed
            cycle = once(cycle) if looks_ahead else cycle
            stay = (starved - lead) + time + blocked  # reading `starved` lets XLA overwrite the old stay
            decisions = idle, True if unblocked is None else unblocked
            return _Passage(cycle, part.sojourn + stay, seen), (stay, cycle, starved, blocked, *decisions)

        times = draws["service"] if down is None else rows.each(jnp.add, draws["service"], down)
        stays, first = rows.with_first(state.stays)
        gap = first if self.arrivals is None else draws["arrivals"]
        seen = rows.ahead(stays, 0.0) if looks_ahead else stays
        lags = rows.ahead(self._each_window(window.total, state.cycles), 0.0)
        entering = _Passage(gap, jnp.zeros_like(gap), first)
        leaving, visits = rows.fold(visit, entering, seen, times, lags, finite, *choices)
        stays, cycles, starved, blocked, *decisions = visits
        last = self._each_window(functools.partial(window.push, index=draws["index"]), state.cycles, cycles)
        outputs = {
            "elapsed": leaving.gap,
            "sojourn": leaving.sojourn,
            "busy": draws["service"],
            "down": 0.0 if down is None else down,
            "starved": starved,
            "blocked": blocked,
            "cycles": cycles,
            "times": times,
            "gap": gap,
            "wait": stays[0] - times[0] - (0.0 if before else blocked[0]),
        }
        return _State(stays, last), outputs, decisions

    def _blocks(self) -> bool:
        return any(station.buffer is not None for station in self.stations)

    def _down(self, draws: Draws, repairs: Draws) -> Row | None:
        return rows.each(jnp.multiply, draws["failures"], repairs["repairs"]) if self._breaks_down() else None

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        def compare(first: Real, second: Real, _: Truth | None) -> tuple[Real, Truth]:
            return later(first, second), wins(first, second)

        new, outputs, (idle, unblocked) = self._walk(state, draws, self._down(draws, draws), compare)
        outputs |= {"idle": idle, "unblocked": unblocked}
        if self.arrivals is not None:
            outputs["renewal"] = wins(draws["arrivals"], rows.total(state.stays))
        return new, outputs

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        # Each perturbation follows the event that came last on the nominal path (Tang et al., eq. 2.4).
        def follow(first: Real, second: Real, decision: Truth | None) -> tuple[Real, Truth]:
            assert decision is not None
            return jnp.where(decision, first, second), decision

        decisions = outputs["idle"], outputs["unblocked"]
        dstate, doutputs, _ = self._walk(d.state, d.draws, self._down(draws, d.draws), follow, *decisions)
        return dstate, doutputs

    def operations(self) -> list[str]:
        """The names of the timed operations that `links` refers to."""
        names = [station.name for station in self.stations]
        return names if self.arrivals is None else [*names, "(arrivals)"]

    def operation_times(self, paths: Paths) -> Float[np.ndarray, "replication step operation"]:
        """The times of the `operations`, from the `paths` that `sample_paths` gives."""
        return self.precedence().durations(paths)

    def precedence(self) -> Precedence:
        links = self.links()
        ages = range(max(link.tokens for link in links))
        state = [(f"{station.name} releases", age) for age in ages for station in self.stations]
        if self.arrivals is None:
            return Precedence(self.operations(), links, ("times",), state)
        return Precedence(self.operations(), links, ("times", "gap"), [*state, ("arrival", 0)])

    def links(self) -> list[Link]:
        """The line as precedence relations between events, timed operations first."""
        names = [station.name for station in self.stations]
        found = [Link(f"{name} starts", f"{name} ends", 0, i) for i, name in enumerate(names)]
        if self.arrivals is not None:
            found += [
                Link("arrival", "arrival", 1, len(names)),
                Link("arrival", f"{names[0]} starts", 0, None),
            ]
        for i, name in enumerate(names):
            if i:
                found.append(Link(f"{names[i - 1]} releases", f"{name} starts", 0, None))
            found.append(Link(f"{name} releases", f"{name} starts", 1, None))
            found.append(Link(f"{name} ends", f"{name} releases", 0, None))
            buffer = self.stations[i + 1].buffer if i + 1 < len(names) else None
            if buffer is not None:
                held = f"{name} starts" if self.blocking == "before" else f"{name} releases"
                found.append(Link(f"{names[i + 1]} releases", held, buffer + 1, None))
        return found

    def event_graph(self) -> EventGraph:
        """The same line as a timed event graph, which sees the same draws for the same seed."""
        if self._breaks_down():
            raise InputError("an arc has one time, so a line with breakdowns has no event graph")
        instant = Constant(value=0.0)
        times = [station.service for station in self.stations] + [self.arrivals or instant]
        arcs = tuple(
            Arc(source=source, target=target, tokens=tokens, time=instant if i is None else times[i])
            for source, target, tokens, i in self.links()
        )
        return EventGraph(arcs=arcs)
