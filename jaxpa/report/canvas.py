"""What the report's figures share: their size, their axes' titles, and their error bars."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.labels import shortened
from ..core.results import Estimate, Outcome
from .labelled import label_of

_WIDTH = 6.4


def new_figure(height: float, rows: int = 1, columns: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def axis_title(result: Outcome, metric: str) -> str:
    label = label_of(result, metric)
    return f"{shortened(label.text)}\n({shortened(label.unit)})" if label.unit else shortened(label.text)


def spread(
    estimates: Iterable[Estimate],
) -> tuple[Float[np.ndarray, " estimate"], Float[np.ndarray, " estimate"]]:
    means, widths = np.array([(each.mean, each.half_width) for each in estimates]).T
    return means, widths
