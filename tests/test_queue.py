import event_lists
import numpy as np
import pytest
from helpers import assert_near, codes, exp, mmm, shared_data

import jaxpa as pa

SOJOURN = {"metrics": ["sojourn_time"], "replications": 1024}


@pytest.mark.parametrize(
    ("theta", "time", "slope"),
    [(50, 50.047893, 1.005267), (125, 131.518565, 1.280018), (200, 310.822511, 5.312963)],
)
def test_mm5_meets_erlangs_formula(theta, time, slope):
    queue = pa.Queue(arrivals=exp(50), service=exp(theta), servers=5)
    result, exact = (
        pa.estimate(queue, parameters=["service.mean"], method=method, **SOJOURN)
        for method in ("auto", "exact")
    )
    assert_near(result.metrics["sojourn_time"], time, cap=0.003)
    assert_near(result.gradients["sojourn_time"]["service.mean"], slope, cap=0.006)
    assert exact.metrics["sojourn_time"].mean == pytest.approx(time, abs=1e-6)
    assert exact.gradients["sojourn_time"]["service.mean"].mean == pytest.approx(slope, abs=1e-6)
    assert not result.warnings


@pytest.mark.parametrize(
    ("theta", "time", "slope"),
    [
        (112.8379, (99.993, 0.005), (0.88618, 0.00004)),
        (282.0948, (251.232, 0.012), (0.92177, 0.00007)),
        (451.3517, (452.86, 0.07), (1.9506, 0.0015)),
    ],
)
def test_erlang_gaps_and_weibull_service(theta, time, slope):
    queue = pa.Queue(
        arrivals=pa.Erlang(phases=3, mean=100), service=pa.Weibull(shape=2, scale=theta), servers=5
    )
    result = pa.estimate(queue, parameters=["service.scale"], **SOJOURN)
    assert_near(result.metrics["sojourn_time"], time[0], 0.001, time[1])
    assert_near(result.gradients["sojourn_time"]["service.scale"], slope[0], 0.003, slope[1])


def test_the_textbook_trace():
    path = shared_data("ssq1.dat")
    queue = pa.Queue(
        arrivals=pa.Trace(values=pa.read_log(path, 1, timestamps=True), timestamps=True),
        service=pa.Trace(values=pa.read_log(path, 2)),
    )
    metrics = pa.estimate(queue, method="none").metrics
    assert (metrics["waiting_time"].mean, metrics["sojourn_time"].mean) == pytest.approx(
        (18.593993, 25.718844), abs=5e-7
    )
    assert metrics["waiting_time"].stderr == 0


@pytest.mark.parametrize(("servers", "capacity"), [(1, None), (3, None), (12, None), (2, 2), (2, 5), (3, 15)])
def test_paths_equal_an_event_list_simulation(servers, capacity):
    whole = pa.Empirical(values=[0, 1, 2, 3]), pa.Empirical(values=np.arange(3 * servers + 1))
    paths = pa.sample_paths(
        pa.Queue(arrivals=whole[0], service=whole[1], servers=servers, capacity=capacity),
        length=400,
        replications=4,
    )
    for r in range(4):
        waits = event_lists.queue(paths["draws.arrivals"][r], paths["draws.service"][r], servers, capacity)
        np.testing.assert_array_equal(np.where(paths["lost"][r], np.nan, paths["wait"][r]), waits)
    assert paths["lost"].any() == (capacity is not None)


def test_a_finite_run_is_exactly_its_paths():
    queue = mmm(0.9, 3)
    result = pa.estimate(
        queue, warmup=37, length=101, replications=70, seed=5, per_replication=True, method="none"
    )
    paths = pa.sample_paths(queue, length=138, replications=70, seed=5)
    waits = np.array(
        [
            event_lists.queue(*draws, 3)
            for draws in zip(paths["draws.arrivals"], paths["draws.service"], strict=True)
        ]
    )
    np.testing.assert_allclose(result.samples["waiting_time"][:, 0], waits[:, 37:].mean(axis=1), atol=1e-11)
    assert result.metrics["waiting_time"].stderr == pytest.approx(
        waits[:, 37:].mean(axis=1).std(ddof=1) / 70**0.5
    )
    last = np.maximum.accumulate(
        paths["draws.arrivals"].cumsum(axis=1) + waits + paths["draws.service"], axis=1
    )
    assert result.metrics["throughput"].mean == pytest.approx(
        101 / (last[:, -1] - last[:, 36]).mean(), rel=1e-12
    )


def test_a_finite_capacity_gets_the_likelihood_ratio():
    result, exact = (
        pa.estimate(pa.load("loss"), replications=1024),
        pa.estimate(pa.load("loss"), method="exact"),
    )
    assert exact.gradients["loss_probability"]["mu"].mean == pytest.approx(-0.127417, abs=1e-6)
    assert exact.metrics["loss_probability"].mean == pytest.approx(0.085114, abs=1e-6)
    for metric, value in exact.metrics.items():
        assert_near(result.metrics[metric], value.mean, cap=0.003)
        assert_near(result.gradients[metric]["mu"], exact.gradients[metric]["mu"].mean, cap=0.006)
        assert result.gradients[metric]["mu"].method == "likelihood_ratio"
    assert not result.warnings


def test_forcing_ipa_on_a_finite_capacity_warns():
    result = pa.estimate(pa.load("loss"), method="ipa", replications=256)
    assert codes(result) == ["biased_estimator"]
    assert result.gradients["loss_probability"]["mu"].mean == 0
    slope = result.gradients["sojourn_time"]["mu"]
    assert (
        abs(slope.mean - pa.estimate(pa.load("loss"), method="exact").gradients["sojourn_time"]["mu"].mean)
        > 20 * slope.stderr
    )


def late(gap, service, limit):
    """M/M/2."""
    load = service / gap / 2
    return 2 * load**2 / (1 + load) * np.exp((1 / gap - 2 / service) * limit)


@pytest.mark.parametrize("method", ["auto", "likelihood_ratio"])
def test_the_derivative_of_the_late_probability(method):
    names = ["arrivals.mean", "service.mean", "wait_limit"][: 3 if method == "auto" else 2]
    result = pa.estimate(
        mmm(0.7, 2, wait_limit=1.5),
        metrics=["late_probability"],
        parameters=names,
        method=method,
        replications=1024,
    )
    assert_near(result.metrics["late_probability"], late(1, 1.4, 1.5), cap=0.003)
    for name, step in zip(names, 1e-6 * np.eye(3), strict=False):
        slope = result.gradients["late_probability"][name]
        at = np.array([1, 1.4, 1.5])
        assert_near(slope, (late(*at + step) - late(*at - step)) / 2e-6, cap=0.015)
        assert slope.method == ("smoothed" if method == "auto" else method)


def test_differences_step_in_where_nothing_else_is_valid():
    queue = pa.Queue(arrivals=exp(1.0), service=0.8, capacity=1)
    result = pa.estimate(queue, metrics=["loss_probability"], parameters=["service"], replications=256)
    slope = result.gradients["loss_probability"]["service"]
    assert_near(slope, 1 / 1.8**2, cap=0.02)  # Erlang's loss formula holds for any service times
    assert (slope.method, codes(result)) == ("finite_difference", ["finite_difference"])


def test_quantiles_of_the_sojourn_time():
    names = ["sojourn_time.p50", "sojourn_time.p99", "waiting_time.p30"]
    result = pa.estimate(mmm(0.5), metrics=names, parameters=["service.mean"], replications=256, length=4000)
    for name, level in zip(names, (0.5, 0.99), strict=False):
        assert_near(result.metrics[name], -np.log(1 - level), cap=0.01)
        assert_near(result.gradients[name]["service.mean"], -4 * np.log(1 - level), cap=0.05)
    assert result.metrics["waiting_time.p30"].mean == 0  # half of all customers do not wait


def test_pollaczek_khinchine():
    queue = pa.Queue(arrivals=exp(2.0), service=pa.Gamma(shape=0.7, scale=1.5))
    result, exact = (
        pa.estimate(queue, method=method, length=4000, **SOJOURN) for method in ("auto", "exact")
    )
    assert exact.metrics["sojourn_time"].mean == pytest.approx(
        1.05 + 0.5 * 0.7 * 1.7 * 1.5**2 / (2 * (1 - 0.525))
    )
    for name, slope in exact.gradients["sojourn_time"].items():
        assert_near(result.gradients["sojourn_time"][name], slope.mean, cap=0.01)


def test_the_local_expression_is_exact_on_its_interval_and_no_further():
    def fresh(theta):
        paths = pa.sample_paths(mmm(theta / 3, 3), length=60, seed=2)
        return (
            event_lists.queue(paths["draws.arrivals"][0], paths["draws.service"][0], 3)
            + paths["draws.service"][0]
        ).mean()

    expression = pa.local_expression(mmm(0.8, 3), "service.mean", length=60, seed=2)
    low, high = expression.interval
    assert low < 2.4 < high
    inside = np.linspace(low, high, 100)
    np.testing.assert_allclose(expression(inside), [fresh(theta) for theta in inside], rtol=1e-12)
    for outside in (low - 1e-5, high + 1e-5):
        assert abs(expression(outside) - fresh(outside)) > 1e-9


def test_five_hundred_servers():
    queue = mmm(0.9, 500)
    result = pa.estimate(
        queue,
        metrics=["sojourn_time"],
        parameters=["service.mean"],
        warmup=6000,
        length=4000,
        replications=32,
    )
    assert_near(
        result.metrics["sojourn_time"],
        pa.estimate(queue, method="exact").metrics["sojourn_time"].mean,
        cap=0.005,
    )


class Lateness(pa.Model):
    time: pa.Distribution
    due: float
    quantiles = {"late": pa.Ratio("late")}  # noqa: RUF012

    def init(self):
        return 0.0

    def step(self, state, draws):
        return state, {"late": draws["time"] - self.due}


QUANTILES = {"method": "none", "replications": 64, "length": 4000, "warmup": 0}


@pytest.mark.parametrize("due", [5.0, 1.0, 0.9])
def test_quantiles_of_an_output_that_can_be_negative(due):
    found = pa.estimate(Lateness(time=exp(1.0), due=due), metrics=["late.p5", "late.p95"], **QUANTILES)
    for level in (5, 95):
        assert_near(found.metrics[f"late.p{level}"], -np.log(1 - level / 100) - due, cap=0.02)


@pytest.mark.parametrize(
    ("values", "truth"), [([3600, 3600, 3600, 3601], 3600), ([1e-12, 1e-9, 1e-8, 9], 1e-12)]
)
def test_a_quantiles_interval_covers_what_a_bin_cannot_tell_apart(values, truth):
    queue = pa.Queue(arrivals=1e4, service=pa.Empirical(values=values))
    found = pa.estimate(queue, metrics=["sojourn_time.p5"], **QUANTILES).metrics["sojourn_time.p5"]
    assert found.ci[0] <= truth <= found.ci[1] and found.mean >= 0 and found.half_width < 1e-3 * max(values)


def test_a_likelihood_ratio_in_a_constant_is_refused():
    queue = pa.Queue(arrivals=pa.Exponential(mean=2), service=1.0)
    with pytest.raises(pa.InputError, match="needs a density, which Constant lacks"):
        pa.estimate(queue, method="likelihood_ratio", length=10, warmup=0)
