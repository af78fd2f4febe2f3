"""One sample's performance as a function of a parameter, not only its slope at a point."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..engine.paths import sample_paths
from ..engine.runner import host
from ..models import Model
from ..models.base import flat_sources
from ..solvers.maxplus import longest_path
from .maxplus import precedence_of
from .study import Parameters, Subject, as_study


@dataclass(frozen=True)
class Curve:
    """A function of one parameter on fixed draws, exact on `interval`. Call it with a value or an array.

    `corners` are the values inside the interval at which it passes from one piece to the next.
    """

    parameter: str
    interval: tuple[float, float]
    corners: np.ndarray
    _function: Callable[[float], float] = field(repr=False)

    def __call__(self, value: Any) -> Any:
        return np.vectorize(self._function, otypes=[float])(value)[()]


def _along(model: Subject, parameter: str, parameters: Parameters) -> tuple[Callable[[float], Model], float]:
    study = as_study(as_study(model, parameters), [parameter])
    return (lambda value: study.set({parameter: float(value)}).model), study.parameters[parameter].value


@host
def makespan_curve(
    model: Subject,
    parameter: str,
    low: float,
    high: float,
    *,
    parameters: Parameters = None,
    length: int | None = None,
    seed: int = 0,
) -> Curve:
    """The makespan of replication 0 of a line or an event graph, for `parameter` from `low` to `high`.

    Each critical path gives one piece. Two paths' lengths cross at a corner, unless a third is longer there.
    For a scale parameter the pieces are straight and this finds them all. Otherwise a path can win and lose
    again between two points of the 32 that the search starts from, and would be missed.
    """
    from scipy.optimize import brentq

    at = _along(model, parameter, parameters)[0]
    graph = precedence_of(at(low))
    if not low < high:
        raise InputError(f"low = {low:g} must be below high = {high:g}")
    if jumping := {name.partition("[")[0] for name, source in flat_sources(at(low)) if source.jumps}:
        first, last = (sample_paths(at(end), length=length, seed=seed) for end in (low, high))
        if any((first[f"draws.{name}"] != last[f"draws.{name}"]).any() for name in jumping):
            raise InputError(f"{parameter} moves a chance of failure, so the makespan jumps; use sweep")

    def times(value: float) -> np.ndarray:
        return graph.durations(sample_paths(at(value), length=length, seed=seed))[0]

    def best(*values: float) -> np.ndarray:
        return longest_path(graph.links, np.stack([times(value) for value in values])).critical

    def lead(value: float, path: np.ndarray, rival: np.ndarray) -> float:
        each = times(value)
        return float(each[path & ~rival].sum() - each[rival & ~path].sum())

    grid = np.linspace(low, high, 32)
    spans = list(itertools.pairwise(zip(grid, best(*grid), strict=True)))
    pieces, noise = [(low, spans[0][0][1])], 1e-13 * times(high).sum()
    while spans := [(left, right) for left, right in spans if (left[1] != right[1]).any()]:
        crossings = []
        for (a, before), (b, after) in spans:
            ties = [end for end, sign in ((a, 1), (b, -1)) if sign * lead(end, before, after) <= 0]
            crossings.append(
                ties[0] if ties else brentq(lead, a, b, (before, after), xtol=1e-15 * (high - low))
            )
        unsettled = []
        for (left, right), crossing, path in zip(spans, crossings, best(*crossings), strict=True):
            if lead(crossing, path, left[1]) > noise:
                unsettled += [(left, (crossing, path)), ((crossing, path), right)]
            else:
                pieces.append((crossing, right[1]))
        spans = unsettled
    pieces.sort(key=lambda piece: piece[0])
    starts = np.array([start for start, _ in pieces])

    def makespan(value: float) -> float:
        if not low <= value <= high:
            raise InputError(f"{parameter} = {value:g} is outside the curve's range, {low:g} to {high:g}")
        return float(times(value)[pieces[int(np.searchsorted(starts, value, "right")) - 1][1]].sum())

    return Curve(parameter, (low, high), starts[1:], makespan)


@host
def local_expression(
    model: Subject, parameter: str, *, parameters: Parameters = None, length: int | None = None, seed: int = 0
) -> Curve:
    """Liu and Tu's local function expression: replication 0's mean sojourn time, as a weighted sum of its draws.

    It can be called anywhere, and is exact on its `interval`, where the weights stay as they are. The search
    for each end stops where the model ceases to be valid, or a thousand times the parameter's size away.
    """
    at, centre = _along(model, parameter, parameters)
    nominal, scale = at(centre), abs(centre) or 1.0

    def draws(value: float) -> dict[str, np.ndarray]:
        paths = sample_paths(at(value), length=length, seed=seed)
        return {name: paths[f"draws.{name}"][0] for name in nominal.sources()}

    weights = nominal.local_weights(draws(centre))
    if weights is None:
        raise InputError("the local function expression is that of a queue without a capacity")

    def holds(value: float) -> bool:
        try:
            moved = nominal.local_weights(draws(value)) or {}
        except InputError:
            return False
        return all(np.array_equal(moved[name], each) for name, each in weights.items())

    def mean_time(value: float) -> float:
        drawn = draws(value)
        return float(sum((each * drawn[name]).sum() / len(each) for name, each in weights.items()))

    def end(sign: int) -> float:
        inside, outside = 0.0, 1e-9 * scale
        while outside < 1e3 * scale and holds(centre + sign * outside):
            inside, outside = outside, 2 * outside
        while outside - inside > 1e-13 * max(scale, outside):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if holds(centre + sign * middle) else (inside, middle)
        return centre + sign * inside

    return Curve(parameter, (end(-1), end(1)), np.array([]), mean_time)
