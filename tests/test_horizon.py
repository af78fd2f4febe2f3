"""Runs that end at a clock time: the option, and the queue's timed form."""

import functools

import event_lists
import numpy as np
import pytest
from helpers import assert_near, codes, exp, hedging, mmm, repair_shop
from scipy.linalg import expm
from scipy.special import gammaincc

import jaxpa as pa
from jaxpa.analysis.settings import Settings
from jaxpa.report.text import as_text

SHIFT = {"warmup": 3.0, "horizon": 12.5, "threads": 1}
LIMIT = 0.5


def desk(gap=1.0, service=1.6, capacity=None, servers=2):
    return pa.Queue(
        arrivals=exp(gap), service=exp(service), servers=servers, capacity=capacity, wait_limit=LIMIT
    )


def plain_runs(queue, replications, start, stop, customers=96):
    """For each replication, from an event list on the same draws: the two sides of each metric, and the stays."""
    paths = pa.sample_paths(queue, length=customers, replications=replications)
    for gaps, services in zip(paths["draws.arrivals"], paths["draws.service"], strict=True):
        waits, arrivals = event_lists.queue(gaps, services, queue.servers, queue.capacity), np.cumsum(gaps)
        assert arrivals[-1] > stop
        came, let_in = (start < arrivals) & (arrivals <= stop), ~np.isnan(waits)
        starts, leaves = (arrivals + waits)[let_in], (arrivals + waits + services)[let_in]
        done, counted = np.sum((start < leaves) & (leaves <= stop)), came & let_in
        busy = np.sum(leaves.clip(start, stop) - starts.clip(start, stop))
        sides = {
            "completed": (done, 1),
            "throughput": (done, stop - start),
            "utilization": (busy, queue.servers * (stop - start)),
            "waiting_time": (waits[counted].sum(), counted.sum()),
            "sojourn_time": ((waits + services)[counted].sum(), counted.sum()),
            "late_probability": (np.sum(waits[counted] > LIMIT), counted.sum()),
            "loss_probability": (np.sum(came & ~let_in), came.sum()),
        }
        yield sides, (waits + services)[counted]


@pytest.mark.parametrize(
    "queue", [desk(), desk(capacity=4), pytest.param(desk(0.3, 4.0, 14, 12), marks=pytest.mark.slow)]
)
def test_each_path_of_a_timed_queue_is_that_of_an_event_list(queue):
    found = pa.estimate(queue, method="none", replications=64, per_replication=True, **SHIFT).samples
    plain = [sides for sides, _ in plain_runs(queue, 64, 3.0, 12.5)]
    assert len(found) == 6 + (queue.capacity is not None)
    for metric, samples in found.items():
        top, bottom = np.array([sides[metric] for sides in plain]).T
        np.testing.assert_allclose(samples[:, 0], top / bottom, atol=1e-12, err_msg=metric)


@functools.cache
def transient(gap, service, capacity, start=3.0, stop=12.5):
    """The metrics of M/M/2 from empty, by the forward equations. Poisson arrivals see the time average."""
    present = np.arange((capacity or 60) + 1)
    busy, size = np.minimum(present, 2), len(present)
    rates = np.diag(np.full(size - 1, 1 / gap), 1) + np.diag(busy[1:] / service, -1)
    integrating = np.block([[rates - np.diag(rates.sum(axis=1)), np.eye(size)], [np.zeros((size, 2 * size))]])
    time = (expm(integrating * stop) - expm(integrating * start))[0, size:]
    seen, ahead = time[:-1] / time[:-1].sum(), np.arange(1, size - 2)
    wait = seen[2:] @ ahead * service / 2
    return {
        "completed": time @ busy / service,
        "throughput": time @ busy / service / (stop - start),
        "utilization": time @ busy / 2 / (stop - start),
        "waiting_time": wait,
        "sojourn_time": wait + service,
        "late_probability": seen[2:] @ gammaincc(ahead, 2 * LIMIT / service),
        "loss_probability": time[-1] / (stop - start),
    }


def true_slopes(metric, capacity):
    ahead, back = 1 + 1e-5, 1 - 1e-5
    in_gap = transient(ahead, 1.6, capacity)[metric] - transient(back, 1.6, capacity)[metric]
    in_service = transient(1.0, 1.6 * ahead, capacity)[metric] - transient(1.0, 1.6 * back, capacity)[metric]
    return {"arrivals.mean": in_gap / 2e-5, "service.mean": in_service / 3.2e-5}


@pytest.mark.parametrize("capacity", [None, pytest.param(4, marks=pytest.mark.slow)])
def test_a_short_shift_meets_the_transient_chain_with_default_options(capacity):
    result = pa.estimate(desk(capacity=capacity), parameters=["arrivals.mean", "service.mean"], **SHIFT)
    for metric, value in result.metrics.items():
        assert_near(value, transient(1.0, 1.6, capacity)[metric], cap=0.01)
        for name, slope in true_slopes(metric, capacity).items():
            assert_near(result.gradients[metric][name], slope, cap=0.05)
    if capacity is None:  # there the path is continuous in these
        assert {each.method for each in result.gradients["utilization"].values()} == {"ipa"}
        assert result.gradients["waiting_time"]["service.mean"].method == "ipa"
        assert result.gradients["late_probability"]["service.mean"].method == "smoothed"


@pytest.mark.slow
def test_ipa_is_called_biased_just_where_it_is():
    queue, names = desk(), ["arrivals.mean", "service.mean"]
    comparison = pa.compare(queue, parameters=names, **SHIFT)
    assert comparison.verdict.ok and comparison.max_path_difference < 1e-9
    assert "exact" not in comparison.methods
    for metric, slopes in comparison.methods["ipa"].gradients.items():
        for name, truth in true_slopes(metric, None).items():
            misses = abs(slopes[name].mean - truth) > 4 * slopes[name].stderr
            assert misses == bool(queue.as_timed().bias("ipa", metric, name)), (metric, name)
            assert_near(comparison.methods["likelihood_ratio"].gradients[metric][name], truth, cap=0.1)


def test_an_event_on_an_edge_counts_as_before_it_despite_rounding():
    queue = pa.Queue(arrivals=0.1, service=0.1)  # departures at 0.2, 0.3, ...
    for warmup, horizon, count in [(0, 0.3, 2), (0, 480, 4799), (0.7, 480, 4793), (0, 479.99, 4798)]:
        found = pa.estimate(queue, method="none", warmup=warmup, horizon=horizon).metrics
        assert found["completed"].mean == pytest.approx(count, abs=1e-9)


@pytest.mark.slow
def test_a_quantile_is_of_all_who_arrive_in_the_window():
    # Bursts put far more customers in some shifts than the mean gap foretells.
    gaps = pa.Hyperexponential(probabilities=[0.95, 0.05], means=[0.05, 19.05])
    queue = pa.Queue(arrivals=gaps, service=exp(0.5))
    stays = np.concatenate([each for _, each in plain_runs(queue, 128, 3.0, 12.5, customers=400)])
    result = pa.estimate(queue, method="none", metrics=["sojourn_time.p90"], replications=128, **SHIFT)
    assert result.metrics["sojourn_time.p90"].mean == pytest.approx(np.quantile(stays, 0.9), rel=3e-3)


def test_a_result_says_that_it_ended_at_a_clock_time():
    result = pa.estimate(desk(), method="none", replications=64, **SHIFT)
    run = pa.read_json(result.to_json()).run
    assert (run.horizon, run.warmup, run.length, run.unit, run.steady_state) == (
        12.5,
        3,
        9.5,
        "time units",
        False,
    )
    assert "to clock time 12.5, measured from 3" in as_text(result)


def test_a_model_whose_length_is_a_time_takes_a_horizon_as_it_is():
    options = {"method": "none", "replications": 64, "warmup": 50}
    assert (
        pa.estimate(hedging(3.0), horizon=200, **options).metrics
        == pa.estimate(hedging(3.0), length=150, **options).metrics
    )


def test_an_overloaded_queue_still_has_a_shift():
    result = pa.estimate(desk(service=3.0), method="none", **SHIFT)
    assert_near(result.metrics["completed"], transient(1.0, 3.0, None)["completed"], cap=0.01)
    assert codes(result) == ["unstable"]


@pytest.mark.parametrize(
    ("file", "flags", "expected"),
    [
        ({"length": 500, "warmup": 100}, {"horizon": 8}, (None, 0, 8)),
        ({"horizon": 8, "warmup": 1}, {"length": 500}, (500, None, None)),
        ({"horizon": 8, "warmup": 1}, {"horizon": 16}, (None, 1, 16)),
        ({"horizon": 8}, {"warmup": 2}, (None, 2, 8)),
        ({"length": 500, "warmup": 100}, {"length": 9}, (9, 100, None)),
    ],
)
def test_a_flag_replaces_the_end_that_a_file_gives(file, flags, expected):
    settings = Settings.of(file, flags)
    assert (settings.length, settings.warmup, settings.horizon) == expected


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mmm(0.5), {"length": 10}, "horizon and length both"),
        (mmm(0.5), {"warmup": 8}, "warmup = 8 must be below horizon = 8"),
        (mmm(0.5), {"horizon": 0}, "horizon = 0"),
        (mmm(0.5), {"horizon": np.inf}, "horizon = inf"),
        (mmm(0.5), {"horizon": 1e20}, "above the limit"),
        (mmm(0.5), {"method": "exact"}, "a horizon asks for a finite run"),
        (mmm(0.5), {"sampling": "sobol"}, "sobol sampling needs a fixed number of steps"),
        (mmm(0.5), {"dtype": "float32"}, "use float64"),
        (mmm(0.5), {"replications": 1}, "gives no interval"),
        (mmm(0.5), {"horizon": None, "metrics": ["completed"]}, "give a horizon"),
        (pa.Queue(arrivals=0, service=1), {}, "never reach the horizon"),
        (pa.Queue(arrivals=pa.Trace(values=[1, 2]), service=1), {}, "traces"),
        (repair_shop(), {}, "MarkovChain has no clock"),
    ],
)
def test_what_cannot_run_to_a_horizon_is_refused(model, options, message):
    with pytest.raises(pa.InputError, match=message):
        pa.estimate(model, **{"horizon": 8, **options})


def test_an_objective_in_the_count_needs_a_horizon_from_the_file_or_the_call(tmp_path):
    text = 'model = "queue"\narrivals = 1\nservice = "s"\n[parameters]\ns = 2\n[objective]\nmaximize = "completed"\n'
    (tmp_path / "shift.toml").write_text(text)
    with pytest.raises(pa.InputError, match="give a horizon"):
        pa.optimize(pa.load(tmp_path / "shift.toml"))
    (tmp_path / "shift.toml").write_text(text + "[run]\nhorizon = 9\n")
    study = pa.load(tmp_path / "shift.toml")
    with pytest.raises(pa.InputError, match="takes no horizon"):
        pa.optimize(study, single_run=True)
    points = pa.sweep(study, {"s": [2, 4]}, method="none").points
    assert [point.metrics["completed"].mean for point in points] == [4, 2]


@pytest.mark.slow
def test_the_best_speed_for_a_shift_is_that_of_the_transient_chain():
    grid = np.linspace(0.7, 1.7, 101)
    best = grid[np.argmax([transient(1.0, service, 4)["completed"] - 2 / service for service in grid])]
    found = pa.optimize(
        lambda gap, service: desk(gap, service, capacity=4),
        parameters={"gap": pa.Parameter(0.9, bounds=(1, 1)), "service": pa.Parameter(2.5, bounds=(0.3, 4))},
        maximize="completed - 2 / service",
        **SHIFT,
    )
    assert 0.7 < best < 1.7
    assert found.optimum["gap"] == pa.Estimate.exactly(1.0)
    assert np.shape(found.history.parameters["gap"]) == np.shape(found.history.parameters["service"])
    assert_near(found.optimum["service"], best, cap=0.02, truth_error=0.003)


@pytest.mark.slow
def test_the_pure_functions_take_a_horizon(x64):
    queue, sizes = desk(), {"warmup": 3.0, "horizon": 12.5, "replications": 64}
    expected = pa.estimate(queue, metrics=["completed", "utilization"], **sizes)
    assert pa.simulate(queue, **sizes)["completed"] == pytest.approx(expected.metrics["completed"].mean)
    _, gradient = pa.value_and_gradient(queue, "utilization", **sizes)
    assert gradient.service.mean == pytest.approx(expected.gradients["utilization"]["service.mean"].mean)
