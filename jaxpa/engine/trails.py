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

from .. import tree
from ..tracing import dependencies
from ..tree import Real, Tree
from .scan import Loop, at_step, stack_of, store, zeros

KEPT_BYTES = 2**26  # for the states or the decisions of one span
_WORD = 64


class Strides(NamedTuple):
    """A span has at most `number` strides of `steps` steps."""

    number: int
    steps: int


class Seen(NamedTuple):
    """What a rule may read in one step."""

    state: Tree
    outputs: Tree
    drawn: Tree


Forth = Callable[[Tree, Tree, Real], tuple[Tree, Seen]]  # ((state, totals), drawn, index)
Back = Callable[[Tree, Seen, Real], Tree]  # (running, seen, index)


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


class Trail:
    """Goes `forth` over the steps from `first` to `stop`, and then `back`."""

    def __init__(self, forth: Forth, back: Back, first: Real, stop: Real, strides: Strides) -> None:
        self.forth, self.back, self.first, self.stop, self.strides = forth, back, first, stop, strides

    def follow(self, loop: Loop, there: Tree, home: Tree) -> tuple[Tree, Tree]:
        """What `forth` makes of `there`, and what `back` makes of `home`."""
        seen = jax.eval_shape(lambda t: self.forth(there, at_step(loop.draw(t, 1), 0), t)[1], self.first)
        read = frozenset[int]().union(*dependencies(lambda seen: self.back(home, seen, self.first), seen))
        self._shapes, self._structure = jax.tree.leaves(seen), tree.structure(seen)
        nominal = sorted(read & set(range(len(jax.tree.leaves((seen.state, seen.outputs))))))
        bits = sum(self._shapes[i].size for i in nominal) * self.strides.number * self.strides.steps
        if all(self._shapes[i].dtype == bool for i in nominal) and bits <= 8 * KEPT_BYTES:
            return loop.fused(functools.partial(self._by_decisions, nominal), there, home)
        return loop.fused(functools.partial(self._by_replay, sorted(read)), there, home)

    def _seen(self, kept: dict[int, Real]) -> Seen:
        return self._structure.unflatten([kept.get(i, zeros(shape)) for i, shape in enumerate(self._shapes)])

    def _cut(self, steps: int) -> tuple[Real, Callable[[Real], tuple[Real, Real]]]:
        """The number of pieces of that length, and the ends of each."""

        def ends(i: Real) -> tuple[Real, Real]:
            return self.first + i * steps, jnp.minimum(self.first + (i + 1) * steps, self.stop)

        return -((self.first - self.stop) // steps), ends

    def _by_decisions(self, read: list[int], loop: Loop, there: Tree, home: Tree) -> tuple[Tree, Tree]:
        count, ends = self._cut(_WORD)

        def note(both: Tree, drawn: Tree, index: Real) -> Tree:
            running, seen = self.forth(both[0], drawn, index)
            leaves = jax.tree.leaves(seen)
            return running, {i: both[1][i] << 1 | leaves[i].astype(jnp.uint64) for i in read}

        def word(i: Real, running: Tree) -> Tree:
            both = _run(loop, note, running[0], *ends(i))
            return both, store(running[1], both[1], i)

        def recall(running: Tree, drawn: Tree, index: Real) -> Tree:
            i = (index - self.first) // _WORD
            age = (ends(i)[1] - 1 - index).astype(jnp.uint64)
            decisions = jax.tree.map(lambda bits: bits >> age & 1 == 1, at_step(kept, i, 0))
            return self.back(running, self._seen(decisions)._replace(drawn=drawn), index)

        words = {i: jnp.zeros(self._shapes[i].shape, jnp.uint64) for i in read}
        kept = stack_of(words, -(-self.strides.number * self.strides.steps // _WORD))
        (there, _), kept = lax.fori_loop(0, count, word, ((there, words), kept))
        return there, _run(loop, recall, home, self.first, self.stop, heading=-1)

    def _by_replay(self, read: list[int], loop: Loop, there: Tree, home: Tree) -> tuple[Tree, Tree]:
        count, ends = self._cut(self.strides.steps)

        def stride_forth(i: Real, both: Tree) -> Tree:
            running = _run(loop, lambda *step: self.forth(*step)[0], both[0], *ends(i))
            return running, store(both[1], both[0][0], i)

        def stride_back(k: Real, both: Tree) -> Tree:
            begin, end = ends(count - 1 - k)

            def again(both: Tree, drawn: Tree, index: Real) -> Tree:
                running, seen = self.forth(both[0], drawn, index)
                leaves = jax.tree.leaves(seen)
                return running, store(both[1], {i: leaves[i] for i in read}, index - begin)

            @loop.in_place
            def recall(running: Tree, index: Real) -> Tree:
                return self.back(running, self._seen(at_step(trail, index - begin, 0)), index)

            def all_back(running: Tree) -> Tree:
                return lax.fori_loop(0, end - begin, lambda k, running: recall(running, end - 1 - k), running)

            # One trail serves all strides, which spares clearing it.
            trail = _run(loop, again, ((at_step(starts, count - 1 - k, 0), there[1]), both[1]), begin, end)[1]
            return loop.call(all_back, both[0]), trail

        there, starts = lax.fori_loop(
            0, count, stride_forth, (there, stack_of(there[0], self.strides.number))
        )
        trail = stack_of({i: self._shapes[i] for i in read}, self.strides.steps)
        return there, lax.fori_loop(0, count, stride_back, (home, trail))[0]
