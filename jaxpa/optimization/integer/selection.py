"""The last word, on draws that the search has not seen: the winner, its runners-up, and what is in doubt."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.errors import Notice, some_of
from ..goals import Goals, Target
from .lattice import Candidate, Lattice
from .race import LIKELY, Finish, Rules, race
from .scores import Judge, Score

_OPEN, _WORSE, _CHEAPER = 12, 3, 2  # how many rivals of each kind go on
_SHOWN = 5
_LEAST_LEVEL, _CURVE_LEVEL = 5, 3  # the reader wants sharper figures than the choice needs
_TRADED, _LEVELS = 4, 4  # targets whose trade-off is given, and its points to each side


def finalists(finish: Finish, seen: Mapping[Candidate, Score]) -> list[Candidate]:
    """The winner and those still open, then the best that lost, and the cheaper ones that only just miss."""
    scales = np.maximum(finish.score.sizes, 1e-300)

    def miss(point: Candidate) -> float:
        return float((seen[point].goals.means / scales)[1:].max(initial=0))

    def cost(point: Candidate) -> tuple[float, int]:
        return seen[point].objective, int(np.abs(np.subtract(point, finish.winner)).sum())

    others = [point for point in seen if point != finish.winner and point not in finish.open]
    # Who lasted longer was closer, and early scores are noisy.
    worse = sorted(
        (p for p in others if not seen[p].misses()), key=lambda p: (-finish.left.get(p, 0), cost(p))
    )
    cheaper = sorted(
        (p for p in others if seen[p].misses() and cost(p)[0] < finish.score.objective), key=miss
    )
    return [finish.winner, *sorted(finish.open, key=cost)[:_OPEN], *worse[:_WORSE], *cheaper[:_CHEAPER]]


class Selection:
    def __init__(self, judge: Judge, points: Sequence[Candidate], rules: Rules, goals: Goals) -> None:
        self.judge, self.goals = judge, goals
        first = min(_LEAST_LEVEL, rules.last_level)
        while first and judge.work(points, first) > rules.work / 2:
            first -= 1
        self.finish = finish = race(judge, points, first, rules)
        self.winner, self.score = finish.winner, finish.score
        self._capped, self._finer = finish.level >= rules.last_level, rules.indifference / 2
        rivals = [self._rival(point, level) for point, level in finish.left.items() if point != self.winner]
        self.rivals = sorted(rivals, key=lambda each: (not each["tied"], abs(each["difference"].mean)))

    def _rival(self, point: Candidate, level: int) -> dict[str, Any]:
        score, winner = self.judge.scores([point, self.winner], level)
        assert score is not None and winner is not None
        gap = score.cost().minus(winner.cost())
        feasible = None if score.unsure(LIKELY) and not score.misses(LIKELY) else score.meets(LIKELY)
        no_worse = gap.means[0] <= LIKELY * gap.stderr()[0] + 1e-12 * abs(winner.objective)
        return {
            "values": dict(score.values),
            "difference": gap.over(self.goals.sign).estimates()[0],
            "feasible": feasible,
            "tied": bool(feasible is not False and no_worse),
        }

    def runners_up(self) -> list[dict[str, Any]]:
        return self.rivals[:_SHOWN]

    def _texts(self, places: Sequence[int]) -> list[str]:
        return list(dict.fromkeys(self.goals.targets[i].text for i in places))

    def missed(self) -> list[str]:
        return self._texts(self.score.missed(LIKELY))

    def warnings(self, lattice: Lattice) -> list[Notice]:
        if missed := self.missed():
            message = (
                f"no whole numbers that were found within the bounds meet {some_of(missed)}; these come nearest. "
                "Widen the bounds, or loosen the target"
            )
            return [Notice("infeasible", message)]
        option = "a larger max_replications" if self._capped else f"a precision of {self._finer:g}"
        advice, found = f"{option} spends more on it", []
        if unsure := self.score.unsure(LIKELY):
            found.append(
                f"the best candidate is too close to {some_of(self._texts(unsure))} to say that it is met; {advice}"
            )
        # Those of exactly the same cost are simply other optima.
        tied = [each for each in self.rivals if each["tied"] and any(np.abs(each["difference"].ci) > 1e-12)]
        if tied:
            rival, ours = tied[0], self.score.values
            change = some_of(
                [f"{k} = {rival['values'][k]}" for k in lattice.names if rival["values"][k] != ours[k]]
            )
            gain = max(-self.goals.sign * end for each in tied for end in each["difference"].ci)
            why = (
                "is too close to a target to say whether it is met"
                if rival["feasible"] is None
                else ("cannot be told from the best")
            )
            more = f", like {len(tied) - 1} more" if len(tied) > 1 else ""
            found.append(
                f"the candidate with {change} {why}{more}; these could be better by up to {gain:.2g}, "
                f"and {advice}"
            )
        return [Notice("too_close", message) for message in found]


def binding(
    targets: Sequence[Target], best: Score, seen: Mapping[Candidate, Score], winner: Candidate
) -> list[int]:
    """The places of the targets that rule out a cheaper point next to the winner, the tightest first."""
    found = np.zeros(len(targets), bool)
    for point, score in seen.items():
        if score.objective < best.objective and np.abs(np.subtract(point, winner)).max() == 1:
            found |= score.goals.means[1:] > 0
    margins = (best.goals.means / np.maximum(best.sizes, 1e-300))[1:]
    return sorted(np.flatnonzero(found | (margins > 0)).tolist(), key=lambda i: -margins[i])


def trade_off(
    judge: Judge, goals: Goals, places: Sequence[int], seen: Mapping[Candidate, Score], winner: Candidate
) -> dict[str, list[dict[str, Any]]]:
    """For some targets, the candidates around the winner that no other beats both in cost and in that target."""
    # A point that the search only passed through is seldom the cheapest for its level.
    offsets = {point: np.abs(np.subtract(point, winner)) for point in seen}
    seen = {p: seen[p] for p, offset in offsets.items() if offset.max() <= 1 or np.count_nonzero(offset) == 1}
    found = {}
    for i in places[:_TRADED]:
        target = goals.targets[i]
        others_met = [p for p, score in seen.items() if (np.delete(score.goals.means[1:], i) <= 0).all()]
        front = _front({point: seen[point] for point in [winner, *others_met]}, i)
        cheaper = sum(seen[point].objective < seen[winner].objective for point in front)
        points = list(dict.fromkeys([winner, *front[max(cheaper - _LEVELS, 0) : cheaper + _LEVELS + 1]]))
        scores = {
            p: score for p, score in zip(points, judge.scores(points, _CURVE_LEVEL), strict=True) if score
        }
        found[target.text] = [
            {
                "values": dict(score.values),
                "objective": goals.sign * score.objective,
                "value": float(target.value({**goals.given, **score.values, **score.metrics})),
            }
            for score in map(scores.__getitem__, _front(scores, i))
        ]
    return {text: points for text, points in found.items() if len(points) > 1}


def _front(scores: Mapping[Candidate, Score], i: int) -> list[Candidate]:
    """Cheapest first, each surely better for the target than the one before."""
    front: list[Candidate] = []
    for point in sorted(scores, key=lambda point: tuple(scores[point].goals.means[[0, 1 + i]])):
        gap = scores[point].goals.minus(scores[front[-1]].goals) if front else None
        if gap is None or gap.means[1 + i] + LIKELY * gap.stderr()[1 + i] < 0:
            front.append(point)
    return front
