"""Reverse accumulation: one backward pass for each total, at a cost that does not grow with the inputs.

With an IPA rule this runs the rule's transpose, which on a line is the walk back along the critical path.
Only the state at the start of each stride is kept. On the way back a stride is run again, and leaves a trail
of what the rule reads in each step.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import tree
from ..estimators import Pathwise
from ..estimators.base import across
from ..estimators.directions import Seeds
from ..tracing import dependencies
from ..tree import Real, Tree
from .scan import Loop, add, at_step, stack_of, store, zeros


class Strides(NamedTuple):
    """A span has at most `number` strides of `steps` steps."""

    number: int
    steps: int


def no_adjoint(estimator: Pathwise, width: int) -> Tree:
    """The adjoint after the last step: for each live leaf of the state, [..., column, replication]."""
    count = len(estimator.plan.columns()) - 1
    return {
        i: jnp.zeros((*estimator.first[i].shape, count, width), estimator.dtype) for i in estimator.live[0][0]
    }


def _run(loop: Loop, step: Callable[..., Tree], running: Tree, first: Real, stop: Real) -> Tree:
    def block(running: Tree, begin: Real, count: Real) -> Tree:
        return loop.each_step(step, running, loop.draw(begin, loop.block), begin, count)

    return loop.each_block(block, running, first, stop)


class Sweep:
    """One span of a tile. `span` is its first step, the first measured step of the run, and its stop."""

    def __init__(self, estimator: Pathwise, span: Real, strides: Strides) -> None:
        self.estimator, self.strides, (self.first, self.measured, self.stop) = estimator, strides, span
        (self.bundle,) = estimator.bundles
        self.used = -((self.first - self.stop) // strides.steps)
        self.count = len(estimator.plan.columns()) - 1
        self.shapes = [(total.size,) if total.size else () for total in estimator.plan.totals]

    def _stride(self, i: Real) -> tuple[Real, Real]:
        begin = self.first + i * self.strides.steps
        return begin, jnp.minimum(begin + self.strides.steps, self.stop)

    def _forward(self, loop: Loop, state: Tree) -> Tree:
        """The last state and the totals, and the state at the start of each stride."""

        def step(both: Tree, drawn: Tree, index: Real) -> Tree:
            new, outputs = self.estimator.nominal(both[0], drawn["values"], index)
            terms = [jnp.where(index >= self.measured, x, 0) for x in self.estimator.select(outputs)]
            return new, add(both[1], terms)

        def stride(i: Real, running: Tree) -> Tree:
            both, starts = running
            return _run(loop, step, both, *self._stride(i)), store(starts, both[0], i)

        sums = [jnp.zeros((*shape, loop.width), loop.wide) for shape in self.shapes]
        return lax.fori_loop(0, self.used, stride, ((state, sums), stack_of(state, self.strides.number)))

    def _pull(self, adjoint: Tree, seen: Tree, index: Real) -> tuple[Seeds, Tree]:
        """One step's share of the gradient, and the adjoint before it, for every column at once."""

        def pull(pick: list, adjoint: Tree, state: list, drawn: Tree, outputs: Tree) -> Tree:
            def linear(seeds: Seeds, dstate: dict) -> Tree:
                dnew, dtotals = self.estimator.rule(self.bundle, seeds, dstate, state, drawn, outputs, index)
                return {i: dnew[i] for i in adjoint}, dtotals

            weights = [jnp.where(index >= self.measured, each, 0) for each in pick]
            return jax.vjp(linear, zeros(self.bundle.sample()), zeros(adjoint))[1]((adjoint, weights))

        def column(pick: list, adjoint: Tree) -> Tree:
            return across(functools.partial(pull, pick))(adjoint, *seen)

        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        parts = np.split(np.eye(self.count, dtype=self.estimator.dtype), ends[:-1], axis=1)
        picks = [part.reshape(self.count, *shape) for part, shape in zip(parts, self.shapes, strict=True)]
        return jax.vmap(column, in_axes=(0, -2), out_axes=-2)(picks, adjoint)

    def _backward(self, loop: Loop, starts: Tree, adjoint: Tree) -> tuple[Tree, Seeds]:
        """The adjoint at the first step, and the gradient in the seeds."""

        def look(state: Tree, drawn: Tree, index: Real) -> tuple[Tree, Tree]:
            new, outputs = self.estimator.nominal(state, drawn["values"], index)
            return new, (state, drawn, outputs)

        shapes = jax.eval_shape(
            lambda t: look(at_step(starts, 0, 0), at_step(loop.draw(t, 1), 0), t), self.first
        )
        blanks, structure = jax.tree.leaves(zeros(shapes[1])), tree.structure(shapes[1])
        read = frozenset[int]().union(
            *dependencies(lambda seen: self._pull(adjoint, seen, self.first), shapes[1])
        )

        def stride(k: Real, running: Tree) -> Tree:
            begin, end = self._stride(self.used - 1 - k)

            def again(running: Tree, drawn: Tree, index: Real) -> Tree:
                new, seen = look(running[0], drawn, index)
                leaves = jax.tree.leaves(seen)
                return new, store(running[1], {i: leaves[i] for i in read}, index - begin)

            def back(both: Tree, index: Real) -> Tree:
                kept = at_step(trail, index - begin, 0)
                seen = structure.unflatten([kept.get(i, blank) for i, blank in enumerate(blanks)])
                more, earlier = self._pull(both[0], seen, index)
                return earlier, add(both[1], more)

            def all_back(both: Tree) -> Tree:
                return lax.fori_loop(
                    0, end - begin, lambda k, both: loop.in_place(back)(both, end - 1 - k), both
                )

            both, stale = running  # one trail serves all strides, which spares clearing it
            trail = _run(loop, again, (at_step(starts, self.used - 1 - k, 0), stale), begin, end)[1]
            return loop.call(all_back, both), trail

        gradient = jax.tree.map(
            lambda seed: jnp.zeros((*seed.shape, self.count, loop.width), loop.wide), self.bundle.sample()
        )
        trail = stack_of({i: blanks[i] for i in read}, self.strides.steps)
        return lax.fori_loop(0, self.used, stride, ((adjoint, gradient), trail))[0]

    def _there_and_back(self, loop: Loop, state: Tree, adjoint: Tree) -> Tree:
        ends, starts = self._forward(loop, state)
        return ends, self._backward(loop, starts, adjoint)

    def run(self, loop: Loop, state: Tree, adjoint: Tree) -> tuple[Tree, jax.Array]:
        """From the state at the first step and the adjoint at the last: the first adjoint, and the span's totals."""
        with loop.hints():
            (last, sums), (adjoint, gradient) = loop.fused(self._there_and_back, state, adjoint)
        gradient = gradient._replace(
            start={i: jnp.where(self.first == 0, adjoint[i], 0) for i in gradient.start}
        )
        pairs = list(zip(jax.tree.leaves(self.bundle.seeds), jax.tree.leaves(gradient), strict=True))
        seeds = jnp.concatenate([seed.reshape(self.bundle.size, -1) for seed, _ in pairs], axis=1)
        by_seed = jnp.concatenate([each.reshape(-1, self.count, loop.width) for _, each in pairs])
        derivatives = jnp.einsum("ps,scr->cpr", seeds.astype(loop.wide), by_seed)
        steps = jnp.full(
            loop.width, jnp.maximum(self.stop - jnp.maximum(self.first, self.measured), 0), loop.wide
        )
        values = jnp.concatenate([each.reshape(-1, 1, loop.width) for each in [steps, *sums]])
        table = jnp.concatenate([values, jnp.pad(derivatives, ((1, 0), (0, 0), (0, 0)))], axis=1)
        return adjoint, loop.with_extras(table, jnp.zeros((0, loop.width), loop.wide), last)
