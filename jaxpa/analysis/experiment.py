"""One question put to one model: its sizes, its warm-up, and the passes that answer it."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .. import limits
from ..engine import kernels
from ..engine.jobs import SCRAMBLES, Job, Table
from ..engine.runner import Runner
from ..errors import InputError, Notice, check_whole, unknown
from ..estimators.base import metrics_of
from ..models.base import Ratio, flat_sources
from ..study import Point
from . import diagnostics, quantiles, warmup
from .intervals import Sample, ratio_sample
from .passes import Pass
from .settings import Settings

_STEPS = 10_000
_REPLICATIONS = 4096
_DEFAULT_WORK = 2**35  # numbers touched by a run of default size: about half a minute of one core
_BATCHES = 32


class Experiment:
    def __init__(self, point: Point, settings: Settings, metrics: Sequence[str] | str | None) -> None:
        self.point, self.settings, self.model = point, settings, point.model
        self.random = any(source.random for _, source in flat_sources(self.model))
        self.steady = settings.warmup is None and self.model.fixed_length() is None
        self._choose_metrics([metrics] if isinstance(metrics, str) else metrics)
        self._choose_length()
        self.warnings = diagnostics.overload(self.model, self.steady) + diagnostics.tails(self.model)
        self.window, self.replications = -1, 0
        self.settling: list[Notice] = []
        if settings.sampling == "sobol" and (self.steady or self.horizon):
            raise InputError(
                "sobol sampling needs a short run of a fixed number of steps; give a warmup and a length"
            )

    def _choose_metrics(self, names: Sequence[str] | None) -> None:
        every = metrics_of(self.model)
        self.available = {m: r for m, r in every.items() if not (self.steady and "runs" in r.sides()[1])}
        self.ratios: dict[str, Ratio] = {} if names else self.available
        self.quantiles: dict[str, quantiles.Request] = {}
        for name in names or ():
            if name in self.available:
                self.ratios[name] = every[name]
            elif name in every:
                raise InputError(f"{name} belongs to a finite run; give a warmup (0 will do)")
            elif request := quantiles.parse(name, self.model, every):
                self.quantiles[name] = request
                self.ratios[request.metric] = every[request.metric]
            else:
                raise unknown("metric", name, self.available)

    def _choose_length(self) -> None:
        """Sets `length` and `warmup` in the model's unit, and `steps` and `skipped` in steps."""
        length, fixed, duration = self.settings.length, self.model.fixed_length(), self.model.step_duration()
        self.warmup = self.settings.warmup or 0
        self.horizon: tuple[float, float] | None = None
        self.duration = 1.0 if duration is None else float(duration)
        if duration is None:
            self.skipped = self.warmup = check_whole("warmup", self.warmup, 0, limits.LENGTH)
            self.length: float = check_whole(
                "length", length or (fixed - self.skipped if fixed else _STEPS), -(2**62), limits.LENGTH
            )
            self.steps = int(self.length)
            if fixed and not 0 < self.steps <= fixed - self.skipped:
                raise InputError(
                    f"this model has {fixed:,} {self.model.unit} to run, too few for warmup = {self.skipped} and "
                    f"length = {length or 'the rest'}; leave them out to run it once, whole"
                )
            return
        if fixed:
            if length or self.warmup:
                raise InputError("traces of up and down times run once, whole; leave out length and warmup")
            self.length, self.skipped, self.steps = fixed * self.duration, 0, fixed
            return
        if not 0 < self.duration < math.inf:
            raise InputError(f"a cycle's mean duration is {self.duration:g}; it must be positive and finite")
        self.length, self.skipped = length or _STEPS * self.duration, 0
        self.steps = check_whole(
            "length in cycles", math.ceil((self.warmup + self.length) / self.duration), 1, limits.LENGTH
        )
        if not self.steady:
            self.horizon = (float(self.warmup), float(self.warmup + self.length))

    def size(self, passes: Sequence[Pass]) -> None:
        """Settle the number of replications, and then the warm-up that they need."""
        wanted = self.settings.replications
        if wanted is None:
            jobs = [each.job((0, 0, 1), _REPLICATIONS) for each in passes]
            cost = sum(kernels.step_cost(job.model, job.plan, job.backward) for job in jobs)
            wanted = kernels.power_of_two(
                _DEFAULT_WORK / (cost * (self.skipped + self.steps)), 64, _REPLICATIONS
            )
        self.resize(wanted)

    def resize(self, wanted: int) -> None:
        if self.settings.sampling == "sobol":
            wanted = SCRAMBLES * kernels.power_of_two(2 * -(-wanted // SCRAMBLES) - 1, 1, 2**30)
        elif self.settings.sampling == "antithetic":
            wanted = max(wanted + wanted % 2, 4)
        self.replications = wanted if self.random else 1
        if self.random and wanted == 1 and self.steps < 2 * _BATCHES:
            raise InputError(
                f"one replication of {self.steps} steps gives no interval; raise replications or length"
            )

    def settle(self, passes: Sequence[Pass], runner: Runner) -> None:
        if self.steady:
            self.adopt(warmup.find(passes, runner, self.steps, self.replications, self.random))

    def choose_window(self, passes: Sequence[Pass], runner: Runner) -> None:
        """For a likelihood ratio that must share the warm-up of other estimators."""
        found = warmup.with_window(passes, runner, self.skipped, 256, [])
        self.window = found.window if found.steps == self.skipped else self.skipped // 2

    def adopt(self, found: warmup.Warmup) -> None:
        self.skipped, self.window, self.settling = found
        self.warmup = self.skipped if self.model.step_duration() is None else self.skipped * self.duration

    def job(self, each: Pass, keep: bool = False) -> Job:
        batched = self.random and self.replications == 1 and not keep
        job = each.job((), self.replications, self.window)
        # Quarters show a drift, but would each cost a backward pass.
        parts = _BATCHES if batched else 1 if job.backward else min(self.steps, 4)
        marks = (0, *(self.skipped + self.steps * part // parts for part in range(parts + 1)))
        model = job.model if self.horizon is None else job.model.between(*self.horizon)
        sampling = self.settings.sampling if self.random else "independent"
        return dataclasses.replace(
            job, model=model, marks=marks, sampling=sampling, keep=keep or not self.random
        )

    def samples(self, each: Pass, table: Table) -> dict[str, Sample]:
        return {metric: ratio_sample(table, ratio, self.steps) for metric, ratio in each.ratios.items()}

    def drift(self, each: Pass, table: Table, runner: Runner) -> list[Notice]:
        """Instability that neither the loads nor the search for a warm-up has shown."""
        if self.model.fixed_length() or any(w.code == "unstable" for w in self.warnings + self.settling):
            return []
        if self.model.bounded() or not (
            len(table.profile) < 4 or diagnostics.still_rising(table, each.ratios)
        ):
            return []
        if self.steady and self.model.loads():  # the search for a warm-up has watched the congestion
            return []
        each = each.values_only() if self.job(each).backward else each
        metric = warmup.drift(each, runner, min(self.replications, 64), self.window)
        return [warmup.unstable(metric)] if metric else []

    def facts(self, runner: Runner) -> dict[str, object]:
        return {
            "model": type(self.model).__name__,
            "replications": self.replications,
            "length": self.length,
            "warmup": self.warmup,
            "unit": self.model.unit,
            "steady_state": self.steady,
            "sampling": self.settings.sampling,
            "control_variates": self.settings.control_variates,
            **self.settings.facts(runner),
        }

    def parameters(self) -> dict[str, float]:
        return dict(zip(self.point.names, np.asarray(self.point.values).tolist(), strict=True))
