"""The gradient methods. Each knows the estimator that makes its step, where it is biased, and what it costs."""

from collections.abc import Sequence
from typing import ClassVar

from ..core.errors import unknown
from ..core.inheritance import built_in, outdated, own_paths
from ..core.traits import traits
from ..distributions.base import Distribution
from ..distributions.shifted import unshifted
from ..models.base import Model, has_rule
from ..models.rebuilt import unwrapped
from .base import Estimator, Inputs, KernelSpec
from .differences import FiniteDifferences
from .likelihood import ByRates, ByRatesAutodiff, LikelihoodRatio
from .outputs import reversible
from .pathwise import ByAutodiff, ByRule, Pathwise
from .validity import Validity, continuity_of

RULE_DIFFERS = "the hand-written rule differs from autodiff of the step"
Support = tuple[int, ...]  # the inputs that a direction moves


class Method:
    """As it stands, this takes no derivative."""

    needs_of_sources: ClassVar[str | None] = None  # the method of a distribution that it relies on

    def __init__(self, name: str) -> None:
        self.name, self.traits = name, traits(name)

    def __repr__(self) -> str:
        return f"<method {self.name}>"

    def estimator(self, spec: KernelSpec, inputs: Inputs) -> Estimator:
        return Estimator(spec, inputs)

    def runs(self, model: Model) -> Model:
        """The model that it simulates in this one's place."""
        return model

    def cost(self, directions: int) -> int:
        """Of a step forward, in steps without derivatives."""
        return 1 + directions

    def copies(self, directions: int) -> int:
        """How many paths it draws for one replication, near enough."""
        return 1

    def can_reverse(self, model: Model) -> bool:
        return False

    def lacks(self, validity: Validity) -> str | None:
        """What it needs that the model does not have."""
        return None

    def bias(self, validity: Validity, metric: str, support: Support) -> str | None:
        """Why it is biased for `metric` in a direction, if it is."""
        for i in support:
            if reason := validity.declared_bias(self.name, metric, i) or self._blind_to(validity, i):
                return reason
        return self._outdated(validity) or self.found_by_trial(validity, metric, support)

    def found_by_trial(self, validity: Validity, metric: str, support: Support) -> str | None:
        """A jump in a user's path, or a fault in the rule."""
        return None

    def _blind_to(self, validity: Validity, i: int) -> str | None:
        """Why it misses some of what input `i` does."""
        return None

    def _outdated(self, validity: Validity) -> str | None:
        """A subclass that changes the paths cannot rely on what its parent knew of them."""
        for source in validity.own_sources:
            if self.needs_of_sources and outdated(source, self.needs_of_sources):
                return f"{type(source).__name__} changes the draws, but inherits `{self.needs_of_sources}`"
        return None


class Autodiff(Method):
    """Differentiates the step. The other pathwise methods are variations on it."""

    def estimator(self, spec: KernelSpec, inputs: Inputs, together: bool = False) -> Pathwise:
        """With `together`, all directions share an axis, as reverse mode needs."""
        return ByAutodiff(spec, inputs, together)

    def can_reverse(self, model: Model) -> bool:
        return reversible(model)

    def _blind_to(self, validity: Validity, i: int) -> str | None:
        jumps = any(source.jumps_in(name) for source, name in validity.feeds[i])
        return "it sets the chances of separate values, so a draw jumps as it moves" if jumps else None

    def _tried_model(self, validity: Validity) -> Model:
        return validity.model

    def found_by_trial(self, validity: Validity, metric: str, support: Support) -> str | None:
        if not validity.tried:
            return None
        continuity, columns = continuity_of(self._tried_model(validity)), validity.columns(metric)
        return next(filter(None, (continuity.fault(columns, i) for i in support)), None)


class IPA(Autodiff):
    """Follows the model's hand-written rule."""

    needs_of_sources = "partials"

    def estimator(self, spec: KernelSpec, inputs: Inputs, together: bool = False) -> Pathwise:
        return ByRule(spec, inputs, together)

    def can_reverse(self, model: Model) -> bool:
        return True

    def lacks(self, validity: Validity) -> str | None:
        by_hand = all(
            type(unshifted(source)).partials is not Distribution.partials for source in validity.own_sources
        )
        return None if has_rule(unwrapped(validity.model)) and by_hand else "a `perturb` rule"

    def trusted(self, validity: Validity) -> bool:
        """A trial could miss a rare fault in a rule that was written for other paths, and autodiff needs none."""
        return not (
            self.lacks(validity) or validity.own_sources or outdated(unwrapped(validity.model), "perturb")
        )

    def found_by_trial(self, validity: Validity, metric: str, support: Support) -> str | None:
        if jump := super().found_by_trial(validity, metric, support):
            return jump
        if validity.tried and own_paths(unwrapped(validity.model)):
            faults = continuity_of(validity.model).rule_faults(validity.columns(metric))
            return RULE_DIFFERS if faults[list(support)].any() else None
        return None


class Smoothed(Autodiff):
    """Differentiates conditional expectations in place of indicators."""

    needs_of_sources = "cdf"

    def runs(self, model: Model) -> Model:
        return model.smoothed() or model

    def lacks(self, validity: Validity) -> str | None:
        if validity.smoothed is None:
            return "a queue with wait_limit and continuous gaps, or `smoothed`"
        return None

    def _tried_model(self, validity: Validity) -> Model:
        return validity.smoothed or validity.model

    def _outdated(self, validity: Validity) -> str | None:
        if reason := super()._outdated(validity):
            return reason
        model = unwrapped(validity.model)
        if outdated(model, "smoothed"):
            return f"{type(model).__name__} changes the step, but inherits `smoothed`"
        return None


class Scores(Method):
    """The likelihood ratio."""

    needs_of_sources = "log_density"

    def estimator(self, spec: KernelSpec, inputs: Inputs) -> Estimator:
        return ByRates(spec, inputs) if inputs.skeleton.scored_by_rates else LikelihoodRatio(spec, inputs)

    def _blind_to(self, validity: Validity, i: int) -> str | None:
        if validity.model.scored_by_rates:
            return None
        if not all(source.has_score(name) for source, name in validity.feeds[i]):
            return "it moves the range of possible times, which a likelihood ratio cannot see"
        if i in validity.in_recursion:
            return "it is no parameter of a distribution, so it has no score"
        return None

    def _outdated(self, validity: Validity) -> str | None:
        if reason := super()._outdated(validity):
            return reason
        model = unwrapped(validity.model)
        if own_paths(model) and not model.scored_by_rates:
            parents = [kind for kind in type(model).__mro__ if built_in(kind) and "step" in vars(kind)]
            if parents != [Model]:
                return f"{type(model).__name__} changes the step, so its parent's renewals may not hold"
        return None


class AutodiffScores(Scores):
    """Only `compare` uses it, to check a chain's hand-written scores."""

    def estimator(self, spec: KernelSpec, inputs: Inputs) -> Estimator:
        return ByRatesAutodiff(spec, inputs)


class Differences(Method):
    """Valid everywhere, up to the bias of its step: see `steps`."""

    def estimator(self, spec: KernelSpec, inputs: Inputs) -> Estimator:
        return FiniteDifferences(spec, inputs)

    def cost(self, directions: int) -> int:
        return 1 + 2 * directions

    def copies(self, directions: int) -> int:
        return 2 * directions

    def bias(self, validity: Validity, metric: str, support: Support) -> str | None:
        return None


BY_RULE = IPA("ipa")
AUTODIFF = Autodiff("autodiff")
SMOOTHED = Smoothed("smoothed")
LIKELIHOOD_RATIO = Scores("likelihood_ratio")
AUTODIFF_SCORES = AutodiffScores("autodiff_score")
DIFFERENCES = Differences("finite_difference")
VALUES_ONLY = Method("none")
# No pass of its own: the path's derivative, over the replications whose total is near a quantile or a deadline.
CONDITIONAL = Method("conditional")
# These two are requests, and never run.
AUTO = Method("auto")
EXACT = Method("exact")

ONE_PATH = (BY_RULE, AUTODIFF, SMOOTHED, LIKELIHOOD_RATIO)
PREFERENCE = (*ONE_PATH, DIFFERENCES)
METHODS = (AUTO, *PREFERENCE, EXACT, VALUES_ONLY)


def method_named(name: str, among: Sequence[Method] = METHODS) -> Method:
    for method in among:
        if method.name == name:
            return method
    raise unknown("method", name, [method.name for method in among])
