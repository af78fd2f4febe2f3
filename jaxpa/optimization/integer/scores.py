"""What is known of a candidate, and how two candidates compare."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ...analysis.intervals import Sample
from .lattice import Candidate

SURE = 3.0  # standard errors. A race looks many times, so it asks for more than an interval does
_ROUNDING = 1e-12
_TIE_BREAK = 1e-3  # of the objective, relative to its size, beside the relative misses


class Score(NamedTuple):
    goals: Sample  # what is minimized, and then each target's excess
    sizes: Float[np.ndarray, " goal"]  # what a small change in each is small beside
    errors: Float[np.ndarray, " goal"]
    skews: Float[np.ndarray, " goal"]  # of the estimates; with k sightings of a rare event, about 1/√k
    values: Mapping[str, float]  # the parameters, real ones too
    metrics: Mapping[str, float]

    @classmethod
    def of(
        cls,
        goals: Sample,
        sizes: Float[np.ndarray, " goal"],
        values: Mapping[str, float],
        metrics: Mapping[str, float],
    ) -> "Score":
        errors = goals.stderr()
        skews = ((goals.influence / np.where(errors > 0, errors, np.inf)) ** 3).sum(axis=0)
        return cls(goals, sizes, errors, skews, values, metrics)

    @property
    def objective(self) -> float:
        return float(self.goals.means[0])

    def _excess(self, errors: float) -> Float[np.ndarray, " target"]:
        """Moved by so many standard errors, or more toward a long tail: a run that has missed it seems too sure."""
        sign = np.sign(errors)
        reach = errors + sign * np.maximum(sign * self.skews, 0) * (errors**2 + 1) / 2
        return (self.goals.means + reach * self.errors - _ROUNDING * self.sizes)[1:]

    def meets(self, sure: float = SURE) -> bool:
        return bool((self._excess(sure) <= 0).all())

    def misses(self, sure: float = SURE) -> bool:
        return bool(self.missed(sure))

    def missed(self, sure: float = SURE) -> list[int]:
        """The places of the targets that it surely misses."""
        return np.flatnonzero(self._excess(-sure) > 0).tolist()

    def unsure(self, sure: float = SURE) -> list[int]:
        """The targets that it is too close to, by their places."""
        return np.flatnonzero((self._excess(sure) > 0) & (self._excess(-sure) <= 0)).tolist()

    def cost(self) -> Sample:
        return self.goals.take(slice(1))

    def shortfall(self, scales: Float[np.ndarray, " goal"]) -> Sample:
        """How far it is from meeting the targets. Of two that are equally far, the cheaper is nearer."""
        weights = np.append(_TIE_BREAK, self.goals.means[1:] > 0)[:, None] / scales[:, None]
        return Sample(self.goals.means @ weights, self.goals.influence @ weights, self.goals.fitted)


def shortfalls(
    goals: Float[np.ndarray, "*point goal"], scales: Float[np.ndarray, " goal"]
) -> Float[np.ndarray, "*point"]:
    """Likewise for predictions."""
    return np.maximum(goals[..., 1:], 0) @ (1 / scales[1:]) + _TIE_BREAK * goals[..., 0] / scales[0]


class Judge(Protocol):
    """Scores candidates on common draws. Each level doubles the draws of the one before."""

    def scores(self, points: Sequence[Candidate], level: int) -> list[Score | None]:
        """None where the model is invalid or unstable."""

    def known_cost(self, point: Candidate) -> float | None:
        """What is minimized, if that needs no simulation."""

    def work(self, points: Sequence[Candidate], level: int) -> float:
        """What those scores would still take, in numbers that steps touch."""
