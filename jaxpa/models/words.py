"""The words that a model gets if it gives none: those that the field's usual names call for."""

import dataclasses
import re
from collections.abc import Collection

from ..core.labels import Label

_HEADLINES = ("cost", "makespan", "cycle_time", "sojourn_time", "loss_probability", "late_probability")
_STATES = {"utilization": "busy", "down": "down", "blocked": "blocked", "starved": "starved"}
TIME, RATE = "time units", "per time unit"


def usual_labels(metrics: Collection[str]) -> dict[str, Label]:
    """The headlines come first, and then the shares of time, each in the order in which they are shown."""
    # With arrivals, a sojourn time is reported, and the throughput is merely their rate.
    headlines: tuple[str, ...] = _HEADLINES if "sojourn_time" in metrics else ("throughput", *_HEADLINES)
    if "completed" in metrics:  # the throughput then says the same
        headlines = ("completed", *_HEADLINES)
    found = {name: Label(name.replace("_", " "), headline=True) for name in headlines if name in metrics}
    for prefix, state in _STATES.items():
        for name in metrics:
            if name.startswith(f"{prefix}."):
                found[name] = Label(name.replace("_", " "), axis="station", share=state)
    for name in metrics:
        found.setdefault(name, Label("work in progress" if name == "wip" else name.replace("_", " ")))
    return found


def with_units(metrics: Collection[str], axis: str | None = None, **units: str) -> dict[str, Label]:
    """The usual labels of some metrics, with units.

    Args:
        metrics: Their names.
        axis: What kind of place the WHERE is in the names of the form `WHAT.WHERE`.
        **units: The unit of each WHAT that has one.

    Returns:
        What `Model.metric_labels` returns.

    Example:
        >>> pa.kit.with_units(["wip", "wip.paint"], "station", wip="cars")["wip.paint"].unit
        'cars'
    """
    found = usual_labels(metrics)
    for name, label in found.items():
        what, _, where = name.partition(".")
        found[name] = dataclasses.replace(label, unit=units.get(what), axis=axis if where else None)
    return found


def usual_change(path: str, is_time: bool) -> str:
    if not is_time:
        return "1% more " + re.sub(r"^stations\.(.+)\.failure_probability$", r"failures at \1", path)
    if match := re.fullmatch(r"(?:stations|classes|arcs)\.(.+)\.(service|time|repair|arrivals)", path):
        place, time = match.groups()
        return f"1% faster at {place}" if time in ("service", "time") else f"1% faster {time} at {place}"
    if path in ("service", "arrivals"):
        return f"1% faster {path}"
    return f"1% less {path} time" if path in ("up", "down") else f"1% less {path}"
