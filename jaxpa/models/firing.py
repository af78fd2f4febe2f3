"""One firing of a large event graph, as a loop along a single row of times."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..core.arrays import Real
from ..solvers.maxplus import Link, firing_order, last_nodes
from ..xla import ring
from ..xla.longest import Visit, choices, follow, longest
from . import rows
from .rows import Row


class Fired(NamedTuple):
    elapsed: Real
    events: Row
    history: Row
    decisions: Bool[Array, " arc"]


class Firing:
    """Fires every node of a graph once, in a program that does not grow with the graph.

    Times count from the latest event so far. At a tie the earlier link wins.

    Args:
        links: What waits for what.

    Example:
        >>> links = [pa.kit.Link("start", "done", 0, 0), pa.kit.Link("done", "start", 1, 1)]
        >>> firing = pa.kit.Firing(links)
        >>> fired = firing.fire((5.0, 2.0), 0.0, firing.init())
        >>> float(fired.elapsed), fired.events.tolist()
        (7.0, [-5.0, 0.0])
    """

    def __init__(self, links: Sequence[Link]) -> None:
        # The row has the links, extra arcs that take no time, a zero, the origin, and the history. An extra arc leads
        # from the origin to each node that has no other, and to the latest event from each last node and the zero.
        order, last = firing_order(links), last_nodes(links)
        zero = len(links) + sum(not incoming for incoming in order.values()) + len(last) + 1
        extras, origin = iter(range(len(links), zero)), zero + 1
        past = sorted({(link.source, age + 1) for link in links for age in range(link.tokens)})
        places = {event: place for place, event in enumerate(past, origin + 1)}
        visits: list[Visit] = []

        def join(sources: dict[int, int]) -> int:
            """Visit some arcs into one node. The last of them ends up with its event."""
            arcs = list(sources)
            visits.extend(map(Visit, arcs, sources.values(), [arcs[0], *arcs]))
            return arcs[-1]

        for node, incoming in order.items():
            sources = {i: places[links[i].source, links[i].tokens] for i in incoming}
            places[node, 0] = join(sources or {next(extras): origin})
        self._latest = join({next(extras): end for end in [*(places[node, 0] for node in last), zero]})
        self._visits, self._origin = tuple(visits), origin
        self._events = [places[node, 0] for node in order]
        self._history = [places[node, age - 1] for node, age in past]

    def init(self) -> Row:
        """The history before the first firing: the earlier events that links wait for, by node, newest first."""
        return jnp.zeros(len(self._history)) if self._history else ()

    def fire(
        self, times: Row, origin: Real, history: Row, decisions: Bool[Array, " arc"] | None = None
    ) -> Fired:
        """The time `elapsed` to the latest event, the `events` and the `history` from there, and the `decisions`.

        Args:
            times: One for each link. The last links may have none, and then take no time.
            origin: When a node fires that waits for none.
            history: From `init`, or from the firing before.
            decisions: Those of a firing, to follow in place of comparing times. That is the rule for `perturb`.
        """
        durations = jnp.asarray(times)
        padded = lax.pad(durations, jnp.zeros((), durations.dtype), [(0, self._origin - len(durations), 0)])
        parts = [padded, rows.spread(jnp.asarray(origin, durations.dtype), durations[:1]), history]
        row = rows.join([jnp.asarray(part, durations.dtype) for part in parts if len(part)])
        if decisions is None:
            ends = longest(row, self._visits)
            decisions = choices(ends, self._visits)
        else:
            ends = follow(row, decisions, self._visits)
        ends, elapsed = ring.read(ends, self._latest)

        def from_latest(places: list[int]) -> Row:
            events = rows.take(ends, places)
            return rows.each(jnp.subtract, events, rows.spread(elapsed, events))

        history = from_latest(self._history) if self._history else ()
        return Fired(elapsed, from_latest(self._events), history, decisions)
