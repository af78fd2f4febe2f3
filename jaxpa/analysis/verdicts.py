"""The verdicts of a comparison: on each method, and on them all."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..core.errors import Notice, some_of
from ..core.inheritance import built_in
from ..core.records import MethodResult, Verdict
from ..core.results import Estimate
from ..estimators.choice import Choice
from ..estimators.methods import DIFFERENCES, EXACT, LIKELIHOOD_RATIO, Method
from ..estimators.validity import Validity
from ..models.base import Model
from ..models.rebuilt import unwrapped
from .plan import Plan

_FALSE_ALARM = 0.005  # over all tests together
_SAME_PATH = 1e-6
_ADVICE = {
    "disagrees": "The path probably jumps as the parameter moves; use finite_difference or likelihood_ratio.",
    "corner": "Events tie here, so the metric has a corner: differences average its two slopes.",
    "exact_mismatch": "Look for a fault in the exact answer, or for a case that it does not cover.",
}
_WARNINGS = {
    "disagrees": "biased_estimator",
    "rule_mismatch": "biased_estimator",
    "undefined": "undefined",
    "exact_mismatch": "exact_mismatch",
}
Results = Mapping[Method, MethodResult]


class Gaps(NamedTuple):
    """The largest relative difference from autodiff on any one path, of what was written by hand."""

    path: float | None  # the IPA rule
    score: float | None  # a chain's scores


class _Test:
    """Of two estimates on common draws. Those correlate them, so adding their variances errs toward silence."""

    def __init__(self, plan: Plan, metrics: Mapping[str, Estimate], comparisons: int) -> None:
        few_units = plan.replications == 1 or plan.settings.sampling == "sobol"
        tests = max(comparisons * len(metrics) * len(plan.point.names), 1)
        self.critical = stdtrit(31 if few_units else plan.replications // 2, 1 - _FALSE_ALARM / (2 * tests))
        self.rounding = 1e-3 if plan.settings.dtype == "float32" else 1e-5
        self.metrics, self.scales = metrics, dict(zip(plan.point.names, plan.point.scales(), strict=True))

    def _differ(self, found: Estimate, reference: Estimate, natural: float) -> bool:
        noise = self.critical * np.hypot(found.stderr, reference.stderr)
        return abs(found.mean - reference.mean) > noise + 2e-3 * abs(reference.mean) + self.rounding * natural

    def slopes(self, found: MethodResult, reference: MethodResult) -> Iterator[str]:
        for metric, slopes in found.gradients.items():
            for name, slope in slopes.items():
                other = reference.gradients[metric][name]
                if self._differ(slope, other, abs(self.metrics[metric].mean) / self.scales[name]):
                    yield f"{metric} in {name}: {slope}, against {other} by {other.method}"

    def values(self, found: MethodResult) -> Iterator[str]:
        for metric, value in found.metrics.items():
            if self._differ(value, self.metrics[metric], 0):
                yield f"{metric}: {value}, against {self.metrics[metric]} by simulation"


def gives_own_answer(model: Model) -> bool:
    """Whether a user wrote the formula or the chain that solves this model."""
    own = (kind for kind in type(unwrapped(model)).__mro__ if not built_in(kind))
    return any(hook in vars(kind) for kind in own for hook in ("exact_metrics", "as_chain"))


def _is_declared(plan: Plan, method: Method) -> bool:
    """What a model declares is known, and is left out of the verdict. What a trial has found is a finding."""
    validity = Validity(plan.model, trials=False, finite=not plan.steady)
    return any(
        method.bias(validity, metric, support) for metric in plan.ratios for support in plan.point.supports
    )


def _undefined(found: MethodResult) -> list[str]:
    return [
        f"the derivative of {metric} in {name}"
        for metric, slopes in found.gradients.items()
        for name, slope in slopes.items()
        if not np.isfinite(slope.mean)
    ]


def judge(plan: Plan, results: Results, choices: Mapping[Method, Choice], warnings: Sequence[Notice]) -> None:
    """Give each result its `verdict`, by a test against differences and against the likelihood ratio."""
    suspect = {method: choice.warnings[0].message for method, choice in choices.items() if choice.warnings}
    declared = {method for method in suspect if _is_declared(plan, method)}
    references = [
        each for each in (DIFFERENCES, LIKELIHOOD_RATIO) if each in results and each not in declared
    ]
    pairs = [
        (one, other) for one in results for other in references if one not in (other, DIFFERENCES, EXACT)
    ]
    test = _Test(plan, results[DIFFERENCES].metrics, len(pairs))
    ties = any(warning.code == "ties" for warning in warnings)
    for method, found in results.items():
        faults = [
            fault for one, other in pairs if one is method for fault in test.slopes(found, results[other])
        ]
        if undefined := _undefined(found):
            found.update(
                verdict="undefined", reason=f"{method.name} gives NaN or infinity for {some_of(undefined)}"
            )
        elif faults and method not in declared:
            found.update(verdict="corner" if ties else "disagrees", reason=f"{method.name} gives {faults[0]}")
        elif method in suspect:
            found.update(verdict="biased", reason=suspect[method])
        else:
            found.update(verdict="reference" if method in (DIFFERENCES, EXACT) else "agrees")
    if EXACT in results and plan.steady and gives_own_answer(plan.model):
        found, test = results[EXACT], _Test(plan, results[DIFFERENCES].metrics, 2)
        faults = list(test.values(found))
        if not ties:
            faults += test.slopes(found, results[DIFFERENCES])
        if faults:
            found.update(verdict="exact_mismatch", reason=f"the exact answer gives {faults[0]}")


def conclude(plan: Plan, results: Results, gaps: Gaps) -> Verdict:
    def reasons(verdict: str) -> list[str]:
        return [found.reason for found in results.values() if found.verdict == verdict]

    if undefined := reasons("undefined"):
        message = (
            f"{undefined[0]}, so that cannot be checked. Look for a root, a logarithm or a division at zero, in the "
            "step or in its rule."
        )
        return Verdict(ok=False, code="undefined", message=message)
    tolerance = _SAME_PATH if plan.settings.dtype == "float64" else 0.1
    for rule, gap in (("IPA", gaps.path), ("the scores", gaps.score)):
        if gap is not None and not gap <= tolerance:
            message = f"{rule} and autodiff differ by {gap:.2g} on one path, so the rule has a fault."
            return Verdict(ok=False, code="rule_mismatch", message=message)
    for code, advice in _ADVICE.items():
        if faults := reasons(code):
            return Verdict(ok=False, code=code, message=f"{faults[0]}. {advice}")
    message = "Only differences hold for all of these."
    if agreeing := [method.name for method, found in results.items() if found.verdict == "agrees"]:
        message = f"No bias found: {', '.join(agreeing)} and differences agree."
    if known := reasons("biased"):
        message = f"{message} {known[0]}."
    return Verdict(ok=True, code="agree", message=message)


def warnings_of(verdict: Verdict) -> list[Notice]:
    return [Notice(_WARNINGS[verdict.code], verdict.message)] if verdict.code in _WARNINGS else []
