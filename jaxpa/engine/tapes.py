"""Three ways to know, on the way back through a span, what a rule reads in each step.

If that is only draws and decisions, as with a line's IPA rule, the decisions are kept as bits and the draws
are made again. Otherwise the state at the start of each stride is kept, and a stride is run again. On a
GPU a stride may be one unrolled block, which is run again and back in one piece, with nothing stored in between.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from ..core import tree
from ..core.arrays import Tree, Whole
from ..core.tracing import dependencies
from ..estimators.base import Drawn
from ..estimators.states import Packed
from ..models.base import Outputs
from ..xla import gpu
from .scan import Loop, R, at_step, stack_of, store, zeros

KEPT_BYTES = 2**26  # for the states or the decisions of one span, on a CPU
_WORD = 64


class Strides(NamedTuple):
    """A span has at most `number` strides of `steps` steps."""

    number: int
    steps: int
    kept_bytes: int = KEPT_BYTES


class Primal(NamedTuple):
    """What the forward pass carries."""

    state: Packed
    sums: list[Float[Array, "... replication"]]  # of each total


class Residuals(NamedTuple):
    """What a rule may read in one step."""

    state: Packed
    outputs: Outputs
    drawn: Drawn


Forward = Callable[[Primal, Drawn, Whole], tuple[Primal, Residuals]]  # of (primal, drawn, index)
Backward = Callable[[Tree, Residuals, Whole], Tree]  # of (adjoint, residuals, index)
# Some leaves of `Residuals`, by their places among all.
_Leaves = dict[int, Shaped[Array, "..."]]
_Shapes = dict[int, jax.ShapeDtypeStruct]


class _Noting(NamedTuple):
    """A forward pass that shifts each step's decisions into words."""

    primal: Primal
    words: _Leaves


class _Taping(NamedTuple):
    """A forward pass that stores each step's residuals."""

    primal: Primal
    tape: _Leaves


def _pick(residuals: Residuals, wanted: _Shapes) -> _Leaves:
    return {i: leaf for i, leaf in enumerate(jax.tree.leaves(residuals)) if i in wanted}


def _restore(form: Residuals, picked: _Leaves) -> Residuals:
    """Zeros stand in for the leaves that the rule does not read."""
    blanks = jax.tree.leaves(zeros(form))
    return tree.structure(form).unflatten([picked.get(i, blank) for i, blank in enumerate(blanks)])


def _run(
    loop: Loop, step: Callable[[R, Drawn, Whole], R], running: R, first: Whole, stop: Whole, heading: int = 1
) -> R:
    """Fold `step(running, drawn, index)` over some steps; with a `heading` of -1, from the last to the first."""

    def index(turn: Whole) -> Whole:
        return turn if heading > 0 else first + stop - 1 - turn

    def block(running: R, begin: Whole, count: Whole) -> R:
        drawn = loop.draw(index(begin), loop.drawn_for(count), heading)
        return loop.each_step(lambda r, x, turn: step(r, x, index(turn)), running, drawn, begin, count)

    return loop.each_block(block, running, first, stop)


class Tape:
    """Goes `forward` over the steps from `first` to `stop`, and then `backward`."""

    def __init__(
        self, forward: Forward, backward: Backward, first: Whole, stop: Whole, strides: Strides
    ) -> None:
        self.forward, self.backward = forward, backward
        self.first, self.stop, self.strides = first, stop, strides

    def follow(self, loop: Loop, primal: Primal, adjoint: Tree) -> tuple[Primal, Tree]:
        """What `forward` makes of `primal`, and what `backward` makes of `adjoint`."""
        if loop.lap and self.strides.steps == loop.block:
            return self._by_blocks(loop, primal, adjoint)

        def one_step(index: Whole) -> Residuals:
            _, residuals = self.forward(primal, at_step(loop.draw(index, 1), 0), index)
            return residuals

        form = jax.eval_shape(one_step, self.first)
        needs = dependencies(lambda residuals: self.backward(adjoint, residuals, self.first), form)
        shapes = jax.tree.leaves(form)
        wanted = {i: shapes[i] for i in sorted(frozenset[int]().union(*needs))}
        first_drawn = len(jax.tree.leaves((form.state, form.outputs)))
        undrawn = {i: shape for i, shape in wanted.items() if i < first_drawn}
        bits = sum(shape.size for shape in undrawn.values()) * self.strides.number * self.strides.steps
        if all(shape.dtype == bool for shape in undrawn.values()) and bits <= 8 * self.strides.kept_bytes:
            return loop.fused(functools.partial(self._by_decisions, form, undrawn), primal, adjoint)
        return loop.fused(functools.partial(self._by_replay, form, wanted), primal, adjoint)

    def _cut(self, steps: int) -> tuple[Whole, Callable[[Whole], tuple[Whole, Int[Array, ""]]]]:
        """The number of pieces of that length, and the ends of each."""

        def ends(i: Whole) -> tuple[Whole, Int[Array, ""]]:
            return self.first + i * steps, jnp.minimum(self.first + (i + 1) * steps, self.stop)

        return -((self.first - self.stop) // steps), ends

    def _by_decisions(
        self, form: Residuals, wanted: _Shapes, loop: Loop, primal: Primal, adjoint: Tree
    ) -> tuple[Primal, Tree]:
        count, ends = self._cut(_WORD)

        def note(running: _Noting, drawn: Drawn, index: Whole) -> _Noting:
            primal, residuals = self.forward(running.primal, drawn, index)
            flags = _pick(residuals, wanted)
            words = jax.tree.map(lambda word, flag: word << 1 | flag.astype(word.dtype), running.words, flags)
            return _Noting(primal, words)

        def fill_words(i: Whole, running: tuple[_Noting, _Leaves]) -> tuple[_Noting, _Leaves]:
            noting, kept = running
            noting = _run(loop, note, noting, *ends(i))
            return noting, store(kept, noting.words, i)

        def recall(adjoint: Tree, drawn: Drawn, index: Whole) -> Tree:
            i = (index - self.first) // _WORD
            _, end = ends(i)
            age = (end - 1 - index).astype(jnp.uint64)
            flags = jax.tree.map(lambda word: (word >> age) & 1 == 1, at_step(kept, i, 0))
            return self.backward(adjoint, _restore(form, flags)._replace(drawn=drawn), index)

        words = zeros(wanted, jnp.uint64)
        kept = stack_of(words, -(-self.strides.number * self.strides.steps // _WORD))
        noted, kept = lax.fori_loop(0, count, fill_words, (_Noting(primal, words), kept))
        return noted.primal, _run(loop, recall, adjoint, self.first, self.stop, heading=-1)

    def _by_replay(
        self, form: Residuals, wanted: _Shapes, loop: Loop, primal: Primal, adjoint: Tree
    ) -> tuple[Primal, Tree]:
        count, ends = self._cut(self.strides.steps)

        def untaped(primal: Primal, drawn: Drawn, index: Whole) -> Primal:
            primal, _ = self.forward(primal, drawn, index)
            return primal

        def stride_forward(i: Whole, running: tuple[Primal, Packed]) -> tuple[Primal, Packed]:
            before, starts = running
            after = _run(loop, untaped, before, *ends(i))
            return after, store(starts, before.state, i)

        def stride_backward(k: Whole, running: tuple[Tree, _Leaves]) -> tuple[Tree, _Leaves]:
            begin, end = ends(count - 1 - k)

            def again(running: _Taping, drawn: Drawn, index: Whole) -> _Taping:
                primal, residuals = self.forward(running.primal, drawn, index)
                return _Taping(primal, store(running.tape, _pick(residuals, wanted), index - begin))

            @loop.in_place
            def recall(adjoint: Tree, index: Whole) -> Tree:
                return self.backward(adjoint, _restore(form, at_step(tape, index - begin, 0)), index)

            def block_back(adjoint: Tree, first: Whole, count: int) -> Tree:
                return functools.reduce(recall, [first + t for t in reversed(range(count))], adjoint)

            def all_back(adjoint: Tree) -> Tree:
                if loop.lap:
                    return gpu.in_laps(block_back, adjoint, begin, end, loop.tuning, heading=-1)
                return lax.fori_loop(0, end - begin, lambda k, later: recall(later, end - 1 - k), adjoint)

            adjoint, stale = running  # one tape serves all strides, which spares clearing it
            restart = last._replace(state=at_step(starts, count - 1 - k, 0))
            tape = _run(loop, again, _Taping(restart, stale), begin, end).tape
            return loop.call(all_back, adjoint), tape

        starts = stack_of(primal.state, self.strides.number)
        last, starts = lax.fori_loop(0, count, stride_forward, (primal, starts))
        adjoint, _ = lax.fori_loop(0, count, stride_backward, (adjoint, stack_of(wanted, self.strides.steps)))
        return last, adjoint

    def _by_blocks(self, loop: Loop, primal: Primal, adjoint: Tree) -> tuple[Primal, Tree]:
        forward, backward = (jax.jit(step, inline=True) for step in (self.forward, self.backward))
        laps_end = self.stop - (self.stop - self.first) % loop.lap
        ends = np.cumsum([leaf.size // loop.width for leaf in primal.state])

        def slot(begin: Whole) -> Whole:
            """Each block has one, and so has each step after the last lap."""
            in_laps = jnp.minimum(begin, laps_end)
            return (in_laps - self.first) // loop.block + begin - in_laps

        def joined(state: Packed) -> Float[Array, "number replication"]:
            """As one array, since each that is stored costs a launch."""
            empty = jnp.zeros((0, loop.width), loop.estimator.dtype)
            return jnp.concatenate([empty, *(leaf.reshape(-1, loop.width) for leaf in state)])

        def run_block(primal: Primal, begin: Whole, count: int) -> tuple[Primal, list[Residuals]]:
            drawn, seen = loop.draw(begin, count), []
            for t in range(count):
                primal, residuals = forward(primal, at_step(drawn, t), begin + t)
                seen.append(residuals)
            return primal, seen

        def block_forward(running: tuple[Primal, Array], begin: Whole, count: int) -> tuple[Primal, Array]:
            before, starts = running
            after, _ = run_block(before, begin, count)
            return after, store(starts, joined(before.state), slot(begin))

        def block_back(adjoint: Tree, begin: Whole, count: int) -> Tree:
            parts = jnp.split(at_step(starts, slot(begin), 0), ends)
            state = [part.reshape(leaf.shape) for part, leaf in zip(parts, primal.state, strict=False)]
            _, seen = run_block(primal._replace(state=state), begin, count)
            for t in reversed(range(count)):
                adjoint = backward(adjoint, seen[t], begin + t)
            return adjoint

        starts = stack_of(joined(primal.state), self.strides.number + loop.lap)
        last, starts = gpu.in_laps(block_forward, (primal, starts), self.first, self.stop, loop.tuning)
        return last, gpu.in_laps(block_back, adjoint, self.first, self.stop, loop.tuning, heading=-1)
