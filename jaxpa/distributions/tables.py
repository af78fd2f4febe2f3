"""A smooth function of a uniform number as a table of short polynomials, for quantiles that are slow to compute.

A quantile is steep near 0 and 1, so the cells shrink towards the ends as floating-point numbers do: each halving of
the nearer tail, min(u, 1 - u), has as many. The leading bits of that tail then name the cell and the others are the
place in it, so a draw takes no logarithm, root or division.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, UInt

from ..core.arrays import Real
from ..core.numerics import floor_index, polynomial
from ..xla.hints import once

_HALVINGS = 53  # the most extreme draw has a tail of 2⁻⁵³

Table = Float[Array, "cell power"] | Float[np.ndarray, "cell power"]


def _chebyshev_angles(count: int) -> Float[np.ndarray, " node"]:
    return np.pi * (np.arange(count) + 0.5) / count


class _Grid(NamedTuple):
    """The cells of one tail, from 1/2 outwards. A place in a cell runs from -1/2 to 1/2."""

    bits: int  # each halving has 2**bits cells
    terms: int  # of each cell's polynomial

    def cells(self) -> int:
        return _HALVINGS << self.bits

    def _places(self) -> Float[np.ndarray, " point"]:
        return np.cos(_chebyshev_angles(self.terms)) / 2

    def tails(self) -> Float[np.ndarray, "cell point"]:
        """Where the polynomials are fitted."""
        halving, part = np.divmod(np.arange(self.cells())[:, None], 2**self.bits)
        return 0.5 ** (halving + 2) * (2 - (part + 0.5 + self._places()) / 2**self.bits)

    def fit(self, values: Table) -> Table:
        """The coefficients, from the values at `tails`. Their common part is kept out of the rounding."""
        to_powers = np.linalg.inv(np.vander(self._places(), increasing=True)).astype(values.dtype)
        common, constant_term = values[:, :1], np.eye(1, self.terms, dtype=values.dtype)
        return ((values - common)[:, None, :] * to_powers[None]).sum(-1) + common * constant_term

    def locate(self, u: Float[Array, "..."]) -> tuple[UInt[Array, "..."], Float[Array, "..."]]:
        """The cell of the nearer tail, and the place in it."""
        word = np.dtype(f"uint{8 * u.dtype.itemsize}").type
        half, one = np.array([0.5, 1], u.dtype).view(word)
        spare = jnp.finfo(u.dtype).nmant - self.bits
        depth = half - lax.bitcast_convert_type(jnp.where(u < 0.5, u, 1 - u), word)
        place = lax.bitcast_convert_type((depth & word(2**spare - 1)) << self.bits | one, u.dtype) - 1.5
        return depth >> spare, place


@jax.jit
def _look_up(table: Table, cell: UInt[Array, "..."], place: Float[Array, "..."]) -> Real:
    row = jnp.asarray(table, place.dtype).at[cell].get(mode="clip")
    return polynomial(jnp.unstack(row, axis=-1), place)


# Reading a coefficient is the dearest part of a draw. The normal's table is made once and shared, so it can be fine.
_NORMAL = _Grid(bits=7, terms=4)


class NormalTable(NamedTuple):
    """Stands for the table of the normal score. It holds no array, so a row of stations makes no copies."""


def exact_scores(tails: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """The normal scores, on the host. SciPy is slow to import."""
    from statistics import NormalDist

    return np.vectorize(NormalDist().inv_cdf)(tails)


@functools.cache
def _normal_table(dtype: np.dtype) -> Table:
    return _NORMAL.fit(exact_scores(_NORMAL.tails())).astype(dtype)


def normal_score(u: Float[Array, "..."], table: NormalTable | None) -> Float[Array, "..."]:
    if table is None:
        return ndtri(u)
    lower = once(_look_up(_normal_table(u.dtype), *once(_NORMAL.locate(u))))
    return jnp.where(u < 0.5, lower, -lower)


@functools.cache
def _deep_table(dtype: np.dtype) -> Table:
    depth = math.log(2) / (2 * _NORMAL.tails())
    far = np.maximum(depth, 500)
    square = 2 * far
    for _ in range(6):  # on the asymptotic series of the tail, where the tail itself would underflow
        series = np.polyval([105, -15, 3, -1, 1], 1 / square)
        square = 2 * far - np.log(2 * np.pi * square) + 2 * np.log(series)
    scores = -np.sqrt(square)
    scores[depth < 500] = exact_scores(np.exp(-depth[depth < 500]))
    return _NORMAL.fit(scores).astype(dtype)


def deep_score(depth: Float[Array, "..."]) -> Float[Array, "..."]:
    """The normal score, at most 0, whose tail is exp(-depth)."""
    return once(_look_up(_deep_table(depth.dtype), *once(_NORMAL.locate(math.log(2) / 2 / depth))))


# Any other function is computed at a few nodes in z = ±sqrt(-log(4u(1 - u))), which stretches the tails as a normal
# score does and so makes a quantile smooth. Its Chebyshev series is cut into pieces in z, which fill the table.
_GRID = _Grid(bits=4, terms=6)
_PIECES, _PIECE_TERMS = 64, 9
_REACH = 6.0  # the most extreme draw has |z| = 5.95


class Spacing(NamedTuple):
    """Of the nodes. With a `bend` they crowd where |z| is below it, for a quantile that turns sharply there."""

    size: int = 128
    bend: float | None = None

    def z(self) -> Float[np.ndarray, " node"]:
        place = np.cos(_chebyshev_angles(self.size))
        return self.bend * np.sinh(place * np.arcsinh(_REACH / self.bend)) if self.bend else _REACH * place

    def place(self, z: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """From -1 to 1."""
        return np.arcsinh(z / self.bend) / np.arcsinh(_REACH / self.bend) if self.bend else z / _REACH


_EVEN = Spacing()


def nodes(spacing: Spacing = _EVEN) -> tuple[Float[np.ndarray, " node"], Float[np.ndarray, " node"]]:
    """The values of u, and of 1 - u, at which `tabulate` needs its function."""
    z = spacing.z()
    tail = np.exp(-(z**2)) / (2 + 2 * np.sqrt(-np.expm1(-(z**2))))
    return np.where(z < 0, tail, 1 - tail), np.where(z < 0, 1 - tail, tail)


@functools.cache
def _to_pieces(count: int) -> Float[np.ndarray, "piece power node"]:
    orders = np.arange(count)
    series = np.cos(np.outer(orders, _chebyshev_angles(count))) * np.where(orders, 2, 1)[:, None] / count
    places = np.cos(_chebyshev_angles(_PIECE_TERMS))
    points = (2 * np.arange(_PIECES)[:, None] + 1 + places) / _PIECES - 1
    at_points = np.cos(np.arccos(points)[..., None] * orders) @ series
    return np.linalg.inv(np.vander(places, increasing=True)) @ at_points


@functools.partial(jax.jit, static_argnames="spacing")
def tabulate(values: Float[Array, " node"], spacing: Spacing = _EVEN) -> Table:
    """The table of the function that has these values at the nodes: the lower tail's cells, then the upper's."""
    # A copy: JAX remembers an array in the precision of its first use, and then fails in the other.
    pieces = (_to_pieces(spacing.size).astype(values.dtype) * values[None, None, :]).sum(-1)
    tails = _GRID.tails()
    size = np.sqrt(-np.log(4 * tails * (1 - tails)))
    piece, place = np.divmod((spacing.place(np.concatenate([-size, size])) + 1) * _PIECES / 2, 1)
    return _GRID.fit(_look_up(pieces, piece.astype(np.uint32), (2 * place - 1).astype(values.dtype)))


# Double-exponential quadrature on (0, inf), for the tails whose inverses are tabulated.
_STEPS = np.arange(-128, 97) / 32
POINTS = np.exp(np.pi / 2 * np.sinh(_STEPS))
WEIGHTS = POINTS * np.pi / 2 * np.cosh(_STEPS) / 32


class OneOf(NamedTuple):
    """One table of a stack. Indexing the stack would copy a table for each replication."""

    stack: Float[Array, "member ..."]
    member: Float[Array, ""]


def evaluate(table: Table | OneOf, u: Float[Array, "..."]) -> Float[Array, "..."]:
    cell, place = _GRID.locate(u)
    cell = jnp.where(u < 0.5, cell, cell + _GRID.cells())
    if isinstance(table, OneOf):
        cell += floor_index(table.member * table.stack.shape[1])
        table = table.stack.reshape(-1, _GRID.terms)
    return once(_look_up(table, cell, place))


def read(table: Float[Array, " entry"] | OneOf, place: int | UInt[Array, "..."]) -> Float[Array, "..."]:
    """An entry of a flat table."""
    if isinstance(table, OneOf):
        return jnp.take(
            table.stack.ravel(), floor_index(table.member * table.stack.shape[1]) + place, mode="clip"
        )
    return table[place] if isinstance(place, int) else jnp.take(table, place, mode="clip")


@jax.custom_jvp
def moving_as(stored: Float[Array, "..."], formula: Float[Array, "..."]) -> Float[Array, "..."]:
    """A value from a table, with the derivative of `formula`. The compiler drops the formula's own value."""
    return stored


moving_as.defjvp(lambda primals, tangents: (moving_as(*primals), tangents[1]))
