"""Reverse accumulation: one backward pass for each total, at a cost that does not grow with the inputs.

With an IPA rule this runs the rule's transpose, which on a line is the walk back along the critical path.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import Whole
from ..estimators.base import Drawn, Inputs, KernelSpec, TileTotals, across
from ..estimators.directions import Tangent
from ..estimators.methods import Autodiff
from ..estimators.pathwise import LiveLeaves, Pathwise
from ..estimators.states import Packed
from ..models.base import Outputs
from .scan import Loop, add, zeros
from .tapes import Primal, Residuals, Strides, Tape

# The adjoint of each total: 1 in one column, and 0 elsewhere.
_Weights = Sequence[Float[Array | np.ndarray, "..."]]


class _Pulled(NamedTuple):
    """What the backward pass carries. Each array's last two axes are the column and the replication."""

    adjoint: LiveLeaves
    gradient: Tangent


def estimator_for(spec: KernelSpec, inputs: Inputs) -> Pathwise:
    assert isinstance(spec.method, Autodiff)
    return spec.method.estimator(spec, inputs, together=True)


def no_adjoint(estimator: Pathwise, width: int) -> LiveLeaves:
    """The adjoint after the last step: for each live leaf of the state, [..., column, replication]."""
    count = len(estimator.spec.columns()) - 1
    (live,) = estimator.live
    return {i: jnp.zeros((*estimator.first[i].shape, count, width), estimator.dtype) for i in live.leaves}


class ReversePass:
    """One span of a tile. `span` is its first step, the first measured step of the run, and its stop."""

    def __init__(self, estimator: Pathwise, span: Int[Array | np.ndarray, "3"], strides: Strides) -> None:
        self.estimator, self.strides = estimator, strides
        self.first, self.measured, self.stop = span
        (self.bundle,) = estimator.bundles
        self.count = len(estimator.spec.columns()) - 1
        self.shapes = [(total.size,) if total.size else () for total in estimator.totals]

    def _forward(self, primal: Primal, drawn: Drawn, index: Whole) -> tuple[Primal, Residuals]:
        """The next state and totals."""
        new, outputs = self.estimator.nominal(primal.state, drawn["values"], index)
        terms = [jnp.where(index >= self.measured, x, 0) for x in self.estimator.select(outputs)]
        return Primal(new, add(primal.sums, terms)), Residuals(primal.state, outputs, drawn)

    def _backward(self, later: _Pulled, residuals: Residuals, index: Whole) -> _Pulled:
        """The adjoint before a step, and the gradient with that step's share, for every column at once."""

        def pull(
            pick: _Weights, adjoint: LiveLeaves, state: Packed, outputs: Outputs, drawn: Drawn
        ) -> tuple[Tangent, LiveLeaves]:
            def linear(tangent: Tangent, dstate: LiveLeaves) -> tuple[LiveLeaves, list[Float[Array, "..."]]]:
                dnew, dtotals = self.estimator.rule(
                    self.bundle, tangent, dstate, state, drawn, outputs, index
                )
                return {i: dnew[i] for i in adjoint}, dtotals

            weights = [jnp.where(index >= self.measured, each, 0) for each in pick]
            _, transpose = jax.vjp(linear, zeros(self.bundle.sample()), zeros(adjoint))
            return transpose((adjoint, weights))

        def column(pick: _Weights, adjoint: LiveLeaves) -> tuple[Tangent, LiveLeaves]:
            return across(functools.partial(pull, pick))(adjoint, *residuals)

        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        parts = np.split(np.eye(self.count, dtype=self.estimator.dtype), ends[:-1], axis=1)
        picks = [part.reshape(self.count, *shape) for part, shape in zip(parts, self.shapes, strict=True)]
        share, adjoint = jax.vmap(column, in_axes=(0, -2), out_axes=-2)(picks, later.adjoint)
        return _Pulled(adjoint, add(later.gradient, share))

    def run(self, loop: Loop, state: Packed, adjoint: LiveLeaves) -> tuple[LiveLeaves, TileTotals]:
        """From the state at the first step and the adjoint at the last: the first adjoint, and the span's totals."""
        sums = [jnp.zeros((*shape, loop.width), loop.wide) for shape in self.shapes]
        gradient = jax.tree.map(
            lambda leaf: jnp.zeros((*leaf.shape, self.count, loop.width), loop.wide), self.bundle.sample()
        )
        tape = Tape(self._forward, self._backward, self.first, self.stop, self.strides)
        with loop.hints():
            last, (adjoint, gradient) = tape.follow(loop, Primal(state, sums), _Pulled(adjoint, gradient))
        start = {i: jnp.where(self.first == 0, adjoint[i], 0) for i in gradient.start}
        gradient = gradient._replace(start=start)
        pairs = list(zip(jax.tree.leaves(self.bundle.tangent), jax.tree.leaves(gradient), strict=True))
        tangent = jnp.concatenate([leaf.reshape(self.bundle.size, -1) for leaf, _ in pairs], axis=1)
        by_input = jnp.concatenate([each.reshape(-1, self.count, loop.width) for _, each in pairs])
        derivatives = jnp.einsum("ps,scr->cpr", tangent.astype(loop.wide), by_input)
        measured = jnp.maximum(self.stop - jnp.maximum(self.first, self.measured), 0)
        steps = jnp.full(loop.width, measured, loop.wide)
        values = jnp.concatenate([each.reshape(-1, 1, loop.width) for each in [steps, *last.sums]])
        totals = jnp.concatenate([values, jnp.pad(derivatives, ((1, 0), (0, 0), (0, 0)))], axis=1)
        return adjoint, loop.with_extras(totals, jnp.zeros((0, loop.width), loop.wide), last.state)
