"""One step's visit to one station. Its times count from that station's last departure, so they never grow."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ...core.arrays import Real, Tree, Truth
from ...xla.hints import once
from . import machines
from .decisions import Decisions, pick
from .horizon import Horizon
from .machines import NEVER, Held, Machine


class Passage(NamedTuple):
    """What goes from one station to the next."""

    gap: Real | None  # since the station's last departure. None for a part that comes as a machine is free
    present: Truth  # False after scrap, a lost arrival or a placeholder
    sojourn: Real | None  # of the part so far, where the line measures it
    clock: Real | None  # of this departure, in a timed run
    card_wait: Real | None  # how long it has been in the next buffer already, if parts wait for cards


class Stop(NamedTuple):
    """What a station has in this step. A feature that it is known to lack is None."""

    servers: Real
    service: Real
    room: Real | None  # when the next station has a place for a good part
    limited: Truth  # whether that matters
    repair: Real | None  # after the service, if this part breaks the machine by chance
    scrapped: Real | None  # 1 or 0
    wear: Tree  # for `Visitor.breakdowns`


class Record(NamedTuple):
    """What the recursion needs of a visit, measured or not."""

    cycle: Real  # from the station's last departure to this one
    wait: Real
    visited: Truth


class _Service(NamedTuple):
    """The times of the part that comes."""

    joins: Real  # the buffer
    ready: Real  # the machine has it at hand
    start: Real
    finish: Real
    repairs: Real  # the time in them for failures while working
    measured_repairs: Real


class _Departure(NamedTuple):
    """Of the part that goes."""

    happens: Truth
    good: Truth
    finish: Real
    time: Real
    sojourn: Real | None


# Of a station's wear, the free machine, the work to do, when it starts, and the horizon. Gives the time spent in
# repairs, how much of that is measured, and the machine afterwards.
Breakdowns = Callable[[Tree, Machine, Real, Real, Horizon], tuple[Real, Real, Machine]]


class Visitor(NamedTuple):
    """What is the same at every station."""

    before: bool  # blocking
    edges: tuple[Real, ...]
    breakdowns: Breakdowns

    def visit(
        self, decisions: Decisions, part: Passage, lag: Real, held: Held, free: Machine, stop: Stop
    ) -> tuple[Passage, tuple[Tree, ...]]:
        """`lag` is how much later the last departure here was than that of the station before."""
        lead = 0.0 if part.gap is None else part.gap - lag  # when the part comes
        horizon = Horizon(self.edges, 0.0 if part.clock is None else part.clock - lead)
        room = None if stop.room is None else pick(stop.limited, stop.room, decisions.constant(-NEVER))

        start = ready = 0.0 if part.gap is None else once(decisions.later("idle", lead, 0.0))
        if self.before and room is not None:
            start = decisions.later("free to start", ready, room)
        finish = start + stop.service if stop.repair is None else start + stop.service + stop.repair
        repairs: Real = 0.0
        measured: Real = 0.0
        if stop.wear is not None and decisions.nominal:
            work = pick(part.present, stop.service, 0.0)
            repairs, measured, free = self.breakdowns(stop.wear, free, work, start, horizon)
            finish += repairs
        joins = lead if part.card_wait is None else lead - part.card_wait
        service = _Service(joins, ready, start, finish, repairs, measured)

        left, held, free = _depart(decisions, part, service, held, free, stop, None if self.before else room)
        onward = Passage(
            gap=left.time,
            present=left.good,
            sojourn=left.sojourn,
            clock=None if part.clock is None else horizon.origin + left.time,
            card_wait=None if part.card_wait is None else jnp.zeros_like(part.card_wait),
        )
        record = Record(left.time, start - joins, part.present)
        outputs = _measure(decisions, horizon, part.present, stop, service, left)
        return onward, (
            lag if part.gap is None else left.time - lead,
            machines.after(left.time, held),
            free,
            record,
            outputs,
        )


def _depart(
    decisions: Decisions,
    part: Passage,
    service: _Service,
    held: Held,
    free: Machine,
    stop: Stop,
    room: Real | None,
) -> tuple[_Departure, Held, Machine]:
    """The next departure, the machines that hold a part after it, and the one that does not."""
    machine, happens = {"finish": service.finish}, part.present
    if stop.scrapped is not None:
        machine["good"] = decisions.count(part.present & (stop.scrapped == 0))
    if part.sojourn is not None:
        machine["sojourn"] = part.sojourn + (service.finish - service.joins)
    if len(held):
        # Where no part comes, a placeholder passes through, and all else stays as it is.
        machine["finish"] = pick(part.present, service.finish, decisions.constant(-2 * NEVER))
        machine |= {"life": free["life"]} if free else {}
        machine, held = machines.exchange(decisions, held, machine, -NEVER if room is None else room)
        free = free | {"life": machine["life"]} if free else free
        happens = decisions.decide("leaves", lambda: machines.is_part(machine))
    good = happens if stop.scrapped is None else decisions.decide("good", lambda: machine["good"] > 0)
    # A placeholder leaves at once. Its perturbation is 0 as it is.
    time = finish = (
        pick(happens, machine["finish"], 0.0) if decisions.nominal or not len(held) else machine["finish"]
    )
    if room is not None:
        time = jnp.where(decisions.decide("blocked", lambda: good & (room > finish)), room, finish)
    time = once(time)
    sojourn = None if part.sojourn is None else machine["sojourn"] + (time - finish)
    return _Departure(happens, good, finish, time, sojourn), held, free


def _measure(
    decisions: Decisions, horizon: Horizon, present: Truth, stop: Stop, service: _Service, left: _Departure
) -> dict[str, Real]:
    """The station's outputs. A part is counted up to its finish as it comes, and from there as it goes."""
    joins, ready, start, finish, repairs, measured_repairs = service
    by_chance = 0.0 if stop.repair is None else stop.repair
    times = {
        "free": 0.0,
        "joins": joins,
        "ready": ready,
        "start": start,
        "done": left.finish,
        "leaves": left.time,
    }
    if horizon.edges:
        at = horizon.clipped(decisions, times | {"served": finish - by_chance, "finish": finish})
        down = at["finish"] - at["served"] + measured_repairs
        busy = at["served"] - at["start"] - measured_repairs
    else:
        at, busy, down = times, stop.service, by_chance + repairs
    spans = at["ready"] - at["free"], at["start"] - at["ready"], at["start"] - at["joins"], busy, down
    starved, held_back, queued, busy, down = pick(present, spans, (0.0,) * len(spans))
    blocked = at["leaves"] - at["done"]
    stay = queued + busy + down + blocked
    starts = horizon.counts(decisions, "starts", start, present)
    outputs = {
        "busy": busy,
        "down": down,
        "starved": starved,
        "blocked": blocked if start is ready else blocked + held_back,
        "stays": stay,
        "machine_stays": stop.servers * stay,
        "cycles": at["leaves"] - at["free"],
        "starts": decisions.count(starts),
        "waits": pick(starts, start - joins, 0.0),
        "scrapped": 0.0,
    }
    if stop.scrapped is not None:
        scrapped = horizon.counts(decisions, "scrapped", left.time, left.happens & jnp.logical_not(left.good))
        outputs["scrapped"] = decisions.count(scrapped)
    return outputs
