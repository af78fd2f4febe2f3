"""The quantiles of a replication's total, such as `makespan.p80`, and its chance of missing a deadline."""

import dataclasses
import functools
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..core import tree
from ..core.errors import Notice, some_of
from ..engine.runner import Runner
from ..estimators.choice import Pair, Pass
from ..estimators.methods import CONDITIONAL, DIFFERENCES, Method
from ..estimators.validity import Validity
from ..models.base import Model
from ..models.completion import LATE, is_late
from .conditional import Conditional, Given, again, by_name
from .differences import Difference
from .intervals import Sample, per_replication
from .plan import Plan
from .sizing import surveyed
from .spread import Level, Spread
from .surveys import differenced

_ENOUGH_BEYOND = 30  # replications on the far side of a quantile
_SHIFTED = 4  # times the plan's replications, at the most, for each changed model
_SCORES = 2**22  # over all replications and parameters
_MINOR = 0.02  # of the largest effect on a metric


class Slope(NamedTuple):
    sample: Sample
    method: Method


def totals_of(plan: Plan, runner: Runner, metric: str, model: Model) -> Float[np.ndarray, " replication"]:
    """Each replication's total, for a model like the plan's."""
    each = plan.passes[0].values_only()
    each = dataclasses.replace(
        each, point=each.point._replace(model=model), ratios={metric: plan.ratios[metric]}
    )
    totals = runner.run(plan.job(each, keep=True), "finding quantiles")
    return per_replication(totals, plan.ratios[metric], plan.length.steps)[:, 0]


class Finish:
    """All that a plan asks of the distribution of the total `metric`."""

    def __init__(self, plan: Plan, runner: Runner, metric: str) -> None:
        began = time.perf_counter() - runner.compile_seconds
        # In float32, rounding would make atoms.
        self._plan = plan = plan.but(settings=dataclasses.replace(plan.settings, dtype="float64"))
        self._runner, self._metric, self._levels = runner, metric, plan.levels(metric)
        completion = plan.deadline_apart()
        self._deadline = completion.deadline if completion and completion.metric == metric else None
        self.spread = self._spread_of(plan.model, surveyed(plan))
        self.values = self._read(self.spread, plan.model)
        self.slopes: dict[Pair, Slope] = {}
        self.differences: dict[Pair, Difference] = {}
        self._stepped: list[str] = []
        self._rough: list[str] = []
        quantiles = {name: self.spread.quantile(level) for name, level in self._levels.items()}
        self._stepped += [name for name, each in quantiles.items() if self._is_stepped(each)]
        for each in plan.passes:
            served = [p for p, name in enumerate(each.point.names) if self._serves(each, name)]
            if served and each.method.traits.pathwise and not each.method.traits.smoothed:
                self._add_conditional(each, quantiles)
            elif served and each.method.traits.scored and self._has_whole_scores(each):
                self._add_scored(each, quantiles)
            elif served:
                self._add_differences(each, served)
        self.seconds = time.perf_counter() - runner.compile_seconds - began

    def _is_stepped(self, quantile: Level) -> bool:
        if not quantile.on_atom:
            return quantile.stepped or self.spread.is_rippled(quantile.sample.means[0])
        # A path's derivative follows the atom, but differences see the trend of the staircase.
        methods = [each for (metric, _), each in self._plan.choice.methods.items() if metric == self._metric]
        return self._plan.random and not all(each.traits.pathwise for each in methods)

    def _serves(self, each: Pass, name: str) -> bool:
        return self._plan.choice.methods.get((self._metric, name)) is each.method

    def _spread_of(self, model: Model, replications: int) -> Spread:
        plan = self._plan.but(replications=replications)
        totals = totals_of(plan, self._runner, self._metric, model)
        return Spread(totals, plan.settings.sampling, plan.random)

    def _read(self, spread: Spread, model: Model) -> dict[str, Sample]:
        found = {name: spread.quantile(level).sample for name, level in self._levels.items()}
        if self._deadline:
            found[LATE] = spread.mean(self._late(spread, model))
        return found

    def late(self) -> Bool[np.ndarray, " replication"]:
        return self._late(self.spread, self._plan.model)

    def _late(self, spread: Spread, model: Model) -> Bool[np.ndarray, " replication"]:
        return np.asarray(is_late(spread.totals, self._due(model)))

    def _due(self, model: Model) -> float:
        return float(tree.inputs(model)[str(self._deadline)])

    def measure(self, model: Model) -> dict[str, Sample]:
        """The same metrics of a model like the plan's, on the first replications."""
        count = min(self.spread.count, _SHIFTED * self._plan.replications)
        return self._read(self._spread_of(model, count), model)

    def _add_differences(self, each: Pass, served: list[int]) -> None:
        stepping = Pass(DIFFERENCES, each.point.only(served), {}, each.rule._replace(jumpy=True, wide=True))
        self.differences |= differenced(self.measure, self.measure(self._plan.model), stepping)

    def _has_whole_scores(self, each: Pass) -> bool:
        """Whether one step's score is that of the whole run, and is all that the parameters do."""
        validity, length = Validity(self._plan.model), self._plan.length
        direct = validity.in_recursion & set().union(*each.point.supports)
        return length.skipped + length.steps == 1 and not (
            length.horizon or direct or validity.model.scored_by_rates
        )

    def _add_scored(self, each: Pass, quantiles: dict[str, Level]) -> None:
        """For such as the chance of a risk, at the cost of one run for all of them."""
        spread, names = self.spread, each.point.names
        first = np.arange(min(spread.count, max(_SCORES // len(names), self._plan.replications)))
        scores = again(self._plan, self._runner, each, first, lambda totals: totals.sums[:, 0, 1:])
        found = {LATE: spread.covariance(self.late(), scores)} if self._deadline else {}
        for name, (sample, on_atom, _) in quantiles.items():
            change = spread.covariance(spread.totals > sample.means[0], scores)
            density, seen, stepped = spread.density(sample.means[0])
            if on_atom or not seen:
                found[name] = Sample(0 * change.means, 0 * change.influence)
                continue
            self._stepped += [name] * (stepped and name not in self._stepped)
            slopes = change.means / density.means
            found[name] = Sample(slopes, (change.influence - slopes * density.influence) / density.means)
        for metric, sample in found.items():
            self._keep(each, metric, Given(by_name(names, sample), []))

    def _add_conditional(self, each: Pass, quantiles: dict[str, Level]) -> None:
        spread = self.spread
        conditional = Conditional(self._plan, self._runner, each, self._metric, spread)
        keep = functools.partial(self._keep, each)
        for name, (sample, on_atom, stepped) in quantiles.items():
            if on_atom:
                keep(name, conditional.on_atom(sample.means[0]))
            elif np.isfinite(sample.means[0]):
                count = min(
                    spread.count**0.8, 0.8 * spread.tail(sample.means[0]), self._plan.replications / 4
                )
                keep(name, conditional.near(sample, count, with_atoms=stepped))
        if self._deadline:
            keep(LATE, self._of_chance(each, conditional))

    def _of_chance(self, each: Pass, conditional: Conditional) -> Given:
        due = self._due(self._plan.model)
        density, count, stepped = self.spread.density(due)
        self._stepped += [LATE] * (stepped or self.spread.is_rippled(due))
        if not count:
            return Given(dict.fromkeys(each.point.names, density), [])
        given = conditional.near(
            Sample(np.array([due]), 0 * density.influence), 2 * count, with_atoms=stepped
        )
        moves = each.point.tangents[:, list(tree.inputs(self._plan.model)).index(str(self._deadline))]

        def product(slope: Sample, move: float) -> Sample:
            net = slope.means - move
            return Sample(density.means * net, density.means * slope.influence + density.influence * net)

        slopes = zip(given.slopes.items(), moves, strict=True)
        return given._replace(slopes={name: product(slope, move) for (name, slope), move in slopes})

    def _keep(self, each: Pass, metric: str, given: Given) -> None:
        method = each.method if each.method.traits.scored else CONDITIONAL
        self.slopes |= {
            (metric, name): Slope(x, method) for name, x in given.slopes.items() if self._serves(each, name)
        }
        self._rough += [f"{metric} in {name}" for name in given.rough if self._serves(each, name)]

    def minor(self) -> set[Pair]:
        """The slopes that are small beside their metric's largest. Few paths give them, which is no cause for alarm."""
        scales = dict(zip(self._plan.point.names, self._plan.point.scales(), strict=True))
        effects = {pair: abs(slope.means[0]) * scales[pair[1]] for pair, (slope, _) in self.slopes.items()}
        largest = dict.fromkeys(self.values, 0.0)
        for (metric, _), effect in effects.items():
            largest[metric] = max(largest[metric], effect)
        return {pair for pair, effect in effects.items() if effect < _MINOR * largest[pair[0]]}

    def warnings(self) -> list[Notice]:
        found, count = [], self.spread.count
        thin = [
            name for name, level in self._levels.items() if min(level, 1 - level) * count < _ENOUGH_BEYOND
        ]
        if thin and self._plan.random:
            message = f"few of {count:,} replications lie beyond {some_of(thin)}, so it is rough; run more"
            found.append(Notice("rare_event", message))
        if self._stepped:
            message = (
                f"the distribution of {self._metric} has a step, a gap, a corner or ripples at "
                f"{some_of(self._stepped)}, as constant and discrete times give it, so a small change may move that "
                "in a jump, and a slope shown for it is no derivative; a sweep shows both sides"
            )
            found.append(Notice("ties", message))
        if self._rough:
            message = (
                f"different paths tie, which gives a corner to {some_of(self._rough)}; the figure shown lies between "
                "the slopes on its two sides, and a sweep shows both"
            )
            found.append(Notice("ties", message))
        return found
