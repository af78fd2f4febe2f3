"""Fusing a step into one loop changes no value, and leaves a line no other pass over its stations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import exp, line
from jax import lax

import jaxpa as pa
from jaxpa.models import rows
from jaxpa.xla import devices, fusion, ring

SIZE = 5  # of every axis, so that a cut along the wrong one cannot be told by its shape


def walk(first, second, reverse):
    def visit(carried, items):
        a, b = items
        return carried / 2 + a, (jnp.where(a > b, a, carried), carried - b)

    last, made = lax.scan(visit, first[0], (first, second), reverse=reverse)
    return [*made, second + last]


def shifted(row, reverse):
    return jax.vmap(lambda one: (rows.behind if reverse else rows.ahead)(one, 0.5), -1, -1)(row)


OPERATIONS = [
    walk,
    walk,
    lambda a, b, reverse: walk(a, b, not reverse),
    lambda a, b, _: [a * b, jnp.where(a > 0, a, b)],
    lambda a, b, _: [a - b.T],
    lambda a, b, _: [a * b[:, 2:3] + b[1]],
    lambda a, b, _: [a + b.sum(axis=0)],
    lambda a, b, _: [a[np.array([3, 0, 1, 4, 2])] - b],
    lambda a, b, _: [shifted(a, False), shifted(b, True)],
    lambda a, b, reverse: [shifted(a, reverse)],
    lambda a, b, _: [ring.write(a, b[1], 3)],
    lambda a, b, _: [a[:, None].reshape(SIZE, SIZE, 1)[..., 0] + b.reshape(-1).reshape(SIZE, SIZE)],
]


def random_step(seed):
    """A step on three rows, a ring of rows, and a row of flags."""

    def step(running, slot):
        rng, (*pool, cells, flags) = np.random.default_rng(seed), running
        reverse = bool(rng.integers(2))

        def pick():
            return pool[-1 - min(rng.geometric(0.3) - 1, len(pool) - 1)]

        pool += [ring.read(cells, slot)[1]] if rng.integers(2) else []
        chosen = rng.integers(len(OPERATIONS), size=5).tolist()
        for k in [*chosen[:2], 0, *chosen[2:]]:
            pool += OPERATIONS[k](pick(), pick(), reverse)
        return pick(), pick(), pick(), ring.write(cells, pick(), slot), flags ^ (pick() > 0)

    return step


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(k, marks=pytest.mark.slow) for k in range(12, 200))]
)
def test_a_random_step_is_unchanged(seed, x64):
    rng, step = np.random.default_rng(seed), random_step(seed)
    running = *rng.normal(size=(3, SIZE, SIZE)), rng.normal(size=(SIZE,) * 3), rng.random((SIZE, SIZE)) < 0.5
    found, expected = (jax.jit(each)(running, 2) for each in (fusion.in_place(step), step))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-12), found, expected)


@pytest.mark.parametrize(("buffer", "arrivals"), [(None, exp(2.0)), (1, None)], ids=["open", "blocked"])
def test_a_long_line_and_its_gradient_pass_over_the_stations_once(buffer, arrivals, monkeypatch):
    programs, fuse = [], fusion.fuse
    monkeypatch.setattr(fusion, "fuse", lambda program: programs.append(fuse(program)) or programs[-1])
    devices._program.cache_clear()
    model = line([exp(1.0)] * 13, buffer, arrivals)
    pa.estimate(model, metrics=["makespan"], replications=4, warmup=0, length=40, device="cpu")
    assert len(programs) >= 2  # there and back
    for program in programs:
        over_all = [
            equation.name
            for equation in program.equations
            if any(13 in row.shape and row.size > 13 for row in equation.results)
            and not (equation.name == "dynamic_update_slice" and 13 not in equation.operands[1].shape)
        ]
        assert over_all == ["walk"]


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def through_a_reference(x):
    reference = jax.new_ref(x)
    reference[1] = x[2]
    return reference[...]


@pytest.mark.parametrize(
    "function",
    [
        doubled,
        jax.nn.relu,
        jax.checkpoint(jnp.sin),
        jax.jit(lambda x: jnp.sort(x, axis=0).cumsum(axis=0) @ x),
        lambda x: lax.cond(x[0, 0] > 0, jnp.cos, jnp.exp, x),
        lambda x: x + jax.random.normal(jax.random.key(0), x.shape),
        lambda x: lax.map(jnp.flip, x),
        through_a_reference,
    ],
    ids=["custom vjp", "custom jvp", "checkpoint", "jit", "cond", "random", "map", "reference"],
)
def test_a_step_may_use_the_rest_of_jax_around_its_scan(function, x64):
    def step(running):
        first, second, _ = walk(function(running[0]), running[1], reverse=False)
        return first, function(second)

    running = tuple(np.random.default_rng(0).normal(size=(2, SIZE, SIZE)))
    found, expected = (jax.jit(each)(running) for each in (fusion.in_place(step), step))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
