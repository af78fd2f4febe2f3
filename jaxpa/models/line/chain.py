"""A line with exponential times as a Markov chain."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from ...core.arrays import Real, Tree
from ..base import Outputs, Ratio
from ..jump import JumpModel
from ..rows import Row
from . import places

if TYPE_CHECKING:
    from .model import Line


class _Down(NamedTuple):
    """A station's machines that are down. What cannot happen there is None, and so no variable of the chain."""

    at_work: Real | None = None  # with an unfinished part
    idle: Real | None = None
    # A 0 or 1 for each blocked machine, in the order in which they finished: the first is the likeliest to be down.
    blocked: tuple[Real, ...] = ()


class _State(NamedTuple):
    parts: Row  # see `places`
    down: tuple[_Down, ...]


class _Event(NamedTuple):
    """At the most `servers` machines of a station can take part in it, each at `rate`."""

    station: int
    rate: Real
    among: str | int  # the field of `_Down` whose machines take part, or a place in its `blocked`
    of_down: bool = False  # whether those are the ones that are down, and not those that are up
    downs: int = 0  # what it adds to them
    passes: int = 0  # whether it finishes a good part
    scraps: int = 0


def _or_zero(count: Real | None) -> Real:
    return 0.0 if count is None else count


class LineChain(JumpModel):
    """The state counts the parts, and the machines that are down."""

    line: "Line"

    def init(self) -> Tree:
        first, _ = places.at_start(self.line)
        parts = (first, *[0.0] * (len(self.line.stations) - 1))
        return _State(parts, tuple(map(self._all_up, range(len(parts)))))

    def _all_up(self, j: int) -> _Down:
        station = self.line.stations[j]
        if station.failures == "working":
            return _Down(None if station.repair is None else 0.0)
        holds_finished = self.line.blocking == "after" and places.rooms_ahead(self.line)[j] < math.inf
        return _Down(0.0, 0.0, (0.0,) * station.servers if holds_finished else ())

    def size(self, state: Tree) -> Real:
        line = self.line
        may_grow = 0 if line.arrivals is None else len(line.stations) if line.cards is None else 1
        queued = [
            jnp.maximum(count - (station.servers - 1), 0)
            for count, station in zip(state.parts[:may_grow], line.stations, strict=False)
            if station.buffer is None
        ]
        return jnp.maximum(sum(queued), sum(jax.tree.leaves(state)) > 0)  # a size of 0 marks a renewal

    def _events(self) -> list[_Event]:
        """All but the arrival, which comes last."""
        return [event for j in range(len(self.line.stations)) for event in self._events_at(j)]

    def _events_at(self, j: int) -> list[_Event]:
        station = self.line.stations[j]

        def finishing(event: _Event) -> list[_Event]:
            good = event._replace(rate=event.rate * places.good_share(station), passes=1)
            if station.scrap is None:
                return [good]
            return [good, event._replace(rate=event.rate * station.scrap, scraps=1)]

        service = _Event(j, 1 / station.service.expectation(), "at_work")
        if station.repair is None:
            return finishing(service)
        repair = _Event(j, 1 / station.repair.expectation(), "at_work", of_down=True, downs=-1)
        if station.time_to_failure is None:
            chance = _or_zero(station.failure_probability)
            sound = service._replace(rate=service.rate * (1 - chance))
            return [
                *finishing(sound),
                service._replace(rate=service.rate * chance, downs=1),
                *finishing(repair),
            ]
        failure = _Event(j, 1 / station.time_to_failure.expectation(), "at_work", downs=1)
        groups: list[str | int] = ["at_work"]
        if station.failures == "clock":
            groups += ["idle", *range(len(self._all_up(j).blocked))]
        changes = [event._replace(among=group) for group in groups for event in (failure, repair)]
        return finishing(service) + changes

    def rates(self) -> Sequence[Real]:
        found = [event.rate * self.line.stations[event.station].servers for event in self._events()]
        return found if self.line.arrivals is None else [*found, 1 / self.line.arrivals.expectation()]

    def _machines(self, now: places.Places, downs: Sequence[_Down]) -> list[Real]:
        """How many take part in each event."""
        idle, found = places.idle(self.line, now), []
        for event in self._events():
            j, down = event.station, downs[event.station]
            if isinstance(event.among, int):
                every, broken = 1.0 * (now.finished[j] > event.among), down.blocked[event.among]
            elif event.among == "idle":
                every, broken = idle[j], _or_zero(down.idle)
            else:
                every, broken = now.at_work[j], _or_zero(down.at_work)
            found.append(broken if event.of_down else every - broken)
        return found

    def enabled(self, state: Tree) -> Sequence[Real]:
        now = places.places_of(self.line, state.parts)
        pairs = zip(self._machines(now, state.down), self._events(), strict=True)
        shares = [machines / self.line.stations[event.station].servers for machines, event in pairs]
        return shares if self.line.arrivals is None else [*shares, 1 - now.full]

    def _by_station(
        self, amounts: Sequence[Real], field: str, among: str | int | None = None
    ) -> tuple[Real, ...]:
        """For each station, the sum over its events of an amount times that field."""
        found: list[Real] = [0.0] * len(self.line.stations)
        for event, amount in zip(self._events(), amounts, strict=False):
            if getattr(event, field) and among in (None, event.among):
                found[event.station] += getattr(event, field) * amount
        return tuple(found)

    def move(self, state: Tree, fired: Sequence[Real]) -> Tree:
        passed, scrapped = self._by_station(fired, "passes"), self._by_station(fired, "scraps")
        parts = places.next_parts(self.line, state.parts, passed, scrapped, admitted=fired[-1])
        downs = [self._after_failures(j, down, fired) for j, down in enumerate(state.down)]
        if any(down.idle is not None for down in downs):
            old, new = (places.places_of(self.line, each) for each in (state.parts, parts))
            for j, idle in enumerate(places.idle(self.line, new)):
                released = old.finished[j] + passed[j] - new.finished[j]
                started = new.at_work[j] - old.at_work[j] + passed[j] + scrapped[j]
                downs[j] = _after_moves(downs[j], released, started, idle)
        return _State(parts, tuple(downs))

    def _after_failures(self, j: int, down: _Down, fired: Sequence[Real]) -> _Down:
        def changed(count: Real | None, among: str | int) -> Real | None:
            return None if count is None else count + self._by_station(fired, "downs", among)[j]

        blocked = tuple(_or_zero(changed(flag, place)) for place, flag in enumerate(down.blocked))
        return _Down(changed(down.at_work, "at_work"), changed(down.idle, "idle"), blocked)

    def observe(self, state: Tree) -> Outputs:
        now = places.places_of(self.line, state.parts)
        pairs = zip(self._machines(now, state.down), self._events(), strict=True)
        flows = [machines * event.rate for machines, event in pairs]
        passed, scrapped = self._by_station(flows, "passes"), self._by_station(flows, "scraps")
        down = [(_or_zero(each.at_work), _or_zero(each.idle), sum(each.blocked)) for each in state.down]
        return places.levels(self.line, now, *zip(*down, strict=True)) | {
            "flow": tuple(good + bad for good, bad in zip(passed, scrapped, strict=True)),
            "outflow": passed[-1],
            "scrap": sum(scrapped),
            "full": now.full,
        }

    def metrics(self) -> dict[str, Ratio]:
        found = {
            "throughput": Ratio("outflow"),
            "sojourn_time": Ratio("to_be_good", "outflow"),
            "wip": Ratio("wip"),
            "scrap_rate": Ratio("scrap"),
            "loss_probability": Ratio("full"),  # Poisson arrivals see time averages
        }
        for j, station in enumerate(self.line.stations):
            for share in ("utilization", "blocked", "starved", "down"):
                found[f"{share}.{station.name}"] = Ratio(f"{share}[{j}]")
            found[f"wip.{station.name}"] = Ratio(f"present[{j}]")
            found[f"waiting_time.{station.name}"] = Ratio(f"waiting[{j}]", f"flow[{j}]")
        return found


def _after_moves(down: _Down, released: Real, started: Real, idle: Real) -> _Down:
    """Under clock failures, once the first blocked machine may have been `released`, and a part `started`.

    `idle` machines are left. The part takes one that is down only if all are.
    """
    if down.idle is None:
        return down
    idle_down, blocked = down.idle, down.blocked
    if blocked:
        idle_down += released * blocked[0]
        pairs = zip(blocked, (*blocked[1:], 0.0), strict=True)
        blocked = tuple(jnp.where(released > 0, behind, flag) for flag, behind in pairs)
    taken = started * (idle_down > idle)
    return _Down(_or_zero(down.at_work) + taken, idle_down - taken, blocked)
