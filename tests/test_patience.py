"""Queues with patience or infinite servers, and the service metrics of any queue."""

import numpy as np
import plain_queue
import pytest
from helpers import assert_near, codes, exp, mmm

import jaxpa as pa
from experiments.services import CASES

slow = pytest.mark.slow
BY_NAME = ["delay_probability", "service_level", "queue_length", "wip"]


def whole_numbers(servers, capacity, unit=1.0, patience=True):
    """Times that tie often. With a `unit` such as 0.1, they do so only but for rounding."""
    gaps, service, endures = (pa.Empirical(values=unit * np.arange(top)) for top in (4, 4 * servers + 1, 6))
    return pa.Queue(
        arrivals=gaps,
        service=service,
        servers=servers,
        capacity=capacity,
        patience=endures if patience else None,
        wait_limit=2 * unit,
    )


def plain_runs(queue, customers, replications):
    paths = pa.sample_paths(queue, length=customers, replications=replications)
    gaps, services = paths["draws.arrivals"], paths["draws.service"]
    patiences = paths.get("draws.patience", np.full(gaps.shape, np.inf))
    return [
        plain_queue.simulate(*draws, {0.0: queue.servers}, queue.capacity)
        for draws in zip(gaps.cumsum(axis=1), services, patiences, strict=True)
    ]


@pytest.mark.parametrize(
    ("servers", "capacity"),
    [
        (3, 5),
        (12, None),
        pytest.param(1, None, marks=slow),
        pytest.param(2, 2, marks=slow),
        pytest.param(7, 9, marks=slow),
        pytest.param(10, 12, marks=slow),
    ],
)
def test_each_customer_fares_as_in_the_event_list_through_ties(servers, capacity):
    runs = plain_runs(whole_numbers(servers, capacity), 500, 4)
    _, _, _, waits, let_in, delayed, served = map(np.array, zip(*runs, strict=True))
    expected = {"admitted": let_in, "delayed": delayed, "served": served, "late": waits > 2}
    expected["in_time"] = served & (waits <= 2)
    assert served.any() and not served.all() and let_in.all() == (capacity is None)
    for unit in (1.0, 0.1):
        paths = pa.sample_paths(whole_numbers(servers, capacity, unit), length=500, replications=4)
        np.testing.assert_allclose(paths["wait"], unit * waits, atol=1e-12)
        for name, truth in expected.items():
            np.testing.assert_array_equal(paths[name], truth, f"{name}, in units of {unit}")


def desk(servers, **keys):
    service = pa.Uniform(low=0, high=2.4 * (4 if servers == "infinite" else servers))
    return pa.Queue(arrivals=exp(1.0), service=service, servers=servers, wait_limit=0.5, **keys)


@pytest.mark.parametrize(
    "queue",
    [
        pytest.param(desk(2, capacity=4, patience=exp(2.0)), id="patience and a capacity"),
        pytest.param(desk("infinite"), id="infinite servers", marks=slow),
        pytest.param(whole_numbers(2, 4, patience=False), id="patient, with ties"),
        pytest.param(whole_numbers(2, 4), id="ties", marks=slow),
        pytest.param(desk(10, patience=pa.Uniform(low=0, high=6)), id="a long row", marks=slow),
    ],
)
def test_each_run_to_a_horizon_is_that_of_the_event_list(queue):
    names = list(queue.as_timed().metrics() | queue.as_timed().extra_metrics())
    options = {"warmup": 6.0, "horizon": 40.0, "replications": 64, "per_replication": True, "threads": 1}
    found = pa.estimate(queue, metrics=names, method="none", **options).samples
    runs = plain_runs(queue, 128, 64)
    assert set(BY_NAME) < found.keys() and all(run.arrives[-1] > 40 for run in runs)
    plain = [plain_queue.window(run, 6.0, 40.0, queue.servers, queue.wait_limit) for run in runs]
    for metric, samples in found.items():
        top, bottom = np.array([sides[metric] for sides in plain]).T
        np.testing.assert_allclose(samples[:, 0], top / bottom, atol=1e-11, err_msg=metric)


def assert_meets_the_formulas(queue, cap, **options):
    """The cap spares a derivative with little effect."""
    result = pa.estimate(queue, threads=1, **options)
    exact = pa.estimate(
        queue, method="exact", metrics=list(result.metrics), parameters=options.get("parameters")
    )
    for metric, value in exact.metrics.items():
        assert_near(result.metrics[metric], value.mean, 0.01)
        effects = {
            name: abs(slope.mean * exact.parameters[name]) for name, slope in exact.gradients[metric].items()
        }
        for name, effect in effects.items():
            found, truth = result.gradients[metric][name], exact.gradients[metric][name].mean
            if effect > max(effects.values()) / 10:
                assert_near(found, truth, cap)
            else:
                assert abs(found.mean - truth) <= 4 * found.stderr + 1e-9, (metric, name)
    return result


@pytest.mark.parametrize(
    "queue",
    [
        pytest.param(mmm(1.3, 3, patience=exp(2.0), wait_limit=1.0), id="above a load of 1"),
        pytest.param(
            mmm(1.0, 10, capacity=14, patience=exp(4.0), wait_limit=1.0), id="a capacity", marks=slow
        ),
    ],
)
def test_erlang_a_is_met_in_every_metric_and_derivative(queue):
    result = assert_meets_the_formulas(queue, 0.03, replications=256)
    assert {*BY_NAME, "abandon_probability"} < result.metrics.keys()
    assert set(codes(result)) <= {"finite_difference"}


@pytest.mark.parametrize("capacity", [None, pytest.param(5, marks=slow)])
def test_a_patient_queue_has_the_service_metrics_by_name(capacity):
    queue = mmm(0.7, 2, capacity=capacity, wait_limit=1.5)
    assert not set(BY_NAME) & queue.metrics().keys()
    result = assert_meets_the_formulas(queue, 0.03, metrics=BY_NAME, replications=256)
    assert set(codes(result)) <= {"finite_difference"}


@slow
def test_infinite_servers_hold_the_offered_load():
    """A service may outlast thousands of arrivals, which must not widen the time averages."""
    queue = pa.Queue(
        arrivals=pa.Uniform(low=0, high=0.1), service=pa.Lognormal(mean=3, sd=6), servers="infinite"
    )
    result = pa.estimate(queue, parameters=["arrivals.high", "service.mean"], replications=256, threads=1)
    assert_near(result.metrics["wip"], 60, 0.003)
    assert_near(result.gradients["wip"]["service.mean"], 20, 0.003)
    assert_near(result.gradients["wip"]["arrivals.high"], -600, 0.003)
    assert result.metrics["waiting_time"].mean == 0 and "utilization" not in result.metrics
    assert not result.warnings


@slow
def test_a_long_patience_far_above_a_load_of_1_is_warmed_up():
    """The queue takes some 20,000 customers to fill."""
    queue = mmm(2.0, 3, patience=exp(4000.0), wait_limit=1.0)
    result = pa.estimate(queue, metrics=["waiting_time", "queue_length"], method="none", replications=256)
    assert_near(result.metrics["waiting_time"], 2000, 0.002)
    assert_near(result.metrics["queue_length"], 2000, 0.002)
    assert not result.warnings


@slow
@pytest.mark.parametrize("name", ["exponential patience", "constant patience"])
def test_known_values_and_derivatives_are_met(name):
    case = CASES[name]
    result = pa.estimate(case.study(), metrics=list(case.truths), replications=256, threads=1)
    for metric, (value, *slopes) in case.truths.items():
        assert_near(result.metrics[metric], value, 0.015)
        for slope, truth in zip(result.gradients[metric].values(), slopes, strict=True):
            assert_near(slope, truth, 0.1)


def test_quantiles_of_the_wait_count_those_who_give_up():
    queue = pa.Queue(arrivals=exp(1.0), service=exp(1.0), patience=2.0)
    # At a load of 1, the offered wait is 0 with chance 1/4, and has a density of 1/4 up to the patience.
    names = ["waiting_time.p20", "waiting_time.p50", "waiting_time.p90"]
    result = pa.estimate(queue, metrics=names, method="none", replications=256, length=2000, threads=1)
    none, middle, most = (result.metrics[name] for name in names)
    assert_near(middle, 1.0, 0.01)
    assert (none.mean, most.mean) == pytest.approx((0, 2), abs=1e-3)


@slow
def test_lognormal_service_and_uniform_patience_agree_with_ciw():
    pytest.importorskip("ciw")
    from experiments.benchmark.peers.with_ciw import queue_calls

    queue = pa.Queue(
        arrivals=exp(0.2),
        service=pa.Lognormal(mean=1.0, sd=1.2),
        servers=5,
        patience=pa.Uniform(low=0.2, high=1.4),
        wait_limit=0.3,
    )
    found = pa.estimate(queue, method="none", replications=256, threads=1).metrics
    (arrives, wait, leaves, served), edges = queue_calls(queue, 12_200), np.linspace(100, 12_100, 31)

    def totals(weights):
        return np.histogram(arrives, edges, weights=None if weights is None else 1.0 * weights)[0]

    count, time = totals(None), np.diff(edges)
    sides = {
        "waiting_time": (wait, count),
        "sojourn_time": (leaves - arrives, count),
        "abandon_probability": (~served, count),
        "delay_probability": (wait > 0, count),
        "late_probability": (wait > 0.3, count),
        "service_level": (served & (wait <= 0.3), count),
        "throughput": (served, time),
        "utilization": (leaves - arrives - wait, 5 * time),
        "queue_length": (wait, time),
        "wip": (leaves - arrives, time),
    }
    assert sides.keys() == found.keys()
    for metric, (weights, bottom) in sides.items():
        truth, error = plain_queue.pooled(np.column_stack([totals(weights), bottom]))
        assert error < 0.03 * truth
        assert_near(found[metric], truth, 0.005, error)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"patience": -1}, "patience"),
        ({"patience": "long"}, "patience"),
        ({"servers": "many"}, "servers.*infinite"),
        ({"servers": 0}, "servers"),
        ({"servers": "infinite", "capacity": 5}, "capacity"),
        ({"servers": 3, "capacity": 2, "patience": 1}, "capacity"),
        ({"arrivals": None}, "arrivals"),
    ],
)
def test_a_bad_queue_is_refused_by_name(keys, message):
    with pytest.raises(pa.InputError, match=message):
        pa.Queue(**{"arrivals": exp(1.0), "service": exp(0.5)} | keys)


@pytest.mark.parametrize(
    ("queue", "metric"),
    [(mmm(0.5), "abandon_probability"), (mmm(0.5), "service_level"), (desk("infinite"), "utilization")],
)
def test_a_metric_that_the_queue_lacks_is_refused(queue, metric):
    with pytest.raises(pa.InputError, match=metric):
        pa.estimate(queue, metrics=[metric])
