"""The words and units of a result's metrics, for any table or figure."""

from collections.abc import Collection, Sequence

from ..core.labels import Label
from ..core.results import Outcome
from ..models.words import usual_labels
from .section import Section


def labels_in(result: Outcome, metrics: Collection[str]) -> dict[str, Label]:
    """In the order of the model. A result that was stored without labels gets the usual ones."""
    usual = {name: label for name, label in usual_labels(metrics).items() if name not in result.labels}
    return {name: label for name, label in result.labels.items() if name in metrics} | usual


def label_of(result: Outcome, metric: str) -> Label:
    return labels_in(result, [metric])[metric]


def with_unit(label: Label) -> str:
    return f"{label.text} ({label.unit})" if label.unit else label.text


def value_section(
    title: str, result: Outcome, header: list[str], rows: list[list[str]], notes: Sequence[str] = ()
) -> Section:
    """A table whose rows start with a metric, with a last column of units if any has one."""
    units = [(result.labels[name].unit or "") if name in result.labels else "" for name, *_ in rows]
    if any(units):
        header, rows = [*header, "unit"], [[*row, unit] for row, unit in zip(rows, units, strict=True)]
    return Section(title, header, rows, notes)
