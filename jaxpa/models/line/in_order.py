"""The recursion of a line of single machines that loses no part (Tu and Sun; Tang, Chen and Han).

The papers write D[n, i] = max(D[n, i-1], D[n-1, i]) + X[n, i] in clock times. Here each station keeps
only differences: the last part's `stay` there, and the `cycle` between its departures. They never grow,
so float32 stays accurate however long the run.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from ...core.arrays import Real, Tree, Truth
from ...core.numerics import later, wins
from ...xla.hints import once
from .. import rows, window
from ..base import Draws, Outputs, Perturbation
from ..rows import Row
from .counts import Counts

if TYPE_CHECKING:
    from .model import Line


class _State(NamedTuple):
    stays: Row  # how long the last part spent at each station, its buffer included
    cycles: Tree  # a window on each station's last `buffer` times between departures


class _Passage(NamedTuple):
    """What a part takes from one station to the next."""

    gap: Real  # since the part before it left the station
    sojourn: Real  # so far
    next_stay: Real  # of the part before it. Where buffers fill, each visit sees this and hands it on


# Takes two times and the decision, if it is known. Gives the later time, and whether that is the first.
_Choice = Callable[[Real, Real, Truth | None], tuple[Real, Truth]]


def _breaks_down(line: "Line") -> bool:
    return any(station.repair is not None for station in line.stations)


def _each_window(line: "Line", function: Callable[..., Tree], *arguments: Row) -> Row:
    return rows.each(function, line._counts().buffers, *arguments)


def init(line: "Line") -> Tree:
    return _State(rows.zeros(len(line.stations)), rows.each(window.empty, Counts.of(line).buffers))


def _walk(
    line: "Line", state: _State, draws: Draws, down: Row | None, choose: _Choice, *choices: Row
) -> tuple[_State, Outputs, list[Row]]:
    """One part's way down the line: the next state, the outputs, and the two rows of decisions.

    `choices` are those rows, where they are known.
    """
    finite = rows.constant([station.buffer is not None for station in line.stations[1:]] + [False])
    before, looks_ahead = line.blocking == "before", _blocks(line)

    def visit(
        part: _Passage,
        seen: Real,
        time: Real,
        lag: Real,
        blocks: Truth,
        idle: Truth | None = None,
        unblocked: Truth | None = None,
    ) -> tuple[_Passage, tuple[Real | Truth, ...]]:
        stay = part.next_stay if looks_ahead else seen
        # Times count from this station's last departure, at which the part arrives at `lead`.
        lead = part.gap - stay
        starved, idle = choose(lead, 0.0, idle)
        starved = starved if looks_ahead else once(starved)
        ready = starved if before else starved + time
        freed = ready
        blocked: Real = 0.0
        if looks_ahead and blocks is not False:
            release = seen - lag  # when the next station has room
            freed, unblocked = choose(ready, jnp.where(blocks, release, ready), unblocked)
            blocked = freed - ready
        cycle = freed + time if before else freed
        cycle = once(cycle) if looks_ahead else cycle
        stay = (starved - lead) + time + blocked  # reading `starved` lets XLA overwrite the old stay
        decisions = idle, True if unblocked is None else unblocked
        return _Passage(cycle, part.sojourn + stay, seen), (stay, cycle, starved, blocked, *decisions)

    times = draws["service"] if down is None else rows.each(jnp.add, draws["service"], down)
    stays, first = rows.with_first(state.stays)
    gap = first if line.arrivals is None else draws["arrivals"]
    seen = rows.ahead(stays, 0.0) if looks_ahead else stays
    lags = rows.ahead(_each_window(line, window.total, state.cycles), 0.0)
    entering = _Passage(gap, jnp.zeros_like(gap), first)
    leaving, visits = rows.fold(visit, entering, seen, times, lags, finite, *choices)
    stays, cycles, starved, blocked, *decisions = visits
    last = _each_window(line, functools.partial(window.push, index=draws["index"]), state.cycles, cycles)
    outputs = {
        "elapsed": leaving.gap,
        "sojourn": leaving.sojourn,
        "busy": draws["service"],
        "down": 0.0 if down is None else down,
        "starved": starved,
        "blocked": blocked,
        "cycles": cycles,
        "times": times,
        "stays": stays,
        "waits": rows.each(jnp.subtract, stays, times if before else rows.each(jnp.add, times, blocked)),
        "gap": gap,
        "wait": stays[0] - times[0] - (0.0 if before else blocked[0]),
    }
    return _State(stays, last), outputs, decisions


def _blocks(line: "Line") -> bool:
    return any(station.buffer is not None for station in line.stations)


def _down(line: "Line", draws: Draws, repairs: Draws) -> Row | None:
    return rows.each(jnp.multiply, draws["failures"], repairs["repairs"]) if _breaks_down(line) else None


def step(line: "Line", state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
    def compare(first: Real, second: Real, _: Truth | None) -> tuple[Real, Truth]:
        return later(first, second), wins(first, second)

    new, outputs, (idle, unblocked) = _walk(line, state, draws, _down(line, draws, draws), compare)
    outputs |= {"idle": idle, "unblocked": unblocked}
    if line.arrivals is not None:
        outputs["renewal"] = wins(draws["arrivals"], rows.total(state.stays))
    return new, outputs


def perturb(
    line: "Line", state: Tree, draws: Draws, outputs: Outputs, d: Perturbation
) -> tuple[Tree, Outputs]:
    # Each perturbation follows the event that came last on the nominal path (Tang et al., eq. 2.4).
    def follow(first: Real, second: Real, decision: Truth | None) -> tuple[Real, Truth]:
        assert decision is not None
        return jnp.where(decision, first, second), decision

    decisions = outputs["idle"], outputs["unblocked"]
    dstate, doutputs, _ = _walk(line, d.state, d.draws, _down(line, draws, d.draws), follow, *decisions)
    return dstate, doutputs
