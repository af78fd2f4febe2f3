import event_lists
import numpy as np
import pytest
from helpers import assert_near, exp, line

import jaxpa as pa

SATURATED = [
    (0, 0.666667, [-0.333333, -0.333333]),
    (0, 0.564103, [-0.176200, -0.211703, -0.176200]),
    (1, 0.670466, [-0.205048, -0.260371, -0.205048]),
    (1, 0.607583, [-0.091329, -0.136982, -0.150962, -0.136982, -0.091329]),
]


@pytest.mark.parametrize(("buffer", "throughput", "slopes"), SATURATED)
def test_saturated_lines_meet_the_solved_chain(buffer, throughput, slopes):
    model = line([exp(1.0)] * len(slopes), buffer)
    result, exact = (
        pa.estimate(model, metrics=["throughput"], method=method, replications=512)
        for method in ("auto", "exact")
    )
    assert_near(result.metrics["throughput"], throughput, cap=0.001)
    assert exact.metrics["throughput"].mean == pytest.approx(throughput, abs=1e-6)
    for found, solved, slope in zip(
        result.gradients["throughput"].values(), exact.gradients["throughput"].values(), slopes, strict=True
    ):
        assert_near(found, slope, cap=0.005)
        assert solved.mean == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize("size", [3, 12])
def test_open_lines_meet_jacksons_formula(size):
    means = np.linspace(0.5, 1.2, size)
    model = line([exp(mean) for mean in means], arrivals=exp(2.0))
    names = [f"stations.s{i}.service.mean" for i in range(size)]
    result, exact = (
        pa.estimate(model, metrics=["sojourn_time"], parameters=names, method=m, replications=256)
        for m in ("auto", "exact")
    )
    assert_near(result.metrics["sojourn_time"], (means / (1 - means / 2)).sum(), cap=0.002)
    for name, mean in zip(names, means, strict=True):
        assert_near(result.gradients["sojourn_time"][name], 1 / (1 - mean / 2) ** 2, cap=0.01)
        assert exact.gradients["sojourn_time"][name].mean == pytest.approx(1 / (1 - mean / 2) ** 2)


@pytest.mark.parametrize("blocking", ["after", "before"])
def test_every_metric_of_a_blocked_open_line_meets_the_solved_chain(blocking):
    model = line([exp(0.8), exp(1.0), exp(0.7)], [0, 2], exp(3.0), blocking=blocking)
    result, exact = (
        pa.estimate(model, parameters=["stations.s1.service.mean"], method=m, replications=512)
        for m in ("auto", "exact")
    )
    assert exact.run["truncation_error"] < 1e-4
    for metric, value in exact.metrics.items():
        for found, truth in [
            (result.metrics[metric], value),
            *zip(result.gradients[metric].values(), exact.gradients[metric].values(), strict=True),
        ]:
            assert found.mean == pytest.approx(truth.mean, abs=4 * found.stderr + 1e-5), metric
            assert found.stderr < 0.01 * abs(truth.mean) + 5e-4


SHAPES = [
    ([None, None], True, "after"),
    ([0, 1, 3], False, "after"),
    ([2, 0, None], True, "before"),
    ([7, 0], False, "before"),
    ([0, 1, 2, None, 0, 3, 1, 0, 2], True, "after"),
    ([0, 6, 2, None, 9, 3, 1, 0, 2], False, "after"),
]


@pytest.mark.parametrize(("buffers", "is_open", "blocking"), SHAPES)
def test_paths_equal_an_event_list_simulation(buffers, is_open, blocking):
    times = [exp(1.0 + 0.2 * i) if i % 2 else pa.Uniform(low=0, high=2) for i in range(len(buffers) + 1)]
    paths = pa.sample_paths(
        line(times, buffers, exp(2.0) if is_open else None, blocking=blocking), length=300, replications=2
    )
    for r in range(2):
        gaps, service = paths["draws.arrivals"][r] if is_open else None, paths["draws.service"][r]
        starts, leaves = event_lists.line(gaps, service, [None, *buffers], blocking)
        np.testing.assert_allclose(paths["cycles"][r].cumsum(axis=0), leaves, rtol=1e-12)
        np.testing.assert_allclose(
            paths["starved"][r] + paths["blocked"][r] + service, paths["cycles"][r], atol=1e-12
        )
        if blocking == "after":
            np.testing.assert_allclose(paths["blocked"][r], leaves - starts - service, atol=1e-10)
        if is_open:
            np.testing.assert_allclose(paths["sojourn"][r], leaves[:, -1] - gaps.cumsum(), atol=1e-10)
            np.testing.assert_allclose(paths["wait"][r], starts[:, 0] - gaps.cumsum(), atol=1e-10)


@pytest.mark.parametrize(
    ("buffers", "blocking"),
    [([0, 5], "after"), pytest.param([1, 0, None, 2, 6, 1, 1, 0], "before", marks=pytest.mark.slow)],
)
def test_the_rule_equals_differences_of_an_event_list_simulation(buffers, blocking):
    """The rule shares its walk with the step, so autodiff alone would repeat a fault in that walk."""
    model = line([exp(1.0)] * (len(buffers) + 1), buffers, exp(2.0), blocking=blocking)
    paths = pa.sample_paths(model, length=300)
    times = np.column_stack([paths["draws.service"][0], paths["draws.arrivals"][0]])

    def sojourn_time(factors):
        moved = times * factors
        leaves = event_lists.line(moved[:, -1], moved[:, :-1], [None, *buffers], blocking)[1]
        return np.mean(leaves[:, -1] - moved[:, -1].cumsum())

    means = [1.0] * (len(buffers) + 1) + [2.0]
    slopes = [
        (sojourn_time(1 + step) - sojourn_time(1 - step)) / 2e-7
        for step in 1e-7 * np.diag(1 / np.array(means))
    ]
    options = {"warmup": 0, "length": 300, "replications": 2, "per_replication": True}
    found = pa.estimate(model, metrics=["sojourn_time"], method="ipa", **options).samples["sojourn_time"]
    np.testing.assert_allclose(found[0, 1:], slopes, rtol=1e-5)


def test_breakdowns_meet_pollaczek_khinchine():
    def plant(chance, repair):
        return pa.Line(
            arrivals=exp(2.0),
            stations=[pa.Station(name="press", service=0.7, failure_probability=chance, repair=exp(repair))],
        )

    def sojourn(chance, repair):
        mean, square = 0.7 + chance * repair, 0.49 + 1.4 * chance * repair + 2 * chance * repair**2
        return mean + square / (4 - 2 * mean)

    result = pa.estimate(
        plant,
        parameters={"chance": 0.1, "repair": 3.0},
        metrics=["sojourn_time", "down.press"],
        replications=512,
    )
    slopes = result.gradients["sojourn_time"]
    assert_near(result.metrics["down.press"], 0.15, cap=0.003)
    assert_near(slopes["chance"], (sojourn(0.10001, 3) - sojourn(0.09999, 3)) / 2e-5, cap=0.02)
    assert_near(slopes["repair"], (sojourn(0.1, 3.0001) - sojourn(0.1, 2.9999)) / 2e-4, cap=0.01)
    assert (slopes["chance"].method, slopes["repair"].method) == ("likelihood_ratio", "ipa")


def test_the_chance_of_failure_on_a_saturated_line_uses_a_window():
    stations = [
        pa.Station(name="a", service=1.0),
        pa.Station(name="b", service=1.0, buffer=0, failure_probability=0.1, repair=4.0),
    ]
    result = pa.estimate(
        pa.Line(stations=stations),
        parameters=["stations.b.failure_probability"],
        metrics=["throughput"],
        replications=512,
    )
    assert_near(result.gradients["throughput"]["stations.b.failure_probability"], -4 / 1.4**2, cap=0.01)


def test_one_parameter_may_feed_many_inputs():
    result = pa.estimate(
        lambda m: line([exp(m), pa.Exponential(rate=1 / m)], 0),
        parameters={"m": 2.0},
        metrics=["throughput"],
        replications=64,
    )
    assert result.gradients["throughput"]["m"].mean == pytest.approx(
        -result.metrics["throughput"].mean / 2, rel=1e-10
    )
