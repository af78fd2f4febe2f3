"""Estimators turn a model's recursion into one that also yields derivatives, for a tile of replications."""

from .base import Estimator, Inputs, Plan
from .differences import FiniteDifferences
from .likelihood import LikelihoodRatio
from .pathwise import Pathwise

_BY_METHOD: dict[str, type[Estimator]] = {
    "none": Estimator,
    "ipa": Pathwise,
    "autodiff": Pathwise,
    "smoothed": Pathwise,
    "likelihood_ratio": LikelihoodRatio,
    "autodiff_score": LikelihoodRatio,
    "finite_difference": FiniteDifferences,
}


def build(plan: Plan, inputs: Inputs) -> Estimator:
    return _BY_METHOD[plan.method](plan, inputs)


__all__ = ["Estimator", "Inputs", "Pathwise", "Plan", "build"]
