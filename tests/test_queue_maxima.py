"""A queue whose counts are data follows the same paths as the queue itself."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import exp, mmm

import jaxpa as pa
from jaxpa.analysis.horizon import prepared
from jaxpa.analysis.plan import Plan
from jaxpa.engine.runner import Runner
from jaxpa.estimators.methods import method_named
from jaxpa.estimators.outputs import slow_operations


def day(staff, **keys):
    periods = [pa.Period(duration=20, arrival_rate=2, servers=each) for each in staff]
    return pa.Queue(periods=periods, service=exp(2.0), wait_limit=0.5, **keys)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


STEPS = {"warmup": 20, "length": 300}
SHORT, LONG = {"servers": 5, "capacity": 8}, {"servers": 14, "capacity": 20}
STAFF = {"servers": 6, "periods.2.servers": 3, "periods.3.servers": 11, "capacity": 16}
DAYS = [
    day([None, 0, 9, "infinite", 2], servers=4, capacity=10, patience=exp(3.0)),
    day([None, 3, 1, "infinite", 2], servers=1, capacity=16, patience=exp(3.0)),
]


@pytest.mark.parametrize(
    ("queues", "most", "method", "options"),
    [
        ([mmm(0.9, 3)], SHORT, "ipa", STEPS),
        slow(DAYS[:1], STAFF, "none", {}),
        slow([mmm(1.1, 3, patience=exp(2.0), capacity=5)], LONG, "none", STEPS),
        slow([mmm(1.1, 2, capacity=places) for places in (2, 6)], LONG, "none", {"horizon": 200}),
        slow([mmm(0.9, 10)], LONG, "ipa", STEPS | {"mode": "reverse"}),
    ],
)
def test_totals_are_those_of_the_queue_itself(queues, most, method, options, x64):
    for queue in queues:
        study, settings = prepared(queue, None, options | {"replications": 64})
        plan = Plan.of(study.point(), settings, None, method_named(method))
        job = plan.job(plan.passes[0])
        stand_in = dataclasses.replace(job, model=job.model.under_maxima(most))
        own, found = (Runner(threads=1).run(each).sums for each in (job, stand_in))
        np.testing.assert_allclose(found, own, rtol=1e-9, atol=1e-9)
        assert not slow_operations(stand_in.model)


@pytest.mark.parametrize(
    ("queues", "most"),
    [
        (DAYS, STAFF),
        ([mmm(0.9, 1, capacity=20), mmm(0.9, 14, capacity=14)], LONG),
        ([mmm(0.9, servers, patience=exp(1.0)) for servers in (1, 14)], LONG),
    ],
)
def test_the_structure_depends_only_on_the_maxima(queues, most):
    first, second = (queue.under_maxima(most) for queue in queues)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert list(map(np.shape, jax.tree.leaves(first))) == list(map(np.shape, jax.tree.leaves(second)))


def test_a_subclass_keeps_its_counts():
    class Shop(pa.Queue):
        def congestion(self, state):
            return state.free[self.servers - 1]

    assert Shop(arrivals=2, service=1).under_maxima(SHORT) is None
