"""The search: long moves on few draws, and then the neighbours on as many as it takes to tell them apart."""

from collections.abc import Callable, Sequence

import numpy as np

from .lattice import FEW, Candidate, Lattice, moved
from .race import Finish, Rules, beats, race
from .scores import Judge, Score
from .surrogate import Goals, Surrogate, probes

_MOST_MOVES = 200
_REACH = 8  # of the first probes, or the parameter's own size if that is more
_WIDE_REACHES = (64, 512, 4096)
_FINE_LEVELS = (2, 4)
_AHEAD = 2  # levels beyond the probes', at the least, up to which their proposals race
_MARGIN = 2.5  # standard errors, by which proposals keep away from a target
_PROMISING = 6  # probes that race beside the proposals
_MOST_NEIGHBOURS = 1000


def _reach(point: Candidate) -> list[int]:
    return [max(abs(x), _REACH) for x in point]


class Descent:
    def __init__(
        self,
        judge: Judge,
        lattice: Lattice,
        start: Candidate,
        rules: Rules,
        on_move: Callable[[Candidate], object],
    ) -> None:
        self.judge, self.lattice, self.rules, self._on_move = judge, lattice, rules, on_move
        self.best, self._moves = start, 0
        self._levels = {start: 0}  # the highest at which each has been the best

    def _score(self, point: Candidate, level: int) -> Score:
        (score,) = self.judge.scores([point], level)
        assert score is not None
        return score

    def _base(self) -> Score:
        return self._score(self.best, self._levels[self.best])

    def cut_short(self) -> bool:
        return self._moves >= _MOST_MOVES

    def _cheaper(self, points: Sequence[Candidate]) -> list[Candidate]:
        """If costs are known without simulating, only these can beat a point that meets the targets."""
        if (cost := self.judge.known_cost(self.best)) is None:
            return list(points)
        return [point for point in points if (self.judge.known_cost(point) or 0) < cost - 1e-12 * abs(cost)]

    def _take(self, finish: Finish) -> bool:
        """Move to the winner if it is likely to be better. Going back takes more draws than were seen there."""
        is_news, level = finish.level > self._levels.get(finish.winner, -1), finish.left[self.best]
        if finish.winner == self.best and is_news:
            self._levels[self.best] = finish.level
        if finish.winner == self.best or not is_news or self.cut_short():
            return False
        # One that dropped out early has lost to somebody, and the winner has not.
        if level == finish.level and not beats(finish.score, self._score(self.best, level), self.rules):
            return False
        self.best, self._levels[finish.winner], self._moves = finish.winner, finish.level, self._moves + 1
        self._on_move(self.best)
        return True

    def _surrogate(
        self, centre: Candidate, level: int, reach: Sequence[int]
    ) -> tuple[Surrogate, list[Candidate]]:
        points = [centre, *probes(self.lattice, centre, reach)]
        scores = dict(zip(points, self.judge.scores(points, level), strict=True))
        usable = {point: score for point, score in scores.items() if score}
        return Surrogate.of(self.lattice, centre, usable, self.rules.scales), list(usable)

    def _aim(self) -> Goals:
        """The goals at the best point, with a margin that a race of its level can confirm."""
        base = self._base()
        return base.goals.means + np.append(0, _MARGIN * base.errors[1:])

    def _proposals(self, surrogate: Surrogate, level: int) -> list[Candidate]:
        """Where the boldest shows the model to be off, it is corrected by as much."""
        aim = self._aim()
        found = surrogate.proposals(aim)
        if len(aim) > 1 and found and (score := self.judge.scores(found[:1], level)[0]):
            change = score.goals.means - self._score(self.best, level).goals.means
            found += surrogate.path(aim + change - surrogate.change(found[0]))[-1:]
        return found

    def _round(self, level: int, reach: Sequence[int], more: Sequence[Candidate] = ()) -> bool:
        surrogate, probed = self._surrogate(self.best, level, reach)
        last = level + _AHEAD
        if len(self.rules.scales) > 1:
            # Common draws make the effects sharp, but not the distance to a target. That gets half as many again.
            last = min(max(last, level + len(probed).bit_length() - 2), self.rules.last_level)
            self._levels[self.best] = max(self._levels[self.best], last)
        promising = surrogate.ranked(self.lattice.among(probed[1:]), self._aim())[:_PROMISING]
        points = self.lattice.among(
            [*self._proposals(surrogate, max(last - _AHEAD, level)), *more, *promising]
        )
        return self._try(points, level, last)

    def _try(self, points: Sequence[Candidate], level: int, last: int) -> bool:
        """A short race. While the best seems to meet the targets, it is too early to pay for being sure."""
        points = self._cheaper(points) if self._base().meets(0) else points
        rules = self.rules._replace(last_level=min(last, self.rules.last_level))
        finish = race(self.judge, [self.best, *points], level, rules)
        own = self._score(self.best, finish.left[self.best])
        if finish.winner != self.best and own.meets(0) and own.objective < finish.score.objective:
            return False
        return self._take(finish)

    def _wide_round(self) -> bool:
        """A chance may be flat for a long way, and may move only if several parameters do."""
        for far in _WIDE_REACHES:
            corners = [self.lattice.nearest(tuple(x + step for x in self.best)) for step in (far, -far)]
            if self._round(0, [far] * len(self.best), corners):
                return True
        return False

    def _across(self, i: int, step: int) -> list[Candidate]:
        """With one parameter held a unit away: the others at their best, and points further along that line."""
        there, reach = moved(self.best, i, step), _reach(self.best)
        if not self.lattice.contains(there) or not (score := self.judge.scores([there], 0)[0]):
            return []
        reach[i] = 0
        surrogate, _ = self._surrogate(there, 0, reach)
        change = score.goals.means - self._score(self.best, 0).goals.means
        ends = surrogate.proposals(self._aim() + change)
        lines = [self.best + times * np.subtract(end, self.best) for end in ends[:1] for times in (2, 4)]
        return [*ends, *(tuple(point.tolist()) for point in lines)]

    def _ridge_round(self) -> bool:
        """One more repairer may pay only with seven more machines, and one more machine only with more of all."""
        if len(self.best) == 1:
            return False
        best = np.array(self.best)
        least = np.abs(best[best != 0]).min(initial=_REACH**2)
        factors = 0.5, 0.75, 1 - 1 / least, 1 + 1 / least, 1.5, 2
        together = [best + 1, best - 1, *(np.round(factor * best).astype(int) for factor in factors)]
        points = [tuple(point.clip(self.lattice.low, self.lattice.high).tolist()) for point in together]
        if len(best) <= FEW:
            points += [point for i in range(len(best)) for step in (-1, 1) for point in self._across(i, step)]
        return self._try(self.lattice.among(points), 0, max(_AHEAD, self._levels[self.best]))

    def roughly(self, far: float = np.inf) -> None:
        """Many parameters are dear to probe, so their reach follows the last move, and the small ones are left."""
        while far > 1:
            before, reach = self.best, [int(min(each, far)) for each in _reach(self.best)]
            if not (self._round(0, reach) or (self._base().misses() and self._wide_round())):
                return
            if len(before) > FEW and not self._base().misses():
                far = np.abs(np.subtract(self.best, before)).max()

    def _finely(self) -> None:
        units = [1] * len(self.best)
        for level in _FINE_LEVELS:
            work = self.judge.work(probes(self.lattice, self.best, units), level)
            if level > self.rules.last_level or work > self.rules.work / 2:
                return
            while self._round(level, units):
                pass

    def _neighbours(self) -> list[Candidate]:
        # Where the objective is flat, a few draws show no slope, and a far point may be better than a near one.
        reach = _reach(self.best) if len(self.best) <= FEW else [2] * len(self.best)
        surrogate, probed = self._surrogate(self.best, 0, reach)
        points = self.lattice.among([*self.lattice.neighbours(self.best), *probed[1:]])
        points = surrogate.ranked(points, self._aim())
        cheaper = self._cheaper(points)[:_MOST_NEIGHBOURS]
        if self._base().meets():
            return cheaper
        return [*cheaper, *points[: 4 * _PROMISING], *surrogate.path(self._aim())[-1:]]

    def to_the_end(self) -> Finish:
        """Until no neighbour is better. Returns that last race."""
        while True:
            while self._ridge_round():
                self.roughly()
            if len(self.best) > FEW:  # else the neighbours have every small move
                self._finely()
            finish = race(self.judge, [self.best, *self._neighbours()], 0, self.rules)
            if not self._take(finish):
                return finish
            if len(self.best) <= FEW:
                self.roughly()
