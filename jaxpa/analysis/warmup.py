"""Finding the warm-up by coupling, and instability by drift.

Two ensembles see the same draws, one from step 0 and one from step W. From step 2W on they differ only by
what the later one still remembers of its empty start. Paths soon merge, so that difference, the bias of a
warm-up of W, is measured far more sharply than the metrics themselves. W doubles until it is negligible.
"""

import dataclasses
import itertools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..core.errors import Notice
from ..core.numerics import power_of_two
from ..engine.jobs import Job, Totals
from ..engine.runner import Runner
from ..estimators.choice import Pass
from ..estimators.outputs import output_shapes
from ..models.base import Ratio
from . import rarity
from .intervals import Sample, congestion_over_time, congestion_sample, over_time, ratio_sample
from .plan import Plan, Settling

_FIRST = 32
_TOLERANCE = 0.25  # of the final standard error
_QUIET_LEVELS = 3
_SIGHTINGS = 16  # of a rare event, for the pilots to have seen it
_DRIFT_FROM = 2**14
_SHORTEST_WINDOW = 64
_SHORTEST_PILOT = 2 * _FIRST
_CONGESTION = "the work or stock in the system"
_CONGESTION_TOLERANCE = 0.01


class Warmup(NamedTuple):
    steps: int
    settling: Settling


class _Level(NamedTuple):
    """For every value and derivative: the bias, its standard error, and what is tolerated."""

    bias: Float[np.ndarray, " quantity"]
    error: Float[np.ndarray, " quantity"]
    tolerance: Float[np.ndarray, " quantity"]
    widespread: Bool[np.ndarray, " quantity"]  # whether the error comes from many pilots
    values: dict[str, float]
    foreseen: dict[str, float]
    names: list[str]

    def small(self) -> Bool[np.ndarray, " quantity"]:
        return self.bias + self.error <= self.tolerance

    def nearly_small(self) -> Bool[np.ndarray, " quantity"]:
        """No sign of a bias, to pilots that are about as precise as the run. One more doubling then covers it."""
        return (self.error <= 2 * self.tolerance / _TOLERANCE) & (self.bias <= 1.5 * self.error)

    def unseen(self) -> Bool[np.ndarray, " quantity"]:
        return self.bias <= NormalDist().inv_cdf(1 - 0.005 / len(self.bias)) * self.error


def _window(plan: Plan, level: int) -> int:
    return 0 if "renewal" in output_shapes(plan.model) else level


def _run_pilots(plan: Plan, each: Pass, runner: Runner, marks: tuple[int, int, int], pilots: int) -> Totals:
    job = plan.pilot(each, marks, pilots, _window(plan, level=marks[1] // 2))
    # Reverse mode sizes its program to the length, and the run's own will do for every level.
    like = (
        dataclasses.replace(job, marks=(0, max(plan.length.steps, _SHORTEST_PILOT))) if job.backward else None
    )
    return runner.run(job, "finding the warm-up", like)


def _searched(plan: Plan, each: Pass) -> Pass:
    """With counted draws the two ensembles never merge, so differences would only add noise, at many times the cost."""
    return each.values_only() if each.method.traits.shifted and plan.model.counted_sources() else each


def _measure(plan: Plan, runner: Runner, level: int, pilots: int) -> _Level:
    length, replications = plan.length.steps, plan.replications
    span = min(level, max(length, _FIRST))
    differences, tolerance, values, foreseen, names = [], [], {}, {}, []
    marks = 2 * level, 2 * level + span
    for each in (_searched(plan, each) for each in plan.passes):
        early, late = (_run_pilots(plan, each, runner, (first, *marks), pilots) for first in (0, level))
        for metric, ratio in each.ratios.items():
            # Control variates shrink the final interval, and with it the bias that can be borne.
            sample = ratio_sample(early, ratio, span)
            differences.append(sample.minus(ratio_sample(late, ratio, span)))
            final = sample.stderr() * np.sqrt(pilots / replications * min(span / length, 1))
            rounding = 1e-4 if plan.settings.dtype == "float32" else 1e-9
            floor = rounding * np.append(1, 1 / each.point.scales()) * abs(sample.means[0]) + 1e-13
            tolerance.append(np.maximum(_TOLERANCE * final, floor))
            values[metric], foreseen[metric] = sample.means[0], max(final[0], floor[0])
            names += [metric, *(f"the derivative of {metric} in {name}" for name in each.point.names)]
    present = congestion_sample(early)
    differences.append(present.minus(congestion_sample(late)))
    tolerance.append(
        _CONGESTION_TOLERANCE * (np.abs(present.means) + present.stderr() * pilots**0.5) + 1e-300
    )
    values[_CONGESTION] = present.means[0]
    names.append(_CONGESTION)
    bias = np.nan_to_num(np.concatenate([np.abs(each.means) for each in differences]))
    error = np.nan_to_num(np.concatenate([each.stderr() for each in differences]))
    allowed = np.nan_to_num(np.concatenate(tolerance))
    widespread = np.concatenate([_widespread(each) for each in differences])
    return _Level(bias, error, allowed, widespread, values, foreseen, names)


def _widespread(difference: Sample) -> Bool[np.ndarray, " quantity"]:
    """If only a few pilots differ, their paths merge but a rare event keeps them apart: no noise, but a bias."""
    gaps = np.abs(difference.influence - np.median(difference.influence, axis=0))
    return (len(gaps) < 16) | (np.sum(gaps > 0.02 * gaps.max(axis=0), axis=0) >= _SIGHTINGS)


def _growing(history: list[dict[str, float]]) -> str | None:
    """A metric that doubled with the time, three times running. Heavy traffic grows only as its square root."""
    if len(history) < 4:
        return None
    for metric in history[-1]:
        levels = [abs(values[metric]) for values in history[-4:]]
        if all(after > 1.7 * before > 0 for before, after in itertools.pairwise(levels)):
            return metric
    return None


def unstable(metric: str) -> Notice:
    return Notice(
        "unstable",
        f"{metric} grows in proportion to time: blocking, priorities or the policy let work or stock pile up "
        "without end, so there is no steady state and these figures depend on the length of the run",
    )


def drift(plan: Plan, each: Pass, runner: Runner) -> str | None:
    """The metric that grows without limit, if one does. It runs the kernel that the pass has compiled."""
    ratios = {metric: ratio for metric, ratio in each.ratios.items() if not ratio.is_total()}
    ends = [2 * _DRIFT_FROM // part for part in (16, 8, 4, 2, 1)]
    job = plan.pilot(_searched(plan, each), (0, *ends), min(plan.replications, 64), plan.settling.window)
    totals = runner.run(job, "looking for drift")
    levels = {metric: over_time(totals, totals.profile, ratio) for metric, ratio in ratios.items()}
    levels[_CONGESTION] = congestion_over_time(totals)
    return _growing([dict(zip(levels, values, strict=True)) for values in zip(*levels.values(), strict=True)])


def curve(
    plan: Plan, runner: Runner, steps: int, replications: int
) -> tuple[Float[np.ndarray, " slice"], dict[str, Float[np.ndarray, " slice"]]]:
    """The ensemble's metrics in 40 slices of time from an empty start, with the middle of each slice."""
    ends = np.unique(np.linspace(0, steps, 41).astype(int))
    job = plan.pilot(_searched(plan, plan.passes[0]), (0, *ends.tolist()), replications)
    totals = runner.run(job, "drawing the warm-up")
    levels = {metric: over_time(totals, totals.profile, ratio) for metric, ratio in plan.ratios.items()}
    return (ends[1:] + ends[:-1]) / 2, levels


def _pilots(plan: Plan) -> int:
    """Pilots that never merge see no more sharply than the run, so a small run of a dear model needs no more."""
    fewest = min(max(plan.replications, 128), 256) if plan.model.counted_sources() else 256
    return max(fewest, plan.replications // 8)


def level_that_sees(plan: Plan) -> int:
    """Where the pilots have made an eighth of the steps of the run itself before they are compared."""
    return power_of_two(plan.length.steps * plan.replications / (8 * _pilots(plan)), _FIRST, 2**62)


def holds(plan: Plan, runner: Runner) -> bool:
    """Whether the plan's warm-up still does for so many pilots that they see what the run has seen."""
    level = plan.length.skipped // 2
    found = _measure(plan, runner, level, _pilots(plan) * max(level_that_sees(plan) // level, 1))
    return bool((found.small() | (found.widespread & found.unseen())).all())


def find(plan: Plan, runner: Runner) -> Warmup:
    """The search starts from the plan's `least_level`, or later if the model has a rare event."""
    budget, model, random = plan.settings.max_warmup, plan.model, plan.random
    pilots = _pilots(plan) if random else 2
    event, chance = rarity.rarest(model)
    sighted = power_of_two(2 * _SIGHTINGS / (pilots * chance), _FIRST, 2**62) if random else _FIRST
    warnings = []
    if 2 * sighted > budget:
        message = (
            f"{event} is too rare to show within the budget of the warm-up, so if its effect lasts, these figures "
            f"miss the steady state; raise max_warmup to {8 * sighted:,}, or give a warmup for a finite run"
        )
        sighted, warnings = _FIRST, [Notice("initial_bias", message)]
    least = max(plan.least_level, power_of_two(model.least_warmup(), 0, 2**62))
    level = max(sighted, power_of_two(budget / 2, _FIRST, least))
    quiet, history = np.zeros(1), []
    while True:
        found = _measure(plan, runner, level, pilots)
        history.append(found.values)
        small = found.small()
        # Paths that never merge show no bias above their noise; then two more doublings stand in for proof.
        quiet = np.where(small | found.unseen(), quiet + 1, 0)
        convincing = (quiet >= _QUIET_LEVELS) | (found.nearly_small() & bool(model.counted_sources()))
        if (small | (found.widespread & convincing)).all():
            return with_window(
                plan, runner, 2 * level, pilots, Settling(warnings=warnings, foreseen=found.foreseen)
            )
        if 3 * level >= _DRIFT_FROM and not model.bounded() and (metric := _growing(history)):
            return Warmup(level, Settling(level, [unstable(metric)]))
        if 4 * level > budget:
            worst = found.names[int(np.argmax(np.where(small, 0, found.bias / found.tolerance)))]
            message = (
                f"{worst} had not settled when the warm-up reached its budget of {2 * level:,} steps, so its "
                "interval may miss the steady state; raise max_warmup, or give a warmup for a finite run"
            )
            return with_window(
                plan, runner, 2 * level, pilots, Settling(warnings=[Notice("initial_bias", message)])
            )
        level *= 2


def _counting_cycles(plan: Plan, marks: tuple[int, int, int], pilots: int) -> Job | None:
    scored = [each for each in plan.passes if each.method.traits.scored]
    if not scored or "renewal" not in output_shapes(scored[0].point.model):
        return None
    renewals = dataclasses.replace(scored[0].values_only(), ratios={"rate": Ratio("renewal")})
    return dataclasses.replace(plan.pilot(renewals, marks, min(pilots, 256)), keep=True)


def foreseen_jobs(plan: Plan) -> list[Job]:
    """Jobs with the programs that the search and the run will need, as far as that is known before the search."""
    expected = plan.but(settling=Settling(window=_window(plan, _FIRST)))
    cycles = _counting_cycles(plan, (0, _FIRST, 2 * _FIRST), _pilots(plan) if plan.random else 2)
    return [*map(expected.job, plan.passes), *filter(None, [cycles])]


def with_window(plan: Plan, runner: Runner, steps: int, pilots: int, settling: Settling) -> Warmup:
    """Restart scores only at renewals if cycles are short beside the system's memory; else use a window."""
    window = max(steps // 2, _SHORTEST_WINDOW)
    if not (job := _counting_cycles(plan, (0, steps, steps + window), pilots)):
        return Warmup(steps, settling._replace(window=window))
    totals = runner.run(job, "counting cycles")
    unbroken = float(np.mean(totals.sums[:, totals.columns.index("renewal"), 0] == 0))
    # A cycle that outlasts the warm-up lacks its first scores. Its chance is about `unbroken` squared.
    if unbroken <= 0.15:
        return Warmup(steps if unbroken <= 0.02 else 2 * steps, settling._replace(window=0))
    message = (
        f"{unbroken:.0%} of the paths never empty in {window:,} steps, which leaves too few cycles for the "
        "regenerative estimator, so scores are kept over a window of that length instead"
    )
    warnings = [*settling.warnings, Notice("few_cycles", message)]
    return Warmup(steps, settling._replace(window=window, warnings=warnings))
