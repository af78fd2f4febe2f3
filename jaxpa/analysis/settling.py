"""Giving a plan its warm-up before the run, and doubting it afterwards."""

import dataclasses
from collections.abc import Mapping

from ..core.errors import Notice, some_of
from ..core.numerics import power_of_two
from ..engine.identity import has_own_code
from ..engine.jobs import Totals
from ..engine.runner import Runner
from ..estimators.likelihood import Restarts
from ..estimators.validity import continuity_of, is_own
from . import diagnostics, warmup
from .intervals import Sample
from .plan import Plan, Settling

_SHORT_RUN = 1000  # keeps all its scores


def begin_compiling(plan: Plan, runner: Runner) -> None:
    """So that a plan's programs compile side by side. A score's memory in a finite run is not yet known."""
    unscored = [each for each in plan.passes if not each.method.traits.scored]
    for job in warmup.foreseen_jobs(plan) if plan.steady else map(plan.job, unscored):
        runner.prepare(job)


def settled(plan: Plan, runner: Runner) -> Plan:
    if not plan.steady:
        return with_score_memory(plan, runner)
    found = warmup.find(plan, runner)
    return plan.but(length=plan.length.after(found.steps), settling=found.settling)


def with_score_memory(plan: Plan, runner: Runner) -> Plan:
    """For a likelihood ratio whose warm-up is given, or is that of other methods."""
    scored = plan.only([each for each in plan.passes if each.method.traits.scored])
    skipped, window = plan.length.skipped, plan.settling.window
    if scored.passes and plan.steady:
        found = warmup.with_window(scored, runner, skipped, 256, Settling())
        window = found.settling.window if found.steps == skipped else skipped // 2
    elif scored.passes and _may_forget(plan):
        stop = skipped + plan.length.steps
        brief = dataclasses.replace(plan.settings, max_warmup=max(stop // 2, 64))
        found = warmup.find(scored.but(settings=brief), runner)
        if all(warning.code == "few_cycles" for warning in found.settling.warnings):
            window = found.settling.window or Restarts(found.steps // 2, skipped, stop)
    return plan.but(settling=plan.settling._replace(window=window))


def _may_forget(plan: Plan) -> bool:
    """Whether a finite run is long, and so alike throughout that pilots can tell how much it remembers."""
    length, model = plan.length, plan.model
    if length.skipped + length.steps < _SHORT_RUN or model.fixed_length() or length.horizon:
        return False
    columns = [column for ratio in plan.ratios.values() for column in ratio.columns()]
    if plan.has_warning("unstable"):
        return False
    return not (is_own(model) and continuity_of(model).reads_index(columns))


def score_memory(plan: Plan) -> str:
    window = plan.settling.window
    if isinstance(window, Restarts) or window == 0:
        return "regenerative"
    return "whole run" if window < 0 else f"window of {window}"


def after_surprise(plan: Plan, values: Mapping[str, Sample], totals: Totals, runner: Runner) -> Plan | None:
    """If the run met something lasting that its pilots never did, a plan whose search starts later."""
    level, foreseen, length = warmup.level_that_sees(plan), plan.settling.foreseen, plan.length
    own, foreseeable = has_own_code(plan.model), length.skipped > level
    if not foreseen or not plan.random or plan.least_level or (foreseeable and not own):
        return None
    errors = {metric: values[metric].stderr()[0] for metric in plan.ratios}
    trending = not plan.settings.control_variates and any(
        diagnostics.trending(totals, ratio, max(errors[metric], foreseen[metric]))
        for metric, ratio in plan.passes[0].ratios.items()
    )
    if trending and own:  # pilots agree all through a long delay, so skip all that was seen to move
        return plan.but(least_level=max(level, power_of_two(length.skipped + length.steps, 1, 2**62)))
    # A built-in model has declared its rare chances, but a user's code may hide one.
    noisier = (
        own and not foreseeable and any(errors[metric] > 3 * error for metric, error in foreseen.items())
    )
    if trending or (noisier and not warmup.holds(plan, runner)):
        return plan.but(least_level=level)
    return None


def drift(plan: Plan, totals: Totals, runner: Runner) -> list[Notice]:
    """Instability that neither the loads nor the search for a warm-up has shown."""
    model, each = plan.model, plan.passes[0]
    if model.fixed_length() or plan.to_clock_time() or model.bounded() or plan.has_warning("unstable"):
        return []
    if len(totals.profile) >= 4 and not diagnostics.still_rising(totals, each.ratios):
        return []
    if plan.steady and diagnostics.loads_of(model):  # the search for a warm-up has watched the congestion
        return []
    metric = warmup.drift(plan, each.values_only() if plan.job(each).backward else each, runner)
    return [warmup.unstable(metric)] if metric else []


def cycles(plan: Plan, values: Mapping[str, Sample], totals: Totals) -> list[Notice]:
    """A run that ends part-way through a calendar weighs some of its dates too much."""
    if not plan.steady or not is_own(plan.model):
        return []
    uneven = [
        metric
        for metric, ratio in plan.passes[0].ratios.items()
        if diagnostics.uneven(totals, ratio, values[metric].stderr()[0])
        and continuity_of(plan.model).follows_calendar(ratio.columns())
    ]
    message = (
        f"{some_of(uneven)} follows a calendar and differs between the quarters of the run, so its mean depends "
        "on where the run ends; make length a multiple of four cycles, or give a warmup for a finite run"
    )
    return [Notice("cycle", message)] if uneven else []
