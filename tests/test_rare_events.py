"""Rare and long events, events that are never seen, and slopes and effects that a straight line gets wrong."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_near, codes, exp, line, mmm
from known_models import ByMaximum, Lindley, Scalar

import jaxpa as pa
from jaxpa.core.precision import enable_x64
from jaxpa.estimators.continuity import Continuity
from jaxpa.report.sections import effect_sentence
from jaxpa.report.text import as_text

SMALL = {"replications": 256}
LOSS = {"metrics": ["loss_probability"], "parameters": ["service.mean"]}


def waiting(mean, square):
    """Pollaczek and Khinchine, at rate 1."""
    return square / (2 * (1 - mean))


def press(chance, repair):
    station = pa.Station(name="press", service=exp(0.7), failure_probability=chance, repair=exp(repair))
    return pa.Line(arrivals=exp(1.0), stations=[station])


@pytest.mark.slow
def test_rare_breakdowns_with_default_options():
    result = pa.estimate(
        press(5e-5, 2000.0), metrics=["sojourn_time"], parameters=["stations.press.service.mean"]
    )
    assert_near(result.metrics["sojourn_time"], 1003.65, cap=0.05)
    assert_near(result.gradients["sojourn_time"]["stations.press.service.mean"], 5022.5, cap=0.05)
    assert not result.warnings


def test_one_long_job_in_a_log():
    times = np.append(np.full(19_999, 0.5), 2000)
    model = pa.Queue(arrivals=exp(1.0), service=times)
    result = pa.estimate(model, metrics=["waiting_time"], method="none", replications=1024)
    assert_near(result.metrics["waiting_time"], waiting(times.mean(), np.mean(times**2)), cap=0.08)
    assert not result.warnings


class Breaking(Scalar):
    gap: pa.Distribution
    coin: pa.Distribution
    chance: float

    def step(self, wait, draws):
        wait = pa.later(0.0, wait + jnp.where(draws["coin"] < self.chance, 5000.0, 0.5) - draws["gap"])
        return wait, {"y": wait}


def test_a_rare_event_that_only_the_run_itself_meets():
    model = Breaking(gap=exp(1.0), coin=pa.Uniform(low=0, high=1), chance=1e-5)
    result = pa.estimate(model, method="none")
    assert_near(result.metrics["y"], waiting(0.55, 250.25), cap=0.08)
    assert result.run["warmup"] > 10_000


def test_a_rare_event_that_is_soon_forgotten_leaves_the_warm_up_alone():
    class Spiked(ByMaximum):
        def observe(self, wait, draws):
            return wait + 1e4 * pa.later(0.0, draws["gap"] - 12)

    result = pa.estimate(Spiked(gap=exp(1.0), service=exp(0.5)), method="none")
    assert_near(result.metrics["y"], 0.5 + 1e4 * math.exp(-12), cap=0.02)
    assert result.run["warmup"] <= 256


@pytest.mark.slow
def test_a_chain_with_slow_events():
    events = [
        pa.Event(name="tick", rate=1.0, change={}),
        pa.Event(name="fail", rate=2e-5, change={"down": 1}, when=lambda s: s["down"] == 0),
        pa.Event(name="mend", rate=1e-4, change={"down": -1}, when=lambda s: s["down"] == 1),
    ]
    chain = pa.MarkovChain(initial={"down": 0}, events=events, cost=lambda s: s["down"])
    assert_near(pa.estimate(chain, method="none").metrics["cost"], 1 / 6, cap=0.04)


def test_an_event_beyond_the_reach_of_the_run_is_warned_of():
    options = {"metrics": ["sojourn_time"], "method": "none", "length": 500, **SMALL}
    assert codes(pa.estimate(press(1e-10, 1e7), **options)) == ["initial_bias", "rare_event"]
    assert codes(pa.estimate(press(1e-10, 1e7), warmup=0, **options)) == ["rare_event"]
    assert codes(pa.estimate(press(1e-10, 1.0), **options)) == []


def test_an_event_that_was_never_seen_gets_a_bound():
    model = mmm(0.5, capacity=25)
    result = pa.estimate(model, precision=0.05, max_replications=512, **LOSS, **SMALL)
    exact, loss = pa.estimate(model, method="exact", **LOSS), result.metrics["loss_probability"]
    assert loss.ci[0] == 0 < exact.metrics["loss_probability"].mean < loss.ci[1] < 1e-4
    slope, truth = (each.gradients["loss_probability"]["service.mean"] for each in (result, exact))
    assert slope.ci[0] < truth.mean < slope.ci[1]
    assert codes(result) == ["rare_event", "precision_not_met"] and not result.run["precision_met"]
    assert str(loss).startswith("below ") and pa.read_json(result.to_json()) == result


def test_an_event_that_was_seldom_seen_is_warned_of():
    result = pa.estimate(mmm(0.5, capacity=16), **LOSS, **SMALL)
    loss = result.metrics["loss_probability"]
    assert codes(result) == ["rare_event"] and loss.mean > 0 and loss.ci[0] < 0.5**17 < loss.ci[1]


def test_a_true_zero_is_no_rare_event():
    result = pa.estimate(line([exp(1.0)] * 2, 1), method="none", length=200, **SMALL)
    assert (
        result.metrics["blocked.s1"].ci == result.metrics["starved.s0"].ci == (0, 0) and not result.warnings
    )


def test_a_users_output_or_derivative_that_nothing_moved():
    class Guarded(Lindley):
        limit: float

        def step(self, wait, draws):
            wait = super().step(wait, draws)[0]
            return wait, {
                "on_time": wait <= self.limit,
                "cost": wait + pa.later(0.0, wait - self.limit),
                "none": 0.0,
            }

    model = Guarded(gap=exp(1.0), service=exp(0.5), limit=30.0)
    result = pa.estimate(model, parameters=["limit"], length=200, **SMALL)
    never, unmoved = (w.message for w in result.warnings if w.code == "rare_event")
    assert "moved on_time," in never and "cost in limit was zero" in unmoved
    assert result.metrics["on_time"].ci[0] < 1 - 0.5 * math.exp(-30) and result.metrics["none"].ci == (0, 0)


@pytest.mark.slow
def test_a_very_skewed_time_is_warned_of():
    model = pa.Queue(arrivals=exp(1.0), service=pa.Lognormal(mean=0.7, sd=3.5))
    result = pa.estimate(model, metrics=["waiting_time"], parameters=["service.sd"], seed=20, **SMALL)
    assert "rare_event" in codes(result) and result.run["warmup"] >= 2**16


def test_skewed_totals_that_no_source_foretells_are_warned_of():
    class Inverse(Lindley):
        def observe(self, wait, draws):
            return 1 / draws["gap"] ** 2

    result = pa.estimate(
        Inverse(gap=exp(1.0), service=exp(0.5)), method="none", warmup=0, length=100, **SMALL
    )
    assert {"heavy_tail", "rare_event"} & set(codes(result))


class Compounding(Scalar):
    years: pa.Distribution
    rate: float

    def step(self, state, draws):
        return state, {"y": jnp.exp(self.rate * draws["years"])}


@pytest.mark.parametrize(("rate", "warnings"), [(0.7, ["heavy_tail"]), (0.1, [])])
def test_a_heavy_tail_that_the_step_makes(rate, warnings):
    """The output is Pareto, with index 1 / rate."""
    model = Compounding(years=exp(1.0), rate=rate)
    assert codes(pa.estimate(model, method="none", warmup=0, length=100, **SMALL)) == warnings
    with enable_x64(True):
        assert Continuity(model).tail_index(["y"]) == pytest.approx(1 / rate, rel=1e-3)


class Pipeline(pa.Model):
    order: pa.Distribution

    def init(self):
        return jnp.zeros(300)

    def step(self, under_way, draws):
        return jnp.append(under_way[1:], draws["order"]), {"delivered": under_way[0]}


def test_a_long_delay_does_not_pass_for_a_steady_state():
    result = pa.estimate(Pipeline(order=exp(1.0)), method="none", replications=64, length=1000)
    assert_near(result.metrics["delivered"], 1, cap=0.01)


def test_a_run_that_ends_within_a_cycle_says_so():
    class Weekly(Scalar):
        order: pa.Distribution

        def step(self, state, draws):
            return state, {"y": (draws["index"] % 7 == 0) * (1 + 1e-3 * draws["order"])}

    cut, whole = (
        pa.estimate(Weekly(order=exp(1.0)), method="none", replications=64, length=n) for n in (1000, 980)
    )
    assert (codes(cut), codes(whole)) == (["cycle"], [])
    assert_near(whole.metrics["y"], 1.001 / 7, cap=1e-4)


def quantile_slope(load, level, **options):
    name = f"waiting_time.p{level}"
    return pa.estimate(mmm(load), metrics=[name], parameters=["service.mean"], **options).gradients[name][
        "service.mean"
    ]


def test_a_quantile_on_an_atom_near_its_edge():
    assert quantile_slope(0.498, 50, **SMALL).mean == 0


@pytest.mark.slow
def test_a_quantiles_slope_in_heavy_traffic():
    assert_near(quantile_slope(0.98, 95, length=200_000, replications=64), 7489, cap=0.1)


def test_the_likelihood_ratio_is_as_precise_with_a_warmup():
    model = pa.Queue(arrivals=pa.Exponential(rate=3), service=pa.Exponential(rate=2), servers=2, capacity=5)
    options = {"metrics": ["loss_probability"], "parameters": ["service.rate"], **SMALL}
    steady, finite = (
        pa.estimate(model, warmup=warmup, **options).gradients["loss_probability"]["service.rate"]
        for warmup in (None, 1000)
    )
    assert_near(finite, -0.127417, cap=0.01)
    assert finite.stderr < 1.2 * steady.stderr


@pytest.mark.slow
def test_scores_that_restart_still_give_the_finite_runs_slope():
    options = {"warmup": 0, "length": 1000, "replications": 2**17, "metrics": ["sojourn_time"]}
    scored, pathwise = (pa.estimate(mmm(0.6), method=m, **options) for m in ("likelihood_ratio", "ipa"))
    found, truth = (each.gradients["sojourn_time"]["service.mean"] for each in (scored, pathwise))
    assert scored.run["score_memory"] == "regenerative"
    assert_near(found, truth.mean, cap=0.003, truth_error=truth.stderr)


def effect(model, **options):
    return pa.estimate(model, metrics=["waiting_time"], **options).effects["waiting_time"]


def test_a_large_effect_is_measured_and_a_small_one_is_called_rough():
    def wait(load, servers=1):
        return pa.estimate(mmm(load, servers), method="exact", parameters=[]).metrics["waiting_time"].mean

    hall = effect(mmm(0.96, 250), method="exact")["1% faster service"]
    assert hall.mean == pytest.approx(100 * (wait(0.96 * 0.99, 250) / wait(0.96, 250) - 1))
    assert effect_sentence("it", "wait", hall) == f"it gives {-hall.mean:.0f}% less wait"
    busy = effect(mmm(0.9), length=20_000, **SMALL)["1% faster service"]
    assert_near(busy, 100 * (wait(0.891) / wait(0.9) - 1), cap=0.02)
    calm = effect(mmm(0.5), method="exact")["1% faster service"]
    assert effect_sentence("it", "wait", calm) == "it gives about 3% less wait"
    assert "1% faster arrivals overloads" in as_text(pa.estimate(mmm(0.995), method="exact"))


def test_a_tiny_slope_is_printed_and_a_rounding_error_is_not():
    result = pa.estimate(pa.Queue(arrivals=exp(2e14), service=exp(1e14)), method="exact")
    assert str(result.gradients["utilization"]["arrivals.mean"]) == "-2.5e-15"
    assert str(result.gradients["throughput"]["service.mean"]) == "0"
    assert str(pa.Estimate(-1e-14, 1e-15, (-1.2e-14, -0.8e-14))) == "-1.00e-14 ± 0.20e-14"


def test_an_effect_that_cannot_settle_is_a_lower_bound_and_says_so():
    result = pa.estimate(mmm(0.9895), metrics=["waiting_time"], replications=64, max_warmup=2**14)
    effect = result.effects["waiting_time"]["1% faster arrivals"]
    assert effect.method == "unsettled" and 0 < effect.mean < 1979  # the truth, by the formula
    assert any("1% faster arrivals" in warning.message for warning in result.warnings)
    assert effect_sentence("it", "wait", effect).startswith("it gives at least ")
