"""Reading and writing one slot of a ring buffer, in place even under `vmap` and in reverse mode.

`vmap` turns a dynamic update into a scatter between two transposes, which copies the whole ring at every
step. All replications use the same slot, so these two linear primitives batch to themselves instead.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..core.arrays import Real
from .hints import once

_read, _write = Primitive("ring_read"), Primitive("ring_write")
_read.multiple_results = True
PRIMITIVES = _read, _write


def read(ring: jax.Array, slot: Real, axis: int = 0) -> list[jax.Array]:
    """The ring and the slot's value.

    Go on with that ring: a second use of the old one would cost reverse mode a sum of two whole rings.
    """
    return _read.bind(ring, slot, axis=axis)


def write(ring: jax.Array, value: Real, slot: Real, axis: int = 0) -> jax.Array:
    return _write.bind(ring, jnp.asarray(value, ring.dtype), slot, axis=axis)


def numbers_in(jaxpr: Any) -> int:
    """The size of the rings that a traced function writes to."""
    return sum(equation.outvars[0].aval.size for equation in jaxpr.eqns if equation.primitive is _write)


def _plain_read(ring: jax.Array, slot: Real, axis: int) -> list[jax.Array]:
    return [ring, lax.dynamic_index_in_dim(ring, slot, axis, keepdims=False, allow_negative_indices=False)]


def _plain_write(ring: jax.Array, value: jax.Array, slot: Real, axis: int) -> jax.Array:
    return lax.dynamic_update_index_in_dim(ring, value, slot, axis, allow_negative_indices=False)


def _read_shapes(ring: Real, slot: Real, axis: int) -> list:
    return [ring, jax.core.ShapedArray(ring.shape[:axis] + ring.shape[axis + 1 :], ring.dtype)]


def _batch_read(arguments: tuple, batches: tuple, axis: int) -> tuple[list[jax.Array], list[int]]:
    (ring, slot), batch = arguments, batches[0]
    if batches[1] is not None:
        return jax.vmap(functools.partial(_plain_read, axis=axis), batches)(*arguments), [0, 0]
    return read(ring, slot, axis + (batch <= axis)), [batch, batch - (batch > axis)]


def _batch_write(arguments: tuple, batches: tuple, axis: int) -> tuple[jax.Array, int]:
    (ring, value, slot), (batch, value_batch, slot_batch) = arguments, batches
    if slot_batch is not None:
        return jax.vmap(functools.partial(_plain_write, axis=axis), batches)(*arguments), 0
    if batch is None:
        batch = value_batch + (value_batch >= axis)
        ring = _repeat(ring, batch, value.shape[value_batch])
    place = batch - (batch > axis)
    if value_batch is None:
        value, value_batch = _repeat(value, place, ring.shape[batch]), place
    return write(ring, jnp.moveaxis(value, value_batch, place), slot, axis + (batch <= axis)), batch


def _repeat(array: jax.Array, axis: int, size: int) -> jax.Array:
    return jnp.broadcast_to(jnp.expand_dims(array, axis), (*array.shape[:axis], size, *array.shape[axis:]))


def _read_jvp(primals: tuple, tangents: tuple, axis: int) -> tuple[list[jax.Array], list[jax.Array]]:
    ring, slot = primals
    return read(ring, slot, axis), read(ad.instantiate_zeros(tangents[0]), slot, axis)


def _write_jvp(primals: tuple, tangents: tuple, axis: int) -> tuple[jax.Array, jax.Array]:
    (ring, value, slot), (dring, dvalue) = primals, map(ad.instantiate_zeros, tangents[:2])
    return write(ring, value, slot, axis), write(dring, dvalue, slot, axis)


def _transpose_read(cotangents: list, ring: Real, slot: Real, axis: int) -> list:
    whole, one = map(ad.instantiate_zeros, cotangents)
    whole, held = read(whole, slot, axis)
    return [write(whole, held + one, slot, axis), None]


def _transpose_write(cotangent: Real, ring: Real, value: Real, slot: Real, axis: int) -> list:
    whole, taken = read(ad.instantiate_zeros(cotangent), slot, axis)
    taken = once(taken)
    rest = write(whole, taken - taken, slot, axis)  # a zero that waits for the read, or XLA copies the ring
    return [
        rest if ad.is_undefined_primal(ring) else None,
        taken if ad.is_undefined_primal(value) else None,
        None,
    ]


_read.def_impl(_plain_read)
_read.def_abstract_eval(_read_shapes)
mlir.register_lowering(_read, mlir.lower_fun(_plain_read))
batching.primitive_batchers[_read] = _batch_read
ad.primitive_jvps[_read] = _read_jvp
ad.primitive_transposes[_read] = _transpose_read

_write.def_impl(_plain_write)
_write.def_abstract_eval(lambda ring, value, slot, axis: jax.core.ShapedArray(ring.shape, ring.dtype))
mlir.register_lowering(_write, mlir.lower_fun(_plain_write, multiple_results=False))
batching.primitive_batchers[_write] = _batch_write
ad.primitive_jvps[_write] = _write_jvp
ad.primitive_transposes[_write] = _transpose_write
