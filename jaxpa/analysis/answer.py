"""The passes of an experiment, run once, with a sample for each value and each derivative."""

import dataclasses
import functools
import math

import numpy as np

from ..core.errors import Notice, some_of
from ..core.results import Estimate, Gradients
from ..engine.histograms import Survey, bin_of
from ..engine.jobs import Table
from ..engine.runner import Runner
from ..estimators.validity import PATHWISE
from . import diagnostics, quantiles, rarity
from .differences import Difference, kinked, refine
from .experiment import Experiment
from .intervals import Sample, per_replication, without_rounding
from .passes import Choice, Pass

Pair = tuple[str, str]  # a metric and a parameter


class Answer:
    def __init__(self, experiment: Experiment, choice: Choice, runner: Runner) -> None:
        self.experiment, self.choice, self.runner = experiment, choice, runner
        self.tables: list[Table] = [runner.run(experiment.job(each)) for each in choice.passes]
        self.values: dict[str, Sample] = {}
        self.slopes: dict[str, dict[str, tuple[Sample, str]]] = {}
        self._differences: dict[Pair, Difference] = {}
        for each, table in zip(choice.passes, self.tables, strict=True):
            for metric, sample in experiment.samples(each, table).items():
                self.values.setdefault(metric, sample.take(slice(1)))
            for (metric, name), slope in self._slopes_in(each, table).items():
                self.slopes.setdefault(metric, {})[name] = slope, each.method
            if each.checks_its_step():
                self._differences |= refine(functools.partial(self._differences_of_means, each))
        for metric in dict.fromkeys(request.metric for request in experiment.quantiles.values()):
            self._add_quantiles(metric)
        for (metric, name), difference in self._differences.items():
            self.slopes.setdefault(metric, {})[name] = difference.slope, "finite_difference"
        self._unseen = rarity.unseen(experiment, self.values)
        rare = [*self._unseen, *rarity.seldom_seen(self.values)]
        self._bounds = {metric: rarity.bound(experiment, metric) for metric in rare}

    def _slopes_in(self, each: Pass, table: Table) -> dict[Pair, Sample]:
        return {
            (metric, name): sample.take(slice(p, p + 1))
            for metric, sample in self.experiment.samples(each, table).items()
            for p, name in enumerate(each.point.names, 1)
            if self.choice.methods[metric, name] == each.method
        }

    def _natural(self, metric: str, name: str) -> float:
        point = self.experiment.point
        return abs(self.values[metric].means[0]) / point.scales()[point.names.index(name)]

    def _differences_of_means(self, each: Pass, factor: float) -> dict[Pair, Difference]:
        job = self.experiment.job(dataclasses.replace(each, factor=factor))
        assert job.steps is not None
        central = dict(zip(each.point.names, job.steps.min(axis=0) > 0, strict=True))
        return {
            pair: Difference(slope, central[pair[1]], self._natural(*pair))
            for pair, slope in self._slopes_in(each, self.runner.run(job)).items()
        }

    def _add_quantiles(self, metric: str) -> None:
        experiment, point = self.experiment, self.experiment.point
        levels = {
            name: request.level for name, request in experiment.quantiles.items() if request.metric == metric
        }
        (value,), (weight,) = point.model.quantiles[metric].sides()
        middle, settings = int(bin_of(self.values[metric].means[0])), experiment.settings
        sizes = experiment.replications, experiment.skipped, experiment.steps

        def at(change: np.ndarray) -> dict[str, Sample]:
            survey = Survey(point.moved(change), value, weight, middle, *sizes, settings.seed, settings.dtype)
            found = quantiles.sample(survey, list(levels.values()), self.runner)
            found = found if experiment.random else found._replace(influence=0 * found.influence)
            return {name: found.take(slice(i, i + 1)) for i, name in enumerate(levels)}

        self.values |= at(np.zeros(len(point.names)))
        if not self.choice.methods:
            return
        stepping = Pass("finite_difference", point, {}, settings, jumpy=True)

        def differences(p: int, factor: float) -> dict[Pair, Difference]:
            ahead, back = factor * stepping.difference_steps()[:, p]
            unit, found = np.eye(len(point.names))[p], {}
            above, below = at(ahead * unit), at(-back * unit)
            for name in levels:
                centre, central = self.values[name], bool(ahead and back)
                corner = central and kinked(
                    above[name].minus(centre).over(ahead), centre.minus(below[name]).over(back)
                )
                slope = above[name].minus(below[name]).over(ahead + back)
                found[name, point.names[p]] = Difference(
                    slope, central, self._natural(name, point.names[p]), corner
                )
            return found

        for p in range(len(point.names)):
            in_one = functools.partial(differences, p)
            self._differences |= refine(in_one) if stepping.checks_its_step() else in_one(1.0)

    def _order(self) -> list[str]:
        return [*self.experiment.ratios, *self.experiment.quantiles]

    def metrics(self) -> dict[str, Estimate]:
        found = {metric: self.values[metric].estimates()[0] for metric in self._order()}
        return found | {
            metric: rarity.widened(found[metric], bound) for metric, bound in self._bounds.items()
        }

    def _gradient(self, metric: str, name: str, scale: float) -> Estimate:
        slope, method = self.slopes[metric][name]
        found = without_rounding(slope.estimates(method)[0], self._natural(metric, name))
        return rarity.widened_slope(found, self._bounds[metric], scale) if metric in self._bounds else found

    def gradients(self) -> Gradients:
        point = self.experiment.point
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
            pair
            for pair, slope in self.pairs().items()
            if not np.isfinite(slope.means[0]) and np.isfinite(self.values[pair[0]].means[0])
        ]

    def per_replication(self) -> dict[str, np.ndarray]:
        """Runs the passes again, keeping every replication apart."""
        experiment = self.experiment
        names = experiment.point.names if self.choice.methods else []
        found = {metric: np.empty((experiment.replications, 1 + len(names))) for metric in experiment.ratios}

        def columns(each: Pass, metric: str, factor: float = 1.0) -> np.ndarray:
            table = self.runner.run(experiment.job(dataclasses.replace(each, factor=factor), keep=True))
            return per_replication(table, each.ratios[metric], experiment.steps)

        for each in reversed(self.choice.passes):
            for metric in each.ratios:
                usual = columns(each, metric)
                found[metric][:, 0] = usual[:, 0]
                for p, name in enumerate(each.point.names, 1):
                    if self.choice.methods[metric, name] == each.method:
                        refined = self._differences.get((metric, name))
                        table = columns(each, metric, refined.factor) if refined else usual
                        found[metric][:, 1 + names.index(name)] = table[:, p]
        return found

    def warnings(self) -> list[Notice]:
        experiment, first = self.experiment, self.choice.passes[0]
        found = (
            experiment.warnings + experiment.settling + experiment.drift(first, self.tables[0], self.runner)
        )
        found += experiment.cycles(self.values, first, self.tables[0])
        if experiment.random:
            found += rarity.too_short(experiment.model, experiment.replications * experiment.steps)
        found += diagnostics.shape_of_errors(self.values, experiment.job(first).batched())
        if undefined := [f"{metric} in {name}" for metric, name in self.undefined_slopes()]:
            message = (
                f"the derivative of {some_of(undefined)} is NaN or infinite; use method finite_difference"
            )
            found.append(Notice("undefined", message))
        found += rarity.warnings(experiment, self.values, self.pairs())
        if steps := [f"{m} in {name}" for (m, name), each in self._differences.items() if not each.settled]:
            message = (
                f"the slope of {some_of(steps)} keeps changing as the step of the differences shrinks, so the metric "
                "has a step or a corner here and the figure shown is no derivative; a sweep shows both sides"
            )
            found.append(Notice("ties", message))
        if first.method in PATHWISE and not any(
            warning.code == "biased_estimator" for warning in self.choice.warnings
        ):
            found += diagnostics.ties(first, experiment.job(first), self.runner, experiment.steps)
        return found + self.choice.warnings

    def shortfalls(self, precision: float) -> dict[str, float]:
        """How many times too wide each interval is. That of a metric which nothing moved is infinitely so.

        Zero can be met to no relative precision. So an interval that covers zero is held to the metric
        over the parameter (an elasticity), or for a metric to the spread of one replication.
        """
        spread, gradients, wanted = math.sqrt(self.experiment.replications), self.gradients(), []
        for metric, value in self.metrics().items():
            if metric in self._bounds and self.experiment.is_detail(metric):
                continue
            wanted.append((metric, value, 0 if metric in self._bounds else value.stderr * spread))
            for name, slope in gradients.get(metric, {}).items() if metric not in self._unseen else ():
                wanted.append((f"the derivative of {metric} in {name}", slope, self._natural(metric, name)))
        excess = {}
        for label, found, scale in wanted:
            near_zero = abs(found.mean) <= max(
                2 * found.half_width, precision * scale * (label not in self.values)
            )
            if found.half_width > 0:
                excess[label] = found.half_width / (
                    precision * max(abs(found.mean), scale * near_zero, 1e-300)
                )
        return excess | {metric: math.inf for metric in self._unseen if metric in excess}
