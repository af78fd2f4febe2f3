"""A queue whose counts are data, so that all those up to some maxima share a program.

Its `servers` and `capacity` are the maxima, and size the rows. A server or a place that it lacks is never free.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import Real
from ...core.numerics import later
from .. import rows
from ..rows import Row

if TYPE_CHECKING:
    from .model import Queue


class Counts(NamedTuple):
    servers: Real | Float[np.ndarray, " period"]  # a row for a day
    capacity: Real  # 0 if there is none


def fields_under(queue: "Queue", most: Mapping[str, int]) -> dict[str, object]:
    """Those that change. A count without a maximum is its own."""
    staff = queue._staff()
    largest = [count for path, count in most.items() if path.rpartition(".")[2] == "servers"]
    return {
        "servers": max([queue.most_in_service(), *largest]),
        "capacity": queue.capacity and max(queue.capacity, most.get("capacity", 0)),
        "periods": tuple(each._with(servers=None) for each in queue.periods),
        "_counts": Counts(staff if queue.periods else float(staff[0]), float(queue.capacity or 0)),
    }


def servers(queue: "Queue") -> Real:
    """Of a queue without periods."""
    return queue.most_in_service() if queue._counts is None else queue._counts.servers


def staff(queue: "Queue") -> Float[Array, " period"]:
    return jnp.asarray(queue._staff() if queue._counts is None else queue._counts.servers)


def capacity(queue: "Queue") -> Real:
    """0 if there is none."""
    return (queue.capacity or 0) if queue._counts is None or not queue.capacity else queue._counts.capacity


def on_duty(queue: "Queue") -> Float[Array, " period"]:
    """The staff, with 0 where they are infinite."""
    if queue._counts is None:
        return jnp.asarray(np.nan_to_num(queue._staff(), posinf=0.0))
    return jnp.where(jnp.isinf(staff(queue)), 0.0, staff(queue))


def all_free(size: int, count: Real) -> Row:
    """When each of `count` servers or places is first free, in a row of `size`."""
    if isinstance(count, int):
        return rows.zeros(size)
    return rows.each(lambda place: jnp.where(place < count, 0.0, jnp.inf), rows.constant(range(size)))


def work_left(queue: "Queue", free: Row) -> Real:
    """Of all servers together."""
    if queue._counts is not None:
        free = rows.each(lambda time: rows.where(time < jnp.inf, time, 0.0), free)
    return rows.total(rows.each(lambda time: later(time, 0.0), free))
