"""How long ago each station's `buffer`-th last departure was, which tells when it has room for another part.

Where every step brings a part, that is a `window` on the times between departures. Where some are scrapped or lost on
the way, each replication moves on at its own pace, and keeps the age of each departure.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...core.arrays import Real, Tree, Truth, Whole
from .. import rows, window
from ..rows import Row
from .counts import all_used
from .decisions import pick


def shifted(row: Row, used: Real, newest: Real, elapsed: Real, moves: Truth) -> Row:
    """Times, oldest first, as they are when `elapsed` has passed and, if `moves`, `newest` has pushed one out.

    Only the first `used` places count.
    """
    row = rows.each(jnp.subtract, row, rows.spread(elapsed, row))
    pushed = rows.ahead(row, newest)
    if not all_used(used, len(row)):
        is_end = np.arange(1, len(row) + 1) >= used
        ends = (
            tuple(i + 1 >= used for i in range(len(row)))
            if isinstance(row, tuple)
            else rows.align(is_end, row)
        )
        pushed = rows.each(jnp.where, ends, rows.spread(newest, row), pushed)
    return pushed if moves is True else rows.each(jnp.where, rows.spread(moves, row), pushed, row)


class Registers(NamedTuple):
    widths: Sequence[int]  # the most
    used: Tree  # a row
    skipped: Sequence[bool]  # whether a step may pass the station by, once parts have begun to reach it

    def _short(self) -> bool:
        return len(self.widths) <= rows.SHORT

    def _as_windows(self) -> bool:
        return not np.dot(self.widths, self.skipped)

    def empty(self) -> Tree:
        if self._short():
            pairs = zip(self.widths, self.skipped, strict=True)
            return tuple(rows.zeros(width) if skipped else window.empty(width) for width, skipped in pairs)
        # A long line has all its ages end to end, so that one large buffer costs only its own places.
        return window.empty(np.array(self.widths)) if self._as_windows() else jnp.zeros(sum(self.widths))

    def ages(self, registers: Tree) -> Row:
        if self._short():
            return tuple(map(_age, *self, registers))
        widths = np.array(self.widths)
        if self._as_windows():
            return jnp.asarray(window.total(widths, registers))
        oldest = rows.take(registers, np.cumsum(widths)[widths > 0] - 1)
        if not widths.all():
            zero = jnp.asarray(rows.spread(0.0, oldest[:1]))
            oldest = rows.take(rows.join([oldest, zero]), _places(widths > 0))
        if all(map(all_used, rows.listed(self.used), self.widths)):
            return oldest
        return oldest * rows.align(jnp.asarray(self.used) > 0, oldest)

    def push(self, registers: Tree, cycles: Row, visited: Row, index: Whole) -> Tree:
        """After a step. A station that was not visited has a cycle of 0."""
        if self._short():
            return tuple(map(functools.partial(_push, index), *self, registers, cycles, visited))
        widths = np.array(self.widths)
        if self._as_windows():
            return window.push(self.used, registers, jnp.asarray(cycles), index)
        owners = np.repeat(np.arange(len(widths)), widths)
        # A station uses the last of its places, so that its oldest age is always in the same one.
        from_end = np.cumsum(widths)[owners] - np.arange(len(owners))
        older = jnp.asarray(rows.behind(registers, 0.0)) * rows.align(from_end < self.used[owners], registers)
        moves = rows.take(jnp.asarray(visited, registers.dtype), owners) > 0
        return jnp.where(moves, older + rows.take(jnp.asarray(cycles), owners), registers)


def _places(kept: np.ndarray) -> np.ndarray:
    """Each kept item's place among those, and for any other the place after them."""
    return np.where(kept, np.cumsum(kept) - 1, kept.sum())


def _age(width: int, used: Real, skipped: bool, register: Tree) -> Real:
    return pick(used > 0, -register[0], 0.0) if width and skipped else window.total(width, register)


def _push(
    index: Whole, width: int, used: Real, skipped: bool, register: Tree, cycle: Real, visited: Truth
) -> Tree:
    if width and skipped:
        return shifted(register, used, -cycle, cycle, visited)
    return window.push(used, register, cycle, index)
