"""`optimize`: many independent searches, their common optimum, and a fresh estimate there."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..analysis.answer import Answer
from ..analysis.estimate import answer
from ..analysis.horizon import prepared
from ..analysis.intervals import Sample
from ..analysis.options import Options, takes_options
from ..analysis.plan import Plan
from ..analysis.settings import Settings
from ..analysis.study import Objective, Parameters, Subject
from ..core.errors import InputError, Notice, check_flag, unknown
from ..core.records import History
from ..core.results import Estimate, Optimum
from ..engine import cluster
from ..engine.runner import Runner, host
from ..estimators.methods import AUTO, BY_RULE, PREFERENCE
from ..models.base import runs_once
from .batches import BATCH, SPSA, GradientSearch
from .convergence import active_faces, conclude_search
from .problem import Problem, Vector, with_objective, without_pinned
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
    problem: Problem, others: Sequence[str], values: Vector, settings: Settings, runner: Runner
) -> _Assessment:
    """The metrics and the objective at the optimum, on replications that the search did not use."""
    plan = Plan.of(problem.point_at(values).only([]), settings, [*problem.metrics, *others])
    found, shortfall = answer(plan, runner)
    samples = [found.values[metric] for metric in problem.metrics]
    means = jnp.array([sample.means[0] for sample in samples])
    value, weights = jax.value_and_grad(problem.objective)(means, jnp.asarray(values))
    influence = np.hstack([sample.influence for sample in samples]) @ np.asarray(weights)[:, None]
    objective = Sample(np.array([value]), influence, samples[0].fitted).estimates()[0]
    return _Assessment(found, objective, found.warnings() + shortfall)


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
    names = list(study.parameters)
    study, pinned = without_pinned(with_objective(study, minimize, maximize, constraints))
    solver = _chosen_solver(
        solver, _Flags(method, optimizer, iterations, runs, batch, single_run, update_every, gain)
    )
    check_flag("check", check)
    if solver.always_steady and settings.horizon:
        raise InputError(
            "a single run seeks the steady state's optimum, so it takes no horizon; leave one out"
        )
    steady = solver.always_steady or (settings.warmup is None and not runs_once(study.model))
    problem, runner = Problem(study, steady), settings.runner(study.model)
    plan = Plan.of(problem.study.point(), settings, problem.metrics)
    asked = {"objective": problem.text, "sign": problem.sign, "bounds or constraints": problem.region}
    cluster.check_same({**asked, **solver.shared_options(), "check": check})
    Plan.of(plan.point, settings, metrics).labels()  # refuse an unknown metric before the search, not after

    searched = solver.search(problem, plan, runner)
    slopes, late = solver.slopes_at_rest(problem, searched, settings, runner) if check else (None, ())
    checked, doubts = conclude_search(problem, searched.path, slopes, cut_short=solver.iterations is not None)
    values = np.array([each.mean for each in checked.optimum])
    assessed = _assess(problem, metrics or (), values, settings, runner)

    given = {warning.code for warning in (*searched.warnings, *assessed.warnings)}
    doubts = [doubt for doubt in (*late, *doubts) if doubt.code not in given]
    active = np.flatnonzero(active_faces(problem, checked.optimum))
    path = searched.path
    optimum = problem.named(checked.optimum) | {name: Estimate.exactly(x) for name, x in pinned.items()}
    history = problem.named(np.moveaxis(path.history, -1, 0).tolist())
    history |= {name: np.full(np.shape(path.history)[:-1], x).tolist() for name, x in pinned.items()}
    return Optimum(
        optimum={name: optimum[name] for name in names},
        objective=assessed.objective,
        metrics=assessed.found.metrics(),
        active_constraints=list(dict.fromkeys(problem.labels[face] for face in active)),
        history=History(iterations=path.iterations, parameters={name: history[name] for name in names}),
        warnings=[*searched.warnings, *doubts, *assessed.warnings],
        labels=assessed.found.plan.labels(),
        run=assessed.found.plan.facts(
            runner,
            **searched.facts,
            simulated=searched.simulated,
            check=checked.outcome,
            runs=solver.runs,
            iterations=path.iterations[-1],
            objective=problem.text,
            goal="minimize" if problem.sign > 0 else "maximize",
        ),
    )
