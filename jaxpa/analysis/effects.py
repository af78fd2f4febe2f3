"""The inputs ranked by what a change of 1% in each does to a metric."""

import re
from collections.abc import Mapping

import numpy as np

from .. import tree
from ..distributions import Distribution
from ..results import Estimate, Gradients
from ..study import Point
from .intervals import Sample

# How a parameter moves when all of a distribution's times are stretched: with them, or against them.
_POWERS = dict.fromkeys(("value", "mean", "sd", "low", "mode", "high", "scale", "means"), 1) | {"rate": -1}


def _phrase(path: str) -> str:
    if match := re.fullmatch(r"(?:stations|classes|arcs)\.(.+)\.(service|time|repair|arrivals)", path):
        return f"1% faster {'' if match[2] in ('service', 'time') else match[2] + ' '}at {match[1]}"
    return (
        f"1% faster {path}"
        if path in ("service", "arrivals")
        else f"1% less {path}" + " time" * (path in ("up", "down"))
    )


def _changes(point: Point) -> dict[str, np.ndarray]:
    """Changes of 100% as vectors of parameters: each time made shorter, then each parameter left over."""
    places = {path: i for i, path in enumerate(tree.inputs(point.model))}
    inverse, found = np.linalg.pinv(point.tangents.T), {}
    for path, node in tree.walk(point.model):
        if isinstance(node, Distribution):
            stretch = np.zeros(len(places))
            for (name, value), full in zip(tree.inputs(node).items(), tree.inputs(node, path), strict=True):
                stretch[places[full]] = 1 if name == "mu" else _POWERS.get(name.partition(".")[0], 0) * value
            change = inverse @ stretch
            if (
                stretch.any()
                and np.abs(change @ point.tangents - stretch).max() <= 1e-9 * np.abs(stretch).max()
            ):
                found[_phrase(path)] = -np.where(np.abs(change) > 1e-9 * point.scales(), change, 0)
    used = np.any([change != 0 for change in found.values()], axis=0) | (point.values == 0)
    rows = zip(point.names, np.diag(point.values), used, strict=True)
    plainer = re.compile(r"^stations\.(.+)\.failure_probability$")
    return found | {
        "1% more " + plainer.sub(r"failures at \1", name): change for name, change, taken in rows if not taken
    }


def rank(point: Point, values: Mapping[str, Estimate], slopes: Mapping[str, list[Sample]]) -> Gradients:
    """By metric and change, the metric's change in percent, largest first. Single stations' metrics are left out."""
    changes, found = _changes(point) if slopes else {}, {}
    for metric in [name for name in slopes if "." not in name] or slopes:
        if not (level := abs(values[metric].mean)) > 0:
            continue
        effects = {}
        for phrase, change in changes.items():
            terms = [(change[p] / level, slopes[metric][p]) for p in np.flatnonzero(change)]
            mean = sum(weight * slope.means for weight, slope in terms)
            # Slopes from two estimators may be pooled into different units; then add their errors.
            if len({len(slope.influence) for _, slope in terms}) == 1:
                influence = sum(weight * slope.influence for weight, slope in terms)
            else:
                influence = np.vstack([weight * slope.influence for weight, slope in terms]) * np.sqrt(
                    len(terms)
                )
            effects[phrase] = Sample(np.asarray(mean), np.asarray(influence), terms[0][1].fitted).estimates()[
                0
            ]
        finite = [item for item in effects.items() if np.isfinite(item[1].mean)]
        found[metric] = dict(sorted(finite, key=lambda item: -abs(item[1].mean)))
    return found
