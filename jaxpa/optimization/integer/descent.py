"""The search: long moves on few draws, and then the neighbours on as many as it takes to tell them apart."""

from collections.abc import Callable, Sequence

import numpy as np

from .lattice import FEW, Candidate, Lattice
from .race import LIKELY, Finish, Rules, beats, race
from .scores import Judge, Score
from .surrogate import Surrogate, probes

_MOST_ROUNDS = 200
_REACH = 8  # of the probes, or the parameter's own size if that is more
_WIDE_REACHES = (64, 512, 4096)
_FINE_LEVELS = (2, 4)
_AHEAD = 2  # levels beyond the probes', up to which their proposals race
_MOST_NEIGHBOURS = 1000


class Descent:
    def __init__(
        self,
        judge: Judge,
        lattice: Lattice,
        start: Candidate,
        rules: Rules,
        moved: Callable[[Candidate], object],
    ) -> None:
        self.judge, self.lattice, self.rules, self._moved = judge, lattice, rules, moved
        self.best, self._visited = start, {start}
        self._level = 0  # the highest at which the best has been scored

    def _score(self, point: Candidate, level: int) -> Score:
        (score,) = self.judge.scores([point], level)
        assert score is not None
        return score

    def cut_short(self) -> bool:
        return len(self._visited) >= _MOST_ROUNDS

    def misses(self) -> bool:
        return not self._score(self.best, self._level).meets(0)

    def _worth_trying(self, points: Sequence[Candidate]) -> list[Candidate]:
        """If costs are known without simulating, only a cheaper point can beat one that meets the targets."""
        points, cost = self.lattice.among(points), self.judge.known_cost(self.best)
        if cost is None or not self._score(self.best, self._level).meets():
            return points
        return [point for point in points if (self.judge.known_cost(point) or 0) < cost - 1e-12 * abs(cost)]

    def _take(self, finish: Finish, sure: float) -> bool:
        """Move to the winner, if it is new and better by that many standard errors."""
        if finish.winner == self.best:
            self._level = max(self._level, finish.level)
        if finish.winner in self._visited or self.cut_short():
            return False
        level = finish.left[self.best]
        # One that dropped out early has lost to somebody, and the winner has not.
        if level == finish.level and not beats(finish.score, self._score(self.best, level), self.rules, sure):
            return False
        self.best, self._level = finish.winner, finish.level
        self._visited.add(self.best)
        self._moved(self.best)
        return True

    def _surrogate(self, level: int, reach: Sequence[int]) -> tuple[Surrogate, list[Candidate]]:
        points = [self.best, *probes(self.lattice, self.best, reach)]
        scores = dict(zip(points, self.judge.scores(points, level), strict=True))
        usable = {point: score for point, score in scores.items() if score}
        return Surrogate.of(self.lattice, self.best, usable, self.rules.scales), list(usable)

    def _proposals(self, surrogate: Surrogate, level: int) -> list[Candidate]:
        """With margins that a race of that level can confirm, and with none. Where the model errs, it is corrected."""
        base = self._score(self.best, max(level, self._level))
        margin = np.append(0, 2.5 * self._score(self.best, level).errors[1:] / 2 ** (_AHEAD / 2))
        found = surrogate.proposals(base.goals.means + margin)
        if not margin.any():
            return found
        for point, score in zip(found[:1], self.judge.scores(found[:1], level), strict=True):
            if score:
                found += surrogate.path(score.goals.means - surrogate.change(point) + margin)[-1:]
        return [*found, *surrogate.within(2).path(base.goals.means)[-1:]]

    def _round(self, level: int, reach: Sequence[int], more: Sequence[Candidate] = ()) -> bool:
        surrogate, probed = self._surrogate(level, reach)
        points = self._worth_trying([*self._proposals(surrogate, level), *more, *probed])
        rules = self.rules._replace(last_level=min(level + _AHEAD, self.rules.last_level))
        rules = rules._replace(work=rules.work / 8)
        return self._take(race(self.judge, [self.best, *points], level, rules), LIKELY)

    def _wide_round(self) -> bool:
        """A chance may be flat for a long way, and may move only if several parameters do."""
        lattice = self.lattice
        for far in _WIDE_REACHES:
            corners = [lattice.nearest(tuple(x + step for x in self.best)) for step in (far, -far)]
            if self._round(0, [far] * len(self.best), corners):
                return True
        return False

    def roughly(self) -> None:
        while self._round(0, np.maximum(np.abs(self.best), _REACH).tolist()) or (
            self.misses() and self._wide_round()
        ):
            pass

    def _finely(self) -> None:
        for level in _FINE_LEVELS:
            near = probes(self.lattice, self.best, [2] * len(self.best))
            if level > self.rules.last_level or self.judge.work(near, level) > self.rules.work / 2:
                return
            while self._round(level, [2] * len(self.best)):
                pass

    def _neighbours(self) -> list[Candidate]:
        points = self._worth_trying(self.lattice.neighbours(self.best))
        surrogate, _ = self._surrogate(0, [2] * len(self.best))
        base = self._score(self.best, self._level)
        if len(points) > _MOST_NEIGHBOURS:
            points.sort(key=lambda point: float(surrogate.merit(base.goals.means + surrogate.change(point))))
        return points[:_MOST_NEIGHBOURS]

    def to_the_end(self) -> Finish:
        """Until no neighbour is better. Returns that last race."""
        if len(self.best) > FEW:  # else the neighbours have every small move
            self._finely()
        while True:
            finish = race(self.judge, [self.best, *self._neighbours()], 0, self.rules)
            if not self._take(finish, LIKELY):
                return finish
            self.roughly()
