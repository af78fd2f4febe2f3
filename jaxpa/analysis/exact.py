"""Picks the exact method for a model, and cuts an infinite chain off far enough out."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..core import limits, tree
from ..core.errors import InputError, Notice, some_of, unknown
from ..core.results import Estimate, Result
from ..core.tree import Real
from ..engine import kernels
from ..engine.pure import quotient, sides
from ..engine.runner import Runner, host
from ..estimators.base import metrics_of
from ..models import JumpModel, Line, Model
from ..models.line.chain import LineChain
from ..models.queue import formulas
from ..models.rebuilt import Rebuilt, plain
from ..solvers.chain import Chain, TooManyStates
from . import diagnostics, effects
from .experiment import Experiment
from .intervals import Sample, without_rounding
from .settings import Settings
from .study import Point, as_study

_FIRST_CUTOFFS = (6, 10)
_LARGEST_CUTOFF = 5000
_WORST_ACCEPTED = 0.02
_HOPELESS_EDGE = 3e-3  # with this much probability at the largest cutoff that fits, do not wait to find out
Values = dict[str, np.ndarray]  # by metric: the value and then the derivatives


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(formula: Callable[..., Any], skeleton: Model, values: Real) -> tuple:
    def of_values(values: Real) -> Any:
        return formula(tree.fill(skeleton, list(values)))

    return of_values(values), jax.jacfwd(of_values)(values)


def _as_chain(model: Model) -> JumpModel:
    if isinstance(model, JumpModel):
        return model
    if type(model) is Line and formulas.exponential_line(model):
        buffers = [station.buffer for station in model.stations[1:]]
        if model.arrivals is not None or None not in buffers:
            return LineChain(line=model)
    raise InputError(
        "this model has no exact solution here. There is one for M/M/m, M/M/m/K and M/G/1 queues, exponential lines "
        "(if saturated, with finite buffers), plain hedging with exponential times, and small chains; use method auto"
    )


def _chain_values(chain: Chain, point: Point, metrics: list[str]) -> Values:
    ratios = {name: ratio for name, ratio in metrics_of(chain.model).items() if name in metrics}
    columns = list(
        dict.fromkeys(["steps", *(c for ratio in ratios.values() for side in ratio.sides() for c in side)])
    )
    means = chain.means(columns, point.tangents)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            name: np.append(*quotient(*sides(ratio, columns, means, 1))) for name, ratio in ratios.items()
        }


def _converge(
    model: JumpModel, point: Point, metrics: list[str], tolerance: float
) -> tuple[Chain, Values, float]:
    """Raise the cutoff until the error, judged from the last change and the tail's decay, is small."""

    def at(cutoff: int) -> tuple[Chain, Values, float]:
        chain = Chain(model, cutoff)
        values = _chain_values(chain, point, metrics)
        return chain, values, max(chain.edge_mass, 1e-300) * cutoff**2  # a derivative's error goes like this

    (chain, values, weight), cutoff, error = at(_FIRST_CUTOFFS[0]), _FIRST_CUTOFFS[1], math.inf
    while error > tolerance and not chain.complete:
        try:
            if cutoff > _LARGEST_CUTOFF:
                raise InputError(
                    "the chain's tail does not die out, so it is unstable or nearly so; lower the load"
                )
            wider, better, lighter = at(cutoff)
        except TooManyStates:
            if error > _WORST_ACCEPTED:
                raise
            break
        change = 0.0
        for name, new in better.items():
            size = np.abs(new) + 1e-2 * abs(new[0]) * np.append(0, 1 / point.scales()) + 1e-12
            change = max(change, np.nan_to_num(np.abs(new - values[name]) / size).max())
        shrink, stride = lighter / weight, cutoff - chain.cutoff
        error = 2 * change * shrink / (1 - shrink) if shrink < 1 else math.inf
        needed = (
            stride * math.log(0.7 * tolerance / error) / math.log(shrink)
            if 0 < error < math.inf
            else math.inf
        )
        dimension = math.log(len(wider.states) / len(chain.states)) / math.log(cutoff / chain.cutoff)
        room = cutoff * ((0.9 * limits.EXACT_STATES / len(wider.states)) ** (1 / max(dimension, 1)) - 1)
        decay = min(max(wider.edge_mass, 1e-300) / max(chain.edge_mass, 1e-300), 1)
        if room < cutoff and wider.edge_mass * decay ** (max(room, 0) / stride) > _HOPELESS_EDGE:
            raise TooManyStates
        chain, values, weight = wider, better, lighter
        cutoff += math.ceil(max(min(needed, 0.6 * cutoff, room), 2))
        if room < 2 and tolerance < error <= _WORST_ACCEPTED:
            break
    return chain, values, 0.0 if chain.complete else error


def _plain_values(point: Point, metrics: list[str], tolerance: float) -> tuple[Values, dict[str, Any]]:
    if formula := formulas.formula_for(point.model):
        inputs = kernels.inputs_for(point.model)
        found, jacobian = _evaluate(formula, inputs.skeleton, inputs.values)
        values = {name: np.append(found[name], point.tangents @ np.asarray(jacobian[name])) for name in found}
        return values, {"truncation_error": 0.0}
    chain, values, error = _converge(_as_chain(point.model), point, metrics, tolerance)
    return values, {"truncation_error": float(error), "states": len(chain.states), "cutoff": chain.cutoff}


def _values(point: Point, metrics: list[str], tolerance: float) -> tuple[Values, dict[str, Any]]:
    """A parameter that enters through data or a closure adds differences of the exact answer to its slope."""
    model = point.model
    if not isinstance(model, Rebuilt):
        return _plain_values(point, metrics, tolerance)
    visible = len(tree.inputs(model.model))
    inner = point._replace(model=model.built(), tangents=point.tangents[:, :visible])
    values, facts = _plain_values(inner, metrics, tolerance)

    def at(name: str, value: float) -> Values:
        moved = inner._replace(model=model._with(hidden=model.hidden | {name: value}).built()).only([])
        if "cutoff" not in facts:
            return _plain_values(moved, metrics, tolerance)[0]
        return _chain_values(Chain(_as_chain(moved.model), facts["cutoff"]), moved, metrics)

    for (name, centre), tangent in zip(
        sorted(model.hidden.items()), point.tangents[:, visible:].T, strict=True
    ):
        if tangent.any():
            step = 1e-4 * (abs(centre) or 1)
            above, below = at(name, centre + step), at(name, centre - step)
            for metric, row in values.items():
                ahead, back = above[metric][0] - row[0], row[0] - below[metric][0]
                smooth = abs(ahead - back) <= 0.1 * abs(ahead + back) + 1e-6 * abs(row[0])
                slope = (ahead + back) / (2 * step) if smooth else math.nan
                row[1:] += np.where(tangent != 0, slope * tangent, 0)
    return values, facts


def solve(experiment: Experiment, tolerance: float = 1e-4) -> Result:
    """The steady state of an experiment's model. `tolerance` is the relative truncation error aimed at."""
    model, point = experiment.model, experiment.point
    if model.fixed_length() or experiment.quantiles:
        raise InputError(
            "exact answers are steady-state means, not those of a trace, one firing or a quantile"
        )
    diagnostics.overload(model, steady=True)
    values, facts = _values(point, list(experiment.ratios), tolerance)
    warnings = list(experiment.doubts)
    if (error := facts["truncation_error"]) > tolerance:
        warnings.append(
            Notice("truncated", f"the limit on states leaves a relative error of about {error:.1g}")
        )
    if undefined := [name for name in experiment.ratios if not np.isfinite(values.get(name, 0)).all()]:
        message = (
            f"{some_of(undefined)} or a derivative is undefined: the model gave NaN, or has a corner here"
        )
        warnings.append(Notice("undefined", message))
    names = [name for name in experiment.ratios if name in values]
    if not names:
        raise InputError(f"there is no exact {', '.join(experiment.ratios)} for this model; use method auto")
    if missing := [name for name in experiment.ratios if name not in values]:
        warnings.append(Notice("undefined", f"there is no exact {', '.join(missing)} for this model"))
    general = Settings(seed=experiment.settings.seed).facts(Runner(progress=False))
    metrics = {name: Estimate.exactly(values[name][0]) for name in names}
    slopes = {name: [Sample.of_values(np.array([[slope]])) for slope in values[name][1:]] for name in names}

    def remeasure(moved: Point) -> dict[str, Estimate]:
        if any(float(load) >= 1 for load in moved.model.loads().values()):
            return effects.overloaded(metrics)
        after = _values(moved, names, tolerance)[0]
        return {
            name: Estimate.exactly(100 * (after[name][0] - value.mean) / abs(value.mean), "exact")
            for name, value in metrics.items()
            if value.mean
        }

    return Result(
        metrics=metrics,
        effects=effects.rank(point, metrics, slopes if point.names else {}, remeasure),
        gradients={
            name: {
                p: without_rounding(Estimate.exactly(slope, "exact"), abs(values[name][0]) / scale)
                for p, slope, scale in zip(point.names, values[name][1:], point.scales(), strict=True)
            }
            for name in names
        },
        parameters=experiment.parameters(),
        warnings=warnings,
        run={
            "model": type(plain(model)).__name__,
            "method": "exact",
            "steady_state": True,
            **facts,
            **general,
        },
    )


@host
def potentials(
    model: Any, metric: str | None = None, *, tolerance: float = 1e-4
) -> dict[tuple[int, ...], float]:
    """The solution g of the Poisson equation η + g = f + P g of a network or a chain, by state.

    A state is a tuple: each class's jobs (then, without preemption, who is served), or a chain's variables
    in alphabetical order. g is 0 in the first state, and counts cost over steps of the uniformized chain.
    States near the cutoff, which `tolerance` sets as for the mean, are distorted by it.
    """
    point = as_study(as_study(model).model).point().only([])
    diagnostics.overload(point.model, steady=True)
    chain_model = _as_chain(point.model)
    ratios = {name: ratio for name, ratio in metrics_of(chain_model).items() if ratio.denominator == "steps"}
    metric = metric or next(iter(ratios))
    if metric not in ratios:
        raise unknown("time-average metric", metric, ratios)
    chain = _converge(chain_model, point, [metric], tolerance)[0]
    values = chain.potentials(chain.observe(ratios[metric].sides()[0])[0].sum(axis=0))
    return dict(zip(map(tuple, chain.states.astype(int).tolist()), values.tolist(), strict=True))
