"""A plant as a recursion: several machines, scrap, failures while working, cards, lost arrivals and timed runs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp

from ...core.arrays import Real, Tree, Truth
from ...core.errors import InputError, Notice
from ...core.traits import traits
from ...distributions import Bernoulli, Constant, Distribution, Trace
from ...distributions.base import mean_of
from .. import rows
from ..base import Draws, Model, Outputs, Perturbation, Ratio, Sources
from . import breakdowns, measures, walk
from .decisions import Decisions

if TYPE_CHECKING:
    from .model import Line


def describes(line: "Line") -> bool:
    """Whether the line has a recursion. It has none where what a part waits for may depend on a later part."""
    stations = line.stations
    scraps = [i for i, station in enumerate(stations) if station.scrap is not None]
    if any(station.failures == "clock" for station in stations):
        return False
    if line.cards is not None and (
        scraps or line.cards <= walk.in_hand(line) or stations[0].buffer is not None
    ):
        return False
    if line.blocking == "before" and (scraps or walk.in_hand(line)):
        return False
    # On the two sides of a buffer that may fill for ever, a step takes different times. Their scrap has no one rate.
    return (
        bool(line._horizon) or not scraps or all(measures.finite_wips(line)[scraps[0] + 1 : scraps[-1] + 1])
    )


def _chances(probabilities: list[Real | None]) -> tuple[Distribution, ...]:
    never, chance = Constant(value=0.0), Bernoulli(probability=0.0)  # the stations have checked their own
    return tuple(never if each is None else chance._with(probability=each) for each in probabilities)


def sources(line: "Line") -> Sources:
    stations = line.stations
    found: dict[str, Distribution | tuple[Distribution, ...]] = {}
    found["service"] = tuple(station.service for station in stations)
    if line.arrivals is not None:
        found["arrivals"] = line.arrivals
    if any(station.failure_probability is not None for station in stations):
        found["failures"] = _chances([station.failure_probability for station in stations])
        found["repairs"] = tuple(
            Constant(value=0.0) if s.repair is None or s.failure_probability is None else s.repair
            for s in stations
        )
    if any(station.scrap is not None for station in stations):
        found["scrap"] = _chances([station.scrap for station in stations])
    return found | dict(breakdowns.sources(stations))


def _machine_time(line: "Line", i: int) -> tuple[str, ...]:
    return tuple(f"{output}[{i}]" for output in measures.shares(line).values())


def shares(line: "Line") -> dict[str, Ratio]:
    return {
        f"{metric}.{station.name}": Ratio(f"{output}[{i}]", _machine_time(line, i))
        for metric, output in measures.shares(line).items()
        for i, station in enumerate(line.stations)
    }


def at_stations(line: "Line", stays: str, starts: str | None) -> dict[str, Ratio]:
    """Each station's parts and wait. `stays` are times its machines; without `starts`, each step has one."""
    names = [station.name for station in line.stations]
    found = {
        f"wip.{names[i]}": Ratio(f"{stays}[{i}]", _machine_time(line, i))
        for i, finite in enumerate(measures.finite_wips(line))
        if finite
    }
    return found | {
        f"waiting_time.{names[i]}": Ratio(f"waits[{i}]", f"{starts}[{i}]" if starts else "steps")
        for i, finite in enumerate(measures.finite_waits(line))
        if finite
    }


class Flow(Model):
    """A step is one arrival, or one part that the first station takes."""

    line: "Line"

    unit: ClassVar[str] = "customers"
    quantiles: ClassVar[dict[str, Ratio]] = {"sojourn_time": Ratio("sojourn", "good")}

    def sources(self) -> Sources:
        return sources(self.line)

    def counted_sources(self) -> Mapping[str, Distribution]:
        return breakdowns.counted_sources(self.line.stations)

    def fixed_length(self) -> int | None:
        behind_several = False
        for station in self.line.stations:
            if behind_several and any(isinstance(time, Trace) for time in (station.service, station.repair)):
                raise InputError(
                    f"parts may overtake before station {station.name!r}, so it cannot replay a trace; use empirical"
                )
            behind_several |= station.servers > 1
        return super().fixed_length()

    def metrics(self) -> dict[str, Ratio]:
        line, stations = self.line, self.line.stations
        scraps = [i for i, station in enumerate(stations) if station.scrap is not None]
        finite = all(measures.finite_wips(line))
        found = {"throughput": Ratio("good", "elapsed")}
        if line._horizon:
            found["completed"] = Ratio("good", "runs")
        elif not (scraps or walk.in_hand(line) or stations[0].buffer is not None):
            found["makespan"] = Ratio("elapsed", "runs")
        if scraps:
            time = "elapsed" if finite else f"cycles[{scraps[-1]}]"
            found["scrap_rate"] = Ratio(tuple(f"scrapped[{i}]" for i in scraps), time)
        if stations[0].buffer is not None:
            found["loss_probability"] = Ratio("lost", "offered")
        if measures.is_fed(line):
            found["sojourn_time"] = Ratio("sojourn", "good")
        if line.cards is not None and line.arrivals is None:
            found["wip"] = Ratio("carded", "elapsed")
        elif finite:
            found["wip"] = Ratio(tuple(f"stays[{i}]" for i in range(len(stations))), "elapsed")
        return found | shares(line) | at_stations(line, stays="machine_stays", starts="starts")

    def rare_chances(self) -> dict[str, float]:
        return measures.rare_chances(self.line)

    def output_alarms(self) -> Mapping[str, Notice]:
        if self.line._horizon or not (parts := walk.in_hand(self.line)):
            return {}
        message = (
            f"a run that is counted in parts ends with up to {parts} of them still on machines, which is too many "
            "for one so short: its figures cover different parts at each station; give a horizon in place of length"
        )
        return {"filling": Notice("unfinished", message)}

    def congestion(self, state: Tree) -> Real:
        stays = rows.total(
            rows.each(jnp.multiply, state.lags, rows.constant(measures.finite_wips(self.line)))
        )
        return stays if state.card_wait is None else stays + state.card_wait

    def bias(self, method: str, metric: str, path: str) -> str | None:
        if traits(method).scored:
            return "a step may leave draws unused or make more, so their scores do not describe it"
        if not traits(method).pathwise:
            return None
        if walk.drops(self.line):
            return "with a finite first buffer, a small change lets another part in, and the whole path jumps"
        return self._failures_jump(path) or self._counts_jump(metric)

    def _failures_jump(self, path: str) -> str | None:
        for station in self.line.stations:
            if station.time_to_failure is None:
                continue
            name, prefix = repr(station.name), f"stations.{station.name}."
            # A constant's path ends with the key, and a distribution's goes on.
            if f"{path}.".startswith((f"{prefix}service.", f"{prefix}time_to_failure.")):
                return f"a small change moves a failure at {name} to another part, and the path jumps"
            if f"{path}.".startswith(f"{prefix}repair."):
                return f"the repairs at {name} are drawn as they are needed, and carry no perturbation"
            if station.servers > 1 and breakdowns.ages(station):
                return (
                    f"a small change gives a part to a machine of another age at {name}, and the path jumps"
                )
            if self.line._horizon:
                return f"the repairs at {name} are not followed across the end of a timed run"
        return None

    def _counts_jump(self, metric: str) -> str | None:
        counts = ("throughput", "completed", "scrap_rate", "sojourn_time", "waiting_time")
        if self.line._horizon and metric.partition(".")[0] in counts:
            return "a small change moves a part across the end of the run, so a count jumps"
        return None

    def finite_bias(self, method: str, metric: str, path: str) -> str | None:
        line = self.line
        if not traits(method).pathwise or line._horizon:
            return None
        # Where parts overtake, the run may end between two that change places. It matters if they differ.
        scrap_overtakes = any(s.servers > 1 and s.scrap is not None for s in line.stations)
        if scrap_overtakes or (metric == "sojourn_time" and walk.in_hand(line)):
            return "parts overtake, so a small change alters which of them have left when a finite run ends"
        return None

    def least_warmup(self) -> int:
        return 4 * max(walk.in_hand(self.line), self.line.cards or 0)

    def difference_step(self) -> float:
        return 0.05

    def step_duration(self) -> Real | None:
        line = self.line
        if not line._horizon:
            return None
        if line.arrivals is not None and not walk.pauses(line):
            return mean_of(line.arrivals)
        return jnp.max(jnp.array(measures.least_gaps(line, measures.demands(line))))

    def finished(self, state: Tree) -> Truth:
        return walk.has_passed(self.line, state) if self.line._horizon else True

    def init(self) -> Tree:
        return walk.start(self.line)

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        decisions = Decisions()
        new, outputs = walk.walk(self.line, decisions, state, draws, draws)
        # It raises the alarm if the steps that fill the machines are over 1% of those that are measured.
        filling = jnp.where(draws["index"] < self.line._counts().in_hand(), 1e-3, 0.0)
        return new, outputs | {"filling": filling, "decisions": decisions.made}

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        dstate, doutputs = walk.walk(self.line, Decisions(outputs["decisions"]), d.state, d.draws, draws)
        return dstate, doutputs | {"filling": 0.0}
