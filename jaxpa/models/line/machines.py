"""A station of several machines, which needs no event loop.

Of c machines, one is free for the next part and c - 1 hold theirs. Once that part has started, no other can until one
of the c leaves, so the next to leave is known. A visit therefore brings one part and takes one away, maybe another.

A run starts with placeholders on the machines. They leave first, at time 0, and nothing counts them.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from ...core.arrays import Real, Tree, Truth
from ...core.numerics import earlier, later, wins
from ...xla.hints import once
from .. import rows
from ..rows import Row
from .counts import array_module
from .decisions import Decisions, pick

NEVER = 1e30  # finite, even in float32, so that arithmetic on it is safe

# A machine with its part. It has "finish", and what the line needs of "good" (1 or 0), "sojourn" (until the finish)
# and "life" (the work left until it fails).
Machine = dict[str, Real]
Held = Tree  # the machines that hold a part: a tuple of them, or many as one whose items are arrays


def empty(most: Sequence[int], servers: Row, unused: Sequence[Mapping[str, float]]) -> Tree:
    """What each station holds at first, as a row. `unused` has for each a new machine, less its finish.

    A station has room for its `most` machines, and in a long line for the most of any. Those it lacks never finish.
    """

    def held(width: int, servers: Real, new: Mapping[str, float]) -> Held:
        def machine(finish: Real) -> Machine:
            others = {name: jnp.full(jnp.shape(finish), value) for name, value in new.items()}
            return {"finish": jnp.asarray(finish), **others}

        xp = array_module(servers)
        finishes = xp.where(np.arange(1, width) < xp.asarray(servers)[..., None], -NEVER, NEVER)
        return tuple(map(machine, finishes.T)) if width - 1 <= rows.SHORT else machine(finishes)

    if isinstance(servers, tuple):
        return tuple(map(held, most, servers, unused))
    return held(max(most), servers, unused[0])


def is_part(machine: Machine) -> Truth:
    """Whether it holds a part, and no placeholder."""
    return machine["finish"] > -NEVER / 2


def _leaves_first(one: Machine, other: Machine, room: Real) -> Truth:
    """Good parts leave in the order of their finishes. Scrap passes those that wait for `room`."""
    if "good" not in one:
        return wins(other["finish"], one["finish"])
    first, second = (pick(m["good"] > 0, later(m["finish"], room), m["finish"]) for m in (one, other))
    # It is stored as a number, since every item of both machines asks, and truth values are slow to store.
    return once(jnp.where(first == second, other["finish"] - one["finish"], second - first)) >= 0


def exchange(decisions: Decisions, held: Held, new: Machine, room: Real) -> tuple[Machine, Held]:
    """The machine whose part leaves next, of `new` and those `held`; and the others."""

    def compare(decisions: Decisions, first: Machine, other: Machine) -> tuple[Machine, tuple[Machine]]:
        swap = decisions.decide("swap", lambda: _leaves_first(other, first, room))
        return once(pick(swap, other, first)), (pick(swap, first, other),)

    new = {name: jnp.asarray(value, jnp.result_type(new["finish"])) for name, value in new.items()}
    leaving, (others,) = decisions.fold("machines", compare, new, held)
    return leaving, others


def after(cycle: Real, held: Held) -> Held:
    """The same machines, with times that count from `cycle` later."""
    if isinstance(held, tuple):
        return tuple(machine | {"finish": machine["finish"] - cycle} for machine in held)
    return held | {"finish": held["finish"] - rows.spread(cycle, held["finish"])}


def first_finish(held: Held) -> Real:
    if not isinstance(held, tuple):
        return jnp.min(held["finish"])
    found: Real = NEVER
    for machine in held:
        found = earlier(found, machine["finish"])
    return found
