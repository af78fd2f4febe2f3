"""Products of matrices, indexed updates and sorts along a short axis, spelled out entry by entry.

XLA's CPU compiler leaves these to a library or to a kernel of their own, so they cannot be part of one kernel.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array, Shaped

from .hints import once

_SHORT = 32  # along a longer axis, touching every entry costs more than leaving the kernel
_SHORT_SUM = 8  # of a product; for longer ones the library is as fast

Value = Shaped[Array, "..."]
Spelling = Callable[..., Value | list[Value]]  # of an equation's operands


def _aligned(x: Value, axes: Sequence[int], rank: int) -> Value:
    """`x` with its axes moved to `axes` of `rank`, ready to broadcast along the others."""
    return lax.expand_dims(x.transpose(np.argsort(axes).tolist()), [k for k in range(rank) if k not in axes])


def _dot(equation: JaxprEqn, shapes: list[tuple[int, ...]]) -> Spelling | None:
    summed, shared = equation.params["dimension_numbers"]
    result: Any = equation.outvars[0].aval
    if math.prod(shapes[0][k] for k in summed[0]) > _SHORT_SUM:
        return None
    count = len(summed[0])
    rank = count + result.ndim
    free = iter(range(count + len(shared[0]), rank))
    axes = []  # of each operand: those to sum come first, so that the loops run along the result's
    for shape, its_summed, its_shared in zip(shapes, summed, shared, strict=True):
        placed = {k: i for i, k in enumerate([*its_summed, *its_shared])}
        axes.append([placed[k] if k in placed else next(free) for k in range(len(shape))])

    def dot(*operands: Value) -> Value:
        left, right = (
            _aligned(x.astype(result.dtype), to, rank) for x, to in zip(operands, axes, strict=True)
        )
        return (left * right).sum(tuple(range(count))).astype(result.dtype)

    return dot


def _scatter(
    combine: Callable[[Value, Value], Value], equation: JaxprEqn, shapes: list[tuple[int, ...]]
) -> Spelling | None:
    """For one window in each replication, as in `x.at[i]` and `x.at[1:]`; or for a few that are added."""
    numbers, (shape, (*index_shape, _), update_shape) = equation.params["dimension_numbers"], shapes
    indexed = numbers.scatter_dims_to_operand_dims
    # The axes are those of the array, and then any that list several windows.
    batched = dict(zip(numbers.scatter_indices_batching_dims, numbers.operand_batching_dims, strict=True))
    listing = [k for k in range(len(index_shape)) if k not in batched]
    rank = len(shape) + len(listing)
    index_axes = [
        batched[k] if k in batched else len(shape) + listing.index(k) for k in range(len(index_shape))
    ]
    windows = (k for k in range(rank) if k not in (*index_axes, *numbers.inserted_window_dims))
    others = iter(index_axes)
    axes = [next(windows if k in numbers.update_window_dims else others) for k in range(len(update_shape))]
    sizes = dict.fromkeys(range(rank), 1) | dict(zip(axes, update_shape, strict=True))
    partial = [k for k, size in enumerate(shape) if sizes[k] < size]
    work = math.prod(shape[k] for k in partial), math.prod(index_shape[k] for k in listing)
    if max(work) > _SHORT or 0 in update_shape or set(partial) - set(indexed):
        return None
    if listing and combine is not jnp.add:
        return None

    # `vmap` put the replications first. Back on the last axis, its transposes cancel and the loops vectorize.
    order = np.argsort(sorted(range(rank), key=lambda k: k in batched.values())).tolist()

    def aligned(x: Value, axes: Sequence[int]) -> Value:
        return _aligned(x, [order[k] for k in axes], rank)

    def scatter(old: Value, indices: Value, update: Value) -> Value:
        old, update, hit = aligned(old, range(len(shape))), aligned(update, axes), jnp.ones((), bool)
        for column, k in enumerate(indexed):
            start, last = aligned(indices[..., column], index_axes).astype(int), shape[k] - sizes[k]
            if equation.params["mode"] == lax.GatherScatterMode.CLIP:
                start = jnp.clip(start, 0, last)
            start = once(jnp.where((start >= 0) & (start <= last), start, shape[k]))  # else it hits nothing
            offset = aligned(lax.iota(start.dtype, shape[k]), [k]) - start
            hit &= (offset >= 0) & (offset < sizes[k])
            if 1 < sizes[k] < shape[k]:
                update = jnp.take_along_axis(update, offset, order[k], mode="clip")
        if listing:
            new = old + jnp.where(hit, update, 0).sum(order[len(shape) :], old.dtype, keepdims=True)
        else:
            new = jnp.where(hit, combine(old, update), old)
        return new.transpose(order).reshape(shape)

    return scatter


def _sort(equation: JaxprEqn, shapes: list[tuple[int, ...]]) -> Spelling | None:
    """Each key's rank is the number of those that go before it: the smaller, the equal but earlier, and NaN last."""
    axis = equation.params["dimension"]
    size = shapes[0][axis]
    if equation.params["num_keys"] != 1 or size > _SHORT:
        return None

    def sort(*operands: Value) -> list[Value]:
        rows = [jnp.moveaxis(x, axis, 0) for x in operands]
        places = _aligned(lax.iota(jnp.int32, size), [0], rows[0].ndim)
        other, key = rows[0][:, None], rows[0][None]
        less, more = (other < key) | jnp.isnan(key), (other > key) | jnp.isnan(other)
        ranks = jnp.where(less == more, places[:, None] < places[None], less).sum(0, dtype=jnp.int32)
        chosen = ranks[:, None] == places[None]
        return [jnp.moveaxis(jnp.where(chosen, x[:, None], 0).sum(0).astype(x.dtype), 0, axis) for x in rows]

    return sort


_RULES: dict[str, Callable[[JaxprEqn, list[tuple[int, ...]]], Spelling | None]] = {
    "dot_general": _dot,
    "scatter": functools.partial(_scatter, lambda old, new: new),
    "scatter-add": functools.partial(_scatter, jnp.add),
    "scatter-mul": functools.partial(_scatter, jnp.multiply),
    "scatter-min": functools.partial(_scatter, jnp.minimum),
    "scatter-max": functools.partial(_scatter, jnp.maximum),
    "sort": _sort,
}


def _in_option(option: Any) -> Any:
    if isinstance(option, ClosedJaxpr):
        return option.replace(jaxpr=spelled_out(option.jaxpr))
    if type(option) is tuple:
        return tuple(map(_in_option, option))
    return spelled_out(option) if isinstance(option, Jaxpr) else option


def _equation(equation: JaxprEqn) -> JaxprEqn:
    rule = _RULES.get(equation.primitive.name)
    operands: list[Any] = [var.aval for var in equation.invars]
    if rule and (spelling := rule(equation, [operand.shape for operand in operands])):
        (call,) = jax.make_jaxpr(jax.jit(spelling))(*operands).eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    return equation.replace(params={name: _in_option(option) for name, option in equation.params.items()})


def spelled_out(jaxpr: Jaxpr) -> Jaxpr:
    """The same trace, in which each such operation is a call of plain ones; inside its calls and loops too."""
    return jaxpr.replace(eqns=list(map(_equation, jaxpr.eqns)))
