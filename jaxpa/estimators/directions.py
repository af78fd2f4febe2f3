"""The directions in which derivatives are taken, and what each moves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..core import tree
from ..core.tracing import dependencies
from ..core.tree import Real, Tree
from ..models.base import Model
from ..models.chain import JumpModel
from .base import Estimator, Inputs, Plan

# Directions compiled one by one skip their known zeros and run fastest, but each adds compile time.
_SEPARATE_DIRECTIONS = 6
_SEPARATE_SUMS = 40


class Seeds(NamedTuple):
    """How one direction moves the model. What it leaves alone is absent."""

    inputs: dict[int, Real]
    sources: list[dict[str, Real]]  # for each group and parameter, a vector over the group
    rates: dict[int, Real]
    start: dict[int, Real]  # the leaves of the first state


class Bundle(NamedTuple):
    """One direction, or `size` of them along an axis: the first of `seeds`, the last but one of a carry."""

    seeds: Seeds
    size: int | None
    moving: list[dict[str, list[bool]]]  # which entries of `seeds.sources` can be other than zero

    def map(self, function: Callable[[Seeds, Tree], Tree], carry: Tree) -> Tree:
        if self.size is None:
            return function(self.seeds, carry)
        return jax.vmap(function, in_axes=(0, -2), out_axes=-2)(self.seeds, carry)

    def sample(self) -> Seeds:
        return self.seeds if self.size is None else jax.tree.map(lambda leaf: leaf[0], self.seeds)


class Directional(Estimator):
    """An estimator that carries something for each direction."""

    def __init__(self, plan: Plan, inputs: Inputs, together: bool = False) -> None:
        super().__init__(plan, inputs)
        self._needs = jax.tree.unflatten(
            jax.tree.structure(jax.eval_shape(self._derived, self.values)),
            dependencies(self._derived, self.values),
        )
        tangents, count = self.cast(inputs.tangents), len(plan.supports)
        if not together and count <= _SEPARATE_DIRECTIONS and count * len(plan.totals) <= _SEPARATE_SUMS:
            self.bundles = [
                Bundle(self._seeds(support, tangents[i]), None, self._moving(support))
                for i, support in enumerate(plan.supports)
            ]
        else:
            union = tuple(sorted(set().union(*plan.supports)))
            self.bundles = [
                Bundle(jax.vmap(lambda row: self._seeds(union, row))(tangents), count, self._moving(union))
            ]
        self.parameters = [
            sorted({name for bundle in self.bundles for name in bundle.moving[g]})
            for g in range(len(self.stacked))
        ]

    def bundle_sizes(self) -> list[int]:
        return [bundle.size or 1 for bundle in self.bundles]

    def _derived(self, values: list[Real]) -> Tree:
        """What is computed from the inputs before any step: parameters of sources, rates, the first state."""
        model = tree.fill(self.skeleton, values)
        sources = [[tree.inputs(source) for source in members] for members in self.sampler.members(model)]
        rates = list(model.rates()) if isinstance(model, JumpModel) else []
        return jax.tree.map(self.cast, (sources, rates, self.pack(model.init())))

    def _moving(self, support: tuple[int, ...]) -> list[dict[str, list[bool]]]:
        flags = [
            {name: [not source[name].isdisjoint(support) for source in members] for name in members[0]}
            for members in self._needs[0]
        ]
        return [{name: each for name, each in group.items() if any(each)} for group in flags]

    def _seeds(self, support: tuple[int, ...], row: Real) -> Seeds:
        dinputs = {i: row[i] for i in support}
        _, (sources, rates, start) = jax.jvp(
            lambda moved: self._derived(self.values_with(moved)),
            ({i: self.values[i] for i in support},),
            (dinputs,),
        )

        def live(tangents: list[Real], needs: list[frozenset[int]]) -> dict[int, Real]:
            return {i: tangent for i, tangent in enumerate(tangents) if not needs[i].isdisjoint(support)}

        stacked = [
            {name: jnp.stack([source[name] for source in members]) for name in moving}
            for members, moving in zip(sources, self._moving(support), strict=True)
        ]
        return Seeds(dinputs, stacked, live(rates, self._needs[1]), live(start, self._needs[2]))

    def values_with(self, moved: dict[int, Real]) -> list[Real]:
        return [moved.get(i, value) for i, value in enumerate(self.values)]

    def differentiate(
        self, function: Callable[..., Tree], seeds: Seeds, primals: tuple = (), tangents: tuple = ()
    ) -> Tree:
        """Autodiff of `function(model, *primals)` in one direction."""

        def of_inputs(moved: dict[int, Real], *rest: Tree) -> Tree:
            return function(tree.fill(self.skeleton, self.values_with(moved)), *rest)

        return jax.jvp(
            of_inputs, ({i: self.values[i] for i in seeds.inputs}, *primals), (seeds.inputs, *tangents)
        )[1]

    def tangent_model(self, seeds: Seeds) -> Model:
        return tree.fill(self.skeleton, [seeds.inputs.get(i, 0.0) for i in range(len(self.values))])

    def chain(self, bundle: Bundle, seeds: Seeds, partials: list[dict[str, Real]]) -> list[Tree]:
        """For each group, the sum over its parameters of partial times seed, in one replication and step."""
        found: list[Tree] = []
        for group, moving, seed, partial in zip(
            self.sampler.groups, bundle.moving, seeds.sources, partials, strict=True
        ):
            if self.sampler.is_long(group.entry):
                found.append(
                    sum((partial[n] * seed[n] for n in moving), jnp.zeros(len(group.streams), self.dtype))
                )
            else:
                places = range(len(group.streams))
                found.append(
                    [sum((partial[n][i] * seed[n][i] for n in moving if moving[n][i]), 0.0) for i in places]
                )
        return found
