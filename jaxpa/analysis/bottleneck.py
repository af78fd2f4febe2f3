"""The place that is working or down for the largest share of its time, and those that cannot be told from it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ..core.labels import Label
from ..core.results import Estimate
from ..estimators.outputs import usual_metrics
from ..models.rebuilt import unwrapped
from ..models.words import OCCUPIED
from .diagnostics import loads_of
from .plan import Plan

_FULL = 0.995
_FULL_FROM_EMPTY = 0.95  # a place that limits a finite run has first had to wait for work


class _Share(NamedTuple):
    mean: float
    reach: float  # of its interval


def _measured(labels: Mapping[str, Label], metrics: Mapping[str, Estimate]) -> dict[str, _Share]:
    found: dict[str, _Share] = {}
    for name in labels:
        mean, reach = found.get(place := name.partition(".")[2], (0.0, 0.0))
        found[place] = _Share(mean + metrics[name].mean, reach + metrics[name].half_width)
    return found


def _offered(plan: Plan, labels: Mapping[str, Label]) -> dict[str, _Share]:
    """In a steady state that share is the load, for a model that measures no shares unless asked."""
    loads = loads_of(plan.model) if plan.steady else {}
    keys = {
        place: f"{label.axis} {place!r}" for name, label in labels.items() for place in name.split(".", 1)[1:]
    }
    if not set(keys.values()) <= loads.keys():
        return {}
    return {place: _Share(loads[key], 0.0) for place, key in keys.items()}


def _shares(plan: Plan, metrics: Mapping[str, Estimate]) -> dict[str, _Share]:
    """Of all places, or of none: the busiest of a few that were asked for is no bottleneck."""
    every = unwrapped(plan.model).metric_labels()
    labels = {name: label for name, label in every.items() if label.share in OCCUPIED and "." in name}
    if labels.keys() <= metrics.keys():
        return _measured(labels, metrics)
    return _offered(plan, labels) if labels.keys().isdisjoint(usual_metrics(plan.model)) else {}


def bottleneck(plan: Plan, metrics: Mapping[str, Estimate]) -> dict[str, float]:
    """The places with their shares, the bottleneck first. It is empty unless there are several to choose from."""
    shares = _shares(plan, metrics)
    if len(shares) < 2 or not all(math.isfinite(share.mean) for share in shares.values()):
        return {}
    ranked = sorted(shares, key=lambda place: -shares[place].mean)
    top = shares[ranked[0]]
    floor = math.inf
    if top.mean >= _FULL:
        # A place that fills an unlimited buffer is never idle either. The last of those sets the pace.
        ranked.insert(0, [place for place, share in shares.items() if share.mean >= _FULL][-1])
        floor = _FULL if plan.steady else _FULL_FROM_EMPTY

    def is_close(share: _Share) -> bool:
        return share.mean >= floor or top.mean - share.mean <= math.hypot(top.reach, share.reach) + 1e-9

    return {place: shares[place].mean for place in ranked if is_close(shares[place])}
