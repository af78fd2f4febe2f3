"""Which jobs a network's stations serve. Classes are numbered station by station, highest priority first."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from ...core.arrays import Real, Tree, Truth
from ...distributions.selection import pick
from ...xla.hints import once
from .. import rows
from ..rows import Row
from .order import Queues


class Discipline(NamedTuple):
    """How one station serves."""

    name: str
    members: list[int]  # its classes' places in the network, highest priority first
    servers: float
    in_order: bool  # first come, first served
    preemptive: bool
    room: int | None

    def is_contested(self) -> bool:
        """Whether jobs of different classes can wait for one another."""
        return len(self.members) > 1 and self.servers < math.inf

    def holds(self) -> bool:
        """Whether who is served depends on the past, and not only on who is present."""
        return self.is_contested() and not self.preemptive

    def keeps_order(self) -> bool:
        return self.is_contested() and self.in_order


class Shop(NamedTuple):
    jobs: Row  # for each class
    serving: Row  # how many of them
    order: Tree  # of the first-come first-served queues


class Serving:
    """`rooms` says how many waiting jobs each station must keep in order. Its `servers` may be data."""

    def __init__(self, stations: Sequence[Discipline], rooms: Sequence[int], servers: Sequence[Real]) -> None:
        self.stations, self.servers = stations, servers
        self.station_of = [s for s, station in enumerate(stations) for _ in station.members]
        self.rank = [rank for station in stations for rank in range(len(station.members))]
        self.queues = Queues(
            [room if station.keeps_order() else 0 for station, room in zip(stations, rooms, strict=True)],
            max((len(station.members) for station in stations if station.keeps_order()), default=2),
        )

    def start(self, jobs: Sequence[int]) -> Shop:
        """In NumPy arrays."""
        serving, waiting, counts = list[int](), list[list[int]](), iter(jobs)
        for station, servers in zip(self.stations, self.servers, strict=True):
            ranks = [rank for rank in range(len(station.members)) for _ in range(next(counts))]
            served = ranks[: int(min(float(servers), len(ranks)))]
            serving += map(served.count, range(len(station.members)))
            waiting.append(ranks[len(served) :])

        def row(values: Sequence[float]) -> Row:
            return cast(Row, np.array(values, float))

        return Shop(row(jobs), row(serving), self.queues.start(waiting, row))

    def after(self, shop: Shop, source: Real, target: Real) -> tuple[Shop, Row, Truth]:
        """A job leaves class `source` and joins `target`; either may be no class.

        Also returns the source as a row, and whether the job found no room in the order of its queue.
        """
        leaves, joins = (rows.one_at(each, shop.jobs) for each in (source, target))
        jobs = rows.each(lambda jobs, out, into: jobs - out + into, shop.jobs, leaves, joins)
        shop = Shop(jobs, rows.each(jnp.subtract, shop.serving, leaves), shop.order)
        crowded: Truth = False
        if any(station.holds() for station in self.stations):
            shop, crowded = self._hand_on(shop, source, target)
        if not all(station.holds() for station in self.stations):
            shop = shop._replace(serving=self._by_priority(shop))
        return shop, leaves, crowded

    def _of_class(self, values: Sequence[Real], place: Real, otherwise: float = -1.0) -> Real:
        """A station's value, for the class in that place."""
        values = [float(value) if isinstance(value, int) else value for value in values]
        return pick([otherwise, *(values[s] for s in self.station_of), otherwise], place + 1)

    def _by_priority(self, shop: Shop) -> Row:
        """Where nothing is held, the servers go to the highest classes present."""

        def share(taken: Real, jobs: Real, serving: Real, *known: Real) -> Tree:
            servers, is_first, holds = known
            taken = jnp.where(is_first, 0.0, taken)
            served = jnp.minimum(jobs, servers - taken)
            return taken + served, (jnp.where(holds, serving, served),)

        stations = [self.stations[s] for s in self.station_of]
        each = [self.servers[s] for s in self.station_of]
        servers = tuple(each) if isinstance(shop.jobs, tuple) else rows.stack(each)
        known = [not rank for rank in self.rank], [s.holds() for s in stations]
        _, (serving,) = rows.fold(share, 0.0, shop.jobs, shop.serving, servers, *map(np.array, known))
        return serving

    def _hand_on(self, shop: Shop, source: Real, target: Real) -> tuple[Shop, Truth]:
        """The job starts if its new station has an idle server, and then the server that it freed chooses."""
        holding = [s if station.holds() else -1 for s, station in enumerate(self.stations)]
        freed, joined = once((self._of_class(holding, source), self._of_class(holding, target)))

        def survey(found: tuple[Real, Real], jobs: Real, serving: Real, place: Real, station: Real) -> Tree:
            busy, highest = found
            waits = jnp.where(station == freed, jobs - serving, 0.0) > 0
            busy += jnp.where(station == joined, serving, 0.0)
            return (busy, jnp.minimum(highest, jnp.where(waits, place, math.inf))), ()

        known = np.arange(float(len(self.rank))), np.array(self.station_of, float)
        (busy, chosen), _ = rows.fold(survey, (0.0, math.inf), shop.jobs, shop.serving, *known)
        held = [count if s.holds() else 0.0 for s, count in zip(self.stations, self.servers, strict=True)]
        servers = self._of_class(held, target, otherwise=0.0)
        starts = once(jnp.where((joined != freed) & (busy < servers), target, -1.0))

        order = shop.order
        crowded: Truth = False
        if self.queues.words:
            firsts = np.cumsum([0, *(len(station.members) for station in self.stations)]).tolist()
            waits_at = jnp.where(starts < 0, joined, -1.0)
            order, crowded = self.queues.push(order, waits_at, target - self._of_class(firsts, target))
            order, rank = self.queues.pop(order, freed)
            # Jobs that found no room are served last, by priority.
            chosen = jnp.where(rank >= 0, self._of_class(firsts, source) + rank, chosen)
        started = (rows.one_at(each, shop.jobs) for each in (starts, once(chosen)))
        serving = rows.each(lambda serving, one, other: serving + one + other, shop.serving, *started)
        return Shop(shop.jobs, serving, order), crowded
