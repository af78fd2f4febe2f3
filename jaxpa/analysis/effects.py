"""The inputs ranked by what a change of 1% in each does to a metric.

The derivative gives that to first order. A straight line is off by about as many percent of itself as it predicts,
so a large effect is measured again, at the changed model.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ..core import tree
from ..core.errors import InputError, Notice, some_of
from ..core.results import OVERLOAD, UNSETTLED, Estimate, Gradients
from ..distributions import Distribution
from ..engine import kernels
from ..estimators.choice import Pass
from ..estimators.methods import DIFFERENCES, VALUES_ONLY
from ..estimators.point import Point
from ..models.base import Model
from ..models.completion import LATE
from ..models.rebuilt import unwrapped
from .answer import Answer
from .diagnostics import loads_of
from .intervals import Sample
from .plan import Plan

LARGE = 6  # percent
_REPLICATIONS = 256
_COMPILING_COST = 2**28  # in numbers that steps touch, of which a core does about a billion a second

Remeasure = Callable[[Point], Mapping[str, Estimate]]  # by metric, the change in percent at another point


def _inverse(tangents: Float[np.ndarray, "parameter input"]) -> Float[np.ndarray, "parameter input"]:
    """From a change of the inputs to the nearest one of the parameters. Thousands of them seldom share an input."""
    if np.count_nonzero(tangents, axis=0).max(initial=0) > 1:
        return np.linalg.pinv(tangents.T)
    squares = np.einsum("pi,pi->p", tangents, tangents)
    return tangents / np.where(squares > 0, squares, 1)[:, None]


def _changes(point: Point) -> dict[str, Float[np.ndarray, " parameter"]]:
    """Changes of 100% as vectors of parameters: each time made shorter, then each parameter left over made larger.

    The model reverses some, such as a time to failure.
    """
    places = {path: i for i, path in enumerate(tree.inputs(point.model))}
    model = unwrapped(point.model)
    inverse, found = _inverse(point.tangents), {}
    for path, node in tree.walk(point.model):
        if isinstance(node, Distribution):
            stretch = np.zeros(len(places))
            own = [places[each] for each in tree.inputs(node, path)]
            stretch[own] = node.stretch_rates()
            change = inverse[:, own] @ stretch[own]
            missed = np.abs(change[change != 0] @ point.tangents[change != 0] - stretch)
            if stretch.any() and missed.max() <= 1e-9 * np.abs(stretch).max():
                moves = np.abs(change) > 1e-9 * point.scales()
                sign = 1 if model.change_is_reversed(path) else -1
                found[model.change_label(path, is_time=True)] = sign * np.where(moves, change, 0)
    used = np.any([change != 0 for change in found.values()], axis=0) | (point.values == 0)
    for p, change in enumerate(np.diag(point.values)):
        if used[p]:
            continue
        if (only := _scaled_input(point, p)) and model.change_is_reversed(only):
            found[model.change_label(only, is_time=False)] = -change
        else:
            found[model.change_label(point.names[p], is_time=False)] = change
    return found


def _scaled_input(point: Point, p: int) -> str | None:
    """The path of the one input that a parameter moves, if 1% on the parameter is 1% on it."""
    if len(moved := np.flatnonzero(point.tangents[p])) != 1:
        return None
    path, value = list(tree.inputs(point.model).items())[moved[0]]
    return path if math.isclose(point.tangents[p, moved[0]] * point.values[p], value) else None


def _weighted_sum(terms: list[tuple[float, Sample]]) -> Sample:
    mean = sum(weight * slope.means for weight, slope in terms)
    influences = [weight * slope.influence for weight, slope in terms]
    # Slopes from two estimators may be pooled into different units; then add their errors.
    same_units = len({len(each) for each in influences}) == 1
    influence = sum(influences) if same_units else np.vstack(influences) * np.sqrt(len(terms))
    _, first = terms[0]
    return Sample(np.asarray(mean), np.asarray(influence), first.fitted)


def rank(
    point: Point, values: Mapping[str, Estimate], slopes: Mapping[str, list[Sample]], remeasure: Remeasure
) -> Gradients:
    """By metric and change, the metric's change in percent, largest first. Single stations' metrics are left out."""
    changes = _changes(point) if slopes else {}
    found = {}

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
            (linear,) = _weighted_sum(terms).estimates()
            if np.isfinite(linear.mean):
                large = abs(linear.mean) > max(LARGE, linear.half_width)
                effects[phrase] = measured(phrase).get(metric, linear) if large else linear
        found[metric] = dict(
            sorted(effects.items(), key=lambda item: -abs(np.nan_to_num(item[1].mean, nan=np.inf)))
        )
    return found


def _highest_load(point: Point) -> float:
    return max(loads_of(point.model).values(), default=0.0)


def overloaded(metrics: Mapping[str, object]) -> dict[str, Estimate]:
    """The effects of a change that leaves no steady state."""
    return dict.fromkeys(metrics, Estimate(math.nan, math.nan, (math.nan, math.nan), OVERLOAD))


def _measuring_passes(plan: Plan) -> Sequence[Pass]:
    """The run's own, if their derivatives cost less than compiling a program without them."""
    jobs = [plan.job(each) for each in plan.passes]
    cost = sum(kernels.step_cost(job.model, job.spec, job.backward) * job.length() for job in jobs)
    if cost * _REPLICATIONS < _COMPILING_COST and not any(each.method.traits.shifted for each in plan.passes):
        return plan.passes
    return [
        Pass(VALUES_ONLY, plan.point.only([]), {m: r for each in plan.passes for m, r in each.ratios.items()})
    ]


def _means(found: Answer, model: Model, skipped: int) -> dict[str, Sample]:
    """The metrics of a model like the plan's, on its first replications."""
    plan, means = found.plan, dict[str, Sample]()
    for each in _measuring_passes(plan):
        job = plan.job(dataclasses.replace(each, point=each.point._replace(model=model)))
        marks = (0, *(mark - plan.length.skipped + skipped for mark in job.marks[1:]))
        count = job.replications if job.sampling == "sobol" else min(job.replications, _REPLICATIONS)
        probe = dataclasses.replace(job, marks=marks, replications=count)
        totals = found.runner.run(probe, "measuring an effect", like=job)
        for metric, sample in plan.samples(each, totals).items():
            means.setdefault(metric, sample.take(slice(1)))
    if completion := plan.deadline_apart():
        means[LATE] = found.finishes[completion.metric].measure(model)[LATE]
    return means


def simulated(found: Answer) -> Gradients:
    plan, point = found.plan, found.plan.point
    unmoved = functools.cache(functools.partial(_means, found, point.model))

    def remeasure(moved: Point) -> dict[str, Estimate]:
        skipped, method = plan.length.skipped, DIFFERENCES.name
        if plan.steady:
            if (load := _highest_load(moved)) >= 1:
                return overloaded(plan.ratios)
            # The memory grows so in heavy traffic.
            longer = max(((1 - _highest_load(point)) / (1 - load)) ** 2, 1)
            needed = math.ceil(skipped * longer)
            skipped = min(needed, max(plan.settings.max_warmup, skipped))
            method = UNSETTLED if needed > 2 * skipped else method  # the search itself adds a factor of 2

        before, after = unmoved(skipped), _means(found, moved.model, skipped)
        return {
            metric: _percent(before[metric], after[metric], method)
            for metric in before
            if before[metric].means[0]
        }

    slopes = {
        metric: [found.slopes[metric][name].sample for name in point.names]
        for metric in found.metrics()
        if metric in found.slopes
    }
    return rank(point, found.metrics(), slopes, remeasure)


def warnings(effects: Gradients) -> list[Notice]:
    changes = {
        phrase: None for row in effects.values() for phrase, each in row.items() if each.method == UNSETTLED
    }
    message = (
        f"a change of 1% ({some_of(list(changes))}) brings the system so near to full load that it would not settle "
        "within max_warmup, so its effect may be far larger than shown"
    )
    return [Notice("initial_bias", message)] if changes else []


def _percent(before: Sample, after: Sample, method: str) -> Estimate:
    influence = after.influence - after.means / before.means * before.influence
    change = Sample(after.means - before.means, influence, before.fitted)
    return change.over(abs(before.means[0]) / 100).estimates(method)[0]
