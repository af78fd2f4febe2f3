"""The GI/G/m queue in which nobody gives up (Liu and Tu), as the Kiefer-Wolfowitz recursion on sorted workloads."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from ...core.arrays import Real, Tree, Truth
from ...core.numerics import earlier, later, wins
from ...core.traits import traits
from ...distributions.base import tie_slack
from .. import rows
from ..base import Draws, Outputs, Perturbation
from ..rows import Row
from . import maxima, timed
from .measures import COUNTS
from .timed import Window

if TYPE_CHECKING:
    from .model import Queue


class _State(NamedTuple):
    """Times count from the last arrival, so that they never grow and lose digits."""

    free: Row  # when each server is next free, soonest first
    starts: Row  # with a capacity: when the last customers let in start service, oldest first
    window: Window | None = None  # in a run to a clock time


def _insert(new: Real, row: Row, passed: Row, passes_next: Row) -> Row:
    """Drop the first place, and put `new` after the places that it has passed."""
    kept = rows.each(jnp.where, passed, rows.spread(new, row), row)
    return rows.each(jnp.where, passes_next, rows.ahead(row, 0.0), kept)


def _order(done: Real, free: Row) -> tuple[Row, Row]:
    passed = rows.each(wins, rows.spread(done, free), free)
    if isinstance(passed, tuple):
        passed = (True, *passed[1:])  # always so; saying it spares the compiled loop a comparison
    return passed, rows.ahead(passed, False)


def _pick(condition: Truth, chosen: Row, other: Row) -> Row:
    return chosen if condition is True else rows.each(jnp.where, rows.spread(condition, other), chosen, other)


def _after(gap: Real, times: Row) -> Row:
    return rows.each(jnp.subtract, times, rows.spread(gap, times))


def bias(queue: "Queue", method: str, metric: str, path: str) -> str | None:
    if not traits(method).pathwise:
        return None
    if queue.capacity is not None and path != "wait_limit":
        return "with a finite capacity, a small change lets another customer in, and the whole path jumps"
    if metric in ("late_probability", "service_level", "delay_probability") and not traits(method).smoothed:
        return "a customer is either late or not, so the path's derivative is zero"
    return timed.bias(method, metric, path) if queue._horizon else None


def init(queue: "Queue") -> Tree:
    servers = queue.most_in_service()
    fewest = servers if queue._counts is None else 1
    waiting = rows.zeros((queue.capacity or fewest) - fewest)
    free = maxima.all_free(servers, maxima.servers(queue))
    return _State(free, waiting, Window(*queue._horizon) if queue._horizon else None)


def _last(queue: "Queue", free: Row) -> Real:
    """When all servers are free."""
    return free[-1] if queue._counts is None else rows.at(free, maxima.servers(queue) - 1)


def _room_at(queue: "Queue", state: _State) -> Real:
    """When a place next comes free."""
    if queue._counts is None or not len(state.starts):
        return state.starts[0] if len(state.starts) else state.free[0]
    waiting = maxima.capacity(queue) - maxima.servers(queue)
    return jnp.where(waiting > 0, rows.at(state.starts, len(state.starts) - waiting), state.free[0])


def step(queue: "Queue", state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
    new, outputs = _customer(queue, state, draws)
    if state.window is None:
        return new, outputs
    window = state.window.after(draws["arrivals"])
    found = timed.measured(queue, window, outputs)
    if queue._smooth:  # those chances have allowed for the window
        found |= {name: outputs[name] for name in ("delayed", "late")}
        found["in_time"] = found["admitted"] - found["late"]
    return new._replace(window=window), found


def _customer(queue: "Queue", state: _State, draws: Draws) -> tuple[_State, Outputs]:
    gap, service = draws["arrivals"], draws["service"]
    admitted = (
        True if queue.capacity is None else wins(gap + tie_slack(queue.arrivals), _room_at(queue, state))
    )
    free = _after(gap, state.free)
    wait = later(0.0, free[0])
    new, outputs = _serve(queue, state, free, gap, wait, service, admitted, _order(wait + service, free))
    outputs["admitted"] = jnp.where(admitted, 1.0, 0.0)
    outputs["lost"] = 1 - outputs["admitted"]
    outputs["renewal"] = wins(0.0, _last(queue, free))

    def waits_over(limit: Real) -> Real:
        if queue._smooth:
            return _late_chance(queue, state, limit)
        return admitted & (wait > limit + tie_slack(queue.arrivals))

    outputs["delayed"] = waits_over(0.0)
    if queue.wait_limit is not None:
        outputs["late"] = waits_over(queue.wait_limit)
        outputs["in_time"] = outputs["admitted"] - outputs["late"]
    return new, outputs


def _serve(
    queue: "Queue",
    state: _State,
    free: Row,
    gap: Real,
    wait: Real,
    service: Real,
    admitted: Truth,
    order: tuple[Row, Row],
) -> tuple[_State, Outputs]:
    """The bookkeeping once all decisions are made. It is linear, so perturbations follow it too."""
    served = _pick(admitted, _insert(wait + service, free, *order), free)
    starts = _after(gap, state.starts)
    if len(starts):
        starts = _pick(admitted, rows.ahead(starts, wait), starts)
    amounts = {"wait": wait, "sojourn": wait + service, "busy": service / maxima.servers(queue)}
    outputs = {name: jnp.where(admitted, amount, 0.0) for name, amount in amounts.items()}
    return _State(served, starts), outputs | {
        "elapsed": _last(queue, served) - _last(queue, free),
        "gap": gap,
    }


def _late_chance(queue: "Queue", state: _State, wait_limit: Real) -> Real:
    """Given all but the last gap: the customer is late if that gap is short, yet long enough to get in."""
    if state.window is not None:
        shortest, longest = state.window.start, earlier(state.free[0] - wait_limit, state.window.stop)
        if queue.capacity is not None:
            shortest = later(shortest, _room_at(queue, state))
        return later(0.0, queue._gaps().cdf(longest) - queue._gaps().cdf(shortest))
    chance = queue._gaps().cdf(state.free[0] - wait_limit)
    if queue.capacity is None:
        return chance
    return later(0.0, chance - queue._gaps().cdf(_room_at(queue, state)))


def perturb(
    queue: "Queue", state: Tree, draws: Draws, outputs: Outputs, d: Perturbation
) -> tuple[Tree, Outputs]:
    if state.window is None:
        return _perturb_customer(queue, state, draws, outputs, d)
    _, whole = _customer(queue, state, draws)
    dstate, dwhole = _perturb_customer(queue, state, draws, whole, d)
    window, dwindow = state.window.after(draws["arrivals"]), d.state.window.after(d.draws["arrivals"])
    return dstate._replace(window=dwindow), timed.measured_change(queue, window, whole, dwindow, dwhole)


def _perturb_customer(
    queue: "Queue", state: _State, draws: Draws, outputs: Outputs, d: Perturbation
) -> tuple[_State, Outputs]:
    # A customer who waits inherits the perturbation of the one whose departure lets it start.
    free = _after(draws["arrivals"], state.free)
    dgap = d.draws["arrivals"]
    dfree = _after(dgap, d.state.free)
    dwait = jnp.where(wins(0.0, free[0]), 0.0, dfree[0])
    admitted = True if queue.capacity is None else outputs["admitted"] > 0
    order = _order(outputs["sojourn"], free)
    dstate, doutputs = _serve(queue, d.state, dfree, dgap, dwait, d.draws["service"], admitted, order)
    return dstate, doutputs | dict.fromkeys(COUNTS, 0.0)
