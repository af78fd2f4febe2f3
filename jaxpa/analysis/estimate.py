"""`estimate`: metrics and gradients with intervals, to a precision if one is asked for."""

import functools
import math
from collections.abc import Sequence
from typing import Unpack

from ..core.errors import InputError, Notice
from ..core.records import RunFacts
from ..core.results import Result
from ..engine.runner import Runner, host
from ..estimators.methods import AUTO, DIFFERENCES, EXACT, Method, method_named
from ..estimators.outputs import place_settings
from . import effects, exact, settling
from .answer import Answer
from .bottleneck import bottleneck
from .horizon import prepared
from .maxplus import RANKED_STEPS, criticality, ranked_paths
from .options import Options, takes_options
from .plan import Plan
from .study import Parameters, Subject


def second_thoughts(found: Answer) -> Plan | None:
    """The plan to run instead, if this answer shows that its methods or its warm-up will not do."""
    plan, methods = found.plan, found.plan.choice.methods
    undefined = [pair for pair in found.undefined_slopes() if methods.get(pair, DIFFERENCES).traits.pathwise]
    if undefined and plan.choice.automatic:
        return plan.using(AUTO, undefined)
    return settling.after_surprise(plan, found.values, found.totals[0], found.runner)


def answer(plan: Plan, runner: Runner) -> tuple[Answer, list[Notice]]:
    """Warm up and run a plan, again with more replications while its precision is not met."""
    settings = plan.settings
    while True:
        plan = settling.settled(plan, runner).affordable()
        found = Answer(plan, runner)
        if better := second_thoughts(found):
            plan = better
            continue
        shortfalls = found.shortfalls(settings.precision) if settings.precision else {}
        if max(shortfalls.values(), default=0) <= 1:
            return found, []
        # A metric that nothing moved may be truly zero, so it is pursued only if it was asked for by name.
        excess = max((x for x in shortfalls.values() if plan.named or x < math.inf), default=0)
        unstable = any(warning.code == "unstable" for warning in plan.settling.warnings)
        if excess <= 1 or unstable or plan.replications >= settings.max_replications:
            return found, [_not_met(plan.replications, shortfalls)]
        growth = max(1.15 * min(excess, 16) ** 2, 1.25)
        wanted = max(math.ceil(plan.replications * min(growth, 16)), 16)
        plan = plan.sized(min(wanted, settings.max_replications))


def _not_met(replications: int, shortfalls: dict[str, float]) -> Notice:
    worst = max(shortfalls, key=lambda label: shortfalls[label])
    if shortfalls[worst] == math.inf:
        problem = (
            f"nothing has moved {worst}; to go on, name it as a metric and raise max_replications or length"
        )
    else:
        problem = (
            f"the interval of {worst} is still {shortfalls[worst]:.2g} times too wide; raise max_replications or "
            "length, or ask for fewer metrics"
        )
    return Notice("precision_not_met", f"after {replications:,} replications {problem}")


def _check_per_replication(plan: Plan) -> None:
    if (sampling := plan.settings.sampling) != "independent":
        raise InputError(f"per_replication needs independent replications, not sampling = {sampling!r}")
    for each in plan.passes:  # refuse a table that is too large now, not after the run
        plan.job(each, keep=True).units()


def _facts(found: Answer, method: Method, shortfall: list[Notice]) -> RunFacts:
    plan, seconds = found.plan, sum(each.seconds for each in (*found.totals, found.for_values) if each)
    facts = plan.facts(
        found.runner, method=method.name, seconds=seconds, compile_seconds=found.runner.compile_seconds
    )
    if plan.settings.precision:
        facts.update(target_precision=plan.settings.precision, precision_met=not shortfall)
    if any(each.method.traits.scored for each in plan.passes):
        facts.update(score_memory=settling.score_memory(plan))
    return facts


def _with_places(result: Result, plan: Plan) -> Result:
    if places := bottleneck(plan, result.metrics):
        result.run.update(bottleneck=places)
    if settings := place_settings(plan.model):
        result.run.update(places=settings)
    return result


@takes_options
@host
def estimate(
    model: Subject,
    *,
    parameters: Parameters = None,
    metrics: Sequence[str] | None = None,
    method: str = "auto",
    per_replication: bool = False,
    **options: Unpack[Options],
) -> Result:
    """A model's metrics and their gradients, with 95% intervals.

    Args:
        model: A model, a `Study` such as `load` gives, or a function from keyword parameters to a model.
        parameters: The names of those to use; by default all of a study's, or every real input of a model. A dict
            gives values or `Parameter`s too, which a function needs.
        metrics: The names of those to compute, quantiles such as `sojourn_time.p95` included; by default all means.
        method: `auto` gives each metric and parameter the first unbiased one of `ipa`, `autodiff`, `smoothed`,
            `likelihood_ratio` and `finite_difference`. `exact` solves the steady state, and `none` takes no gradient.
        per_replication: Whether to fill `Result.samples`, which simulates twice.
        **options: Those of `Options`.

    Returns:
        A `Result`. Read its `warnings` too.

    Example:
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=2), service=pa.Exponential(mean=1))
        >>> result = pa.estimate(queue, replications=256)
        >>> round(result.metrics["sojourn_time"].mean, 1)
        2.0
        >>> round(result.gradients["sojourn_time"]["service.mean"].mean)
        4
    """
    asked = method_named(method)
    study, settings = prepared(model, parameters, options)
    if asked is EXACT:
        settings = exact.settings_for(settings, options)
        plan = Plan.of(study.point(), settings, metrics, EXACT)
        return _with_places(exact.solve(plan), plan)
    plan = Plan.of(study.point(), settings, metrics, asked)
    if per_replication:
        _check_per_replication(plan)
    labels = plan.labels()
    runner = settings.runner(plan.model)
    settling.begin_compiling(plan, runner)
    # Finding the critical paths fills the wait for the compiler, unless the run may come to need other paths.
    shares = functools.cache(functools.partial(criticality, plan.model, settings.seed))
    if not settings.precision and (not plan.steady or plan.length.steps >= RANKED_STEPS):
        shares(*ranked_paths(plan))
    found, shortfall = answer(plan, runner)
    ranked = effects.simulated(found)
    result = Result(
        run=_facts(found, asked, shortfall),
        criticality=shares(*ranked_paths(found.plan)),
        metrics=found.metrics(),
        gradients=found.gradients(),
        effects=ranked,
        parameters=plan.point.parameters(),
        samples=found.per_replication() if per_replication else {},
        warnings=found.warnings() + shortfall + effects.warnings(ranked),
        labels=labels,
    )
    return _with_places(result, plan)
