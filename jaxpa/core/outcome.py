"""What all results share: their forms as rows, CSV and JSON."""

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

from .errors import Notice
from .estimates import Estimate, Gradients
from .labels import Label
from .records import RunFacts

if TYPE_CHECKING:
    import pandas

FORMAT = 1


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


def decode(value: object) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if {"mean", "stderr", "ci"} <= value.keys() and isinstance(value["ci"], list):
        mean, stderr, low, high = (
            math.nan if x is None else x for x in (value["mean"], value["stderr"], *value["ci"])
        )
        return Estimate(mean, stderr, (low, high), value.get("method"))
    return {key: decode(item) for key, item in value.items()}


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
