"""`estimate`: metrics and gradients with intervals, to a precision if one is asked for."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from ..core.errors import InputError, Notice
from ..core.results import Estimate, Result
from ..engine.runner import Runner, host
from ..estimators.validity import PATHWISE
from ..models import EventGraph
from ..models.rebuilt import plain
from . import effects
from .answer import Answer
from .exact import solve
from .experiment import Experiment
from .passes import Choice, check_method, choose
from .settings import Settings
from .study import as_study


def second_thoughts(found: Answer) -> Choice | None:
    """The passes to run instead, if this answer shows that its estimators or its warm-up will not do."""
    experiment, choice = found.experiment, found.choice
    undefined = [pair for pair in found.undefined_slopes() if choice.methods.get(pair) in PATHWISE]
    if undefined and choice.automatic:
        return choose(experiment.point, experiment.ratios, "auto", experiment.settings, undefined)
    return (
        choice if experiment.surprised(found.values, choice.passes, found.tables[0], found.runner) else None
    )


def answer(experiment: Experiment, choice: Choice, runner: Runner) -> tuple[Answer, list[Notice]]:
    """Size, warm up and run an experiment, again with more replications while its precision is not met."""
    settings = experiment.settings
    experiment.size(choice.passes)
    while True:
        experiment.settle(choice.passes, runner)
        found = Answer(experiment, choice, runner)
        if better := second_thoughts(found):
            choice = better
            continue
        shortfalls = found.shortfalls(settings.precision) if settings.precision else {}
        if max(shortfalls.values(), default=0) <= 1:
            return found, []
        # A metric that nothing moved may be truly zero, so it is pursued only if it was asked for by name.
        excess = max((x for x in shortfalls.values() if experiment.named or x < math.inf), default=0)
        unstable = any(warning.code == "unstable" for warning in experiment.settling)
        if excess <= 1 or unstable or experiment.replications >= settings.max_replications:
            return found, [_not_met(experiment.replications, shortfalls)]
        growth = max(1.15 * min(excess, 16) ** 2, 1.25)
        wanted = max(math.ceil(experiment.replications * min(growth, 16)), 16)
        experiment.resize(min(wanted, settings.max_replications))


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


def _criticality(experiment: Experiment) -> dict[str, Estimate]:
    """Each arc's chance of being critical, on at most a thousand firings of the first replications."""
    model = plain(experiment.model)
    if not isinstance(model, EventGraph):
        return {}
    from .maxplus import criticality

    steps = min(experiment.skipped + experiment.steps, 1000)
    replications = min(experiment.replications, max(2**21 // (steps * len(model.arcs)), 2))
    return criticality(model, steps, replications, experiment.settings.seed)


@host
def estimate(
    model: Any,
    *,
    parameters: Any = None,
    metrics: Sequence[str] | None = None,
    method: str = "auto",
    per_replication: bool = False,
    **options: Any,
) -> Result:
    """A model's metrics and their gradients, with 95% intervals.

    `model` is a model, a `Study`, or a function from keyword parameters to a model, whose values are then
    the dict `parameters`. Otherwise `parameters` may name those to differentiate in; the default is all.
    `metrics` names those to compute, quantiles such as `sojourn_time.p95` included. `method` is `auto`,
    `ipa`, `autodiff`, `likelihood_ratio`, `smoothed`, `finite_difference`, `exact` or `none`.
    `per_replication` fills `Result.samples`. The `options` are the fields of `Settings`.
    """
    check_method(method)
    study = as_study(model, parameters)
    settings = Settings.of(study.settings, options)
    if method == "exact":
        if options.get("warmup") is not None:  # a model file's warm-up only says how to simulate it
            raise InputError(
                "method exact gives the steady state, but a warmup asks for a finite run; leave it out"
            )
        return solve(Experiment(study.point(), dataclasses.replace(settings, warmup=None), metrics))
    experiment = Experiment(study.point(), settings, metrics)
    if per_replication and settings.sampling != "independent":
        raise InputError(
            f"per_replication needs independent replications, not sampling = {settings.sampling!r}"
        )
    choice = choose(experiment.point, experiment.ratios, method, settings)
    if per_replication and settings.replications:
        for each in choice.passes:  # refuse a table that is too large now, not after the run
            dataclasses.replace(each.job((), settings.replications), keep=True).units()
    runner = settings.runner(experiment.model)
    found, shortfall = answer(experiment, choice, runner)
    facts = experiment.facts(runner) | {
        "method": method,
        "seconds": sum(table.seconds for table in found.tables),
        "compile_seconds": runner.compile_seconds,
    }
    if settings.precision:
        facts |= {"target_precision": settings.precision, "precision_met": not shortfall}
    if any(each.method == "likelihood_ratio" for each in found.choice.passes):
        facts["score_memory"] = experiment.score_memory()
    return Result(
        criticality=_criticality(experiment),
        metrics=found.metrics(),
        gradients=found.gradients(),
        effects=effects.simulated(found),
        parameters=experiment.parameters(),
        samples=found.per_replication() if per_replication else {},
        warnings=found.warnings() + shortfall,
        run=facts,
    )
