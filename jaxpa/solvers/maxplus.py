"""The (max, +) view of a system (Tu and Sun): events that wait for events, and the longest path through them."""

import graphlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Bool, Float, Shaped
from numpy.typing import ArrayLike

from ..core.errors import InputError

Paths = Mapping[str, Shaped[np.ndarray, "replication step *row"]]  # by output or source
Matrices = Float[Array, "..."] | Float[np.ndarray, "..."]


class Link(NamedTuple):
    """One event waits for another: `target`'s k-th follows `source`'s (k - tokens)-th.

    Args:
        source: The node that is waited for.
        target: The node that waits.
        tokens: How many steps `target` may be ahead of `source`.
        operation: The place in `Precedence.operations` of the time between them, or None if there is none.

    Example:
        >>> pa.EventGraph(arcs=[pa.Arc(source="start", target="done", time=5)]).links()
        [Link(source='start', target='done', tokens=0, operation=0)]
    """

    source: str
    target: str
    tokens: int
    operation: int | None


def firing_order(links: Sequence[Link]) -> dict[str, list[int]]:
    """The nodes, each after those that it waits for within one firing. A cycle without a token is refused.

    Args:
        links: What waits for what.

    Returns:
        For each node in that order, the places in `links` of the links into it.

    Example:
        >>> pa.kit.firing_order([pa.kit.Link("walls", "roof", 0, 0), pa.kit.Link("start", "walls", 0, 1)])
        {'start': [], 'walls': [1], 'roof': [0]}
    """
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    incoming: dict[str, list[int]] = {}
    for i, link in enumerate(links):
        sorter.add(link.source)
        sorter.add(link.target)
        if not link.tokens:
            sorter.add(link.target, link.source)
        incoming.setdefault(link.target, []).append(i)
    try:
        return {node: incoming.get(node, []) for node in sorter.static_order()}
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise InputError(
            f"the cycle {cycle} holds no token, so it never fires; put one on an arc of it"
        ) from None


def last_nodes(links: Sequence[Link]) -> list[str]:
    """The nodes that can be a firing's latest event.

    Args:
        links: What waits for what.

    Returns:
        Those that nothing waits for within one firing, in firing order.

    Example:
        >>> pa.kit.last_nodes([pa.kit.Link("start", "done", 0, 0), pa.kit.Link("done", "start", 1, None)])
        ['done']
    """
    followed = {link.source for link in links if not link.tokens}
    return [node for node in firing_order(links) if node not in followed]


class Precedence(NamedTuple):
    """A model as events that wait for one another, which gives it a critical path and a Gantt chart.

    Args:
        operations: The names of the timed operations.
        links: What waits for what. A link's `operation` is a place in `operations`.
        times: The outputs that hold the operations' times, in that order. Each is a number or a row, and
            is computed from the step's draws and the inputs alone.
        state: The events that make up a (max, +) state, each with its age in steps, for `state_matrices`.
        ranked: Whether every run reports each operation's chance of being critical.
        by_slack: For a model of one step: whether all paths that tie count as critical, and not only the first.

    Example:
        >>> links = [pa.kit.Link("start", "done", 0, 0), pa.kit.Link("done", "start", 1, None)]
        >>> graph = pa.kit.Precedence(["bake"], links, times=("baking",))
        >>> graph.durations({"baking": [[3.0, 4.0]]}).tolist()
        [[[3.0], [4.0]]]
    """

    operations: Sequence[str]
    links: Sequence[Link]
    times: tuple[str, ...]
    state: Sequence[tuple[str, int]] = ()
    ranked: bool = False
    by_slack: bool = False

    def durations(self, paths: Paths) -> Float[np.ndarray, "replication step operation"]:
        """The operations' times, from the `paths` that `sample_paths` gives."""
        return np.dstack([paths[name] for name in self.times])


class LongestPath(NamedTuple):
    makespan: Float[np.ndarray, " replication"]
    starts: Float[np.ndarray, "replication step operation"]
    critical: Bool[np.ndarray, "replication step operation"]


def _as_array(values: ArrayLike) -> Matrices:
    return cast(Matrices, values) if hasattr(values, "ndim") else np.asarray(values, float)


def maxplus_product(left: ArrayLike, right: ArrayLike) -> Matrices:
    """The (max, +) product: the largest over k of left[i, k] + right[k, j]. -inf is the zero of this algebra.

    Args:
        left: A matrix, or a stack of them.
        right: The same, or a vector.

    Returns:
        The product. NumPy arrays and lists give a NumPy array, and JAX arrays a JAX one.

    Example:
        >>> pa.maxplus_product([[2, 5], [3, 3]], [1, 0]).tolist()
        [5.0, 4.0]
    """
    left, right = _as_array(left), _as_array(right)
    if right.ndim == 1:
        return maxplus_product(left, right[:, None])[..., 0]
    if left.shape[-1] != right.shape[-2]:
        raise InputError(f"matrices of shapes {left.shape} and {right.shape} cannot be multiplied")
    return (left[..., :, :, None] + right[..., None, :, :]).max(axis=-2)


def transition_matrices(
    graph: Precedence, times: Float[np.ndarray, "step operation"]
) -> Float[np.ndarray, "step place place"]:
    """A(k) in x(k) = A(k) ⊗ x(k - 1), where x is the graph's `state`."""
    unit = np.where(np.eye(len(graph.state), dtype=bool), 0, -np.inf)
    known = {(node, age + 1): np.tile(unit[i], (len(times), 1)) for i, (node, age) in enumerate(graph.state)}
    for node, incoming in firing_order(graph.links).items():
        links = [graph.links[i] for i in incoming]
        terms = [known[link.source, link.tokens] + _duration(link, times.T)[:, None] for link in links]
        known[node, 0] = np.max(terms, axis=0)
    return np.stack([known[place] for place in graph.state], axis=1)


def _duration(link: Link, times: Float[np.ndarray, "operation step"]) -> Float[np.ndarray, " step"]:
    return np.zeros_like(times[0]) if link.operation is None else times[link.operation]


def longest_path(
    links: Sequence[Link], times: Float[np.ndarray, "replication step operation"]
) -> LongestPath:
    """Through each replication of `times`."""
    order = firing_order(links)
    count, steps, _ = times.shape
    events = {node: np.zeros((steps, count)) for node in order}
    winners = {node: np.zeros((steps, count), np.int16) for node in order}
    by_step = np.ascontiguousarray(np.moveaxis(times, 0, -1))  # the replications side by side, for speed
    starts, zero = np.zeros_like(by_step), np.zeros(count)
    for k, now in enumerate(by_step):
        for node, incoming in order.items():
            for place, link in enumerate(links[i] for i in incoming):
                begins = events[link.source][k - link.tokens] if k >= link.tokens else zero
                if link.operation is not None:
                    starts[k, link.operation] = begins
                    begins = begins + now[link.operation]
                better = begins > events[node][k] if place else True  # the first wins a tie
                events[node][k] = np.where(better, begins, events[node][k])
                winners[node][k] = np.where(better, place, winners[node][k])
    ends = last_nodes(links)
    finishes = np.stack([events[node] for node in ends], axis=1)[::-1].reshape(-1, count)
    back, end = np.divmod(finishes.argmax(axis=0), len(ends))
    reached = {node: np.zeros((steps, count), bool) for node in order}
    for i, node in enumerate(ends):
        reached[node][steps - 1 - back, np.arange(count)] = end == i
    critical = np.zeros(by_step.shape, bool)
    for k in reversed(range(steps)):
        for node, incoming in reversed(order.items()):
            if not reached[node][k].any():
                continue
            for place, link in enumerate(links[i] for i in incoming):
                taken = reached[node][k] & (winners[node][k] == place)
                if link.operation is not None:
                    critical[k, link.operation] = taken
                if k >= link.tokens:
                    reached[link.source][k - link.tokens] |= taken
    return LongestPath(finishes.max(axis=0), np.moveaxis(starts, -1, 0), np.moveaxis(critical, -1, 0))


def without_slack(
    links: Sequence[Link], times: Float[np.ndarray, "replication 1 operation"]
) -> Bool[np.ndarray, "replication 1 operation"]:
    """The operations of a single firing that lie on any longest path, up to rounding."""
    makespan, starts, _ = longest_path(links, times)
    backward = [link._replace(source=link.target, target=link.source) for link in links]
    _, remainders, _ = longest_path(backward, times)
    return starts + times + remainders >= makespan[:, None, None] * (1 - 1e-11)
