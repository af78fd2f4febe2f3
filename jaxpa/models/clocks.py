"""The clocks of an event loop, and the row of slots in which they keep the time that they have left."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..core import limits
from ..core.arrays import Real, Tree, Truth
from ..core.errors import InputError, located
from ..distributions import Distribution
from ..distributions.positive import all_exponential
from ..distributions.shifted import check_time
from ..xla.hints import once
from . import rows
from .rows import Row

NEVER = 1e100
UNSET = -1e200  # such a clock rings at once, even if stopped, and is only drawn: `init` has no draws


class Clock(NamedTuple):
    """A kind of event of an `EventModel`.

    Args:
        time: How long it runs before it rings.
        most: How many copies can run at once, as at a station with several servers. Those that started first are
            the last to be stopped. Exponential times need no limit, and may have None.
        name: What warnings call it.

    Example:
        >>> pa.kit.Clock(pa.Erlang(phases=2, mean=5), most=3).most
        3
    """

    time: Distribution
    most: int | None = 1
    name: str = ""

    def is_pooled(self) -> bool:
        """Whether its copies are kept as one that runs faster, as times without memory allow."""
        return self.most != 1 and all_exponential(self.time)

    def slots(self) -> int:
        """How many times it keeps."""
        with located(f"the clock {self.name!r}" if self.name else "a clock"):
            check_time(self.time)
        if self.is_pooled():
            return 1
        if self.most is None or self.most < 1:
            raise InputError(f"a clock has most = {self.most}; give it a whole number from 1")
        return self.most


class Slots(NamedTuple):
    """Where the clocks keep their times."""

    clock: list[int]
    rank: list[int]  # within its clock
    mark: list[float]  # its clock's number, and a fraction for its rank
    last: Sequence[Real]  # truth values
    pooled: list[bool]

    @classmethod
    def of(cls, clocks: Sequence[Clock]) -> "Slots":
        if not 0 < (total := sum(each.slots() for each in clocks)) <= limits.CLOCKS:
            raise InputError(f"the model needs {total:,} clocks, but may have from 1 to {limits.CLOCKS:,}")
        table = [
            (i, rank, i + rank / each.slots(), rank + 1 == each.slots(), each.is_pooled())
            for i, each in enumerate(clocks)
            for rank in range(each.slots())
        ]
        return cls(*map(list, zip(*table, strict=True)))

    def speeds(self, running: Row) -> Row:
        def speed(copies: Real, rank: Real, pooled: Truth) -> Real:
            return jnp.where(pooled, copies, rows.where(copies > rank, 1.0, 0.0))

        copies = rows.take(running, self.clock)
        return rows.each(speed, copies, rows.like(self.rank, copies), rows.like(self.pooled, copies))

    def first_to_ring(self, left: Row, speeds: Row, slack: Real) -> tuple[Real, Real]:
        """In how long, and the slot's mark, or -1 if none runs. A later one must be sooner by `slack`."""
        divides = any(self.pooled)

        def compare(first: tuple[Real, Real], left: Real, speed: Real, mark: Real) -> Tree:
            (time, marked), due = first, left / jnp.maximum(speed, 1.0) if divides else left
            due += jnp.where(speed > 0, 0.0, NEVER)
            sooner = due + slack < time
            return (jnp.where(sooner, due, time), jnp.where(sooner, mark, marked)), ()

        first, _ = rows.fold(compare, (NEVER, -1.0), left, speeds, np.array(self.mark))
        return once(first)

    def using(self, used: Row) -> "Slots":
        """With only the first few of each clock's, which are data."""
        ends = np.array(self.rank) + 1 >= jnp.asarray(used)[np.array(self.clock)]
        return self._replace(last=rows.listed(ends))

    def after(self, left: Row, speeds: Row, time: Real, marked: Real, fresh: Real) -> Row:
        """Once `time` has passed. The slots behind the marked one move up, and the last gets the `fresh` draw."""

        def replaced(left: Real, behind: Real, marked: Real, fresh: Real, *slot: Real) -> Real:
            clock, mark, last = slot
            return jnp.where((marked >= clock) & (marked <= mark), jnp.where(last, fresh, behind), left)

        left = rows.each(lambda left, speed, time: left - speed * time, left, speeds, rows.spread(time, left))
        shared = rows.spread(marked, left), rows.spread(fresh, left)
        known = (rows.like(each, left) for each in (self.clock, self.mark, self.last))
        return rows.each(replaced, left, rows.ahead(left, 0.0), *shared, *known)


def excess(clocks: Sequence[Clock], running: Row) -> Real:
    """How many more copies were asked to run than may."""
    most = rows.like([math.inf if each.most is None else float(each.most) for each in clocks], running)
    return rows.total(
        rows.each(lambda asked, most: rows.where(asked > most, asked - most, 0.0), running, most)
    )
