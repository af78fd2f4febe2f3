"""A row holds one number for each station, server or arc.

A short row is a tuple, which compiles to straight code in which known zeros vanish. A long row is an
array, whose compile time does not grow with its length. These helpers let a model treat both alike.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from ..core import vectors
from ..core.arrays import Real, Tree, Truth
from ..core.numerics import floor_index
from ..xla import ring
from ..xla.arrange import arrange, batched_like
from ..xla.hints import once

__all__ = [
    "ahead", "align", "at", "behind", "constant", "each", "fold", "items", "like", "one_at", "padded", "spread",
    "stack", "take", "total", "weighted", "where", "with_first", "zeros",
]  # fmt: skip

SHORT = 8
Row = tuple[Tree, ...] | Shaped[Array, " place"]
R = TypeVar("R", bound=Row)


def constant(values: Sequence[float]) -> Row:
    """A row that is known before the run.

    Args:
        values: Plain numbers or truth values.

    Returns:
        The row.

    Example:
        >>> pa.kit.rows.constant([2, 0, 5])
        (2, 0, 5)
    """
    if len(values) <= SHORT:
        return tuple(values)
    return cast(Array, np.asarray(values))  # JAX takes it as one of its own, yet it can be read while tracing


def zeros(size: int) -> Row:
    """A row of zeros.

    Args:
        size: Its length.

    Returns:
        The row.

    Example:
        >>> pa.kit.rows.zeros(3)
        (0.0, 0.0, 0.0)
    """
    return (0.0,) * size if size <= SHORT else jnp.zeros(size)


def each(function: Callable[..., Tree], *rows: Row) -> Row:
    """Apply an elementwise function.

    Args:
        function: It takes one item of each row, or long rows whole.
        *rows: Equally long.

    Returns:
        The row of its results.

    Example:
        >>> pa.kit.rows.each(lambda a, b: a + b, (1, 2), (10, 20))
        (11, 22)
    """
    if isinstance(rows[0], tuple):
        return tuple(function(*items) for items in zip(*rows, strict=True))
    return function(*rows)


def spread(value: Real | Truth, like: Row) -> Row:
    """One value in every place of a row.

    Args:
        value: A number or a truth value.
        like: A row of the length wanted.

    Returns:
        The row.

    Example:
        >>> pa.kit.rows.spread(7, (1, 2, 3))
        (7, 7, 7)
    """
    if isinstance(like, tuple):
        return (value,) * len(like)
    # Under vmap a broadcast moves the replications to the first axis, away from the vectors. Padding does not.
    value = jnp.asarray(value)
    return lax.pad(like[:0].astype(value.dtype), value, [(0, len(like), 0)])


def merge(parts: Sequence[Shaped[Array, " _"]], places: Sequence[Sequence[int]]) -> Shaped[Array, " place"]:
    """A long row from arrays that each fill some of its places."""
    if len(parts) == 1:
        return parts[0]
    return arrange(join(once(parts)), order=tuple(np.argsort(np.concatenate(places)).tolist()))


def join(parts: Sequence[Shaped[Array, " _"]]) -> Shaped[Array, " place"]:
    """A long row from arrays end to end. Under vmap, `concatenate` would move the replications to the first axis."""
    ends = np.cumsum([len(part) for part in parts]).tolist()
    padded = [
        lax.pad(arrange(part), jnp.zeros((), part.dtype), [(end - len(part), ends[-1] - end, 0)])
        for part, end in zip(parts, ends, strict=True)
    ]
    return sum(padded[1:], padded[0])


def stack(values: Sequence[Real]) -> Shaped[Array, " place"]:
    """An array from numbers. If they are a model's inputs as they stand, compile time does not grow with them.

    Args:
        values: Inputs, plain numbers, or anything computed.

    Returns:
        The array.

    Example:
        >>> pa.kit.rows.stack([1.0, 2.5]).tolist()
        [1.0, 2.5]
    """
    return vectors.stack(values)


def take(row: R, places: Sequence[int] | np.ndarray) -> R:
    """Some places of a row, without the transposes that indexing costs under `vmap`.

    Args:
        row: The row.
        places: Known before the run. If one repeats, reverse mode is slower.

    Returns:
        A row of the items in those places.

    Example:
        >>> pa.kit.rows.take(pa.kit.rows.stack([1.0, 2.0, 3.0]), [2, 0]).tolist()
        [3.0, 1.0]
    """
    if isinstance(row, tuple):
        return cast(R, tuple(row[i] for i in places))
    return cast(R, arrange(row, tuple(map(int, places))))


def like(values: Sequence[Real], row: Row) -> Row:
    """Numbers that all replications share, as a row to combine with another by `each`.

    Args:
        values: Constants or inputs.
        row: Computed from the state or the draws. A tuple may be of any length.

    Returns:
        A tuple if `row` is one, and otherwise an array.

    Example:
        >>> pa.kit.rows.like([1.0, 2.0], (5.0, 6.0))
        (1.0, 2.0)
    """
    return tuple(values) if isinstance(row, tuple) else align(stack(values), row)


def where(condition: Truth, chosen: Real, other: Real) -> Real:
    """`jnp.where`, for a function that is given to `each`. With a plain number, that would transpose a long row.

    Args:
        condition: An item of a short row, or a long row whole.
        chosen: Where it holds: the same, or a plain number.
        other: Elsewhere.

    Returns:
        What `jnp.where` gives.

    Example:
        >>> float(pa.kit.rows.where(3 > 2, 1.0, 0.0))
        1.0
    """
    row = next((x for x in (condition, chosen, other) if jnp.ndim(x)), None)
    if row is None:
        return jnp.where(condition, chosen, other)
    cases = (
        x if jnp.ndim(x) else align(jnp.full(jnp.shape(row), x), jnp.asarray(row)) for x in (chosen, other)
    )
    chosen, other = cases
    return jnp.where(condition, chosen, other)


def at(row: Row, place: Real) -> Real:
    """Read a place that differs between replications.

    Args:
        row: The row.
        place: From 0, as a real number.

    Returns:
        The item, or 0 if there is no such place.

    Example:
        >>> float(pa.kit.rows.at((5.0, 6.0, 7.0), 1.0))
        6.0
    """
    if not isinstance(row, tuple):
        item = jnp.take(row, floor_index(jnp.asarray(place, float)), mode="clip")
        return jnp.where((place >= 0) & (place < len(row)), item, 0.0)
    found: Real = 0.0
    for i, item in enumerate(row):
        found = jnp.where(place == i, item, found)
    return found


def one_at(place: Real, row: Row) -> Row:
    """Mark a place that differs between replications.

    Args:
        place: From 0, as a real number. Outside the row, it marks none.
        row: One of the length wanted.

    Returns:
        A row of zeros with a 1 in that place.

    Example:
        >>> [float(x) for x in pa.kit.rows.one_at(1.0, (5.0, 6.0, 7.0))]
        [0.0, 1.0, 0.0]
    """
    places = like([float(i) for i in range(len(row))], row)
    return each(lambda place, i: where(place == i, 1.0, 0.0), spread(place, row), places)


def align(row: ArrayLike, like: Shaped[Array, " _"]) -> Shaped[Array, " place"]:
    """Prepare an array that all replications share for arithmetic with one that they do not.

    It changes no value. Without it, `vmap` transposes the result.

    Args:
        row: Computed from constants and inputs alone.
        like: Computed from the state or the draws.

    Returns:
        `row`, to use in its place.

    Example:
        >>> import numpy as np
        >>> jobs = pa.kit.rows.stack([1.0, 2.0])
        >>> (jobs * pa.kit.rows.align(np.array([3.0, 4.0]), jobs)).tolist()
        [3.0, 8.0]
    """
    return batched_like(row, like)


def with_first(row: Row) -> tuple[Row, Real]:
    """Read a row's first place. In reverse mode this costs one place, and `row[0]` all.

    Args:
        row: The row.

    Returns:
        The row, to go on with, and its first item.

    Example:
        >>> pa.kit.rows.with_first((1, 2, 3))
        ((1, 2, 3), 1)
    """
    if isinstance(row, tuple):
        return row, row[0]
    row, first = ring.read(row, 0)
    return row, first


def ahead(row: Row, last: Real | Truth) -> Row:
    """Each place's successor.

    Args:
        row: The row.
        last: What the last place gets.

    Returns:
        The shifted row.

    Example:
        >>> pa.kit.rows.ahead((1, 2, 3), 0)
        (2, 3, 0)
    """
    if isinstance(row, tuple):
        return (*row[1:], last)
    return lax.pad(arrange(row), jnp.asarray(last, row.dtype), [(-1, 1, 0)])


def padded(row: Row, count: int, value: Real) -> Row:
    """A row with more places at its end.

    Args:
        row: The row.
        count: How many more.
        value: What they hold.

    Returns:
        The longer row.

    Example:
        >>> pa.kit.rows.padded((1, 2), 2, 0)
        (1, 2, 0, 0)
    """
    if isinstance(row, tuple):
        return (*row, *(value,) * count)
    return lax.pad(arrange(row), jnp.asarray(value, row.dtype), [(0, count, 0)])


def total(row: Row) -> Real:
    """Add up a row.

    Args:
        row: It has at least one place.

    Returns:
        The sum.

    Example:
        >>> pa.kit.rows.total((1, 2, 3))
        6
    """
    return sum(row[1:], row[0]) if isinstance(row, tuple) else jnp.sum(row)


def weighted(row: Shaped[Array, " place"], weights: Shaped[Array, " place"]) -> Real:
    """A weighted sum, by a loop that vectorizes over the replications.

    Args:
        row: An array.
        weights: An array as long.

    Returns:
        The sum of their products.

    Example:
        >>> import numpy as np
        >>> float(pa.kit.rows.weighted(np.array([1.0, 2.0]), np.array([10.0, 1.0])))
        12.0
    """
    zero = jnp.zeros((), jnp.result_type(row, weights))
    found, _ = lax.scan(lambda so_far, pair: (so_far + pair[0] * pair[1], None), zero, (row, weights))
    return found


def fold(
    function: Callable[..., tuple[Tree, tuple[Tree, ...]]], carry: Tree, *rows: Row | np.ndarray
) -> tuple[Tree, tuple[Row, ...]]:
    """Scan along rows.

    Args:
        function: `function(carry, *items)` returns the next carry and a tuple of results.
        carry: The first carry.
        *rows: Equally long. After the first, one may be a NumPy array of constants.

    Returns:
        The last carry, and a row for each of the results.

    Example:
        >>> pa.kit.rows.fold(lambda clock, time: (clock + time, (clock,)), 0, (1, 2, 3))
        (6, ((0, 1, 3),))
    """
    if not isinstance(rows[0], tuple):
        return lax.scan(lambda carried, items: function(carried, *items), carry, rows)
    results = []
    for items in zip(*rows, strict=True):
        carry, result = function(carry, *items)
        results.append(result)
    return carry, tuple(zip(*results, strict=True))


def items(row: Row) -> tuple[Real, ...]:
    """Take a row apart.

    Args:
        row: The row.

    Returns:
        Its items as a tuple, however long it is.

    Example:
        >>> len(pa.kit.rows.items(pa.kit.rows.zeros(20)))
        20
    """
    return row if isinstance(row, tuple) else tuple(jnp.unstack(row))


def listed(row: Row) -> Sequence[Real]:
    """The items of a row that all replications share. Constants stay plain, and data `stack` again in one operation."""
    if isinstance(row, Array):
        return vectors.scalars(row)
    return row if isinstance(row, tuple) else np.asarray(row).tolist()


def behind(row: Row, first: Real | Truth) -> Row:
    """Each place's predecessor.

    Args:
        row: The row.
        first: What the first place gets.

    Returns:
        The shifted row.

    Example:
        >>> pa.kit.rows.behind((1, 2, 3), 0)
        (0, 1, 2)
    """
    if isinstance(row, tuple):
        return (first, *row[:-1])
    return lax.pad(arrange(row), jnp.asarray(first, row.dtype), [(1, -1, 0)])
