"""`optimize`: many independent searches, their common optimum, and a fresh estimate there."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import optax

from ..analysis.answer import Answer
from ..analysis.estimate import answer
from ..analysis.horizon import prepared
from ..analysis.options import Options, takes_options
from ..analysis.plan import Plan
from ..analysis.settings import Settings
from ..analysis.study import Objective, Parameters, Study, Subject
from ..core.errors import InputError, Notice, check_flag, unknown
from ..core.results import Estimate, Optimum
from ..engine import cluster
from ..engine.runner import Runner, host
from ..estimators.methods import AUTO, BY_RULE, PREFERENCE
from ..models.base import runs_once
from . import approximation, constrained, integer
from .batches import BATCH, SPSA, GradientSearch
from .goals import Goals
from .problem import with_objective
from .single_run import SingleRun
from .solver import Solver


class _Flags(NamedTuple):
    """The arguments of `optimize` that name a solver and give its fields."""

    method: str = "auto"
    optimizer: optax.GradientTransformation | None = None
    iterations: int | None = None
    runs: int = 16
    batch: int = BATCH
    single_run: bool = False
    update_every: int | None = None
    gain: float | Sequence[float] | None = None


def _solver_named(flags: _Flags) -> Solver:
    if flags.method not in (methods := [AUTO.name, *(method.name for method in PREFERENCE), SPSA.name]):
        raise unknown("method for optimize", flags.method, methods)
    if isinstance(flags.single_run, str):  # "no" would count as true
        check_flag("single_run", flags.single_run)
    sizes: dict[str, Any] = {"iterations": flags.iterations, "runs": flags.runs}
    if flags.single_run:
        if flags.optimizer is not None or flags.method not in (AUTO.name, BY_RULE.name):
            raise InputError(
                "the single-run algorithm has its own steps and uses IPA; leave out optimizer and method"
            )
        every = 1 if flags.update_every is None else flags.update_every
        return SingleRun(**sizes, update_every=every, gain=flags.gain)
    if flags.update_every is not None or flags.gain is not None:
        raise InputError("update_every and gain belong to the single-run algorithm; add single_run")
    if flags.method == SPSA.name:
        return SPSA(**sizes, optimizer=flags.optimizer, batch=flags.batch)
    return GradientSearch(**sizes, optimizer=flags.optimizer, batch=flags.batch, method=flags.method)


def _chosen_solver(solver: Solver | None, flags: _Flags) -> Solver:
    if solver is None:
        return _solver_named(flags)
    if not isinstance(solver, Solver):
        raise InputError(f"solver = {solver!r} must be one such as GradientSearch(), SPSA() or SingleRun()")
    for name, value, default in zip(flags._fields, flags, _Flags(), strict=True):
        if value is not None and (default is None or value != default):
            raise InputError(
                f"{name} is given beside a solver; give it to the solver, or leave the solver out"
            )
    return solver


class _Assessment(NamedTuple):
    found: Answer
    objective: Estimate
    warnings: list[Notice]


def _assess(
    study: Study, goals: Goals, others: Sequence[str], settings: Settings, runner: Runner
) -> _Assessment:
    """The metrics and the objective at the study's values, on replications that the search did not use."""
    plan = Plan.of(study.point().only([]), settings, [*goals.metrics, *others])
    found, shortfall = answer(plan, runner)
    objective = goals.sample(found.values, study._values()).over(goals.sign).estimates()[0]
    return _Assessment(found, objective, found.warnings() + shortfall)


def _check_metrics(study: Study, settings: Settings, metrics: Sequence[str] | None) -> None:
    """Refuse an unknown one before the search, not after. The start may be unstable, so the run is finite."""
    finite = dataclasses.replace(settings, warmup=settings.warmup or (None if runs_once(study.model) else 0))
    if metrics:
        Plan.of(study.point().only([]), finite, metrics).labels()


def _refuse_solver(solver: Solver | None, flags: _Flags) -> None:
    given = [
        name for name, value, default in zip(flags._fields, flags, _Flags(), strict=True) if value != default
    ]
    if solver is not None or given:
        raise InputError(
            f"{given[0] if given else 'solver'} belongs to the search over real parameters with means and linear "
            "constraints; whole numbers, quantiles and constraints on metrics have their own, so leave it out"
        )


@takes_options
@host
def optimize(
    model: Subject,
    *,
    parameters: Parameters = None,
    minimize: Objective | None = None,
    maximize: Objective | None = None,
    constraints: Sequence[str] | None = None,
    metrics: Sequence[str] | None = None,
    solver: Solver | None = None,
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    iterations: int | None = None,
    runs: int = 16,
    batch: int = BATCH,
    single_run: bool = False,
    update_every: int | None = None,
    gain: float | Sequence[float] | None = None,
    check: bool = True,
    **options: Unpack[Options],
) -> Optimum:
    """The best parameters, by projected stochastic approximation, with an interval from independent searches.

    Args:
        model: A model, a `Study` such as `load` gives, or a function from keyword parameters to a model.
        parameters: The names of those that may change, or a dict of their starts or `Parameter`s, which have bounds.
        minimize: An expression in metrics and parameters, or a JAX function of two dicts, `(metrics, parameters)`.
            By default, the study's.
        maximize: The same, in place of `minimize`.
        constraints: Linear ones in the parameters, such as `"a + b <= 3"`.
        metrics: Others to estimate at the optimum, beside the objective's.
        solver: `GradientSearch()`, `SPSA()` or `SingleRun()`. The next eight arguments are another way to give it.
        method: One of `estimate`'s gradient methods, or `spsa`.
        optimizer: Any Optax transformation, which then works in the parameters' own units. The default needs no tuning.
        iterations: By default 600, and up to four times as many if the searches have not settled.
        runs: Independent searches, whose spread gives the interval.
        batch: The replications in each iteration; by default 32, or on a GPU enough to fill it. A single run has none.
        single_run: Whether to take `SingleRun`, which optimizes along one unbroken path.
        update_every: With `single_run`, the departures between two updates.
        gain: With `single_run`, the k-th step is this over k, times the gradient.
        check: Whether to check the answer against a gradient taken at rest, and correct it if it is biased.
        **options: Those of `Options`. They apply to the fresh estimate at the optimum, and define a finite run.

    Returns:
        An `Optimum`. Read its `warnings` too.

    Example:
        >>> def queue(rate):
        ...     return pa.Queue(arrivals=pa.Exponential(rate=1), service=pa.Exponential(rate=rate))
        >>> start = {"rate": pa.Parameter(3.0, bounds=(1.2, 5))}
        >>> best = pa.optimize(queue, parameters=start, minimize="sojourn_time + rate", replications=256)
        >>> round(best.optimum["rate"].mean, 1)
        2.0
    """
    study, settings = prepared(model, parameters, options)
    study = with_objective(study, minimize, maximize, constraints)
    flags = _Flags(method, optimizer, iterations, runs, batch, single_run, update_every, gain)
    chosen = _chosen_solver(solver, flags)
    check_flag("check", check)
    goals, runner = Goals(study), settings.runner(study.model)
    asked = {"objective": goals.text, "sign": goals.sign, "constraints": list(study.constraints)}
    cluster.check_same({**asked, **chosen.shared_options(), "check": check})
    _check_metrics(study, settings, metrics)
    if study._wholes() or goals.targets or goals.quantiles:
        _refuse_solver(solver, flags)
        found = (integer if study._wholes() else constrained).solve(study, settings, runner)
    else:
        found = approximation.solve(study, settings, runner, chosen, check)

    values = {name: each.mean for name, each in found.optimum.items()}
    assessed = _assess(study.set(values), goals, metrics or (), settings, runner)
    given = {warning.code for warning in assessed.warnings}
    return Optimum(
        optimum=dict(found.optimum),
        objective=assessed.objective,
        metrics=assessed.found.metrics(),
        active_constraints=list(found.active),
        history=found.history,
        warnings=[*(each for each in found.warnings if each.code not in given), *assessed.warnings],
        labels=assessed.found.plan.labels(),
        run=assessed.found.plan.facts(
            runner, **found.facts, objective=goals.text, goal="minimize" if goals.sign > 0 else "maximize"
        ),
    )
