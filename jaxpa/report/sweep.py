"""A sweep as tables, one for each metric."""

from ..core.records import SweepPoint
from ..core.results import Sweep
from .labelled import label_of, labels_in, with_unit
from .section import Section

UNSTABLE = "unstable"


def stable_points(result: Sweep) -> list[SweepPoint]:
    return [point for point in result.points if not point.unstable]


def swept_metrics(result: Sweep) -> list[str]:
    if not (points := stable_points(result)):
        return []
    metrics = [name for name in points[0].metrics if all(name in each.metrics for each in points)]
    if len(metrics) <= 8:
        return metrics
    # A change to one place shows most in its own main metrics.
    varied = [
        metric
        for metric, label in labels_in(result, metrics).items()
        if label.headline and any(f".{metric.partition('.')[2]}." in name for name in points[0].at)
    ]
    return varied[:2] + [metric for metric in metrics if "." not in metric] or metrics


def _values(point: SweepPoint) -> list[str]:
    return [f"{value:.6g}" for value in point.at.values()]


def _table(result: Sweep, metric: str) -> Section:
    first = stable_points(result)[0]
    slopes = list(first.gradients.get(metric, {}))
    rows = [
        [
            *_values(point),
            UNSTABLE if point.unstable else str(point.metrics[metric]),
            str(point.differences.get(metric, "")),
            *("" if point.unstable else str(point.gradients[metric][name]) for name in slopes),
        ]
        for point in result.points
    ]
    title = with_unit(label_of(result, metric))
    header = [*first.at, metric, "change from the row above", *(f"slope in {name}" for name in slopes)]
    return Section(title[:1].upper() + title[1:], header, rows, figure=f"sweep.{metric}")


def sections(result: Sweep) -> list[Section]:
    if stable_points(result):
        return [_table(result, metric) for metric in swept_metrics(result)]
    rows = [[*_values(point), UNSTABLE] for point in result.points]
    return [Section("Points", [*result.points[0].at, "state"], rows)]
