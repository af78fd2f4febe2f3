"""A model that is built anew from the parameters that reach it through data or a closure.

Such a parameter moves none of the model's inputs, so an estimator would find its derivative to be zero. Here it
is one more input.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core import tree
from ..core.arrays import Real, Tree, Truth
from ..core.errors import Notice, traced
from ..core.tracing import dependencies
from ..core.traits import traits
from ..core.tree import data, static
from ..distributions import Distribution
from .base import Cycle, Draws, Model, Outputs, Perturbation, Ratio, Sources
from .jump import JumpModel, scored

Order = Float[Array, "..."] | Float[np.ndarray, "..."]  # the places that sort some data


class Rebuilt(Model):
    """`model` supplies the inputs and the data that stay put, and `build(hidden)` all the rest."""

    model: Model
    hidden: dict[str, Real]
    build: Callable[[Mapping[str, Real]], Model] = static()
    in_data: frozenset[str] = static()  # the hidden parameters that move data
    # For each leaf that they move. Traced data skip the model's checks, which would have sorted them.
    orders: dict[int, Order] = data()
    _smooth: bool = static(default=False)
    _horizon: tuple[Real, ...] = data(default=())

    def _path(self, parent: str, field: str) -> str:
        return parent if field == "model" else "(parameter)"

    def __getattr__(self, name: str) -> Any:
        if name == "model" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.model, name)

    def built(self) -> Model:
        rebuilt = self.build(self.hidden)
        theirs, leaves = jax.tree.leaves(rebuilt), jax.tree.leaves(self.model)
        for i, order in self.orders.items():
            leaves[i] = theirs[i].ravel()[order.astype(int)] if traced(theirs[i]) else theirs[i]
        model = tree.structure(rebuilt).unflatten(leaves)
        model = model.between(*self._horizon) if self._horizon else model
        return model.smoothed() if self._smooth else model

    def check(self) -> None:
        if not traced(self.model, self.hidden):
            tree.validate(self.built())

    def _parameter(self, path: str) -> str | None:
        return path.removeprefix("(parameter).") if path.startswith("(parameter).") else None

    def bias(self, method: str, metric: str, path: str) -> str | None:
        if (name := self._parameter(path)) in self.in_data:
            return (
                "it moves observed data, which only differences follow; for a factor, `scale` is far faster"
            )
        if name is not None and traits(method).by_hand:
            return "it enters through a closure, of which a hand-written rule knows nothing"
        return self.model.bias(method, metric, path)

    def smoothed(self) -> Self | None:
        return None if self.model.smoothed() is None else self._with(_smooth=True)

    def between(self, start: float, stop: float) -> Self:
        return self._with(_horizon=(start, stop))

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        return self.built().perturb(state, draws, outputs, d._replace(model=d.model.model))

    # The rest of the protocol is only handed on.
    unit = property(lambda self: self.model.unit)  # type: ignore[assignment]
    carried_over = property(lambda self: self.model.carried_over)  # type: ignore[assignment]
    quantiles = property(lambda self: self.model.quantiles)  # type: ignore[assignment]

    def init(self) -> Tree:
        return self.built().init()

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        return self.built().step(state, draws)

    def sources(self) -> Sources:
        return self.built().sources()

    def counted_sources(self) -> Mapping[str, Distribution]:
        return self.built().counted_sources()

    def loads(self) -> Mapping[str, Real]:
        return self.built().loads()

    def congestion(self, state: Tree) -> Real:
        return self.built().congestion(state)

    def step_duration(self) -> Real | None:
        return self.built().step_duration()

    def fixed_horizon(self) -> Real | None:
        return self.built().fixed_horizon()

    def finished(self, state: Tree) -> Truth:
        return self.built().finished(state)

    def metrics(self) -> dict[str, Ratio] | None:
        return self.model.metrics()

    def extra_metrics(self) -> dict[str, Ratio]:
        return self.model.extra_metrics()

    def by_littles_law(self) -> Collection[str]:
        return self.model.by_littles_law()

    def output_alarms(self) -> Mapping[str, Notice]:
        return self.model.output_alarms()

    def finite_bias(self, method: str, metric: str, path: str) -> str | None:
        return self.model.finite_bias(method, metric, path)

    def difference_step(self) -> float | None:
        return self.model.difference_step()

    def regular_cycles(self) -> Mapping[str, Cycle]:
        return self.model.regular_cycles()

    def least_warmup(self) -> int:
        return self.model.least_warmup()

    def usual_steps(self) -> int:
        return self.model.usual_steps()

    def bounded(self) -> bool:
        return self.model.bounded()

    def fixed_length(self) -> int | None:
        return self.model.fixed_length()

    def rare_chances(self) -> dict[str, float]:
        return self.model.rare_chances()

    def true_zeros(self) -> set[str]:
        return self.model.true_zeros()

    def structure_warnings(self) -> list[Notice]:
        return self.model.structure_warnings()


class RebuiltChain(Rebuilt, JumpModel):
    def bias(self, method: str, metric: str, path: str) -> str | None:
        if traits(method).scored and (name := self._parameter(path)) is not None:

            def moves(value: Real) -> Tree:
                chain = self._with(hidden=self.hidden | {name: value}).built()
                state, _ = chain.step(chain.init(), {"event": 0.5, "index": 0})
                return state

            if any(dependencies(moves, 1.0)):
                return "it changes when an event may fire, or what it does, and the scores cover only rates"
        return super().bias(method, metric, path)

    def rates(self) -> Sequence[Real]:
        return scored(self.built()).rates()

    def rate_row(self) -> Tree:
        return scored(self.built()).rate_row()

    def observe(self, state: Tree) -> Outputs:
        return scored(self.built()).observe(state)

    def scores(self, state: Tree, fired: Sequence[Real]) -> list[Real]:
        return scored(self.built()).scores(state, fired)

    def log_likelihood(self, state: Tree, draws: Draws) -> Real:
        return scored(self.built()).log_likelihood(state, draws)


def wrapped(
    model: Model,
    hidden: dict[str, Real],
    build: Callable[[Mapping[str, Real]], Model],
    in_data: frozenset[str],
    orders: dict[int, Order],
) -> Model:
    kind = RebuiltChain if model.scored_by_rates else Rebuilt
    return kind(model=model, hidden=hidden, build=build, in_data=in_data, orders=orders)


def hidden_inputs(model: Model) -> dict[str, Real]:
    """The inputs that a wrapper has added, in their order. They follow the model's own."""
    return dict(sorted(model.hidden.items())) if isinstance(model, Rebuilt) else {}


def built_with(model: Model, hidden: Mapping[str, Real]) -> Model:
    """The model without its wrapper, built with some of the hidden inputs changed."""
    return model._with(hidden={**model.hidden, **hidden}).built() if isinstance(model, Rebuilt) else model


def unwrapped(model: Model) -> Model:
    """The model as its author made it. Ask this one for words, plots and exact answers."""
    return model.model if isinstance(model, Rebuilt) else model
