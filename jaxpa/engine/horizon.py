"""Running to a clock time: the planned steps, and then more until every replication's clock has passed the end.

The one loop serves the host, and a search that is compiled whole.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core.arrays import Tree, Truth, Whole
from ..core.errors import InputError, traced


class Leg(NamedTuple):
    """What has been run so far, and the steps to run next."""

    carry: Tree
    totals: Tree
    finished: Truth  # whether all clocks have passed the end
    first: Whole
    stop: Whole


class Advanced(NamedTuple):
    carry: Tree
    totals: Tree
    finished: Truth


def _host_loop(condition: Callable[[Leg], Truth], body: Callable[[Leg], Leg], leg: Leg) -> Leg:
    while condition(leg):
        leg = body(leg)
    return leg


def run_to_end(advance: Callable[[Leg], Advanced], leg: Leg, planned: int, compiled: bool = False) -> Leg:
    """Run `leg`, then up to step `planned`, then on until it is finished. Its `first` then counts the steps made.

    A clock that has stopped is given up on: with an error on the host, and as not `finished` if `compiled`.
    """
    xp, repeat = (jnp, lax.while_loop) if compiled else (np, _host_loop)

    def goes_on(leg: Leg) -> Truth:
        return (leg.first < planned) | (xp.logical_not(leg.finished) & (leg.first <= 1000 * planned + 10**6))

    def next_leg(leg: Leg) -> Leg:
        stop = xp.where(leg.stop < planned, planned, further(leg.stop))
        return Leg(*advance(leg), first=leg.stop, stop=stop)

    leg = repeat(goes_on, next_leg, leg)
    if not compiled and not leg.finished:
        raise InputError(
            f"the clock has not reached the end of the run after {leg.first:,} steps; use float64"
        )
    return leg


def further(step: Whole) -> Whole:
    """Where the leg that starts at `step` stops."""
    xp = jnp if traced(step) else np
    return step + xp.maximum(step // 8, 32)
