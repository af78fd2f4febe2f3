"""What a report shows of a day: each period's settings and main metrics, and the day as a picture."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ...core.arrays import Real
from ...core.labels import Label
from ...core.results import Estimate, Result
from ...distributions.base import mean_of
from ..plots import Plot, SamplePath, stairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .model import Queue

Settings = dict[str, dict[str, Real | str]]


def settings(queue: "Queue") -> Settings:
    return {
        str(each.name): {
            "duration": each.duration,
            "arrival_rate": each.arrival_rate,
            "servers": queue.servers if each.servers is None else each.servers,
        }
        for each in queue.periods
    }


def _quality(queue: "Queue") -> str:
    """The metric by which a period's service is judged."""
    if np.isinf(queue._staff()).all():
        return "wip"
    return "delay_probability" if queue.wait_limit is None else "service_level"


def _in_words(metric: str) -> str:
    what, _, period = metric.partition(".")
    return ("number present" if what == "wip" else what.replace("_", " ")) + (
        period and f" in period {period}"
    )


def with_columns(queue: "Queue", labels: Mapping[str, Label]) -> dict[str, Label]:
    """The periods' metrics that a planner reads first become headlines, in the order of their columns."""
    main = [_quality(queue), "abandon_probability", "loss_probability", "waiting_time", "utilization"]
    names = [f"{what}.{each.name}" for what in main for each in queue.periods]
    columns = {
        name: dataclasses.replace(labels[name], text=_in_words(name), headline=True)
        for name in names
        if name in labels
    }
    return {name: label for name, label in labels.items() if name not in columns} | columns


def picture(queue: "Queue") -> Plot:
    def draw(axes: "Axes", path: SamplePath, result: Result) -> None:
        from matplotlib.ticker import PercentFormatter

        names, durations = zip(
            *((str(each.name), float(each.duration)) for each in queue.periods), strict=True
        )
        rates, metric = np.array([each.arrival_rate for each in queue.periods], float), _quality(queue)
        measured = [result.metrics.get(f"{metric}.{name}") for name in names]
        figure = axes.figure.figure
        axes.remove()
        panels = figure.subplots(2 + any(measured), sharex=True)
        figure.set_figheight(0.8 + 1.7 * len(panels))

        def known(panel: "Axes", values: np.ndarray, **style: object) -> None:
            finite = [Estimate.exactly(each) if np.isfinite(each) else None for each in values]
            stairs(panel, durations, names, finite, **style)

        known(panels[0], rates)
        panels[0].set_ylabel("arrivals per\ntime unit")
        staff = queue._staff()
        known(
            panels[1], staff, zorder=3, label="staff" if np.isfinite(staff).all() else "staff, where limited"
        )
        known(
            panels[1], rates * float(mean_of(queue.service)), color="C1", linestyle="--", label="offered load"
        )
        panels[1].set_ylabel("servers")
        panels[1].legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=2, borderpad=0)
        if any(measured):
            stairs(panels[2], durations, names, measured)
            panels[2].set_ylabel(_in_words(metric))
        for panel in panels:
            panel.set_ylim(0, 1.08 * panel.dataLim.ymax or 1)
            panel.grid(alpha=0.25)
        if any(measured) and metric != "wip":
            panels[2].set_ylim(0, 1.04)
            panels[2].yaxis.set_major_formatter(PercentFormatter(1))
        panels[-1].set_xlabel("period")

    note = (
        "The offered load is the arrival rate times the mean service time: the servers that it would keep busy. "
        "A customer counts in the period of its arrival, and a band is a 95% interval."
    )
    return Plot("The day", draw, note, steps=0)
