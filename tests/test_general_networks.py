"""Networks with any times and several servers, against a plain event list, formulas and Ciw."""

import numpy as np
import pytest
from helpers import assert_near, exp

import jaxpa as pa
from experiments.factories import erlang
from experiments.networks import Run, differences, product_form_network, random_network


def assert_same_paths(network, run):
    gaps = differences(network, run)
    assert {"wip", "throughput", *(f"wip.{job.name}" for job in network.classes)} <= gaps.keys()
    assert {name: gap for name, gap in gaps.items() if not gap < 1e-8} == {}


@pytest.mark.parametrize(
    ("seed", "run"),
    [
        pytest.param(29, Run(horizon=60.0, warmup=5.0), id="open, with ties and every policy"),
        pytest.param(12, Run(), id="closed"),
        pytest.param(9, Run(horizon=60.0), id="closed, with ties and a delay", marks=pytest.mark.slow),
    ],
)
def test_a_random_network_follows_the_event_list(seed, run):
    assert_same_paths(random_network(seed), run)


@pytest.mark.slow
def test_so_does_one_that_runs_on_arrays(x64):
    network = random_network(4, classes=16, stations=6)
    assert not isinstance(network.init().left, tuple)
    assert_same_paths(network, Run())


@pytest.mark.slow
def test_gradients_in_times_and_routes_agree_with_the_formulas():
    network = product_form_network(3)
    truth, found = (
        pa.estimate(network, metrics=["wip"], method=each, replications=1024) for each in ("exact", "auto")
    )
    assert_near(found.metrics["wip"], truth.metrics["wip"].mean, 0.01)
    assert {slope.method for slope in found.gradients["wip"].values()} == {"autodiff", "finite_difference"}
    for path, slope in found.gradients["wip"].items():
        assert_near(slope, truth.gradients["wip"][path].mean, 0.1 if ".next." in path else 0.02)


def three_stations(stations, closed=False, **keys):
    """No job goes straight back to its station, where Ciw lets the server choose first."""
    start = {"jobs": 5} if closed else {"arrivals": erlang(1.0)}
    classes = [
        pa.JobClass(name="cut", station="A", service=erlang(0.5), next="bake", **start),
        pa.JobClass(name="bake", station="B", service=exp(1.0), next="trim"),
        pa.JobClass(name="trim", station="A", service=pa.Uniform(low=0.2, high=1.0), next="test"),
        pa.JobClass(name="test", station="C", service=erlang(0.5), next={"bake": 0.2, "cut": 0.8 * closed}),
    ]
    listed = [pa.Workstation(name=name, **own) for name, own in stations.items()]
    return pa.Network(classes=classes, stations=listed, **keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"stations": {"A": {"servers": 2}, "B": {"servers": 2}}, "policy": "fcfs"},
        {
            "stations": {"A": {"servers": 2}, "B": {"servers": "infinite"}},
            "policy": "lbfs",
            "preemptive": True,
        },
        {"stations": {"A": {"policy": "fbfs", "preemptive": False}, "B": {"servers": 3}}, "closed": True},
    ],
    ids=["first come first served", "preemption", "closed"],
)
def test_a_network_agrees_with_ciw(keys):
    pytest.importorskip("ciw")
    from experiments.benchmark.peers.with_ciw import network_visits

    network, edges = three_stations(**keys), np.linspace(200, 8_200, 21)
    visits, found = (
        network_visits(network, edges[-1]),
        pa.estimate(network, method="none", replications=256, threads=1).metrics,
    )
    for job in network.classes:
        _, began, ended = (column[visits.name == job.name] for column in visits)
        for metric, weights in {"throughput": None, "wip": ended - began}.items():
            batches = np.histogram(ended, edges, weights=weights)[0] / np.diff(edges)
            error = batches.std(ddof=1) / len(batches) ** 0.5
            assert error < 0.04 * batches.mean()
            assert_near(found[f"{metric}.{job.name}"], batches.mean(), 0.01, error)
