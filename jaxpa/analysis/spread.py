"""How a total is spread over the replications: its quantiles, its chance of passing a limit, and its density."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..engine.jobs import SCRAMBLES
from .differences import Difference, refine
from .intervals import Sample

_UNITS = 512
_ROUNDING = 1e-11  # totals that differ by less than this share are the same
_REPEATS = 3  # of one total, which then has a probability of its own
_REACH = 4  # the standard errors to each side within which a quantile may lie
_STEPPED = 0.1  # the share of atoms from which a stretch of the distribution function is a staircase
_FEWEST = 16
_USUAL_ROUGHNESS = 6 * 0.455  # the median square of a second difference of Poisson counts, over their mean


class Level(NamedTuple):
    """A quantile."""

    sample: Sample
    on_atom: bool  # it stays on one value over all of its interval
    stepped: bool  # the distribution function has a step or a gap within its interval


class Density(NamedTuple):
    sample: Sample
    seen: int  # the replications within its window
    stepped: bool  # the window could not be kept clear of an atom or a corner


class Spread:
    """One total for each replication. Unless they are `random`, there is only one."""

    def __init__(self, totals: Float[np.ndarray, " replication"], sampling: str, random: bool) -> None:
        self.totals, self.count = totals, len(totals)
        self._order = np.argsort(totals, kind="stable")
        self._sorted = totals[self._order]
        groups = np.arange(self.count) // (2 if sampling == "antithetic" else 1)
        self._units = groups % (SCRAMBLES if sampling == "sobol" else _UNITS)
        self._sizes = np.bincount(self._units)
        runs = np.cumsum(np.append(False, np.diff(self._sorted) > _ROUNDING * np.abs(self._sorted[1:])))
        self.atoms = np.empty(self.count, bool)
        self.atoms[self._order] = np.bincount(runs)[runs] >= (_REPEATS if random else 1)

    def pooled(
        self, replications: Int[np.ndarray, " some"], terms: Float[np.ndarray, "some quantity"]
    ) -> Float[np.ndarray, "unit quantity"]:
        """The sums of some replications' terms in each independent unit."""
        order = np.argsort(self._units[replications], kind="stable")
        units, firsts = np.unique(self._units[replications][order], return_index=True)
        sums = np.zeros((len(self._sizes), terms.shape[1]))
        sums[units] = np.add.reduceat(terms[order], firsts)
        return sums

    def mean(self, values: Float[np.ndarray, " replication"] | Bool[np.ndarray, " replication"]) -> Sample:
        mean = values.mean()
        sums = np.bincount(self._units, values.astype(float))
        return Sample(np.array([mean]), ((sums - mean * self._sizes) / self.count)[:, None])

    def covariance(
        self, event: Bool[np.ndarray, " replication"], scores: Float[np.ndarray, "first parameter"]
    ) -> Sample:
        """Of an event with the scores of the first replications, which is the derivative of its chance."""
        terms = (event[: len(scores)] - event.mean())[:, None] * scores
        means = terms.mean(axis=0)
        return Sample(means, self.pooled(np.arange(len(scores)), (terms - means) / len(scores)))

    def equal_to(self, value: float) -> Bool[np.ndarray, " replication"]:
        return np.abs(self.totals - value) <= _ROUNDING * abs(value)

    def tail(self, value: float) -> int:
        """How many totals lie on the side of `value` that has fewer."""
        below = int(np.searchsorted(self._sorted, value))
        return min(below, self.count - below)

    def is_rippled(self, value: float) -> bool:
        """Whether the density near `value` rises and falls within a window, as whole days with a little noise make it.

        Where it is smooth, the second differences of counts in equal bins are as small as chance makes them.
        """
        count = int(min(self.count**0.8, self.tail(value) / 2))
        width = np.partition(np.abs(self.totals - value), count)[count]
        for bins in (8, 32, 128, 512):
            if count >= _FEWEST * bins and width > _ROUNDING * abs(value):
                counts, _ = np.histogram(self.totals, bins, (value - width, value + width))
                roughness = np.median(np.diff(counts, 2) ** 2) / (_USUAL_ROUGHNESS * counts.mean())
                if roughness > 1 + 40 / math.sqrt(bins):
                    return True
        return False

    def quantile(self, level: float) -> Level:
        """The least total that a share of `level` do not exceed. Its error is that share's, over the density."""
        rank = max(math.ceil(level * self.count - 1e-6), 1) - 1
        error, value = math.sqrt(level * (1 - level) * self.count), self._sorted[rank]  # in ranks
        reach = math.ceil(_REACH * error)
        low, high = max(rank - reach, 0), min(rank + reach, self.count - 1)
        near = self._sorted[low : high + 1]
        if np.ptp(near) <= _ROUNDING * abs(value):
            return Level(Sample(np.array([value]), np.zeros((len(self._sizes), 1))), True, False)
        has_gap = len(near) >= _FEWEST and np.diff(near).max() > np.ptp(near) / 2
        stepped = bool(has_gap or self.atoms[self._order[low : high + 1]].mean() > _STEPPED)
        sides = np.array([value - near[0], near[-1] - value])
        # Beside a step, the interval must reach its other side.
        ranks = 1.9 * error if stepped else np.maximum([rank - low, high - rank], 1)
        below = np.zeros(self.count, bool)
        below[self._order[: min(rank + 1, self.count - 1)]] = True
        influence = -self.mean(below).influence * self.count * np.max(sides / ranks)
        return Level(Sample(np.array([value]), influence), False, stepped)

    def density(self, value: float) -> Density:
        """From the share of the totals within a window, which is halved until its bias no longer shows."""
        offsets, tail = self.totals - value, self.tail(value)
        on_atom = bool((self.atoms & self.equal_to(value)).any())
        # The usual rate for a window, but never so wide as to reach the end of the range.
        count = min(max(int(min(self.count**0.8 / 2, 0.4 * tail)), _FEWEST), self.count - 1)
        width = np.partition(np.abs(offsets), count)[count]
        if not tail or not width > _ROUNDING * abs(value):
            return Density(self.mean(np.zeros(self.count)), 0, on_atom)

        def inside(factor: float) -> Bool[np.ndarray, " replication"]:
            return np.abs(offsets) < factor * width * (1 - 1e-6)

        def at(factor: float) -> dict[None, Difference]:
            ahead, back = (
                self.mean(inside(factor) & side).over(factor * width) for side in (offsets > 0, offsets <= 0)
            )
            whole = self.mean(inside(factor)).over(2 * factor * width)
            # Across a jump in the density all windows err alike, but their two halves differ.
            uneven = ahead.minus(back)
            corner = abs(uneven.means[0]) > max(0.25 * whole.means[0], 2.5 * uneven.stderr()[0])
            return {None: Difference(whole, True, 1 / width, bool(corner))}

        (found,) = refine(at).values()
        window = inside(found.factor)
        if window.any():
            among_atoms = self.atoms[window].mean() > _STEPPED
        else:  # a slope of 0 would say little about a change of 1%, if that meets a step
            among_atoms = (self.atoms & (np.abs(offsets) < 0.01 * abs(value))).any()
        if on_atom or among_atoms or not found.settled:
            return Density(at(1.0)[None].slope, int(inside(1.0).sum()), True)
        return Density(found.slope, int(window.sum()), False)
