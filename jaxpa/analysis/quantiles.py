"""Quantiles of a per-customer time, such as `sojourn_time.p95`, from histograms.

A bin knows its mean and variance, so an atom is found exactly. The interval comes from sectioning: each
independent part has its own quantile.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..engine.histograms import Survey, bin_of, summarize
from ..engine.runner import Runner
from ..models.base import Model, Ratio
from .intervals import Sample

_CROWDED = (
    0.01  # the share of a bin that holds atoms, or much of a narrow law. A smooth one gives each far less
)


class Quantile(NamedTuple):
    metric: str
    level: float


def is_per_run(ratio: Ratio) -> bool:
    """Whether its observations are the replications' totals."""
    _, denominator = ratio.sides()
    return denominator == ("runs",)


def quantile_named(name: str, model: Model, metrics: Mapping[str, Ratio]) -> Quantile | None:
    match = re.fullmatch(r"(.+)\.p(\d+(?:\.\d+)?)", name)
    if not (match and match[1] in metrics and 0 < float(match[2]) < 100):
        return None
    has_them = match[1] in model.quantiles or is_per_run(metrics[match[1]])
    return Quantile(match[1], float(match[2]) / 100) if has_them else None


class _Reading(NamedTuple):
    value: float
    doubt: float = 0.0  # where the value rests on a guess at the shape within its bin: that bin's spread
    centre: float = 0.0  # if it lies outside the bins: where to centre those of another survey


def _read(moments: Float[np.ndarray, "moment bin"], level: float, survey: Survey) -> _Reading:
    counts = np.cumsum(moments[0])
    if not counts[-1]:
        return _Reading(np.nan)
    at = int(np.searchsorted(counts, level * counts[-1]))
    count, total, squares = moments[:, at]
    mean, place = total / count, (level * counts[-1] - counts[at]) / count + 0.5
    if (variance := squares / count - mean**2) <= 1e-10 * mean**2:
        return _Reading(mean)
    value, spread = mean + place * np.sqrt(12 * variance), np.sqrt(variance)
    if at == len(counts) - 1:
        return _Reading(value, spread, centre=mean)
    if at > 0:
        return _Reading(value, spread if count > _CROWDED * counts[-1] else 0.0)
    if squares <= (edge := survey.lowest_edge()) * total * 1.001:  # as for any values from 0 to the edge
        return _Reading(max(value, 0.0), spread)
    # If the mirrored survey too has it in its lowest bin, it is as good as 0.
    return _Reading(0.0, edge, centre=-np.sqrt(squares / count) if survey.sign > 0 else 0.0)


def sample(survey: Survey, levels: list[float], runner: Runner) -> Sample:
    def summary(parts: Float[np.ndarray, "moment section bin"]) -> Float[np.ndarray, "row level"]:
        """The whole's quantiles, each section's, and the whole's doubts and centres."""
        values, *notes = np.transpose([_read(parts.sum(axis=1), level, survey) for level in levels])
        sections = [
            [_read(each, level, survey).value for level in levels] for each in np.moveaxis(parts, 1, 0)
        ]
        return np.array([values, *sections, *notes])

    found, count = summarize(survey, runner, summary, levels), survey.sections()
    found = np.pad(found, [(0, count + 3 - len(found)), (0, 0)])  # version 0.1.0 stored no doubts or centres
    whole, by_section, (doubts, centres) = found[0], found[1:-2], found[-2:]
    influence = (by_section - whole) / count + np.outer((-1) ** np.arange(count), doubts) / np.sqrt(count)
    for i in np.flatnonzero(np.isfinite(centres) & (centres != 0)):
        sign = int(np.sign(centres[i]))
        other = dataclasses.replace(survey, middle=int(bin_of(abs(centres[i]))), sign=sign * survey.sign)
        again = sample(other, [levels[i] if sign > 0 else 1 - levels[i]], runner)
        whole[i], influence[:, i] = sign * again.means[0], sign * again.influence[:, 0]
    return Sample(whole, influence)
