"""Reverse accumulation: one backward pass for each total, at a cost that does not grow with the inputs.

With an IPA rule this runs the rule's transpose, which on a line is the walk back along the critical path.
Only the state at the start of each block is kept; the steps within it are run again on the way back.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..estimators import Pathwise
from ..estimators.base import across
from ..tree import Real, Tree
from .scan import Loop, add, at_step, zeros


def _store(stack: Tree, items: Tree, i: Real) -> Tree:
    return jax.tree.map(
        lambda whole, item: lax.dynamic_update_index_in_dim(whole, item, i, 0, allow_negative_indices=False),
        stack,
        items,
    )


def _stack_of(items: Tree, size: int) -> Tree:
    return jax.tree.map(lambda item: jnp.zeros((size, *item.shape), item.dtype), items)


def no_adjoint(estimator: Pathwise, width: int) -> Tree:
    """The adjoint after the last step: for each live leaf of the state, [..., column, replication]."""
    count = len(estimator.plan.columns()) - 1
    return {
        i: jnp.zeros((*estimator.first[i].shape, count, width), estimator.dtype) for i in estimator.live[0][0]
    }


def sweep(loop: Loop, state: Tree, adjoint: Tree, span: Real, blocks: int) -> tuple[Tree, jax.Array]:
    """Pull `adjoint` back over `span`: its first step, the first measured step of the run, and its stop.

    `state` is that at the span's first step, and the span has at most `blocks` blocks.
    Returns the adjoint at the first step, and the span's share of the table of totals.
    """
    estimator, size = loop.estimator, loop.block
    assert isinstance(estimator, Pathwise)
    (bundle,), (first, measured, stop) = estimator.bundles, span
    used = -((first - stop) // size)
    count = len(estimator.plan.columns()) - 1
    shapes = [(total.size,) if total.size else () for total in estimator.plan.totals]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
    picks: list[Real] = np.split(
        np.eye(count, dtype=estimator.dtype), ends[:-1], axis=1
    )  # each pass takes one column
    picks = [jnp.asarray(pick.reshape(count, *shape)) for pick, shape in zip(picks, shapes, strict=True)]
    no_seeds = zeros(bundle.sample())

    def forward(state: Tree, sums: Tree, values: Tree, begin: Real, steps: Real) -> Tree:
        def one(t: Real, both: Tree) -> Tree:
            new, outputs = estimator.nominal(both[0], at_step(values, t), begin + t)
            return new, add(
                both[1], [jnp.where(begin + t >= measured, x, 0) for x in estimator.select(outputs)]
            )

        return lax.fori_loop(0, steps, one, (state, sums))

    def pull(index: Real, pick: list, adjoint: Tree, state: list, drawn: Tree, outputs: Tree) -> Tree:
        def linear(seeds: Tree, dstate: dict) -> Tree:
            dnew, dtotals = estimator.rule(bundle, seeds, dstate, state, drawn, outputs, index)
            return {i: dnew[i] for i in adjoint}, dtotals

        weights = [jnp.where(index >= measured, each, 0) for each in pick]
        return jax.vjp(linear, no_seeds, zeros(adjoint))[1]((adjoint, weights))

    def backward(state: Tree, adjoint: Tree, gradient: Tree, drawn: Tree, begin: Real, steps: Real) -> Tree:
        def again(t: Real, both: Tree) -> Tree:
            return estimator.nominal(both[0], at_step(drawn["values"], t), begin + t)[0], _store(
                both[1], both[0], t
            )

        states = lax.fori_loop(0, steps, again, (state, _stack_of(state, size)))[1]

        def back(k: Real, both: Tree) -> Tree:
            t = steps - 1 - k
            then, draws = at_step(states, t, 0), at_step(drawn, t)
            outputs = estimator.nominal(then, draws["values"], begin + t)[1]

            def column(pick: list, adjoint: Tree) -> Tree:
                return across(functools.partial(pull, begin + t, pick))(adjoint, then, draws, outputs)

            more, earlier = jax.vmap(column, in_axes=(0, -2), out_axes=-2)(picks, both[0])
            return earlier, add(both[1], more)

        return lax.fori_loop(0, steps, back, (adjoint, gradient))

    def forward_block(i: Real, running: Tree) -> Tree:
        state, sums, starts = running
        begin = first + i * size
        values = estimator.sampler.draw(estimator.stacked, loop.uniforms(begin, size))
        new, sums = loop.call(forward, state, sums, values, begin, jnp.minimum(size, stop - begin))
        return new, sums, _store(starts, state, i)

    def backward_block(k: Real, both: Tree) -> Tree:
        i = used - 1 - k
        begin = first + i * size
        return loop.call(
            backward,
            at_step(starts, i, 0),
            *both,
            loop.draw(begin, size),
            begin,
            jnp.minimum(size, stop - begin),
        )

    sums = [jnp.zeros((*shape, loop.width), loop.wide) for shape in shapes]
    last, sums, starts = lax.fori_loop(0, used, forward_block, (state, sums, _stack_of(state, blocks)))
    gradient = jax.tree.map(lambda seed: jnp.zeros((*seed.shape, count, loop.width), loop.wide), no_seeds)
    adjoint, gradient = lax.fori_loop(0, used, backward_block, (adjoint, gradient))
    gradient = gradient._replace(start={i: jnp.where(first == 0, adjoint[i], 0) for i in gradient.start})

    pairs = list(zip(jax.tree.leaves(bundle.seeds), jax.tree.leaves(gradient), strict=True))
    seeds = jnp.concatenate([seed.reshape(bundle.size, -1) for seed, _ in pairs], axis=1).astype(loop.wide)
    by_seed = jnp.concatenate([each.reshape(-1, count, loop.width) for _, each in pairs])
    derivatives = jnp.pad(jnp.einsum("ps,scr->cpr", seeds, by_seed), ((1, 0), (0, 0), (0, 0)))
    steps = jnp.full(loop.width, jnp.maximum(stop - jnp.maximum(first, measured), 0), loop.wide)
    values = jnp.concatenate([each.reshape(-1, 1, loop.width) for each in [steps, *sums]])
    table = jnp.concatenate([values, derivatives], axis=1)
    return adjoint, loop.with_extras(table, jnp.zeros((0, loop.width), loop.wide), last)
