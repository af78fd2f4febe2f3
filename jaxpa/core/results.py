"""What the host-level functions return, and its forms as rows, CSV and JSON."""

import csv
import dataclasses
import html
import io
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .errors import InputError, Notice
from .labels import Label
from .records import FittedFamily, History, LogSummary, MethodResult, RunFacts, SweepPoint, Verdict

FORMAT = 1


@dataclass(frozen=True)
class Estimate:
    """A mean with its standard error and 95% interval. A gradient also names its `method`."""

    mean: float
    stderr: float
    ci: tuple[float, float]
    method: str | None = None

    @classmethod
    def exactly(cls, value: float, method: str | None = None) -> "Estimate":
        return cls(float(value), 0.0, (float(value), float(value)), method)

    @property
    def half_width(self) -> float:
        return (self.ci[1] - self.ci[0]) / 2

    def __float__(self) -> float:
        return self.mean

    def __str__(self) -> str:
        if not math.isfinite(self.mean + self.half_width):
            return "undefined"
        if self.half_width <= 1e-9 * abs(self.mean):
            return f"{self.mean + 0.0:.8g}"  # the sum has no sign if it is zero
        # An event that was hardly seen, or never, has only a bound.
        if self.ci[0] == 0 and self.mean < 0.9 * self.half_width:
            return f"below {self.ci[1]:.2g}"
        if self.ci[1] == self.mean == 1:
            return f"above 1 - {1 - self.ci[0]:.2g}"
        digits = max(1 - math.floor(math.log10(self.half_width)), 0)
        power = math.floor(math.log10(max(abs(self.mean), self.half_width)))
        if power < -4:
            mean, width = (
                f"{x / 10.0**power:.{digits + power}f}e{power}" for x in (self.mean, self.half_width)
            )
            return f"{mean} ± {width}"
        return f"{self.mean:.{digits}f} ± {self.half_width:.{digits}f}"


Gradients = dict[str, dict[str, Estimate]]


def _encode(value: Any) -> Any:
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


def _decode(value: Any) -> Any:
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


def as_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else value
    )


def row(estimate: Estimate, **labels: Any) -> dict[str, Any]:
    low, high = estimate.ci
    return {**labels, "mean": estimate.mean, "stderr": estimate.stderr, "low": low, "high": high}


def gradient_rows(gradients: Gradients, **labels: Any) -> Iterator[dict[str, Any]]:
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

    def to_frame(self) -> Any:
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
    """From `estimate`: `metrics[metric]` and `gradients[metric][parameter]`, each an `Estimate`.

    `effects[metric]` ranks changes such as "1% faster at paint" by the metric's change in percent.
    `criticality[arc]`, for an event graph, is the chance of lying on the critical path.
    `samples[metric]`, on request, is an array [replication, value and then each parameter's derivative].
    """

    metrics: dict[str, Estimate]
    gradients: Gradients
    parameters: dict[str, float]
    samples: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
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
    """From `compare`: `methods[method]` has its `gradients`, `seconds` and `verdict`."""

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
    """From `optimize`: `optimum[parameter]`, and the `objective` and `metrics` there, on new draws.

    `history` has the `iterations` at which it was taken, and `parameters[name]` as [moment, run].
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
    """From `sweep`: each of `points` has `values`, `metrics`, `gradients` and `differences`.

    A difference is taken from the previous value of the last name varied, on the same draws.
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
                row(e, **values, metric=m, kind=kind)
                for kind, group in groups.items()
                for m, e in group.items()
            ]
        return found


@dataclass(frozen=True, kw_only=True)
class Fit(Outcome):
    """From `fit`: `fits`, best first, each with `dist`, `parameters`, `aic`, `ks`, `p_value` and `toml`."""

    fits: list[FittedFamily]
    data: LogSummary
    command: ClassVar[str] = "fit"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("fits", [FittedFamily(each) for each in self.fits])
        self._set("data", LogSummary(self.data))

    def rows(self) -> list[dict[str, Any]]:
        return [{key: each[key] for key in ("dist", "aic", "ks", "p_value", "toml")} for each in self.fits]


def read_json(text: str | bytes) -> Any:
    """The result that `to_json`, or a command's `--json`, wrote as `text`."""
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
