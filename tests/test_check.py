"""The check that follows a search, where the search alone is biased. All truths are those of M/M/1 queues."""

import jax.numpy as jnp
import optax
import pytest
from helpers import assert_near, codes, exp, line

import jaxpa as pa

SMALL = {"replications": 64, "length": 1000}


def server(mu):
    return pa.Queue(arrivals=exp(1.0), service=pa.Exponential(rate=mu))


def best_rate(price, low=1.02, **options):
    """1 / (mu - 1) + price mu is least at 1 + 1 / sqrt(price)."""
    options = SMALL | {"minimize": f"sojourn_time + {price} * mu"} | options
    return pa.optimize(server, parameters={"mu": pa.Parameter(2.0, (low, 5))}, **options)


@pytest.mark.slow
def test_an_optimum_at_load_091():
    result = best_rate(100)
    assert_near(result.optimum["mu"], 1.1, cap=0.001)
    assert (result.run["check"], result.warnings) == ("corrected", [])


@pytest.mark.slow
def test_a_bound_that_the_search_hovers_above():
    result = best_rate(100, low=1.105, runs=8)
    assert result.optimum["mu"].mean == pytest.approx(1.105, rel=1e-9)
    assert (result.active_constraints, result.warnings) == (["mu >= 1.105"], [])


@pytest.mark.slow
def test_two_stations_in_heavy_traffic_share_a_budget():
    def stations(a, b):
        return line([pa.Exponential(rate=a), pa.Exponential(rate=b)], arrivals=exp(1.0))

    rates = {"a": pa.Parameter(1.5, (1.01, 3)), "b": pa.Parameter(1.1, (1.01, 3))}
    result = pa.optimize(
        stations, parameters=rates, minimize="sojourn_time", constraints=["a + 4 * b <= 5.3"], runs=8, **SMALL
    )
    assert_near(result.optimum["a"], 1.1, cap=0.002)
    assert_near(result.optimum["b"], 1.05, cap=0.002)
    assert (result.active_constraints, result.warnings) == (["a + 4 * b <= 5.3"], [])


@pytest.mark.slow
def test_wide_differences_near_full_load():
    result = best_rate(100, method="finite_difference", difference_step=0.05, runs=8)
    assert_near(result.optimum["mu"], 1.1, cap=0.002)


@pytest.mark.slow
def test_a_corner_of_the_objective_is_inside_the_interval():
    result = best_rate(0, minimize=lambda m, p: m["sojourn_time"] + 9 * jnp.abs(p["mu"] - 1.7), runs=4)
    assert_near(result.optimum["mu"], 1.7, cap=0.002)
    assert not result.warnings


def test_an_optimizer_that_needs_the_value_and_never_shortens_its_step():
    result = best_rate(1, optimizer=optax.polyak_sgd(), runs=8, iterations=200)
    assert_near(result.optimum["mu"], 2.0, cap=0.002)


@pytest.mark.slow
def test_an_optimizer_that_stalls_is_not_believed():
    stalling = optax.chain(
        optax.noisy_sgd(1e-3, eta=1e-6, key=0), optax.contrib.reduce_on_plateau(patience=1, rtol=0.5)
    )
    result = best_rate(4, optimizer=stalling, runs=4, iterations=100)
    assert result.history["parameters"]["mu"][-1][0] > 1.9
    assert_near(result.optimum["mu"], 1.5, cap=0.005)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optax.lbfgs(), "exact function"),
        (optax.chain(optax.sgd(0.1), optax.scale_by_backtracking_linesearch(5)), "exact function"),
        (optax.lookahead(optax.sgd(0.1), 5, 0.5), "two sets of parameters"),
        (optax.constant_schedule(0.1), "such as a schedule"),
        ("adam", "not an Optax transformation"),
    ],
)
def test_what_cannot_drive_a_search_is_refused(optimizer, message):
    with pytest.raises(pa.InputError, match=message):
        best_rate(1, optimizer=optimizer)


@pytest.mark.slow
def test_the_gradients_warnings_reach_the_result():
    """The best second station is as fast as the first, where their events tie."""

    def stations(time):
        return line([1.0, time], 0)

    parameters = {"time": pa.Parameter(2.0, (1, 3))}
    result = pa.optimize(stations, parameters=parameters, maximize="throughput", runs=2, **SMALL)
    assert result.optimum["time"].mean == pytest.approx(1) and "ties" in codes(result)
