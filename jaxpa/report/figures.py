"""Matplotlib figures of results. They are built without pyplot, so no window opens and no setting changes."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..analysis import warmup
from ..analysis.plan import Plan
from ..analysis.settings import Settings
from ..analysis.study import Study, as_study
from ..core.errors import InputError
from ..core.labels import shortened
from ..core.results import (
    OVERLOAD,
    UNSETTLED,
    Comparison,
    Fit,
    Optimum,
    Outcome,
    PeriodFit,
    Result,
    Sweep,
)
from ..engine import cluster
from ..engine.paths import sample_paths
from ..engine.runner import Runner, host
from ..estimators.methods import DIFFERENCES, EXACT
from ..estimators.outputs import metrics_of
from ..estimators.point import Point
from ..models.base import Model, as_named
from ..models.plots import BLUE, GREEN, GREY, MOST_ROWS, ORANGE, RED, Plot, name_rows
from . import arrival_rates, decision_figures, finish, sections, sweep_figures
from .canvas import axis_title, new_figure, spread
from .labelled import label_of

STYLE: Any = {
    "text.parse_math": False,  # a name with dollar signs is text
    "text.usetex": False,
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}
_STATE_COLOURS = {"working": BLUE, "busy": BLUE, "down": RED, "blocked": ORANGE, "starved": GREY}


def _effects(result: Result, metric: str) -> Figure:
    effects = dict(list(result.effects[metric].items())[:12])
    figure, (axes,) = new_figure(1 + 0.34 * len(effects))
    means, widths = spread(effects.values())
    axes.barh(
        range(len(means)), means, 0.65, xerr=widths, color=[ORANGE if mean > 0 else BLUE for mean in means]
    )
    axes.axvline(0, color="black", linewidth=0.8)
    for row, effect in enumerate(effects.values()):
        if effect.method in (OVERLOAD, UNSETTLED):
            _, right = axes.get_xlim()
            text, color = (" overload ", RED) if effect.method == OVERLOAD else (" at least ", "black")
            axes.text(0, row, text, color=color, va="center", ha="left" if right > 0 else "right")
    name_rows(axes, effects)
    axes.set_yticklabels([shortened(phrase, 46) for phrase in effects])  # a phrase is longer than a name
    figure.supxlabel(f"% change in {shortened(label_of(result, metric).text)}", fontsize=11)
    return figure


def _shares(result: Result) -> Figure:
    _, states, stations = sections.shares(result)
    figure, (axes,) = new_figure(1.1 + 0.34 * min(len(stations), MOST_ROWS))
    left = np.zeros(len(stations))
    spare = itertools.cycle(matplotlib.colormaps["Set2"].colors)  # type: ignore[attr-defined]
    for state, label in states.items():
        parts = np.array([each[state].mean if state in each else 0 for each in stations.values()])
        colour = _STATE_COLOURS.get(label) or next(spare)
        axes.barh(range(len(parts)), parts, 0.7, left=left, color=colour, label=shortened(label))
        left = left + parts
    name_rows(axes, stations)
    stride = math.ceil(len(stations) / MOST_ROWS)
    axes.set_yticks(range(0, len(stations), stride), [shortened(name) for name in stations][::stride])
    for name, text in zip(list(stations)[::stride], axes.get_yticklabels(), strict=True):
        text.set_fontweight("bold" if name in result.run.get("bottleneck", ()) else "normal")
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _warmup(result: Result, point: Point) -> Figure:
    ratios, run = metrics_of(point.model), result.run
    known = [m for m in [*sections.ranked_metrics(result), *result.metrics] if m in ratios]
    metric, duration = known[0], float(point.model.step_duration() or 1)
    plan = Plan.of(point.only([]), Settings(seed=run.seed), [metric])
    steps = int(1.5 * run.warmup / duration)
    with cluster.alone():  # the other processes may write no report
        times, values = warmup.curve(plan, Runner(), steps, int(np.clip(2**24 / steps, 64, 4096)))
    figure, (axes,) = new_figure(3)
    axes.plot(times * duration, values[metric], color=BLUE, label="mean over replications")
    axes.axhline(result.metrics[metric].mean, color=GREEN, linestyle=":", label="reported")
    axes.axvspan(0, run.warmup, color=GREY, alpha=0.3, linewidth=0, label="dropped")
    axes.set(
        xlabel=f"{run.unit} from an empty start",
        ylabel=axis_title(result, metric),
        xlim=(0, steps * duration),
    )
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def plots_of(model: Model) -> Mapping[str, Plot]:
    plots = as_named("report_plots", model.report_plots())
    for name, each in plots.items():
        if not isinstance(each, Plot):
            raise InputError(f"report_plots gives {each!r} for {name!r}; wrap it in Plot(title, draw)")
    return plots


def _of_model(model: Model, plot: Plot, result: Result) -> Figure:
    length = min(model.fixed_length() or plot.steps, plot.steps)
    paths = sample_paths(model, length=length, seed=result.run.seed) if length else {}
    figure, (axes,) = new_figure(3)
    plot.draw(axes, {name: each[0] for name, each in paths.items()}, result)
    return figure


def _estimators(result: Comparison) -> Figure:
    gradients = result.methods[DIFFERENCES.name].gradients
    pairs = [(metric, name) for metric, slopes in gradients.items() for name in slopes][:6]
    figure, panels = new_figure(len(pairs) * (0.75 + 0.24 * len(result.methods)), len(pairs))
    for axes, (metric, name) in zip(panels, pairs, strict=True):
        found = {m: each for m, each in result.methods.items() if name in each.gradients.get(metric, ())}
        for row, (method, each) in enumerate(found.items()):
            slope = each.gradients[metric][name]
            colour = GREEN if method == EXACT.name else BLUE
            if each.verdict not in ("agrees", "reference"):
                colour = RED
            axes.errorbar(slope.mean, row, xerr=slope.half_width, fmt="o", color=colour, capsize=3)
            if method == EXACT.name:
                axes.axvline(slope.mean, color=colour, linestyle=":")
        name_rows(axes, found)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.set_title(f"d {shortened(metric, 22)} / d {shortened(name, 28)}", loc="left")
    return figure


def _quantiles(result: Fit) -> Figure:
    figure, (axes,) = new_figure(4.2)
    observed = result.data.quantiles
    for each, colour, marker in zip(result.fits, (BLUE, ORANGE, GREEN), "o^s", strict=False):
        axes.plot(each.quantiles, observed, marker, color=colour, markersize=4, alpha=0.7, label=each.name)
    axes.axline((observed[0], observed[0]), slope=1, color="black", linewidth=0.8, label="a perfect fit")
    axes.set(xlabel="fitted quantile", ylabel="observed quantile")
    axes.legend()
    return figure


def _drift(result: Fit) -> Figure:
    figure, (axes,) = new_figure(2.6)
    means = result.data.block_means
    axes.bar(range(1, len(means) + 1), means, color=BLUE)
    axes.axhline(result.data.mean, color=ORANGE, linestyle=":")
    axes.set(xlabel="part of the log, in order; the dotted line is the whole", ylabel="mean time")
    return figure


def _of_run(result: Result, model: Model | Study | None) -> dict[str, Figure]:
    found = {f"effects.{metric}": _effects(result, metric) for metric in sections.ranked_metrics(result)}
    if sections.shares(result).places:
        found["shares"] = _shares(result)
    if result.criticality:
        found["criticality"], (axes,) = new_figure(3)
        finish.draw_criticality(axes, result)
    if model is not None:
        point = as_study(model).point()
        if result.run.steady_state and result.run.get("warmup"):
            found["warmup"] = _warmup(result, point)
        plain = as_study(model).model
        if (completion := plain.as_completion()) and finish.has_curve(result, completion):
            found["finish_date"], (axes,) = new_figure(3.6)
            finish.draw_curve(axes, result, point, completion)
        for name, each in plots_of(plain).items():
            found[name] = _of_model(plain, each, result)
    return found


@host
def plot(result: Outcome, model: Model | Study | None = None) -> dict[str, Figure]:
    """The report's figures, to show in a notebook or to save.

    Args:
        result: What `estimate`, `compare`, `sweep`, `optimize`, `fit` or `fit_periods` gave.
        model: The model or study that was estimated. The warm-up curve and the model's own plots, such as the
            Gantt chart, simulate a little more, and are drawn only if it is given.

    Returns:
        Matplotlib figures, by name.

    Example:
        >>> list(pa.plot(pa.fit([1.2, 0.4, 2.9, 0.8, 1.7, 0.3])))
        ['quantiles', 'drift']
    """
    with matplotlib.rc_context(STYLE):
        if isinstance(result, Result):
            return _of_run(result, model)
        if isinstance(result, Comparison):
            return {"estimators": _estimators(result)}
        if isinstance(result, Optimum):
            return decision_figures.figures(result)
        if isinstance(result, Sweep):
            return sweep_figures.figures(result)
        if isinstance(result, PeriodFit):
            figure, (axes,) = new_figure(3.2)
            arrival_rates.draw(axes, result)
            return {"rates": figure}
        assert isinstance(result, Fit)
        return {"quantiles": _quantiles(result), "drift": _drift(result)}
