"""Putting a row's places in order.

Unlike indexing, it keeps the places on the first axis under `vmap`, or XLA would transpose the row in every
step; and its transpose is no scatter.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

Row = Float[Array, "place ..."]

_arrange, _align = Primitive("arrange_row"), Primitive("align_row")
PRIMITIVES = _arrange, _align


def arrange(row: Row, order: tuple[int, ...] | None = None) -> Row:
    """The row in that `order`. Without one it only pins the places to the first axis.

    The order may leave places out. If it repeats one, its transpose is a scatter after all.
    """
    return _arrange.bind(row, order=order)


def batched_like(row: ArrayLike, like: Row) -> Shaped[Array, "place ..."]:
    """A row that all replications share, batched as `like` is, so that the two combine without a transpose."""
    return _align.bind(jnp.asarray(row), like)


def _batch_align(arguments: tuple[Row, Row], axes: tuple[int | None, int | None]) -> tuple[Row, int]:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    row, like = (
        jnp.broadcast_to(x[:, None], (len(x), size, *x.shape[1:]))
        if axis is None
        else jnp.moveaxis(x, axis, 1)
        for x, axis in zip(arguments, axes, strict=True)
    )
    return _align.bind(row, like), 1


def _take(row: Row, order: tuple[int, ...] | None) -> Row:
    return row if order is None else jnp.take(row, np.array(order), axis=0, mode="clip")


def _batch_arrange(arguments: tuple[Row], axes: tuple[int], order: tuple[int, ...] | None) -> tuple[Row, int]:
    (row,), (batch,) = arguments, axes
    return _arrange.bind(jnp.moveaxis(row, batch, 1), order=order), 1


def _undo_arrange(cotangent: Row, row: ad.UndefinedPrimal, order: tuple[int, ...] | None) -> list[Row]:
    if order is None:
        return [arrange(cotangent)]
    size = row.aval.shape[0]
    if len(set(order)) < len(order):
        return [jnp.zeros((size, *cotangent.shape[1:]), cotangent.dtype).at[np.array(order)].add(cotangent)]
    inverse = np.full(size, len(order))  # a place that was left out gets a zero
    inverse[list(order)] = range(len(order))
    if len(order) < size:
        cotangent = lax.pad(
            cotangent, np.zeros((), cotangent.dtype), [(0, 1, 0)] + [(0, 0, 0)] * (cotangent.ndim - 1)
        )
    return [arrange(cotangent, tuple(inverse.tolist()))]


def _shape(row: ShapedArray, order: tuple[int, ...] | None) -> ShapedArray:
    return row if order is None else row.update(shape=(len(order), *row.shape[1:]))


_arrange.def_impl(_take)
_arrange.def_abstract_eval(_shape)
mlir.register_lowering(_arrange, mlir.lower_fun(_take, multiple_results=False))
ad.deflinear2(_arrange, _undo_arrange)
batching.primitive_batchers[_arrange] = _batch_arrange

_align.def_impl(lambda row, like: row)
_align.def_abstract_eval(lambda row, like: row)
mlir.register_lowering(_align, lambda context, row, like: [row])
ad.defjvp(_align, lambda tangent, row, like: batched_like(tangent, like), None)
ad.primitive_transposes[_align] = lambda cotangent, row, like: [cotangent, None]
batching.primitive_batchers[_align] = _batch_align
