"""The plan of a run: what is asked of which model, by which methods, and at what size.

`Plan.of` builds it, and nothing changes it. What a pilot or a first answer teaches makes a new plan.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..core.errors import InputError, Notice, unknown
from ..core.inheritance import outdated
from ..core.labels import Label
from ..core.numerics import power_of_two
from ..core.records import RunFacts
from ..engine.jobs import SCRAMBLES, Job, Totals
from ..engine.runner import Runner
from ..estimators.base import KernelSpec
from ..estimators.choice import Choice, Pair, Pass, choose
from ..estimators.likelihood import Restarts
from ..estimators.methods import AUTO, EXACT, VALUES_ONLY, Method
from ..estimators.outputs import labels_of, metrics_of, slow_operations, totals_for, usual_metrics
from ..estimators.point import Point
from ..estimators.steps import StepRule
from ..models.base import Model, Ratio, flat_sources
from ..models.completion import LATE, Completion
from ..models.rebuilt import unwrapped
from ..models.timing import check_needs_no_horizon
from ..models.words import TIME
from . import diagnostics, sizing
from .finish_plan import deadline_of, usual_quantiles
from .intervals import Sample, ratio_sample
from .length import Length, length_of
from .quantiles import Quantile, is_per_run, quantile_named
from .settings import Settings

_BATCHES = 32


class Settling(NamedTuple):
    """What the pilots have found, beside the length of the warm-up."""

    window: int | Restarts = -1  # of the likelihood ratio: see `Inputs`
    warnings: Sequence[Notice] = ()
    foreseen: Mapping[str, float] = {}  # by metric, the standard error that they predict for the run


@dataclass(frozen=True, kw_only=True)
class Plan:
    point: Point
    settings: Settings
    ratios: Mapping[str, Ratio]  # the metrics that are means
    quantiles: Mapping[str, Quantile]
    named: bool  # whether the user chose the metrics
    steady: bool
    random: bool
    length: Length
    doubts: Sequence[Notice]  # about the model, and so about an exact answer too
    warnings: Sequence[Notice]  # those, and what is known of a simulation before it runs
    choice: Choice = Choice(())  # noqa: RUF009 (it is immutable)
    replications: int = 0
    settling: Settling = Settling()  # noqa: RUF009
    # Where the search for a warm-up starts, once a run has shown the first to be too short.
    least_level: int = 0

    @classmethod
    def of(
        cls, point: Point, settings: Settings, metrics: Sequence[str] | None, method: Method = VALUES_ONLY
    ) -> "Plan":
        """A plan for `EXACT` has no passes and no replications."""
        model = point.model
        steady = settings.is_steady(model)
        ratios, quantiles = chosen_metrics(model, [metrics] if isinstance(metrics, str) else metrics, steady)
        length = length_of(model, settings)
        if completion := deadline_of(model, ratios):
            completion.check_warmup(ratios, length.warmup)
            if method is AUTO and point.names:  # its gradient rests on that of the finish
                ratios = {completion.metric: metrics_of(model)[completion.metric], **ratios}
        doubts = [*point.warnings, *model.structure_warnings()]
        plan = cls(
            point=point,
            settings=settings,
            ratios=ratios,
            quantiles=quantiles,
            named=bool(metrics),
            steady=steady,
            random=any(source.random for _, source in flat_sources(model)),
            length=length,
            doubts=doubts,
            warnings=[*doubts, *diagnostics.before_running(model, steady)],
        )
        plan._check_sampling()
        return plan if method is EXACT else plan.using(method).sized()

    @property
    def model(self) -> Model:
        return self.point.model

    @property
    def passes(self) -> Sequence[Pass]:
        return self.choice.passes

    def to_clock_time(self) -> bool:
        """Whether the run ends at a horizon, or at the model's own closing time."""
        return bool(self.settings.horizon) or self.model.fixed_horizon() is not None

    def _check_sampling(self) -> None:
        if self.settings.dtype == "float32" and self.model.counted_sources():
            raise InputError("this model counts its draws, which needs float64; leave out dtype")
        if (
            self.settings.control_variates
            and all(source.once_only for _, source in flat_sources(self.model))
            and self.model.counted_sources()
        ):
            raise InputError(
                "this model draws as it goes, so control variates have nothing to regress on; leave them out"
            )
        for name, source in flat_sources(self.model):
            if self.settings.control_variates and outdated(source, "expectation"):
                raise InputError(
                    f"control variates need the exact mean of {name}; give {type(source).__name__} an `expectation`"
                )
        if self.settings.sampling == "sobol" and (self.steady or self.length.horizon):
            advice = "use independent or antithetic" if self.to_clock_time() else "give a warmup and a length"
            raise InputError(f"sobol sampling needs a short run of a fixed number of steps; {advice}")

    def but(self, **changes: Any) -> "Plan":
        return dataclasses.replace(self, **changes)

    def using(self, method: Method, undefined: Collection[Pair] = ()) -> "Plan":
        """The same run by another method. The pairs in `undefined` get differences."""
        single_precision = self.settings.dtype == "float32"
        rule = StepRule(
            self.settings.difference_step, single_precision, declared=self.model.difference_step()
        )
        completion = deadline_of(self.model, self.ratios)
        apart = method is AUTO and self.point.names and completion and completion.metric in self.ratios
        ratios = {name: ratio for name, ratio in self.ratios.items() if not (apart and name == LATE)}
        return self.but(choice=choose(self.point, ratios, method, rule, undefined, finite=not self.steady))

    def levels(self, metric: str) -> dict[str, float]:
        """The quantiles of one metric, by name."""
        return {name: each.level for name, each in self.quantiles.items() if each.metric == metric}

    def deadline_apart(self) -> Completion | None:
        """The model's, if no pass has the chance of being late, which then comes from the spread of the finish."""
        return (
            None if any(LATE in each.ratios for each in self.passes) else deadline_of(self.model, self.ratios)
        )

    def spread_totals(self) -> list[str]:
        """The totals of which more is asked than the mean."""
        found = [each.metric for each in self.quantiles.values() if is_per_run(self.ratios[each.metric])]
        completion = self.deadline_apart()
        return list(dict.fromkeys([*found, completion.metric] if completion else found))

    def only(self, passes: Sequence[Pass]) -> "Plan":
        return self.but(choice=self.choice._replace(passes=passes))

    def sized(self, wanted: int | None = None) -> "Plan":
        """With that many replications, rounded to suit the sampling. By default, as the settings or the cost say."""
        wanted = wanted or self.settings.replications or sizing.default_replications(self)
        if self.settings.sampling == "sobol":
            wanted = SCRAMBLES * power_of_two(2 * math.ceil(wanted / SCRAMBLES) - 1, 1, 2**30)
        elif self.settings.sampling == "antithetic":
            wanted = max(wanted + wanted % 2, 4)
        if self.random and wanted == 1 and self.to_clock_time():
            raise InputError("one replication to a clock time gives no interval; raise replications")
        if self.random and wanted == 1 and self.spread_totals():
            raise InputError(f"one replication has only one {self.spread_totals()[0]}; raise replications")
        if self.random and wanted == 1 and self.length.steps < 2 * _BATCHES:
            raise InputError(
                f"one replication of {self.length.steps} steps gives no interval; raise replications or length"
            )
        return self.but(replications=wanted if self.random else 1)

    def affordable(self) -> "Plan":
        """Once the warm-up is known, which in an event loop may be many times the length."""
        is_open = self.model.counted_sources() and not (self.settings.replications or self.settings.precision)
        return self.sized() if is_open else self

    def pilot(
        self, each: Pass, marks: tuple[int, ...], replications: int, window: int | Restarts = -1
    ) -> Job:
        """A job of any size, on the kernel that the run itself will use."""
        settings, method, point = self.settings, each.method, each.point
        model = method.runs(point.model)
        if not method.traits.scored:
            window = -1
        spec = KernelSpec(
            method,
            totals_for(model, each.ratios.values()),
            point.supports,
            settings.dtype,
            windowed=not isinstance(window, Restarts) and window > 0,
            controls=settings.control_variates,
        )
        steps = each.steps(warmup=marks[1]) if method.traits.shifted else None
        backward = self._in_reverse(each, spec, replications)
        return Job(model, spec, point.tangents, marks, replications, settings.seed, steps, window, backward)

    def _in_reverse(self, each: Pass, spec: KernelSpec, replications: int) -> bool:
        mode = self.settings.mode
        if not each.method.traits.pathwise or not any(spec.supports):
            return False
        if not each.method.can_reverse(each.point.model):
            if mode == "reverse":
                raise InputError("JAX cannot run a while_loop in reverse; use mode forward or auto")
            return False
        if mode != "auto":
            return mode == "reverse"
        # A total's backward pass costs about as much as four directions; batch means need one for each batch.
        cheaper = len(spec.supports) > 2 + 4 * (len(spec.columns()) - 1)
        return cheaper and replications > 1 and not spec.controls

    def job(self, each: Pass, keep: bool = False) -> Job:
        """A pass of the run itself. With `keep`, every replication's totals stay apart."""
        length = self.length
        job = self.pilot(each, (0, length.skipped), self.replications, self.settling.window)
        if self.random and self.replications == 1 and not keep:
            parts = _BATCHES
        else:  # quarters show a drift, but would each cost a backward pass
            parts = 1 if job.backward else min(length.steps, 4)
        return dataclasses.replace(
            job,
            model=job.model if length.horizon is None else job.model.between(*length.horizon),
            marks=(0, *(length.skipped + length.steps * part // parts for part in range(parts + 1))),
            sampling=self.settings.sampling if self.random else "independent",
            keep=keep or not self.random,
        )

    def samples(self, each: Pass, totals: Totals) -> dict[str, Sample]:
        return {
            metric: ratio_sample(totals, ratio, self.length.steps) for metric, ratio in each.ratios.items()
        }

    def is_detail(self, metric: str) -> bool:
        """One station's or one class's, which comes with the rest and was not asked for."""
        return "." in metric and not self.named

    def has_warning(self, *codes: str) -> bool:
        return any(warning.code in codes for warning in (*self.warnings, *self.settling.warnings))

    def labels(self) -> dict[str, Label]:
        return labels_of(self.model, [*self.ratios, *self.quantiles])

    def facts(self, runner: Runner, **more: object) -> RunFacts:
        facts = RunFacts(
            model=type(unwrapped(self.model)).__name__,
            replications=self.replications,
            length=self.length.measured,
            warmup=self.length.warmup,
            unit=self.model.unit,
            steady_state=self.steady,
            sampling=self.settings.sampling,
            control_variates=self.settings.control_variates,
        )
        if self.to_clock_time():
            facts.update(horizon=self.settings.horizon or self.length.measured, unit=TIME)
        if self.spread_totals() and sizing.surveyed(self) != self.replications:
            facts.update(quantile_replications=sizing.surveyed(self))
        if (for_values := sizing.for_values(self)) != self.replications:
            facts.update(value_replications=for_values)
        here = runner.suited(self.replications)
        if here.place.on_cpu and (slow := slow_operations(self.model)):
            facts.update(slow_operations=slow)
        return RunFacts(facts | self.settings.facts(here) | more)


def chosen_metrics(
    model: Model, names: Sequence[str] | None, steady: bool
) -> tuple[dict[str, Ratio], dict[str, Quantile]]:
    every = metrics_of(model)
    available = {name: ratio for name, ratio in every.items() if not (steady and ratio.is_total())}
    if not names:
        names = [
            *(name for name in usual_metrics(model) if name in available),
            *usual_quantiles(model, available),
        ]
    ratios, quantiles = {}, {}
    for name in names:
        if name in available:
            ratios[name] = every[name]
        elif name in every:
            raise InputError(f"{name} belongs to a finite run; give a warmup (0 will do)")
        elif quantile := quantile_named(name, model, every):
            if quantile.metric not in available:
                raise InputError(f"{name} belongs to a finite run; give a warmup (0 will do)")
            quantiles[name], ratios[quantile.metric] = quantile, every[quantile.metric]
        else:
            check_needs_no_horizon(model, [name], available)
            raise unknown("metric", name, available)
    return ratios, quantiles
