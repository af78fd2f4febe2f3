"""Intervals for ratios of sums and for their derivatives, by the delta method.

An estimate is kept with its influence: how much each independent unit moves it. Influences are linear,
so differences on common draws, objectives and control variates all get their intervals from one formula.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.results import Estimate
from ..engine.jobs import Totals
from ..estimators.ratios import quotient, sides
from ..models.base import Ratio

_Z = 1.959963984540054  # the normal law's quantile at 0.975
_MANY = 250  # degrees of freedom, from which the series below is good to 1e-12


@functools.lru_cache(maxsize=64)
def student_factor(freedom: int) -> float:
    """Student's t at 0.975. Importing SciPy takes as long as a default run, so those use Fisher's series."""
    if freedom < _MANY:
        from scipy.special import stdtrit

        return float(stdtrit(freedom, 0.975))
    terms = [
        1,
        np.polyval([1, 1], _Z**2) / 4,
        np.polyval([5, 16, 3], _Z**2) / 96,
        np.polyval([3, 19, 17, -15], _Z**2) / 384,
        np.polyval([79, 776, 1482, -1920, -945], _Z**2) / 92160,
    ]
    return float(_Z * sum(term / freedom**power for power, term in enumerate(terms)))


class Sample(NamedTuple):
    """Estimates, with each independent unit's influence on them."""

    means: Float[np.ndarray, " quantity"]
    influence: Float[np.ndarray, "unit quantity"]
    fitted: int = 1  # the degrees of freedom used up

    @classmethod
    def of_values(cls, values: Float[np.ndarray, "unit quantity"]) -> "Sample":
        return cls(values.mean(axis=0), (values - values.mean(axis=0)) / len(values))

    def stderr(self) -> Float[np.ndarray, " quantity"]:
        units = len(self.influence)
        return np.sqrt((self.influence**2).sum(axis=0) * units / max(units - self.fitted, 1))

    def freedom(self) -> int:
        return max(len(self.influence) - self.fitted, 1)

    def minus(self, other: "Sample") -> "Sample":
        return Sample(
            self.means - other.means, self.influence - other.influence, max(self.fitted, other.fitted)
        )

    def over(self, divisor: float) -> "Sample":
        return Sample(self.means / divisor, self.influence / divisor, self.fitted)

    def take(self, quantities: slice) -> "Sample":
        return Sample(self.means[quantities], self.influence[:, quantities], self.fitted)

    def estimates(self, method: str | None = None) -> list[Estimate]:
        factor = student_factor(self.freedom())
        pairs = zip(self.means.tolist(), self.stderr().tolist(), strict=True)
        return [
            Estimate(mean, error, (mean - factor * error, mean + factor * error), method)
            for mean, error in pairs
        ]


def without_rounding(slope: Estimate, natural: float) -> Estimate:
    """Zero for what is left of terms that cancel. `natural` is the metric over the parameter."""
    return Estimate.exactly(0, slope.method) if abs(slope.mean) + slope.stderr < 1e-13 * natural else slope


def ratio_sample(totals: Totals, ratio: Ratio, length: int) -> Sample:
    """A metric's value and then its derivatives."""
    top, bottom = sides(ratio, totals.columns, totals.sums, length)
    total = bottom.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        value, slopes = quotient(top.sum(axis=0), total)
        influence = (top - value * bottom) / total[0]
        influence[:, 1:] -= (bottom[:, :1] * slopes + influence[:, :1] * total[1:]) / total[0]
    if len(top) <= 1:  # one unit has no spread, and an undefined metric stays so
        influence = 0 * influence
    sample = Sample(np.append(value, slopes), influence)
    return _controlled(sample, totals.sums[:, len(totals.columns) : -1, 0])


def _controlled(sample: Sample, controls: Float[np.ndarray, "unit control"]) -> Sample:
    """Remove what the controls, whose true means are zero, explain."""
    units = len(controls)
    # Ten units for each coefficient keep the regression's own error negligible.
    controls = controls[:, controls.std(axis=0) > 0][:, : units // 10]
    if not controls.size or not np.isfinite(sample.influence).all():
        return sample
    centred = controls - controls.mean(axis=0)
    weights, _, rank, _ = np.linalg.lstsq(centred, sample.influence, rcond=1e-10)
    residual = (sample.influence - centred @ weights) * np.sqrt((units - 2) / (units - 2 - rank))
    return Sample(sample.means - controls.sum(axis=0) @ weights, residual, 1 + int(rank))


def per_replication(totals: Totals, ratio: Ratio, length: int) -> Float[np.ndarray, "replication quantity"]:
    """Each replication's own ratio and its derivatives."""
    top, bottom = sides(ratio, totals.columns, totals.sums, length)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.vstack(quotient(top.T, bottom.T)).T


def over_time(
    totals: Totals, segments: Float[np.ndarray, "segment column"], ratio: Ratio
) -> Float[np.ndarray, " segment"]:
    """A metric in each of some segments of the run, from their totals."""
    top, bottom = sides(ratio, totals.columns, segments[..., None], 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (top / bottom)[:, 0]


def congestion_over_time(totals: Totals) -> Float[np.ndarray, " segment"]:
    return totals.profile[:, -1] / np.maximum(totals.profile[:, 0], 1)


def congestion_sample(totals: Totals) -> Sample:
    return Sample.of_values(totals.sums[:, -1:, 0] / totals.sums[:, :1, 0])


def at_least(found: Estimate, reach: float) -> Estimate:
    """With an interval that reaches so far to each side, if it does not already."""
    if not (reach := float(reach)) > found.half_width:
        return found
    return Estimate(found.mean, reach / 2, (found.mean - reach, found.mean + reach), found.method)
