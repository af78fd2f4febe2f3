"""One sample's performance as a function of a parameter, not only its slope at a point."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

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
    """A function of one parameter on fixed draws. Call it with a value or an array.

    Attributes:
        parameter: The name of the parameter.
        interval: The lowest and the highest value between which it is exact.
        corners: The values inside the interval at which it passes from one piece to the next, rising.
    """

    parameter: str
    interval: tuple[float, float]
    corners: Float[np.ndarray, " corner"]
    _function: Callable[[float], float] = field(repr=False)

    def __call__(self, value: ArrayLike) -> Float[np.ndarray, "..."] | float:
        return np.vectorize(self._function, otypes=[float])(value)[()]


_Path = Bool[np.ndarray, "step operation"]  # which operations lie on it


class _Mark(NamedTuple):
    """A value of the parameter, and the path that is critical there."""

    value: float
    path: _Path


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
    """The makespan of replication 0, as a function of one parameter.

    Each critical path gives one piece. Two paths' lengths cross at a corner, unless a third is longer there.
    For a scale parameter the pieces are straight and this finds them all. Otherwise a path can win and lose
    again between two points of the 32 that the search starts from, and would be missed.

    Args:
        model: A line, an event graph or a model with a `precedence`; or a study or a function that makes one.
        parameter: The name of the one that varies.
        low: Its lowest value.
        high: Its highest value.
        parameters: A dict of the parameters' values, which a function needs.
        length: The number of parts or firings; by default 1,000, or all that the model has.
        seed: The seed of the draws.

    Returns:
        A `Curve` that can be called from `low` to `high`.

    Example:
        >>> def line(cut):
        ...     return pa.Line(stations=[pa.Station(name="cut", service=cut), pa.Station(name="weld", service=3)])
        >>> curve = pa.makespan_curve(line, "cut", 1, 6, parameters={"cut": 2.0}, length=4)
        >>> curve([2, 5]).tolist(), curve.corners.round(6).tolist()
        ([14.0, 23.0], [3.0])
    """
    from scipy.optimize import brentq

    at, _ = _along(model, parameter, parameters)
    graph = precedence_of(at(low))
    if not low < high:
        raise InputError(f"low = {low:g} must be below high = {high:g}")
    if jumping := {name.partition("[")[0] for name, source in flat_sources(at(low)) if source.jumps}:
        first, last = (sample_paths(at(end), length=length, seed=seed) for end in (low, high))
        if any((first[f"draws.{name}"] != last[f"draws.{name}"]).any() for name in jumping):
            raise InputError(
                f"{parameter} moves a chance of failure or a discrete time, so the makespan may jump; use sweep"
            )

    def times(value: float) -> Float[np.ndarray, "step operation"]:
        return graph.durations(sample_paths(at(value), length=length, seed=seed))[0]

    def marks(*values: float) -> list[_Mark]:
        paths = longest_path(graph.links, np.stack([times(value) for value in values])).critical
        return [_Mark(value, path) for value, path in zip(values, paths, strict=True)]

    def lead(value: float, path: _Path, rival: _Path) -> float:
        each = times(value)
        return float(each[path & ~rival].sum() - each[rival & ~path].sum())

    def crossing(left: _Mark, right: _Mark) -> float:
        if lead(left.value, left.path, right.path) <= 0:
            return left.value
        if lead(right.value, left.path, right.path) >= 0:
            return right.value
        return brentq(lead, left.value, right.value, (left.path, right.path), xtol=1e-15 * (high - low))

    grid = marks(*np.linspace(low, high, 32))
    spans = list(itertools.pairwise(grid))
    pieces, noise = [_Mark(low, grid[0].path)], 1e-13 * times(high).sum()
    while spans := [(left, right) for left, right in spans if (left.path != right.path).any()]:
        middles = marks(*(crossing(left, right) for left, right in spans))
        unsettled = []
        for (left, right), middle in zip(spans, middles, strict=True):
            if lead(middle.value, middle.path, left.path) > noise:
                unsettled += [(left, middle), (middle, right)]
            else:
                pieces.append(_Mark(middle.value, right.path))
        spans = unsettled
    pieces.sort(key=lambda piece: piece.value)
    starts = np.array([piece.value for piece in pieces])

    def makespan(value: float) -> float:
        if not low <= value <= high:
            raise InputError(f"{parameter} = {value:g} is outside the curve's range, {low:g} to {high:g}")
        piece = pieces[int(np.searchsorted(starts, value, "right")) - 1]
        return float(times(value)[piece.path].sum())

    return Curve(parameter, (low, high), starts[1:], makespan)


@host
def local_expression(
    model: Subject, parameter: str, *, parameters: Parameters = None, length: int | None = None, seed: int = 0
) -> Curve:
    """Liu and Tu's local function expression: replication 0's mean sojourn time, as a weighted sum of its draws.

    Args:
        model: A queue without a capacity, or a study or a function that makes one.
        parameter: The name of the one that varies about its present value.
        parameters: A dict of the parameters' values, which a function needs.
        length: The number of customers; by default 1,000, or all of a trace.
        seed: The seed of the draws.

    Returns:
        A `Curve` that can be called anywhere. It is exact on its `interval`, where the weights stay as they are.
        The search for each end stops where the model ceases to be valid, or a thousand times the parameter's
        size away.

    Example:
        >>> def queue(time):
        ...     return pa.Queue(arrivals=2, service=time)
        >>> curve = pa.local_expression(queue, "time", parameters={"time": 1.0}, length=4)
        >>> float(curve(1.5)), round(curve.interval[1], 6)  # nobody waits until the service takes 2
        (1.5, 2.0)
    """
    at, centre = _along(model, parameter, parameters)
    nominal, scale = at(centre), abs(centre) or 1.0

    def draws(value: float) -> dict[str, Float[np.ndarray, "step ..."]]:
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
