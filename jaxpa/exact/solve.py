"""Picks the exact method for a model, and cuts an infinite chain off far enough out."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .. import limits, tree
from ..analysis import diagnostics, effects
from ..analysis.experiment import Experiment
from ..analysis.intervals import Sample
from ..analysis.settings import Settings
from ..engine import kernels
from ..engine.pure import quotient, sides
from ..engine.runner import Runner, host
from ..errors import InputError, Notice, unknown
from ..estimators.base import metrics_of
from ..models import JumpModel, Line, Model
from ..results import Estimate, Result
from ..study import Point, as_study
from ..tree import Real
from . import formulas
from .chain import Chain, TooManyStates
from .line_chain import LineChain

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


def _converge(
    model: JumpModel, point: Point, metrics: list[str], tolerance: float
) -> tuple[Chain, Values, float]:
    """Raise the cutoff until the error, judged from the last change and the tail's decay, is small."""
    ratios = {name: ratio for name, ratio in metrics_of(model).items() if name in metrics}
    columns = list(
        dict.fromkeys(["steps", *(c for ratio in ratios.values() for side in ratio.sides() for c in side)])
    )

    def at(cutoff: int) -> tuple[Chain, Values, float]:
        chain = Chain(model, cutoff)
        means = chain.means(columns, point.tangents)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = {
                name: np.append(*quotient(*sides(ratio, columns, means, 1))) for name, ratio in ratios.items()
            }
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


def solve(experiment: Experiment, tolerance: float = 1e-4) -> Result:
    """The steady state of an experiment's model. `tolerance` is the relative truncation error aimed at."""
    model, point = experiment.model, experiment.point
    if model.fixed_length() or experiment.quantiles:
        raise InputError(
            "exact answers are steady-state means, not those of a trace, one firing or a quantile"
        )
    diagnostics.overload(model, steady=True)
    facts: dict[str, Any] = {"truncation_error": 0.0}
    warnings = []
    if formula := formulas.formula_for(model):
        inputs = kernels.inputs_for(model)
        found, jacobian = _evaluate(formula, inputs.skeleton, inputs.values)
        values = {name: np.append(found[name], point.tangents @ np.asarray(jacobian[name])) for name in found}
    else:
        chain, values, error = _converge(_as_chain(model), point, list(experiment.ratios), tolerance)
        facts = {"truncation_error": float(error), "states": len(chain.states), "cutoff": chain.cutoff}
        if error > tolerance:
            warnings.append(
                Notice("truncated", f"the limit on states leaves a relative error of about {error:.1g}")
            )
    names = [name for name in experiment.ratios if name in values]
    if not names:
        raise InputError(f"there is no exact {', '.join(experiment.ratios)} for this model; use method auto")
    if missing := [name for name in experiment.ratios if name not in values]:
        warnings.append(Notice("undefined", f"there is no exact {', '.join(missing)} for this model"))
    general = Settings(seed=experiment.settings.seed).facts(Runner(progress=False))
    metrics = {name: Estimate.exactly(values[name][0]) for name in names}
    slopes = {name: [Sample.of_values(np.array([[slope]])) for slope in values[name][1:]] for name in names}
    return Result(
        metrics=metrics,
        effects=effects.rank(point, metrics, slopes if point.names else {}),
        gradients={
            name: {
                p: Estimate.exactly(slope, "exact")
                for p, slope in zip(point.names, values[name][1:], strict=True)
            }
            for name in names
        },
        parameters=experiment.parameters(),
        warnings=warnings,
        run={"model": type(model).__name__, "method": "exact", "steady_state": True, **facts, **general},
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
    point = as_study(model).point().only([])
    diagnostics.overload(point.model, steady=True)
    chain_model = _as_chain(point.model)
    ratios = {name: ratio for name, ratio in metrics_of(chain_model).items() if ratio.denominator == "steps"}
    metric = metric or next(iter(ratios))
    if metric not in ratios:
        raise unknown("time-average metric", metric, ratios)
    chain = _converge(chain_model, point, [metric], tolerance)[0]
    values = chain.potentials(chain.observe(ratios[metric].sides()[0])[0].sum(axis=0))
    return dict(zip(map(tuple, chain.states.astype(int).tolist()), values.tolist(), strict=True))
