"""A row holds one number for each station, server or arc.

A short row is a tuple, which compiles to straight code in which known zeros vanish. A long row is an
array, whose compile time does not grow with its length. These helpers let a model treat both alike.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core.arrays import Real, Tree
from ..xla import ring
from ..xla.arrange import arrange
from ..xla.hints import once

SHORT = 8
Row = Any


def constant(values: Sequence[Any]) -> Row:
    return tuple(values) if len(values) <= SHORT else np.asarray(values)


def zeros(size: int) -> Row:
    return (0.0,) * size if size <= SHORT else jnp.zeros(size)


def each(function: Callable[..., Tree], *rows: Row) -> Row:
    """Apply an elementwise function."""
    if isinstance(rows[0], tuple):
        return tuple(function(*items) for items in zip(*rows, strict=True))
    return function(*rows)


def spread(value: Real, like: Row) -> Row:
    """`value` in every place of a row as long as `like`."""
    if isinstance(like, tuple):
        return (value,) * len(like)
    # Under vmap a broadcast moves the replications to the first axis, away from the vectors. Padding does not.
    value = jnp.asarray(value)
    return lax.pad(like[:0].astype(value.dtype), value, [(0, len(like), 0)])


def merge(parts: Sequence[Row], places: Sequence[Sequence[int]]) -> Row:
    """A long row from arrays that each fill some of its places."""
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([len(part) for part in parts]).tolist()
    padded = [
        lax.pad(
            arrange(once(part)),
            jnp.zeros((), part.dtype),
            [(end - len(part), ends[-1] - end, 0)],
        )
        for part, end in zip(parts, ends, strict=True)
    ]
    return arrange(sum(padded[1:], padded[0]), order=tuple(np.argsort(np.concatenate(places)).tolist()))


def with_first(row: Row) -> Sequence[Row]:
    """The row, to go on with, and its first place. In reverse mode this costs one place, and `row[0]` all."""
    return (row, row[0]) if isinstance(row, tuple) else ring.read(row, 0)


def ahead(row: Row, last: Real) -> Row:
    """Each place's successor."""
    if isinstance(row, tuple):
        return (*row[1:], last)
    return lax.pad(arrange(row), jnp.asarray(last, row.dtype), [(-1, 1, 0)])


def total(row: Row) -> Real:
    return sum(row[1:], row[0]) if isinstance(row, tuple) else jnp.sum(row)


def fold(function: Callable[..., tuple[Tree, tuple]], carry: Tree, *rows: Row) -> tuple[Tree, tuple]:
    """Scan along rows. `function(carry, *items)` returns the carry and a tuple, which become rows."""
    if not isinstance(rows[0], tuple):
        return lax.scan(lambda carried, items: function(carried, *items), carry, rows)
    results = []
    for items in zip(*rows, strict=True):
        carry, result = function(carry, *items)
        results.append(result)
    return carry, tuple(zip(*results, strict=True))


def items(row: Row) -> tuple[Real, ...]:
    return row if isinstance(row, tuple) else tuple(jnp.unstack(row))


def behind(row: Row, first: Real) -> Row:
    """Each place's predecessor."""
    if isinstance(row, tuple):
        return (first, *row[:-1])
    return lax.pad(arrange(row), jnp.asarray(first, row.dtype), [(1, -1, 0)])
