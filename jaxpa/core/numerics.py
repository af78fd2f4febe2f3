"""The tie rule, and a logarithm and an exponential that vectorize."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32
from numpy.polynomial import Chebyshev, Polynomial

from .arrays import Real, Truth
from .tracing import smooth


def wins(first: Real, second: Real) -> Truth:
    """Whether `first` is the later of two times, by the tie rule that `later` and `earlier` follow.

    Args:
        first: A time, or an array of them. At a tie it wins.
        second: The other.

    Returns:
        `first >= second`. In `Model.perturb`, it says whose derivative `later(first, second)` has.

    Example:
        >>> pa.kit.wins(2.0, 2.0), pa.kit.wins(1.0, 2.0)
        (True, False)
    """
    return first >= second


def later(first: Real, second: Real) -> Float[Array, "..."]:
    """The larger of two numbers. Use it in place of `jnp.maximum`, which halves the derivative at a tie.

    Args:
        first: A number or an array. At a tie the whole derivative follows it.
        second: The other.

    Returns:
        The larger, entry by entry.

    Example:
        >>> import jax
        >>> float(pa.later(1.0, 3.0))
        3.0
        >>> float(jax.grad(pa.later)(2.0, 2.0))
        1.0
    """
    return jnp.where(wins(first, second), first, second)


def earlier(first: Real, second: Real) -> Float[Array, "..."]:
    """The smaller of two numbers. Use it in place of `jnp.minimum`, which halves the derivative at a tie.

    Args:
        first: A number or an array. At a tie the whole derivative follows it.
        second: The other.

    Returns:
        The smaller, entry by entry.

    Example:
        >>> import jax
        >>> float(pa.earlier(1.0, 3.0))
        1.0
        >>> float(jax.grad(pa.earlier)(2.0, 2.0))
        1.0
    """
    return jnp.where(wins(second, first), first, second)


def polynomial(coefficients: Sequence[Real], x: Real) -> Real:
    """The constant term comes first. Terms are summed in pairs, since one long chain would stall the processor."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return polynomial([*pairs, *coefficients[2 * len(pairs) :]], x * x)


def _economized(taylor: list[float], low: float, high: float, terms: int) -> list[float]:
    """A shorter series that is nearly as good from `low` to `high`."""
    series = Polynomial(taylor).convert(kind=Chebyshev, domain=[low, high]).truncate(terms)
    return series.convert(kind=Polynomial).coef.astype(float).tolist()


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))


_LOG_2 = math.log(2)
# (2 atanh(s) / s - 2) / s² in s², and expm1(r) / r in r, on the ranges that `s` and `r` can reach.
_SERIES = _economized([2 / (2 * k + 3) for k in range(16)], 0, (3 - 2 * np.sqrt(2)) ** 2, 7)
_EXP_SERIES = _economized([1 / math.factorial(k + 1) for k in range(14)], -_LOG_2 / 2, _LOG_2 / 2, 10)
_ONE, _ROOT_HALF = _bits(1.0), _bits(np.sqrt(0.5))


@smooth
def negative_log(x: Float[Array, "..."], complement: Float[Array, "..."]) -> Float[Array, "..."]:
    """-log(x) for a positive `x`, within 4 ulps. `complement`, 1 - x, keeps the digits that `x` loses near 1.

    XLA's float64 logarithm is the slowest part of a draw. This one is a polynomial on the mantissa.
    """
    if x.dtype != jnp.float64:
        return jnp.where(jnp.abs(complement) < 0.5, -jnp.log1p(-complement), -jnp.log(x))
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits + (_ONE - _ROOT_HALF), np.int64(52))
    mantissa = lax.bitcast_convert_type(bits + _ONE - (biased << 52), jnp.float64)
    # AVX2 cannot convert 64-bit integers. Added to the bits of 2⁵², a small one needs no conversion.
    exponent = lax.bitcast_convert_type(biased | _bits(2.0**52), jnp.float64) - (2.0**52 + 1023)
    shortfall = jnp.where(biased == 1023, complement, 1 - mantissa)
    s = shortfall / (2 - shortfall)
    return s * polynomial([2, *_SERIES], s * s) - exponent * _LOG_2


@smooth
def exp_and_expm1(x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Both exp(x) and exp(x) - 1, within 10⁻¹⁴ or the effect of rounding `x`. They are infinite from 709.4 on.

    XLA's float64 exponential is a long chain with a division. This one is a power of two times a polynomial.
    """
    if x.dtype != jnp.float64:
        return jnp.exp(x), jnp.expm1(x)
    x = lax.select(x < -709, lax.full_like(x, -709), x)  # unlike `clip`, one instruction each
    x = lax.select(x > 710, lax.full_like(x, 710), x)
    doublings = jnp.floor(x * (1 / _LOG_2) + 0.5)
    biased = lax.bitcast_convert_type(doublings + (2.0**52 + 1023), jnp.int64)
    power = lax.bitcast_convert_type(biased << 52, jnp.float64)  # 0 and infinity at the two ends
    r = x - doublings * _LOG_2
    excess = r * polynomial(_EXP_SERIES, r)
    return power * (1 + excess), power * excess + (power - 1)


@jax.custom_jvp
def exp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    value, _ = exp_and_expm1(x)
    return value


@jax.custom_jvp
def unit_exponential(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """-log(1 - u), for `u` in [0, 1)."""
    return negative_log(1 - u, u) if u.dtype == jnp.float64 else -jnp.log1p(-u)


@jax.custom_jvp
def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(x), for a positive `x`."""
    return jnp.where(x > 0, -negative_log(x, 1 - x), -jnp.inf)


exp.defjvps(lambda dx, value, x: dx * value)
unit_exponential.defjvps(lambda du, value, u: du / (1 - u))
log.defjvps(lambda dx, value, x: dx / x)


def floor_index(x: Float[Array, "..."]) -> UInt32[Array, "..."]:
    """The whole part of a number from 0 to 2³². XLA's own conversion guards its range, and stays scalar."""
    if x.dtype != jnp.float64:
        return x.astype(jnp.uint32)
    return lax.bitcast_convert_type(jnp.floor(x) + 2.0**52, jnp.uint64).astype(jnp.uint32)


def power_of_two(most: float, low: int, high: int) -> int:
    """The largest power of two up to `most`, but at least `low` and at most `high`."""
    return int(min(max(2 ** int(np.log2(max(most, 1))), low), high))
