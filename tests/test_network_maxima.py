"""A network under maxima has the paths of the network itself, and one structure for all its candidates."""

import pytest
from helpers import exp, reentrant
from same_paths import assert_same_paths, raised, shape

import jaxpa as pa
from jaxpa.core import limits
from jaxpa.models.counts import maxima


def circuit(servers, jobs, arrivals=None):
    """Two classes share a station in the order of their arrival, and a third has one to itself."""
    time = pa.Uniform(low=1.0, high=3.0)
    classes = [
        pa.JobClass(name="a", station="shared", service=time, next={"b": 0.6, "c": 0.4}, jobs=jobs),
        pa.JobClass(name="b", station="shared", service=exp(1.0), next="c", jobs=1, arrivals=arrivals),
        pa.JobClass(name="c", station="own", service=exp(1.5), next=None if arrivals else "a"),
    ]
    stations = [pa.Workstation(name="shared", servers=servers), pa.Workstation(name="own", servers=servers)]
    return pa.Network(classes=classes, stations=stations, policy="fcfs")


@pytest.mark.slow
def test_servers_and_jobs_in_a_closed_network():
    exact = circuit(servers=2, jobs=4)
    assert_same_paths(exact, raised(exact, servers=2, jobs=20))


def test_candidates_share_one_structure():
    models = [circuit(servers, jobs) for servers in (1, 2, 5) for jobs in (0, 3, 70)]
    assert len({shape(model.under_maxima(maxima(models))) for model in models}) == 1


def test_a_chain_stays_one():
    models = [reentrant()._with(stations=(pa.Workstation(name="A", servers=count),)) for count in (1, 2, 3)]
    chain, two, three = (model.under_maxima(maxima(models)) for model in models)
    assert (chain.unit, two.unit) == ("transitions", "events")
    assert shape(two) == shape(three)


def test_what_cannot_be_data():
    fed = circuit(servers=2, jobs=4, arrivals=exp(5.0))
    assert fed.under_maxima(raised(fed, servers=1)) is not None
    assert fed.under_maxima(raised(fed, jobs=1)) is None
    assert fed.under_maxima(raised(fed, servers=limits.CLOCKS)) is None
