"""The figures of a project: its finish date as a curve, and its activities ranked."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ..analysis.finish import totals_of
from ..analysis.plan import Plan
from ..analysis.quantiles import quantile_named
from ..analysis.settings import Settings
from ..core import tree
from ..core.labels import shortened
from ..core.results import Result
from ..engine import cluster
from ..engine.runner import Runner
from ..estimators.outputs import metrics_of
from ..estimators.point import Point
from ..models.completion import LATE, Completion
from ..models.plots import BLUE, GREY, MOST_ROWS, RED, name_rows
from .labelled import label_of, with_unit

TITLE = "When it will be done"
NOTE = "Each point of the curve is the chance of having finished by that time."
_REPLICATIONS = 2**15
_POINTS = 1000
_CLEARED = {"facecolor": "white", "edgecolor": "none", "pad": 0}  # the deadline may run behind a label


def has_curve(result: Result, completion: Completion) -> bool:
    """Whether the run asked about more than the mean finish."""
    return any(name == LATE or name.startswith(f"{completion.metric}.p") for name in result.metrics)


def draw_curve(axes: Axes, result: Result, point: Point, completion: Completion) -> None:
    """From the run's first replications. The marks are the run's own figures."""
    run, metric = result.run, completion.metric
    count = min(run.get("quantile_replications", run.replications), _REPLICATIONS)
    settings = Settings(replications=count, length=run.length, warmup=run.warmup, seed=run.seed)
    plan = Plan.of(point.only([]), settings, [metric])
    with cluster.alone():  # the other processes may write no report
        totals = totals_of(plan, Runner(), metric, plan.model)
    levels = (np.arange(_POINTS) + 0.5) / _POINTS
    dates = np.quantile(totals, levels, method="inverted_cdf")[:-1]  # a long tail would squeeze the rest
    deadline = None if run.warmup else completion.deadline  # it counts from the start
    due = float(tree.inputs(plan.model)[deadline]) if deadline else dates[0]
    low, high = min(dates[0], due), max(dates[-1], due)
    margin = 0.04 * (high - low or high or 1)
    left, right = low - margin, high + margin
    axes.step([left, *dates, right], [0, *levels[1:], 1], where="post", color=BLUE)
    for name, value in result.metrics.items():
        if (asked := quantile_named(name, plan.model, metrics_of(plan.model))) and asked.metric == metric:
            axes.plot([left, value.mean], [asked.level] * 2, color=GREY, linewidth=0.8, zorder=1)
            axes.plot(value.mean, asked.level, "o", color=BLUE)
            text = f"P{100 * asked.level:g}: {value.mean:.4g}"
            axes.annotate(text, (left, asked.level), (4, 3), textcoords="offset points", bbox=_CLEARED)
    if deadline:
        late = f"; chance of being late: {result.metrics[LATE]}" if LATE in result.metrics else ""
        axes.axvline(due, color=RED, linestyle="--", label=f"deadline: {due:g}{late}")
        axes.figure.legend(loc="outside upper center")
    axes.set(xlim=(left, right), ylim=(0, 1.04), ylabel="chance of being done")
    axes.set_xlabel(shortened(with_unit(label_of(result, metric)), 46))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def draw_criticality(axes: Axes, result: Result) -> None:
    ranked = sorted(result.criticality.items(), key=lambda item: -item[1].mean)[:MOST_ROWS]
    chances = [chance.mean for _, chance in ranked]
    bars = axes.barh(range(len(ranked)), chances, 0.7, color=BLUE)
    axes.bar_label(bars, [f"{chance:.0%}" for chance in chances], padding=3)
    name_rows(axes, [name for name, _ in ranked])
    of_all = f", for the first {len(ranked)} of {len(result.criticality):,}"
    axes.set_xlabel("chance of being critical" + of_all * (len(ranked) < len(result.criticality)))
    axes.set_xlim(0, 1.1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.figure.figure.set_figheight(1 + 0.28 * len(ranked))
