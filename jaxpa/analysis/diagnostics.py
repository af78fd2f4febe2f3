"""Signs that an interval or a gradient should not be taken at face value."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping

import numpy as np

from ..core import tree
from ..core.arithmetic import uncompiled
from ..core.errors import Notice, Unstable, some_of
from ..core.inheritance import outdated
from ..engine.jobs import Job, Totals
from ..engine.runner import Runner
from ..estimators.choice import Pass
from ..models.base import Model, Ratio, all_sources
from ..models.rebuilt import unwrapped
from .intervals import Sample, congestion_over_time, congestion_sample, over_time, ratio_sample

_NOTABLE_SHARE = 0.05
_ALARMING = 1e-5
_UNFINISHED = 0.01


def loads_of(model: Model) -> dict[str, float]:
    loads = uncompiled(lambda: OrderedDict(model.loads()), unwrapped(model))  # JAX would sort a dict
    return {name: float(load) for name, load in loads.items()}


def overload(model: Model, steady: bool) -> list[Notice]:
    """Refuse the steady state of an overloaded model; let a finite run go ahead with a warning."""
    loads = loads_of(model)
    worst = max(loads, key=lambda name: loads[name], default=None)
    if worst is None or loads[worst] < 1 - 1e-12:
        return []
    reason = f"{worst} has load {loads[worst]:.4g}"
    problem = f"{reason}, so the model is unstable and has no steady state"
    if outdated(unwrapped(model), "loads"):
        problem += " (if your subclass changes the load, give it its own `loads`)"
    if steady:
        remedy = "bring the load below 1, or give a warmup (0 will do) for a finite run"
        raise Unstable(f"{problem}; {remedy}", reason)
    return [Notice("unstable", f"{problem}; these figures hold for this length of run only")]


def tails(model: Model) -> list[Notice]:
    """A wait's mean needs the second moment of the times, and the variance of its average the fourth."""
    found = []
    for name, source in all_sources(model):
        if (index := source.tail_index()) <= 4:
            effect = (
                "means such as the waiting time may be infinite"
                if index <= 2
                else "intervals may be far too narrow"
            )
            found.append(
                Notice("heavy_tail", f"{name} has no finite moments from order {index:g} on, so {effect}")
            )
    return found


def clipping(model: Model) -> list[Notice]:
    found, paths = [], {id(node): path for path, node in tree.walk(unwrapped(model))}
    for name, source in all_sources(model):
        name = paths.get(id(source), name)
        if (share := source.clipped_share()) > _NOTABLE_SHARE:
            message = (
                f"{share:.0%} of the normal draws of {name} are negative and count as 0, which raises their mean. "
                "Give truncate = true to draw them again, or low = 0 if that is meant. For noise in a model of your "
                "own, give low = -inf or use scipy.stats.norm"
            )
            found.append(Notice("clipped", message))
    return found


def before_running(model: Model, steady: bool) -> list[Notice]:
    return [*overload(model, steady), *tails(model), *clipping(model)]


def broken_cycles(model: Model, steps: int) -> list[Notice]:
    """For a steady run of that many steps."""
    return [
        Notice(
            "initial_bias",
            f"{name} are long and regular, so all replications go through them together; with a length under "
            f"{cycle.steps_needed():.2g} {model.unit}, an interval may miss the steady state",
        )
        for name, cycle in model.regular_cycles().items()
        if cycle.steps_needed() > steps
    ][:3]


def broken_share(model: Model, steps: int, random: bool) -> float:
    """How much of a steady run its last, broken cycle can be, if the replications stay in step.

    Such a cycle moves a mean by a quarter of its share at the most, unless the mean rests on a short part of it.
    """
    rounds = [cycle.steps for cycle in model.regular_cycles().values() if cycle.spread < 0.01]
    if not random and model.difference_step():  # the whole path is then a cycle, or several
        return max([*rounds, 4.0, model.least_warmup() / 4]) / steps
    return max(rounds, default=0.0) / 4 / steps


def unfinished(model: Model, ratios: Mapping[str, Ratio], totals: Totals, replications: int) -> list[Notice]:
    """For a finite run: whether those still there at its end are many beside those that were counted."""
    sums = dict(zip(totals.columns, totals.sums[..., 0].sum(axis=0) / replications, strict=False))
    present = abs(congestion_sample(totals).means[0])
    doubtful = [
        metric
        for metric in model.by_littles_law()
        if metric in ratios
        and present > _UNFINISHED * sum(sums[count] for count in ratios[metric].sides()[1])
    ]
    message = (
        f"{some_of(doubtful)} comes from Little's law, which takes in the time of those still there when the run "
        "ends; in a run so short, it is no mean over those that finished. Raise the length, or leave out the warmup"
    )
    return [Notice("unfinished", message)] if doubtful else []


def alarms(model: Model, totals: Totals) -> list[Notice]:
    sums = dict(zip(totals.columns, totals.sums[..., 0].sum(axis=0), strict=False))
    return [
        notice for output, notice in model.output_alarms().items() if sums[output] > _ALARMING * sums["steps"]
    ]


def shape_of_errors(samples: Mapping[str, Sample], batched: bool) -> list[Notice]:
    """Undefined metrics, and batches that are not independent."""
    undefined = [metric for metric, sample in samples.items() if not np.isfinite(sample.means).all()]
    cause = "nothing was counted, or the model gave NaN or infinity"
    found = (
        [Notice("undefined", f"{some_of(undefined)} or its gradient is undefined: {cause}")]
        if undefined
        else []
    )
    for metric, sample in samples.items():
        influence = sample.influence[:, 0]
        spread = influence @ influence
        if metric in undefined or spread <= (1e-7 * sample.means[0]) ** 2:
            continue
        if batched and len(influence) > 8 and influence[1:] @ influence[:-1] > 0.5 * spread:
            message = (
                f"the batch means of {metric} are correlated, so its interval is too narrow; raise the length"
            )
            found.append(Notice("short_batches", message))
    return found


def still_rising(totals: Totals, ratios: Mapping[str, Ratio]) -> bool:
    """Whether the congestion or a metric climbed through all four quarters of the run, by a tenth or more."""
    quarters = np.array([part.sum(axis=0) for part in np.array_split(totals.profile, 4)])
    totals = totals._replace(profile=quarters)
    series = [over_time(totals, totals.profile, r) for r in ratios.values() if not r.is_total()]
    levels = np.abs([congestion_over_time(totals), *series])
    return bool(((np.diff(levels) > 0).all(axis=1) & (levels[:, -1] > 1.1 * levels[:, 0])).any())


def trending(totals: Totals, ratio: Ratio, stderr: float) -> bool:
    """Whether a metric moves through the four quarters of the run by more than chance explains."""
    if len(totals.profile) != 4:
        return False
    trend = over_time(totals, totals.profile, ratio) @ np.array([-3, -1, 1, 3]) / np.sqrt(20)
    return bool(abs(trend) > 4.5 * 2 * stderr)  # a quarter's error is at most twice that of the whole


def uneven(totals: Totals, ratio: Ratio, stderr: float) -> bool:
    """Whether any two quarters of the run differ by more than chance explains."""
    if len(totals.profile) != 4:
        return False
    quarters = over_time(totals, totals.profile, ratio)
    return bool(np.ptp(quarters) > 4.5 * np.sqrt(2) * 2 * stderr + 1e-6 * np.abs(quarters).max())


def ties(each: Pass, job: Job, runner: Runner, length: int) -> list[Notice]:
    """Nudge the parameters each way. Only at a corner does the gradient jump."""
    if not each.point.names:
        return []
    size = np.finfo(job.spec.dtype).eps ** 0.6
    nudge = size * each.point.scales() * np.cos(1 + np.arange(len(each.point.names)) ** 2)  # no two alike
    stop = min(job.marks[-1], 1024)
    gradients = []
    for sign in (1, -1):
        moved = each.point._replace(model=job.model).moved(sign * nudge)
        probe = dataclasses.replace(
            job, model=moved, marks=(0, 0, stop), replications=min(job.replications, 64)
        )
        probe = dataclasses.replace(probe, sampling="independent", keep=True)
        totals = runner.run(probe, "looking for ties", like=job)
        gradients.append(
            {metric: ratio_sample(totals, ratio, length).means for metric, ratio in each.ratios.items()}
        )
    above, below = gradients
    for metric in each.ratios:
        one, other = above[metric], below[metric]
        typical = np.abs(one[1:]) + np.abs(other[1:]) + 1e-2 * abs(one[0]) / each.point.scales()
        jumps = np.abs(one - other)[1:] > max(2e-3, 300 * size) * typical + 1e-9
        if jumps.any():
            p = int(jumps.argmax())
            message = (
                f"events tie, which gives {metric} a corner: its slope in {each.point.names[p]} is "
                f"{one[1 + p]:.4g} on one side and {other[1 + p]:.4g} on the other over the first steps. The "
                "gradient shown follows the tie rule; a sweep shows both sides"
            )
            return [Notice("ties", message)]
    return []
