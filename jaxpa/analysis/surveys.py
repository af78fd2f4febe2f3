"""Metrics that need a whole distribution, and their differences: here, the quantiles of a time in each step."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping

import numpy as np

from ..core.errors import InputError
from ..engine.histograms import Survey, bin_of
from ..engine.runner import Runner
from ..estimators.choice import Pair, Pass
from ..models.base import Model, Ratio
from . import quantiles
from .differences import Difference, kinked, refine
from .intervals import Sample
from .plan import Plan

Measure = Callable[[Model], dict[str, Sample]]  # some metrics of a model like the plan's, on the same draws


def _steps_to_observe(plan: Plan, runner: Runner, model: Model, weight: str) -> int:
    """A number of steps after which no replication of a timed model has anything left to count."""
    if weight == "steps":
        raise InputError("a quantile over all steps is not defined for a run that ends at a clock time")
    counting = dataclasses.replace(plan.passes[0].values_only(), ratios={weight: Ratio(weight)})
    steps = plan.length.steps + 8 * math.isqrt(plan.length.steps) + 8
    while True:
        # The last segment runs on until every clock has passed the end.
        job = plan.pilot(counting, (0, steps, steps + 1), plan.replications)
        totals = runner.run(dataclasses.replace(job, model=model), "finding the last step")
        if not totals.sums[:, totals.columns.index(weight), 0].any():
            return steps
        steps += steps // 2


def over_steps(plan: Plan, runner: Runner, metric: str, mean: float) -> Measure:
    """The plan's quantiles of a `metric` that has one observation in each step."""
    levels, settings = plan.levels(metric), plan.settings
    (value,), weights = plan.model.quantiles[metric].sides()
    weight = weights[0] if len(weights) == 1 else weights

    def measure(model: Model) -> dict[str, Sample]:
        steps = plan.length.steps
        if plan.length.horizon:
            model = model.between(*plan.length.horizon)
            steps = _steps_to_observe(plan, runner, model, weights[0])
        sizes = plan.replications, plan.length.skipped, steps
        survey = Survey(model, value, weight, int(bin_of(abs(mean))), *sizes, settings.seed, settings.dtype)
        found = quantiles.sample(survey, list(levels.values()), runner)
        found = found if plan.random else found._replace(influence=0 * found.influence)
        return {name: found.take(slice(i, i + 1)) for i, name in enumerate(levels)}

    return measure


def differenced(measure: Measure, centres: Mapping[str, Sample], stepping: Pass) -> dict[Pair, Difference]:
    """In each parameter of `stepping`, from surveys on either side. `centres` is that of the model itself."""
    point, steps = stepping.point, stepping.steps()

    def differences(p: int, factor: float) -> dict[Pair, Difference]:
        ahead, back = factor * steps[:, p]
        unit, found = np.eye(len(point.names))[p], {}
        above, below = measure(point.moved(ahead * unit)), measure(point.moved(-back * unit))
        for name, centre in centres.items():
            central = bool(ahead and back)
            corner = central and kinked(
                above[name].minus(centre).over(ahead), centre.minus(below[name]).over(back)
            )
            slope = above[name].minus(below[name]).over(ahead + back)
            natural = abs(centre.means[0]) / point.scales()[p]
            found[name, point.names[p]] = Difference(slope, central, natural, corner)
        return found

    found: dict[Pair, Difference] = {}
    for p in range(len(point.names)):
        in_one = functools.partial(differences, p)
        found |= refine(in_one) if stepping.checks_its_step() else in_one(1.0)
    return found
