"""Whether an answer meets each constraint on fresh draws, and what the constraint costs, in words."""

import functools
import math
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..analysis.answer import Answer
from ..core.errors import InputError, Notice, some_of
from ..core.expressions import comparisons
from ..core.records import ConstraintResult
from ..core.results import Estimate
from ..estimators.methods import VALUES_ONLY
from ..models.words import is_chance
from .found import Found
from .goals import Target
from .measured import Gauge, Measured

_FALSE_ALARM = 0.001  # the chance that some target which is just met is reported as missed
_ROUNDING = 1e-6  # relative to the terms of a constraint


class _Reading(NamedTuple):
    """One comparison at the optimum."""

    target: Target
    value: Estimate
    limit: float
    met: bool
    of_chance: bool = False

    def excess(self) -> float:
        excess = self.target.sign * (self.value.mean - self.limit)
        return abs(excess) if self.target.equal else excess

    def at_limit(self) -> bool:
        return self.excess() >= -2 * self.value.half_width - _ROUNDING * abs(self.limit)


def _scaled(found: Estimate, factor: float, shift: float = 0.0) -> Estimate:
    low, high = sorted(shift + factor * end for end in found.ci)
    return Estimate(shift + factor * found.mean, abs(factor) * found.stderr, (low, high))


def _rounding(target: Target, named: Mapping[str, float]) -> float:
    sides = target.measured, target.bound
    terms = [float(side(named)) for side in sides] + [named[name] for name in target.measured.names]
    return _ROUNDING * max(map(abs, terms))


def _own_errors(gauge: Gauge, found: Found, best: Measured) -> Float[np.ndarray, " target"]:
    """What the errors of the real parameters do to each target: a run on the same draws for each of them."""
    squares, plan = np.zeros(len(gauge.goals.targets)), best.answer.plan
    for name, each in found.optimum.items():
        for step in (each.stderr, -each.stderr) if each.stderr > 0 else ():
            values = {**best.values, name: each.mean + step}
            try:
                moved = plan.but(point=gauge.plan(values, gauge.settings).point)
            except InputError:  # past the edge of what is valid or stable
                continue
            there = gauge.measured(values, Answer(moved.using(VALUES_ONLY), gauge.runner))
            squares += (there.goals.means - best.goals.means)[1:] ** 2
            break
    return np.sqrt(squares)


def _on_metrics(gauge: Gauge, found: Found, best: Measured) -> Iterator[_Reading]:
    targets, metrics, labels = gauge.goals.targets, best.answer.metrics(), best.answer.plan.labels()
    named = {**gauge.study.fixed, **best.values, **{name: metrics[name].mean for name in gauge.goals.metrics}}
    own_errors, excesses = (
        functools.cache(lambda: _own_errors(gauge, found, best)),
        best.goals.estimates()[1:],
    )
    for i, target in enumerate(targets):
        limit, first = float(target.limit(named)), target.measured.names[0]
        is_bare = target.measured.is_a_name and not target.two_sided
        # A metric's own interval allows for events that were hardly seen.
        value = metrics[first] if is_bare else _scaled(excesses[i], target.sign, limit)
        reading = _Reading(target, value, limit, True, is_bare and is_chance(first, labels[first]))
        if not math.isfinite(miss := reading.excess()):
            yield reading._replace(met=False)
            continue
        miss -= _rounding(target, named)
        critical = NormalDist().inv_cdf(1 - _FALSE_ALARM / len(targets) / (2 if target.equal else 1))
        noise = value.half_width / NormalDist().inv_cdf(0.975)
        met = miss <= critical * noise or miss <= critical * math.hypot(noise, own_errors()[i])
        yield reading._replace(met=bool(met))


def _linear(gauge: Gauge, best: Measured) -> Iterator[_Reading]:
    named = {**gauge.study.fixed, **best.values}
    for text in gauge.goals.linear:
        for small, large, equal in comparisons(text):
            in_small, in_large = (bool(best.values.keys() & side.names) for side in (small, large))
            sides = (small, large, 1) if in_small else (large, small, -1)
            target = Target(text, *sides, equal, two_sided=in_small and in_large)
            value, limit = Estimate.exactly(float(target.value(named))), float(target.limit(named))
            reading = _Reading(target, value, limit, True)
            yield reading._replace(met=reading.excess() <= _rounding(target, named))


def _meaning(reading: _Reading, multiplier: Estimate | None, gauge: Gauge) -> str:
    """`multiplier` is negative if an equality keeps its left side from falling."""
    target, text = reading.target, reading.target.text
    if not math.isfinite(reading.excess()):
        return f"{text} cannot be judged, since its value is undefined here."
    if not reading.met:
        by = f"{reading.excess():.3g}" if reading.excess() > 0 else "less than this estimate's error"
        return f"{text} is missed by {by}."
    if multiplier is None:
        shared = f"{text} is at its limit, with no price of its own, yet tightening it may cost."
        return shared if reading.at_limit() and not gauge.study._wholes() else ""
    if multiplier.mean == 0:
        return f"{text} does not bind, so a small change in its limit costs nothing."
    change = "lowering" if target.sign * multiplier.mean > 0 else "raising"
    if not target.two_sided:
        change += " the limit of"
    else:
        change = f"{change} the right side of" if target.equal else "tightening"
    unit, size = ("percentage point", 0.01) if reading.of_chance else ("unit", 1.0)
    cost = _scaled(multiplier, math.copysign(size, multiplier.mean))
    effect = "raises" if gauge.goals.sign > 0 else "lowers"
    return f"At the margin, {change} {text} {effect} the objective by {cost} for each {unit}."


def _multiplier(reading: _Reading, gauge: Gauge, found: Found) -> Estimate | None:
    text = reading.target.text
    if not gauge.study._reals().parameters or not reading.met:
        return None
    # Where two limits meet, a search gives the whole price to one of them.
    if text in found.multipliers and (found.multipliers[text].mean or not reading.at_limit()):
        return found.multipliers[text]
    is_slack = text not in found.active and not reading.at_limit()
    # In whole numbers, a limit may hold the optimum back from afar.
    return Estimate.exactly(0) if is_slack and not gauge.study._wholes() else None


def constraints_at(gauge: Gauge, found: Found, best: Measured) -> dict[str, ConstraintResult]:
    """Of a chain of comparisons, the one that is nearest to being missed stands for all."""
    readings, results = [*_linear(gauge, best), *_on_metrics(gauge, found, best)], {}
    for text in gauge.study.constraints:
        own = (each for each in readings if each.target.text == text)
        reading = max(own, key=lambda each: (not each.met, each.excess()))
        reading = reading._replace(met=reading.met and text not in found.missed)
        multiplier = _multiplier(reading, gauge, found)
        results[text] = ConstraintResult(
            value=reading.value,
            limit=reading.limit,
            met=reading.met,
            multiplier=multiplier and _scaled(multiplier, math.copysign(1, multiplier.mean)),
            meaning=_meaning(reading, multiplier, gauge),
        )
    return results


def infeasible(constraints: Mapping[str, ConstraintResult]) -> list[Notice]:
    missed = [f"{text} (it is {each.value})" for text, each in constraints.items() if not each.met]
    message = (
        f"on fresh draws the answer misses {some_of(missed)}, although the search took it to be feasible; "
        "try another start or seed, or tighten the limit by that much"
    )
    return [Notice("infeasible", message)] if missed else []
