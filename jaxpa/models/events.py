"""An event loop that vectorizes: a generalized semi-Markov process.

Each clock holds the time that it has left, drawn before it is needed. A step finds the least by comparing, and
replaces only the clock that rang, so it costs one draw however many clocks the event starts.
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arithmetic import uncompiled
from ..core.arrays import Real, Tree, Truth
from ..core.errors import InputError, Notice
from ..core.traits import traits
from ..core.tree import data
from ..distributions import Distribution
from ..distributions.base import mean_of, tie_slack
from ..distributions.selection import pick
from ..xla.hints import once
from . import counted, rows
from .base import Cycle, Draws, Model, Outputs, Sources, tail_chance
from .clocks import NEVER, UNSET, Clock, Slots, excess
from .rows import Row


class _State(NamedTuple):
    left: Row  # for each slot. Those of one clock are neighbours, in the order in which they start
    drawn: Row  # for each clock, how many draws it has had
    system: Tree
    edges: tuple[Real, ...]  # in a timed run: how long until measuring starts, and until it stops


def _beside(value: Real | Truth, leaf: Real) -> Tree:
    """One number of a replication, ready for arithmetic with a number or a row."""
    return rows.spread(value, jnp.asarray(leaf)) if jnp.ndim(leaf) == 1 else value


def _weighted(outputs: Outputs, weight: Real) -> Outputs:
    return jax.tree.map(lambda leaf: leaf * _beside(weight, leaf), outputs)


class EventModel(Model):
    """A system that goes from event to event, with times of any distribution. A step is one event.

    Subclass it, declare the fields, and write `clocks`, `start`, `running`, `fire`, `observe` and `metrics`. A metric
    is a `Ratio` of what `observe` and `fire` give, and of `"time"`. The option `horizon` then works too.

    A clock that is stopped keeps what it has left. At a tie, the clock that is listed first rings first. The n-th
    time of a clock is its n-th draw, whatever the others do. Gradients come from differences, since a path usually
    jumps when two events change places. Where it does not, let `bias` return None, and they come from autodiff.

    Attributes:
        ignores_no_clock: Set it to True if `fire` changes and counts nothing when `clock` is -1, to save the test.

    Example:
        >>> class Desk(pa.kit.EventModel):
        ...     gap: pa.Distribution
        ...     service: pa.Distribution
        ...     def clocks(self):
        ...         return [pa.kit.Clock(self.gap), pa.kit.Clock(self.service)]
        ...     def start(self):
        ...         return 0.0
        ...     def running(self, present):
        ...         return 1.0, pa.earlier(present, 1.0)
        ...     def fire(self, present, clock, chance):
        ...         return present + (clock == 0) - (clock == 1), {"served": clock == 1}
        ...     def observe(self, present):
        ...         return {"present": present}
        ...     def metrics(self):
        ...         return {"wip": pa.Ratio("present", "time"), "throughput": pa.Ratio("served", "time")}
        >>> desk = Desk(gap=pa.Exponential(mean=2), service=pa.Exponential(mean=1))
        >>> round(pa.estimate(desk, method="none", replications=64).metrics["wip"].mean, 1)
        1.0
    """

    _horizon: tuple[Real, ...] = data(default=(), repr=False)

    unit: ClassVar[str] = "events"
    ignores_no_clock: ClassVar[bool] = False

    def clocks(self) -> Sequence[Clock]:
        """The kinds of event."""
        raise NotImplementedError

    def start(self) -> Tree:
        """The system at time 0. All its clocks are new."""
        raise NotImplementedError

    def running(self, system: Tree) -> Row:
        """For each clock, how many copies run in `system`. A tuple compiles to straight code, an array to loops."""
        raise NotImplementedError

    def fire(self, system: Tree, clock: Real, chance: Real) -> tuple[Tree, Outputs]:
        """The system after an event, and what the event counts, such as a departure.

        Args:
            system: Before the event.
            clock: The place of the one that rang, from 0, as a real number.
            chance: A uniform number for the event's choices, such as a route.
        """
        raise NotImplementedError

    def observe(self, system: Tree) -> Outputs:
        """The levels that hold in `system` until the next event, such as the jobs present, to sum over time."""
        raise NotImplementedError

    def takes_chances(self) -> bool:
        """Whether `fire` uses its `chance`. If not, and all times are constant, one replication is enough."""
        return True

    def slots_in_use(self) -> Row | None:
        """For `under_maxima`: how many of its slots each clock uses, as data. By default all.

        The paths and draws are then those of a model with only these slots, and without the clocks that use none.
        """
        return None

    def sources(self) -> Sources:
        return {"key": counted.Key(matters=self.takes_chances() or any(c.time.random for c in self.clocks()))}

    def counted_sources(self) -> Mapping[str, Distribution]:
        clocks = self.clocks()
        names = [each.name for each in clocks]
        distinct = all(names) and len(set(names)) == len(names)
        return {
            each.name if distinct else f"{each.name} clock {i}".strip(): each.time
            for i, each in enumerate(clocks)
        }

    def bias(self, method: str, metric: str, path: str) -> str | None:
        if traits(method).pathwise:
            return "a small change lets two events change places, and the whole path jumps"
        return "its draws are made as they are needed, and have no scores" if traits(method).scored else None

    def output_alarms(self) -> Mapping[str, Notice]:
        message = "`running` asked for more copies of a clock than its `most`, so these figures may be off; raise that"
        return {"capped": Notice("truncated", message)}

    def difference_step(self) -> float | None:
        return 0.05  # paths that have jumped stay apart, so the error falls in proportion to the step

    def usual_steps(self) -> int:
        clocks = self.clocks()
        return max(10_000, 500 * len(clocks), 64 * sum(each.slots() for each in clocks))

    def least_warmup(self) -> int:
        return 16 * sum(each.slots() for each in self.clocks())

    def _first_rates(self) -> Float[Array, " clock"]:
        """How often each clock rings while the system is as it starts."""
        means = rows.stack([mean_of(each.time) for each in self.clocks()])
        return jnp.asarray(self.running(self.start()), float) / jnp.where(means > 0, means, jnp.inf)

    def _pace(self) -> tuple[Float[np.ndarray, " clock"], float]:
        """The first rates, and roughly the events in a time unit, if the other clocks come to ring as often."""
        rates = np.asarray(uncompiled(self._first_rates, self))
        return rates, float(rates.sum()) * len(rates) / (int(np.count_nonzero(rates)) or 1)

    def regular_cycles(self) -> Mapping[str, Cycle]:
        """The clocks that run from the start."""
        rates, pace = self._pace()
        return {
            f"the times of {name}": Cycle.of(float(mean_of(time)) * pace, time)
            for (name, time), rate in zip(self.counted_sources().items(), rates, strict=True)
            if rate > 0
        }

    def rare_chances(self) -> dict[str, float]:
        _, pace = self._pace()
        return {
            f"a long draw of {name}": tail_chance(*time.tail_moments()) / max(float(mean_of(time)) * pace, 1)
            for name, time in self.counted_sources().items()
        }

    def congestion(self, state: Tree) -> Real:
        return sum(
            jnp.sum(jnp.asarray(level, float)) for level in jax.tree.leaves(self.observe(state.system))
        )

    def as_timed(self) -> Self | None:
        return self.between(0.0, math.inf)

    def between(self, start: float, stop: float) -> Self:
        return self._with(_horizon=(start, stop))

    def step_duration(self) -> Real | None:
        """At the first pace. A system that fills grows busier, and its run then goes on."""
        if not self._horizon:
            return None
        rate = self._first_rates().sum()
        return jnp.where(rate > 0, 1 / rate, rows.stack([mean_of(each.time) for each in self.clocks()]).max())

    def _slack(self) -> Real:
        """Sums of constant times miss the end of the run by their rounding."""
        _, stop = self._horizon
        return 1e-10 * jnp.minimum(stop, NEVER)

    def finished(self, state: Tree) -> Truth:
        return state.edges[1] < -self._slack() if state.edges else True

    def init(self) -> Tree:
        clocks, system = self.clocks(), self.start()
        running, slots = self.running(system), Slots.of(clocks)
        if len(running) != len(clocks):
            raise InputError(
                f"running gives {len(running)} numbers for {len(clocks)} clocks; give one for each"
            )
        left: Tree = [UNSET] * len(slots.clock)
        drawn: Tree = [0.0] * len(clocks)
        if (used := self.slots_in_use()) is not None:
            used = jnp.asarray(used, float)
            left = jnp.where(np.array(slots.rank) < used[np.array(slots.clock)], UNSET, NEVER)
            drawn = counted.first_counts(used > 0)
        if isinstance(running, tuple | list):
            return _State(tuple(left), tuple(drawn), system, self._horizon)
        return _State(jnp.asarray(left, float), jnp.asarray(drawn, float), system, self._horizon)

    def _measured(self, edges: tuple[Real, ...], time: Real) -> tuple[Real, Real | None]:
        """How much of a step's time is measured, and in a timed run whether the event at its end is."""
        if not edges:
            return time, None
        (until_start, until_stop), (start, _), slack = edges, self._horizon, self._slack()
        inside = ((time > until_start + slack) | (start == 0)) & (time <= until_stop + slack)
        first, last = (jnp.where(edge < time, jnp.where(edge > 0, edge, 0.0), time) for edge in edges)
        return once((last - first, jnp.where(inside, 1.0, 0.0)))

    def _fired(self, system: Tree, clock: Real, chance: Real) -> tuple[Tree, Outputs]:
        new, counts = self.fire(system, clock, chance)
        if self.ignores_no_clock:
            return new, counts
        new = jax.tree.map(lambda new, old: jnp.where(_beside(clock >= 0, old), new, old), new, system)
        return new, _weighted(counts, jnp.where(clock >= 0, 1.0, 0.0))

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        clocks, running = self.clocks(), self.running(state.system)
        slots, running = Slots.of(clocks), tuple(running) if isinstance(running, list) else running
        kept: Sequence[Real] = [float(each.slots()) for each in clocks]
        if max(kept) > 1 and (used := self.slots_in_use()) is not None:
            slots, kept = slots.using(used), rows.listed(used)
        speeds = slots.speeds(running)
        due, marked = slots.first_to_ring(state.left, speeds, tie_slack(*(each.time for each in clocks)))
        rang, is_event = once(jnp.floor(marked)), due > -NEVER
        time, clock = once((jnp.where(is_event, due, 0.0), jnp.where(is_event, rang, -1.0)))

        count = once(rows.at(state.drawn, rang))
        fresh = once(counted.draw([each.time for each in clocks], draws, rang, count))
        left = slots.after(state.left, speeds, time, marked, fresh)
        drawn = rows.each(jnp.add, state.drawn, rows.one_at(rang, state.drawn))

        rings_before = count - pick(kept, rang)
        system, counts = self._fired(state.system, clock, counted.chance(draws["key"], rang, rings_before))
        levels = self.observe(state.system)
        if twice := sorted(levels.keys() & counts.keys() | {"time", "capped"} & {*levels, *counts}):
            raise InputError(
                f"two of observe, fire and the loop itself use the name {twice[0]!r}; rename one"
            )
        measured, inside = self._measured(state.edges, time)
        outputs = _weighted(levels, measured) | (counts if inside is None else _weighted(counts, inside))
        edges = tuple(edge - time for edge in state.edges)
        return _State(left, drawn, system, edges), outputs | {
            "time": measured,
            "capped": excess(clocks, running),
        }
