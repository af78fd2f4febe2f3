"""The tie rule, and a logarithm that vectorizes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from .arrays import Real


def wins(first: Real, second: Real) -> Real:
    """Whether `first` is the later of two times. The one tie rule: at a tie, the first wins."""
    return first >= second


def later(first: Real, second: Real) -> Real:
    """The larger of two numbers. At a tie the whole derivative follows `first`.

    Use it in place of `jnp.maximum`, which gives each side half.
    """
    return jnp.where(wins(first, second), first, second)


def earlier(first: Real, second: Real) -> Real:
    """The smaller of two numbers. At a tie the whole derivative follows `first`."""
    return jnp.where(wins(second, first), first, second)


def _atanh_series(terms: int) -> list[Real]:
    """The series of (2 atanh(s) / s - 2) / s² in s², economized on the range that `s` can reach."""
    taylor = Polynomial([2 / (2 * k + 3) for k in range(16)])
    reach = (3 - 2 * np.sqrt(2)) ** 2
    return (
        taylor.convert(kind=Chebyshev, domain=[0, reach])
        .truncate(terms)
        .convert(kind=Polynomial)
        .coef.tolist()
    )


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))


_SERIES = _atanh_series(7)
_ONE, _ROOT_HALF = _bits(1.0), _bits(np.sqrt(0.5))


def negative_log(x: jax.Array, complement: jax.Array) -> jax.Array:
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
    z = s * s
    z2 = z * z
    c = _SERIES  # in pairs, since one long chain of products would stall the processor
    series = ((2 + c[0] * z) + z2 * (c[1] + c[2] * z)) + (z2 * z2) * (
        (c[3] + c[4] * z) + z2 * (c[5] + c[6] * z)
    )
    return s * series - exponent * float(np.log(2))


@jax.custom_jvp
def unit_exponential(u: jax.Array) -> jax.Array:
    """-log(1 - u), for `u` in [0, 1)."""
    return negative_log(1 - u, u) if u.dtype == jnp.float64 else -jnp.log1p(-u)


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    """log(x), for a positive `x`."""
    return jnp.where(x > 0, -negative_log(x, 1 - x), -jnp.inf)


unit_exponential.defjvps(lambda du, value, u: du / (1 - u))
log.defjvps(lambda dx, value, x: dx / x)


def power_of_two(most: float, low: int, high: int) -> int:
    """The largest power of two up to `most`, but at least `low` and at most `high`."""
    return int(min(max(2 ** int(np.log2(max(most, 1))), low), high))
