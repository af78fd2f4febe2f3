"""A sweep as figures: each metric against the last name varied, with a line for each value of the others."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.labels import shortened
from ..core.records import SweepPoint
from ..core.results import Estimate, Sweep
from ..models.plots import BLUE, GREY, RED
from .canvas import axis_title, new_figure, spread
from .sweep import UNSTABLE, swept_metrics

_GAP = Estimate.exactly(math.nan)  # breaks a line
_NAMED_LINES = 10


def _figure(result: Sweep, metric: str) -> Figure:
    *others, name = result.points[0].at
    lines: dict[str, list[SweepPoint]] = {}
    for point in result.points:
        label = ", ".join(f"{shortened(other)} = {point.at[other]:g}" for other in others)
        lines.setdefault(label, []).append(point)
    figure, (axes,) = new_figure(3.2)
    named, marked = list[Any](), 0
    for label, points in lines.items():
        x = np.array([point.at[name] for point in points], float)
        means, widths = spread(_GAP if point.unstable else point.metrics[metric] for point in points)
        bars = axes.errorbar(
            x,
            means,
            widths,
            fmt="o-",
            markersize=4,
            capsize=2,
            label=f" {label}",
            color=None if others else BLUE,
        )
        named += [bars] if 1 < len(lines) <= _NAMED_LINES else []
        if len(unstable := x[[point.unstable for point in points]]):
            # They have no value, so each line's go in a row of their own above the axes.
            height = np.full(len(unstable), 1.03 + 0.045 * (marked % _NAMED_LINES))
            colour = bars.lines[0].get_color() if others else RED
            axes.plot(
                unstable, height, "x", color=colour, transform=axes.get_xaxis_transform(), clip_on=False
            )
            marked += 1
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=bool((x == x.round()).all())))
    axes.set(xlabel=shortened(name), ylabel=axis_title(result, metric))
    if marked:
        named += axes.plot([], [], "x", color=GREY if others else RED, label=f" {UNSTABLE}")
    if named:
        axes.legend(handles=named)
    return figure


def figures(result: Sweep) -> dict[str, Figure]:
    return {f"sweep.{metric}": _figure(result, metric) for metric in swept_metrics(result)}
