"""The passes of a plan, run once, with a sample for each value and each derivative."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ..core.errors import Notice, some_of
from ..core.results import Estimate, Gradients
from ..engine import shifts
from ..engine.jobs import InUnits, Job, Totals
from ..engine.runner import Runner
from ..estimators.choice import Pair, Pass
from ..estimators.methods import DIFFERENCES, VALUES_ONLY
from ..models.completion import LATE
from . import diagnostics, rarity, settling, sizing, surveys
from .differences import Difference, refine, refine_by_parameter
from .finish import Finish, Slope
from .intervals import Sample, at_least, per_replication, without_rounding
from .plan import Plan

_NOISY = 0.05


def _drowns_step(each: Pass, slopes: Mapping[Pair, Sample]) -> bool:
    """Whether the slopes are all so noisy that the bias of the model's own step is not worth a run to measure."""
    return bool(each.rule.declared) and all(s.stderr()[0] > _NOISY * abs(s.means[0]) for s in slopes.values())


class Answer:
    def __init__(self, plan: Plan, runner: Runner) -> None:
        self.plan, self.runner = plan, runner
        self.totals: list[Totals] = [runner.run(plan.job(each)) for each in plan.passes]
        self._scales = dict(zip(plan.point.names, plan.point.scales().tolist(), strict=True))
        self.values: dict[str, Sample] = {}
        self.slopes: dict[str, dict[str, Slope]] = {}
        self._differences: dict[Pair, Difference] = {}
        self._broken_share = (
            diagnostics.broken_share(plan.model, plan.length.steps, plan.random) if plan.steady else 0
        )
        for each, totals in zip(plan.passes, self.totals, strict=True):
            for metric, sample in plan.samples(each, totals).items():
                self.values.setdefault(metric, sample.take(slice(1)))
            slopes = self._slopes_in(each, totals)
            for (metric, name), slope in slopes.items():
                self.slopes.setdefault(metric, {})[name] = Slope(slope, each.method)
            if each.checks_its_step() and not _drowns_step(each, slopes):
                self._differences |= self._refined(each, slopes)
        self.finishes = {metric: Finish(plan, runner, metric) for metric in plan.spread_totals()}
        for metric in dict.fromkeys(request.metric for request in plan.quantiles.values()):
            if metric not in self.finishes:
                self._add_quantiles(metric)
        for finish in self.finishes.values():
            self._add_finish(finish)
        for (metric, name), difference in self._differences.items():
            self.slopes.setdefault(metric, {})[name] = Slope(difference.slope, DIFFERENCES)
        self._unseen, self._bounds = self._rare(self.totals[0])
        self._slope_bounds, self.for_values = self._bounds, self._improve_values()
        if self.for_values:
            self._unseen, self._bounds = self._rare(self.for_values)

    def _rare(self, totals: Totals) -> tuple[list[str], dict[str, float]]:
        """The metrics that nothing moved; and for those and the seldom moved, how much missed events could add."""
        unseen = rarity.unseen(self.plan, self.values)
        rare = [*unseen, *rarity.seldom_seen(self.values)]
        return unseen, {metric: rarity.bound(self.plan, metric, totals) for metric in rare}

    def _slopes_in(self, each: Pass, totals: Totals) -> dict[Pair, Sample]:
        return {
            (metric, name): sample.take(slice(p, p + 1))
            for metric, sample in self.plan.samples(each, totals).items()
            for p, name in enumerate(each.point.names, 1)
            if self.plan.choice.methods[metric, name] == each.method
        }

    def _improve_values(self) -> Totals | None:
        """With more replications, if the gradients have held them down."""
        if (replications := sizing.for_values(self.plan)) == self.plan.replications:
            return None
        plan = self.plan.using(VALUES_ONLY).sized(replications)
        totals = self.runner.run(plan.job(plan.passes[0]))
        self.values |= plan.samples(plan.passes[0], totals)
        return totals

    def _refined(self, each: Pass, slopes: Mapping[Pair, Sample]) -> dict[Pair, Difference]:
        job = self.plan.job(each)
        if not shifts.runs_apart(job):
            return refine(functools.partial(self._differences_of_means, each))

        def at(factor: float, names: Sequence[str]) -> dict[Pair, Difference]:
            some = each.point.only([each.point.names.index(name) for name in names])
            return self._differences_of_means(dataclasses.replace(each, point=some), factor, job.units())

        return refine_by_parameter(at, self._as_differences(each, job, slopes))

    def _natural(self, metric: str, name: str) -> float:
        return abs(self.values[metric].means[0]) / self._scales[name]

    def _grain(self, metric: str) -> float:
        """What a last, broken cycle can add to a metric, in all replications alike."""
        return self._broken_share * abs(self.values[metric].means[0])

    def _differences_of_means(
        self, each: Pass, factor: float, units: int | None = None
    ) -> dict[Pair, Difference]:
        job = self.plan.job(each.scaled(factor))
        totals = self.runner.run(job if units is None else InUnits.of(job, units))
        return self._as_differences(each, job, self._slopes_in(each, totals))

    def _as_differences(self, each: Pass, job: Job, slopes: Mapping[Pair, Sample]) -> dict[Pair, Difference]:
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
            for (metric, name), slope in slopes.items()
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
            self.slopes.setdefault(metric, {})[name] = slope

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
        return (
            rarity.widened_slope(found, bound, scale) if (bound := self._slope_bounds.get(metric)) else found
        )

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
