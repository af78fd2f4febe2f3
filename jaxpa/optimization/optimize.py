"""`optimize`: the search that suits a problem, from one start or several, and a fresh estimate at its answer."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import optax

from ..analysis.horizon import prepared
from ..analysis.options import Options, takes_options
from ..analysis.plan import chosen_metrics
from ..analysis.study import Objective, Parameters, Study, Subject
from ..core import limits
from ..core.errors import InputError, check_flag, check_whole, unknown
from ..core.results import Optimum
from ..engine import cluster
from ..engine.runner import host
from ..estimators.methods import AUTO, BY_RULE, PREFERENCE
from ..estimators.outputs import labels_of
from . import approximation, constrained, integer
from .assessment import assess
from .batches import BATCH, SPSA, GradientSearch
from .found import Found
from .goals import Goals
from .measured import Gauge
from .problem import with_objective
from .single_run import SingleRun
from .solver import Solver
from .starts import best_of_starts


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


def _check_metrics(gauge: Gauge) -> None:
    """Refuse before the search what the fresh estimate would refuse after it. The start may be unstable."""
    model, settings = gauge.study.model, gauge.settings
    steady = settings.is_steady(model)
    ratios, quantiles = chosen_metrics(model, [*gauge.goals.metrics, *gauge.others], steady)
    labels_of(model, [*ratios, *quantiles])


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
    starts: int = 1,
    **options: Unpack[Options],
) -> Optimum:
    """The best parameters under some constraints, and what they gain over the start, on fresh draws.

    Real parameters with means and linear constraints take projected stochastic approximation. Whole parameters,
    quantiles and constraints on metrics have searches of their own, which take no `solver`.

    Args:
        model: A model, a `Study` such as `load` gives, or a function from keyword parameters to a model.
        parameters: The names of those that may change, or a dict of their starts or `Parameter`s, which have bounds.
        minimize: An expression in metrics and parameters, or a JAX function of two dicts, `(metrics, parameters)`.
            By default, the study's.
        maximize: The same, in place of `minimize`.
        constraints: Linear ones in the parameters, such as `"a + b <= 3"`, and any that name a metric, such as
            `"service_level >= 0.8"`.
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
        starts: The number of searches, from the given values and from others that are spread over the bounds. The
            best answer is returned, and `optima` lists them all.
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
    starts = check_whole("starts", starts, 1, limits.STARTS)
    goals, runner = Goals(study), settings.runner(study.model)
    asked = {"objective": goals.text, "sign": goals.sign, "constraints": list(study.constraints)}
    cluster.check_same({**asked, **chosen.shared_options(), "check": check, "starts": starts})
    gauge = Gauge(study, goals, [metrics] if isinstance(metrics, str) else metrics or (), settings, runner)
    _check_metrics(gauge)
    by_approximation = not (study._wholes() or goals.targets or goals.quantiles)
    if not by_approximation:
        _refuse_solver(solver, flags)

    def solve(begun: Study) -> Found:
        if by_approximation:
            return approximation.solve(begun, settings, runner, chosen, check)
        return (integer if study._wholes() else constrained).solve(begun, settings, runner)

    found = solve(study)
    return assess(gauge, best_of_starts(gauge, solve, found, starts) if starts > 1 else found)
