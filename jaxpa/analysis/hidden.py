"""Finds the parameters that reach a model other than through its inputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..core import tree
from ..core.arrays import Real, Tree
from ..core.inheritance import own_paths
from ..core.tracing import dependencies
from ..core.tree import Node
from ..estimators.sampler import Sampler
from ..estimators.states import Layout
from ..models.base import Model, all_sources
from ..models.rebuilt import wrapped

Build = Callable[[Mapping[str, Real]], Model]


@dataclass(frozen=True)
class _FromHidden:
    """Builds from the hidden parameters alone. The other real ones move only inputs, which are replaced."""

    build: Build
    fixed: tuple[tuple[str, float], ...]
    others: Mapping[str, float] = field(compare=False)

    def __call__(self, hidden: Mapping[str, Real]) -> Model:
        return self.build({**dict(self.fixed), **self.others, **hidden})


class Hidden(NamedTuple):
    names: list[str]
    in_data: frozenset[str]
    orders: Mapping[int, Int[np.ndarray, "..."]]
    build: _FromHidden

    def expose(self, model: Model, values: Mapping[str, Real]) -> Model:
        """`model`, as built from `values`, with the hidden parameters among its inputs."""
        hidden = {name: values[name] for name in self.names}
        return wrapped(model, hidden, self.build, self.in_data, dict(self.orders))


def _runs_own_code(model: Model) -> bool:
    nodes = [node for _, node in tree.walk(model) if isinstance(node, Node)]
    fields = (getattr(node, name) for node in nodes for name in tree.field_names(type(node), "static"))
    return any(map(own_paths, nodes)) or any(map(callable, fields))


def _behaviour(model: Model) -> Tree:
    draws = Sampler(model, jnp.result_type(float)).example()
    layout = Layout(model, draws, jnp.result_type(float))
    first = layout.pack(model.init())
    sources = [source for _, source in all_sources(model)]
    times = [source.quantile(0.5) for source in sources if own_paths(source)]
    return first, model.step(layout.unpack(first), draws), sources, times


def find(build: Build, fixed: Mapping[str, float], values: Mapping[str, float]) -> Hidden | None:
    """None if the inputs are all that the parameters move."""
    model, names = build({**fixed, **values}), list(values)
    inputs, leaves = list(tree.inputs(model).values()), jax.tree.leaves(model)
    own = _runs_own_code(model)
    if not own and len(leaves) == len(inputs):
        return None

    def with_inputs_held(moved: list[Real]) -> Model:
        return tree.fill(build({**fixed, **dict(zip(names, moved, strict=True))}), inputs)

    def effects(moved: list[Real]) -> Tree:
        held = with_inputs_held(moved)
        return jax.tree.leaves(held), jax.tree.leaves(_behaviour(held)) if own else []

    start = list(values.values())
    needs = dependencies(effects, start)
    reaching = frozenset[int]().union(*needs)
    in_data = frozenset[int]().union(*needs[: len(leaves)])
    if not reaching:
        return None
    moved = [i for i, need in enumerate(needs[: len(leaves)]) if need]
    unchecked = jax.jit(lambda x: [jax.tree.leaves(with_inputs_held(x))[i] for i in moved])(start)
    orders = {i: _order(np.asarray(raw), leaves[i]) for i, raw in zip(moved, unchecked, strict=True)}
    rebuild = _FromHidden(build, tuple(fixed.items()), values)
    return Hidden([names[p] for p in sorted(reaching)], frozenset(names[p] for p in in_data), orders, rebuild)


def _order(unchecked: Float[np.ndarray, "..."], checked: Float[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
    if unchecked.ndim != 1 or np.allclose(unchecked, checked, atol=0):
        return np.arange(unchecked.size).reshape(unchecked.shape)
    return np.argsort(unchecked, kind="stable")
