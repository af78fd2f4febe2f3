"""`python tests/one_kernel.py one|several [NAME ...]` runs operations in one kernel and without, in so many shapes.

It has a process to itself, because XLA aborts on some operations that it cannot take.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpa.core.tracing import primitives
from jaxpa.xla import cpu


def place(x):
    """An index that differs between replications, and is now and then out of range."""
    return (x[0] * (len(x) + 3)).astype(int) - 1


@jax.custom_vjp
def halved(x):
    return x / 2


halved.defvjp(lambda x: (x / 2, None), lambda _, dy: (dy / 2,))

# Of a row of numbers between 0 and 1, and the step's number.
SHORT_ONLY = {
    "dot": lambda x, i: x * (x @ x) + np.tri(len(x), dtype=x.dtype) @ x + jnp.outer(x, 1 - x) @ x,
    "set": lambda x, i: x.at[place(x)].set(x[1] / 2).at[i].set(x[0]).at[1:].set(x[:-1] * x[1:]),
    "update": lambda x, i: x.at[place(x)].add(x[1]).at[place(x)].min(0.9).at[place(x[::-1])].max(x[0]),
    "scale": lambda x, i: x.at[place(x)].multiply(0.5, unique_indices=True, mode="clip"),
    "window": lambda x, i: lax.dynamic_update_slice(x, x[:2] / 2, [place(x)]),
    "matrix": lambda x, i: jnp.outer(x[:2], x).at[i % 2, place(x)].set(0.1).at[:, 1].add(x[:2]).sum(0),
    "several": lambda x, i: x.at[(x[:3] * (len(x) + 1)).astype(int)].add(x[-3:] ** 2),
    "sort": lambda x, i: jnp.sort(x) + x * jnp.argsort(jnp.where(x > 0.8, jnp.nan, jnp.round(2 * x))),
}
OPERATIONS = SHORT_ONLY | {
    "circular": lambda x, i: jnp.sin(x) + jnp.cos(x) + jnp.tan(x) + jnp.arctan2(x, 1 + x),
    "arcs": lambda x, i: jnp.arctan(x) + jnp.arcsin(x / 2) * jnp.arccos(x / 2),
    "hyperbolic": lambda x, i: jnp.tanh(x) + jnp.sinh(x) + jnp.cosh(x) + jax.nn.sigmoid(x),
    "areas": lambda x, i: jnp.arcsinh(x) + jnp.arccosh(x + 2) + jnp.arctanh(x / 2),
    "powers": lambda x, i: lax.rsqrt(x + 1) + jnp.exp2(x) + jnp.cbrt(x + 1),
    "special": lambda x, i: lax.erf_inv(x / 2) + lax.lgamma(x + 1),
    "reductions": lambda x, i: x * (jnp.argmin(x) - jnp.argmax(x) + jnp.all(x > 0.1)) + jnp.prod(x[:3]),
    "cumsum": lambda x, i: jnp.cumsum(x[::-1]),
    "running": lambda x, i: x * sum(f(lax.stop_gradient(x)) for f in (lax.cummax, lax.cummin, lax.cumprod)),
    "branches": lambda x, i: lax.switch(i, [lambda: x * x, lambda: x / 3, lambda: x * x.sum()]),
    "search": lambda x, i: jnp.interp(x, np.arange(9) / 8, np.arange(9.0) ** 2) * jnp.searchsorted(x, 0.5),
    "calls": lambda x, i: jax.checkpoint(jnp.square)(jnp.tile(x, 2)[1:]).sum() * x,
    "own rule": lambda x, i: x * halved(lax.stop_gradient(x)),
}


def check(name, kinds):
    """`kinds` are the length of the row, the number of replications and the precision."""

    def derivatives(row, i):
        def function(x):
            return OPERATIONS[name](x, i).astype(x.dtype)

        _, pull_back = jax.vjp(function, row)
        return jnp.stack([*jax.jvp(function, (row,), (1 - row,)), *pull_back(1 - row)])

    @jax.jit
    def terms(tiles, i):
        return [jax.vmap(derivatives, (-1, None), -1)(x * (1 - i / 8).astype(x.dtype), i) for x in tiles]

    def loop(tiles, count):
        def step(i, sums):
            return jax.tree.map(jnp.add, sums, terms(tiles, i))

        return lax.fori_loop(0, count, step, [jnp.zeros((3, *x.shape), x.dtype) for x in tiles])

    def missed(*arguments):
        raise AssertionError(set(primitives(jax.make_jaxpr(loop)(*arguments).jaxpr)) - cpu._SUPPORTED)

    rng = np.random.default_rng(0)
    tiles = [rng.random((size, width), dtype) for size, width, dtype in kinds]
    kernel = jax.jit(
        lambda *each: cpu.one_kernel(loop, *each, otherwise=missed), compiler_options=cpu.compiler_options()
    )
    plain = map(sum, zip(*(terms(tiles, np.int64(i)) for i in range(3)), strict=True))
    for found, expected in zip(kernel(tiles, 3), plain, strict=True):
        tolerance = 1e3 * np.finfo(found.dtype).eps
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * np.abs(expected).max())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[2:] or OPERATIONS:
        print(name, flush=True)
        others = [(8 if name in SHORT_ONLY else 300, 64, "float32"), (3, 1, "float64")]
        check(name, [(5, 64, "float64"), *(others if sys.argv[1] == "several" else [])])
