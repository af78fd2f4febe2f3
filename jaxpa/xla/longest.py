"""Longest paths through a graph as one loop over its arcs, whose compile time does not grow with their number.

A row starts with each arc's time. The loop turns that into the latest end so far among the arcs into its node.
Written with `scan`, the row would be carried, which `vmap` transposes, and reverse mode would keep it for each
arc. So these primitives batch to themselves, and their derivative is the same loop with the choices fixed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, Shaped

from ..core.arrays import Whole
from ..core.numerics import wins
from .arrange import arrange, batched_like

Row = Float[Array, "place ..."]
Choices = Bool[Array, "arc ..."]  # whether each arc's rival wins


class Visit(NamedTuple):
    """An arc, as three places in the row. The arcs have the first places."""

    arc: int
    source: int  # has the time at which the arc begins
    rival: int  # the arc before it into the same node; for the first, itself


Visits = tuple[Visit, ...]  # each after those that it reads

_longest, _follow = Primitive("longest_paths"), Primitive("follow_paths")


def longest(row: Row, visits: Visits) -> Row:
    """The row after row[arc] = later(row[rival], row[source] + row[arc]) for each visit."""
    return _longest.bind(row, visits=visits)


def choices(ends: Row, visits: Visits) -> Choices:
    """The choices that `longest` made on its way to `ends`."""
    rivals = tuple(visit.rival for visit in sorted(visits))
    contested = (np.array(rivals) != np.arange(len(visits))).reshape(-1, *[1] * (ends.ndim - 1))
    kept = jnp.asarray(wins(arrange(ends, rivals), ends[: len(visits)]))
    return kept & batched_like(jnp.broadcast_to(contested, kept.shape), kept)


def follow(row: Row, chosen: Choices, visits: Visits) -> Row:
    """As `longest`, with its choices given. This is linear in `row`."""
    return _follow.bind(row, chosen, visits=visits, backward=False)


def _at(row: Shaped[Array, "place ..."], place: Whole) -> Shaped[Array, "..."]:
    return lax.dynamic_index_in_dim(row, place, 0, keepdims=False, allow_negative_indices=False)


def _put(row: Row, place: Whole, value: Float[Array, "..."]) -> Row:
    return lax.dynamic_update_index_in_dim(row, value, place, 0, allow_negative_indices=False)


def _each(update: Callable[..., Row], row: Row, table: Sequence[tuple[int, ...]]) -> Row:
    """Fold `update(row, *entry)`. It must write to the row only once, or XLA copies the row in each turn."""
    row, _ = lax.scan(lambda row, entry: (update(row, *entry), None), row, tuple(np.array(table, np.int32).T))
    return row


def _plain_longest(row: Row, visits: Visits) -> Row:
    def visit(row: Row, arc: Whole, source: Whole, rival: Whole) -> Row:
        best, end = _at(row, rival), _at(row, source) + _at(row, arc)
        return _put(row, arc, jnp.where(wins(best, end) & (rival != arc), best, end))

    return _each(visit, row, visits)


def _forward(row: Row, chosen: Choices, visits: Visits) -> Row:
    def visit(row: Row, arc: Whole, source: Whole, rival: Whole) -> Row:
        return _put(row, arc, jnp.where(_at(chosen, arc), _at(row, rival), _at(row, source) + _at(row, arc)))

    return _each(visit, row, visits)


def _backward(row: Row, chosen: Choices, visits: Visits) -> Row:
    """Each arc hands its adjoint to its rival if that won. Otherwise it keeps it, and its source gets it too."""

    def hand_on(row: Row, arc: Whole, to: Whole, if_chosen: Whole) -> Row:
        return _put(row, to, _at(row, to) + jnp.where(_at(chosen, arc) == if_chosen, _at(row, arc), 0))

    handings = [
        (arc, to, if_chosen)
        for arc, source, rival in reversed(visits)
        for to, if_chosen in ((source, False), (rival, True))
        if to != arc
    ]
    lost = jnp.pad(chosen, [(0, len(row) - len(chosen))] + [(0, 0)] * (chosen.ndim - 1))
    return jnp.where(lost, 0, _each(hand_on, row, handings))


def _plain_follow(row: Row, chosen: Choices, visits: Visits, backward: bool) -> Row:
    return (_backward if backward else _forward)(row, chosen, visits)


def _batch_longest(arguments: tuple[Row], axes: tuple[int], visits: Visits) -> tuple[Row, int]:
    return longest(jnp.moveaxis(*arguments, *axes, 1), visits), 1


def _batch_follow(arguments: tuple, axes: tuple, **options: object) -> tuple[Row, int]:
    """Choices that the batch shares, as directions do, get an axis of one."""
    row, chosen = (
        x[:, None] if axis is None else jnp.moveaxis(x, axis, 1)
        for x, axis in zip(arguments, axes, strict=True)
    )
    row = jnp.broadcast_to(row, (len(row), *jnp.broadcast_shapes(row.shape[1:], chosen.shape[1:])))
    return _follow.bind(row, chosen, **options), 1


def _longest_jvp(primals: tuple[Row], tangents: tuple[Row], visits: Visits) -> tuple[Row, Row]:
    ends = longest(*primals, visits)
    return ends, follow(*tangents, choices(ends, visits), visits)


def _follow_jvp(tangent: Row, row: Row, chosen: Choices, **options: object) -> Row:
    return _follow.bind(tangent, chosen, **options)


def _transpose_follow(
    cotangent: Row, row: Row, chosen: Choices, visits: Visits, backward: bool
) -> list[Row | None]:
    return [_follow.bind(ad.instantiate_zeros(cotangent), chosen, visits=visits, backward=not backward), None]


def _define(primitive: Primitive, plain: Callable[..., Row], batch: Callable[..., tuple[Row, int]]) -> None:
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda row, *_, **options: row)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    batching.primitive_batchers[primitive] = batch


_define(_longest, _plain_longest, _batch_longest)
_define(_follow, _plain_follow, _batch_follow)
ad.primitive_jvps[_longest] = _longest_jvp
ad.defjvp(_follow, _follow_jvp, None)
ad.primitive_transposes[_follow] = _transpose_follow
