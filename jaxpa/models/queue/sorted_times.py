"""Sorted rows of the times at which servers, or places, come free."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.arrays import Real, Tree
from ...xla.hints import once
from .. import rows
from ..rows import Row

BATCH = 8  # customers who share one pass over a long row
Times = Float[Array, " place"]


# Unlike `later` and `earlier`, a strict comparison and its choice compile to one instruction.
def larger(one: Tree, other: Tree) -> Tree:
    return jnp.where(one > other, one, other)


def smaller(one: Tree, other: Tree) -> Tree:
    return jnp.where(one < other, one, other)


def keep_latest(row: Row, time: Real) -> Row:
    """Add a time to a sorted row, and drop the earliest of them all. Each place takes the middle one of three."""
    raised = rows.each(larger, rows.spread(time, row), row)
    return rows.each(smaller, raised, rows.ahead(row, jnp.inf))


class Front(NamedTuple):
    """The part of a long row that one batch can reach, since each customer takes only the soonest time."""

    soonest: Row
    added: Row  # what the batch has put in, sorted

    @classmethod
    def of(cls, row: Times, usable: Real) -> "Front":
        """Where only the latest times count, as many as are `usable`. With infinitely many, nobody waits."""
        first = len(row) - usable  # `at` gives 0 before the row
        soonest = (jnp.where(k < usable, rows.at(row, first + k), jnp.inf) for k in range(BATCH))
        return cls(once(tuple(soonest)), (0.0,) * BATCH)

    def adding(self, time: Real) -> "Front":
        """A time of 0 changes nothing."""
        return Front(keep_latest(self.soonest, time), keep_latest(self.added, time))

    def merged(self, row: Times) -> Times:
        """The whole row after the batch. Each place has the least end of any way to fill it from the two."""
        longer = cast(Times, once(rows.padded(row, BATCH, jnp.inf)))
        found = longer[BATCH:]
        for taken, time in enumerate(self.added, 1):
            found = smaller(found, larger(longer[BATCH - taken : -taken], rows.spread(time, row)))
        return found
