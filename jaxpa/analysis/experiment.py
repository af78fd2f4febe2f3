"""One question put to one model: its sizes, its warm-up, and the passes that answer it."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..core import limits
from ..core.errors import InputError, Notice, check_whole, some_of, unknown
from ..core.inheritance import outdated
from ..engine import kernels
from ..engine.identity import has_own_code
from ..engine.jobs import SCRAMBLES, Job, Table
from ..engine.runner import Runner
from ..estimators.base import metrics_of
from ..estimators.likelihood import Restarts
from ..estimators.validity import continuity_of, is_own
from ..models.base import Ratio, flat_sources
from ..models.rebuilt import plain
from . import diagnostics, quantiles, warmup
from .intervals import Sample, ratio_sample
from .passes import SCORED, Pass
from .settings import Settings
from .study import Point

_STEPS = 10_000
_REPLICATIONS = 4096
_DEFAULT_WORK = 2**35  # numbers touched by a run of default size: about half a minute of one core
_BATCHES = 32
_SHORT_RUN = 1000  # keeps all its scores


class Experiment:
    def __init__(self, point: Point, settings: Settings, metrics: Sequence[str] | str | None) -> None:
        self.point, self.settings, self.model = point, settings, point.model
        self.random = any(source.random for _, source in flat_sources(self.model))
        self.steady = settings.warmup is None and self.model.fixed_length() is None
        self.named = bool(metrics)
        self._choose_metrics([metrics] if isinstance(metrics, str) else metrics)
        self._choose_length()
        self.doubts = [
            *point.warnings,
            *self.model.structure_warnings(),
        ]  # these hold for an exact answer too
        self.warnings = self.doubts + diagnostics.overload(self.model, self.steady)
        self.warnings += diagnostics.tails(self.model) + diagnostics.clipping(self.model)
        self.window: int | Restarts = -1
        self.replications, self._least_level = 0, 0
        self._foreseen: Mapping[str, float] = {}
        self.settling: list[Notice] = []
        for name, source in flat_sources(self.model) if settings.control_variates else ():
            if outdated(source, "expectation"):
                raise InputError(
                    f"control variates need the exact mean of {name}; give {type(source).__name__} an `expectation`"
                )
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
            sizes = self.steps, self.replications, self.random
            self.adopt(warmup.find(passes, runner, *sizes, self._least_level))
        else:
            self.choose_window(passes, runner)

    def surprised(
        self, values: Mapping[str, Sample], passes: Sequence[Pass], table: Table, runner: Runner
    ) -> bool:
        """Whether the run met something lasting that its pilots never did. The next search then starts later."""
        level = warmup.level_that_sees(self.steps, self.replications)
        own, foreseeable = has_own_code(self.model), self.skipped > level
        if not self._foreseen or not self.random or self._least_level or (foreseeable and not own):
            return False
        errors = {metric: values[metric].stderr()[0] for metric in self.ratios}
        trending = not self.settings.control_variates and any(
            diagnostics.trending(table, ratio, max(errors[metric], self._foreseen[metric]))
            for metric, ratio in passes[0].ratios.items()
        )
        # A built-in model has declared its rare chances, but a user's code may hide one.
        noisier = own and not foreseeable and any(errors[m] > 3 * e for m, e in self._foreseen.items())
        if trending and own:  # pilots agree all through a long delay, so skip all that was seen to move
            self._least_level = max(level, kernels.power_of_two(self.skipped + self.steps, 1, 2**62))
        elif trending or (
            noisier and not warmup.holds(passes, runner, self.skipped, self.steps, self.replications)
        ):
            self._least_level = level
        return bool(self._least_level)

    def choose_window(self, passes: Sequence[Pass], runner: Runner) -> None:
        """For a likelihood ratio whose warm-up is given, or is that of other estimators."""
        scored = [each for each in passes if each.method in SCORED]
        if scored and self.steady:
            found = warmup.with_window(scored, runner, self.skipped, 256, [])
            self.window = found.window if found.steps == self.skipped else self.skipped // 2
        elif scored and self._may_forget():
            stop = self.skipped + self.steps
            brief = dataclasses.replace(self.settings, max_warmup=max(stop // 2, 64))
            pilots = [dataclasses.replace(each, settings=brief) for each in scored]
            found = warmup.find(pilots, runner, self.steps, self.replications, self.random)
            if all(warning.code == "few_cycles" for warning in found.warnings):
                self.window = found.window or Restarts(found.steps // 2, self.skipped, stop)

    def _may_forget(self) -> bool:
        """Whether a finite run is long, and so alike throughout that pilots can tell how much it remembers."""
        if self.skipped + self.steps < _SHORT_RUN or self.model.fixed_length() or self.horizon:
            return False
        if any(warning.code == "unstable" for warning in self.warnings):
            return False
        columns = [column for ratio in self.ratios.values() for column in ratio.columns()]
        return not (is_own(self.model) and continuity_of(self.model).reads_index(columns))

    def share_warmup(self, steps: int) -> None:
        self.skipped = steps
        self.warmup = self.skipped if self.model.step_duration() is None else self.skipped * self.duration

    def adopt(self, found: warmup.Warmup) -> None:
        self.window, self.settling, self._foreseen = found.window, found.warnings, found.foreseen
        self.share_warmup(found.steps)

    def is_detail(self, metric: str) -> bool:
        """One station's or one class's, which comes with the rest and was not asked for."""
        return "." in metric and not self.named

    def score_memory(self) -> str:
        if isinstance(self.window, Restarts) or self.window == 0:
            return "regenerative"
        return "whole run" if self.window < 0 else f"window of {self.window}"

    def job(self, each: Pass, keep: bool = False) -> Job:
        batched = self.random and self.replications == 1 and not keep
        job = each.job((0, self.skipped), self.replications, self.window)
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

    def cycles(self, values: Mapping[str, Sample], each: Pass, table: Table) -> list[Notice]:
        """A run that ends part-way through a calendar weighs some of its dates too much."""
        if not self.steady or not is_own(self.model):
            return []
        uneven = [
            metric
            for metric, ratio in each.ratios.items()
            if diagnostics.uneven(table, ratio, values[metric].stderr()[0])
            and continuity_of(self.model).follows_calendar(ratio.columns())
        ]
        message = (
            f"{some_of(uneven)} follows a calendar and differs between the quarters of the run, so its mean depends "
            "on where the run ends; make length a multiple of four cycles, or give a warmup for a finite run"
        )
        return [Notice("cycle", message)] if uneven else []

    def facts(self, runner: Runner) -> dict[str, object]:
        return {
            "model": type(plain(self.model)).__name__,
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
