"""`estimate`: metrics and gradients with intervals, to a precision if one is asked for."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.histograms import Survey, bin_of
from ..engine.jobs import Table
from ..engine.runner import Runner, host
from ..errors import InputError, Notice
from ..estimators.validity import PATHWISE
from ..models import EventGraph
from ..results import Estimate, Gradients, Result
from ..study import as_study
from . import diagnostics, effects, quantiles
from .experiment import Experiment
from .intervals import Sample, per_replication
from .passes import Choice, Pass, check_method, choose
from .settings import Settings


class Answer:
    """The passes of an experiment, run once, with a sample for each value and each derivative."""

    def __init__(self, experiment: Experiment, choice: Choice, runner: Runner, keep: bool = False) -> None:
        self.experiment, self.choice, self.runner = experiment, choice, runner
        self.tables: list[Table] = [runner.run(experiment.job(each, keep)) for each in choice.passes]
        self.values: dict[str, Sample] = {}
        self.slopes: dict[str, dict[str, tuple[Sample, str]]] = {}
        for each, table in zip(choice.passes, self.tables, strict=True):
            for metric, sample in experiment.samples(each, table).items():
                self.values.setdefault(metric, sample.take(slice(1)))
                for p, name in enumerate(each.point.names, 1):
                    if choice.methods[metric, name] == each.method:
                        self.slopes.setdefault(metric, {})[name] = sample.take(slice(p, p + 1)), each.method
        for metric in dict.fromkeys(request.metric for request in experiment.quantiles.values()):
            self._add_quantiles(metric)

    def _add_quantiles(self, metric: str) -> None:
        experiment, point = self.experiment, self.experiment.point
        levels = {
            name: request.level for name, request in experiment.quantiles.items() if request.metric == metric
        }
        (value,), (weight,) = point.model.quantiles[metric].sides()
        middle, settings = int(bin_of(self.values[metric].means[0])), experiment.settings
        sizes = experiment.replications, experiment.skipped, experiment.steps

        def at(change: np.ndarray) -> Sample:
            survey = Survey(point.moved(change), value, weight, middle, *sizes, settings.seed, settings.dtype)
            found = quantiles.sample(survey, list(levels.values()), self.runner)
            return found if experiment.random else found._replace(influence=0 * found.influence)

        centre = at(np.zeros(len(point.names)))
        self.values |= {name: centre.take(slice(i, i + 1)) for i, name in enumerate(levels)}
        if not self.choice.methods:
            return
        steps = Pass("finite_difference", point, {}, experiment.settings, jumpy=True).difference_steps()
        for parameter, unit, (ahead, back) in zip(
            point.names, np.eye(len(point.names)), steps.T, strict=True
        ):
            change = at(ahead * unit).minus(at(-back * unit))
            slope = Sample(change.means / (ahead + back), change.influence / (ahead + back))
            for i, name in enumerate(levels):
                self.slopes.setdefault(name, {})[parameter] = slope.take(slice(i, i + 1)), "finite_difference"

    def _order(self) -> list[str]:
        return [*self.experiment.ratios, *self.experiment.quantiles]

    def metrics(self) -> dict[str, Estimate]:
        return {metric: self.values[metric].estimates()[0] for metric in self._order()}

    def gradients(self) -> Gradients:
        return {
            metric: {
                name: found[name][0].estimates(found[name][1])[0] for name in self.experiment.point.names
            }
            for metric in self._order()
            if (found := self.slopes.get(metric))
        }

    def effects(self) -> Gradients:
        point = self.experiment.point
        slopes = {
            metric: [self.slopes[metric][name][0] for name in point.names] for metric in self.gradients()
        }
        return effects.rank(point, self.metrics(), slopes)

    def per_replication(self) -> dict[str, np.ndarray]:
        names = self.experiment.point.names if self.choice.methods else []
        found = {
            metric: np.empty((len(self.tables[0].sums), 1 + len(names))) for metric in self.experiment.ratios
        }
        for each, table in reversed(list(zip(self.choice.passes, self.tables, strict=True))):
            for metric, ratio in each.ratios.items():
                columns = per_replication(table, ratio, self.experiment.steps)
                found[metric][:, 0] = columns[:, 0]
                for p, name in enumerate(each.point.names, 1):
                    if self.choice.methods[metric, name] == each.method:
                        found[metric][:, 1 + names.index(name)] = columns[:, p]
        return found

    def warnings(self) -> list[Notice]:
        experiment, first = self.experiment, self.choice.passes[0]
        found = (
            experiment.warnings + experiment.settling + experiment.drift(first, self.tables[0], self.runner)
        )
        found += diagnostics.shape_of_errors(self.values, experiment.job(first).batched())
        if first.method in PATHWISE and not any(
            warning.code == "biased_estimator" for warning in self.choice.warnings
        ):
            found += diagnostics.ties(first, experiment.job(first), self.runner, experiment.steps)
        return found + self.choice.warnings

    def shortfall(self, precision: float) -> tuple[float, str]:
        """How many times too wide the worst interval is, and whose it is.

        Zero can be met to no relative precision. So an interval that covers zero is held to the metric
        over the parameter (an elasticity), or for a metric to the spread of one replication.
        """
        metrics, scales = (
            self.metrics(),
            dict(zip(self.experiment.point.names, self.experiment.point.scales(), strict=True)),
        )
        spread = math.sqrt(self.experiment.replications)
        wanted = [(metric, value, value.stderr * spread) for metric, value in metrics.items()]
        for metric, slopes in self.gradients().items():
            for name, slope in slopes.items():
                wanted.append(
                    (f"the derivative of {metric} in {name}", slope, abs(metrics[metric].mean) / scales[name])
                )
        excess = [(0.0, "")]
        for label, found, scale in wanted:
            near_zero = abs(found.mean) <= max(
                2 * found.half_width, precision * scale * (label not in metrics)
            )
            if found.half_width > 0:
                excess.append(
                    (found.half_width / (precision * max(abs(found.mean), scale * near_zero, 1e-300)), label)
                )
        return max(excess)


def answer(experiment: Experiment, choice: Choice, runner: Runner) -> tuple[Answer, list[Notice]]:
    """Size, warm up and run an experiment, again with more replications while its precision is not met."""
    settings = experiment.settings
    experiment.size(choice.passes)
    while True:
        experiment.settle(choice.passes, runner)
        found = Answer(experiment, choice, runner)
        excess, worst = found.shortfall(settings.precision) if settings.precision else (0.0, "")
        if excess <= 1:
            return found, []
        if experiment.replications >= settings.max_replications or any(
            w.code == "unstable" for w in experiment.settling
        ):
            message = (
                f"after {experiment.replications:,} replications the interval of {worst} is still {excess:.2g} times "
                "too wide; raise max_replications or length, or ask for fewer metrics"
            )
            return found, [Notice("precision_not_met", message)]
        growth = min(max(1.15 * excess**2, 1.25), 16)
        experiment.resize(
            min(max(math.ceil(experiment.replications * growth), 16), settings.max_replications)
        )


def _criticality(experiment: Experiment) -> dict[str, Estimate]:
    """Each arc's chance of being critical, on at most a thousand firings of the first replications."""
    model = experiment.model
    if not isinstance(model, EventGraph):
        return {}
    from .maxplus import criticality

    steps = min(experiment.skipped + experiment.steps, 1000)
    replications = min(experiment.replications, max(2**21 // (steps * len(model.arcs)), 2))
    return criticality(model, steps, replications, experiment.settings.seed)


@host
def estimate(
    model: Any,
    *,
    parameters: Any = None,
    metrics: Sequence[str] | None = None,
    method: str = "auto",
    per_replication: bool = False,
    **options: Any,
) -> Result:
    """A model's metrics and their gradients, with 95% intervals.

    `model` is a model, a `Study`, or a function from keyword parameters to a model, whose values are then
    the dict `parameters`. Otherwise `parameters` may name those to differentiate in; the default is all.
    `metrics` names those to compute, quantiles such as `sojourn_time.p95` included. `method` is `auto`,
    `ipa`, `autodiff`, `likelihood_ratio`, `smoothed`, `finite_difference`, `exact` or `none`.
    `per_replication` fills `Result.samples`. The `options` are the fields of `Settings`.
    """
    check_method(method)
    study = as_study(model, parameters)
    settings = Settings.of(study.settings, options)
    if method == "exact":
        from ..exact import solve

        if options.get("warmup") is not None:  # a model file's warm-up only says how to simulate it
            raise InputError(
                "method exact gives the steady state, but a warmup asks for a finite run; leave it out"
            )
        return solve(Experiment(study.point(), dataclasses.replace(settings, warmup=None), metrics))
    experiment = Experiment(study.point(), settings, metrics)
    if per_replication and settings.sampling != "independent":
        raise InputError(
            f"per_replication needs independent replications, not sampling = {settings.sampling!r}"
        )
    choice = choose(experiment.point, experiment.ratios, method, settings)
    if per_replication and settings.replications:
        for each in choice.passes:  # refuse a table that is too large now, not after the run
            dataclasses.replace(each.job((), settings.replications), keep=True).units()
    runner = settings.runner(experiment.model)
    found, shortfall = answer(experiment, choice, runner)
    facts = experiment.facts(runner) | {
        "method": method,
        "seconds": sum(table.seconds for table in found.tables),
        "compile_seconds": sum(table.compile_seconds for table in found.tables),
    }
    if settings.precision:
        facts |= {"target_precision": settings.precision, "precision_met": not shortfall}
    if any(each.method == "likelihood_ratio" for each in choice.passes):
        facts["score_memory"] = {-1: "whole run", 0: "regenerative"}.get(
            experiment.window, f"window of {experiment.window}"
        )
    return Result(
        criticality=_criticality(experiment),
        metrics=found.metrics(),
        gradients=found.gradients(),
        effects=found.effects(),
        parameters=experiment.parameters(),
        samples=Answer(experiment, choice, runner, keep=True).per_replication() if per_replication else {},
        warnings=found.warnings() + shortfall,
        run=facts,
    )
