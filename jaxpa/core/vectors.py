"""A model's inputs travel as one vector, are scalars in its fields, and often become a row again.

XLA would compile a kernel for each scalar on that way. So a scalar remembers where it came from, and a row of such
scalars is read straight from the vector.
"""

import weakref
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .arrays import Real

_origins: dict[int, tuple[Float[Array, " input"], int]] = {}  # by a living scalar's id: its vector and place


def scalars(vector: Float[Array, " input"]) -> list[Float[Array, ""]]:
    """As `list(vector)`."""
    if not isinstance(vector, jax.core.Tracer):
        return list(vector)
    items = list(jnp.unstack(vector))
    for place, item in enumerate(items):
        _origins[id(item)] = vector, place
        weakref.finalize(item, _origins.pop, id(item))
    return items


def stack(items: Sequence[Real], dtype: DTypeLike | None = None) -> Float[Array, "item ..."]:
    """As `jnp.stack`, in one operation if each item is a plain number or one of the `scalars` of one vector."""
    traced = np.array([isinstance(item, jax.core.Tracer) for item in items])
    if not traced.any():
        return jnp.asarray(np.array(items), dtype)
    origins = [_origins.get(id(item), (None, 0)) for item in items]
    vector, _ = origins[traced.argmax()]
    if vector is None or any(
        each is not vector for (each, _), moves in zip(origins, traced, strict=True) if moves
    ):
        return jnp.stack([jnp.asarray(item, dtype) for item in items])
    row = jnp.asarray(jnp.take(vector, np.array([place for _, place in origins]), mode="clip"), dtype)
    if traced.all():
        return row
    plain = [0.0 if moves else item for item, moves in zip(items, traced, strict=True)]
    return jnp.where(traced, row, np.array(plain, row.dtype))
