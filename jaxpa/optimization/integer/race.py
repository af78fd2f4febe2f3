"""Ranking and selection: all candidates run on the same draws, and only those still in doubt get more."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...analysis.intervals import Sample
from .lattice import Candidate
from .scores import SURE, Judge, Score

LIKELY = 2.0  # standard errors, for the one verdict at the end


class Rules(NamedTuple):
    scales: Float[np.ndarray, " goal"]  # by which misses are weighed
    indifference: float  # a relative difference that is not worth more draws
    last_level: int
    work: float = np.inf


class Finish(NamedTuple):
    winner: Candidate
    score: Score
    level: int
    left: dict[Candidate, int]  # the level at which each was last seen
    open: list[Candidate]  # those that may yet be better than the winner


def _merits(scores: Mapping[Candidate, Score], rules: Rules) -> dict[Candidate, Sample]:
    """Of those that may meet the targets, their cost. If none may, how near each comes."""
    hopeful = {point: score.cost() for point, score in scores.items() if not score.misses()}
    return hopeful or {point: score.shortfall(rules.scales) for point, score in scores.items()}


def _best(points: Sequence[Candidate], merits: Mapping[Candidate, Sample]) -> Candidate:
    """The first among equals."""
    least = min(merits[point].means[0] for point in points)
    return next(point for point in points if merits[point].means[0] <= least + 1e-12 * abs(least))


def _survivors(scores: Mapping[Candidate, Score], rules: Rules) -> tuple[list[Candidate], bool]:
    """Those that may be the best, and whether more draws could still change the choice by anything that matters."""
    merits = _merits(scores, rules)
    all_miss = scores[next(iter(merits))].misses()
    if not (safe := [point for point in merits if all_miss or scores[point].meets()]):
        return list(merits), True
    leader = _best(safe, merits)
    small = rules.indifference * (1.0 if all_miss else scores[leader].sizes[0])
    kept, worth_more = [], False
    for point, merit in merits.items():
        gap = merit.minus(merits[leader])
        may_gain = SURE * gap.stderr()[0] - gap.means[0]
        if point == leader or may_gain > 1e-12 * abs(merit.means[0]):
            kept.append(point)
            worth_more |= may_gain > small and not _on_the_limit(scores[point], rules)
    return kept, worth_more


def _on_the_limit(score: Score, rules: Rules) -> bool:
    unsure = np.array(score.unsure(), int) + 1
    return bool(unsure.size and (score.errors <= rules.indifference * score.sizes)[unsure].all())


def _winner(scores: Mapping[Candidate, Score], rules: Rules) -> Candidate:
    merits = _merits(scores, rules)
    for sure in (LIKELY, 0.0):
        if safe := [point for point in merits if scores[point].meets(sure)]:
            return _best(safe, merits)
    return _best(list(merits), {point: scores[point].shortfall(rules.scales) for point in merits})


def race(judge: Judge, points: Sequence[Candidate], level: int, rules: Rules) -> Finish:
    """From that level on, until the winner is clear or the rules stop it. The first point must have a score."""
    alive, left, work = list(dict.fromkeys(points)), dict[Candidate, int](), rules.work
    while True:
        work -= judge.work(alive, level)
        scores = {
            point: score for point, score in zip(alive, judge.scores(alive, level), strict=True) if score
        }
        left |= dict.fromkeys(scores, level)
        alive, worth_more = _survivors(scores, rules)
        if not worth_more or level >= rules.last_level or judge.work(alive, level + 1) > work:
            winner = _winner({point: scores[point] for point in alive}, rules)
            return Finish(winner, scores[winner], level, left, [point for point in alive if point != winner])
        level += 1


def beats(score: Score, other: Score, rules: Rules) -> bool:
    """Whether it is likely to be better, for two scores on the same draws."""
    if score.meets(LIKELY) and not other.meets(LIKELY):
        return True
    if score.meets(0) != other.meets(0):
        return score.meets(0)
    if score.meets(0):
        gap = score.cost().minus(other.cost())
    else:
        gap = score.shortfall(rules.scales).minus(other.shortfall(rules.scales))
    return bool(gap.means[0] + LIKELY * gap.stderr()[0] < -1e-12 * abs(other.objective))
