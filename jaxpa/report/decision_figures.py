"""The figures of an optimization: the decision before and after, its trade-offs, and the search's path."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.labels import shortened
from ..core.records import Start
from ..core.results import Optimum
from ..models.plots import BLUE, GREY, MOST_ROWS, ORANGE, RED
from .canvas import new_figure, spread
from .decision import answer_name, curves, is_infeasible, whole_names

_MOST_PATHS = 8
_RANGE = 25  # the ratio of sizes that one axis can show
_CHARACTERS = 60  # that fit along an axis


def _colour(result: Optimum) -> str:
    return RED if is_infeasible(result) else BLUE


def _ticks(most: int, whole: bool) -> MaxNLocator:
    return MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)


def _alike(result: Optimum, start: Start) -> list[list[str]]:
    """The parameters in groups that can share an axis: whole or real, and of similar size."""
    whole = whole_names(result)
    sizes = {name: max(abs(each.mean), abs(start.at.get(name, 0))) for name, each in result.optimum.items()}
    groups: list[set[str]] = []
    for are_whole in (True, False):
        largest = math.inf
        for name in sorted((name for name in sizes if (name in whole) == are_whole), key=lambda n: -sizes[n]):
            if largest == math.inf or 0 < sizes[name] * _RANGE < largest:
                groups.append(set())
                largest = sizes[name]
            groups[-1].add(name)
    return [[name for name in result.optimum if name in group] for group in groups]


def _before_and_after(axes: Axes, result: Optimum, start: Start, names: list[str]) -> None:
    places, are_whole = np.arange(len(names)), names[0] in whole_names(result)
    means, widths = spread(result.optimum[name] for name in names)
    before = [start.at.get(name, result.optimum[name].mean) for name in names]
    old = axes.bar(places - 0.2, before, 0.4, color=GREY, label="start")
    errors = None if are_whole else np.nan_to_num(widths, posinf=0)
    new = axes.bar(places + 0.2, means, 0.4, yerr=errors, color=_colour(result), label=answer_name(result))
    form = "{:.0f}" if are_whole else "{:.3g}"
    if len(names) <= 6:
        axes.bar_label(old, fmt=form, fontsize=9, padding=1)
    if len(names) <= (MOST_ROWS if are_whole else 10):
        axes.bar_label(new, fmt=form, fontsize=9 if len(names) <= 12 else 8, padding=1)
    stride = math.ceil(len(names) / MOST_ROWS)
    labels = [shortened(name, 20) for name in names[::stride]]
    fits = len(labels) * (max(map(len, labels)) + 1) <= _CHARACTERS
    axes.set_xticks(places[::stride], labels, rotation=0 if fits else 90, fontsize=11 if fits else 9)
    margin = max(0.7, (4 - len(names)) / 2 + 0.5)  # a lone pair of bars should not fill the page
    axes.set_xlim(-margin, len(names) - 1 + margin)
    axes.margins(y=0.15)
    axes.yaxis.set_major_locator(_ticks(5, whole=are_whole))


def _decision(result: Optimum, start: Start) -> Figure:
    groups = _alike(result, start)
    figure, panels = new_figure(0.8 + sum(2.6 if len(names) > 6 else 1.9 for names in groups), len(groups))
    for axes, names in zip(panels, groups, strict=True):
        _before_and_after(axes, result, start, names)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _trade_off(result: Optimum, text: str) -> Figure:
    points = sorted(result.trade_off[text], key=lambda each: each.value)
    values, objectives = np.array([(each.value, each.objective) for each in points], float).T
    figure, (axes,) = new_figure(3.4)
    # Nothing lies between two whole candidates.
    line = ":" if whole_names(result) == list(result.optimum) else "-"
    axes.plot(values, objectives, f"o{line}", color=BLUE, markersize=4, label="best found")
    if constraint := result.constraints.get(text):
        axes.axvline(constraint.limit, color=ORANGE, linestyle="--", label="limit")
        answer = constraint.value.mean, result.objective.mean
        colour, label = _colour(result), answer_name(result)
        axes.plot(*answer, "o", color=colour, label=label, markersize=11, markeredgewidth=2, fillstyle="none")
    axes.yaxis.set_major_locator(_ticks(6, whole=bool((objectives == objectives.round()).all())))
    objective = result.run.objective if len(result.run.objective) <= 26 else "objective"
    axes.set(xlabel=f"value in {shortened(text, 50)}", ylabel=shortened(objective))
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _paths(result: Optimum) -> Figure:
    names, whole = list(result.history.parameters)[:_MOST_PATHS], whole_names(result)
    figure, panels = new_figure(0.6 + 1.5 * len(names), len(names))
    for axes, name in zip(panels, names, strict=True):
        paths = np.array(result.history.parameters[name])[:, :32]
        several = paths.shape[1] > 1
        axes.plot(
            result.history.iterations,
            paths,
            color=BLUE,
            alpha=0.35 if several else 1,
            linewidth=0.8 if several else 1.5,
            marker="o" if not several and len(paths) <= 40 else "",
            markersize=4,
            drawstyle="steps-post" if name in whole else "default",
        )
        axes.axhline(result.optimum[name].mean, color=RED, linestyle=":")
        axes.set_title(f"{shortened(name)} = {result.optimum[name]}", loc="left")
        axes.xaxis.set_major_locator(_ticks(8, whole=True))
        if name in whole:
            axes.yaxis.set_major_locator(_ticks(4, whole=True))
    panels[-1].set_xlabel("iteration; each line is an independent search" if several else "iteration")
    return figure


def _moves(result: Optimum) -> Figure:
    """One search in many whole numbers: a row for each, coloured by how far it has moved."""
    names, iterations = list(result.history.parameters), result.history.iterations
    paths = np.array([result.history.parameters[name] for name in names], float)[:, :, 0]
    moves = paths - paths[:, :1]
    most = max(np.abs(moves).max(), 1)
    figure, (axes,) = new_figure(1.2 + 0.19 * min(len(names), MOST_ROWS))
    mesh = axes.pcolormesh(moves, cmap="RdBu", vmin=-most, vmax=most)
    figure.colorbar(mesh, label="change since the start", ticks=_ticks(7, whole=True))
    down, across = math.ceil(len(names) / MOST_ROWS), math.ceil(len(iterations) / 10)
    rows, columns = np.arange(len(names))[::down], np.arange(len(iterations))[::across]
    axes.set_yticks(rows + 0.5, [shortened(name, 20) for name in names[::down]], fontsize=9)
    axes.set_xticks(columns + 0.5, [str(each) for each in iterations[::across]])
    axes.set(xlabel="iteration", ylim=(len(names), 0))
    return figure


def figures(result: Optimum) -> dict[str, Figure]:
    tracked = result.history.parameters.keys()  # of a mixed decision, only the whole numbers
    are_many = len(tracked) > _MOST_PATHS // 2 and tracked <= set(whole_names(result))
    found = {"path": _moves(result) if are_many else _paths(result)}
    if result.start is not None:
        found["decision"] = _decision(result, result.start)
    return found | {f"trade_off.{text}": _trade_off(result, text) for text in curves(result)}
