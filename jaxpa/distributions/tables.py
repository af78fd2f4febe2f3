"""A smooth function of a uniform number as a table of short polynomials, for quantiles that are slow to compute.

The table's variable is z = ±sqrt(-log(4u(1 - u))). It stretches the tails as a normal score does, which
makes a quantile smooth right to the most extreme draw, and it costs one logarithm.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ..core.numerics import negative_log
from ..xla.hints import once

_NODES, _CELLS, _DEGREE = 128, 64, 8
_REACH = 6.0  # the most extreme draw has |z| = 5.95
_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES

Table = Float[Array, "power cell"] | Float[np.ndarray, "power cell"]


def nodes() -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """The values of u, and of 1 - u, at which a table needs its function: Chebyshev's nodes in z."""
    z = _REACH * np.cos(_ANGLES)
    tail = np.exp(-(z**2)) / (2 + 2 * np.sqrt(-np.expm1(-(z**2))))
    return np.where(z < 0, tail, 1 - tail), np.where(z < 0, 1 - tail, tail)


@functools.cache
def _to_pieces() -> Float[np.ndarray, "power cell node"]:
    """The map from values to a table: through the Chebyshev series, which is then interpolated on each cell."""
    orders = np.arange(_NODES)
    series = np.cos(np.outer(orders, _ANGLES)) * np.where(orders, 2, 1)[:, None] / _NODES
    local = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))
    points = (2 * np.arange(_CELLS)[None, :] + 1 + local[:, None]) / _CELLS - 1
    at_points = np.cos(np.arccos(points)[..., None] * orders) @ series
    return np.tensordot(np.linalg.inv(np.vander(local)), at_points, 1)


def pieces(values: Float[Array, " node"] | Float[np.ndarray, " node"]) -> Table:
    """The table of the function that has these values at the nodes."""
    # A copy: JAX remembers an array in the precision of its first use, and then fails in the other.
    return (_to_pieces().astype(values.dtype) * values[None, None, :]).sum(-1)


def evaluate(table: Table, u: Float[Array, "..."]) -> Float[Array, "..."]:
    centred = 2 * u - 1
    z = jnp.sign(centred) * jnp.sqrt(negative_log(4 * u * (1 - u), centred * centred))
    place = once((z / _REACH + 1) * (_CELLS / 2))
    cell = place.astype(jnp.int32)
    local, value = 2 * (place - cell) - 1, jnp.zeros_like(place)
    for coefficients in jnp.asarray(table, place.dtype):
        value = value * local + coefficients.at[cell].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
    return once(value)


@functools.cache
def normal_table() -> Table:
    from scipy import special

    below, above = nodes()
    return pieces(np.where(below < 0.5, special.ndtri(below), -special.ndtri(above)))


def normal_score(u: Float[Array, "..."], table: Table | None) -> Float[Array, "..."]:
    return ndtri(u) if table is None else evaluate(table, u)
