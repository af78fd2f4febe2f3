"""What the host-level functions return. Every kind of result can be imported from here."""

import json
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from .errors import InputError, Notice
from .estimates import Estimate as Estimate
from .estimates import Gradients as Gradients
from .labels import Label
from .optimum import Optimum as Optimum
from .outcome import FORMAT, decode, gradient_rows, row
from .outcome import Outcome as Outcome
from .records import (
    ArrivalSummary,
    FittedFamily,
    FittedPeriod,
    LogSummary,
    MethodResult,
    SweepPoint,
    Verdict,
)

OVERLOAD = "overload"  # in the place of an effect's method, if the change leaves no steady state
UNSETTLED = "unsettled"  # that of an effect whose changed model had too short a warm-up


@dataclass(frozen=True, kw_only=True)
class Result(Outcome):
    """What `estimate` returns: metrics and gradients, each an `Estimate`.

    Args:
        metrics: `metrics[metric]` is its value.
        gradients: `gradients[metric][parameter]` is its derivative.
        parameters: The values at which they were taken.
        samples: With `per_replication`, each metric has a row for each replication: the value, and then each
            parameter's derivative.
        effects: `effects[metric]` ranks changes such as "1% faster at paint" by the metric's change in percent.
        criticality: For a project or an event graph, each activity's or arc's chance of lying on the critical path.
        warnings: `Notice`s of what may make the numbers mislead.
        run: How it was obtained: `replications`, `length`, `warmup`, `seed` and more, as keys or attributes.
        labels: Each metric's `Label`, by which reports word it.

    Example:
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=2), service=pa.Exponential(mean=1))
        >>> result = pa.estimate(queue, method="exact")
        >>> print(result.metrics["sojourn_time"], result.gradients["sojourn_time"]["service.mean"])
        2 4
        >>> result.to_csv().splitlines()[0]
        'metric,parameter,method,mean,stderr,low,high'
    """

    metrics: dict[str, Estimate]
    gradients: Gradients
    parameters: dict[str, float]
    samples: dict[str, Float[np.ndarray, "replication 1+parameter"]] = field(default_factory=dict, repr=False)
    effects: Gradients = field(default_factory=dict)
    criticality: dict[str, Estimate] = field(default_factory=dict)
    command: ClassVar[str] = "run"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("samples", {name: np.asarray(each, float) for name, each in self.samples.items()})

    def rows(self) -> list[dict[str, Any]]:
        values = [row(each, metric=name, parameter=None, method=None) for name, each in self.metrics.items()]
        return [*values, *gradient_rows(self.gradients)]


@dataclass(frozen=True, kw_only=True)
class Comparison(Outcome):
    """What `compare` returns: the gradient methods side by side.

    Args:
        metrics: Each metric's `Estimate`.
        methods: `methods[method]` has its `metrics`, `gradients`, `seconds`, `compile_seconds` and `verdict`, and
            a `reason` if that is against it.
        parameters: The values at which the gradients were taken.
        max_path_difference: The largest relative gap between IPA and autodiff on the same paths, or None without both.
        max_score_difference: The same between the likelihood ratio and `autodiff_score`.
        verdict: The conclusion: `ok` if nothing unexpected was found, with a `code` and a `message`.
        warnings: `Notice`s of what may make the numbers mislead.
        run: How it was obtained: `replications`, `length`, `warmup`, `seed` and more, as keys or attributes.
        labels: Each metric's `Label`, by which reports word it.

    Example:
        >>> slopes = {"wait": {"service.mean": pa.Estimate(3.0, 0.1, (2.8, 3.2), "ipa")}}
        >>> comparison = pa.Comparison(
        ...     metrics={},
        ...     methods={"ipa": {"gradients": slopes, "seconds": 0.2}},
        ...     parameters={"service.mean": 1.0},
        ...     max_path_difference=None,
        ...     max_score_difference=None,
        ...     verdict={"ok": True},
        ... )
        >>> print(comparison.verdict.ok, comparison.methods["ipa"].gradients["wait"]["service.mean"])
        True 3.00 ± 0.20
    """

    metrics: dict[str, Estimate]
    methods: dict[str, MethodResult]
    parameters: dict[str, float]
    max_path_difference: float | None
    max_score_difference: float | None
    verdict: Verdict
    command: ClassVar[str] = "compare"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("methods", {name: MethodResult(each) for name, each in self.methods.items()})
        self._set("verdict", Verdict(self.verdict))

    def rows(self) -> list[dict[str, Any]]:
        return [each for found in self.methods.values() for each in gradient_rows(found.gradients)]


@dataclass(frozen=True, kw_only=True)
class Sweep(Outcome):
    """What `sweep` returns: the metrics at each point of a grid.

    Args:
        points: Each has the values that it is `at` (under the key `"values"`), `metrics`, `gradients` and
            `differences`. A difference is taken from the previous value of the last name varied, on the same draws.
            A point that is `unstable` has none of the three, and the next has no differences.
        warnings: `Notice`s of what may make the numbers mislead.
        run: How it was obtained: `replications`, `length`, `warmup`, `seed` and more, as keys or attributes.
        labels: Each metric's `Label`, by which reports word it.

    Example:
        >>> wait = pa.Estimate(0.5, 0.01, (0.48, 0.52))
        >>> point = {"values": {"servers": 2}, "metrics": {"wait": wait}, "gradients": {}, "differences": {}}
        >>> for each in pa.Sweep(points=[point]).points:
        ...     print(each.at, each.metrics["wait"])
        {'servers': 2} 0.500 ± 0.020
    """

    points: list[SweepPoint]
    command: ClassVar[str] = "sweep"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("points", [SweepPoint(each, unstable=each.get("unstable", False)) for each in self.points])

    def rows(self) -> list[dict[str, Any]]:
        found = []
        for point in self.points:
            values = {f"at {name}": value for name, value in point.at.items()}
            if point.unstable:
                blank = dict.fromkeys(row(Estimate.exactly(0.0)))
                found.append({**values, "metric": None, "kind": "unstable", **blank})
            groups = {"value": point.metrics, "difference": point.differences}
            for metric, slopes in point.gradients.items():
                for name, slope in slopes.items():
                    groups.setdefault(f"slope in {name}", {})[metric] = slope
            found += [
                row(estimate, **values, metric=metric, kind=kind)
                for kind, group in groups.items()
                for metric, estimate in group.items()
            ]
        return found


@dataclass(frozen=True, kw_only=True)
class Fit(Outcome):
    """What `fit` returns: the families of distributions, ranked by how well they fit a log.

    Args:
        fits: Best first, each with `dist`, `parameters`, `aic`, `ks`, `p_value`, `quantiles` and `toml`.
        data: The log's `count`, `mean`, `sd`, `quantiles` and `block_means`, and in `toml` the line for a model file.
        warnings: `Notice`s of what may make the numbers mislead.
        run: Whether the log held `timestamps`, and the `versions` used.
        labels: Empty, since a fit has no metrics.

    Example:
        >>> import numpy as np
        >>> times = pa.Uniform(low=2, high=4).quantile((np.arange(100) + 0.5) / 100)
        >>> found = pa.fit(times)
        >>> found.fits[0].dist, found.data.count, round(found.data.mean, 2)
        ('uniform', 100, 3.0)
    """

    fits: list[FittedFamily]
    data: LogSummary
    command: ClassVar[str] = "fit"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("fits", [FittedFamily(each) for each in self.fits])
        self._set("data", LogSummary(self.data))

    def rows(self) -> list[dict[str, Any]]:
        return [{key: each[key] for key in ("dist", "aic", "ks", "p_value", "toml")} for each in self.fits]


@dataclass(frozen=True, kw_only=True)
class PeriodFit(Outcome):
    """What `fit_periods` returns: a day's arrival rates, period by period.

    Args:
        periods: Each has a `name`, a `start`, a `duration`, its `arrivals` in the log, the time for which it was
            `observed`, and its `arrival_rate` as an `Estimate`.
        data: The `count` of arrivals used, the `days`, the time `unit`, the `first` and the `last` arrival, and
            in `toml` the tables for a model file.
        warnings: `Notice`s of what may make the numbers mislead.
        run: The `width` of a period, and the `versions` used.
        labels: Empty, since a fit has no metrics.

    Example:
        >>> pa.fit_periods([1, 4, 6, 9, 12, 18], 10).tables()[0]
        {'name': '1', 'duration': 10.0, 'arrival_rate': 0.4}
    """

    periods: list[FittedPeriod]
    data: ArrivalSummary
    command: ClassVar[str] = "fit_periods"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("periods", [FittedPeriod(each) for each in self.periods])
        self._set("data", ArrivalSummary(self.data))

    def tables(self) -> list[dict[str, Any]]:
        """The keywords of each `Period`."""
        return [
            {"name": each.name, "duration": each.duration, "arrival_rate": each.arrival_rate.mean}
            for each in self.periods
        ]

    def rows(self) -> list[dict[str, Any]]:
        keys = ("name", "start", "duration", "arrivals", "observed")
        return [row(each.arrival_rate, **{key: each[key] for key in keys}) for each in self.periods]


def read_json(text: str | bytes) -> Any:
    """Read a result back from its JSON.

    Args:
        text: What `to_json`, or a command's `--json`, wrote. It is the text itself, not a file's name.

    Returns:
        The `Result`, `Comparison`, `Optimum`, `Sweep`, `Fit` or `PeriodFit` that was written.

    Example:
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=2), service=pa.Exponential(mean=1))
        >>> result = pa.estimate(queue, method="exact")
        >>> pa.read_json(result.to_json()) == result
        True
    """
    try:
        fields = json.loads(text)
        if (version := fields.pop("format")) != FORMAT:
            raise InputError(f"this result has format {version}, not {FORMAT}; upgrade jaxpa")
        warnings = [Notice(**each) for each in fields.pop("warnings")]
        labels = {metric: Label(**each) for metric, each in fields.pop("labels", {}).items()}
        return Outcome._kinds[fields.pop("command")](warnings=warnings, labels=labels, **decode(fields))
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"this is not the JSON of a jaxpa result ({error}); pass the text that to_json gave"
        ) from None
