"""Which method computes which derivatives."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.errors import InputError, Notice, some_of
from ..models.base import Ratio
from .methods import (
    AUTO,
    AUTODIFF,
    BY_RULE,
    DIFFERENCES,
    LIKELIHOOD_RATIO,
    PREFERENCE,
    RULE_DIFFERS,
    VALUES_ONLY,
    Method,
    Support,
)
from .point import Point
from .steps import StepRule, distances_to_full_load
from .validity import Validity

Pair = tuple[str, str]  # a metric and a parameter
FALLBACK = "finite_difference"  # the code of the warning that `auto` has had to take differences


@dataclass(frozen=True)
class Pass:
    """One method on some metrics and some parameters."""

    method: Method
    point: Point
    ratios: Mapping[str, Ratio]
    rule: StepRule = field(default_factory=StepRule)

    @functools.cached_property
    def _steps(self) -> Callable[[int], Float[np.ndarray, "2 parameter"]]:
        to_full_load = distances_to_full_load(self.point)
        return functools.cache(functools.partial(self.rule.sizes, self.point, to_full_load))

    def steps(self, warmup: int = 0) -> Float[np.ndarray, "2 parameter"]:
        """Of its differences, forward and backward."""
        return self._steps(warmup)

    def checks_its_step(self) -> bool:
        return self.method.traits.shifted and self.rule.is_checked()

    def scaled(self, factor: float) -> "Pass":
        """With `factor` times the first step of its differences."""
        return dataclasses.replace(self, rule=self.rule._replace(factor=factor))

    def values_only(self) -> "Pass":
        return dataclasses.replace(self, method=VALUES_ONLY, point=self.point.only([]))


class Choice(NamedTuple):
    passes: Sequence[Pass]
    methods: Mapping[Pair, Method] = {}
    warnings: Sequence[Notice] = ()
    automatic: bool = False  # and open to a second try


def _jumps_unannounced(validity: Validity, metric: str, support: Support) -> bool:
    declared = any(validity.declared_bias(AUTODIFF.name, metric, i) for i in support)
    return not declared and AUTODIFF.found_by_trial(validity, metric, support) is not None


def first_unbiased(
    validity: Validity, wanted: Sequence[tuple[str, Support]], among: Iterable[Method] = PREFERENCE
) -> Method:
    """For all of some metrics, each in a direction."""
    usable = [method for method in among if not method.lacks(validity)]
    if validity.prefers_differences:
        usable = [method for method in usable if not method.traits.scored]
    return next(method for method in usable if not any(method.bias(validity, *each) for each in wanted))


def best_method(validity: Validity, metric: str, support: Support) -> Method:
    among = list(PREFERENCE)
    if not BY_RULE.trusted(validity):
        among.remove(BY_RULE)
    if _jumps_unannounced(validity, metric, support):
        among.remove(LIKELIHOOD_RATIO)  # where paths jump, wide differences are the more precise
    return first_unbiased(validity, [(metric, support)], among)


def _rule_is_wrong(validity: Validity, metric: str, support: Support) -> bool:
    return BY_RULE.trusted(validity) and BY_RULE.bias(validity, metric, support) == RULE_DIFFERS


def choose(
    point: Point,
    ratios: Mapping[str, Ratio],
    method: Method,
    rule: StepRule,
    undefined: Collection[Pair] = (),
    finite: bool = False,
) -> Choice:
    """With `AUTO`, the first unbiased method for each metric and parameter; else `method`, with a warning.

    The pairs in `undefined` have come out as NaN, and get differences.
    """
    if method is VALUES_ONLY or not point.names:
        return Choice([Pass(VALUES_ONLY, point.only([]), ratios, rule)])
    validity, automatic = Validity(point.model, finite=finite), method is AUTO
    if needed := method.lacks(validity):
        raise InputError(f"method = {method.name!r} needs {needed}, which this model lacks; use auto")
    chosen, reasons, mismatched = dict[Pair, Method](), dict[str, list[str]](), []
    jumpy = wide = False
    for metric, (name, support) in itertools.product(ratios, zip(point.names, point.supports, strict=True)):
        used = best_method(validity, metric, support) if automatic else method
        not_pathwise = AUTODIFF.bias(validity, metric, support)
        if (metric, name) in undefined:
            used, not_pathwise = DIFFERENCES, "its derivative along the path is NaN or infinite"
        chosen[metric, name] = used
        jumpy |= not_pathwise is not None
        wide |= used is DIFFERENCES and _jumps_unannounced(validity, metric, support)
        reason = not_pathwise if automatic and used is DIFFERENCES else used.bias(validity, metric, support)
        if reason:
            reasons.setdefault(reason, []).append(f"{metric} in {name}")
        if automatic and used is AUTODIFF and _rule_is_wrong(validity, metric, support):
            mismatched.append(f"{metric} in {name}")
    if automatic and reasons and validity.model.difference_step():  # a plant has a reason for each knob
        reasons = {next(iter(reasons)): list(itertools.chain(*reasons.values()))}
    warnings = [_explain(method, reason, pairs) for reason, pairs in reasons.items()]
    if mismatched:
        message = f"{RULE_DIFFERS} for {some_of(mismatched)}, so autodiff is used; mend `perturb`"
        warnings.append(Notice("rule_mismatch", message))
    passes = _passes(point, ratios, chosen, rule._replace(jumpy=jumpy, wide=wide))
    return Choice(passes, chosen, warnings, automatic and not undefined)


def _passes(
    point: Point, ratios: Mapping[str, Ratio], chosen: Mapping[Pair, Method], rule: StepRule
) -> list[Pass]:
    passes = []
    for method in sorted(set(chosen.values()), key=PREFERENCE.index):
        pairs = [pair for pair, used in chosen.items() if used is method]
        metrics, names = {metric for metric, _ in pairs}, {name for _, name in pairs}
        part = point.only([p for p, name in enumerate(point.names) if name in names])
        passes.append(Pass(method, part, {m: ratio for m, ratio in ratios.items() if m in metrics}, rule))
    return passes


def _explain(method: Method, reason: str, pairs: list[str]) -> Notice:
    which = some_of(pairs)
    if method is AUTO:
        return Notice(
            FALLBACK, f"no one-path estimator is valid for {which} ({reason}), so differences are used"
        )
    return Notice("biased_estimator", f"{method.name} is biased for {which}: {reason}. Use method auto")
