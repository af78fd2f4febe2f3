"""Real parameters under constraints on metrics, and quantiles, against the formulas of M/M/1 queues."""

import math

import pytest
from helpers import assert_near, codes, hedging, line
from scipy.optimize import brentq

import jaxpa as pa

LATE = "late_probability <= 0.05"
COSTS = {"a": 1, "b": 2, "c": 4}


def queue(rate):
    return pa.Queue(arrivals=pa.Exponential(rate=1.0), service=pa.Exponential(rate=rate), wait_limit=2.0)


def tandem(a, b, c):
    return line([pa.Exponential(rate=rate) for rate in (a, b, c)], arrivals=pa.Exponential(rate=1.0))


def cheapest(constraint, start=3.0, minimize="rate", **options):
    return pa.optimize(
        queue, parameters={"rate": start}, minimize=minimize, constraints=[constraint], threads=1, **options
    )


def capacities(*constraints, starts=(3.0, 3.0, 3.0)):
    parameters = dict(zip(COSTS, starts, strict=True))
    return pa.optimize(
        tandem, parameters=parameters, minimize="a + 2 * b + 4 * c", constraints=constraints, threads=1
    )


def rate_for(chance):
    """The chance of waiting over 2 is exp(-2 (rate - 1)) / rate."""
    return brentq(lambda rate: math.exp(-2 * (rate - 1)) / rate - chance, 1, 10)


def assert_covers(estimate, truth, cap):
    assert 0 < estimate.half_width <= cap * truth, f"{estimate} is too wide"
    assert estimate.ci[0] <= truth <= estimate.ci[1], f"{estimate} misses {truth}"


def test_the_least_rate_for_a_chance_from_where_nobody_waits():
    best, rate = cheapest(LATE, start=200.0, replications=256), rate_for(0.05)
    assert_covers(best.optimum["rate"], rate, 0.006)
    assert_near(best.constraints[LATE].multiplier, 1 / (0.05 * (2 + 1 / rate)), 0.01)
    assert best.active_constraints == [LATE] and not best.warnings
    assert best.run["search_replications"] == 256
    assert best.history.parameters["rate"][0] == [200]
    assert best.history.parameters["rate"][-1] == [best.optimum["rate"].mean]
    curve = best.trade_off[LATE]
    assert curve[0].value < 0.04 and curve[-1].value > 0.06
    assert [point.objective for point in curve] == pytest.approx([rate_for(p.value) for p in curve], rel=0.01)


def test_a_slack_constraint_leaves_the_optimum_alone():
    target = "late_probability <= 0.5"
    best = cheapest(target, start=0.5, minimize="rate + 10 * late_probability", replications=256)
    assert_covers(
        best.optimum["rate"], brentq(lambda r: 10 * math.exp(2 - 2 * r) * (2 * r + 1) - r**2, 1, 9), 0.006
    )
    assert best.constraints[target].multiplier.mean == 0
    assert not best.active_constraints and not best.trade_off and not best.warnings


def test_a_target_out_of_reach_gives_the_nearest_point():
    best = cheapest(LATE, start=pa.Parameter(1.5, bounds=(1.2, 1.9)), replications=256)
    assert codes(best) == ["infeasible"] and LATE in best.warnings[0].message
    assert best.optimum["rate"] == pa.Estimate.exactly(1.9)
    assert not best.constraints[LATE].met


def test_a_target_that_binds_with_a_bound_is_not_called_free():
    rate = pa.Parameter(3.0, bounds=(rate_for(0.05) + 0.001, 9))
    found = cheapest(LATE, start=rate, replications=256).constraints[LATE]
    assert "costs nothing" not in found.meaning
    assert found.multiplier is None or found.multiplier.mean > 0


@pytest.mark.slow
def test_a_target_beyond_the_budget_is_given_up_early():
    """With rates that sum to 6, the least sojourn time is 3."""
    best = capacities("sojourn_time <= 2.8", "a + b + c <= 6")
    assert codes(best) == ["infeasible"]
    assert [each.mean for each in best.optimum.values()] == pytest.approx([2, 2, 2], rel=0.01)
    assert best.run["search_replications"] < 4096


@pytest.mark.slow
def test_a_start_ten_thousand_times_too_small_is_no_bound():
    parameters = {"point": 1e-4}
    best = pa.optimize(
        lambda point: hedging(point), parameters=parameters, minimize="point", constraints=["backlog <= 0.01"]
    )
    truth = brentq(lambda h: pa.estimate(hedging(h), method="exact").metrics["backlog"].mean - 0.01, 1, 50)
    assert_covers(best.optimum["point"], truth, 0.02)


def test_a_parameter_that_runs_off_is_named():
    best = cheapest(LATE, minimize="-rate", replications=256)
    assert "not_converged" in codes(best) and "ran off to rate" in best.warnings[0].message


@pytest.mark.slow
def test_capacities_follow_the_square_root_rule():
    best = capacities(target := "sojourn_time <= 3", starts=(100.0, 0.5, 30.0))
    root = sum(map(math.sqrt, COSTS.values())) / 3
    for name, cost in COSTS.items():
        assert_covers(best.optimum[name], 1 + root / math.sqrt(cost), 0.004)
    assert_near(best.constraints[target].multiplier, root**2, 0.003)
    assert not best.warnings


@pytest.mark.slow
def test_equalities_and_the_prices_of_linear_constraints():
    best = capacities("sojourn_time == 3", "a == b", "c >= 1.9")
    spare = 2 / (3 - 1 / 0.9)  # of the first two stations
    price = 1.5 * spare**2
    assert_covers(best.optimum["a"], 1 + spare, 0.004)
    assert best.optimum["b"].mean == pytest.approx(best.optimum["a"].mean, abs=1e-12)
    assert best.optimum["c"].ci == pytest.approx((1.9, 1.9))
    for text, truth in {"sojourn_time == 3": price, "a == b": 0.5, "c >= 1.9": 4 - price / 0.81}.items():
        assert_near(best.constraints[text].multiplier, truth, 0.01)


@pytest.mark.slow
def test_a_quantile_as_the_objective():
    # The sojourn time is exponential, so its 95th percentile is log(20) / (rate - 1).
    best = pa.optimize(
        queue, parameters={"rate": 4.0}, minimize="rate + sojourn_time.p95", replications=64, threads=1
    )
    assert_covers(best.optimum["rate"], 1 + math.sqrt(math.log(20)), 0.06)
    assert not best.warnings


@pytest.mark.slow
def test_a_project_that_must_mostly_finish_in_time():
    def project(x, y):
        times = {"a": pa.Exponential(rate=x), "b": pa.Exponential(rate=y)}
        return pa.Project(activities=[pa.Activity(name=name, time=time) for name, time in times.items()])

    target = "makespan.p80 <= 3"
    best = pa.optimize(
        project, parameters={"x": 0.01, "y": 3.0}, minimize="x + y", constraints=[target], replications=2**16
    )
    rate = -math.log(1 - math.sqrt(0.8)) / 3
    for name in "xy":
        assert_covers(best.optimum[name], rate, 0.05)
    assert_near(best.constraints[target].multiplier, 2 * rate / 3, 0.02)


@pytest.mark.slow
def test_a_corner_is_met_and_warned_of():
    def project(x, y):
        return pa.Project(activities=[pa.Activity(name="a", time=10 - x), pa.Activity(name="b", time=9 - y)])

    savings = {name: pa.Parameter(0.0, bounds=(0, 4)) for name in "xy"}
    best = pa.optimize(project, parameters=savings, minimize="x + y", constraints=["makespan <= 7"])
    assert [best.optimum[name].mean for name in "xy"] == pytest.approx([3, 2], abs=0.01)
    assert {"not_converged", "ties"} & set(codes(best))


@pytest.mark.slow
def test_a_precision_is_that_of_the_optimum():
    best = cheapest(LATE, precision=0.0025, replications=256)
    assert_covers(best.optimum["rate"], rate_for(0.05), 0.0025)
    assert best.run["search_replications"] > 256
    short = cheapest(LATE, precision=0.0025, replications=256, max_replications=256)
    assert any("the best rate" in warning.message for warning in short.warnings)


@pytest.mark.slow
def test_more_steps_compile_nothing_more(compilations):
    counts, steps = [], []
    for start in (2.2, 2.2, 500.0):
        before = compilations()
        steps.append(cheapest(LATE, start=start, replications=256).run["iterations"])
        counts.append(compilations() - before)
    assert steps[2] >= steps[1] + 5 and counts[2] <= counts[1]


@pytest.mark.slow
def test_an_objective_that_is_undefined_at_the_start_is_refused():
    with pytest.raises(pa.InputError, match=r"the objective .* NaN or infinite at the start"):
        cheapest(LATE, minimize="log(rate - 5)")
