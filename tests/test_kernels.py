"""What reshapes a step for the compiler changes no value, and a step's cost stays flat in a ring's size."""

import itertools

import event_lists
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exp, line, mmm

import jaxpa as pa
from jaxpa.engine import kernels
from jaxpa.estimators.base import KernelSpec
from jaxpa.estimators.methods import VALUES_ONLY
from jaxpa.models import rows
from jaxpa.xla import ring


@pytest.mark.parametrize(
    "axes", list(itertools.product([None, 0, 1, 2], [None, 0, 1], [None, 0]))[1:], ids=str
)
def test_a_ring_equals_plain_indexing_under_vmap_and_grad(axes, x64):
    def with_ring(cells, value, slot):
        cells, oldest = ring.read(ring.write(cells, value, slot), (slot + 2) % 5)
        return (jnp.sin(cells) * jnp.arange(5)[:, None]).sum() + (oldest**2).sum()

    def plain(cells, value, slot):
        cells = cells.at[slot].set(value)
        return (jnp.sin(cells) * jnp.arange(5)[:, None]).sum() + (cells[(slot + 2) % 5] ** 2).sum()

    rng = np.random.default_rng(0)
    stacks = rng.normal(size=(4, 5, 3)), rng.normal(size=(4, 3)), rng.integers(0, 5, 4)
    arguments = [
        x[0] if axis is None else np.moveaxis(x, 0, axis) for x, axis in zip(stacks, axes, strict=True)
    ]
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(each, (0, 1)), axes))(*arguments) for each in (with_ring, plain)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), found, expected)


def test_rearranged_rows_and_their_derivatives_under_vmap(x64):
    def shifted(row, value):
        row = rows.merge([row[:3], row[3:]], [[11, 0, 5], [1, 2, 3, 4, 6, 7, 8, 10, 9]])
        row, first = rows.with_first(row)
        return rows.ahead(row, value) * rows.behind(row, 2 * first) + rows.spread(value, row)

    def plain(row, value):
        row = jnp.zeros(12).at[np.array([11, 0, 5, 1, 2, 3, 4, 6, 7, 8, 10, 9])].set(row)
        return jnp.append(row[1:], value) * jnp.append(2 * row[0], row[:-1]) + value

    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(12, 3)), rng.normal(size=3)
    found, expected = (
        jax.jit(jax.vmap(lambda *a, f=f: (f(*a), jax.jacrev(f, (0, 1))(*a)), -1))(*arguments)
        for f in (shifted, plain)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), found, expected)


def test_a_queue_that_steps_in_pairs_equals_an_event_list_simulation():
    queue = mmm(1.1, 50)
    assert kernels.shape_for(queue, KernelSpec(VALUES_ONLY, ()), False, 338, on_cpu=True)[1].in_pairs
    sizes = {"warmup": 37, "length": 301, "replications": 3}
    result = pa.estimate(queue, metrics=["waiting_time"], method="none", per_replication=True, **sizes)
    paths = pa.sample_paths(queue, length=338, replications=3)
    waits = [
        event_lists.queue(a, s, 50, None)
        for a, s in zip(paths["draws.arrivals"], paths["draws.service"], strict=True)
    ]
    np.testing.assert_allclose(
        result.samples["waiting_time"][:, 0], np.mean(np.array(waits)[:, 37:], axis=1), rtol=1e-10
    )
    assert result.metrics["waiting_time"].mean > 0


@pytest.mark.parametrize(
    ("buffers", "blocking"),
    [([0, 6, 2, None, 9, 3, 1, 0, 2, 6], "after"), ([0, 4, 2, None, 1, 3, 1, 0, 2, 4], "before")],
    ids=["rings", "narrow windows"],
)
def test_a_long_line_equals_an_event_list_simulation(buffers, blocking):
    model = line([exp(1.0 + 0.05 * i) for i in range(11)], buffers, exp(2.5), blocking=blocking)
    sizes = {"length": 150, "replications": 3}
    result = pa.estimate(
        model, metrics=["sojourn_time"], method="none", per_replication=True, warmup=0, **sizes
    )
    paths = pa.sample_paths(model, **sizes)
    for r, (gaps, service) in enumerate(zip(paths["draws.arrivals"], paths["draws.service"], strict=True)):
        leaves = event_lists.line(gaps, service, [None, *buffers], blocking)[1]
        assert result.samples["sojourn_time"][r, 0] == pytest.approx(
            np.mean(leaves[:, -1] - gaps.cumsum()), rel=1e-10
        )


def test_a_large_buffer_counts_as_memory_but_not_as_work():
    small, large, plan = line([1.0] * 3, 10), line([1.0] * 3, 1000), KernelSpec(VALUES_ONLY, ())
    assert kernels.step_cost(large, plan) == kernels.step_cost(small, plan)
    assert kernels.step_cost(large, plan, rings=True) - kernels.step_cost(small, plan, rings=True) == 2 * 990
