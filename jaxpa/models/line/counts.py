"""A line's whole numbers, as its steps read them.

The fields `buffer`, `servers` and `cards` size the state, and `Counts` says how much of it is in use. The two agree,
except in a line under maxima: there the fields hold the maxima, and the counts are data.
"""

from typing import TYPE_CHECKING, NamedTuple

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
        return cls(buffers, rows.constant([float(station.servers) for station in line.stations]), line.cards)
