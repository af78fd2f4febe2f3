"""The directions in which derivatives are taken, and what each moves."""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core import tree, vectors
from ..core.arrays import Real, Tree
from ..core.tracing import dependencies
from ..models.base import Model
from ..models.jump import scored
from .base import Estimator, Inputs, KernelSpec
from .sampler import GroupValues

# Directions compiled one by one skip their known zeros and run fastest, but each adds compile time.
_SEPARATE_DIRECTIONS = 6
_SEPARATE_SUMS = 40

Leaf = TypeVar("Leaf")
Partials = list[dict[str, Float[Array, " source"]]]  # for each group and parameter, a vector over the group


class Tangent(NamedTuple):
    """How one direction moves the model. What it leaves alone is absent."""

    inputs: dict[int, Float[Array, ""]]
    sources: Partials
    rates: dict[int, Float[Array, ""]]
    start: dict[int, Float[Array, "..."]]  # the leaves of the first state
    rows: tuple[
        Float[Array, " _"], ...
    ] = ()  # for a chain on arrays, in place of the above: all inputs, all rates


class _Derived(NamedTuple, Generic[Leaf]):
    """What is computed from the inputs before any step."""

    sources: list[list[dict[str, Leaf]]]  # for each group and source, its parameters
    rates: list[Leaf]
    start: list[Leaf]


class Bundle(NamedTuple):
    """One direction, or `size` of them along an axis: the first of `tangent`, the last but one of a carry."""

    tangent: Tangent
    size: int | None
    moving: list[dict[str, list[bool]]]  # which entries of `tangent.sources` can be other than zero

    def map(self, function: Callable[[Tangent, Tree], Tree], carry: Tree) -> Tree:
        if self.size is None:
            return function(self.tangent, carry)
        return jax.vmap(function, in_axes=(0, -2), out_axes=-2)(self.tangent, carry)

    def sample(self) -> Tangent:
        """The shapes of one direction."""
        axes = int(self.size is not None)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[axes:], leaf.dtype), self.tangent)


class Directional(Estimator):
    """An estimator that carries something for each direction."""

    def __init__(self, spec: KernelSpec, inputs: Inputs, together: bool = False) -> None:
        super().__init__(spec, inputs)
        self._needs: _Derived[frozenset[int]] = jax.tree.unflatten(
            jax.tree.structure(jax.eval_shape(self._derived, self.values)),
            dependencies(self._derived, self.values),
        )
        tangents, count = self.cast(inputs.tangents), len(spec.supports)
        together = together or (spec.together and count > 0)
        if not together and count <= _SEPARATE_DIRECTIONS and count * len(spec.totals) <= _SEPARATE_SUMS:
            self.bundles = [
                Bundle(self._tangent(support, tangents[i]), None, self._moving(support))
                for i, support in enumerate(spec.supports)
            ]
        else:
            union = tuple(sorted(set().union(*spec.supports)))
            self.bundles = [
                Bundle(jax.vmap(lambda row: self._tangent(union, row))(tangents), count, self._moving(union))
            ]
        self.parameters = [
            sorted({name for bundle in self.bundles for name in bundle.moving[g]})
            for g in range(len(self.stacked))
        ]

    def bundle_sizes(self) -> list[int]:
        return [bundle.size or 1 for bundle in self.bundles]

    def _derived(self, values: Sequence[Real]) -> _Derived[Float[Array, "..."]]:
        model = tree.fill(self.skeleton, values)
        sources = [[tree.inputs(source) for source in members] for members in self.sampler.members(model)]
        rates = list(scored(model).rates()) if model.scored_by_rates else []
        return jax.tree.map(self.cast, _Derived(sources, rates, self.pack(model.init())))

    def _moving(self, support: tuple[int, ...]) -> list[dict[str, list[bool]]]:
        flags = [
            {name: [not source[name].isdisjoint(support) for source in members] for name in members[0]}
            for members in self._needs.sources
        ]
        return [{name: each for name, each in group.items() if any(each)} for group in flags]

    def _tangent(self, support: tuple[int, ...], row: Float[Array, " input"]) -> Tangent:
        changes = vectors.scalars(row)
        dinputs = {i: changes[i] for i in support}
        _, (sources, rates, start) = jax.jvp(
            lambda moved: self._derived(self.values_with(moved)),
            ({i: self.values[i] for i in support},),
            (dinputs,),
        )

        def live(tangents: list[Leaf], needs: list[frozenset[int]]) -> dict[int, Leaf]:
            return {i: each for i, each in enumerate(tangents) if not needs[i].isdisjoint(support)}

        def vector(members: list[dict[str, Real]], name: str, moves: list[bool]) -> Float[Array, " source"]:
            pairs = zip(members, moves, strict=True)
            return vectors.stack([source[name] if flag else 0.0 for source, flag in pairs], self.dtype)

        stacked = [
            {name: vector(members, name, moves) for name, moves in moving.items()}
            for members, moving in zip(sources, self._moving(support), strict=True)
        ]
        return Tangent(dinputs, stacked, live(rates, self._needs.rates), live(start, self._needs.start))

    def values_with(self, moved: Mapping[int, Real]) -> list[Real]:
        return [moved.get(i, value) for i, value in enumerate(self.values)]

    def differentiate(
        self,
        function: Callable[..., Tree],
        tangent: Tangent,
        primals: Sequence[Tree] = (),
        tangents: Sequence[Tree] = (),
    ) -> Tree:
        """Autodiff of `function(model, *primals)` in one direction."""

        def of_inputs(moved: Mapping[int, Real], *rest: Tree) -> Tree:
            return function(tree.fill(self.skeleton, self.values_with(moved)), *rest)

        moving = {i: self.values[i] for i in tangent.inputs}
        _, derivative = jax.jvp(of_inputs, (moving, *primals), (tangent.inputs, *tangents))
        return derivative

    def tangent_model(self, tangent: Tangent) -> Model:
        return tree.fill(self.skeleton, [tangent.inputs.get(i, 0.0) for i in range(len(self.values))])

    def chain(self, bundle: Bundle, tangent: Tangent, partials: Partials) -> list[GroupValues]:
        """For each group, the sum over its parameters of partial times tangent, in one replication and step."""
        found: list[GroupValues] = []
        for group, moving, change, partial in zip(
            self.sampler.groups, bundle.moving, tangent.sources, partials, strict=True
        ):
            if self.sampler.is_long(group.entry):
                zero = jnp.zeros(len(group.streams), self.dtype)
                found.append(sum((partial[n] * change[n] for n in moving), zero))
            else:
                places = range(len(group.streams))
                found.append(
                    [sum((partial[n][i] * change[n][i] for n in moving if moving[n][i]), 0.0) for i in places]
                )
        return found
