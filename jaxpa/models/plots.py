"""The charts that a model adds to its report. Nothing here imports matplotlib until it draws."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from ..core.labels import shortened
from ..core.results import Estimate, Result
from ..solvers.maxplus import Precedence, longest_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, RED, GREY, GREEN = "#2b6cb0", "#dd8a1f", "#c0392b", "#b8c0cc", "#2f855a"
MOST_ROWS = 30
_CHARACTERS = 64  # that fit along an axis

SamplePath = Mapping[str, Shaped[np.ndarray, " step *row"]]  # by output or source


class Plot(NamedTuple):
    """A chart in the report of a run, as `Model.report_plots` gives it.

    Args:
        title: The heading of its section.
        draw: Called as `draw(axes, path, result)`, with matplotlib's axes, the first replication's outputs and
            draws as arrays over the steps (see `sample_paths`), and the run's `Result`.
        note: A sentence on how to read it.
        steps: How many steps `path` has, unless the model's whole run is shorter. With 0, nothing is simulated.

    Example:
        >>> pa.Plot("Waits", lambda axes, path, result: axes.plot(path["wait"]), steps=50).steps
        50
    """

    title: str
    draw: Callable[["Axes", SamplePath, Result], object]
    note: str = ""
    steps: int = 200


def name_rows(axes: "Axes", names: Iterable[object]) -> None:
    labels = [shortened(name) for name in names]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)


def stairs(
    axes: "Axes",
    durations: Sequence[float],
    names: Sequence[str],
    values: Sequence[Estimate | None],
    **style: Any,
) -> None:
    """Draw a value for each of some periods as a step, with its interval as a band, and name the periods.

    Args:
        axes: Those of a `Plot`.
        durations: How long each period is. The first starts at 0.
        names: Theirs. Times of day, such as `"07:30"`, stand at the start of a period, and others in its middle.
        values: An `Estimate` for each, or None to leave a gap.
        **style: For matplotlib, such as `color` and `label`.

    Example:
        >>> from matplotlib.figure import Figure
        >>> axes = Figure().subplots()
        >>> pa.kit.stairs(axes, [30, 60], ["08:00", "08:30"], [pa.Estimate.exactly(2), None])
        >>> axes.get_xticks().tolist()
        [0.0, 30.0]
    """
    edges = np.append(0.0, np.cumsum(durations))
    mean, low, high = np.array([(each.mean, *each.ci) if each else [np.nan] * 3 for each in values]).T
    x = np.repeat(edges, 2)[1:-1]
    (line,) = axes.plot(x, np.repeat(mean, 2), **{"color": BLUE, "linewidth": 1.8, **style})
    axes.fill_between(
        x, np.repeat(low, 2), np.repeat(high, 2), color=line.get_color(), alpha=0.2, linewidth=0
    )
    timed = all(re.fullmatch(r"\d\d?:[\d:.]+", name) for name in names)
    places, labels = edges[:-1] if timed else (edges[:-1] + edges[1:]) / 2, [shortened(n, 14) for n in names]
    room, shown = (max(map(len, labels)) + 2) / _CHARACTERS * edges[-1], list[int]()
    on_the_hour = [i for i, name in enumerate(names) if timed and name.endswith(":00")]
    for i in on_the_hour if len(on_the_hour) > 3 and len(names) * room > edges[-1] else range(len(names)):
        if not shown or places[i] - places[shown[-1]] >= room:
            shown.append(i)
    axes.set_xticks(places[shown], [labels[i] for i in shown])
    axes.set_xlim(0, edges[-1])


def gantt(graph: Precedence, steps: int, unit: str) -> Plot:
    """A Gantt chart of one sample, with its critical path in red.

    Args:
        graph: What the model's `precedence` returns.
        steps: How many steps it shows.
        unit: What a step is, in the plural.

    Returns:
        A `Plot` for `Model.report_plots`.

    Example:
        >>> graph = pa.load("project").model.precedence()
        >>> pa.kit.gantt(graph, 1, "firings").title
        'The critical path'
    """

    def draw(axes: "Axes", path: SamplePath, result: Result) -> None:
        from matplotlib.patches import Patch

        times = graph.durations({name: path[name][None] for name in graph.times})
        longest = longest_path(graph.links, times)
        _, length, count = times.shape
        shown = [i for i in range(count) if times[0, :, i].any()]
        if (
            graph.by_slack
        ):  # a plan comes in any order, and of a large one the longest critical parts matter most
            shown.sort(key=lambda i: (not longest.critical[0, 0, i], -times[0, 0, i]))
            shown = sorted(shown[:MOST_ROWS], key=lambda i: longest.starts[0, 0, i])
        shown = shown[:MOST_ROWS]
        for row, i in enumerate(shown):
            colours = [RED if on else GREY for on in longest.critical[0, :, i]]
            starts = longest.starts[0, :, i]
            axes.barh(row, times[0, :, i], 0.7, left=starts, color=colours, edgecolor="white", linewidth=0.6)
        name_rows(axes, [graph.operations[i] for i in shown])
        axes.set_xlabel(f"time, in one sample of {length} {unit}" if length > 1 else "time, in one sample")
        figure = axes.figure.figure
        figure.set_figheight(1.2 + 0.34 * len(shown))
        handles = [Patch(color=RED, label="on the critical path"), Patch(color=GREY, label="has slack")]
        figure.legend(handles=handles, loc="outside upper center", ncols=2)

    return Plot("The critical path", draw, "Only a delay to a red operation delays the finish.", steps)
