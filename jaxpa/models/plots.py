"""The charts that a model adds to its report. Nothing here imports matplotlib until it draws."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Shaped

from ..core.labels import shortened
from ..core.results import Result
from ..solvers.maxplus import Precedence, longest_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, RED, GREY, GREEN = "#2b6cb0", "#dd8a1f", "#c0392b", "#b8c0cc", "#2f855a"
MOST_ROWS = 30

SamplePath = Mapping[str, Shaped[np.ndarray, " step *row"]]  # by output or source


class Plot(NamedTuple):
    """A chart in the report of a run, as `Model.report_plots` gives it.

    Args:
        title: The heading of its section.
        draw: Called as `draw(axes, path, result)`, with matplotlib's axes, the first replication's outputs and
            draws as arrays over the steps (see `sample_paths`), and the run's `Result`.
        note: A sentence on how to read it.
        steps: How many steps `path` has, unless the model's whole run is shorter.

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
        shown = [i for i in range(count) if times[0, :, i].any()][:MOST_ROWS]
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
