"""Failures that come after so much work. A service may hold any number of them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...core.arrays import Real, Truth
from ...distributions import Constant, Distribution, Uniform
from ...distributions.positive import all_exponential
from .. import counted
from ..base import Draws, Sources
from .horizon import Horizon
from .machines import NEVER, Machine
from .station import Station


class Wear(NamedTuple):
    """What a station's breakdowns need in one step."""

    fresh: Real  # the life of a machine that is as good as new
    source: Real  # the place of its time to failure among the counted sources; its repair's is the next
    remembers: Truth | None  # whether a machine ages; None if none in the line does


class _Working(NamedTuple):
    life: Real
    work: Real  # still to do
    failures: Real
    down: Real
    measured: Real


def ages(station: Station) -> bool:
    """An exponential life is drawn anew for each part. Paths at nearby inputs then fail at the same parts."""
    return station.time_to_failure is not None and not all_exponential(station.time_to_failure)


def counted_sources(stations: Sequence[Station]) -> dict[str, Distribution]:
    found = {}
    for station in stations:
        if station.time_to_failure is not None and station.repair is not None:
            found[f"the time to failure of {station.name!r}"] = station.time_to_failure
            found[f"the repair of {station.name!r}"] = station.repair
    return found


def places(stations: Sequence[Station]) -> list[float]:
    """Each station's `Wear.source`."""
    fails = np.array([station.time_to_failure is not None for station in stations])
    return (2.0 * (np.cumsum(fails) - 1) * fails).tolist()


def sources(stations: Sequence[Station]) -> Sources:
    if not (times := counted_sources(stations)):
        return {}
    found: dict[str, Distribution | tuple[Distribution, ...]] = {
        "lives": tuple(station.time_to_failure or Constant(value=NEVER) for station in stations),
        "key": counted.Key(matters=any(time.random for time in times.values())),
    }
    if any(station.time_to_failure is not None and not ages(station) for station in stations):
        found["part_key"] = Uniform(low=0.0, high=1.0)
    return found


def work_through(
    times: Sequence[Distribution],
    draws: Draws,
    wear: Wear,
    machine: Machine,
    work: Real,
    start: Real,
    horizon: Horizon,
) -> tuple[Real, Real, Machine]:
    """The time that `work` spends in repairs, how much of that is measured, and the machine afterwards."""
    life, key = wear.fresh, draws["part_key" if "part_key" in draws else "key"]
    failures: Real = 0.0
    if wear.remembers is not None:
        life = jnp.where(wear.remembers & (machine["life"] >= 0), machine["life"], life)
        failures = jnp.where(wear.remembers, machine["failures"], failures)
        key = jnp.where(wear.remembers, draws["key"], key)

    def repair(now: _Working) -> _Working:
        def draw(source: Real) -> Real:
            return counted.draw(times, draws | {"key": key}, source, now.failures)

        left, stop = now.work - now.life, draw(wear.source + 1)
        measured = horizon.overlap(start + (work - left) + now.down, stop)
        return _Working(draw(wear.source), left, now.failures + 1, now.down + stop, now.measured + measured)

    first = _Working(*(jnp.asarray(x, jnp.result_type(work)) for x in (life, work, failures, 0.0, 0.0)))
    last = lax.while_loop(lambda now: now.work > now.life, repair, first)
    if wear.remembers is not None:
        machine = {"life": last.life - last.work, "failures": last.failures}
    return last.down, last.measured, machine
