"""Matplotlib figures of results. They are built without pyplot, so no window opens and no setting changes."""

from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ..analysis import warmup
from ..analysis.maxplus import longest_path
from ..analysis.passes import Pass
from ..analysis.settings import Settings
from ..analysis.study import Point, as_study
from ..core.results import Comparison, Estimate, Fit, Optimum, Outcome, Result, Sweep
from ..engine import cluster
from ..engine.paths import sample_paths
from ..engine.runner import Runner, host
from ..estimators.base import metrics_of
from ..models import EventGraph, Line
from . import sections
from .sections import plain, words

BLUE, ORANGE, RED, GREY, GREEN = "#2b6cb0", "#dd8a1f", "#c0392b", "#b8c0cc", "#2f855a"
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
_WIDTH = 6.4
_MOST_ROWS = 30


def _figure(height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def _label(name: object, most: int = 34) -> str:
    text = plain(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _name_rows(axes: Any, names: Iterable[object]) -> None:
    labels = [_label(name) for name in names]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)


def _spread(estimates: Iterable[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    means, widths = np.array([(each.mean, each.half_width) for each in estimates]).T
    return means, widths


def _effects(result: Result, metric: str) -> Figure:
    effects = dict(list(result.effects[metric].items())[:12])
    figure, (axes,) = _figure(1 + 0.34 * len(effects))
    means, widths = _spread(effects.values())
    axes.barh(
        range(len(means)), means, 0.65, xerr=widths, color=[ORANGE if mean > 0 else BLUE for mean in means]
    )
    axes.axvline(0, color="black", linewidth=0.8)
    for row, effect in enumerate(effects.values()):
        if effect.method == "overload":
            axes.text(
                0, row, " overload ", color=RED, va="center", ha="left" if axes.get_xlim()[1] > 0 else "right"
            )
    _name_rows(axes, effects)
    figure.supxlabel(f"% change in {_label(words(metric))}", fontsize=11)
    return figure


def _shares(result: Result) -> Figure:
    stations = sections.shares(result)
    figure, (axes,) = _figure(1.1 + 0.34 * min(len(stations), _MOST_ROWS))
    left = np.zeros(len(stations))
    for (kind, label), colour in zip(sections.SHARES.items(), (BLUE, RED, ORANGE, GREY), strict=True):
        if any(kind in each for each in stations.values()):
            parts = np.array([each[kind].mean if kind in each else 0 for each in stations.values()])
            axes.barh(range(len(parts)), parts, 0.7, left=left, color=colour, label=label)
            left = left + parts
    _name_rows(axes, stations)
    stride = -(-len(stations) // _MOST_ROWS)
    axes.set_yticks(range(0, len(stations), stride), [_label(name) for name in stations][::stride])
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _warmup(result: Result, point: Point) -> Figure:
    ratios, run = metrics_of(point.model), result.run
    known = [m for m in [*sections.ranked_metrics(result), *result.metrics] if m in ratios]
    metric, duration = known[0], float(point.model.step_duration() or 1)
    each = Pass("none", point.only([]), {metric: ratios[metric]}, Settings(seed=run["seed"]))
    steps = int(1.5 * run["warmup"] / duration)
    with cluster.alone():  # the other processes may write no report
        times, values = warmup.curve(each, Runner(), steps, int(np.clip(2**24 / steps, 64, 4096)))
    figure, (axes,) = _figure(3)
    axes.plot(times * duration, values[metric], color=BLUE, label="mean over replications")
    axes.axhline(result.metrics[metric].mean, color=GREEN, linestyle=":", label="reported")
    axes.axvspan(0, run["warmup"], color=GREY, alpha=0.3, linewidth=0, label="dropped")
    axes.set(
        xlabel=f"{run['unit']} from an empty start", ylabel=_label(words(metric)), xlim=(0, steps * duration)
    )
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _gantt(graph: Line | EventGraph, seed: int) -> Figure:
    length = min(graph.fixed_length() or 20, 20 if isinstance(graph, Line) else 6)
    times = graph.operation_times(sample_paths(graph, length=length, seed=seed))
    _, starts, critical = longest_path(graph.links(), times)
    shown = [i for i in range(times.shape[2]) if times[0, :, i].any()][:_MOST_ROWS]
    figure, (axes,) = _figure(1.2 + 0.34 * len(shown))
    for row, i in enumerate(shown):
        colours = [RED if on else GREY for on in critical[0, :, i]]
        axes.barh(
            row, times[0, :, i], 0.7, left=starts[0, :, i], color=colours, edgecolor="white", linewidth=0.6
        )
    _name_rows(axes, [graph.operations()[i] for i in shown])
    axes.set_xlabel("time, in one sample" + f" of {length} {graph.unit}" * (length > 1))
    handles = [Patch(color=RED, label="on the critical path"), Patch(color=GREY, label="has slack")]
    figure.legend(handles=handles, loc="outside upper center", ncols=2)
    return figure


def _estimators(result: Comparison) -> Figure:
    pairs = [
        (m, name) for m, slopes in result.methods["finite_difference"]["gradients"].items() for name in slopes
    ][:6]
    figure, panels = _figure(len(pairs) * (0.75 + 0.24 * len(result.methods)), len(pairs))
    for axes, (metric, name) in zip(panels, pairs, strict=True):
        found = {m: each for m, each in result.methods.items() if metric in each["gradients"]}
        for row, (method, each) in enumerate(found.items()):
            slope = each["gradients"][metric][name]
            colour = (
                GREEN if method == "exact" else BLUE if each["verdict"] in ("agrees", "reference") else RED
            )
            axes.errorbar(slope.mean, row, xerr=slope.half_width, fmt="o", color=colour, capsize=3)
            if method == "exact":
                axes.axvline(slope.mean, color=GREEN, linestyle=":")
        _name_rows(axes, found)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.set_title(f"d {_label(metric, 22)} / d {_label(name, 28)}", loc="left")
    return figure


def _path(result: Optimum) -> Figure:
    names = list(result.optimum)[:8]
    figure, panels = _figure(0.6 + 1.5 * len(names), len(names))
    for axes, name in zip(panels, names, strict=True):
        axes.plot(
            result.history["iterations"],
            np.array(result.history["parameters"][name])[:, :32],
            color=BLUE,
            alpha=0.35,
            linewidth=0.8,
        )
        axes.axhline(result.optimum[name].mean, color=RED, linestyle=":")
        axes.set_title(f"{_label(name)} = {result.optimum[name]}", loc="left")
    panels[-1].set_xlabel("iteration; each line is an independent search")
    return figure


def _sweep(result: Sweep, metric: str) -> Figure:
    *others, name = result.points[0]["values"]
    lines: dict[str, list[dict[str, Any]]] = {}
    for point in result.points:
        lines.setdefault(
            ", ".join(f"{_label(other)} = {point['values'][other]:g}" for other in others), []
        ).append(point)
    figure, (axes,) = _figure(3.2)
    for label, points in lines.items():
        x = np.array([point["values"][name] for point in points], float)
        means, widths = _spread(point["metrics"][metric] for point in points)
        axes.errorbar(
            x,
            means,
            widths,
            fmt="o-",
            markersize=4,
            capsize=2,
            label=f" {label}",
            color=None if others else BLUE,
        )
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=bool((x == x.round()).all())))
    axes.set(xlabel=_label(name), ylabel=_label(words(metric)))
    if 1 < len(lines) <= 10:
        axes.legend()
    return figure


def _quantiles(result: Fit) -> Figure:
    figure, (axes,) = _figure(4.2)
    observed = result.data["quantiles"]
    for each, colour, marker in zip(result.fits, (BLUE, ORANGE, GREEN), "o^s", strict=False):
        axes.plot(
            each["quantiles"], observed, marker, color=colour, markersize=4, alpha=0.7, label=each["dist"]
        )
    axes.axline((observed[0], observed[0]), slope=1, color="black", linewidth=0.8, label="a perfect fit")
    axes.set(xlabel="fitted quantile", ylabel="observed quantile")
    axes.legend()
    return figure


def _drift(result: Fit) -> Figure:
    figure, (axes,) = _figure(2.6)
    means = result.data["block_means"]
    axes.bar(range(1, len(means) + 1), means, color=BLUE)
    axes.axhline(result.data["mean"], color=ORANGE, linestyle=":")
    axes.set(xlabel="part of the log, in order; the dotted line is the whole", ylabel="mean time")
    return figure


def _of_run(result: Result, model: Any) -> dict[str, Figure]:
    found = {f"effects.{metric}": _effects(result, metric) for metric in sections.ranked_metrics(result)}
    if sections.shares(result):
        found["shares"] = _shares(result)
    if model is not None:
        point = as_study(model).point()
        if result.run["steady_state"] and result.run.get("warmup"):
            found["warmup"] = _warmup(result, point)
        if isinstance(graph := as_study(model).model, Line | EventGraph):
            found["gantt"] = _gantt(graph, result.run["seed"])
    return found


@host
def plot(result: Outcome, model: Any = None) -> dict[str, Figure]:
    """The report's matplotlib figures, by name.

    The warm-up curve and the Gantt chart simulate a little more, so they need the `model` or study too.
    """
    with matplotlib.rc_context(STYLE):
        if isinstance(result, Result):
            return _of_run(result, model)
        if isinstance(result, Comparison):
            return {"estimators": _estimators(result)}
        if isinstance(result, Optimum):
            return {"path": _path(result)}
        if isinstance(result, Sweep):
            return {f"sweep.{metric}": _sweep(result, metric) for metric in sections.swept_metrics(result)}
        assert isinstance(result, Fit)
        return {"quantiles": _quantiles(result), "drift": _drift(result)}
