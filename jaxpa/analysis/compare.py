"""`compare`: every estimator that applies, on the same draws, and a verdict on each."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np

from ..core.errors import InputError, Notice
from ..core.records import MethodResult
from ..core.results import Comparison
from ..engine.runner import Runner, host
from ..estimators.choice import Choice, Pass
from ..estimators.methods import (
    AUTO,
    AUTODIFF,
    AUTODIFF_SCORES,
    BY_RULE,
    CONDITIONAL,
    EXACT,
    LIKELIHOOD_RATIO,
    PREFERENCE,
    Method,
)
from ..estimators.ratios import sides
from ..estimators.validity import Validity
from ..models.completion import LATE
from . import exact, settling
from .answer import Answer
from .estimate import answer
from .horizon import prepared
from .options import Options, takes_options
from .plan import Plan
from .study import Parameters, Subject
from .verdicts import Gaps, conclude, gives_own_answer, judge, warnings_of

_PATHS = 4096


def _path_difference(plan: Plan, runner: Runner, one: Pass, other: Pass) -> float:
    """The largest gap between two estimators' totals on any one replication, relative to their size."""
    jobs = [plan.job(each, keep=True) for each in (one, other)]
    both = [runner.run(dataclasses.replace(job, replications=min(job.replications, _PATHS))) for job in jobs]
    gaps = []
    for ratio in one.ratios.values():
        ours, theirs = (sides(ratio, totals.columns, totals.sums, 1) for totals in both)
        _, denominator = ours
        for a, b in zip(ours, theirs, strict=True):
            # A derivative that cancels to nothing is judged against the total over the parameter.
            level = np.abs(a[:, 0]) + np.abs(denominator[:, 0])
            size = np.abs(a[:, 1:]) + 1e-2 * level[:, None] / one.point.scales()
            gaps.append(np.max(np.abs(a - b)[:, 1:] / np.maximum(size, 1e-300)))
    return float(np.max(gaps))  # NaN if any is


def _exact(plan: Plan) -> tuple[MethodResult | None, list[Notice]]:
    began = time.perf_counter()
    try:
        result = exact.solve(plan, tolerance=1e-3)
    except InputError as error:
        # The author of a formula wants to know why it was left out.
        faulty = gives_own_answer(plan.model) and not isinstance(error, exact.NoExactAnswer) and plan.steady
        return None, [Notice("undefined", f"there is no exact column: {error}")] if faulty else []
    seconds = time.perf_counter() - began
    found = MethodResult(
        gradients=result.gradients, metrics=result.metrics, seconds=seconds, compile_seconds=0.0
    )
    return found, []


def _conditional(found: Answer) -> MethodResult:
    """The chance of being late as `auto` gives it, which is no method's own pass."""
    slopes = {name: x for name, x in found.gradients()[LATE].items() if x.method == CONDITIONAL.name}
    seconds = sum(finish.seconds for finish in found.finishes.values())
    return MethodResult(
        gradients={LATE: slopes}, metrics=found.metrics(), seconds=seconds, compile_seconds=0.0
    )


def _candidates(plan: Plan) -> dict[Method, Choice]:
    """A biased pathwise method is worth showing. A biased likelihood ratio would only be noise."""
    validity = Validity(plan.model, finite=not plan.steady)
    choices = {method: plan.using(method).choice for method in PREFERENCE if not method.lacks(validity)}
    return {method: each for method, each in choices.items() if not (method.traits.scored and each.warnings)}


def _gaps(plan: Plan, choices: Mapping[Method, Choice], runner: Runner) -> Gaps:
    path = score = None
    if BY_RULE in choices:
        path = _path_difference(plan, runner, choices[BY_RULE].passes[0], choices[AUTODIFF].passes[0])
    if plan.model.scored_by_rates and LIKELIHOOD_RATIO in choices:
        (by_hand,) = choices[LIKELIHOOD_RATIO].passes
        score = _path_difference(plan, runner, by_hand, dataclasses.replace(by_hand, method=AUTODIFF_SCORES))
    return Gaps(path, score)


@takes_options
@host
def compare(
    model: Subject,
    *,
    parameters: Parameters = None,
    metrics: Sequence[str] | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """Every gradient method that applies, on the same draws, with its time and a verdict.

    IPA and autodiff agree even where both are biased, so each is tested against finite differences and the
    likelihood ratio, allowing for the number of tests. So is an exact answer that you wrote.

    Args:
        model: A model, a `Study` such as `load` gives, or a function from keyword parameters to a model.
        parameters: The names of those to use; by default all of a study's, or every real input of a model. A dict
            gives values or `Parameter`s too, which a function needs.
        metrics: The names of the means to compare; by default all.
        **options: Those of `Options`.

    Returns:
        A `Comparison`, whose `verdict.ok` says whether nothing unexpected was found.

    Example:
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=2), service=pa.Exponential(mean=1))
        >>> comparison = pa.compare(queue, replications=256)
        >>> comparison.verdict.ok, round(comparison.methods["exact"].metrics["sojourn_time"].mean, 6)
        (True, 2.0)
    """
    study, settings = prepared(model, parameters, options)
    plan = Plan.of(study.point(), settings, metrics, AUTO)
    if not plan.named:
        plan = plan.but(quantiles={})
    if not plan.point.names or plan.quantiles:
        raise InputError("compare needs at least one parameter, and metrics that are means, not quantiles")
    choices, labels, runner = _candidates(plan), plan.labels(), settings.runner(plan.model)
    settling.begin_compiling(plan, runner)  # the other methods wait their turn, since each is timed
    automatic, shortfall = answer(plan, runner)
    plan, warnings = automatic.plan, automatic.warnings() + shortfall
    used = [each.method for each in plan.passes]
    if LIKELIHOOD_RATIO in choices and LIKELIHOOD_RATIO not in used:
        plan = settling.with_score_memory(plan.but(choice=choices[LIKELIHOOD_RATIO]), runner)
    results, apart = {}, automatic.plan.deadline_apart()
    for method, choice in choices.items():
        found = automatic if used == [method] and not apart else Answer(plan.but(choice=choice), runner)
        times = {"seconds": found.totals[0].seconds, "compile_seconds": found.totals[0].compile_seconds}
        results[method] = MethodResult(gradients=found.gradients(), metrics=found.metrics(), **times)
    if apart:
        results[CONDITIONAL] = _conditional(automatic)
    solved, complaints = (None, []) if settings.horizon else _exact(plan)
    if solved:
        results[EXACT] = solved
    gaps = _gaps(plan, choices, runner)
    judge(plan, results, choices, warnings)
    verdict = conclude(plan, results, gaps)
    return Comparison(
        metrics=automatic.metrics(),
        methods={method.name: found for method, found in results.items()},
        parameters=plan.point.parameters(),
        max_path_difference=gaps.path,
        max_score_difference=gaps.score,
        verdict=verdict,
        warnings=[*warnings, *complaints, *warnings_of(verdict)],
        run=plan.facts(runner),
        labels=labels,
    )
