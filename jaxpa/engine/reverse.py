"""Reverse accumulation: one backward pass for each total, at a cost that does not grow with the inputs.

With an IPA rule this runs the rule's transpose, which on a line is the walk back along the critical path.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Real, Tree
from ..estimators.base import Inputs, KernelSpec, across
from ..estimators.directions import Tangent
from ..estimators.methods import Autodiff
from ..estimators.pathwise import Pathwise
from .scan import Loop, add, zeros
from .tapes import Residuals, Strides, Tape


def estimator_for(spec: KernelSpec, inputs: Inputs) -> Pathwise:
    assert isinstance(spec.method, Autodiff)
    return spec.method.estimator(spec, inputs, together=True)


def no_adjoint(estimator: Pathwise, width: int) -> Tree:
    """The adjoint after the last step: for each live leaf of the state, [..., column, replication]."""
    count = len(estimator.spec.columns()) - 1
    return {
        i: jnp.zeros((*estimator.first[i].shape, count, width), estimator.dtype)
        for i in estimator.live[0].leaves
    }


class ReversePass:
    """One span of a tile. `span` is its first step, the first measured step of the run, and its stop."""

    def __init__(self, estimator: Pathwise, span: Real, strides: Strides) -> None:
        self.estimator, self.strides, (self.first, self.measured, self.stop) = estimator, strides, span
        (self.bundle,) = estimator.bundles
        self.count = len(estimator.spec.columns()) - 1
        self.shapes = [(total.size,) if total.size else () for total in estimator.spec.totals]

    def _forward(self, both: Tree, drawn: Tree, index: Real) -> tuple[Tree, Residuals]:
        """The next state and totals."""
        state, sums = both
        new, outputs = self.estimator.nominal(state, drawn["values"], index)
        terms = [jnp.where(index >= self.measured, x, 0) for x in self.estimator.select(outputs)]
        return (new, add(sums, terms)), Residuals(state, outputs, drawn)

    def _backward(self, both: Tree, residuals: Residuals, index: Real) -> tuple[Tree, Tangent]:
        """The adjoint before a step, and the gradient with that step's share, for every column at once."""

        def pull(pick: list, adjoint: Tree, state: list, outputs: Tree, drawn: Tree) -> Tree:
            def linear(tangent: Tangent, dstate: dict) -> Tree:
                dnew, dtotals = self.estimator.rule(
                    self.bundle, tangent, dstate, state, drawn, outputs, index
                )
                return {i: dnew[i] for i in adjoint}, dtotals

            weights = [jnp.where(index >= self.measured, each, 0) for each in pick]
            return jax.vjp(linear, zeros(self.bundle.sample()), zeros(adjoint))[1]((adjoint, weights))

        def column(pick: list, adjoint: Tree) -> Tree:
            return across(functools.partial(pull, pick))(adjoint, *residuals)

        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        parts = np.split(np.eye(self.count, dtype=self.estimator.dtype), ends[:-1], axis=1)
        picks = [part.reshape(self.count, *shape) for part, shape in zip(parts, self.shapes, strict=True)]
        share, adjoint = jax.vmap(column, in_axes=(0, -2), out_axes=-2)(picks, both[0])
        return adjoint, add(both[1], share)

    def run(self, loop: Loop, state: Tree, adjoint: Tree) -> tuple[Tree, jax.Array]:
        """From the state at the first step and the adjoint at the last: the first adjoint, and the span's totals."""
        sums = [jnp.zeros((*shape, loop.width), loop.wide) for shape in self.shapes]
        gradient = jax.tree.map(
            lambda leaf: jnp.zeros((*leaf.shape, self.count, loop.width), loop.wide), self.bundle.sample()
        )
        tape = Tape(self._forward, self._backward, self.first, self.stop, self.strides)
        with loop.hints():
            (last, sums), (adjoint, gradient) = tape.follow(loop, (state, sums), (adjoint, gradient))
        gradient = gradient._replace(
            start={i: jnp.where(self.first == 0, adjoint[i], 0) for i in gradient.start}
        )
        pairs = list(zip(jax.tree.leaves(self.bundle.tangent), jax.tree.leaves(gradient), strict=True))
        tangent = jnp.concatenate([leaf.reshape(self.bundle.size, -1) for leaf, _ in pairs], axis=1)
        by_input = jnp.concatenate([each.reshape(-1, self.count, loop.width) for _, each in pairs])
        derivatives = jnp.einsum("ps,scr->cpr", tangent.astype(loop.wide), by_input)
        steps = jnp.full(
            loop.width, jnp.maximum(self.stop - jnp.maximum(self.first, self.measured), 0), loop.wide
        )
        values = jnp.concatenate([each.reshape(-1, 1, loop.width) for each in [steps, *sums]])
        table = jnp.concatenate([values, jnp.pad(derivatives, ((1, 0), (0, 0), (0, 0)))], axis=1)
        return adjoint, loop.with_extras(table, jnp.zeros((0, loop.width), loop.wide), last)
