"""A line under maxima has the paths of the line itself, and one structure for all its candidates."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exp, line
from plants import penny_fab, plant, random_plant, unreliable
from same_paths import IPA, assert_same_paths, raised, shape

import jaxpa as pa
from jaxpa.core import limits
from jaxpa.models.counts import maxima


def test_buffers_in_order():
    exact = line([exp(1.0), exp(1.1), exp(0.9), exp(1.0)], [0, 2, 1])
    most = {"stations.s1.buffer": 6, "stations.s2.buffer": 18, "stations.s3.buffer": 3}
    assert_same_paths(exact, most, IPA)


def test_servers_cards_and_buffers_in_a_flow():
    exact = plant({"service": 1.0}, {"service": 2.0, "servers": 2, "buffer": 1}, cards=3)
    assert_same_paths(exact, raised(exact, servers=1, cards=5, buffer=1))


def long_plant(first=None, buffers=(0, 2, 1, 3), **keys):
    later = [{"service": 1.0, "buffer": buffer} for buffer in buffers * 2]
    return plant({"service": 1.0} | (first or {}), *later, {"service": 1.0}, **keys)


def door(buffer, arrivals, **keys):
    return plant({"service": 1.0, "buffer": buffer}, {"service": 1.0, "buffer": 0}, arrivals=arrivals, **keys)


SCRAP = plant(
    {"service": 1.0, "scrap": 0.2}, {"service": 1.0, "buffer": 0}, {"service": 2.0, "buffer": 2, "servers": 2}
)
FLOWS = {
    "before service": (
        line([exp(1.0)] * 3, [0, 5], exp(2.0), blocking="before"),
        {"buffer": 5, "servers": 1},
    ),
    "long, shifted": (long_plant(), {"buffer": 1}),
    "long, cards, timed": (
        long_plant({"servers": 2}, cards=7).between(5.0, 60.0),
        {"buffer": 4, "servers": 1, "cards": 9},
    ),
    "long, scrap": (long_plant({"scrap": 0.2}), {"buffer": 2}),
    "scrap": (SCRAP, {"buffer": 8, "servers": 1}),
    "no first buffer": (door(0, exp(1.0), blocking="before"), {"buffer": 2, "servers": 2}),
    "first buffer": (door(2, pa.Uniform(low=0.5, high=1.5)), {"buffer": 7}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FLOWS)
def test_values_and_perturbations(name):
    exact, more = FLOWS[name]
    assert exact.unit == "customers"
    assert_same_paths(exact, raised(exact, **more), IPA)


@pytest.mark.slow
def test_a_long_ring_in_reverse():
    assert_same_paths(long_plant(), raised(long_plant(), buffer=13), IPA, backward=True)


@pytest.mark.slow
def test_events_keep_their_draws_beside_machines_that_do_not_exist():
    exact = plant(
        {"service": 1.0, "time_to_failure": 5.0, "repair": 2.0, "failures": "clock", "scrap": 0.1},
        {"service": 2.0, "servers": 2, "buffer": 0},
        cards=3,
    )
    assert_same_paths(exact, raised(exact, buffer=2, servers=1, cards=4))


def test_candidates_share_one_structure_for_each_form():
    def candidate(first, second, buffer, cards):
        stations = {"service": 1.0, "servers": first}, {"service": 1.0, "servers": second, "buffer": buffer}
        return plant(*stations, cards=cards)

    for cards, forms in (([None], 2), ([1, 2, 9], 2)):
        models = list(itertools.starmap(candidate, itertools.product([1, 3], [1, 2], [0, 7], cards)))
        most = maxima(models)
        found = {(type(model._form()), shape(model.under_maxima(most))) for model in models}
        assert len(found) == len(dict(found)) == forms


def test_the_form_is_that_of_the_line_itself_with_a_horizon_too():
    for exact in [*map(random_plant, range(60)), penny_fab(7), penny_fab(8), line([exp(1.0)] * 2, 1)]:
        model = exact.under_maxima(raised(exact, buffer=2, servers=3, cards=1))
        assert type(model._form()) is type(exact._form())
        assert type(model.as_timed()._form()) is type(exact.as_timed()._form())


def test_what_cannot_be_data():
    class Mine(pa.Line):
        def step(self, state, draws):
            return super().step(state, draws)

    exact = line([pa.Erlang(phases=2, mean=1.0)] * 2, 1)
    assert exact.under_maxima({"stations.s1.buffer": 3}) is not None
    assert Mine(stations=exact.stations).under_maxima({"stations.s1.buffer": 3}) is None
    assert exact.under_maxima({"stations.s1.buffer": 3, "stations.s1.service.phases": 4}) is None


def test_maxima_that_together_pass_a_limit():
    many = plant(*[{"service": 1.0, "servers": 2}] * 20)
    assert many.under_maxima(raised(many, servers=limits.MACHINES - 2)) is None
    failing = unreliable("clock").stations[0]
    clocks = pa.Line(stations=[dataclasses.replace(failing, name=f"s{i}") for i in range(5)])
    assert clocks.under_maxima(raised(clocks, servers=3)) is not None
    assert clocks.under_maxima(raised(clocks, servers=limits.MACHINES - 1)) is None


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_ring_is_read_at_a_slot_for_each_place(axis):
    """Forwards and backwards, wherever a batch has its axis."""
    rings, slots = np.arange(24.0).reshape(2, 4, 3), np.array([3, 0, 3])

    def read(rings):
        return jax.vmap(lambda ring: pa.kit.ring.read(ring, slots)[1], axis)(jnp.moveaxis(rings, 0, axis))

    found, pull_back = jax.vjp(read, rings)
    chosen = np.arange(4)[:, None] == slots
    np.testing.assert_array_equal(found, (rings * chosen).sum(axis=1))
    np.testing.assert_array_equal(*pull_back(found), rings * chosen)
