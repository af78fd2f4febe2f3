"""What the host-level functions return, and its forms as rows, CSV and JSON."""

import csv
import dataclasses
import html
import io
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Float

from .errors import InputError, Notice
from .labels import Label
from .records import (
    ArrivalSummary,
    FittedFamily,
    FittedPeriod,
    History,
    LogSummary,
    MethodResult,
    RunFacts,
    SweepPoint,
    Verdict,
)

if TYPE_CHECKING:
    import pandas

FORMAT = 1
OVERLOAD = "overload"  # in the place of an effect's method, if the change leaves no steady state
UNSETTLED = "unsettled"  # that of an effect whose changed model had too short a warm-up


@dataclass(frozen=True)
class Estimate:
    """A mean with its standard error and 95% interval. `float` gives the mean, and `str` its sure digits.

    Args:
        mean: The estimate itself.
        stderr: Its standard error, which is 0 for an exact answer.
        ci: The low and the high end of the interval.
        method: For a gradient, the name of the method that gave it.

    Example:
        >>> wait = pa.Estimate(mean=2.0134, stderr=0.025, ci=(1.9644, 2.0624))
        >>> print(wait)
        2.013 ± 0.049
        >>> float(wait)
        2.0134
    """

    mean: float
    stderr: float
    ci: tuple[float, float]
    method: str | None = None

    @classmethod
    def exactly(cls, value: float, method: str | None = None) -> "Estimate":
        """A `value` that has no error, with the `method` that gave it if it is a gradient."""
        return cls(float(value), 0.0, (float(value), float(value)), method)

    @property
    def half_width(self) -> float:
        """Half the length of the interval."""
        low, high = self.ci
        return (high - low) / 2

    def __float__(self) -> float:
        return self.mean

    def __str__(self) -> str:
        if not math.isfinite(self.mean + self.half_width):
            return "undefined"
        if self.half_width <= 1e-9 * abs(self.mean):
            return f"{self.mean + 0.0:.8g}"  # the sum has no sign if it is zero
        low, high = self.ci
        # An event that was hardly seen, or never, has only a bound.
        if low == 0 and self.mean < 0.9 * self.half_width:
            return f"below {high:.2g}"
        if high == self.mean == 1:
            return f"above 1 - {1 - low:.2g}"
        digits = max(1 - math.floor(math.log10(self.half_width)), 0)
        power = math.floor(math.log10(max(abs(self.mean), self.half_width)))
        if power < -4:
            mean, width = (
                f"{x / 10.0**power:.{digits + power}f}e{power}" for x in (self.mean, self.half_width)
            )
            return f"{mean} ± {width}"
        return f"{self.mean:.{digits}f} ± {self.half_width:.{digits}f}"


Gradients = dict[str, dict[str, Estimate]]


def _encode(value: object) -> Any:
    if isinstance(value, Estimate | Label):
        return _encode({key: item for key, item in vars(value).items() if item is not None})
    if isinstance(value, Notice):
        return vars(value)
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _encode(value.tolist())
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _decode(value: object) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if {"mean", "stderr", "ci"} <= value.keys() and isinstance(value["ci"], list):
        mean, stderr, low, high = (
            math.nan if x is None else x for x in (value["mean"], value["stderr"], *value["ci"])
        )
        return Estimate(mean, stderr, (low, high), value.get("method"))
    return {key: _decode(item) for key, item in value.items()}


def as_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n")):
        return f"'{value}"
    return value


def row(estimate: Estimate, **labels: object) -> dict[str, Any]:
    low, high = estimate.ci
    return {**labels, "mean": estimate.mean, "stderr": estimate.stderr, "low": low, "high": high}


def gradient_rows(gradients: Gradients, **labels: object) -> Iterator[dict[str, Any]]:
    for metric, by_parameter in gradients.items():
        for parameter, estimate in by_parameter.items():
            yield row(estimate, **labels, metric=metric, parameter=parameter, method=estimate.method)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What all results share: `warnings`, the facts of the `run`, the metrics' `labels`, and the conversions."""

    warnings: list[Notice] = field(default_factory=list)
    run: RunFacts = field(default_factory=RunFacts)
    labels: dict[str, Label] = field(default_factory=dict, repr=False)

    command: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Outcome"]]] = {}

    def __init_subclass__(cls) -> None:
        cls._kinds[cls.command] = cls

    def __post_init__(self) -> None:
        self._set("run", RunFacts(self.run))

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def rows(self) -> list[dict[str, Any]]:
        """One dict for each number reported."""
        raise NotImplementedError

    def to_json(self) -> str:
        """Strict JSON, which `read_json` reads back. What is undefined becomes null."""
        fields = {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}
        return json.dumps(
            {"format": FORMAT, "command": self.command, **_encode(fields)}, indent=2, allow_nan=False
        )

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas data frame of `rows`."""
        import pandas

        return pandas.DataFrame(self.rows())

    def to_csv(self) -> str:
        """`rows` as CSV text, safe to open in a spreadsheet."""
        rows, text = self.rows(), io.StringIO()
        lines = [list(rows[0]), *(each.values() for each in rows)] if rows else []
        csv.writer(text, lineterminator="\n").writerows(map(as_cell, line) for line in lines)
        return text.getvalue()

    def _repr_html_(self) -> str:
        warnings = "".join(
            f"<p><b>{html.escape(w.code)}</b>: {html.escape(w.message)}</p>" for w in self.warnings
        )
        return self.to_frame().fillna("").to_html(index=False, escape=True, max_rows=200) + warnings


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
class Optimum(Outcome):
    """What `optimize` returns: the best parameters, and how the model does there on new draws.

    Args:
        optimum: Each parameter's best value, as an `Estimate`.
        objective: The objective there.
        metrics: The metrics there.
        active_constraints: The bounds and constraints that it lies on.
        history: Where the searches stood after some of their `iterations`, as `parameters[name][moment][run]`.
        warnings: `Notice`s of what may make the numbers mislead.
        run: How it was obtained: `replications`, `length`, `warmup`, `seed` and more, as keys or attributes.
        labels: Each metric's `Label`, by which reports word it.

    Example:
        >>> best = pa.Optimum(
        ...     optimum={"speed": pa.Estimate(1.5, 0.01, (1.48, 1.52))},
        ...     objective=pa.Estimate(4.0, 0.1, (3.8, 4.2)),
        ...     metrics={},
        ...     active_constraints=[],
        ...     history={"iterations": [0, 100], "parameters": {"speed": [[1.0, 1.0], [1.49, 1.51]]}},
        ... )
        >>> print(best.optimum["speed"], "from", best.history.parameters["speed"][-1])
        1.500 ± 0.020 from [1.49, 1.51]
    """

    optimum: dict[str, Estimate]
    objective: Estimate
    metrics: dict[str, Estimate]
    active_constraints: list[str]
    history: History = field(repr=False)
    command: ClassVar[str] = "optimize"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("history", History(self.history))

    def rows(self) -> list[dict[str, Any]]:
        groups = {
            "parameter": self.optimum,
            "objective": {"objective": self.objective},
            "metric": self.metrics,
        }
        return [
            row(each, kind=kind, name=name) for kind, group in groups.items() for name, each in group.items()
        ]


@dataclass(frozen=True, kw_only=True)
class Sweep(Outcome):
    """What `sweep` returns: the metrics at each point of a grid.

    Args:
        points: Each has the values that it is `at` (under the key `"values"`), `metrics`, `gradients` and
            `differences`. A difference is taken from the previous value of the last name varied, on the same draws.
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
        self._set("points", [SweepPoint(each) for each in self.points])

    def rows(self) -> list[dict[str, Any]]:
        found = []
        for point in self.points:
            values = {f"at {name}": value for name, value in point.at.items()}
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
        return Outcome._kinds[fields.pop("command")](warnings=warnings, labels=labels, **_decode(fields))
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"this is not the JSON of a jaxpa result ({error}); pass the text that to_json gave"
        ) from None
