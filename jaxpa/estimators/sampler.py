"""Draws for a block of steps. Sources of one family are drawn together, so compile time stays flat."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Shaped

from ..core import tree, vectors
from ..core.arrays import Real, Tree, Whole
from ..core.streams import Streams
from ..distributions import Distribution, Trace, selection
from ..models import rows
from ..models.base import Draws, Model, flat_sources

Block = Shaped[Array, "source step replication"]  # for one group: its draws, or what they are made from
GroupValues = Float[Array, " source"] | Sequence[Real]  # for one group, in one step of one replication


class Group(NamedTuple):
    entry: str
    places: list[int]  # in the entry's row
    streams: list[int]
    replayed: bool
    once_only: bool


class Stacked(NamedTuple):
    """A group's distributions, with each parameter a vector."""

    distribution: Distribution
    table: Tree


class Sampler:
    """The layout of a model's sources."""

    def __init__(self, model: Model, dtype: DTypeLike) -> None:
        self.dtype = dtype
        self.sizes: dict[str, int | None] = {}
        groups: dict[Hashable, Group] = {}
        stream = 0
        for entry, sources in model.sources().items():
            self.sizes[entry] = len(sources) if isinstance(sources, tuple) else None
            for place, source in enumerate(sources if isinstance(sources, tuple) else [sources]):
                leaves, structure = jax.tree.flatten(source)
                kind = (entry, structure, tuple(map(np.shape, leaves)))
                group = groups.setdefault(
                    kind, Group(entry, [], [], isinstance(source, Trace), source.once_only)
                )
                group.places.append(place)
                group.streams.append(stream)
                stream += 1
        self.groups = list(groups.values())

    def members(self, model: Model) -> list[list[Distribution]]:
        sources = [source for _, source in flat_sources(model)]
        return [[sources[stream] for stream in group.streams] for group in self.groups]

    def stack(self, model: Model) -> list[Stacked]:
        def vector(*leaves: Real) -> Float[Array, "source ..."]:
            return vectors.stack(leaves, self.dtype)

        def stacked(members: list[Distribution]) -> Stacked:
            each = jax.tree.map(vector, *members)  # it may have no parameter, and so no axis
            return Stacked(each, jax.vmap(lambda source: source.tabulate(), axis_size=len(members))(each))

        return list(map(stacked, self.members(model)))

    def keys(self, streams: Streams) -> list[Tree]:
        return [streams.keys(group.streams) for group in self.groups]

    def uniforms(self, streams: Streams, keys: list[Tree], index: Int[Array, " step"]) -> list[Block]:
        def block(group: Group, key: Tree) -> Block:
            shape = len(group.streams), len(index), len(streams.replications)
            if group.replayed:  # a trace is looked up by the step's number
                return jnp.broadcast_to(index[None, :, None], shape)
            if group.once_only:
                return jnp.broadcast_to(
                    streams.uniforms(group.streams, key, jnp.zeros(1, int), self.dtype), shape
                )
            return streams.uniforms(group.streams, key, index, self.dtype)

        return [block(group, key) for group, key in zip(self.groups, keys, strict=True)]

    def draw(self, stacked: list[Stacked], uniforms: list[Block]) -> list[Block]:
        return [
            jax.vmap(lambda s, u: s.distribution.quantile(u, s.table))(*pair)
            for pair in zip(stacked, uniforms, strict=True)
        ]

    def assemble(self, values: Sequence[GroupValues], index: Whole) -> Draws:
        """One step's `draws` for one replication."""
        draws: Draws = {"index": index}
        for entry, size in self.sizes.items():
            parts = [
                (group.places, part)
                for group, part in zip(self.groups, values, strict=True)
                if group.entry == entry
            ]
            if self.is_long(entry):
                places, arrays = zip(*parts, strict=True)
                draws[entry] = rows.merge(arrays, places)
            else:
                placed = {place: part[i] for places, part in parts for i, place in enumerate(places)}
                draws[entry] = placed[0] if size is None else tuple(placed[place] for place in range(size))
        return draws

    def example(self) -> Draws:
        """Draws of the right shapes, for tracing a step."""
        return self.assemble([jnp.ones(len(group.streams), self.dtype) for group in self.groups], 0)

    def is_long(self, entry: str) -> bool:
        return (self.sizes[entry] or 0) > rows.SHORT


def counted_tables(model: Model) -> Draws:
    """What the draws of a model's counted sources share, to be made once and added to each step's `draws`."""
    times = list(model.counted_sources().values())
    return {"tables": selection.tabulate(times)} if times else {}


def autodiff_partials(
    function: Callable[[Distribution], Real], source: Distribution, parameters: Sequence[str]
) -> dict[str, Float[Array, "..."]]:
    """The derivative of `function(source)` in each of some parameters."""

    def partial(name: str) -> Float[Array, "..."]:
        def at(moved: Real) -> Real:
            return function(tree.with_inputs(source, {name: moved}))

        value = tree.inputs(source)[name]
        _, slope = jax.jvp(at, (value,), (jnp.ones_like(value),))
        return slope

    return {name: partial(name) for name in parameters}
