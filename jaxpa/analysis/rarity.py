"""Results that rest on rare events: those that the run saw too seldom, and those that it never saw."""

import math
from collections.abc import Mapping

import numpy as np

from ..core.errors import Notice, some_of
from ..core.results import Estimate
from ..engine.jobs import Totals
from ..estimators.choice import Pair
from ..estimators.methods import DIFFERENCES
from ..estimators.outputs import metrics_of
from ..estimators.ratios import sides
from ..estimators.validity import continuity_of, is_own
from ..models.base import Model, all_sources
from .intervals import Sample
from .plan import Plan

_CHANCES = ("probability", "service_level")
_RARE = 1e-3
_ENOUGH_DRAWS = 100
_ENOUGH_SIGHTINGS = 30
_OFFSET = 20  # times its own size, which a parameter would have to change to double an input
_SKEWED = 0.6
_LEAST_UNITS = 32
_NEGLIGIBLE = 1e-3  # an elasticity, such as that of an activity which is hardly ever critical


def rarest(model: Model) -> tuple[str, float]:
    """The event that takes longest to show, with its chance in a step."""
    rare = [(event, chance) for event, chance in model.rare_chances().items() if 0 < chance < _RARE]
    return min(rare, key=lambda item: item[1], default=("", 1.0))


def too_short(model: Model, steps: float) -> list[Notice]:
    """By the model's own moments and chances, for a run of `steps` in all."""
    event, chance = rarest(model)
    if not event or steps * chance >= _ENOUGH_DRAWS:
        return []
    message = (
        f"{event} is so rare that this run holds few of those that matter, or none, so its intervals may miss; "
        f"run about {_ENOUGH_DRAWS / (steps * chance):.2g} times as many replications or steps"
    )
    return [Notice("rare_event", message)]


def _still(sample: Sample) -> bool:
    return bool(sample.stderr()[0] <= 1e-13 * abs(sample.means[0]))


def _columns(model: Model, metric: str) -> list[str]:
    return metrics_of(model)[metric].columns()


def unseen(plan: Plan, values: Mapping[str, Sample]) -> list[str]:
    """The metrics that chance could have moved and never did."""
    if not plan.random:
        return []
    model, found = plan.model, []
    zeros = model.true_zeros()
    for metric in plan.ratios:
        if not _still(values[metric]) or metric in zeros:
            continue
        if is_own(model):
            possible = continuity_of(model).is_random(_columns(model, metric))
        else:
            mean = values[metric].means[0]
            possible = mean == 0 or (metric.partition(".")[0].endswith(_CHANCES) and mean == 1)
        if possible:
            found.append(metric)
    return found


def bound(plan: Plan, metric: str, totals: Totals) -> float:
    """How much the events that a run happened to miss could add to a metric.

    No sighting in n trials bounds a chance by 3/n. Sightings come in clusters, for whose size the square root of
    the system's memory is a generous guess.
    """
    if plan.model.fixed_horizon() is not None and metric in plan.ratios:
        # A period may have few customers, and one sighting can then be all of a replication's.
        _, counts = sides(plan.ratios[metric], totals.columns, totals.sums.sum(axis=0), plan.length.steps)
        trials = min(totals.sums[:, 0, 0].sum() / plan.length.steps, counts[0])
        return 3 / max(trials, 3) * _size(plan.model, metric)
    memory = plan.length.skipped if plan.steady else plan.length.steps
    chance = 3 * math.sqrt(max(memory, 1)) / (plan.replications * plan.length.steps)
    return min(chance, 1) * _size(plan.model, metric)


def _size(model: Model, metric: str) -> float:
    """What one sighting adds: for a wait, as much as the longest mean time."""
    if metric not in model.quantiles:
        return 1.0
    return max(math.sqrt(source.tail_moments()[0]) for _, source in all_sources(model)) or 1.0


def widened(found: Estimate, reach: float) -> Estimate:
    """An interval that allows for missed events. A zero is taken for a metric's floor, and a one for its ceiling."""
    low, high = found.ci[0] - reach, found.ci[1] + reach
    if 0 <= found.mean <= reach:
        low = 0.0
    elif found.mean == 1:
        high = 1.0
    return Estimate(found.mean, found.stderr or reach / 2, (low, high))


def widened_slope(found: Estimate, reach: float, scale: float) -> Estimate:
    """A small chance is sensitive: its elasticity is of the order of its logarithm."""
    reach *= (1 + abs(math.log(reach))) / scale
    return Estimate(
        found.mean, found.stderr or reach / 2, (found.ci[0] - reach, found.ci[1] + reach), found.method
    )


def seldom_seen(values: Mapping[str, Sample]) -> list[str]:
    """The metrics that only a few replications moved at all."""
    found = []
    for metric, sample in values.items():
        influence = sample.influence[:, 0]
        if len(influence) >= _LEAST_UNITS and np.isfinite(influence).all() and not _still(sample):
            # Those that saw nothing have about the same influence, but for their denominators.
            usual = np.median(influence)
            sightings = np.sum(np.abs(influence - usual) > 0.5 * abs(usual) + 1e-6 * np.abs(influence).max())
            if sightings < min(_ENOUGH_SIGHTINGS, len(influence) / 4):
                found.append(metric)
    return found


def skewness(sample: Sample) -> float:
    """Of the estimate itself. With k sightings of equal size it is 1/√k."""
    influence = sample.influence[:, 0]
    if len(influence) < _LEAST_UNITS or not sample.stderr()[0] > 1e-7 * abs(sample.means[0]):
        return 0.0
    influence = influence / np.abs(influence).max()
    return float(abs(np.sum(influence**3)) / np.sum(influence**2) ** 1.5)


def unmoved(plan: Plan, slopes: Mapping[Pair, Sample]) -> list[str]:
    """In a user's model, the derivatives that were zero on every path although the step reads their parameter."""
    model, supports = plan.model, dict(zip(plan.point.names, plan.point.supports, strict=True))
    if not plan.random or not is_own(model):
        return []
    found = []
    for (metric, name), slope in slopes.items():
        if (
            metric in plan.ratios
            and slope.means[0] == 0
            and _still(slope)
            and metric not in model.true_zeros()
        ):
            continuity, columns = continuity_of(model), _columns(model, metric)
            if continuity.is_random(columns) and any(continuity.moves(columns, i) for i in supports[name]):
                found.append(f"{metric} in {name}")
    return found


def _stepped_too_finely(plan: Plan, slopes: Mapping[Pair, Sample]) -> list[str]:
    """The parameters so small beside the inputs that they move, that their differences changed no path."""
    if not plan.random or not any(each.checks_its_step() for each in plan.passes):
        return []
    point = plan.point
    offsets = {point.names[p] for p in np.flatnonzero(point.scales_of_inputs() > _OFFSET * point.scales())}
    return [
        f"{metric} in {name}"
        for (metric, name), slope in slopes.items()
        if name in offsets
        and slope.means[0] == 0
        and _still(slope)
        and not plan.is_detail(metric)
        and plan.choice.methods.get((metric, name)) is DIFFERENCES
    ]


def _without_moments(plan: Plan) -> list[str]:
    """In a user's model, the metrics to which the step itself gives a tail with no third moment."""
    model = plan.model
    if not plan.random or not is_own(model):
        return []
    return [m for m in plan.ratios if continuity_of(model).tail_index(_columns(model, m)) < 3]


def warnings(plan: Plan, values: Mapping[str, Sample], slopes: Mapping[Pair, Sample]) -> list[Notice]:
    found, never, seldom = [], unseen(plan, values), seldom_seen(values)
    if never:
        message = (
            f"nothing in this run moved {some_of(never)}, so the interval is a bound that assumes a rare event "
            "of ordinary size, and not a measurement; run longer, or use method exact where there is one"
        )
        found.append(Notice("rare_event", message))
    if wanted := [metric for metric in seldom if not plan.is_detail(metric)]:
        message = f"only a few replications moved {some_of(wanted)}, so the estimate is rough; run longer"
        found.append(Notice("rare_event", message))
    slopes = {
        (metric, name): slope for (metric, name), slope in slopes.items() if metric not in never + seldom
    }
    if still := unmoved(plan, slopes):
        message = (
            f"the derivative of {some_of(still)} was zero on every path, although the step reads that parameter: "
            "it acts only in an event that this run never saw, or not at all"
        )
        found.append(Notice("rare_event", message))
    if blind := _stepped_too_finely(plan, slopes):
        message = (
            f"differences changed no path for {some_of(blind)}, but their step is a share of a parameter that is small "
            "beside what it moves, so the 0 may be wrong; start the parameter at 0, or at a larger value"
        )
        found.append(Notice("rare_event", message))
    samples = {metric: sample for metric, sample in values.items() if metric not in seldom}
    scales = dict(zip(plan.point.names, plan.point.scales(), strict=True))
    for (metric, name), slope in slopes.items():
        reach = abs(slope.means[0]) + 4 * slope.stderr()[0]
        if reach * scales[name] > _NEGLIGIBLE * abs(values[metric].means[0]):
            samples[f"the derivative of {metric} in {name}"] = slope
    if skewed := [label for label, sample in samples.items() if skewness(sample) > _SKEWED]:
        message = (
            f"a few replications give most of the variance of {some_of(skewed)}, so distrust it; run longer"
        )
        found.append(Notice("heavy_tail", message))
    elif heavy := _without_moments(plan):
        message = f"rare draws make {some_of(heavy)} so large that its intervals may be far too narrow"
        found.append(Notice("heavy_tail", message))
    return found
