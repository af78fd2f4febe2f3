"""A step of a day: a few customers who arrive in one period, and start in one.

Starts come in the order of arrival, so they too only move forward through the periods. With a staff of s, a service
can start once the s-th latest has ended. A batch spares most passes over the rows of servers and of periods.

Each period numbers its own draws, so a change in one leaves the customers of all others as they were. That makes
differences between two days precise.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import lax

from ...core.arrays import Real
from ...core.numerics import later
from ...distributions import Exponential
from ...xla.hints import once
from .. import counted, rows
from ..base import Draws, Outputs
from . import maxima
from .customer import Visit
from .periods import Timetable
from .sorted_times import BATCH, Front, Times

if TYPE_CHECKING:
    from .model import Queue

_DRAWS = 2.0**29  # that each period has to itself, from each source
_GAPS = 2  # their source, after the service and the patience
_ROUNDING = 1e-13  # of the day's length: two instants this close are one
_SUMS = ("arrived", "admitted", "served", "abandoned", "delayed", "wait", "sojourn")


class Stream(NamedTuple):
    """The arrivals so far."""

    period: Real  # that of the next one, from 0
    arrived: Real  # in it
    clock: Real  # the last of them, or the period's start

    def draw(self, queue: "Queue", draws: Draws) -> Draws:
        """The next one's times, and its `gap` at a rate of 1."""
        times, number = queue.counted_sources(), self.period * _DRAWS + self.arrived
        found = {name: counted.draw([*times.values()], draws, i, number) for i, name in enumerate(times)}
        found["gap"] = Exponential(mean=1.0).quantile(counted.uniform(draws["key"], _GAPS, number))
        return once(found)


class Stay(NamedTuple):
    """One customer's. If nobody was let in, it takes no time."""

    arrives: Real
    wait: Real
    sojourn: Real
    admitted: Real


class Batch(NamedTuple):
    stream: Stream
    servers: Front
    places: Front | None  # with a capacity
    sums: Outputs
    closed: Real = 0.0  # 1 if the period has no more arrivals
    postponed: Real = 0.0  # 1 if the next customer must start in a later period


def serve(
    queue: "Queue", stream: Stream, starting: Real, free: Times, leaving: Times | None, draws: Draws
) -> tuple[Batch, Stay]:
    """The batch that starts in the period `starting`, and the stays in it as rows.

    A customer who does not fit changes nothing, and so is tried again in vain until the batch is over.
    """
    table = Timetable.of(queue.periods)
    slack = _ROUNDING * table.ends[-1]
    rate, end = once([rows.at(row, stream.period) for row in (table.rates, table.ends)])  # 0 after the close
    shifts = table.starts, jnp.append(table.ends[:-1] - slack, jnp.inf), maxima.staff(queue)
    opens, closes, staff = once([rows.at(row, starting) for row in shifts])

    def customer(batch: Batch, _: None) -> tuple[Batch, Stay]:
        stream, servers, places = batch.stream, batch.servers, batch.places
        drawn = stream.draw(queue, draws)
        arrival = once(stream.clock + drawn["gap"] / rate)
        start = once(later(later(arrival, opens), servers.soonest[0]))
        arrives = arrival < end
        fits = arrives & ((start < closes) | jnp.isinf(closes))
        admitted = fits if places is None else fits & (places.soonest[0] <= arrival)
        visit = Visit.of(admitted, start - arrival, drawn["service"], drawn.get("patience"), slack)
        outputs = visit.outputs(queue, slack) | {"arrived": jnp.where(fits, 1.0, 0.0)}
        stay = once(
            Stay(jnp.where(fits, arrival, stream.clock), visit.wait, visit.sojourn, outputs["admitted"])
        )
        leaves = stay.arrives + stay.sojourn
        following = Batch(
            Stream(stream.period, stream.arrived + outputs["arrived"], stay.arrives),
            servers.adding(once(outputs["served"] * leaves)),
            None if places is None else places.adding(stay.admitted * leaves),
            {name: total + outputs[name] for name, total in batch.sums.items()},
            closed=jnp.where(arrives, 0.0, 1.0),
            postponed=jnp.where(arrives & ~fits, 1.0, 0.0),
        )
        return following, stay

    places = None if leaving is None else Front.of(leaving, maxima.capacity(queue))
    names = _SUMS if queue.wait_limit is None else (*_SUMS, "late", "in_time")
    return lax.scan(
        customer, Batch(stream, Front.of(free, staff), places, dict.fromkeys(names, 0.0)), length=BATCH
    )
