"""Which estimator is unbiased for which metric and input."""

import functools

import jax
import jax.numpy as jnp

from .. import tree
from ..distributions import Distribution
from ..models.base import Model, flat_sources, has_rule
from ..models.chain import JumpModel
from ..tracing import dependencies
from ..tree import Real, Tree
from .sampler import Sampler

PATHWISE = ("ipa", "autodiff", "smoothed")
PREFERENCE = (*PATHWISE, "likelihood_ratio", "finite_difference")


class Validity:
    """Judges the estimators on one model, from its distributions and from `Model.bias`."""

    def __init__(self, model: Model) -> None:
        self.model, self.paths = model, list(tree.inputs(model))
        self._zeros = [0.0] * len(self.paths)

    def available(self, method: str) -> bool:
        if method == "ipa":
            return has_rule(self.model)
        return method != "smoothed" or self.model.smoothed() is not None

    @functools.cached_property
    def _feeds(self) -> list[list[tuple[Distribution, str]]]:
        """For each input, the parameters of distributions that are computed from it."""

        def parameters(model: Model) -> list[tuple[Distribution, str, Real]]:
            return [
                (source, *item) for _, source in flat_sources(model) for item in tree.inputs(source).items()
            ]

        needs = dependencies(
            lambda values: [p[2] for p in parameters(tree.fill(self.model, values))], self._zeros
        )
        feeds: list[list[tuple[Distribution, str]]] = [[] for _ in self.paths]
        for (source, name, _), need in zip(parameters(self.model), needs, strict=True):
            for i in need:
                feeds[i].append((source, name))
        return feeds

    @functools.cached_property
    def _in_recursion(self) -> frozenset[int]:
        """The inputs that act on the path other than through the draws."""
        sampler = Sampler(self.model, jnp.result_type(float))

        def effects(values: list[Real]) -> Tree:
            model = tree.fill(self.model, values)
            return jax.tree.leaves(model.step(model.init(), sampler.example()))

        return frozenset[int]().union(*dependencies(effects, self._zeros))

    def bias(self, method: str, metric: str, support: tuple[int, ...]) -> str | None:
        """Why `method` is biased for `metric` in a direction that moves the inputs `support`, if it is."""
        if method == "finite_difference":
            return None
        for i in support:
            if reason := self.model.bias(method, metric, self.paths[i]) or self._input_bias(method, i):
                return reason
        return None

    def _input_bias(self, method: str, i: int) -> str | None:
        if method in PATHWISE:
            jumps = any(source.jumps for source, _ in self._feeds[i])
            return "it is the chance of a yes or a no, so a draw jumps as it moves" if jumps else None
        if isinstance(self.model, JumpModel):
            return None
        if not all(source.has_score(name) for source, name in self._feeds[i]):
            return "it moves the range of possible times, which a likelihood ratio cannot see"
        return "it is no parameter of a distribution, so it has no score" if i in self._in_recursion else None

    def choose(self, metric: str, support: tuple[int, ...]) -> str:
        return next(m for m in PREFERENCE if self.available(m) and not self.bias(m, metric, support))
