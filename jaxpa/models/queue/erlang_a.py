"""What an arrival meets in M/M/m+M, where patience is exponential.

The offered wait is the one that a customer would have with endless patience. It is independent of its own patience.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...core.arrays import Real
from ...core.numerics import later

_NODES = 16  # in each panel
_PANELS = 256  # on each side of the mode
_UNDERFLOW = 800.0  # exp(-800) is 0 in float64


class Rates(NamedTuple):
    arrival: Real
    drain: Real  # of all servers together
    leaving: Real  # of one customer in the queue


class Chances(NamedTuple):
    """Of a customer who is let in."""

    at_once: Real
    delayed: Real
    abandons: Real
    served_after_waiting: Real
    served_within_limit: Real  # after a wait
    late: Real


def unlimited(rates: Rates, last_free: Real, limit: Real) -> Chances:
    """`last_free` is the logarithm of the last one's share among the states with a free server.

    The chain may reach any length, so this integrates the offered wait instead. Against the weight of the last of
    those states, its density is λ exp(λ (1 - exp(-θ x)) / θ - m μ x) (Baccelli and Hebuterne).
    """
    arrival, drain, leaving = rates
    mode, edges = lax.stop_gradient(_panels(rates))
    # Times count from the mode, where the density is scaled to 1. One row is within the limit, and one beyond it.
    cut = limit - mode
    edges = jnp.where((edges > cut) == np.array([[True], [False]]), cut, edges)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    half = jnp.diff(edges)[..., None] / 2
    x = edges[:, :-1, None] + half * (1 + nodes)
    staying = arrival * jnp.exp(-leaving * mode)
    mass = half * weights * jnp.exp(-staying * jnp.expm1(-leaving * x) / leaving - drain * x)
    total, exponent = mass.sum(), -leaving * (mode + x)
    served, abandons = mass * jnp.exp(exponent), -mass * jnp.expm1(exponent)
    peak = jnp.log(arrival) - arrival * jnp.expm1(-leaving * mode) / leaving - drain * mode
    odds = last_free + peak + jnp.log(total)
    at_once, delayed = jnp.exp(-jnp.logaddexp(0.0, odds)), jnp.exp(-jnp.logaddexp(0.0, -odds))
    parts = abandons.sum(), served.sum(), served[0].sum(), mass[1].sum() * jnp.exp(-leaving * limit)
    return Chances(at_once, delayed, *(delayed * (part / total) for part in parts))


def _panels(rates: Rates) -> tuple[Real, Float[Array, " edge"]]:
    """The offered wait's mode, and edges around it: from below the shortest time scale to where the density is 0."""
    arrival, drain, leaving = rates
    mode = jnp.maximum(jnp.log(arrival / drain), 0.0) / leaving
    farthest = _UNDERFLOW / drain + jnp.sqrt(2 * _UNDERFLOW / drain / leaving)
    nearest, places = 0.1 / (drain + leaving), np.linspace(-1, 1, 2 * _PANELS + 1)
    return mode, jnp.maximum(np.sign(places) * nearest * (farthest / nearest) ** np.abs(places), -mode)


def limited(rates: Rates, at_once: Real, seen: Float[Array, " place"], limit: Real) -> Chances:
    """From the chance that a customer who is let in finds a free server, and that of each place in the queue."""
    _, drain, leaving = rates
    place = jnp.arange(1.0, len(seen) + 1)
    moving = drain + place * leaving  # the rate at which this customer or one ahead of it leaves the queue
    served = seen * drain / moving
    # Given that it stays, a customer's wait is as if one more were ahead of it for good.
    within = served @ later(1 - _still_waiting(drain + leaving, leaving, len(seen), limit), 0.0)
    late = seen @ _still_waiting(drain, leaving, len(seen), limit) * jnp.exp(-leaving * limit)
    return Chances(at_once, seen.sum(), seen @ (place * leaving / moving), served.sum(), within, late)


def _still_waiting(drain: Real, leaving: Real, places: int, time: Real) -> Float[Array, " places"]:
    """By place in the queue, the chance of an offered wait above `time`: the cdf of a negative binomial."""
    ahead = jnp.arange(1.0 * places)
    instant = jnp.finfo(ahead.dtype).eps ** 2 / drain  # so that a time of 0 has a logarithm
    span = -jnp.expm1(-leaving * (time + instant)) / leaving
    terms = jnp.append(0.0, jnp.cumsum(jnp.log((drain + ahead * leaving) * span / (ahead + 1))))
    return jnp.cumsum(jnp.exp(terms[:-1] - drain * time))
