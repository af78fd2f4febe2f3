"""The answer of any search, assessed on fresh draws: its metrics, its constraints, and its gain over the start."""

import dataclasses
import math
from collections.abc import Collection, Mapping

from ..analysis import settling
from ..analysis.intervals import at_least
from ..analysis.plan import Plan
from ..core.errors import InputError, Notice, Unstable
from ..core.numerics import power_of_two
from ..core.records import ConstraintResult, RunnerUp, Start, TradeOffPoint
from ..core.results import Estimate, Optimum
from .compliance import constraints_at, infeasible
from .found import Found
from .measured import Gauge, Measured, Values, in_words, worse_by

_LEAST_PATIENCE = 2**13  # steps of warm-up that any start is given


class _Unmeasurable(Exception):
    """Says why, as the end of a sentence about the start."""


def _check_settled(plan: Plan) -> None:
    codes = {warning.code for warning in plan.settling.warnings}
    if "unstable" in codes:
        raise _Unmeasurable("the model is unstable")
    if "initial_bias" in codes:
        raise _Unmeasurable(f"the model had not settled after {plan.length.skipped:,} steps")


def _settled_start(gauge: Gauge, values: Values, best: Plan) -> Plan:
    """The search for its warm-up may cost about as much as the run at the optimum, since it may be nearly unstable."""
    affordable = max(8 * best.length.skipped, best.length.steps * min(best.replications / 512, 4))
    patience = min(power_of_two(affordable, _LEAST_PATIENCE, 2**62), gauge.settings.max_warmup)
    try:
        plan = gauge.plan(values, dataclasses.replace(gauge.settings, max_warmup=patience))
    except Unstable:
        raise _Unmeasurable("the model is unstable") from None
    except InputError as error:  # other counts may leave the model without some metric
        raise _Unmeasurable(f"the model cannot be run ({error})") from None
    plan = settling.settled(plan.sized(best.replications), gauge.runner)
    _check_settled(plan)
    return plan


def _before(gauge: Gauge, values: Values, best: Measured) -> tuple[Measured, Estimate, list[Notice]]:
    """The start, the gain over it, and the doubts about its figures."""
    if values == best.values:
        return best, Estimate.exactly(0), []
    plan = _settled_start(gauge, values, best.answer.plan)
    after, before = gauge.together([(best.values, best.answer.plan), (values, plan)], best)
    _check_settled(before.answer.plan)
    doubts = before.answer.warnings()
    if plan.steady and any(doubt.code == "unstable" for doubt in doubts):
        raise _Unmeasurable("the model is unstable")
    if not math.isfinite(before.goals.means[0]):
        raise _Unmeasurable("the objective is undefined")
    return before, worse_by(before, after).estimates()[0], doubts


def _start_and_gain(
    gauge: Gauge, began: Values, best: Measured, warned: Collection[str]
) -> tuple[Start, Estimate | None]:
    """Of the values that were given, which are what is done today, wherever the search `began`.

    Doubts about the start say nothing of the optimum, so those that have not been `warned` of go in its note.
    """
    values, notes = gauge.study._values(), []
    start, gain = Start(values=values, objective=None, metrics={}), None
    try:
        before, gain, doubts = _before(gauge, values, best)
        start.update(objective=gauge.objective(before), metrics=before.answer.metrics())
        new = {doubt.code: doubt.message for doubt in reversed(doubts) if doubt.code not in warned}
        notes += [f"At the start, {message}." for message in new.values()]
    except _Unmeasurable as reason:
        notes.append(f"At the start {reason}, so there is no gain to measure.")
    if moved := {name: x for name, x in began.items() if not math.isclose(x, values[name], rel_tol=1e-6)}:
        notes.append(f"To be feasible and stable, the search began with {in_words(moved)}.")
    return Start(start, note=" ".join(notes)), gain


def _with_targets_errors(
    found: Estimate, gauge: Gauge, constraints: Mapping[str, ConstraintResult]
) -> Estimate:
    """An answer lies a little off the limits of its targets, which moves the objective by their multipliers."""
    error = sum(
        each.multiplier.mean * math.hypot(each.value.mean - each.limit, each.value.stderr)
        for text, each in constraints.items()
        if each.multiplier and text not in gauge.goals.linear
    )
    return at_least(found, math.hypot(found.half_width, 2 * error)) if error else found


def assess(gauge: Gauge, found: Found) -> Optimum:
    gauge = gauge.sharing([gauge.study._values(), found.values()], found.maxima)
    goals, best = gauge.goals, gauge.measure(found.values())
    fresh = [*best.answer.warnings(), *best.shortfall]
    given = {warning.code for warning in (*found.warnings, *fresh)}
    warnings = [each for each in found.warnings if each not in fresh]
    warnings += [*(doubt for doubt in found.doubts if doubt.code not in given), *fresh]
    constraints = constraints_at(gauge, found, best)
    if "infeasible" not in given:
        warnings += infeasible(constraints)
    start, gain = _start_and_gain(gauge, found.start, best, given)
    facts = {**found.facts, "objective": goals.text, "goal": "minimize" if goals.sign > 0 else "maximize"}
    if wholes := list(gauge.study._wholes()):
        facts["whole"] = wholes
    return Optimum(
        optimum=dict(found.optimum),
        objective=_with_targets_errors(gauge.objective(best), gauge, constraints),
        metrics=best.answer.metrics(),
        active_constraints=list(found.active),
        history=found.history,
        start=start,
        gain=gain and _with_targets_errors(gain, gauge, constraints),
        constraints=constraints,
        runners_up=list(map(RunnerUp, found.runners_up)),
        optima=list(found.optima),
        trade_off={text: list(map(TradeOffPoint, curve)) for text, curve in found.trade_off.items()},
        warnings=warnings,
        labels=best.answer.plan.labels(),
        run=best.answer.plan.facts(gauge.runner, **facts),
    )
