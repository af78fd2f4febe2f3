"""The deterministic solver behind constraints on metrics, on formulas with known optima."""

import numpy as np
import pytest

from jaxpa.optimization.sqp import Local, descend

COSTS = np.array([1.0, 2, 4])


def tandem(costs=COSTS, limit=3.0, roughness=0.0):
    """The cost of the rates of M/M/1 queues in series, and the excess of their sojourn time."""

    def local(rates):
        if (rates <= 1.01).any():
            return None
        ripple = roughness * np.sin(1e4 * rates)
        values = [costs @ rates, (1 / (rates - 1)).sum() - limit + ripple.sum()]
        return Local(np.array(values), np.array([costs, -(1 + 3 * ripple) / (rates - 1) ** 2]))

    return local


def square_root_rule(costs=COSTS, limit=3.0):
    root = np.sqrt(costs).sum() / limit
    return 1 + root / np.sqrt(costs), root**2


def solved(local, start, low=0.0, high=np.inf, rows=(), limits=(), **options):
    start = np.array(start, float)
    low, high = np.broadcast_to(low, start.shape), np.broadcast_to(high, start.shape)
    return descend(local, start, low, high, np.array(rows), np.array(limits), start, **options)


@pytest.mark.parametrize("start", [(3, 3, 3), (1.02, 1.02, 1.02), (20, 1.05, 9), (30, 30, 30)])
@pytest.mark.parametrize("equal", [(), (0,)])
def test_capacities_follow_the_square_root_rule(start, equal):
    found = solved(tandem(), start, equal=equal, tolerance=1e-4, most_steps=50)
    rates, multiplier = square_root_rule()
    assert found.feasible and found.converged
    assert found.values == pytest.approx(rates, rel=5e-3)
    assert found.multipliers == pytest.approx([multiplier], rel=2e-2)


def test_twenty_parameters_take_few_calls():
    costs = np.linspace(1, 8, 20)
    found = solved(tandem(costs, 20), np.full(20, 3.0))
    assert found.values == pytest.approx(square_root_rule(costs, 20)[0], rel=1e-2)
    assert found.calls <= 25


def test_rough_values_and_gradients_are_tolerated():
    found = solved(tandem(roughness=2e-3), (3, 3, 3))
    assert found.values == pytest.approx(square_root_rule()[0], rel=1e-2)


def test_bounds_and_linear_constraints_hold():
    # With the first rate pinned at 2 and the others equal, each of those has a sojourn time of 1.
    rows = [[0, 1, -1], [0, -1, 1]]
    found = solved(tandem(), (2, 4, 3), low=(2, 0, 0), high=(2, 9, 9), rows=rows, limits=[0, 0])
    assert found.values == pytest.approx([2, 2, 2], rel=3e-3)
    assert found.multipliers == pytest.approx([3], rel=2e-2)


def test_a_slack_constraint_has_no_price():
    found = solved(tandem(), (4, 4, 4), low=2.5)
    assert found.values.tolist() == [2.5] * 3
    assert found.feasible and found.multipliers.tolist() == [0]


def test_where_nothing_is_feasible_it_ends_nearest():
    found = solved(tandem(), (1.2, 1.5, 2.5), rows=[[1, 1, 1]], limits=[5.4])
    assert not found.feasible and found.converged
    assert found.values == pytest.approx([1.8] * 3, rel=1e-2)


@pytest.mark.parametrize("start", [1.0, 40.0])
def test_a_chance_that_is_flat_at_the_start(start):
    def local(x):
        chance = np.clip(6 - x[0], 0, 1)
        return Local(np.array([x[0], chance - 0.1]), np.array([[1.0], [-float(0 < chance < 1)]]))

    found = solved(local, [start], tolerance=1e-4)
    assert found.feasible and found.values == pytest.approx([5.9], rel=2e-3)


def test_a_start_that_is_refused_gives_nothing():
    assert solved(tandem(), (1, 1, 1)) is None
