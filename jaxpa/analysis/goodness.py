"""Whether a fitted law could have given the observed times, which a clock may have rounded."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

_FEW = 6  # among fewer distinct values, the smallest gap may well be a real one
_COARSE = 24
_TAIL = 100  # the longest times that are judged apart
_SMALL = 200  # in a smaller sample the distance lets much pass
_LOAD = 0.8  # of the queue in which a law is tried


Law = Any  # a frozen SciPy distribution, for which SciPy has no public type, or one with the same methods


class Tally(NamedTuple):
    values: Float[np.ndarray, " value"]  # distinct and rising
    counts: Int[np.ndarray, " value"]
    step: float  # to which they were rounded, or 0

    @property
    def half_step_below(self) -> float:
        """How far below the shortest time a range begins, if it repeats. Beginning at it would flatter a fit."""
        return self.step / 2 if self.counts[0] > 1 else 0.0

    @property
    def coarse(self) -> bool:
        """Whether the times crowd on a few values."""
        return bool(self.step and len(self.values) < _COARSE and 2 * len(self.values) <= self.counts.sum())


def tally(times: Float[np.ndarray, " time"]) -> Tally:
    """`times` are sorted. Differences of clock readings that should be equal differ in their last bits."""
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) > 1e-9 * times)
    values, counts = times[firsts], np.diff(firsts, append=len(times))
    if counts.max() == 1 or len(values) == 1:
        return Tally(values, counts, 0.0)
    gap = float(np.diff(values).min())
    if len(values) >= _FEW:
        return Tally(values, counts, gap)
    # Rounded times are multiples of the step, or lie halfway between, so 60 and 900 do not show a step of 840.
    for step in gap / np.arange(1, 1001):
        for shift in (0, 0.5) if step == gap else (0,):
            multiples = values / step + shift
            if np.abs(multiples - np.round(multiples)).max() < 0.02:
                return Tally(values, counts, float(step))
    return Tally(values, counts, 0.0)


def log_likelihood(law: Law, observed: Tally) -> float:
    """Of the steps in which the times fell, per unit of time. A density would reward a spike at the commonest."""
    values, counts, step = observed
    mass = law.cdf(values + step / 2) - np.where(values > 0, law.cdf(values - step / 2), 0)
    return float(counts @ np.where(mass > 1e-12, np.log(mass / step), law.logpdf(values)))


def distance(law: Law, observed: Tally) -> float:
    """Kolmogorov and Smirnov's statistic. For rounded times it is taken halfway between the steps."""
    values, counts, step = observed
    upper = np.cumsum(counts) / counts.sum()
    below = np.where(values > 0, law.cdf(np.maximum(values - step / 2, 0)), 0)
    gap_above = np.abs(upper - law.cdf(values + step / 2)).max()
    gap_below = np.abs(upper - counts / counts.sum() - below).max()
    return float(max(gap_above, gap_below))


def _wait_ratio(law: Law, observed: Tally) -> float:
    """Pollaczek and Khinchine's wait under `law`, over that with the times themselves."""
    mean, square = (np.average(observed.values**order, weights=observed.counts) for order in (1, 2))
    if law.cdf(0.0) > 0:  # a model clips negative times
        draws = np.maximum(law.ppf((np.arange(1000) + 0.5) / 1000), 0)
        first, second = draws.mean(), (draws**2).mean()
    else:
        first, second = law.moment(1), law.moment(2)
    idle = 1 - _LOAD * first / mean
    return float(second / square * (1 - _LOAD) / idle) if idle > 0 and second > 0 else np.inf


def flaw(law: Law, observed: Tally) -> str | None:
    """What is wrong with `law` that the distance cannot show."""
    values, counts, step = observed
    size = int(counts.sum())
    if len(values) == 2:
        return "the times take only two values"
    levels = (np.arange(min(size, 400)) + 0.5) / min(size, 400)
    if observed.coarse:
        expected = len(np.unique(np.round(np.maximum(law.ppf(levels), 0) / step)))
        if expected >= 2.5 * len(values):
            return f"the times take only {len(values)} values"
        squares = np.repeat(values**2, counts)
        allowed = 0.1 * squares.mean() + step**2 / 12 + 4 * squares.std() / size**0.5
        if not abs(law.moment(2) - squares.mean()) <= allowed:
            return f"it misses the spread of the log's {len(values)} values"
    # A few long times barely move the distance, yet waits grow with the mean square.
    longest, beyond = values[::-1][:_TAIL], np.cumsum(counts[::-1])[:_TAIL]
    expected_share = np.clip(1 - law.cdf(longest - step / 2), 0, 1)
    unlikely = stats.binom.sf(beyond - 1, size, expected_share) < 1e-3 / len(longest)
    surplus = np.cumsum((counts * values**2)[::-1])[:_TAIL] * (1 - size * expected_share / beyond)
    ruled_out = unlikely & (surplus > 0.05 * (counts @ values**2))
    if ruled_out.any():
        i = ruled_out.argmax()
        return f"it all but rules out times of {longest[i]:.4g} or more, and the log has {beyond[i]}"
    if size < _SMALL and not 0.5 <= (ratio := _wait_ratio(law, observed)) <= 2:
        waits = f"{ratio:.2g} times the wait of the log's own times" if ratio < np.inf else "no finite wait"
        return f"one server at {_LOAD:.0%} load would have {waits}"
    return None
