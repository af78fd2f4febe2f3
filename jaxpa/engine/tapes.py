"""Two ways to know, on the way back through a span, what a rule reads in each step.

If that is only draws and decisions, as with a line's IPA rule, the decisions are kept as bits and the draws
are made again. Otherwise the state at the start of each stride is kept, and a stride is run again.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..core import tree
from ..core.arrays import Real, Tree
from ..core.tracing import dependencies
from .scan import Loop, at_step, stack_of, store, zeros

KEPT_BYTES = 2**26  # for the states or the decisions of one span
_WORD = 64


class Strides(NamedTuple):
    """A span has at most `number` strides of `steps` steps."""

    number: int
    steps: int


class Residuals(NamedTuple):
    """What a rule may read in one step."""

    state: Tree
    outputs: Tree
    drawn: Tree


Forward = Callable[[Tree, Tree, Real], tuple[Tree, Residuals]]  # of ((state, totals), drawn, index)
Backward = Callable[[Tree, Residuals, Real], Tree]  # of (adjoint, residuals, index)


def _pick(residuals: Residuals, wanted: dict) -> dict[int, Real]:
    return {i: leaf for i, leaf in enumerate(jax.tree.leaves(residuals)) if i in wanted}


def _restore(form: Residuals, picked: dict[int, Real]) -> Residuals:
    """Zeros stand in for the leaves that the rule does not read."""
    blanks = jax.tree.leaves(zeros(form))
    return tree.structure(form).unflatten([picked.get(i, blank) for i, blank in enumerate(blanks)])


def _run(
    loop: Loop, step: Callable[..., Tree], running: Tree, first: Real, stop: Real, heading: int = 1
) -> Tree:
    """Fold `step(running, drawn, index)` over some steps; with a `heading` of -1, from the last to the first."""

    def index(turn: Real) -> Real:
        return turn if heading > 0 else first + stop - 1 - turn

    def block(running: Tree, begin: Real, count: Real) -> Tree:
        drawn = loop.draw(index(begin), loop.block, heading)
        return loop.each_step(lambda r, x, turn: step(r, x, index(turn)), running, drawn, begin, count)

    return loop.each_block(block, running, first, stop)


class Tape:
    """Goes `forward` over the steps from `first` to `stop`, and then `backward`."""

    def __init__(
        self, forward: Forward, backward: Backward, first: Real, stop: Real, strides: Strides
    ) -> None:
        self.forward, self.backward, self.first, self.stop, self.strides = (
            forward,
            backward,
            first,
            stop,
            strides,
        )

    def follow(self, loop: Loop, nominal: Tree, adjoint: Tree) -> tuple[Tree, Tree]:
        """What `forward` makes of `nominal`, and what `backward` makes of `adjoint`."""
        residuals = jax.eval_shape(
            lambda t: self.forward(nominal, at_step(loop.draw(t, 1), 0), t)[1], self.first
        )
        read = frozenset[int]().union(
            *dependencies(lambda x: self.backward(adjoint, x, self.first), residuals)
        )
        shapes, first_drawn = (
            jax.tree.leaves(residuals),
            len(jax.tree.leaves((residuals.state, residuals.outputs))),
        )
        wanted = {i: shapes[i] for i in sorted(read)}
        undrawn = {i: shape for i, shape in wanted.items() if i < first_drawn}
        bits = sum(shape.size for shape in undrawn.values()) * self.strides.number * self.strides.steps
        if all(shape.dtype == bool for shape in undrawn.values()) and bits <= 8 * KEPT_BYTES:
            return loop.fused(functools.partial(self._by_decisions, residuals, undrawn), nominal, adjoint)
        return loop.fused(functools.partial(self._by_replay, residuals, wanted), nominal, adjoint)

    def _cut(self, steps: int) -> tuple[Real, Callable[[Real], tuple[Real, Real]]]:
        """The number of pieces of that length, and the ends of each."""

        def ends(i: Real) -> tuple[Real, Real]:
            return self.first + i * steps, jnp.minimum(self.first + (i + 1) * steps, self.stop)

        return -((self.first - self.stop) // steps), ends

    def _by_decisions(self, form: Residuals, wanted: dict, loop: Loop, nominal: Tree, adjoint: Tree) -> Tree:
        count, ends = self._cut(_WORD)

        def note(running: Tree, drawn: Tree, index: Real) -> Tree:
            nominal, residuals = self.forward(running[0], drawn, index)
            pairs = running[1], _pick(residuals, wanted)
            return nominal, jax.tree.map(lambda word, flag: word << 1 | flag.astype(word.dtype), *pairs)

        def fill_words(i: Real, running: Tree) -> Tree:
            nominal, words = _run(loop, note, running[:2], *ends(i))
            return nominal, words, store(running[2], words, i)

        def recall(adjoint: Tree, drawn: Tree, index: Real) -> Tree:
            i = (index - self.first) // _WORD
            age = (ends(i)[1] - 1 - index).astype(jnp.uint64)
            flags = jax.tree.map(lambda word: (word >> age) & 1 == 1, at_step(kept, i, 0))
            return self.backward(adjoint, _restore(form, flags)._replace(drawn=drawn), index)

        words = zeros(wanted, jnp.uint64)
        kept = stack_of(words, -(-self.strides.number * self.strides.steps // _WORD))
        nominal, _, kept = lax.fori_loop(0, count, fill_words, (nominal, words, kept))
        return nominal, _run(loop, recall, adjoint, self.first, self.stop, heading=-1)

    def _by_replay(self, form: Residuals, wanted: dict, loop: Loop, nominal: Tree, adjoint: Tree) -> Tree:
        count, ends = self._cut(self.strides.steps)

        def stride_forward(i: Real, running: Tree) -> Tree:
            (state, totals), starts = running
            return _run(loop, lambda *x: self.forward(*x)[0], (state, totals), *ends(i)), store(
                starts, state, i
            )

        def stride_backward(k: Real, running: Tree) -> Tree:
            begin, end = ends(count - 1 - k)

            def again(running: Tree, drawn: Tree, index: Real) -> Tree:
                nominal, residuals = self.forward(running[0], drawn, index)
                return nominal, store(running[1], _pick(residuals, wanted), index - begin)

            @loop.in_place
            def recall(adjoint: Tree, index: Real) -> Tree:
                return self.backward(adjoint, _restore(form, at_step(tape, index - begin, 0)), index)

            def all_back(adjoint: Tree) -> Tree:
                return lax.fori_loop(0, end - begin, lambda k, later: recall(later, end - 1 - k), adjoint)

            adjoint, stale = running  # one tape serves all strides, which spares clearing it
            restart = at_step(starts, count - 1 - k, 0), nominal[1]
            tape = _run(loop, again, (restart, stale), begin, end)[1]
            return loop.call(all_back, adjoint), tape

        starts = stack_of(nominal[0], self.strides.number)
        nominal, starts = lax.fori_loop(0, count, stride_forward, (nominal, starts))
        return nominal, lax.fori_loop(
            0, count, stride_backward, (adjoint, stack_of(wanted, self.strides.steps))
        )[0]
