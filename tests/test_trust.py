"""Steady state, intervals, stopping, warnings, verdicts and variance reduction."""

import numpy as np
import pytest
from helpers import assert_near, codes, exp, hedging, line, mmm, reentrant
from own_models import InventoryWithRule, StockoutFine, WrongRule, inventory
from scipy import optimize

import jaxpa as pa

SOJOURN = {"metrics": ["sojourn_time"], "parameters": ["service.mean"]}


def both(result):
    return result.metrics["sojourn_time"], result.gradients["sojourn_time"]["service.mean"]


def covered(load, seeds, **options):
    """How often the intervals of M/M/1's sojourn time and of its derivative hold the truth."""
    truths = load / (1 - load), 1 / (1 - load) ** 2
    results = [both(pa.estimate(mmm(load), seed=seed, **SOJOURN, **options)) for seed in range(seeds)]
    return np.mean(
        [
            [each.ci[0] <= truth <= each.ci[1] for each, truth in zip(pair, truths, strict=True)]
            for pair in results
        ],
        axis=0,
    )


def test_many_short_replications_in_heavy_traffic_reach_the_steady_state():
    steady, from_empty = (
        pa.estimate(mmm(0.9), length=100, replications=16384, warmup=w, **SOJOURN) for w in (None, 100)
    )
    for found, finite, truth in zip(both(steady), both(from_empty), (9, 100), strict=True):
        assert_near(found, truth, cap=0.02)
        assert finite.ci[1] < 0.9 * truth
    assert steady.run["steady_state"] and steady.run["warmup"] >= 2048 and not steady.warnings


@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(o, marks=pytest.mark.slow)
            for o in (
                {"replications": 1, "length": 50_000},
                {"sampling": "antithetic"},
                {"control_variates": True},
            )
        ),
    ],
    ids=["plain", "batch_means", "antithetic", "control_variates"],
)
def test_intervals_cover(options):
    # A true 95% interval falls below 88% of 150 seeds less than once in a thousand tries.
    assert covered(0.6, 150, **{"replications": 256, "length": 500} | options).min() >= 0.88


def test_a_budget_that_runs_out_says_so():
    assert codes(pa.estimate(mmm(0.99), max_warmup=256, replications=256, length=200, **SOJOURN)) == [
        "initial_bias"
    ]


def test_precision_is_met_or_said_not_to_be():
    met = pa.estimate(mmm(0.7), precision=0.005, replications=64, length=2000, **SOJOURN)
    assert all(each.half_width <= 0.005 * each.mean for each in both(met))
    assert met.run["precision_met"] and 64 < met.run["replications"] < 50_000
    missed = pa.estimate(
        mmm(0.7), precision=1e-5, max_replications=512, replications=64, length=500, **SOJOURN
    )
    assert codes(missed) == ["precision_not_met"] and missed.run["replications"] == 512


def test_a_true_zero_does_not_run_for_ever():
    result = pa.estimate(
        mmm(0.5),
        metrics=["throughput"],
        parameters=["service.mean"],
        precision=0.01,
        replications=64,
        length=2000,
    )
    assert result.run["precision_met"] and result.run["replications"] == 64


def test_an_overloaded_model_is_refused_or_warned_of():
    with pytest.raises(pa.InputError, match=r"station 's1' has load 1.25"):
        pa.estimate(line([exp(1.0), exp(2.5)], arrivals=exp(2.0)))
    assert codes(pa.estimate(mmm(1.2), warmup=0, length=500, replications=64, **SOJOURN)) == ["unstable"]


def lu_kumar():
    """Each station's load is 0.7, yet the two classes with priority are never served together."""
    return reentrant("ABBA", (10.0, 1 / 0.6, 10.0, 1 / 0.6), 1.0, policy=["c3", "c1", "c2", "c0"])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (line([exp(1.0)] * 2, 0, exp(1.4)), {}),
        (line([exp(1.0)] * 2, 0, exp(1.4)), {"metrics": ["throughput"]}),
        (line([exp(1.0)] * 2, 0, exp(1.4)), {"warmup": 0}),
        (lu_kumar(), {"metrics": ["wip"]}),
        (hedging(1.0, 2.0), {}),
    ],
    ids=["blocked", "throughput_only", "finite", "priority", "overproduction"],
)
def test_instability_that_loads_do_not_show(model, options):
    assert "unstable" in codes(pa.estimate(model, method="none", replications=64, length=2000, **options))


def test_heavy_traffic_is_not_taken_for_instability():
    assert not pa.estimate(
        line([exp(1.0)] * 2, 0, exp(1.55)), method="none", replications=64, length=2000
    ).warnings


def test_heavy_tails_and_ties_are_warned_of():
    options = {"warmup": 0, "length": 200, "replications": 64, "metrics": ["sojourn_time"]}
    assert "heavy_tail" in codes(
        pa.estimate(
            pa.Queue(arrivals=exp(9), service=pa.Pareto(shape=1.8, scale=1)), method="none", **options
        )
    )
    assert codes(pa.estimate(line([1.0, 1.0], arrivals=exp(2.0)), **options)) == ["ties"]
    assert codes(pa.estimate(line([1.0, 1.1], arrivals=exp(2.0)), **options)) == []


def test_a_users_model_meets_its_formula():
    decay = optimize.brentq(lambda g: np.exp(-10 * g) - (1 - 8 * g), 1e-3, 0.12)
    slope = pa.estimate(inventory(), parameters=["target"], replications=512).gradients["cost"]["target"]
    assert_near(slope, 1 - 10 * np.exp(-decay * 40), cap=0.02)


def verdict(kind, seed=0):
    return pa.compare(
        inventory(kind), parameters=["target", "capacity"], replications=256, length=2000, seed=seed
    )


@pytest.mark.slow
def test_compare_flags_a_discontinuous_model_and_a_wrong_rule():
    jumping = verdict(StockoutFine)
    assert (jumping.verdict["code"], codes(jumping)) == (
        "disagrees",
        ["finite_difference", "biased_estimator"],
    )
    assert verdict(WrongRule).verdict["code"] == "rule_mismatch"


@pytest.mark.slow
def test_compare_seldom_raises_a_false_alarm():
    assert sum(not verdict(InventoryWithRule, seed).verdict["ok"] for seed in range(60)) <= 1


def test_variance_reduction_reduces_variance():
    options = {"replications": 512, "length": 2000, **SOJOURN}
    plain = both(pa.estimate(mmm(0.5), **options))[0]
    for option in ({"sampling": "antithetic"}, {"control_variates": True}):
        reduced = both(pa.estimate(mmm(0.5), **options, **option))[0]
        assert_near(reduced, 1.0, cap=0.003)
        assert reduced.stderr < 0.9 * plain.stderr


@pytest.mark.slow
def test_sobol_points_cut_a_projects_variance_tenfold_and_cover():
    def makespan(**options):
        return pa.estimate(pa.load("project"), method="none", **options).metrics["makespan"]

    truth, sobol = (
        makespan(replications=2**17, sampling="sobol", seed=999),
        [makespan(sampling="sobol", seed=seed) for seed in range(40)],
    )
    assert_near(makespan(replications=2**17), truth.mean, cap=0.001)
    assert np.var([each.mean for each in sobol]) < makespan().stderr ** 2 / 10
    assert np.mean([each.ci[0] <= truth.mean <= each.ci[1] for each in sobol]) >= 0.82


def test_a_sweep_pairs_its_differences():
    result = pa.sweep(
        mmm(0.5), {"service.mean": [0.5, 0.52]}, metrics=["sojourn_time"], replications=256, length=2000
    )
    first, second = result.points
    assert_near(second["differences"]["sojourn_time"], 0.52 / 0.48 - 1, cap=0.01)
    assert second["differences"]["sojourn_time"].stderr < first["metrics"]["sojourn_time"].stderr / 5
    assert_near(first["gradients"]["sojourn_time"]["service.mean"], 4, cap=0.01)
    buffers = pa.sweep(
        line([exp(1.0)] * 2, 0),
        {"stations.s1.buffer": [0, 1]},
        metrics=["throughput"],
        replications=256,
        length=2000,
    )
    assert_near(buffers.points[1]["differences"]["throughput"], 3 / 4 - 2 / 3, cap=0.01)
    assert pa.read_json(buffers.to_json()) == buffers


@pytest.mark.slow
def test_a_metric_that_stands_still_while_the_system_fills_does_not_end_the_warm_up():
    """At first nobody is lost, nobody waits and nothing is blocked, whenever the run began."""
    options = {"method": "none", "replications": 64, "length": 2000}
    full = pa.estimate(mmm(1.25, capacity=200), metrics=["loss_probability"], **options)
    assert_near(full.metrics["loss_probability"], 0.2, cap=0.03)
    filled = pa.estimate(line([exp(1.0), exp(1.25)], 300), metrics=["blocked.s0"], **options)
    assert_near(filled.metrics["blocked.s0"], 0.2, cap=0.03)
    hall = mmm(0.9, 200)
    found, exact = (
        pa.estimate(hall, metrics=["waiting_time"], **options | {"method": m}) for m in ("none", "exact")
    )
    assert_near(found.metrics["waiting_time"], exact.metrics["waiting_time"].mean, cap=0.25)
    assert found.run["warmup"] >= 1024 and not full.warnings + filled.warnings
