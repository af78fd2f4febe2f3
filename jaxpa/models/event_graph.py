"""Stochastic timed event graphs: project networks, assembly and fork-join systems."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core import limits
from ..core.arrays import Real, Tree, Truth
from ..core.errors import Notice, check_names, check_real, check_whole, some_of
from ..core.inheritance import redeclared
from ..core.labels import Label
from ..core.numerics import later, wins
from ..core.tree import static
from ..distributions import Distribution
from ..solvers.maxplus import Link, Paths, Precedence, firing_order, last_nodes
from . import rows
from .base import Draws, Model, Outputs, Part, Perturbation, Ratio, Sources, check_parts
from .completion import Completion, is_late
from .firing import Firing
from .names import look_alike
from .plots import Plot, gantt
from .rows import Row
from .words import TIME, with_units

_FEW_ARCS, _FEW_REPEATED_ARCS = 8, 16  # straight code is faster, which pays only over many firings


def _connected_parts(links: Sequence[Link]) -> list[set[str]]:
    parts: list[set[str]] = []
    for link in links:
        ends = {link.source, link.target}
        joined = ends.union(*(part for part in parts if part & ends))
        parts = [part for part in parts if not part & ends] + [joined]
    return parts


class Arc(Part):
    """An arc of an `EventGraph`: `target`'s k-th event comes at least `time` after `source`'s (k - tokens)-th.

    Args:
        source: The node that it leaves; `from` in a model file.
        target: The node that it leads to; `to` in a model file.
        time: How long it takes.
        tokens: How many firings `target` may be ahead of `source`.
        name: What it is called in paths and reports; by default `SOURCE->TARGET`.

    Example:
        >>> arc = pa.Arc(source="start", target="walls", time=pa.Uniform(low=4, high=6))
        >>> pa.EventGraph(arcs=[arc]).operations()
        ['start->walls']
    """

    source: str = static(key="from")
    target: str = static(key="to")
    time: Distribution
    tokens: int = static(default=0)
    name: str | None = static(default=None)

    def check(self) -> None:
        for node in (self.source, self.target):
            check_names("node", [node])
        self._set("tokens", check_whole("tokens", self.tokens, 0, limits.TOKENS))


class _State(NamedTuple):
    """Times count from the latest event so far."""

    origin: Real
    history: Tree  # a row of each node's earlier events, newest first; or with a `Firing`, its one row


class EventGraph(Model, kind="event_graph"):
    """A timed event graph: x_target(k) = max(x_source(k - tokens) + time) over the arcs.

    A step fires every node once. x(k) is 0 for k ≤ 0, and for a node with no arc into it. A graph without tokens
    fires once. The metrics are `makespan`, and `cycle_time` if there are tokens.

    Args:
        arcs: Its `Arc`s, which name the nodes. Every cycle needs a token.
        deadline: A finite run whose last event comes after it is late, which adds the metric `late_probability`.

    Example:
        >>> house = pa.EventGraph(
        ...     arcs=[
        ...         pa.Arc(source="start", target="walls", time=5),
        ...         pa.Arc(source="walls", target="done", time=3),
        ...         pa.Arc(source="start", target="done", time=7),
        ...     ]
        ... )
        >>> float(pa.simulate(house, seed=0, length=1, replications=1)["makespan"])
        8.0
    """

    arcs: tuple[Arc, ...]
    deadline: Real | None = None
    unit: ClassVar[str] = "firings"

    def check(self) -> None:
        check_parts("arcs", self.arcs, Arc, limits.ARCS)
        if (deadline := self._deadline()) is not None:
            check_real("deadline", deadline, at_least=0)
        seen: Counter[str] = Counter()
        named = []
        for arc in self.arcs:
            name = f"{arc.source}->{arc.target}"
            seen[name] += 1
            if seen[name] > 1:
                name = f"{name}#{seen[name]}"
            named.append(arc._with(name=name) if arc.name is None else arc)
        self._set("arcs", tuple(named))
        check_names("arc", [arc.name for arc in self.arcs])
        firing_order(self.links())

    def links(self) -> list[Link]:
        """The arcs as precedence relations between events."""
        return [Link(arc.source, arc.target, arc.tokens, i) for i, arc in enumerate(self.arcs)]

    def operations(self) -> list[str]:
        """The arcs' names."""
        return [str(arc.name) for arc in self.arcs]

    def operation_times(self, paths: Paths) -> Float[np.ndarray, "replication step operation"]:
        """The arcs' times, from the `paths` that `sample_paths` gives."""
        return self.precedence().durations(paths)

    def precedence(self) -> Precedence:
        return Precedence(self.operations(), self.links(), ("times",), ranked=True)

    def _deadline(self) -> Real | None:
        """A subclass that declares a field of that name gives it its own meaning."""
        return None if redeclared(self, "deadline") else self.deadline

    def as_completion(self) -> Completion:
        return Completion("makespan", None if self._deadline() is None else "deadline")

    def bias(self, method: str, metric: str, path: str) -> str | None:
        return None if self._deadline() is None else self.as_completion().bias(method, metric)

    def metric_labels(self) -> dict[str, Label]:
        return with_units(self.metrics(), makespan=TIME, cycle_time=TIME)

    def report_plots(self) -> dict[str, Plot]:
        return {"gantt": gantt(self.precedence(), 6, self.unit)}

    def nodes(self) -> list[str]:
        """The nodes, in the order of the "events" output."""
        return list(firing_order(self.links()))

    def structure_warnings(self) -> list[Notice]:
        """A mistyped node is a new one, at which paths end or start."""
        starts, ends = Counter(arc.source for arc in self.arcs), Counter(arc.target for arc in self.arcs)
        nodes = self.nodes()
        loose = [node for node in nodes if starts[node] + ends[node] == 1]
        twins = []
        for one in loose:
            # Two starts, or two ends, may well have similar names.
            opposite = starts if ends[one] else ends
            twins += [(one, other) for other in nodes if opposite[other] and look_alike(one, other)]
        parts = _connected_parts(self.links())
        if twins:
            one, other = twins[0]
            verb = "leaves" if ends[one] else "leads to"
            message = f"no arc {verb} {one!r}; is it the same node as {other!r}?"
        elif len(parts) > 1:
            listed = "; ".join(some_of([repr(node) for node in nodes if node in part]) for part in parts[:3])
            message = (
                f"the graph falls into {len(parts)} parts that no arc joins ({listed}); check the nodes' spelling, "
                "or give the parts a common start"
            )
        else:
            return []
        return [Notice("disconnected", message)]

    def sources(self) -> Sources:
        return {"times": tuple(arc.time for arc in self.arcs)}

    def _repeats(self) -> bool:
        return any(arc.tokens for arc in self.arcs)

    def metrics(self) -> dict[str, Ratio]:
        found = {"makespan": Ratio("elapsed", "runs")}
        if self._repeats():
            found["cycle_time"] = Ratio("elapsed")
        if self._deadline() is not None:
            found["late_probability"] = Ratio("late", "runs")
        return found

    def fixed_length(self) -> int | None:
        return super().fixed_length() if self._repeats() else 1

    def congestion(self, state: Tree) -> Real:
        """How many of the first tokens have been used up in `state`."""
        return sum((jnp.sum(times != state.origin) for times in jax.tree.leaves(state.history)), 0.0)

    def _is_long(self) -> bool:
        return len(self.arcs) > (_FEW_REPEATED_ARCS if self._repeats() else _FEW_ARCS)

    def init(self) -> Tree:
        if self._is_long():
            return _State(0.0, Firing(self.links()).init())
        depths: dict[str, int] = {}
        for arc in self.arcs:
            depths[arc.source] = max(arc.tokens, depths.get(arc.source, 0))
        return _State(0.0, {node: rows.zeros(depth) for node, depth in depths.items() if depth})

    def _fire(
        self, state: _State, times: Row, choose: Callable[[Real, Real], Real]
    ) -> tuple[_State, Outputs]:
        durations = rows.items(times)
        events: dict[str, Real] = {}

        def latest(candidates: list[Real]) -> Real:
            best = candidates[0]
            for candidate in candidates[1:]:
                best = choose(best, candidate)
            return best

        def begins(arc: Arc) -> Real:
            return state.history[arc.source][arc.tokens - 1] if arc.tokens else events[arc.source]

        for node, incoming in firing_order(self.links()).items():
            ends = [begins(self.arcs[i]) + durations[i] for i in incoming]
            events[node] = latest(ends) if ends else state.origin
        elapsed = latest([events[node] for node in last_nodes(self.links())] + [0.0])
        history = {
            node: rows.each(jnp.subtract, rows.behind(past, events[node]), rows.spread(elapsed, past))
            for node, past in state.history.items()
        }
        outputs = {
            "elapsed": elapsed,
            "events": tuple(time - elapsed for time in events.values()),
            "times": times,
        }
        return _State(state.origin - elapsed, history), outputs

    def _fire_in_a_loop(self, state: _State, times: Row, decisions: Tree = None) -> tuple[_State, Outputs]:
        elapsed, events, history, decisions = Firing(self.links()).fire(times, *state, decisions)
        outputs = {"elapsed": elapsed, "events": events, "times": times, "decisions": decisions}
        return _State(state.origin - elapsed, history), outputs

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        new, outputs = self._fire_once(state, draws)
        if (deadline := self._deadline()) is not None:  # counted in the one firing that passes it
            passes = is_late(-new.origin, deadline) & jnp.logical_not(is_late(-state.origin, deadline))
            outputs["late"] = jnp.where(passes, 1.0, 0.0)
        return new, outputs

    def _fire_once(self, state: _State, draws: Draws) -> tuple[_State, Outputs]:
        if self._is_long():
            return self._fire_in_a_loop(state, draws["times"])
        decisions: list[Truth] = []

        def compare(first: Real, second: Real) -> Real:
            decisions.append(wins(first, second))
            return later(first, second)

        new, outputs = self._fire(state, draws["times"], compare)
        return new, outputs | {"decisions": tuple(decisions)}

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        dstate, doutputs = self._follow(outputs["decisions"], d)
        return dstate, doutputs if self._deadline() is None else doutputs | {"late": 0.0}

    def _follow(self, made: Tree, d: Perturbation) -> tuple[_State, Outputs]:
        if self._is_long():
            return self._fire_in_a_loop(d.state, d.draws["times"], made)
        decisions = iter(made)

        def follow(first: Real, second: Real) -> Real:
            return jnp.where(next(decisions), first, second)

        return self._fire(d.state, d.draws["times"], follow)
