"""The (max, +) view of a line or an event graph (Tu and Sun): state matrices and critical paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..core import limits, tree
from ..core.errors import InputError
from ..core.results import Estimate
from ..core.streams import Streams
from ..core.tree import Real
from ..engine.paths import Recorder, sample_paths
from ..engine.runner import host
from ..estimators.sampler import Sampler
from ..models import EventGraph, Line
from ..models.event_graph import Link, firing_order, last_nodes
from ..models.rebuilt import plain
from .intervals import Sample
from .study import Point, as_study


def maxplus_product(left: Real, right: Real) -> Real:
    """The (max, +) product of a matrix with a matrix or a vector: max over k of left[i, k] + right[k, j].

    -inf is the zero of this algebra. NumPy arrays give a NumPy array, and JAX arrays a JAX one.
    """
    left, right = (each if hasattr(each, "ndim") else np.asarray(each, float) for each in (left, right))
    if right.ndim == 1:
        return maxplus_product(left, right[:, None])[..., 0]
    if left.shape[-1] != right.shape[-2]:
        raise InputError(f"matrices of shapes {left.shape} and {right.shape} cannot be multiplied")
    return (left[..., :, :, None] + right[..., None, :, :]).max(axis=-2)


def graph_model(model: Any) -> Line | EventGraph:
    if not isinstance(model, Line | EventGraph):
        raise InputError(f"only a line or an event graph has a critical path, not a {type(model).__name__}")
    return model


@host
def state_matrices(line: Line, *, length: int | None = None, seed: int = 0) -> np.ndarray:
    """A(1), ..., A(length) of replication 0, where x(k) = A(k) ⊗ x(k - 1) and x(0) = 0.

    x(k) starts with each station's k-th departure. With finite buffers the earlier departures that blocking
    looks back to follow, a step further back for each `len(stations)` places. With arrivals, the last place
    is the k-th arrival.
    """
    if not isinstance(line, Line):
        raise InputError(f"state matrices are those of a line, not of a {type(line).__name__}")
    times, links = line.operation_times(sample_paths(line, length=length, seed=seed))[0], line.links()
    depth = max(link.tokens for link in links)
    places = [(f"{station.name} releases", age) for age in range(depth) for station in line.stations]
    places += [("arrival", 0)] * (line.arrivals is not None)
    if len(times) * len(places) ** 2 > limits.STORED_NUMBERS:
        raise InputError(
            f"{len(times):,} matrices of size {len(places)} are too large to store; shorten the length"
        )
    unit = np.where(np.eye(len(places), dtype=bool), 0, -np.inf)
    known = {(node, age + 1): np.tile(unit[i], (len(times), 1)) for i, (node, age) in enumerate(places)}
    for node, incoming in firing_order(links).items():
        terms = [
            known[links[i].source, links[i].tokens] + _duration(links[i], times.T)[:, None] for i in incoming
        ]
        known[node, 0] = np.max(terms, axis=0)
    return np.stack([known[place] for place in places], axis=1)


def _duration(link: Link, times: np.ndarray) -> np.ndarray:
    return np.zeros_like(times[0]) if link.operation is None else times[link.operation]


def longest_path(links: Sequence[Link], times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From `times` [replication, step, operation]: the makespans, each operation's start, and who is critical."""
    order, (count, steps, _) = firing_order(links), times.shape
    events = {node: np.zeros((steps, count)) for node in order}
    winners = {node: np.zeros((steps, count), np.int16) for node in order}
    starts, zero = np.zeros_like(times), np.zeros(count)
    for k in range(steps):
        now = times[:, k].T
        for node, incoming in order.items():
            for place, link in enumerate(links[i] for i in incoming):
                begins = events[link.source][k - link.tokens] if k >= link.tokens else zero
                if link.operation is not None:
                    starts[:, k, link.operation] = begins
                    begins = begins + now[link.operation]
                better = begins > events[node][k] if place else slice(None)  # the first wins a tie
                events[node][k, better], winners[node][k, better] = begins[better], place
    ends = last_nodes(links)
    finishes = np.stack([events[node] for node in ends], axis=1)[::-1].reshape(-1, count)
    back, end = np.divmod(finishes.argmax(axis=0), len(ends))
    reached = {node: np.zeros((steps, count), bool) for node in order}
    for i, node in enumerate(ends):
        reached[node][steps - 1 - back, np.arange(count)] = end == i
    critical = np.zeros(times.shape, bool)
    for k in reversed(range(steps)):
        for node, incoming in reversed(order.items()):
            for place, link in enumerate(links[i] for i in incoming) if reached[node][k].any() else ():
                taken = reached[node][k] & (winners[node][k] == place)
                if link.operation is not None:
                    critical[:, k, link.operation] = taken
                if k >= link.tokens:
                    reached[link.source][k - link.tokens] |= taken
    return finishes.max(axis=0), starts, critical


def _gradients(point: Point, critical: np.ndarray, paths: dict[str, np.ndarray], seed: int) -> np.ndarray:
    """The sum of dp/dθ over the path's operations (Tu and Sun, eq. 23): [replication, parameter]."""
    model, (count, steps, operations) = point.model, critical.shape
    sampler, streams = Sampler(model, jnp.float64), Streams(seed=seed, replications=np.arange(count))
    uniforms = sampler.uniforms(streams, sampler.keys(streams), jnp.arange(steps))
    owners = tree.fill(model, range(len(tree.inputs(model))))  # each input replaced by its number
    by_input = np.zeros((count, len(tree.inputs(model))))
    for group, sources, places, u in zip(
        sampler.groups, sampler.members(model), sampler.members(owners), uniforms, strict=True
    ):
        for place, source, numbers, each in zip(group.places, sources, places, u, strict=True):
            if group.entry == "failures" or (
                group.entry == "repairs" and not paths["draws.failures"][..., place].any()
            ):
                continue
            weight = critical[..., operations - 1 if group.entry == "arrivals" else place]
            weight = weight * paths["draws.failures"][..., place] if group.entry == "repairs" else weight
            partials = tree.inputs(source._with(**source.partials(each, source.tabulate())))
            for name, number in tree.inputs(numbers).items():
                by_input[:, number] += (np.asarray(partials[name]).T * weight).sum(axis=1)
    return by_input @ point.tangents.T


def _shares(operations: list[str], critical: np.ndarray) -> dict[str, Estimate]:
    return dict(zip(operations, Sample.of_values(critical.mean(axis=1)).estimates(), strict=True))


def criticality(graph: EventGraph, steps: int, replications: int, seed: int) -> dict[str, Estimate]:
    times = Recorder(graph, seed, replications, steps, ("times",)).whole()["times"]
    return _shares(graph.operations(), longest_path(graph.links(), times)[2])


@dataclass(frozen=True)
class CriticalPath:
    """From `critical_path`. Arrays are [replication, step, operation], in the order of `operations`."""

    operations: list[str]
    starts: np.ndarray
    times: np.ndarray
    critical: np.ndarray
    makespan: np.ndarray  # [replication]
    gradient: dict[str, np.ndarray]  # of the makespan, by parameter: [replication]

    @property
    def probability(self) -> np.ndarray:
        """[step, operation]: the chance of lying on the critical path."""
        return self.critical.mean(axis=0)

    @property
    def criticality(self) -> dict[str, Estimate]:
        """For each station or arc, the chance that one of its operations, taken at random, is critical."""
        return _shares(self.operations, self.critical)

    @property
    def bottleneck(self) -> str:
        """The station or arc that takes up most of the critical path's time."""
        return self.operations[int((self.critical * self.times).sum(axis=(0, 1)).argmax())]


@host
def critical_path(
    model: Any, *, parameters: Any = None, length: int | None = None, replications: int = 1, seed: int = 0
) -> CriticalPath:
    """The longest path through each replication of a line or an event graph, and the gradient read from it.

    A chance of failure moves the path in jumps, so `gradient` leaves it out, as it does a parameter that moves
    observed data: use `estimate` for those.
    """
    point = as_study(model, parameters).point()
    graph = graph_model(plain(point.model))
    paths = sample_paths(graph, length=length, replications=replications, seed=seed)
    times = graph.operation_times(paths)
    makespan, starts, critical = longest_path(graph.links(), times)
    inputs = tree.inputs(graph)
    on_path = {i for i, path in enumerate(inputs) if not path.endswith(".failure_probability")}
    point = point.only([p for p, support in enumerate(point.supports) if on_path.issuperset(support)])
    point = point._replace(model=graph, tangents=point.tangents[:, : len(inputs)])
    gradient = (
        dict(zip(point.names, _gradients(point, critical, paths, seed).T, strict=True)) if point.names else {}
    )
    return CriticalPath(graph.operations(), starts, times, critical, makespan, gradient)
