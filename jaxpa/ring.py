"""Reading and writing one slot of a ring buffer, in place even under `vmap`.

`vmap` turns a dynamic update into a scatter between two transposes, which copies the whole ring at every
step. All replications use the same slot, so these two linear primitives batch to themselves instead.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .tree import Real

_read, _write = Primitive("ring_read"), Primitive("ring_write")


def read(ring: jax.Array, slot: Real) -> jax.Array:
    return _read.bind(ring, slot)


def write(ring: jax.Array, value: Real, slot: Real) -> jax.Array:
    return _write.bind(ring, jnp.asarray(value, ring.dtype), slot)


def _plain_read(ring: jax.Array, slot: Real) -> jax.Array:
    return lax.dynamic_index_in_dim(ring, slot, 0, keepdims=False, allow_negative_indices=False)


def _plain_write(ring: jax.Array, value: jax.Array, slot: Real) -> jax.Array:
    return lax.dynamic_update_index_in_dim(ring, value, slot, 0, allow_negative_indices=False)


def _batch_read(arguments: tuple, axes: tuple) -> tuple[jax.Array, int]:
    if axes[1] is not None or axes[0] == 0:
        return jax.vmap(_plain_read, axes)(*arguments), 0
    return read(*arguments), axes[0] - 1


def _batch_write(arguments: tuple, axes: tuple) -> tuple[jax.Array, int]:
    ring, value, slot = arguments
    if axes[2] is not None or not axes[0]:
        return jax.vmap(_plain_write, axes)(*arguments), 0
    if axes[1] is None:
        return write(ring, jnp.broadcast_to(jnp.expand_dims(value, axes[0] - 1), ring.shape[1:]), slot), axes[
            0
        ]
    return write(ring, jnp.moveaxis(value, axes[1], axes[0] - 1), slot), axes[0]


def _write_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    return write(*primals), write(
        ad.instantiate_zeros(tangents[0]), ad.instantiate_zeros(tangents[1]), primals[2]
    )


def _transpose_read(cotangent: Real, ring: Real, slot: Real) -> list:
    return [write(jnp.zeros(ring.aval.shape, ring.aval.dtype), ad.instantiate_zeros(cotangent), slot), None]


def _transpose_write(cotangent: Real, ring: Real, value: Real, slot: Real) -> list:
    cotangent = ad.instantiate_zeros(cotangent)
    taken = read(cotangent, slot)
    rest = write(cotangent, jnp.zeros_like(taken), slot)
    return [
        rest if ad.is_undefined_primal(ring) else None,
        taken if ad.is_undefined_primal(value) else None,
        None,
    ]


_read.def_impl(_plain_read)
_read.def_abstract_eval(lambda ring, slot: jax.core.ShapedArray(ring.shape[1:], ring.dtype))
mlir.register_lowering(_read, mlir.lower_fun(_plain_read, multiple_results=False))
batching.primitive_batchers[_read] = _batch_read
ad.defjvp(_read, lambda dring, ring, slot: read(dring, slot), None)
ad.primitive_transposes[_read] = _transpose_read

_write.def_impl(_plain_write)
_write.def_abstract_eval(lambda ring, value, slot: jax.core.ShapedArray(ring.shape, ring.dtype))
mlir.register_lowering(_write, mlir.lower_fun(_plain_write, multiple_results=False))
batching.primitive_batchers[_write] = _batch_write
ad.primitive_jvps[_write] = _write_jvp
ad.primitive_transposes[_write] = _transpose_write
