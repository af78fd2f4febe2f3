"""Quantiles of a per-customer time, such as `sojourn_time.p95`, from histograms.

A bin knows its mean and variance, so an atom is found exactly. The interval comes from sectioning: each
independent part has its own quantile.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..engine.histograms import Survey, summarize
from ..engine.runner import Runner
from ..models.base import Model, Ratio
from .intervals import Sample


class Quantile(NamedTuple):
    metric: str
    level: float


def quantile_named(name: str, model: Model, metrics: Mapping[str, Ratio]) -> Quantile | None:
    match = re.fullmatch(r"(.+)\.p(\d+(?:\.\d+)?)", name)
    if match and match[1] in model.quantiles and match[1] in metrics and 0 < float(match[2]) < 100:
        return Quantile(match[1], float(match[2]) / 100)
    return None


def _quantile(moments: Float[np.ndarray, "moment bin"], level: float) -> float:
    counts = np.cumsum(moments[0])
    if not counts[-1]:
        return np.nan
    at = int(np.searchsorted(counts, level * counts[-1]))
    count, total, squares = moments[:, at]
    mean, place = total / count, (level * counts[-1] - counts[at]) / count + 0.5
    variance = squares / count - mean**2
    return mean + (place * np.sqrt(12 * variance) if variance > 1e-10 * mean**2 else 0)


def sample(survey: Survey, levels: list[float], runner: Runner) -> Sample:
    def quantiles(parts: Float[np.ndarray, "moment section bin"]) -> Float[np.ndarray, "histogram level"]:
        histograms = [parts.sum(axis=1), *np.moveaxis(parts, 1, 0)]
        return np.array([[_quantile(moments, level) for level in levels] for moments in histograms])

    found = summarize(survey, runner, quantiles, levels)
    whole, by_section = found[0], found[1:]
    return Sample(whole, (by_section - whole) / survey.sections())
