"""Steady-state values and gradients without simulation: by the model's formula, or by solving its chain."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core import tree
from ..core.arrays import Real
from ..core.errors import InputError, Notice, some_of, unknown
from ..core.inheritance import outdated
from ..core.records import RunFacts
from ..core.results import Estimate, Result
from ..engine import kernels
from ..engine.identity import has_own_code
from ..engine.runner import Runner, host
from ..estimators.methods import EXACT
from ..estimators.outputs import metrics_of
from ..estimators.point import Point
from ..estimators.ratios import quotient, sides
from ..models.base import Model, as_named, runs_once
from ..models.jump import JumpModel
from ..models.rebuilt import built_with, hidden_inputs, unwrapped
from ..solvers.chain import Chain
from ..solvers.cutoff import Solution, Values, converge
from . import diagnostics, effects
from .intervals import Sample, without_rounding
from .plan import Plan
from .settings import Settings
from .study import Parameter, Study, as_study


class NoExactAnswer(InputError):
    """The model offers none. Other errors are faults in what it offers, or limits."""


class _Solved(NamedTuple):
    values: Values
    truncation_error: float = 0.0
    chain: Chain | None = None


def _holds(model: Model, hook: str) -> bool:
    """A subclass that changes the paths or the metrics has lost its parent's exact answer."""
    return not outdated(model, hook, rests_on="metrics")


def _has_formula(model: Model) -> bool:
    # The model's own numbers stay plain, so it may look at them, and nothing is computed.
    return _holds(model, "exact_metrics") and jax.eval_shape(lambda: model.exact_metrics()) is not None


def _formula_and_jacobian(
    skeleton: Model, values: Float[Array | np.ndarray, " input"]
) -> tuple[dict[str, Float[Array, ""]], dict[str, Float[Array, " input"]]]:
    def of_values(
        values: Float[Array, " input"],
    ) -> tuple[dict[str, Float[Array, ""]], dict[str, Float[Array, ""]]]:
        formula = tree.fill(skeleton, list(values)).exact_metrics()
        given = {} if formula is None else as_named("exact_metrics", formula)
        found = {name: jnp.asarray(value, float) for name, value in given.items()}
        return found, found

    jacobian, found = jax.jacfwd(of_values, has_aux=True)(values)
    return found, jacobian


_compiled_formula = jax.jit(_formula_and_jacobian)


def _by_formula(point: Point) -> Values:
    model, inputs = point.model, kernels.inputs_for(point.model)
    # A user's formula is not compiled, so it may use `if`, and no program outlives a change to it.
    evaluate = _formula_and_jacobian if has_own_code(model) else _compiled_formula
    found, jacobian = evaluate(inputs.skeleton, inputs.values)
    known = metrics_of(model)
    for name, value in found.items():
        if name not in known:
            raise unknown("metric in exact_metrics:", name, known)
        if value.ndim:
            raise InputError(f"exact_metrics gives an array for {name!r}; give each metric one number")
    return {name: np.append(found[name], point.tangents @ np.asarray(jacobian[name])) for name in found}


def _chain_of(model: Model) -> JumpModel:
    chain = model.as_chain()
    if chain is not None and (chain is model or _holds(model, "as_chain")):
        return chain
    raise NoExactAnswer(
        "this model has no exact solution here. There is one for M/M/m and M/M/m/K queues (with exponential patience "
        "too), M/G/1, infinite servers, exponential lines (if saturated, with finite buffers), plain hedging with "
        "exponential times, small chains, product-form networks, Poisson classes at one server, and a model whose own "
        "class gives `exact_metrics`; use method auto"
    )


def _at_chain(point: Point) -> Point:
    """The point of a user's own chain, which may reach the model's inputs in any way, closures included."""

    def build(moved: Mapping[str, Real]) -> Model:
        inputs = list(tree.inputs(point.model).values())
        for name, value, tangent, support in zip(
            point.names, point.values, point.tangents, point.supports, strict=True
        ):
            for i in (i for i in support if i < len(inputs)):
                inputs[i] = inputs[i] + float(tangent[i]) * (moved[name] - float(value))
        return _chain_of(tree.fill(point.model, inputs))

    return Study(build, {name: Parameter(value) for name, value in point.parameters().items()}).point()


def _chain_values(model: JumpModel, point: Point, metrics: list[str], chain: Chain) -> Values:
    ratios = {name: ratio for name, ratio in metrics_of(model).items() if name in metrics}
    columns = list(
        dict.fromkeys(["steps", *(column for ratio in ratios.values() for column in ratio.columns())])
    )
    means = chain.means(columns, point.tangents if point.names else np.zeros((0, len(tree.inputs(model)))))
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            name: np.append(*quotient(*sides(ratio, columns, means, 1))) for name, ratio in ratios.items()
        }


def _by_chain(point: Point, metrics: list[str], tolerance: float) -> Solution:
    model = _chain_of(point.model)
    return converge(model, functools.partial(_chain_values, model, point, metrics), point.scales(), tolerance)


def _solve_visible(point: Point, metrics: list[str], tolerance: float) -> _Solved:
    try:
        if _has_formula(point.model):
            return _Solved(_by_formula(point))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "exact_metrics needs an input as a plain number, so JAX cannot take its gradient; use jax.numpy in place "
            f"of math, NumPy and SciPy ({str(error).splitlines()[0]})"
        ) from error
    if has_own_code(point.model) and _chain_of(point.model) is not point.model:
        return _solve(_at_chain(point), metrics, tolerance)
    chain, values, truncation_error = _by_chain(point, metrics, tolerance)
    return _Solved(values, float(truncation_error), chain)


def _solve(point: Point, metrics: list[str], tolerance: float) -> _Solved:
    """A parameter that enters through data or a closure adds differences of the exact answer to its slope."""
    hidden, visible = hidden_inputs(point.model), len(tree.inputs(unwrapped(point.model)))
    inner = point._replace(model=built_with(point.model, {}), tangents=point.tangents[:, :visible])
    solved = _solve_visible(inner, metrics, tolerance)

    def at(name: str, value: float) -> Values:
        moved = inner._replace(model=built_with(point.model, {name: value})).only([])
        if solved.chain is None:
            return _solve_visible(moved, metrics, tolerance).values
        model = _chain_of(moved.model)
        return _chain_values(model, moved, metrics, Chain(model, solved.chain.cutoff))

    for name, tangent in zip(hidden, point.tangents[:, visible:].T, strict=True):
        if tangent.any():
            centre = float(hidden[name])
            step = 1e-4 * (abs(centre) or 1)
            above, below = at(name, centre + step), at(name, centre - step)
            for metric, row in solved.values.items():
                ahead, back = above[metric][0] - row[0], row[0] - below[metric][0]
                smooth = abs(ahead - back) <= 0.1 * abs(ahead + back) + 1e-6 * abs(row[0])
                slope = (ahead + back) / (2 * step) if smooth else math.nan
                row[1:] += np.where(tangent != 0, slope * tangent, 0)
    return solved


def _warnings(plan: Plan, solved: _Solved, tolerance: float) -> list[Notice]:
    found, values = [*plan.doubts, *diagnostics.clipping(plan.model)], solved.values
    if (error := solved.truncation_error) > tolerance:
        found.append(Notice("truncated", f"the limit on states leaves a relative error of about {error:.1g}"))
    if undefined := [name for name in plan.ratios if not np.isfinite(values.get(name, 0)).all()]:
        message = (
            f"{some_of(undefined)} or a derivative is undefined: the model gave NaN, or has a corner here"
        )
        found.append(Notice("undefined", message))
    if missing := [name for name in plan.ratios if name not in values]:
        found.append(Notice("undefined", f"there is no exact {', '.join(missing)} for this model"))
    return found


def _facts(plan: Plan, solved: _Solved) -> RunFacts:
    facts = RunFacts(model=type(unwrapped(plan.model)).__name__, method=EXACT.name, steady_state=True)
    facts.update(truncation_error=solved.truncation_error)
    if solved.chain is not None:
        facts.update(states=len(solved.chain.states), cutoff=solved.chain.cutoff)
    facts.update(Settings(seed=plan.settings.seed).facts(Runner(progress=False)))
    return facts


def settings_for(settings: Settings, options: Mapping[str, object]) -> Settings:
    """For the steady state. A model file's warm-up only says how to simulate it, but one in `options` is refused."""
    if settings.horizon is not None:
        raise InputError(
            "method exact gives the steady state, but a horizon asks for a finite run; leave one of them out"
        )
    if options.get("warmup") is not None:
        raise InputError(
            "method exact gives the steady state, but a warmup asks for a finite run; leave it out"
        )
    return dataclasses.replace(settings, warmup=None)


def _under_maxima(point: Point, most: Mapping[str, int] | None) -> Point:
    """With a formula that is compiled once for all counts up to `most`, if the model has one."""
    stand_in = point.model.under_maxima(most) if most and point.model._solved_under_maxima else None
    return point._replace(model=stand_in) if stand_in is not None and _has_formula(stand_in) else point


def solve(
    plan: Plan, tolerance: float = 1e-4, ranked: bool = True, most: Mapping[str, int] | None = None
) -> Result:
    """The steady state of a plan's model, with its effects if `ranked`. `tolerance` is for the cutoff's error."""
    point = plan.point
    if runs_once(plan.model) or plan.quantiles:
        raise NoExactAnswer(
            "exact answers are steady-state means, not those of a trace, a day, one firing or a quantile"
        )
    diagnostics.overload(plan.model, steady=True)
    solved = _solve(_under_maxima(point, most), list(plan.ratios), tolerance)
    values = {name: solved.values[name] for name in plan.ratios if name in solved.values}
    if not values:
        raise NoExactAnswer(f"there is no exact {', '.join(plan.ratios)} for this model; use method auto")
    metrics = {name: Estimate.exactly(row[0]) for name, row in values.items()}
    slopes = {
        name: [Sample.of_values(np.array([[slope]])) for slope in row[1:]] for name, row in values.items()
    }

    def remeasure(moved: Point) -> dict[str, Estimate]:
        if any(float(load) >= 1 for load in moved.model.loads().values()):
            return effects.overloaded(metrics)
        after = _solve(moved, list(metrics), tolerance).values
        return {
            name: Estimate.exactly(100 * (after[name][0] - value.mean) / abs(value.mean), EXACT.name)
            for name, value in metrics.items()
            if value.mean and name in after
        }

    def gradient(row: Float[np.ndarray, " quantity"]) -> dict[str, Estimate]:
        return {
            name: without_rounding(Estimate.exactly(slope, EXACT.name), abs(row[0]) / scale)
            for name, slope, scale in zip(point.names, row[1:], point.scales(), strict=True)
        }

    return Result(
        metrics=metrics,
        effects=effects.rank(point, metrics, slopes if point.names else {}, remeasure) if ranked else {},
        gradients={name: gradient(row) for name, row in values.items()},
        parameters=point.parameters(),
        warnings=_warnings(plan, solved, tolerance),
        run=_facts(plan, solved),
        labels=plan.labels(),
    )


@host
def potentials(
    model: Model | Study, metric: str | None = None, *, tolerance: float = 1e-4
) -> dict[tuple[int, ...], float]:
    """The solution g of the Poisson equation η + g = f + P g of a network or a chain.

    Args:
        model: A network, a chain, or a model that has one, such as an exponential line.
        metric: The time average that is the cost f; by default the first.
        tolerance: The relative error of the mean that the cutoff may cause. States near the cutoff are distorted.

    Returns:
        g by state. It is 0 in the first state, and counts cost over steps of the uniformized chain. A state is a
        tuple: each class's jobs (then, without preemption, who is served), or a chain's variables in alphabetical
        order.

    Example:
        >>> jobs = pa.JobClass(name="a", station="A", arrivals=pa.Exponential(rate=1), service=pa.Exponential(rate=3))
        >>> round(pa.potentials(pa.Network(classes=[jobs]))[(1,)], 2)
        2.0
    """
    point = as_study(as_study(model).model).point().only([])
    diagnostics.overload(point.model, steady=True)
    every = metrics_of(_chain_of(point.model))
    ratios = {name: ratio for name, ratio in every.items() if ratio.denominator == "steps"}
    metric = metric or next(iter(ratios))
    if metric not in ratios:
        raise unknown("time-average metric", metric, ratios)
    chain = _by_chain(point, [metric], tolerance).chain
    values = chain.potentials(chain.observe(ratios[metric].sides()[0])[0].sum(axis=0))
    return dict(zip(map(tuple, chain.states.astype(int).tolist()), values.tolist(), strict=True))
