"""Reading and writing one slot of a ring buffer, in place even under `vmap` and in reverse mode.

`vmap` turns a dynamic update into a scatter between two transposes, which copies the whole ring at every
step. All replications use the same slot, so these two linear primitives batch to themselves instead.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .hints import once
from .tree import Real

_read, _write = Primitive("ring_read"), Primitive("ring_write")
_read.multiple_results = True


def read(ring: jax.Array, slot: Real) -> list[jax.Array]:
    """The ring and the slot's value. Go on with that ring: a second use of the old one would cost reverse
    mode a sum of two whole rings."""
    return _read.bind(ring, slot)


def write(ring: jax.Array, value: Real, slot: Real) -> jax.Array:
    return _write.bind(ring, jnp.asarray(value, ring.dtype), slot)


def _plain_read(ring: jax.Array, slot: Real) -> list[jax.Array]:
    return [ring, lax.dynamic_index_in_dim(ring, slot, 0, keepdims=False, allow_negative_indices=False)]


def _plain_write(ring: jax.Array, value: jax.Array, slot: Real) -> jax.Array:
    return lax.dynamic_update_index_in_dim(ring, value, slot, 0, allow_negative_indices=False)


def _batch_read(arguments: tuple, axes: tuple) -> tuple[list[jax.Array], list[int]]:
    if axes[1] is not None or axes[0] == 0:
        return jax.vmap(_plain_read, axes)(*arguments), [0, 0]
    return read(*arguments), [axes[0], axes[0] - 1]


def _batch_write(arguments: tuple, axes: tuple) -> tuple[jax.Array, int]:
    ring, value, slot = arguments
    if axes[0] is None and axes[2] is None:
        whole = jnp.broadcast_to(jnp.expand_dims(ring, axes[1] + 1), (len(ring), *value.shape))
        return write(whole, value, slot), axes[1] + 1
    if axes[2] is not None or axes[0] == 0:
        return jax.vmap(_plain_write, axes)(*arguments), 0
    axis = axes[0] - 1
    if axes[1] is None:
        return write(ring, jnp.broadcast_to(jnp.expand_dims(value, axis), ring.shape[1:]), slot), axes[0]
    return write(ring, jnp.moveaxis(value, axes[1], axis), slot), axes[0]


def _read_jvp(primals: tuple, tangents: tuple) -> tuple[list[jax.Array], list[jax.Array]]:
    return read(*primals), read(ad.instantiate_zeros(tangents[0]), primals[1])


def _write_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    dring, dvalue = map(ad.instantiate_zeros, tangents[:2])
    return write(*primals), write(dring, dvalue, primals[2])


def _transpose_read(cotangents: list, ring: Real, slot: Real) -> list:
    whole, one = map(ad.instantiate_zeros, cotangents)
    whole, held = read(whole, slot)
    return [write(whole, held + one, slot), None]


def _transpose_write(cotangent: Real, ring: Real, value: Real, slot: Real) -> list:
    whole, taken = read(ad.instantiate_zeros(cotangent), slot)
    taken = once(taken)
    rest = write(whole, taken - taken, slot)  # a zero that waits for the read, or XLA would copy the ring
    return [
        rest if ad.is_undefined_primal(ring) else None,
        taken if ad.is_undefined_primal(value) else None,
        None,
    ]


_read.def_impl(_plain_read)
_read.def_abstract_eval(lambda ring, slot: [ring, jax.core.ShapedArray(ring.shape[1:], ring.dtype)])
mlir.register_lowering(_read, mlir.lower_fun(_plain_read))
batching.primitive_batchers[_read] = _batch_read
ad.primitive_jvps[_read] = _read_jvp
ad.primitive_transposes[_read] = _transpose_read

_write.def_impl(_plain_write)
_write.def_abstract_eval(lambda ring, value, slot: jax.core.ShapedArray(ring.shape, ring.dtype))
mlir.register_lowering(_write, mlir.lower_fun(_plain_write, multiple_results=False))
batching.primitive_batchers[_write] = _batch_write
ad.primitive_jvps[_write] = _write_jvp
ad.primitive_transposes[_write] = _transpose_write
