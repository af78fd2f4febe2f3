"""The inputs ranked by what a change of 1% in each does to a metric.

The derivative gives that to first order. A straight line is off by about as many percent of itself as it predicts,
so a large effect is measured again, at the changed model.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Mapping

import numpy as np

from ..core import tree
from ..core.errors import InputError
from ..core.results import Estimate, Gradients
from ..distributions import Distribution
from .answer import Answer
from .intervals import Sample, ratio_sample
from .passes import Pass
from .study import Point

LARGE = 6  # percent
_REPLICATIONS = 256

Remeasure = Callable[[Point], Mapping[str, Estimate]]  # by metric, the change in percent at another point

# How a parameter moves when all of a distribution's times are stretched: with them, or against them.
_POWERS = dict.fromkeys(("value", "mean", "sd", "low", "mode", "high", "scale", "means"), 1) | {"rate": -1}


def _phrase(path: str) -> str:
    if match := re.fullmatch(r"(?:stations|classes|arcs)\.(.+)\.(service|time|repair|arrivals)", path):
        return f"1% faster {'' if match[2] in ('service', 'time') else match[2] + ' '}at {match[1]}"
    return (
        f"1% faster {path}"
        if path in ("service", "arrivals")
        else f"1% less {path}" + " time" * (path in ("up", "down"))
    )


def _changes(point: Point) -> dict[str, np.ndarray]:
    """Changes of 100% as vectors of parameters: each time made shorter, then each parameter left over."""
    places = {path: i for i, path in enumerate(tree.inputs(point.model))}
    inverse, found = np.linalg.pinv(point.tangents.T), {}
    for path, node in tree.walk(point.model):
        if isinstance(node, Distribution):
            stretch = np.zeros(len(places))
            for (name, value), full in zip(tree.inputs(node).items(), tree.inputs(node, path), strict=True):
                stretch[places[full]] = 1 if name == "mu" else _POWERS.get(name.partition(".")[0], 0) * value
            change = inverse @ stretch
            if (
                stretch.any()
                and np.abs(change @ point.tangents - stretch).max() <= 1e-9 * np.abs(stretch).max()
            ):
                found[_phrase(path)] = -np.where(np.abs(change) > 1e-9 * point.scales(), change, 0)
    used = np.any([change != 0 for change in found.values()], axis=0) | (point.values == 0)
    rows = zip(point.names, np.diag(point.values), used, strict=True)
    plainer = re.compile(r"^stations\.(.+)\.failure_probability$")
    return found | {
        "1% more " + plainer.sub(r"failures at \1", name): change for name, change, taken in rows if not taken
    }


def rank(
    point: Point, values: Mapping[str, Estimate], slopes: Mapping[str, list[Sample]], remeasure: Remeasure
) -> Gradients:
    """By metric and change, the metric's change in percent, largest first. Single stations' metrics are left out."""
    changes, found = _changes(point) if slopes else {}, {}

    @functools.cache
    def measured(phrase: str) -> Mapping[str, Estimate]:
        moved = point._replace(model=point.moved(0.01 * changes[phrase])).only([])
        try:
            tree.validate(moved.model)
            return remeasure(moved)
        except InputError:  # the change leaves what is valid, so only its start can be described
            return {}

    for metric in [name for name in slopes if "." not in name] or slopes:
        if not (level := abs(values[metric].mean)) > 0:
            continue
        effects = {}
        for phrase, change in changes.items():
            terms = [(change[p] / level, slopes[metric][p]) for p in np.flatnonzero(change)]
            mean = sum(weight * slope.means for weight, slope in terms)
            # Slopes from two estimators may be pooled into different units; then add their errors.
            if len({len(slope.influence) for _, slope in terms}) == 1:
                influence = sum(weight * slope.influence for weight, slope in terms)
            else:
                influence = np.vstack([weight * slope.influence for weight, slope in terms]) * np.sqrt(
                    len(terms)
                )
            linear = Sample(np.asarray(mean), np.asarray(influence), terms[0][1].fitted).estimates()[0]
            if np.isfinite(linear.mean):
                large = abs(linear.mean) > max(LARGE, linear.half_width)
                effects[phrase] = measured(phrase).get(metric, linear) if large else linear
        found[metric] = dict(
            sorted(effects.items(), key=lambda item: -abs(np.nan_to_num(item[1].mean, nan=np.inf)))
        )
    return found


def _highest_load(point: Point) -> float:
    return max(map(float, point.model.loads().values()), default=0.0)


def overloaded(metrics: Mapping[str, object]) -> dict[str, Estimate]:
    """The effects of a change that leaves no steady state."""
    return dict.fromkeys(metrics, Estimate(math.nan, math.nan, (math.nan, math.nan), "overload"))


def simulated(found: Answer) -> Gradients:
    experiment, point = found.experiment, found.experiment.point

    def remeasure(moved: Point) -> dict[str, Estimate]:
        skipped = experiment.skipped
        if experiment.steady:
            if (load := _highest_load(moved)) >= 1:
                return overloaded(experiment.ratios)
            longer = max(
                ((1 - _highest_load(point)) / (1 - load)) ** 2, 1
            )  # memory grows so in heavy traffic
            skipped = min(math.ceil(skipped * longer), max(experiment.settings.max_warmup, skipped))

        def means(at: Point) -> dict[str, Sample]:
            job = experiment.job(Pass("none", at, experiment.ratios, experiment.settings))
            marks = (0, *(mark - experiment.skipped + skipped for mark in job.marks[1:]))
            count = job.replications if job.sampling == "sobol" else min(job.replications, _REPLICATIONS)
            table = found.runner.run(
                dataclasses.replace(job, marks=marks, replications=count), "measuring an effect"
            )
            return {
                metric: ratio_sample(table, ratio, experiment.steps)
                for metric, ratio in experiment.ratios.items()
            }

        before, after = means(point.only([])), means(moved)
        return {
            metric: _percent(before[metric], after[metric]) for metric in before if before[metric].means[0]
        }

    slopes = {metric: [found.slopes[metric][name][0] for name in point.names] for metric in found.gradients()}
    return rank(point, found.metrics(), slopes, remeasure)


def _percent(before: Sample, after: Sample) -> Estimate:
    influence = after.influence - after.means / before.means * before.influence
    change = Sample(after.means - before.means, influence, before.fitted)
    return change.over(abs(before.means[0]) / 100).estimates("finite_difference")[0]
