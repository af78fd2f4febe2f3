"""The (max, +) view of a system (Tu and Sun): events that wait for events, and the longest path through them."""

import graphlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..core.arrays import Real
from ..core.errors import InputError


class Link(NamedTuple):
    """`target`'s k-th event follows `source`'s (k - tokens)-th by the time of `operation`, or at once."""

    source: str
    target: str
    tokens: int
    operation: int | None


def firing_order(links: Sequence[Link]) -> dict[str, list[int]]:
    """The nodes, each after those that it waits for within one firing, with the links into it."""
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    incoming: dict[str, list[int]] = {}
    for i, link in enumerate(links):
        sorter.add(link.source)
        sorter.add(link.target, *([] if link.tokens else [link.source]))
        incoming.setdefault(link.target, []).append(i)
    try:
        return {node: incoming.get(node, []) for node in sorter.static_order()}
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise InputError(
            f"the cycle {cycle} holds no token, so it never fires; put one on an arc of it"
        ) from None


def last_nodes(links: Sequence[Link]) -> list[str]:
    """The nodes that can be a firing's latest event."""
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
    """

    operations: Sequence[str]
    links: Sequence[Link]
    times: tuple[str, ...]
    state: Sequence[tuple[str, int]] = ()
    ranked: bool = False

    def durations(self, paths: Mapping[str, np.ndarray]) -> Float[np.ndarray, "replication step operation"]:
        """The operations' times, from the `paths` that `sample_paths` gives."""
        return np.dstack([paths[name] for name in self.times])


class LongestPath(NamedTuple):
    makespan: Float[np.ndarray, " replication"]
    starts: Float[np.ndarray, "replication step operation"]
    critical: Bool[np.ndarray, "replication step operation"]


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


def _duration(link: Link, times: np.ndarray) -> np.ndarray:
    return np.zeros_like(times[0]) if link.operation is None else times[link.operation]


def longest_path(links: Sequence[Link], times: np.ndarray) -> LongestPath:
    """Through each replication of `times`, which are [replication, step, operation]."""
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
    return LongestPath(finishes.max(axis=0), starts, critical)
