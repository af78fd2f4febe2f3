"""Draws for a block of steps. Sources of one family are drawn together, so compile time stays flat."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import tree
from ..core.arrays import Real, Tree
from ..core.streams import Streams
from ..distributions import Distribution, Trace
from ..models import rows
from ..models.base import Draws, Model, flat_sources


class Group(NamedTuple):
    entry: str
    places: list[int]  # in the entry's row
    streams: list[int]
    replayed: bool


class Stacked(NamedTuple):
    """A group's distributions, with each parameter a vector."""

    distribution: Distribution
    table: Tree


class Sampler:
    """The layout of a model's sources. Arrays of draws are [source in group, step, replication]."""

    def __init__(self, model: Model, dtype: Any) -> None:
        self.dtype = dtype
        self.sizes: dict[str, int | None] = {}
        groups: dict[Any, Group] = {}
        stream = 0
        for entry, sources in model.sources().items():
            self.sizes[entry] = len(sources) if isinstance(sources, tuple) else None
            for place, source in enumerate(sources if isinstance(sources, tuple) else [sources]):
                leaves, structure = jax.tree.flatten(source)
                kind = (entry, structure, tuple(map(np.shape, leaves)))
                group = groups.setdefault(kind, Group(entry, [], [], isinstance(source, Trace)))
                group.places.append(place)
                group.streams.append(stream)
                stream += 1
        self.groups = list(groups.values())

    def members(self, model: Model) -> list[list[Distribution]]:
        sources = [source for _, source in flat_sources(model)]
        return [[sources[stream] for stream in group.streams] for group in self.groups]

    def stack(self, model: Model) -> list[Stacked]:
        stacked = [
            jax.tree.map(
                lambda *leaves: jnp.stack([jnp.asarray(leaf, self.dtype) for leaf in leaves]), *members
            )
            for members in self.members(model)
        ]
        return [Stacked(each, jax.vmap(lambda source: source.tabulate())(each)) for each in stacked]

    def keys(self, streams: Streams) -> list[Tree]:
        return [streams.keys(group.streams) for group in self.groups]

    def uniforms(self, streams: Streams, keys: list[Tree], index: jax.Array) -> list[jax.Array]:
        return [
            jnp.broadcast_to(
                index[None, :, None], (len(group.streams), len(index), len(streams.replications))
            )
            if group.replayed
            else streams.uniforms(group.streams, key, index, self.dtype)
            for group, key in zip(self.groups, keys, strict=True)
        ]

    def draw(self, stacked: list[Stacked], uniforms: list[jax.Array]) -> list[jax.Array]:
        return [
            jax.vmap(lambda s, u: s.distribution.quantile(u, s.table))(*pair)
            for pair in zip(stacked, uniforms, strict=True)
        ]

    def assemble(self, values: Sequence[Any], index: Real) -> Draws:
        """One step's `draws` for one replication. A group's values are an array or a list of numbers."""
        draws: Draws = {"index": index}
        for entry, size in self.sizes.items():
            parts = [
                (group.places, part)
                for group, part in zip(self.groups, values, strict=True)
                if group.entry == entry
            ]
            if self.is_long(entry):
                draws[entry] = rows.merge([part for _, part in parts], [places for places, _ in parts])
            else:
                placed = {place: part[i] for places, part in parts for i, place in enumerate(places)}
                draws[entry] = placed[0] if size is None else tuple(placed[place] for place in range(size))
        return draws

    def example(self) -> Draws:
        """Draws of the right shapes, for tracing a step."""
        return self.assemble([jnp.ones(len(group.streams), self.dtype) for group in self.groups], 0)

    def is_long(self, entry: str) -> bool:
        return (self.sizes[entry] or 0) > rows.SHORT


def autodiff_partials(
    function: Callable[[Distribution], Real], source: Distribution, parameters: Sequence[str]
) -> dict:
    """The derivative of `function(source)` in each of some parameters."""

    def partial(name: str) -> Real:
        value = tree.inputs(source)[name]
        return jax.jvp(
            lambda v: function(tree.with_inputs(source, {name: v})), (value,), (jnp.ones_like(value),)
        )[1]

    return {name: partial(name) for name in parameters}
