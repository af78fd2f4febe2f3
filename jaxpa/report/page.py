"""One HTML page with no script, whose figures are inside it, so that it can be mailed and opened anywhere."""

import base64
import io
import os
import re
import warnings
from importlib import resources
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from ..analysis.study import Study, as_study
from ..core.errors import InputError
from ..core.labels import printable
from ..core.results import Optimum, Outcome
from ..models.base import Model
from . import decision, figures, finish, sections
from .sections import Section

_TITLES = {
    "run": "Performance, and what moves it",
    "compare": "Gradient estimators side by side",
    "optimize": "The best setting",
    "sweep": "A sweep of settings",
    "fit": "Distributions fitted to a log",
    "fit_periods": "A day's arrivals, from a log",
}
_EXTRA = {
    "warmup": ("The warm-up", "The system starts empty, so the first part of each run is left out."),
    "drift": (
        "Is the log steady?",
        "Bars of unequal height mean that one distribution cannot describe the whole log.",
    ),
}

_UNLISTED = ("bottleneck", "places", "simulated_by_iteration")  # facts of the run that are no single value


def _title(result: Outcome) -> str:
    if isinstance(result, Optimum) and decision.is_infeasible(result):
        return decision.INFEASIBLE
    return _TITLES[result.command]


def _fact(value: object) -> object:
    if isinstance(value, list) and all(isinstance(each, str) for each in value):
        return ", ".join(value) or "none"
    return f"{value:.6g}" if isinstance(value, float) else value


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    with matplotlib.rc_context(figures.STYLE | {"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, in its own fonts
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _pieces(cell: str) -> list[str]:
    """A cell in the pieces between which a narrow screen may break it: after a path's dots, before ±."""
    return re.split(r"(?<=\.)(?=[^\W\d])", printable(cell).replace("± ", "±\xa0"))


def write_report(
    result: Outcome,
    file: str | os.PathLike[str],
    model: Model | Study | None = None,
    *,
    title: str | None = None,
    command: str | None = None,
    source: str | None = None,
) -> None:
    """Write a result as one self-contained HTML page.

    Args:
        result: What `estimate`, `compare`, `sweep`, `optimize`, `fit` or `fit_periods` gave.
        file: The path of the page.
        model: The model or study. With it, a run's page gains the warm-up curve and the model's own plots.
        title: The heading; by default one that suits the kind of result.
        command: The command line, shown under "To run it again".
        source: The model file's text, shown there too; by default the `repr` of `model`, if that is given.

    Example:
        >>> from pathlib import Path
        >>> pa.write_report(pa.fit([1.2, 0.4, 2.9, 0.8, 1.7, 0.3]), "fit.html", title="Repair times")
        >>> "Repair times" in Path("fit.html").read_text("utf-8")
        True
    """
    drawn = {name: _embedded(figure) for name, figure in figures.plot(result, model).items()}
    parts = sections.sections(result)
    parts.sort(key=lambda section: section.title == "Gradients")  # the ranking matters more to most readers
    own = {} if model is None else figures.plots_of(as_study(model).model)
    captions = {name: (each.title, each.note) for name, each in own.items()}
    captions |= {name: caption for name, caption in _EXTRA.items() if name not in own}
    for name, (heading, note) in captions.items():
        if name in drawn:
            place = next((i for i, each in enumerate(parts) if each.title == f"By {name}"), len(parts))
            parts.insert(place, Section(heading, notes=[note] if note else [], figure=name))
    if "finish_date" in drawn and "finish_date" not in own:
        parts.insert(1, Section(finish.TITLE, notes=[finish.NOTE], figure="finish_date"))
    facts = {key: value for key, value in result.run.items() if key not in _UNLISTED}
    facts |= facts.pop("versions", {})
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["printable"] = printable
    environment.filters["pieces"] = _pieces
    page = environment.from_string((resources.files(__package__) / "page.html").read_text("utf-8")).render(
        title=title or _title(result),
        summary=sections.describe(result),
        warnings=result.warnings,
        sections=parts,
        figures=drawn,
        command=command,
        source=source or (None if model is None else repr(as_study(model).model)),
        facts={key.replace("_", " "): _fact(value) for key, value in facts.items()},
    )
    try:
        Path(file).write_text(page, "utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"cannot write the report {file}: {error.strerror}; choose another path") from None
