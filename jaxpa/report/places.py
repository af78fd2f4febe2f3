"""Tables with a row for each station, class or period, and a column for each metric that it has."""

from collections.abc import Mapping, Sequence

from ..core.labels import Label
from ..core.results import Result
from .section import Section

_FEW = 4  # columns of metrics that fit in a terminal beside a model's own

_Cells = dict[str, dict[str, str]]  # by place and column


def _table(title: str, axis: str, cells: _Cells, columns: Sequence[str]) -> Section:
    rows = [[place, *(row.get(column, "") for column in columns)] for place, row in cells.items()]
    return Section(title, [axis, *columns], rows)


def _of_axis(result: Result, axis: str, labels: Mapping[str, Label]) -> list[Section]:
    settings = result.run.get("places", {}).get(axis, {})
    measured = dict.fromkeys(metric.partition(".")[2] for metric in labels)
    cells: _Cells = {
        place: {key: value if isinstance(value, str) else f"{value:.6g}" for key, value in row.items()}
        for place, row in settings.items()
        if place in measured
    }
    own = list(dict.fromkeys(key for row in cells.values() for key in row))
    columns: dict[str, Label] = {}
    for metric, label in labels.items():
        what, _, place = metric.partition(".")
        # The table of the whole has the units, if these headings have no room for them.
        column = f"{what} ({label.unit})" if label.unit and not (own and what in result.metrics) else what
        cells.setdefault(place, {})[column] = str(result.metrics[metric])
        columns[column] = label
    order = {label: i for i, label in enumerate(result.labels.values())}
    main = sorted((name for name in columns if columns[name].headline), key=lambda name: order[columns[name]])
    if not (own and main) or len(columns) <= _FEW:
        return [_table(f"By {axis}", axis, cells, [*own, *columns])]
    found = [_table(f"By {axis}", axis, cells, [*own, *main])]
    if rest := [column for column in columns if column not in main]:
        note = f"Each {axis}'s other metrics are in the JSON, the CSV and the second table of a report."
        more = _table(f"More by {axis}", axis, cells, rest)
        found = [found[0]._replace(notes=[note]), more._replace(page_only=True)]
    return found


def sections(result: Result, labels: Mapping[str, Label]) -> list[Section]:
    """`labels` are those of the metrics to show, which are named WHAT.WHERE."""
    axes: dict[str, dict[str, Label]] = {}
    for metric, label in labels.items():
        axes.setdefault(str(label.axis), {})[metric] = label
    return [section for axis, own in axes.items() for section in _of_axis(result, axis, own)]
