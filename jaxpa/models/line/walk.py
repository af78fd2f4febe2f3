"""One step of a plant's recursion: a part comes to the door, and each station that it reaches sends one on."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Real, Tree, Truth
from ...core.numerics import earlier, wins
from ...distributions.base import tie_slack
from ...distributions.positive import all_exponential
from .. import rows, window
from ..base import Draws, Outputs
from ..rows import Row
from . import breakdowns, machines, measures
from .counts import Counts
from .decisions import Decisions, pick
from .horizon import Horizon
from .registers import Registers, shifted
from .visit import Passage, Stop, Visitor

if TYPE_CHECKING:
    from .model import Line


class State(NamedTuple):
    """A station's times count from its last departure, and those of the door from the last arrival."""

    lags: Row  # from the last departure of the station before, or the last part's entry, to each station's
    held: Tree  # each station's machines but one
    free: Tree  # and that one, if machines age
    registers: Tree
    starts: Row  # with a first buffer: of the last parts let in, oldest first
    returns: Tree  # with cards: a window on the times between the last departures from the line
    card_wait: Real | None  # with cards and arrivals: of the last part
    clock: Real | None  # in a timed run: of the last arrival


def pauses(line: "Line") -> bool:
    """Poisson arrivals may as well stop while there is no room. Then no path jumps."""
    return line.stations[0].buffer is not None and all_exponential(line.arrivals)


def drops(line: "Line") -> bool:
    return line.stations[0].buffer is not None and not pauses(line)


def in_hand(line: "Line") -> int:
    """The most parts that are still on machines after a step."""
    return int(Counts.of(line).in_hand())


def _registers(line: "Line") -> Registers:
    """The first buffer is the door's affair."""
    stations = line.stations
    scraps = next((i for i, s in enumerate(stations) if s.scrap is not None), len(stations))
    skipped = [drops(line) or i > scraps for i in range(len(stations))]
    buffers = line._counts().buffers
    used = (0, *buffers[1:]) if isinstance(buffers, tuple) else buffers * (np.arange(len(buffers)) > 0)
    return Registers([0, *(station.buffer or 0 for station in stations[1:])], used, skipped)


def _cards_behind(counts: Counts) -> Real:
    """The next part takes the card that came back this many departures before the last."""
    return 0 if counts.cards is None else counts.cards - counts.in_hand() - 1


def _most_cards_behind(line: "Line") -> int:
    """Under maxima, that is with one machine at each station."""
    if line.cards is None:
        return 0
    return line.cards - 1 - (0 if line._counts_vary else in_hand(line))


def _same_for_all(line: "Line", features: list[bool]) -> list[bool]:
    """A long line is one loop, so each of its stations has what any has."""
    return features if len(line.stations) <= rows.SHORT else [any(features)] * len(features)


def start(line: "Line") -> State:
    stations = line.stations
    aging = _same_for_all(line, list(map(breakdowns.ages, stations)))
    scraps = _same_for_all(line, [station.scrap is not None for station in stations])
    unused = [
        ({"good": 0.0} if scrap else {})
        | ({"sojourn": 0.0} if measures.is_fed(line) else {})
        | ({"life": -1.0} if ages else {})
        for scrap, ages in zip(scraps, aging, strict=True)
    ]
    free: Tree = tuple({"life": -1.0, "failures": 0.0} if ages else {} for ages in aging)
    if len(stations) > rows.SHORT:
        free = {name: jnp.full(len(stations), value) for name, value in free[0].items()}
    return State(
        lags=rows.zeros(len(stations)),
        held=machines.empty([station.servers for station in stations], line._counts().servers, unused),
        free=free,
        registers=_registers(line).empty(),
        starts=rows.zeros(stations[0].buffer or 0),
        returns=window.empty(_most_cards_behind(line)),
        card_wait=0.0 if line.cards is not None and line.arrivals is not None else None,
        clock=0.0 if line._horizon else None,
    )


def _only_at(line: "Line", features: list[bool], row: Tree) -> Tree:
    """A row with None for the stations that are known to lack a feature."""
    if len(line.stations) > rows.SHORT:
        return row if any(features) else None
    return tuple(row[i] if has else None for i, has in enumerate(features))


def _stops(line: "Line", draws: Draws, nominal: Draws, rooms: Row) -> Row:
    stations = line.stations
    only_at = functools.partial(_only_at, line)
    finite = [station.buffer is not None for station in stations[1:]] + [False]
    repairs = rows.each(jnp.multiply, nominal["failures"], draws["repairs"]) if "repairs" in draws else None
    wear = None
    if "lives" in draws:
        aging = list(map(breakdowns.ages, stations))
        places = rows.constant(breakdowns.places(stations))
        wear = rows.each(breakdowns.Wear, draws["lives"], places, only_at(aging, rows.constant(aging)))
    return rows.each(
        Stop,
        line._counts().machines(),
        draws["service"],
        only_at(finite, rooms),
        rows.constant(finite),
        only_at([station.failure_probability is not None for station in stations], repairs),
        only_at([station.scrap is not None for station in stations], draws.get("scrap")),
        only_at([station.time_to_failure is not None for station in stations], wear),
    )


def _door(line: "Line", decisions: Decisions, state: State, rooms: Row) -> Real:
    """When the first buffer next has a place, or without any, when a part could start at once."""
    has_places = len(state.starts) > 0 and line._counts().first_buffer() > 0
    if has_places is True:
        return state.starts[0]
    free = state.lags[0]
    if line.blocking == "before" and len(line.stations) > 1 and line.stations[1].buffer is not None:
        free += decisions.later("door held", 0.0, rooms[0])
    return free if has_places is False else jnp.where(has_places, state.starts[0], free)


def _arrival(
    line: "Line", decisions: Decisions, state: State, gap: Real, rooms: Row
) -> tuple[Real, Truth, Outputs]:
    """The time since the last arrival, whether this one gets in, and the outputs of the door."""
    if line.stations[0].buffer is None:
        return gap, True, {}
    opens = _door(line, decisions, state, rooms)
    horizon = Horizon(line._horizon, 0.0 if state.clock is None else state.clock)
    if drops(line):
        admitted = decisions.decide("admitted", lambda: wins(gap + tie_slack(line.arrivals), opens))
        arrives = horizon.counts(decisions, "arrives", gap, True)
        lost = horizon.counts(decisions, "lost", gap, jnp.logical_not(admitted))
        return gap, admitted, {"lost": decisions.count(lost), "offered": decisions.count(arrives)}
    # Poisson arrivals see time averages, so the share that is lost is the share of the time without room.
    paused = decisions.later("open", 0.0, opens)
    at = horizon.clipped(decisions, {"last": 0.0, "opens": paused, "arrives": paused + gap})
    return paused + gap, True, {"lost": at["opens"] - at["last"], "offered": at["arrives"] - at["last"]}


def _by_name(results: Tree, short: bool) -> Tree:
    """A row for each item of the stations' results. Those of a long line are so already."""
    return jax.tree.map(lambda *items: items, *results) if short else results


def walk(
    line: "Line", decisions: Decisions, state: State, draws: Draws, nominal: Draws
) -> tuple[State, Outputs]:
    """The next state and the outputs. For a perturbation, `state` and `draws` hold derivatives."""
    registers, behind = _registers(line), _cards_behind(line._counts())
    lags, first_lag = rows.with_first(state.lags)
    rooms = rows.ahead(rows.each(jnp.subtract, lags, registers.ages(state.registers)), 0.0)

    # A part that is always at hand comes as a machine is free, and one that needs only a card comes with the card.
    gap = entry = first_lag if line.cards is None else rows.total(lags) - window.total(behind, state.returns)
    present: Truth = True
    outputs: Outputs = {}
    card_wait = None
    if line.arrivals is not None:
        gap, present, outputs = _arrival(line, decisions, state, draws["arrivals"], rooms)
        if state.card_wait is None:
            entry = gap
        else:
            entry = decisions.later("has a card", gap - state.card_wait, entry)
            card_wait = entry - (gap - state.card_wait)
    clock = None if state.clock is None else state.clock + gap
    part = Passage(
        gap=entry if measures.is_fed(line) or clock is not None or not isinstance(lags, tuple) else None,
        present=present,
        sojourn=jnp.zeros_like(gap) if measures.is_fed(line) else None,
        clock=clock if clock is None or card_wait is None else clock + card_wait,
        card_wait=card_wait,
    )

    times = list(breakdowns.counted_sources(line.stations).values())
    repairs = functools.partial(breakdowns.work_through, times, nominal)
    visitor = Visitor(line.blocking == "before", line._horizon, repairs)
    stations = lags, state.held, state.free, _stops(line, draws, nominal, rooms)
    last, (lags, held, free, *results) = decisions.fold("stations", visitor.visit, part, *stations)
    (cycles, waits, visited), visits = (_by_name(each, isinstance(lags, tuple)) for each in results)

    starts = state.starts
    if len(starts):
        starts = shifted(starts, line._counts().first_buffer(), waits[0], gap, present)
    new = State(
        lags=lags,
        held=held,
        free=free,
        registers=registers.push(state.registers, cycles, visited, nominal["index"]),
        starts=starts,
        returns=window.push(behind, state.returns, last.gap, nominal["index"]),
        card_wait=card_wait,
        clock=clock,
    )
    return new, outputs | visits | _exit(line, decisions, last, visits)


def _exit(line: "Line", decisions: Decisions, last: Passage, visits: Outputs) -> Outputs:
    """The outputs of the line as a whole."""
    horizon = Horizon(line._horizon, 0.0 if last.clock is None else last.clock)
    good = horizon.counts(decisions, "completed", 0.0, last.present)
    assert last.gap is not None
    elapsed = visits["cycles"][-1] if horizon.edges else last.gap
    found = {"good": decisions.count(good), "elapsed": elapsed}
    if last.sojourn is not None:
        found["sojourn"] = pick(good, last.sojourn, 0.0)
    if (cards := line._counts().cards) is not None and line.arrivals is None:
        found["carded"] = cards * elapsed
    return found


def has_passed(line: "Line", state: State) -> Truth:
    """Whether nothing that is still to be counted can have begun before the end of a timed run."""

    def look(times: tuple[Real, Real], lag: Real, held: machines.Held) -> tuple[tuple[Real, Real], tuple[()]]:
        last, soonest = times
        last += lag
        return (last, earlier(soonest, last + earlier(0.0, machines.first_finish(held)))), ()

    assert state.clock is not None
    entry = jnp.zeros_like(state.clock) if state.card_wait is None else state.card_wait
    (_, soonest), _ = rows.fold(look, (entry, jnp.zeros_like(entry)), state.lags, state.held)
    return Horizon(line._horizon, state.clock).is_over(soonest)
