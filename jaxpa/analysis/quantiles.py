"""Quantiles of a per-customer time, such as `sojourn_time.p95`, in memory that does not grow with the run.

Observations fall into bins 0.1% wide that keep their count, sum and sum of squares, so an atom is found
exactly. The interval comes from sectioning: 16 independent parts, each with its own quantile.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..engine import paths
from ..engine.runner import Runner
from ..models.base import Model, Ratio
from .intervals import Sample

_SECTIONS = 16
_SHIFT = 42  # keeps a float64's exponent and ten bits of its mantissa
_BELOW, _ABOVE = 20 << 10, 14 << 10  # bins on each side of the mean


class Request(NamedTuple):
    metric: str
    level: float


def parse(name: str, model: Model, metrics: Mapping[str, Ratio]) -> Request | None:
    match = re.fullmatch(r"(.+)\.p(\d+(?:\.\d+)?)", name)
    if match and match[1] in model.quantiles and match[1] in metrics and 0 < float(match[2]) < 100:
        return Request(match[1], float(match[2]) / 100)
    return None


def _bin(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float64).view(np.int64) >> _SHIFT


def _quantile(moments: np.ndarray, level: float) -> float:
    counts = np.cumsum(moments[0])
    if not counts[-1]:
        return np.nan
    at = int(np.searchsorted(counts, level * counts[-1]))
    count, total, squares = moments[:, at]
    mean, place = total / count, (level * counts[-1] - counts[at]) / count + 0.5
    variance = squares / count - mean**2
    return mean + (place * np.sqrt(12 * variance) if variance > 1e-10 * mean**2 else 0)


def sample(
    model: Model,
    metric: str,
    levels: list[float],
    mean: float,
    sizes: tuple[int, int, int],
    seed: int,
    runner: Runner,
) -> Sample:
    """The quantiles at `levels`. `sizes` is the replications, the steps skipped and the steps measured."""
    replications, skipped, steps = sizes
    (value,), (weight,) = model.quantiles[metric].sides()
    lowest = int(_bin(np.array([mean]))[0]) - _BELOW
    by_time = replications < 2
    sections = min(_SECTIONS, steps if by_time else replications)
    each = 1 if by_time else -(-replications // sections)
    width = min(each, 64)
    bins = _BELOW + _ABOVE

    def collect(section: int) -> np.ndarray:
        moments = np.zeros((3, sections if by_time else 1, bins))
        low, high = (
            (section * replications // sections, (section + 1) * replications // sections)
            if not by_time
            else (0, 1)
        )
        for first in range(low, high, width):
            for begin, chunk in paths.chunks(model, seed, first, width, skipped + steps, (value, weight)):
                index = begin - skipped + np.arange(chunk[value].shape[1])
                used = (
                    (index >= 0)
                    & (np.arange(first, first + width) < high)[:, None]
                    & (chunk.get(weight, 1) > 0)
                )
                x = chunk[value][used]
                places = np.clip(_bin(x) - lowest, 0, bins - 1)
                if by_time:
                    places += bins * (index * sections // steps)[used[0]]
                for power, weights in enumerate((None, x, x * x)):
                    moments[power] += np.bincount(places, weights, moments[power].size).reshape(-1, bins)
        return moments

    parts = np.concatenate(runner.map(collect, range(1 if by_time else sections)), axis=1)
    pooled = np.array([_quantile(parts.sum(axis=1), level) for level in levels])
    separate = np.array(
        [[_quantile(parts[:, section], level) for level in levels] for section in range(sections)]
    )
    return Sample(pooled, (separate - pooled) / sections)
