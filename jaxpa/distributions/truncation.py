"""A standard normal that is conditioned on lying between two ends, however far out they are.

Chances are kept as logarithms, since the whole range may have one below the smallest floating-point number.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float
from numpy.polynomial.legendre import leggauss

from ..core.arrays import Real
from ..core.numerics import negative_log
from . import tables

Reals = Float[Array, "..."]
FARTHEST = 100  # standard deviations from the mean to the range, within which a draw keeps its digits


def _log_chance(z: Real) -> Reals:
    return log_ndtr(z, series_order=6)


class Ends(NamedTuple):
    """The ends in standard deviations from the mean."""

    low: Real
    high: Real

    def _slices(self) -> Float[Array, "2 3"]:
        """For the chances below a draw and above it: the log of the most, the least over the most, and 1 less that."""
        near = jnp.stack([jnp.asarray(self.low, float), -self.high])
        most, least = _log_chance(-near[::-1]), _log_chance(near)
        return jnp.stack([most, jnp.exp(least - most), -jnp.expm1(least - most)], axis=-1)

    def log_mass(self) -> Reals:
        """The log chance of the range, from the side on which it is no difference of two numbers near 1."""
        slices = self._slices()
        most, _, share = jnp.where(self.low + self.high < 0, slices[0], slices[1])
        return most + jnp.log(share)

    def cdf(self, z: Real) -> Reals:
        inside = (z > self.low) & (z < self.high)
        point = jnp.where(inside, z, self.high)
        below = jnp.vectorize(lambda high: Ends(self.low, high).log_mass())(point)
        return jnp.where(inside, jnp.exp(below - self.log_mass()), z > self.low)


@jax.jit
def tabulate(ends: Ends) -> Float[Array, " entry"]:
    """The `u` whose draw is 0, and the slices."""
    slices = ends._slices()
    middle = jnp.where(ends.low >= 0, 0, jnp.where(ends.high <= 0, 1, ends.cdf(0.0)))
    return jnp.append(middle, slices.ravel())


def quantile(ends: Ends, u: Reals, table: Float[Array, " entry"] | tables.OneOf | None) -> Reals:
    row = tabulate(lax.stop_gradient(ends)) if table is None else table
    middle, *entries = (tables.read(row, i).astype(u.dtype) for i in range(7))
    fixed = lax.stop_gradient(u)
    lower = fixed < middle
    most, least, rest = (jnp.where(lower, *pair) for pair in zip(entries[:3], entries[3:], strict=True))
    share = least + rest * jnp.where(lower, fixed, 1 - fixed)
    score = tables.deep_score(negative_log(share, 1 - share) - most)
    z = jnp.where(lower, score, -score)
    # The implicit function theorem on Φ(z) = (1 - u) Φ(low) + u Φ(high), in the tail that has the digits.
    sign, held = jnp.where(lower, 1, -1), lax.stop_gradient(z)
    chances = [jnp.where(lower, _log_chance(end), _log_chance(-end)) for end in ends]
    by_low, by_high = (jnp.exp(each + held**2 / 2) for each in chances)
    return tables.moving_as(
        z, (sign * math.sqrt(2 * math.pi) * ((1 - u) * by_low + u * by_high)).astype(z.dtype)
    )


def partials(ends: Ends, u: Reals, z: Reals) -> tuple[Reals, Reals]:
    """The derivatives of the quantile `z` in the two ends."""
    by_low, by_high = (jnp.exp((z - end) * (z + end) / 2) for end in ends)
    return (1 - u) * by_low, u * by_high


@jax.jit
def moments(ends: Ends) -> tuple[Reals, Reals]:
    """The mean and the variance, by quadrature. The formulas cancel for a range that is narrow or far out."""
    peak = lax.stop_gradient(jnp.clip(0.0, ends.low, ends.high))
    reach = jnp.sqrt(peak**2 + 80)
    low, high = jnp.maximum(ends.low, -reach) - peak, jnp.minimum(ends.high, reach) - peak
    points, weights = (np.asarray(each, peak.dtype) for each in leggauss(64))
    offsets = low + (high - low) * (points + 1) / 2
    density = weights * jnp.exp(-offsets * (peak + offsets / 2))
    mean = jnp.average(offsets, weights=density)
    return peak + mean, jnp.average((offsets - mean) ** 2, weights=density)
