"""Where a line's parts are. Each machine starts as soon as it may, so one count for each station tells.

That count, `parts`, is of those that are done upstream and not yet done there: it includes any that are blocked on
the station before. Without arrivals, the first station's is kept up from outside.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from ...core.arrays import Real, Tree
from .. import rows
from ..rows import Row
from .counts import array_module
from .station import Station

if TYPE_CHECKING:
    from .model import Line


class Places(NamedTuple):
    parts: Row
    at_work: Row  # unfinished parts on machines, be they up or down
    finished: Row  # blocked parts on machines
    full: Real  # 1 if an arrival would be lost


def good_share(station: Station) -> Real:
    return 1.0 if station.scrap is None else 1 - station.scrap


def yields(stations: Sequence[Station]) -> list[Real]:
    """The chance that a part which is unfinished at each station will leave as a good one, and then a 1."""
    found: list[Real] = [1.0]
    for station in reversed(stations):
        found.insert(0, found[0] * good_share(station))
    return found


def is_saturated(line: "Line") -> bool:
    return line.arrivals is None and line.cards is None


def rooms_ahead(line: "Line") -> list[Real]:
    """For each station, how many parts the next can hold."""
    buffers, servers, _ = line._counts()
    rooms = rows.listed(rows.each(lambda buffer, servers: 1.0 * buffer + servers, buffers, servers))
    found = [math.inf if s.buffer is None else room for s, room in zip(line.stations, rooms, strict=True)]
    return [*found[1:], math.inf]


def at_start(line: "Line") -> tuple[Real, Real]:
    """The parts at the first station, and how many of them are at work. The other stations are empty."""
    counts = line._counts()
    servers = rows.listed(counts.servers)[0]
    parts = 0 if line.arrivals is not None else servers if counts.cards is None else counts.cards
    room = rooms_ahead(line)[0] if line.blocking == "before" else math.inf
    xp = array_module(servers)
    return 1.0 * parts, xp.minimum(xp.minimum(parts, servers), room)


def next_parts(line: "Line", parts: Row, passed: Row, scrapped: Row, admitted: Real) -> Row:
    """After good and bad parts have finished at some stations, and some arrivals have been admitted."""
    if line.arrivals is not None:
        entering = admitted
    elif line.cards is not None:
        entering = passed[-1] + rows.total(scrapped)
    else:
        entering = passed[0] + scrapped[0]
    joining = rows.behind(passed, entering)
    return rows.each(lambda count, new, good, bad: count + new - good - bad, parts, joining, passed, scrapped)


def _servers(line: "Line", row: Row) -> Row:
    return rows.like(rows.listed(line._counts().machines()), row)


def _at_first(value: Real, others: float, row: Row) -> Row:
    firsts = rows.like([j == 0 for j in range(len(row))], row)
    return rows.each(lambda first, value: rows.where(first, value, others), firsts, rows.spread(value, row))


def _cards_for_first(line: "Line", parts: Row) -> Row:
    """The cards that are free or on the first station's unfinished parts. Other stations need none."""
    cards = line._counts().cards
    return _at_first(math.inf if cards is None else cards - (rows.total(parts) - parts[0]), math.inf, parts)


def _finished(line: "Line", parts: Row) -> Row:
    """From the last station back: what the next cannot hold, with its own blocked parts, stays behind."""
    if line.blocking == "before" or all(station.buffer is None for station in line.stations[1:]):
        return rows.spread(0.0, parts)

    def hold(ahead: Real, excess: Real) -> tuple[Real, tuple[Real]]:
        held = jnp.maximum(excess + ahead, 0.0)
        return held, (held,)

    backwards = range(len(parts))[::-1]
    excess = rows.each(jnp.subtract, rows.ahead(parts, 0.0), rows.like(rooms_ahead(line), parts))
    _, (held,) = rows.fold(hold, 0.0, rows.take(excess, backwards))
    return rows.take(held, backwards)


def places_of(line: "Line", parts: Row) -> Places:
    finished = _finished(line, parts)
    most = rows.each(jnp.subtract, _servers(line, parts), finished)
    if line.blocking == "before":
        free = rows.each(jnp.subtract, rows.like(rooms_ahead(line), parts), rows.ahead(parts, 0.0))
        most = rows.each(jnp.minimum, most, free)
    if line.arrivals is not None and line.cards is not None:
        most = rows.each(jnp.minimum, most, _cards_for_first(line, parts))
    unfinished = rows.each(jnp.subtract, parts, rows.behind(finished, 0.0))
    buffer = line._counts().first_buffer()
    full = 0.0 if line.stations[0].buffer is None else jnp.where(parts[0] >= most[0] + buffer, 1.0, 0.0)
    return Places(parts, rows.each(jnp.minimum, unfinished, most), finished, full)


def idle(line: "Line", places: Places) -> Row:
    """The machines without a part."""
    servers = _servers(line, places.parts)
    return rows.each(lambda every, one, other: every - one - other, servers, places.at_work, places.finished)


def levels(line: "Line", places: Places, *down: Row) -> dict[str, Row | Real]:
    """What the metrics average. The rows `down` count such machines that are at work, idle and blocked."""
    parts, at_work, finished, _ = places
    # A saturated station takes its next part only when a machine is free.
    outside = rows.behind(finished, finished[0] if is_saturated(line) else 0.0)
    unfinished = rows.each(jnp.subtract, parts, outside)
    with_card = rows.each(jnp.minimum, unfinished, _cards_for_first(line, parts))
    chances = yields(line.stations)

    def station(
        unfinished: Real, with_card: Real, at_work: Real, finished: Real, *more: Real
    ) -> dict[str, Real]:
        servers, down_at_work, down_idle, down_blocked, from_here, from_next = more
        ready = servers - at_work - finished - down_idle
        held = jnp.minimum(ready, with_card - at_work)  # for want of a place ahead
        return {
            "present": unfinished + finished,
            "waiting": unfinished - at_work,
            "to_be_good": unfinished * from_here + finished * from_next,
            "utilization": (at_work - down_at_work) / servers,
            "blocked": (held + finished - down_blocked) / servers,
            "starved": (ready - held) / servers,
            "down": (down_at_work + down_idle + down_blocked) / servers,
        }

    known = rows.like(chances[:-1], parts), rows.like(chances[1:], parts)
    each: Tree = rows.each(
        station, unfinished, with_card, at_work, finished, _servers(line, parts), *down, *known
    )
    found = {name: tuple(one[name] for one in each) for name in each[0]} if isinstance(each, tuple) else each
    return found | {"wip": rows.total(found["present"]), "to_be_good": rows.total(found["to_be_good"])}
