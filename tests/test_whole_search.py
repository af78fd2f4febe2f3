"""The search over whole numbers by itself, on functions with known optima and made-up noise."""

import itertools

import numpy as np
import pytest

import jaxpa as pa
from jaxpa.analysis.intervals import Sample
from jaxpa.optimization.integer.descent import Descent
from jaxpa.optimization.integer.lattice import Lattice
from jaxpa.optimization.integer.race import Rules, race
from jaxpa.optimization.integer.scores import Score


class Formula:
    """Each goal has noise of its own for each candidate, whose variance each level halves."""

    def __init__(self, goals, noise=0.0):
        self.goals, self.noise, self.levels = goals, np.array(noise), {}

    def scores(self, points, level):
        return [self._score(point, level) for point in points]

    def _score(self, point, level):
        self.levels[point] = max(level, self.levels.get(point, 0))
        truth = np.array(self.goals(np.array(point)), float)
        draws = np.random.default_rng(np.add(point, 10**6)).normal(size=(2**level, 64, len(truth)))
        return Score.of(Sample.of_values(truth + 8 * self.noise * draws.mean(axis=0)), 1 + 0 * truth, {}, {})

    def known_cost(self, point):
        return None

    def work(self, points, level):
        return len(points) * 2**level


def lattice(start, bounds, *constraints):
    parameters = {f"x{i}": pa.Parameter(x, bounds, integer=True) for i, x in enumerate(start)}
    return Lattice(pa.Study(dict, parameters), constraints)


def search(judge, region):
    start = region.nearest(region.given)
    rules = Rules(np.ones(len(judge.goals(np.array(start)))), 1e-4, last_level=10)
    descent = Descent(judge, region, start, rules, lambda point: None)
    descent.roughly()
    return descent.to_the_end()


def enumerated(goals, region):
    points = region.among(itertools.product(*map(range, region.low, region.high + 1)))
    return min(goals(np.array(x))[0] for x in points if max(goals(np.array(x))[1:], default=0) <= 0)


@pytest.mark.parametrize(
    ("start", "constraint"),
    [
        ((0, 0, 0), "x0 + x1 + x2 == 17"),
        ((12, 12, 12), "5*x0 + x1 + 2*x2 <= 31"),
        ((0, 0, 0), "5*x0 + 0.7*x1 + 2*x2 <= 23.5"),
        ((1, 1, 1), "4*x0 + x1 + 2*x2 == 26"),
        ((3, 5, 4), "3*x0 + 5*x1 + 7*x2 == 62"),
        ((1, 9, 2), "3*x0 + 5*x1 + 7*x2 == 62"),
    ],
)
def test_a_budget_is_spent_as_enumeration_would(start, constraint):
    def goals(x):
        return [np.sum([9, 1, 3] / (1.0 + x))]

    region = lattice(start, (0, 12), constraint)
    assert search(Formula(goals), region).score.objective == pytest.approx(enumerated(goals, region))


def test_a_dear_unit_takes_the_place_of_many_cheap_ones():
    def goals(x):
        return [6.5 * x[0] + x[1], 2.5 / (1 + x[0]) + 3 / (1 + x[1]) - 0.7]

    region = lattice((3, 40), (0, 40))
    assert search(Formula(goals), region).score.objective == pytest.approx(enumerated(goals, region))


@pytest.mark.parametrize("slopes", [(7,), (7, 3), (1,) * 7])
def test_a_ridge_is_followed(slopes):
    """Each unit of the first pays only with `slopes` more units of the others."""

    def goals(x):
        return [x[0] + np.sum(x[1:] / slopes) - (len(x) + 0.5) * min(x[0], *(x[1:] / slopes), 9)]

    finish = search(Formula(goals), lattice((1, *slopes), (1, 80)))
    assert finish.winner == (9, *(9 * slope for slope in slopes))


def test_few_sightings_of_an_event_do_not_prove_a_target():
    """Five sightings are over two standard errors short of ten, yet ten expected give five or fewer one time in 15."""
    sightings = 64.0 * (np.arange(64) < 5)
    score = Score.of(Sample.of_values(np.column_stack([0 * sightings, sightings - 10])), np.ones(2), {}, {})
    assert score.goals.means[1] < -2 * score.errors[1]
    assert score.unsure(2) == [0]


def test_targets_that_are_flat_at_the_start_are_found_without_bounds():
    needs = np.array([300, 7, 45, 120, 2, 64, 33, 9])

    def goals(x):
        return [x.sum(), *(0.8 - np.clip(0.82 + 0.05 * (x - needs), 0, 1))]

    finish = search(Formula(goals, [0, *[0.01] * 8]), lattice([1] * 8, (1, np.inf)))
    assert finish.winner == tuple(needs)


def test_without_a_feasible_point_the_nearest_wastes_nothing():
    def goals(x):
        return [x.sum(), 0.9 - x[0] / 10, 0.35 - x[1] / 10]

    finish = search(Formula(goals), lattice((1, 7), (0, 7)))
    assert finish.winner == (7, 4)
    assert finish.score.misses()


def test_a_race_spends_its_draws_where_the_choice_is_close():
    costs = [0.0, 0.004, 0.05, 0.3, 1.0]
    judge = Formula(lambda x: [costs[x[0]]], noise=0.01)
    finish = race(judge, [(4,), (3,), (2,), (1,), (0,)], 0, Rules(np.ones(1), 1e-4, last_level=12))
    assert (finish.winner, finish.open) == ((0,), [])
    assert judge.levels[(3,)] == judge.levels[(4,)] == 0
    assert judge.levels[(2,)] <= 2 < 4 <= judge.levels[(1,)]


def test_a_race_keeps_open_what_it_cannot_decide():
    judge = Formula(lambda x: [x[0], 0.1 * (1 - x[0])], noise=[0, 0.01])
    finish = race(judge, [(3,), (2,), (1,), (0,)], 0, Rules(np.ones(2), 1e-4, last_level=4))
    assert (finish.winner, finish.open, finish.level) == ((2,), [(1,)], 4)


def test_constraints_that_leave_no_whole_number_are_refused():
    region = lattice((1, 1), (0, 9), "2*x0 + 4*x1 == 7")
    with pytest.raises(pa.InputError, match=r"no whole numbers satisfy .*2\*x0"):
        region.nearest(region.given)
