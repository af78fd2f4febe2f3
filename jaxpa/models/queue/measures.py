"""A queue's metrics, as ratios of the outputs that all of its forms give."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from ...core.errors import traced
from ...core.labels import Label
from ..base import Ratio
from ..words import RATE, TIME, with_units

if TYPE_CHECKING:
    from .model import Queue

COUNTS = ("admitted", "lost", "served", "abandoned", "delayed", "late", "in_time")  # 1 or 0 for each customer
SERVICE_METRICS = ("service_level", "delay_probability", "queue_length", "wip")
_OF_WAITS = ("waiting_time", "late_probability", "abandon_probability", "delay_probability", "queue_length")
QUANTILES = {"sojourn_time": Ratio("sojourn", "admitted"), "waiting_time": Ratio("wait", "admitted")}


def of_customers(
    queue: "Queue", admitted: str | tuple[str, ...], arrived: str | tuple[str, ...]
) -> dict[str, Ratio]:
    """The means over those let in, and the shares of all arrivals, given the outputs that count them."""
    found = {"sojourn_time": Ratio("sojourn", admitted), "waiting_time": Ratio("wait", admitted)}
    if queue.capacity is not None:
        found["loss_probability"] = Ratio("lost", arrived)
    if queue.wait_limit is not None:
        found |= {"late_probability": Ratio("late", admitted), "service_level": Ratio("in_time", arrived)}
    if queue._gives_up():
        found["abandon_probability"] = Ratio("abandoned", arrived)
    return found | {"delay_probability": Ratio("delayed", arrived)}


def of_a_run(queue: "Queue") -> dict[str, Ratio]:
    """All that a queue without periods has."""
    if queue._horizon:
        customers = of_customers(queue, "admitted", ("lost", "admitted"))
        first = {"completed": Ratio("completed", "runs")}
        served, queued, present, time = "completed", "queued", "present", "time"
    else:
        admitted = "steps" if queue.capacity is None else "admitted"
        customers, first = of_customers(queue, admitted, "steps"), {}
        served = "served" if queue._gives_up() else admitted
        queued, present, time = "wait", "sojourn", "elapsed"
    first |= {name: customers[name] for name in ("sojourn_time", "waiting_time")}
    if queue.servers != "infinite":
        first["utilization"] = Ratio("busy", time)
    levels = {"queue_length": Ratio(queued, time), "wip": Ratio(present, time)}
    return first | {"throughput": Ratio(served, time)} | customers | levels


def labels(metrics: Collection[str], headlines: Collection[str] = ()) -> dict[str, Label]:
    """Some `headlines` may replace the usual ones."""
    units = dict.fromkeys(("sojourn_time", "waiting_time", "overtime"), TIME)
    units |= dict.fromkeys(("completed", "queue_length", "wip"), "customers")
    found = with_units(metrics, "period", closed=False, throughput=f"customers {RATE}", **units)
    if not headlines:
        return found
    names = dict.fromkeys([*(name for name in headlines if name in found), *found])
    texts = {name: found[name].text for name in names} | {"wip": "number present"}
    return {name: Label(texts[name], found[name].unit, name in headlines, found[name].axis) for name in names}


def change_label(path: str) -> str | None:
    """For a period's own inputs."""
    if match := re.fullmatch(r"periods\.(.+)\.(arrival_rate|duration)", path):
        name, key = match.groups()
        return f"1% more arrivals in period {name}" if key == "arrival_rate" else f"1% longer period {name}"
    return None


def true_zeros(queue: "Queue") -> set[str]:
    """The metrics that no chance can move."""
    staff = queue._staff()
    never_wait = (staff >= (queue.capacity or np.inf)).tolist()
    places = [""] if all(never_wait) else []
    found = set[str]()
    if queue._has_periods():
        is_empty = True
        for period, servers, at_once in zip(queue.periods, staff, never_wait, strict=True):
            places += [f".{period.name}"] * at_once
            is_empty = is_empty and not traced(period.arrival_rate) and bool(period.arrival_rate == 0)
            if is_empty:
                found |= {f"{name}.{period.name}" for name in ("utilization", "queue_length", "wip")}
            if not servers:  # all who are let in are delayed
                found.add(f"delay_probability.{period.name}")
    names = _OF_WAITS if queue.capacity else (*_OF_WAITS, "service_level")
    return found | {name + place for name in names for place in places}
