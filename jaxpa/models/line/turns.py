"""Which machine of a station takes the next part, and which blocked one is freed first.

A machine's turn is its place among those of its station that are not at work: first the idle ones, the longest free in
front, and then the blocked ones as they finished. So a blocked machine that is freed keeps its turn.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import Real, Truth
from ...xla.hints import once
from .. import rows
from ..rows import Row
from .counts import array_module

if TYPE_CHECKING:
    from .model import Line

_AT_WORK = -1.0
_NO_TURN = 1e30  # of a machine that does not exist


def homes(line: "Line") -> list[int]:
    """Each machine's station. Machines are numbered along the whole line."""
    return [j for j, station in enumerate(line.stations) for _ in range(station.servers)]


def for_stations(line: "Line", combine: Callable[[Real, Real], Real], row: Row) -> Row:
    """A row of the machines, with those of each station combined."""
    if len(row) == len(line.stations):
        return row

    def gather(so_far: Real, item: Real, is_first: Truth) -> tuple[Real, tuple[Real]]:
        so_far = jnp.where(is_first, item, combine(so_far, item))
        return so_far, (so_far,)

    firsts = tuple(k == 0 for station in line.stations for k in range(station.servers))
    _, (combined,) = rows.fold(gather, 0.0, row, firsts if isinstance(row, tuple) else jnp.array(firsts))
    return rows.take(combined, [m for m, is_last in enumerate([*firsts[1:], True]) if is_last])


def _ranks(line: "Line") -> Int[np.ndarray, " machine"]:
    return np.concatenate([np.arange(station.servers) for station in line.stations])


def exist(line: "Line") -> Bool[Array, " machine"]:
    """Under maxima, a station has only its first few machines."""
    servers = line._counts().servers
    return _ranks(line) < array_module(*rows.listed(servers)).asarray(servers)[np.array(homes(line))]


def first(line: "Line", at_work: Real) -> Float[Array, " machine"]:
    """At the start, with so many at work at the first station."""
    xp, at_first = array_module(at_work), np.array(homes(line)) == 0
    return xp.where(exist(line), xp.maximum(_ranks(line) - at_work * at_first, _AT_WORK), _NO_TURN)


def at_work(turns: Row) -> Row:
    return rows.each(lambda turn: jnp.maximum(-turn, 0.0), turns)


def are_idle(line: "Line", turns: Row, idle: Row) -> Row:
    """A 0 or 1 for each machine, from how many are `idle` at each station."""

    def is_idle(turn: Real, idle: Real) -> Real:
        return rows.where(turn < idle, jnp.minimum(turn + 1, 1.0), 0.0)

    return rows.each(is_idle, turns, rows.take(idle, homes(line)))


def after_finish(
    line: "Line", turns: Row, finishes: Row, idle: Row, blocked: Row, good: Row, bad: Row
) -> Row:
    """The machine that `finishes` goes last, or with scrap in front of the blocked ones. The rest are by station."""

    def joins_at(idle: Real, blocked: Real, good: Real, bad: Real) -> Real:
        return jnp.where(good > 0, idle + blocked, rows.where(bad > 0, idle, math.inf))

    def after(turn: Real, finishes: Real, joins_at: Real) -> Real:
        return jnp.where(finishes > 0, joins_at, jnp.where(turn >= joins_at, turn + 1, turn))

    joined = once(rows.each(joins_at, idle, blocked, good, bad))
    return rows.each(after, turns, finishes, rows.take(joined, homes(line)))


def after_starts(line: "Line", turns: Row, down: Row | None, started: Row, idle: Row) -> Row:
    """An event has `started` at most one part at each station, and left `idle` machines there."""

    def if_up(turn: Real, down: Real) -> Real:
        return rows.where(jnp.maximum(down, -turn) > 0, math.inf, turn)

    def choose(started: Real, first_up: Real, idle: Real) -> Real:
        return rows.where(started > 0, rows.where(first_up <= idle, first_up, 0.0), math.inf)

    def after(turn: Real, chosen: Real) -> Real:
        return rows.where(turn == chosen, _AT_WORK, jnp.where(turn > chosen, turn - 1, turn))

    first_up = rows.spread(0.0, started)
    if down is not None and any(s.failures == "clock" and s.servers > 1 for s in line.stations):
        turns = once(turns)
        first_up = for_stations(line, jnp.minimum, rows.each(if_up, turns, down))
    chosen = once(rows.each(choose, started, first_up, idle))
    return rows.each(after, turns, rows.take(chosen, homes(line)))
