import numpy as np
import pytest
from helpers import assert_near, exp, line

import jaxpa as pa

LINES = {
    "unlimited": line([exp(1.0), pa.Weibull(shape=1.5, scale=1.2), pa.Uniform(low=0, high=2)]),
    "blocked": line([exp(1.0), exp(1.2), exp(0.9)], [0, 2]),
    "open": line([exp(1.0), exp(1.2), 0.9], [1, 0], exp(1.5), blocking="before"),
}


@pytest.mark.parametrize("model", LINES.values(), ids=LINES)
def test_recursion_matrix_product_and_event_graph_give_the_same_departures(model):
    departures = pa.sample_paths(model, length=40, seed=3)["cycles"][0].cumsum(axis=0)
    matrices = pa.state_matrices(model, length=40, seed=3)
    state, product = np.zeros(len(matrices[0])), matrices[0]
    for k, matrix in enumerate(matrices):
        state = pa.maxplus_product(matrix, state)
        product = pa.maxplus_product(matrix, product) if k else product
        np.testing.assert_allclose(state[:3], departures[k], rtol=1e-12)
    np.testing.assert_allclose(product.max(axis=1), state, rtol=1e-12)
    graph = model.event_graph()
    paths = pa.sample_paths(graph, length=40, seed=3)
    events = paths["events"][0] + paths["elapsed"][0].cumsum()[:, None]
    np.testing.assert_allclose(
        events[:, [graph.nodes().index(f"s{i} releases") for i in range(3)]], departures, rtol=1e-12
    )


def test_the_state_matrix_is_the_papers():
    model = LINES["unlimited"]
    a, b, c = pa.sample_paths(model, length=1)["times"][0, 0]
    expected = [[a, -np.inf, -np.inf], [a + b, b, -np.inf], [a + b + c, b + c, c]]
    np.testing.assert_allclose(pa.state_matrices(model, length=1)[0], expected)


BREAKING = pa.Line(
    stations=[
        pa.Station(name="a", service=1.0),
        pa.Station(name="b", service=exp(1), buffer=1, failure_probability=0.2, repair=exp(2)),
    ]
)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(LINES["unlimited"], marks=pytest.mark.slow),
        pytest.param(LINES["open"], marks=pytest.mark.slow),
        BREAKING,
    ],
    ids=["unlimited", "open", "breaking"],
)
def test_the_critical_path_gives_the_gradient_of_ipa_and_autodiff(model):
    path = pa.critical_path(model, length=30, replications=16)
    for method in ("ipa", "autodiff"):
        options = {"warmup": 0, "length": 30, "replications": 16, "per_replication": True}
        found = pa.estimate(
            model, metrics=["makespan"], parameters=list(path.gradient), method=method, **options
        ).samples["makespan"]
        np.testing.assert_allclose(
            np.column_stack([path.makespan, *path.gradient.values()]), found, rtol=1e-9, atol=1e-12
        )


def test_the_path_has_the_papers_length_and_names_the_bottleneck():
    path = pa.critical_path(line([exp(1.0), exp(2.0), exp(1.0)]), length=50, replications=200)
    assert (path.critical.sum(axis=(1, 2)) == 3 + 50 - 1).all()
    assert path.bottleneck == "s1"
    assert path.probability[0, 0] == path.probability[-1, -1] == 1
    assert path.criticality["s1"].mean > 0.85


@pytest.mark.parametrize(
    ("name", "parameter"),
    [("blocked", "stations.s1.service.mean"), ("unlimited", "stations.s1.service.shape")],
)
@pytest.mark.slow
def test_the_whole_curve_equals_fresh_simulations(name, parameter):
    curve = pa.makespan_curve(LINES[name], parameter, 0.4, 3.0, length=25, seed=1)
    values = np.random.default_rng(0).uniform(0.4, 3.0, 100)
    options = {
        "warmup": 0,
        "length": 25,
        "replications": 2,
        "seed": 1,
        "method": "none",
        "per_replication": True,
    }
    fresh = [
        pa.estimate(LINES[name], parameters={parameter: value}, metrics=["makespan"], **options).samples[
            "makespan"
        ][0, 0]
        for value in values
    ]
    np.testing.assert_allclose(curve(values), fresh, rtol=1e-11)
    assert len(curve.corners) > 1
    if name == "blocked":  # a scale parameter: straight between the corners, and convex
        knots = np.array([0.4, *curve.corners, 3.0])
        np.testing.assert_allclose(np.interp(values, knots, curve(knots)), fresh, rtol=1e-11)
        assert (np.diff(np.diff(curve(knots)) / np.diff(knots)) > 0).all()


def test_a_fork_and_join_meets_the_formula_for_a_maximum():
    arcs = [
        pa.Arc(name=name, source="start", target="end", time=exp(mean))
        for name, mean in (("a", 1.0), ("b", 3.0))
    ]
    result = pa.estimate(pa.EventGraph(arcs=arcs), replications=40_000)
    assert_near(result.metrics["makespan"], 4 - 3 / 4, cap=0.005)
    assert_near(result.gradients["makespan"]["arcs.a.time.mean"], 1 - 9 / 16, cap=0.015)
    assert_near(result.criticality["a"], 1 / 4, cap=0.01)


def test_the_cycle_time_of_a_constant_graph_is_its_largest_cycle_mean():
    ends = [("a", "b", 3.0, 0), ("b", "a", 4.0, 2), ("b", "b", 2.0, 1)]
    result = pa.estimate(
        pa.EventGraph(arcs=[pa.Arc(source=a, target=b, time=t, tokens=k) for a, b, t, k in ends])
    )
    assert result.metrics["cycle_time"].mean == pytest.approx(3.5)
    assert [slope.mean for slope in result.gradients["cycle_time"].values()] == pytest.approx([0.5, 0.5, 0])
    assert not result.warnings


def test_a_cycle_without_a_token_is_named():
    with pytest.raises(pa.InputError, match=r"cycle (b -> c -> b|c -> b -> c) holds no token"):
        pa.EventGraph(arcs=[pa.Arc(source=a, target=b, time=1) for a, b in ("ab", "bc", "cb")])
