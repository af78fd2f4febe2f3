"""Which estimator is unbiased for which metric and input."""

import functools

import jax
import jax.numpy as jnp

from ..core import tree
from ..core.inheritance import built_in, outdated, own_paths
from ..core.tracing import dependencies
from ..core.tree import Real, Tree
from ..distributions import Distribution
from ..models.base import Model, flat_sources, has_rule
from ..models.chain import JumpModel
from ..models.rebuilt import plain
from .base import metrics_of
from .continuity import Continuity
from .sampler import Sampler
from .states import Layout

PATHWISE = ("ipa", "autodiff", "smoothed")
PREFERENCE = (*PATHWISE, "likelihood_ratio", "finite_difference")
RULE_DIFFERS = "the hand-written rule differs from autodiff of the step"
_SOURCE_METHODS = {"ipa": "partials", "smoothed": "cdf", "likelihood_ratio": "log_density"}

# Each question makes its own instance of the model, which all of its parts then ask about.
continuity_of = functools.lru_cache(maxsize=4)(Continuity)


def is_own(model: Model) -> bool:
    """Whether a user wrote the step or a source. A built-in model declares where its path jumps."""
    return own_paths(plain(model)) or any(own_paths(source) for _, source in flat_sources(model))


class Validity:
    """Judges the estimators on one model: from its distributions, from `Model.bias`, and a user's by trial.

    Trials need plain numbers, so a model that may be traced is judged with `trials` off.
    """

    def __init__(self, model: Model, trials: bool = True) -> None:
        self.model, self.paths = model, list(tree.inputs(model))
        self._zeros = [0.0] * len(self.paths)
        self._own_sources = [source for _, source in flat_sources(model) if own_paths(source)]
        self._tried = trials and is_own(model)

    def available(self, method: str) -> bool:
        if method == "ipa":
            by_hand = all(type(source).partials is not Distribution.partials for source in self._own_sources)
            return has_rule(plain(self.model)) and by_hand
        return method != "smoothed" or self._smoothed is not None

    @functools.cached_property
    def _smoothed(self) -> Model | None:
        return self.model.smoothed()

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
        dtype = jnp.result_type(float)
        sampler = Sampler(self.model, dtype)

        def effects(values: list[Real]) -> Tree:
            model = tree.fill(self.model, values)
            layout = Layout(model, sampler.example(), dtype)
            first = layout.pack(model.init())
            return jax.tree.leaves(model.step(layout.unpack(first), sampler.example()))

        return frozenset[int]().union(*dependencies(effects, self._zeros))

    def bias(self, method: str, metric: str, support: tuple[int, ...]) -> str | None:
        """Why `method` is biased for `metric` in a direction that moves the inputs `support`, if it is."""
        if method == "finite_difference":
            return None
        for i in support:
            if reason := self.model.bias(method, metric, self.paths[i]) or self._input_bias(method, i):
                return reason
        return self._inherited(method) or self.found_by_trial(method, metric, support)

    def _input_bias(self, method: str, i: int) -> str | None:
        if method in PATHWISE:
            jumps = any(source.jumps for source, _ in self._feeds[i])
            return "it is the chance of a yes or a no, so a draw jumps as it moves" if jumps else None
        if isinstance(self.model, JumpModel):
            return None
        if not all(source.has_score(name) for source, name in self._feeds[i]):
            return "it moves the range of possible times, which a likelihood ratio cannot see"
        return "it is no parameter of a distribution, so it has no score" if i in self._in_recursion else None

    def _inherited(self, method: str) -> str | None:
        """A subclass that changes the paths cannot rely on what its parent knew of them."""
        needed = _SOURCE_METHODS.get(method)
        for source in self._own_sources if needed else ():
            if outdated(source, str(needed)):
                return f"{type(source).__name__} changes the draws, but inherits `{needed}`"
        model = plain(self.model)
        if method == "smoothed" and outdated(model, "smoothed"):
            return f"{type(model).__name__} changes the step, but inherits `smoothed`"
        if method == "likelihood_ratio" and own_paths(model) and not isinstance(model, JumpModel):
            parents = [kind for kind in type(model).__mro__ if built_in(kind) and "step" in vars(kind)]
            if parents != [Model]:
                return f"{type(model).__name__} changes the step, so its parent's renewals may not hold"
        return None

    def columns(self, metric: str) -> tuple[str, ...]:
        columns = metrics_of(self.model)[metric].columns()
        return tuple(column for column in columns if column not in ("steps", "runs"))

    def found_by_trial(self, method: str, metric: str, support: tuple[int, ...]) -> str | None:
        """A jump in a user's path, or a fault in the rule."""
        if not self._tried or method not in PATHWISE:
            return None
        model = (self._smoothed if method == "smoothed" else None) or self.model
        continuity, columns = continuity_of(model), self.columns(metric)
        for i in support:
            if reason := continuity.fault(columns, i):
                return reason
        if (
            method == "ipa"
            and own_paths(plain(model))
            and continuity.rule_faults(columns)[list(support)].any()
        ):
            return RULE_DIFFERS
        return None

    def _trusts_rule(self) -> bool:
        """A trial could miss a rare fault in a rule that was written for other paths, and autodiff needs none."""
        return self.available("ipa") and not self._own_sources and not outdated(plain(self.model), "perturb")

    def rule_is_wrong(self, metric: str, support: tuple[int, ...]) -> bool:
        return self._trusts_rule() and self.bias("ipa", metric, support) == RULE_DIFFERS

    def choose(self, metric: str, support: tuple[int, ...]) -> str:
        passed_over = set()
        if not self._trusts_rule():
            passed_over.add("ipa")
        if self.jumps_unannounced(metric, support):
            passed_over.add("likelihood_ratio")  # where paths jump, wide differences are the more precise
        usable = (m for m in PREFERENCE if m not in passed_over and self.available(m))
        return next(m for m in usable if not self.bias(m, metric, support))

    def jumps_unannounced(self, metric: str, support: tuple[int, ...]) -> bool:
        declared = any(self.model.bias("autodiff", metric, self.paths[i]) for i in support)
        return not declared and self.found_by_trial("autodiff", metric, support) is not None
