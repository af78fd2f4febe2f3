"""Which estimator computes which derivatives, and the job that does it."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .. import tree
from ..engine.jobs import Job
from ..errors import InputError, Notice, unknown
from ..estimators import Plan
from ..estimators.base import totals_for
from ..estimators.validity import PATHWISE, PREFERENCE, Validity
from ..models.base import Ratio
from ..study import Point
from .settings import Settings

METHODS = ("auto", *PREFERENCE, "exact", "none")
SCORED = ("likelihood_ratio", "autodiff_score")


@dataclass(frozen=True)
class Pass:
    """One estimator on some metrics and some parameters."""

    method: str
    point: Point
    ratios: Mapping[str, Ratio]
    settings: Settings
    jumpy: bool = False  # the path is discontinuous, so differences need a wide step

    def job(self, marks: tuple[int, ...], replications: int, window: int = -1) -> Job:
        point, settings = self.point, self.settings
        model = (point.model.smoothed() if self.method == "smoothed" else None) or point.model
        window = window if self.method in SCORED else -1
        totals = totals_for(model, self.ratios.values())
        plan = Plan(
            self.method, totals, point.supports, settings.dtype, window > 0, settings.control_variates
        )
        steps = self.difference_steps() if self.method == "finite_difference" else None
        backward = self.method in PATHWISE and any(point.supports) and self._reverse(plan, replications)
        return Job(model, plan, point.tangents, marks, replications, settings.seed, steps, window, backward)

    def _reverse(self, plan: Plan, replications: int) -> bool:
        if self.settings.mode != "auto":
            return self.settings.mode == "reverse"
        # A total's backward pass costs about as much as four directions; batch means need one for each batch.
        return (
            len(plan.supports) > 2 + 4 * (len(plan.columns()) - 1) and replications > 1 and not plan.controls
        )

    def difference_steps(self) -> np.ndarray:
        """[forward or backward, parameter]. A side on which the model would be invalid gets 0."""
        wide = self.jumpy or self.settings.dtype == "float32"
        sizes = (self.settings.difference_step or (1e-2 if wide else 1e-3)) * self.point.scales()
        usable = np.array([[self._valid(p, sign * size) for p, size in enumerate(sizes)] for sign in (1, -1)])
        # Where neither side is valid, weights have ceased to sum to 1; the model divides by their sum.
        return sizes * (usable | ~usable.any(axis=0))

    def _valid(self, parameter: int, step: float) -> bool:
        try:
            tree.validate(self.point.moved(step * np.eye(len(self.point.names))[parameter]))
        except InputError:
            return False
        return True

    def values_only(self) -> "Pass":
        return dataclasses.replace(self, method="none", point=self.point.only([]))


@dataclass(frozen=True)
class Choice:
    passes: list[Pass]
    methods: dict[tuple[str, str], str]  # by metric and parameter
    warnings: list[Notice]


def choose(point: Point, ratios: Mapping[str, Ratio], method: str, settings: Settings) -> Choice:
    """With `auto`, the first unbiased estimator for each metric and parameter; else `method`, with a warning."""
    if method == "none" or not point.names:
        return Choice([Pass("none", point.only([]), ratios, settings)], {}, [])
    validity = Validity(point.model)
    if method != "auto" and not validity.available(method):
        needs = (
            "a `perturb` rule"
            if method == "ipa"
            else "a queue with wait_limit and continuous gaps, or `smoothed`"
        )
        raise InputError(f"method = {method!r} needs {needs}, which this model lacks; use auto")
    chosen, reasons, jumpy = {}, dict[str, list[str]](), False
    for metric in ratios:
        for name, support in zip(point.names, point.supports, strict=True):
            chosen[metric, name] = used = validity.choose(metric, support) if method == "auto" else method
            pathwise = validity.bias("autodiff", metric, support)
            jumpy |= pathwise is not None
            if (
                reason := pathwise
                if method == "auto" and used == "finite_difference"
                else validity.bias(used, metric, support)
            ):
                reasons.setdefault(reason, []).append(f"{metric} in {name}")
    passes = []
    for used in sorted(set(chosen.values()), key=PREFERENCE.index):
        pairs = [pair for pair, each in chosen.items() if each == used]
        metrics, names = ({pair[side] for pair in pairs} for side in (0, 1))
        part = point.only([p for p, name in enumerate(point.names) if name in names])
        passes.append(
            Pass(used, part, {m: ratio for m, ratio in ratios.items() if m in metrics}, settings, jumpy)
        )
    return Choice(passes, chosen, [_explain(method, reason, pairs) for reason, pairs in reasons.items()])


def _explain(method: str, reason: str, pairs: list[str]) -> Notice:
    which = ", ".join(pairs[:3]) + (f" and {len(pairs) - 3} more" if len(pairs) > 3 else "")
    if method == "auto":
        return Notice(
            "finite_difference",
            f"no one-path estimator is valid for {which} ({reason}), so differences are used",
        )
    return Notice("biased_estimator", f"{method} is biased for {which}: {reason}. Use method auto")


def check_method(method: str) -> None:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
