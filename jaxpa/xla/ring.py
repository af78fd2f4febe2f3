"""Reading and writing one slot of a ring buffer, in place even under `vmap` and in reverse mode.

`vmap` turns a dynamic update into a scatter between two transposes, which copies the whole ring at every
step. All replications use the same slot, so these two linear primitives batch to themselves instead.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import Array, Int, Shaped

from ..core.arrays import Whole
from .hints import once

__all__ = ["read", "write"]

Ring = Shaped[Array, "..."]  # one of its axes has the slots
Item = Shaped[Array, "..."]  # what a slot holds

_read, _write = Primitive("ring_read"), Primitive("ring_write")
_read.multiple_results = True
PRIMITIVES = _read, _write


def read(ring: Ring, slot: Whole, axis: int = 0) -> list[Ring | Item]:
    """Read one slot of a ring buffer, without the copy that indexing costs under `vmap` and in reverse mode.

    Args:
        ring: An array of slots.
        slot: Which one, from 0; it does not wrap round. It is fast if all replications use the same. A row of
            slots has one for each place on the next axis.
        axis: The axis that has the slots.

    Returns:
        The ring and the slot's value. Go on with that ring: a second use of the old one would cost reverse mode
        a sum of two whole rings.

    Example:
        >>> import jax.numpy as jnp
        >>> ring, value = pa.kit.ring.read(jnp.array([5.0, 6.0, 7.0]), 4 % 3)
        >>> float(value)
        6.0
    """
    return _read.bind(ring, slot, axis=axis)


def write(ring: Ring, value: ArrayLike, slot: Whole, axis: int = 0) -> Ring:
    """Write one slot of a ring buffer, in place even under `vmap` and in reverse mode.

    Args:
        ring: An array of slots.
        value: What the slot is to hold. It is cast to the ring's type.
        slot: Which one, from 0; it does not wrap round. It is fast if all replications use the same.
        axis: The axis that has the slots.

    Returns:
        The ring with that slot changed.

    Example:
        >>> import jax.numpy as jnp
        >>> ring = jnp.zeros(3)
        >>> for step in range(4):
        ...     ring = pa.kit.ring.write(ring, 10.0 + step, step % 3)
        >>> ring.tolist()
        [13.0, 11.0, 12.0]
    """
    return _write.bind(ring, jnp.asarray(value, ring.dtype), slot, axis=axis)


def numbers_in(jaxpr: Jaxpr) -> int:
    """The size of the rings that a traced function writes to."""
    rings = [equation.outvars[0].aval for equation in jaxpr.eqns if equation.primitive is _write]
    return sum(ring.size for ring in rings if isinstance(ring, ShapedArray))


def _plain_read(ring: Ring, slot: Whole, axis: int) -> list[Ring | Item]:
    if jnp.ndim(slot):
        return [ring, _read_places(ring, jnp.asarray(slot), axis)]
    return [ring, lax.dynamic_index_in_dim(ring, slot, axis, keepdims=False, allow_negative_indices=False)]


def _plain_write(ring: Ring, value: Item, slot: Whole, axis: int) -> Ring:
    if jnp.ndim(slot):
        return _write_places(ring, value, jnp.asarray(slot), axis)
    return lax.dynamic_update_index_in_dim(ring, value, slot, axis, allow_negative_indices=False)


def _read_places(ring: Ring, slots: Int[Array, " place"], axis: int) -> Item:
    places = len(slots)
    flat = ring.reshape(*ring.shape[:axis], -1, *ring.shape[axis + 2 :])
    return jnp.take(flat, once(slots * places + jnp.arange(places)), axis, mode="clip")


def _write_places(ring: Ring, value: Item, slots: Int[Array, " place"], axis: int) -> Ring:
    """A loop, since one kernel cannot hold a scatter."""

    def write_one(place: Whole, ring: Ring) -> Ring:
        item = lax.dynamic_slice_in_dim(value, place, 1, axis, allow_negative_indices=False)
        slot = lax.dynamic_index_in_dim(slots, place, keepdims=False, allow_negative_indices=False)
        corner = [slot if k == axis else place if k == axis + 1 else 0 for k in range(ring.ndim)]
        return lax.dynamic_update_slice(
            ring, jnp.expand_dims(item, axis), corner, allow_negative_indices=False
        )

    return lax.fori_loop(0, len(slots), write_one, ring)


def _clear_of_places(ring: Ring, batch: int, slot: Whole, axis: int) -> tuple[Ring, int]:
    """A row of slots needs its places next to them, so a batch may not come in between."""
    if jnp.ndim(slot) and batch == axis + 1:
        return jnp.swapaxes(ring, batch, batch + 1), batch + 1
    return ring, batch


def _read_shapes(ring: ShapedArray, slot: ShapedArray, axis: int) -> list[ShapedArray]:
    return [ring, ShapedArray(ring.shape[:axis] + ring.shape[axis + 1 :], ring.dtype)]


def _batch_read(arguments: tuple, batches: tuple, axis: int) -> tuple[list[Ring | Item], list[int]]:
    (ring, slot), (batch, slot_batch) = arguments, batches
    if slot_batch is not None:
        return jax.vmap(functools.partial(_plain_read, axis=axis), batches)(*arguments), [0, 0]
    ring, batch = _clear_of_places(ring, batch, slot, axis)
    return read(ring, slot, axis + (batch <= axis)), [batch, batch - (batch > axis)]


def _batch_write(arguments: tuple, batches: tuple, axis: int) -> tuple[Ring, int]:
    (ring, value, slot), (batch, value_batch, slot_batch) = arguments, batches
    if slot_batch is not None:
        return jax.vmap(functools.partial(_plain_write, axis=axis), batches)(*arguments), 0
    if batch is None:
        batch = value_batch + (value_batch >= axis)
        ring = _repeat(ring, batch, value.shape[value_batch])
    ring, batch = _clear_of_places(ring, batch, slot, axis)
    place = batch - (batch > axis)
    if value_batch is None:
        value, value_batch = _repeat(value, place, ring.shape[batch]), place
    return write(ring, jnp.moveaxis(value, value_batch, place), slot, axis + (batch <= axis)), batch


def _repeat(array: Ring | Item, axis: int, size: int) -> Ring | Item:
    return jnp.broadcast_to(jnp.expand_dims(array, axis), (*array.shape[:axis], size, *array.shape[axis:]))


def _read_jvp(primals: tuple, tangents: tuple, axis: int) -> tuple[list[Ring | Item], list[Ring | Item]]:
    (ring, slot), (dring, _) = primals, tangents
    return read(ring, slot, axis), read(ad.instantiate_zeros(dring), slot, axis)


def _write_jvp(primals: tuple, tangents: tuple, axis: int) -> tuple[Ring, Ring]:
    (ring, value, slot), (dring, dvalue, _) = primals, tangents
    dring, dvalue = ad.instantiate_zeros(dring), ad.instantiate_zeros(dvalue)
    return write(ring, value, slot, axis), write(dring, dvalue, slot, axis)


def _transpose_read(cotangents: list[Ring | Item], ring: Ring, slot: Whole, axis: int) -> list[Ring | None]:
    whole, one = map(ad.instantiate_zeros, cotangents)
    whole, held = read(whole, slot, axis)
    return [write(whole, held + one, slot, axis), None]


def _transpose_write(
    cotangent: Ring, ring: Ring, value: Item, slot: Whole, axis: int
) -> list[Ring | Item | None]:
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
_write.def_abstract_eval(lambda ring, value, slot, axis: ShapedArray(ring.shape, ring.dtype))
mlir.register_lowering(_write, mlir.lower_fun(_plain_write, multiple_results=False))
batching.primitive_batchers[_write] = _batch_write
ad.primitive_jvps[_write] = _write_jvp
ad.primitive_transposes[_write] = _transpose_write
