"""Putting a row's places in order.

Unlike indexing, it keeps the places on the first axis under `vmap`, or XLA would transpose the row in every
step; and its transpose is no scatter.
"""

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Row = Float[Array, "place ..."]

_arrange = Primitive("arrange_row")
PRIMITIVES = (_arrange,)


def arrange(row: Row, order: tuple[int, ...] | None = None) -> Row:
    """The row in that `order`. Without one it only pins the places to the first axis."""
    return _arrange.bind(row, order=order)


def _take(row: Row, order: tuple[int, ...] | None) -> Row:
    return row if order is None else jnp.take(row, np.array(order), axis=0, mode="clip")


def _batch_arrange(arguments: tuple[Row], axes: tuple[int], order: tuple[int, ...] | None) -> tuple[Row, int]:
    (row,), (batch,) = arguments, axes
    return _arrange.bind(jnp.moveaxis(row, batch, 1), order=order), 1


def _undo_arrange(cotangent: Row, row: Row, order: tuple[int, ...] | None) -> list[Row]:
    inverse = None if order is None else tuple(np.argsort(order).tolist())
    return [_arrange.bind(cotangent, order=inverse)]


_arrange.def_impl(_take)
_arrange.def_abstract_eval(lambda row, order: row)
mlir.register_lowering(_arrange, mlir.lower_fun(_take, multiple_results=False))
ad.deflinear2(_arrange, _undo_arrange)
batching.primitive_batchers[_arrange] = _batch_arrange
