"""The periods of a day, and their rates, times and staff as rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core import limits
from ...core.arrays import Real
from ...core.errors import InputError, check_names, check_real, check_whole
from ...core.tree import static
from .. import rows
from ..base import Part, check_parts


class Period(Part):
    """A part of a `Queue`'s day, in which the arrival rate and the staff stay the same.

    Args:
        name: What it is called in metrics and paths, such as `"09:30"`. By default its number, from 1.
        duration: How long it lasts.
        arrival_rate: Arrivals per unit of time, in a Poisson stream. It may be 0.
        servers: The staff: 0 or more, or `"infinite"`. By default the queue's `servers`.

    Example:
        >>> lunch = pa.Period(name="lunch", duration=60, arrival_rate=0.2, servers=1)
        >>> "wip.lunch" in pa.Queue(periods=[lunch], service=pa.Exponential(mean=4)).metrics()
        True
    """

    name: str | None = static(default=None)
    duration: Real
    arrival_rate: Real
    servers: int | str | None = static(default=None)

    def check(self) -> None:
        check_real("duration", self.duration, above=0)
        check_real("arrival_rate", self.arrival_rate, at_least=0)
        if self.servers is not None:
            self._set("servers", checked_servers(self.servers, least=0))


def checked_servers(servers: int | str, least: int) -> int | str:
    if not isinstance(servers, str):
        return check_whole("servers", servers, least, limits.SERVERS)
    if servers != "infinite":
        raise InputError(f'servers = {servers!r} must be a whole number, or "infinite"')
    return servers


def named(periods: tuple[Period, ...]) -> tuple[Period, ...]:
    """Checked, and each with a name."""
    check_parts("periods", periods, Period, limits.PERIODS)
    periods = tuple(
        each._with(name=str(i)) if each.name is None else each for i, each in enumerate(periods, 1)
    )
    check_names("period", [each.name for each in periods])
    return periods


def staff_of(periods: Sequence[Period], usual: int | str) -> Float[np.ndarray, " period"]:
    staff = [usual if each.servers is None else each.servers for each in periods] or [usual]
    return np.array([math.inf if each == "infinite" else each for each in staff], float)


class Timetable(NamedTuple):
    rates: Float[Array, " period"]
    starts: Float[Array, " period"]
    ends: Float[Array, " period"]

    @classmethod
    def of(cls, periods: Sequence[Period]) -> "Timetable":
        ends = jnp.cumsum(jnp.asarray(rows.stack([each.duration for each in periods]), float))
        rates = jnp.asarray(rows.stack([each.arrival_rate for each in periods]), float)
        return cls(rates, jnp.append(0.0, ends[:-1]), ends)
