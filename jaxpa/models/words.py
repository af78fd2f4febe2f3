"""The words that a model gets if it gives none: those that the field's usual names call for."""

import dataclasses
import re
from collections.abc import Collection

from ..core.labels import Label

_HEADLINES = ("cost", "makespan", "cycle_time", "sojourn_time", "loss_probability", "late_probability")
_STATES = {"utilization": "working", "down": "down", "blocked": "blocked", "starved": "starved"}
OCCUPIED = ("working", "down")  # the states in which a place is waiting for no other
TIME, RATE = "time units", "per time unit"
_TEXTS = {"wip": "work in progress", "completed": "output"}


def _headlines(metrics: Collection[str], closed: bool) -> tuple[str, ...]:
    if "completed" in metrics:  # the throughput says the same
        return ("completed", *_HEADLINES)
    if closed:  # the sojourn time is the jobs over the throughput
        return ("throughput", *(name for name in _HEADLINES if name != "sojourn_time"))
    if "sojourn_time" not in metrics:
        return ("throughput", *_HEADLINES)
    # With arrivals the throughput is merely their rate, unless some are scrapped.
    return ("throughput", *_HEADLINES) if "scrap_rate" in metrics else _HEADLINES


def usual_labels(metrics: Collection[str], closed: bool = False) -> dict[str, Label]:
    """The headlines come first, and then the shares of time, each in the order in which they are shown."""
    texts = {name: _TEXTS.get(name, name.replace("_", " ")) for name in metrics}
    found = {
        name: Label(texts[name], headline=True) for name in _headlines(metrics, closed) if name in metrics
    }
    for prefix, state in _STATES.items():
        for name in metrics:
            if name.startswith(f"{prefix}."):
                found[name] = Label(texts[name], axis="station", share=state)
    for name in metrics:
        found.setdefault(name, Label(texts[name]))
    return found


def is_chance(metric: str, label: Label) -> bool:
    """Whether it is a chance or a share, whose changes are told in percentage points."""
    what, _, _ = metric.partition(".")
    return bool(label.share) or what.endswith("_probability") or what in ("service_level", *_STATES)


def with_units(
    metrics: Collection[str], axis: str | None = None, *, closed: bool = False, **units: str
) -> dict[str, Label]:
    """The usual labels of some metrics, with units.

    Args:
        metrics: Their names.
        axis: What kind of place the WHERE is in the names of the form `WHAT.WHERE`.
        closed: Whether a fixed number of jobs circulates, which makes the throughput the headline.
        **units: The unit of each WHAT that has one.

    Returns:
        What `Model.metric_labels` returns.

    Example:
        >>> pa.kit.with_units(["wip", "wip.paint"], "station", wip="cars")["wip.paint"].unit
        'cars'
    """
    found = usual_labels(metrics, closed)
    for name, label in found.items():
        what, _, where = name.partition(".")
        found[name] = dataclasses.replace(label, unit=units.get(what), axis=axis if where else None)
    return found


def usual_change(path: str, is_time: bool) -> str:
    if path == "deadline":
        return "a deadline 1% later"
    if not is_time:
        return "1% more " + re.sub(r"^stations\.(.+)\.failure_probability$", r"failures at \1", path)
    if match := re.fullmatch(
        r"(?:stations|classes|arcs|activities)\.(.+)\.(service|time|repair|arrivals)", path
    ):
        place, time = match.groups()
        return f"1% faster at {place}" if time in ("service", "time") else f"1% faster {time} at {place}"
    if path in ("service", "arrivals"):
        return f"1% faster {path}"
    return f"1% less {path} time" if path in ("up", "down") else f"1% less {path}"
