"""A line's whole numbers, as its steps read them.

The fields `buffer`, `servers` and `cards` size the state, and `Counts` says how much of it is in use. The two agree,
except in a line under maxima: there the fields hold the maxima, and the counts are data.
"""

from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Real
from .. import rows
from ..rows import Row

if TYPE_CHECKING:
    from .model import Line


class Counts(NamedTuple):
    buffers: Row  # 0 where there is no limit
    servers: Row
    cards: Real | None

    @classmethod
    def of(cls, line: "Line") -> "Counts":
        buffers = rows.constant([station.buffer or 0 for station in line.stations])
        return cls(buffers, rows.constant([station.servers for station in line.stations]), line.cards)

    def machines(self) -> Row:
        """The servers, as real numbers."""
        return rows.each(lambda servers: 1.0 * servers, self.servers)

    def first_buffer(self) -> Real:
        return rows.listed(self.buffers)[0]

    def in_hand(self) -> Real:
        """How many parts are still on machines after a step of the recursion."""
        return (sum(self.servers) if isinstance(self.servers, tuple) else self.servers.sum()) - len(
            self.servers
        )


def array_module(*counts: Real) -> ModuleType:
    """NumPy unless one of them is data, so that what is known stays known while a step is traced."""
    return jnp if any(isinstance(count, jax.Array) for count in counts) else np


def all_used(count: Real, most: int) -> bool:
    """Whether a count is known to be at its maximum."""
    return not isinstance(count, jax.Array) and bool(count == most)
