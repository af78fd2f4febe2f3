"""Whole and real parameters together: a candidate is judged with the real ones at their best for it."""

import functools
from collections.abc import Sequence

import numpy as np

from ...analysis.intervals import Sample
from .. import sqp
from .candidates import Candidates, Loads
from .lattice import Candidate
from .scores import Judge, Score

_STEP = 0.02  # of the differences, relative to each parameter
_TOLERANCE = 0.003
_BEHIND = 5  # levels. An error in the real parameters moves a score only by its square, so few draws will do
_START_LOAD = 0.9


class Mixed:
    """`reals` has their values at some candidates. Each search begins from the nearest of those, and adds to them."""

    def __init__(
        self,
        judge: Judge,
        candidates: Candidates,
        reals: dict[Candidate, sqp.Vector],
        equal: Sequence[int] = (),
    ) -> None:
        self.judge, self.candidates, self.reals, self.equal = judge, candidates, reals, equal
        self.low, self.high = np.transpose([each.bounds for each in candidates.reals.values()])
        self._of_wholes, self._rows = np.hsplit(candidates.lattice.full_rows, [len(candidates.lattice.names)])
        width = np.where(self.high > self.low, self.high - self.low, np.inf)
        self._usual = np.minimum(width / 4, 1)  # the size of one that is at 0
        self._solved = functools.cache(self._solve)

    def _start(self, point: Candidate) -> sqp.Vector:
        return self.reals[min(self.reals, key=lambda other: np.abs(np.subtract(other, point)).sum())]

    def _local(
        self, judge: Judge, point: Candidate, level: int, scale: sqp.Vector, reals: sqp.Vector
    ) -> sqp.Local | None:
        if judge.scores([(*point, *reals.tolist())], level) == [None]:
            return None
        steps = np.diag(_STEP * np.maximum(np.abs(reals), 0.1 * scale))
        places = np.clip([reals, *(reals + steps), *(reals - steps)], self.low, self.high)
        centre, *others = judge.scores([(*point, *place) for place in places.tolist()], level)
        assert centre is not None
        # A side that is invalid or unstable leaves a one-sided difference.
        goals = np.array([(score or centre).goals.means for score in others])
        places = np.array(
            [place if score else reals for place, score in zip(places[1:], others, strict=True)]
        )
        rises, widths = np.subtract(*np.split(goals, 2)), np.subtract(*np.split(places, 2)).diagonal()
        return sqp.Local(centre.goals.means, (rises / np.where(widths > 0, widths, np.inf)[:, None]).T)

    def _descend(
        self, judge: Judge, point: Candidate, level: int, start: sqp.Vector, equal: Sequence[int] = ()
    ) -> sqp.Solution | None:
        used, scale = self._rows.any(axis=1), np.where(start != 0, np.abs(start), self._usual)
        rows, limits = self._rows[used], (self.candidates.lattice.full_limits - self._of_wholes @ point)[used]
        local = functools.partial(self._local, judge, point, level, scale)
        found = sqp.descend(local, start, self.low, self.high, rows, limits, scale, equal, _TOLERANCE)
        return (
            None if not found or (rows @ found.values > limits + 1e-6 * np.abs(rows) @ scale).any() else found
        )

    def _solve(self, point: Candidate, level: int) -> sqp.Solution | None:
        start = self._start(point)
        found = self._descend(self.judge, point, level, start, self.equal)
        if found is None and self.candidates.loads(values := (*point, *start.tolist())):
            stable = self._descend(Loads(self.candidates, values, _START_LOAD), point, 0, start)
            found = stable and self._descend(self.judge, point, level, stable.values, self.equal)
        if found is not None and found.feasible:
            self.reals[point] = found.values
        return found

    def scores(self, points: Sequence[Candidate], level: int) -> list[Score | None]:
        solved = {point: self._solved(point, max(level - _BEHIND, 0)) for point in points}
        usable = {point: found for point, found in solved.items() if found}
        scores = self.judge.scores(
            [(*point, *found.values.tolist()) for point, found in usable.items()], level
        )
        priced = {
            point: _priced(score, found, self.equal)
            for (point, found), score in zip(usable.items(), scores, strict=True)
            if score
        }
        return [priced.get(point) for point in points]

    def known_cost(self, point: Candidate) -> None:
        return None

    def work(self, points: Sequence[Candidate], level: int) -> float:
        return 2 * self.judge.work([(*point, *self._start(point).tolist()) for point in points], level)


def _priced(score: Score, solution: sqp.Solution, equal: Sequence[int]) -> Score:
    """The real parameters can always mend a target that they hold at its limit, so its noise counts as a cost."""
    weights = np.eye(len(score.sizes))
    if solution.feasible:
        weights[1:, 0] = solution.multipliers
        held = 1 + np.union1d(np.flatnonzero(solution.multipliers), equal).astype(int)
        weights[held, held] = 0
    else:
        unequal = 1 + np.array(equal, int)
        weights[unequal, unequal] = np.sign(score.goals.means[unequal])
    goals = Sample(score.goals.means @ weights, score.goals.influence @ weights, score.goals.fitted)
    return Score.of(
        goals,
        np.abs(weights.T) @ score.sizes + (weights.diagonal() == 0) * score.sizes,
        score.values,
        score.metrics,
    )
