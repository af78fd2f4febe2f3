"""The tie rule, and a logarithm that vectorizes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial

from .arrays import Real, Truth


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


def _atanh_series(terms: int) -> list[float]:
    """The series of (2 atanh(s) / s - 2) / s² in s², economized on the range that `s` can reach."""
    taylor = Polynomial([2 / (2 * k + 3) for k in range(16)])
    reach = (3 - 2 * np.sqrt(2)) ** 2
    economized = taylor.convert(kind=Chebyshev, domain=[0, reach]).truncate(terms)
    return economized.convert(kind=Polynomial).coef.astype(float).tolist()


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))


_SERIES = _atanh_series(7)
_ONE, _ROOT_HALF = _bits(1.0), _bits(np.sqrt(0.5))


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
    z = s * s
    z2 = z * z
    c = _SERIES  # in pairs, since one long chain of products would stall the processor
    low_terms = (2 + c[0] * z) + z2 * (c[1] + c[2] * z)
    series = low_terms + (z2 * z2) * ((c[3] + c[4] * z) + z2 * (c[5] + c[6] * z))
    return s * series - exponent * float(np.log(2))


@jax.custom_jvp
def unit_exponential(u: Float[Array, "..."]) -> Float[Array, "..."]:
    """-log(1 - u), for `u` in [0, 1)."""
    return negative_log(1 - u, u) if u.dtype == jnp.float64 else -jnp.log1p(-u)


@jax.custom_jvp
def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(x), for a positive `x`."""
    return jnp.where(x > 0, -negative_log(x, 1 - x), -jnp.inf)


unit_exponential.defjvps(lambda du, value, u: du / (1 - u))
log.defjvps(lambda dx, value, x: dx / x)


def power_of_two(most: float, low: int, high: int) -> int:
    """The largest power of two up to `most`, but at least `low` and at most `high`."""
    return int(min(max(2 ** int(np.log2(max(most, 1))), low), high))
