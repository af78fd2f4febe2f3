"""The mean derivative of a total, given its value.

For a total T with a density f, a quantile q moves by E[dT/dθ | T = q], and the chance that T passes d by
f(d) E[dT/dθ - dd/dθ | T = d]. The replications nearest to q or d are run again with their derivatives, which in reverse
mode costs the same for any number of parameters. A line through those derivatives, against T, is read at q or d.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..engine.chosen import Chosen
from ..engine.jobs import Totals
from ..engine.runner import Runner
from ..estimators.choice import Pass
from .differences import Difference, refine
from .intervals import Sample, per_replication
from .plan import Plan
from .sizing import surveyed
from .spread import Spread

_NUMBERS = 10 * 2**20  # in one job
_FEWEST = 8

_Reader = Callable[[Totals], Float[np.ndarray, "some parameter"]]


def again(
    plan: Plan, runner: Runner, each: Pass, replications: Int[np.ndarray, " some"], read: _Reader
) -> Float[np.ndarray, "some parameter"]:
    """Run some of the plan's surveyed replications by a pass, and `read` a derivative from the totals of each."""
    like = plan.job(each)
    whole = dataclasses.replace(like, replications=surveyed(plan))
    size = max(_NUMBERS // (like.columns() * (1 + len(like.spec.supports))), 64)
    found = np.empty((len(replications), len(like.spec.supports)))
    for first in range(0, len(replications), size):
        job = Chosen.of(whole, replications[first : first + size])
        totals = runner.run(job, "differentiating quantiles", like=like)
        found[first : first + size] = read(totals)
    return found


def by_name(names: Sequence[str], sample: Sample) -> dict[str, Sample]:
    return {name: sample.take(slice(p, p + 1)) for p, name in enumerate(names)}


class Given(NamedTuple):
    slopes: dict[str, Sample]  # by parameter
    rough: list[str]  # those in which the derivative jumps at that value of the total


class Conditional:
    """For the total `metric`, whose `spread` is known, by the pathwise pass `each`."""

    def __init__(self, plan: Plan, runner: Runner, each: Pass, metric: str, spread: Spread) -> None:
        self._plan, self._runner, self._pass, self._spread = plan, runner, each, spread
        self._ratio = each.ratios[metric]

    def _derivatives(self, replications: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some parameter"]:
        def read(totals: Totals) -> Float[np.ndarray, "some parameter"]:
            return per_replication(totals, self._ratio, self._plan.length.steps)[:, 1:]

        return again(self._plan, self._runner, self._pass, replications, read)

    def _natural(self, value: float) -> Float[np.ndarray, " parameter"]:
        return abs(value) / self._pass.point.scales()

    def on_atom(self, value: float) -> Given:
        """Those that have this very total move together, unless they came to it by different paths."""
        chosen = np.flatnonzero(self._spread.equal_to(value))[: self._plan.replications]
        slopes = self._derivatives(chosen)
        means = slopes.mean(axis=0)
        found = Sample(means, self._spread.pooled(chosen, (slopes - means) / len(chosen)))
        differ = np.ptp(slopes, axis=0) > 1e-5 * (np.abs(means) + 1e-3 * self._natural(value))
        return Given(
            by_name(self._pass.point.names, found),
            [self._pass.point.names[p] for p in np.flatnonzero(differ)],
        )

    def near(self, value: Sample, count: float, with_atoms: bool) -> Given:
        """From the `count` nearest replications, or from fewer if twice as many give another answer."""
        spread, centre = self._spread, value.means[0]
        count = max(min(count, self._plan.replications / 2), _FEWEST)
        pool = np.flatnonzero(~spread.atoms | (with_atoms or spread.atoms.all()))
        chosen = pool[np.argsort(np.abs(spread.totals[pool] - centre), kind="stable")[: int(2 * count)]]
        slopes, natural = self._derivatives(chosen), self._natural(centre)
        allowance = math.sqrt(math.log(len(natural))) / 4  # among many parameters, some differ by chance

        def at(factor: float) -> dict[str, Difference]:
            nearest = slice(max(int(factor * count), _FEWEST))
            found = by_name(self._pass.point.names, self._line(chosen[nearest], slopes[nearest], value))
            return {
                name: Difference(slope, True, natural[p], grain=allowance * slope.stderr()[0])
                for p, (name, slope) in enumerate(found.items())
            }

        refined = refine(at)
        return Given(
            {name: each.slope for name, each in refined.items()},
            [name for name, each in refined.items() if not each.settled],
        )

    def _line(
        self, chosen: Int[np.ndarray, " some"], slopes: Float[np.ndarray, "some parameter"], value: Sample
    ) -> Sample:
        """The least-squares line at `value`, whose own error carries over."""
        totals, centre = self._spread.totals[chosen], value.means[0]
        offsets, means = totals - totals.mean(), slopes.mean(axis=0)
        is_spread = len(chosen) > 2 and np.ptp(totals) > 1e-9 * abs(centre)
        tilt = offsets / (offsets @ offsets) if is_spread else 0 * offsets
        residuals = slopes - means
        trend = tilt @ residuals
        residuals -= np.outer(offsets, trend)
        residuals *= (1 / len(chosen) + (centre - totals.mean()) * tilt)[:, None]
        influence = self._spread.pooled(chosen, residuals) + value.influence * trend
        return Sample(means + (centre - totals.mean()) * trend, influence)
