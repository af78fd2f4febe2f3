"""The passes of a plan, run once, with a sample for each value and each derivative."""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.errors import Notice, some_of
from ..core.results import Estimate, Gradients
from ..engine.jobs import Totals
from ..engine.runner import Runner
from ..estimators.choice import Pair, Pass
from ..estimators.methods import CONDITIONAL, DIFFERENCES, Method
from ..models.completion import LATE
from . import diagnostics, rarity, settling, surveys
from .differences import Difference, refine
from .finish import Finish
from .intervals import Sample, at_least, per_replication, without_rounding
from .plan import Plan

_NOISY = 0.05


class Slope(NamedTuple):
    sample: Sample
    method: Method


class Answer:
    def __init__(self, plan: Plan, runner: Runner) -> None:
        self.plan, self.runner = plan, runner
        self.totals: list[Totals] = [runner.run(plan.job(each)) for each in plan.passes]
        self.values: dict[str, Sample] = {}
        self.slopes: dict[str, dict[str, Slope]] = {}
        self._differences: dict[Pair, Difference] = {}
        self._broken_share = (
            diagnostics.broken_share(plan.model, plan.length.steps, plan.random) if plan.steady else 0
        )
        for each, totals in zip(plan.passes, self.totals, strict=True):
            for metric, sample in plan.samples(each, totals).items():
                self.values.setdefault(metric, sample.take(slice(1)))
            for (metric, name), slope in self._slopes_in(each, totals).items():
                self.slopes.setdefault(metric, {})[name] = Slope(slope, each.method)
            if each.checks_its_step() and not self._drowns_step(each, totals):
                self._differences |= refine(functools.partial(self._differences_of_means, each))
        self.finishes = {metric: Finish(plan, runner, metric) for metric in plan.spread_totals()}
        for metric in dict.fromkeys(request.metric for request in plan.quantiles.values()):
            if metric not in self.finishes:
                self._add_quantiles(metric)
        for finish in self.finishes.values():
            self._add_finish(finish)
        for (metric, name), difference in self._differences.items():
            self.slopes.setdefault(metric, {})[name] = Slope(difference.slope, DIFFERENCES)
        self._unseen = rarity.unseen(plan, self.values)
        rare = [*self._unseen, *rarity.seldom_seen(self.values)]
        self._bounds = {metric: rarity.bound(plan, metric) for metric in rare}

    def _slopes_in(self, each: Pass, totals: Totals) -> dict[Pair, Sample]:
        return {
            (metric, name): sample.take(slice(p, p + 1))
            for metric, sample in self.plan.samples(each, totals).items()
            for p, name in enumerate(each.point.names, 1)
            if self.plan.choice.methods[metric, name] == each.method
        }

    def _drowns_step(self, each: Pass, totals: Totals) -> bool:
        """Whether the slopes are all so noisy that the bias of the model's own step is not worth a run to measure."""
        slopes = self._slopes_in(each, totals).values()
        return bool(each.rule.declared) and all(s.stderr()[0] > _NOISY * abs(s.means[0]) for s in slopes)

    def _natural(self, metric: str, name: str) -> float:
        point = self.plan.point
        return abs(self.values[metric].means[0]) / point.scales()[point.names.index(name)]

    def _grain(self, metric: str) -> float:
        """What a last, broken cycle can add to a metric, in all replications alike."""
        return self._broken_share * abs(self.values[metric].means[0])

    def _differences_of_means(self, each: Pass, factor: float) -> dict[Pair, Difference]:
        job = self.plan.job(each.scaled(factor))
        assert job.steps is not None
        central = dict(zip(each.point.names, job.steps.min(axis=0) > 0, strict=True))
        widths = dict(zip(each.point.names, job.steps.sum(axis=0), strict=True))
        return {
            (metric, name): Difference(
                slope,
                central[name],
                self._natural(metric, name),
                grain=2 * self._grain(metric) / widths[name],
            )
            for (metric, name), slope in self._slopes_in(each, self.runner.run(job)).items()
        }

    def _add_quantiles(self, metric: str) -> None:
        plan = self.plan
        measure = surveys.over_steps(plan, self.runner, metric, self.values[metric].means[0])
        self.values |= (centres := measure(plan.point.moved(np.zeros(len(plan.point.names)))))
        if plan.choice.methods:
            stepping = Pass(DIFFERENCES, plan.point, {}, plan.passes[0].rule._replace(jumpy=True, wide=False))
            self._differences |= surveys.differenced(measure, centres, stepping)

    def _add_finish(self, finish: Finish) -> None:
        self.values |= finish.values
        self._differences |= finish.differences
        for (metric, name), slope in finish.slopes.items():
            self.slopes.setdefault(metric, {})[name] = Slope(slope, CONDITIONAL)

    def _order(self) -> list[str]:
        return [*self.plan.ratios, *self.plan.quantiles]

    def metrics(self) -> dict[str, Estimate]:
        found = {
            metric: at_least(self.values[metric].estimates()[0], self._grain(metric))
            for metric in self._order()
        }
        return found | {
            metric: rarity.widened(found[metric], bound) for metric, bound in self._bounds.items()
        }

    def _gradient(self, metric: str, name: str, scale: float) -> Estimate:
        slope, method = self.slopes[metric][name]
        found = without_rounding(slope.estimates(method.name)[0], self._natural(metric, name))
        if difference := self._differences.get((metric, name)):
            found = at_least(found, difference.grain)
        return rarity.widened_slope(found, self._bounds[metric], scale) if metric in self._bounds else found

    def gradients(self) -> Gradients:
        point = self.plan.point
        return {
            metric: {
                name: self._gradient(metric, name, float(scale))
                for name, scale in zip(point.names, point.scales(), strict=True)
            }
            for metric in self._order()
            if metric in self.slopes
        }

    def pairs(self) -> dict[Pair, Sample]:
        return {
            (metric, name): slope for metric, row in self.slopes.items() for name, (slope, _) in row.items()
        }

    def undefined_slopes(self) -> list[Pair]:
        """Those that are NaN or infinite although their metric is not."""
        return [
            (metric, name)
            for (metric, name), slope in self.pairs().items()
            if not np.isfinite(slope.means[0]) and np.isfinite(self.values[metric].means[0])
        ]

    def per_replication(self) -> dict[str, Float[np.ndarray, "replication quantity"]]:
        """Runs the passes again, keeping every replication apart."""
        plan = self.plan
        names = plan.point.names if self.plan.choice.methods else []
        found = {metric: np.empty((plan.replications, 1 + len(names))) for metric in plan.ratios}

        def columns(
            each: Pass, metric: str, factor: float = 1.0
        ) -> Float[np.ndarray, "replication quantity"]:
            totals = self.runner.run(plan.job(each.scaled(factor), keep=True))
            return per_replication(totals, each.ratios[metric], plan.length.steps)

        for each in reversed(self.plan.passes):
            for metric in each.ratios:
                usual = columns(each, metric)
                found[metric][:, 0] = usual[:, 0]
                for p, name in enumerate(each.point.names, 1):
                    if self.plan.choice.methods[metric, name] == each.method:
                        refined = self._differences.get((metric, name))
                        kept = columns(each, metric, refined.factor) if refined else usual
                        found[metric][:, 1 + names.index(name)] = kept[:, p]
        if completion := plan.deadline_apart():  # its derivatives belong to no single replication
            found[LATE][:, 0] = self.finishes[completion.metric].late()[: plan.replications]
            found[LATE][:, 1:] = np.nan
        return found

    def _of_length(self) -> list[Notice]:
        """Warnings that the run is too short for what it measures."""
        plan = self.plan
        if plan.steady:
            return diagnostics.broken_cycles(plan.model, plan.length.steps)
        passes = zip(plan.passes, self.totals, strict=True)
        found = (
            diagnostics.unfinished(plan.model, each.ratios, totals, plan.replications)
            for each, totals in passes
        )
        return next(filter(None, found), [])

    def warnings(self) -> list[Notice]:
        plan, first = self.plan, self.plan.passes[0]
        found = [*plan.warnings, *plan.settling.warnings]
        found += diagnostics.alarms(plan.model, self.totals[0])
        found += self._of_length()
        found += settling.drift(plan, self.totals[0], self.runner)
        found += settling.cycles(plan, self.values, self.totals[0])
        if plan.random:
            found += rarity.too_short(plan.model, plan.replications * plan.length.steps)
        found += diagnostics.shape_of_errors(self.values, plan.job(first).batched())
        if undefined := [f"{metric} in {name}" for metric, name in self.undefined_slopes()]:
            message = (
                f"the derivative of {some_of(undefined)} is NaN or infinite; use method finite_difference"
            )
            found.append(Notice("undefined", message))
        minor = {pair for finish in self.finishes.values() for pair in finish.minor()}
        found += rarity.warnings(plan, self.values, {k: x for k, x in self.pairs().items() if k not in minor})
        found += [warning for finish in self.finishes.values() for warning in finish.warnings()]
        if steps := [f"{m} in {name}" for (m, name), each in self._differences.items() if not each.settled]:
            message = (
                f"the slope of {some_of(steps)} keeps changing as the step of the differences shrinks, so the metric "
                "has a step or a corner here and the figure shown is no derivative; a sweep shows both sides"
            )
            found.append(Notice("ties", message))
        if first.method.traits.pathwise and not any(
            warning.code == "biased_estimator" for warning in self.plan.choice.warnings
        ):
            found += diagnostics.ties(first, plan.job(first), self.runner, plan.length.steps)
        return [*found, *plan.choice.warnings]

    def shortfalls(self, precision: float) -> dict[str, float]:
        """How many times too wide each interval is. That of a metric which nothing moved is infinitely so.

        Zero can be met to no relative precision. So an interval that covers zero is held to the metric
        over the parameter (an elasticity), or for a metric to the spread of one replication.
        """
        spread, gradients, wanted = math.sqrt(self.plan.replications), self.gradients(), []
        for metric, value in self.metrics().items():
            if metric in self._bounds and self.plan.is_detail(metric):
                continue
            wanted.append((metric, value, 0 if metric in self._bounds else value.stderr * spread))
            if metric in self._unseen:
                continue
            for name, slope in gradients.get(metric, {}).items():
                wanted.append((f"the derivative of {metric} in {name}", slope, self._natural(metric, name)))
        excess = {}
        for label, found, scale in wanted:
            negligible = 0 if label in self.values else precision * scale
            size = abs(found.mean)
            if size <= max(2 * found.half_width, negligible):
                size = max(size, scale)
            if found.half_width > 0:
                excess[label] = found.half_width / (precision * max(size, 1e-300))
        return excess | {metric: math.inf for metric in self._unseen if metric in excess}
