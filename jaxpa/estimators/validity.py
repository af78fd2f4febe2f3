"""How each input acts on a model's path."""

import functools

import jax
import jax.numpy as jnp

from ..core import tree
from ..core.arrays import Real, Tree
from ..core.inheritance import own_paths
from ..core.tracing import dependencies
from ..distributions import Distribution
from ..models.base import Model, all_sources
from ..models.rebuilt import unwrapped
from .continuity import Continuity
from .outputs import metrics_of
from .sampler import Sampler
from .states import Layout

# Each question makes its own instance of the model, which all of its parts then ask about.
continuity_of = functools.lru_cache(maxsize=4)(Continuity)


def is_own(model: Model) -> bool:
    """Whether a user wrote the step or a source. A built-in model declares where its path jumps."""
    return own_paths(unwrapped(model)) or any(own_paths(source) for _, source in all_sources(model))


class Validity:
    """What the methods need to know of a model to judge their bias on it.

    Trials need plain numbers, so a model that may be traced is judged with `trials` off.
    """

    def __init__(self, model: Model, trials: bool = True, finite: bool = False) -> None:
        self.model, self.paths, self.finite = model, list(tree.inputs(model)), finite
        self.own_sources = [source for _, source in all_sources(model) if own_paths(source)]
        self.tried = trials and is_own(model)
        self._zeros = [0.0] * len(self.paths)

    @functools.cached_property
    def smoothed(self) -> Model | None:
        return self.model.smoothed()

    @functools.cached_property
    def prefers_differences(self) -> bool:
        """To scores, which add up over the whole of a run to a clock time, and which a wide step beats."""
        model = unwrapped(self.model)
        return not self.tried and (model.step_duration() is not None or model.difference_step() is not None)

    @functools.cached_property
    def feeds(self) -> list[list[tuple[Distribution, str]]]:
        """For each input, the parameters of distributions that are computed from it."""

        def parameters(model: Model) -> list[tuple[Distribution, str, Real]]:
            return [
                (source, *item) for _, source in all_sources(model) for item in tree.inputs(source).items()
            ]

        needs = dependencies(
            lambda values: [value for _, _, value in parameters(tree.fill(self.model, values))], self._zeros
        )
        feeds: list[list[tuple[Distribution, str]]] = [[] for _ in self.paths]
        for (source, name, _), need in zip(parameters(self.model), needs, strict=True):
            for i in need:
                feeds[i].append((source, name))
        return feeds

    @functools.cached_property
    def in_recursion(self) -> frozenset[int]:
        """The inputs that act on the path other than through the draws."""
        dtype = jnp.result_type(float)
        sampler = Sampler(self.model, dtype)

        def effects(values: list[Real]) -> Tree:
            model = tree.fill(self.model, values)
            layout = Layout(model, sampler.example(), dtype)
            first = layout.pack(model.init())
            return jax.tree.leaves(model.step(layout.unpack(first), sampler.example()))

        return frozenset[int]().union(*dependencies(effects, self._zeros))

    def declared_bias(self, method: str, metric: str, i: int) -> str | None:
        """What the model itself says of input `i`."""
        asked = method, metric, self.paths[i]
        return self.model.bias(*asked) or (self.model.finite_bias(*asked) if self.finite else None)

    def columns(self, metric: str) -> tuple[str, ...]:
        columns = metrics_of(self.model)[metric].columns()
        return tuple(column for column in columns if column not in ("steps", "runs"))
