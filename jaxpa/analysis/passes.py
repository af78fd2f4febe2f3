"""Which estimator computes which derivatives, and the job that does it."""

import dataclasses
import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ..core import tree
from ..core.errors import InputError, Notice, some_of, unknown
from ..engine.jobs import Job
from ..estimators import Plan
from ..estimators.base import reversible, totals_for
from ..estimators.likelihood import Restarts
from ..estimators.validity import PATHWISE, PREFERENCE, RULE_DIFFERS, Validity
from ..models.base import Ratio
from .settings import Settings
from .study import Point

METHODS = ("auto", *PREFERENCE, "exact", "none")
SCORED = ("likelihood_ratio", "autodiff_score")
_WIDEST_STEP = 0.05


@dataclass(frozen=True)
class Pass:
    """One estimator on some metrics and some parameters."""

    method: str
    point: Point
    ratios: Mapping[str, Ratio]
    settings: Settings
    jumpy: bool = False  # the path is discontinuous, so differences need a wide step
    wide: bool = False  # a trial found the jumps, and differences are all that there is
    factor: float = 1.0  # on the step of differences

    def job(self, marks: tuple[int, ...], replications: int, window: int | Restarts = -1) -> Job:
        point, settings = self.point, self.settings
        model = (point.model.smoothed() if self.method == "smoothed" else None) or point.model
        window = window if self.method in SCORED else -1
        windowed = not isinstance(window, Restarts) and window > 0
        totals = totals_for(model, self.ratios.values())
        plan = Plan(self.method, totals, point.supports, settings.dtype, windowed, settings.control_variates)
        warmup = marks[1] if marks else 0
        steps = self.factor * self.difference_steps(warmup) if self.method == "finite_difference" else None
        backward = self.method in PATHWISE and any(point.supports) and self._reverse(plan, replications)
        return Job(model, plan, point.tangents, marks, replications, settings.seed, steps, window, backward)

    def _reverse(self, plan: Plan, replications: int) -> bool:
        if self.method != "ipa" and not reversible(self.point.model):
            if self.settings.mode == "reverse":
                raise InputError("JAX cannot run a while_loop in reverse; use mode forward or auto")
            return False
        if self.settings.mode != "auto":
            return self.settings.mode == "reverse"
        # A total's backward pass costs about as much as four directions; batch means need one for each batch.
        return (
            len(plan.supports) > 2 + 4 * (len(plan.columns()) - 1) and replications > 1 and not plan.controls
        )

    def checks_its_step(self) -> bool:
        return self.method == "finite_difference" and self.jumpy and self.settings.difference_step is None

    def _relative_step(self, warmup: int) -> float:
        if self.settings.difference_step:
            return self.settings.difference_step
        if self.wide:  # a system with a memory of W steps is about 1/√W from instability
            return float(np.clip(0.4 / np.sqrt(max(warmup, 1)), 2e-3, _WIDEST_STEP))
        return 1e-2 if self.jumpy or self.settings.dtype == "float32" else 1e-3

    def difference_steps(self, warmup: int = 0) -> np.ndarray:
        """[forward or backward, parameter]. A side on which the model would be invalid gets 0."""
        sizes = self._relative_step(warmup) * self.point.scales()
        if self.settings.difference_step is None:
            sizes = np.minimum(sizes, self._distances_to_full_load / 8)
        reach = sizes * (2 if self.checks_its_step() else 1)
        usable = np.array([[self._valid(p, sign * size) for p, size in enumerate(reach)] for sign in (1, -1)])
        # Where neither side is valid, weights have ceased to sum to 1; the model divides by their sum.
        return sizes * (usable | ~usable.any(axis=0))

    @functools.cached_property
    def _distances_to_full_load(self) -> np.ndarray:
        def loads(change: np.ndarray) -> np.ndarray:
            return np.array([float(load) for load in self.point.moved(change).loads().values()])

        nudges = 1e-6 * self.point.scales()
        now = loads(0 * nudges)
        if not now.size or not now.max() < 1:
            return np.full(len(nudges), np.inf)
        rates = np.array([np.abs(loads(change) - now) / (1 - now) for change in np.diag(nudges)])
        return nudges / np.maximum(rates.max(axis=1), 1e-100)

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
    automatic: bool = False  # and open to a second try


def choose(
    point: Point,
    ratios: Mapping[str, Ratio],
    method: str,
    settings: Settings,
    undefined: Collection[tuple[str, str]] = (),
) -> Choice:
    """With `auto`, the first unbiased estimator for each metric and parameter; else `method`, with a warning.

    The pairs in `undefined` have come out as NaN, and get differences.
    """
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
    chosen, reasons, mismatched = {}, dict[str, list[str]](), []
    jumpy, wide = bool(undefined), False
    for metric in ratios:
        for name, support in zip(point.names, point.supports, strict=True):
            used = validity.choose(metric, support) if method == "auto" else method
            pathwise = validity.bias("autodiff", metric, support)
            if (metric, name) in undefined:
                used, pathwise = "finite_difference", "its derivative along the path is NaN or infinite"
            chosen[metric, name] = used
            jumpy |= pathwise is not None
            wide |= used == "finite_difference" and validity.jumps_unannounced(metric, support)
            fallback = method == "auto" and used == "finite_difference"
            if reason := pathwise if fallback else validity.bias(used, metric, support):
                reasons.setdefault(reason, []).append(f"{metric} in {name}")
            if method == "auto" and used == "autodiff" and validity.rule_is_wrong(metric, support):
                mismatched.append(f"{metric} in {name}")
    passes = []
    for used in sorted(set(chosen.values()), key=PREFERENCE.index):
        pairs = [pair for pair, each in chosen.items() if each == used]
        metrics, names = ({pair[side] for pair in pairs} for side in (0, 1))
        part = point.only([p for p, name in enumerate(point.names) if name in names])
        served = {metric: ratio for metric, ratio in ratios.items() if metric in metrics}
        passes.append(Pass(used, part, served, settings, jumpy, wide))
    warnings = [_explain(method, reason, pairs) for reason, pairs in reasons.items()]
    if mismatched:
        message = f"{RULE_DIFFERS} for {some_of(mismatched)}, so autodiff is used; mend `perturb`"
        warnings.append(Notice("rule_mismatch", message))
    return Choice(passes, chosen, warnings, method == "auto" and not undefined)


def _explain(method: str, reason: str, pairs: list[str]) -> Notice:
    which = some_of(pairs)
    if method == "auto":
        return Notice(
            "finite_difference",
            f"no one-path estimator is valid for {which} ({reason}), so differences are used",
        )
    return Notice("biased_estimator", f"{method} is biased for {which}: {reason}. Use method auto")


def check_method(method: str) -> None:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
