"""The loop over time, as pure functions.

A block of steps is drawn at once, which vectorizes, and then scanned. Sums are kept, paths are not, so
memory does not depend on the length of the run.
"""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..core.arrays import Tree, Whole
from ..core.streams import Streams
from ..estimators.base import Carry, Drawn, Estimator, Terms, TileTotals, across
from ..estimators.states import Packed
from ..models.base import Draws, Outputs
from ..xla import cpu, fusion, gpu
from ..xla.hints import honoured, once
from ..xla.shapes import Tuning

R = TypeVar("R")  # what a loop hands from one turn to the next


class _Summed(NamedTuple):
    """A carry, and the sums of the terms on the way to it."""

    carry: Carry
    sums: Terms


class _Progress(NamedTuple):
    """What one block hands to the next."""

    carry: Carry
    sums: Terms
    controls: Float[Array, "source replication"]


def at_step(block: Tree, t: Whole, axis: int = -2) -> Tree:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, t, axis % x.ndim, False, allow_negative_indices=False), block
    )


def store(stack: Tree, items: Tree, i: Whole) -> Tree:
    return jax.tree.map(
        lambda whole, item: lax.dynamic_update_index_in_dim(whole, item, i, 0, allow_negative_indices=False),
        stack,
        items,
    )


def stack_of(items: Tree, size: int) -> Tree:
    return jax.tree.map(lambda item: jnp.zeros((size, *item.shape), item.dtype), items)


def add(sums: Tree, terms: Tree) -> Tree:
    return jax.tree.map(lambda total, term: total + term.astype(total.dtype), sums, terms)


def zeros(shapes: Tree, dtype: DTypeLike | None = None) -> Tree:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, dtype or shape.dtype), shapes)


def start(estimator: Estimator, width: int) -> Carry:
    """The carry of `width` replications before their first step."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, width)), estimator.init())


def _plain_call(loop: Callable[..., Tree], *arguments: Tree, otherwise: object = None) -> Tree:
    return loop(*arguments)


class Loop:
    """An estimator on the streams of one tile."""

    def __init__(self, estimator: Estimator, streams: Streams, tuning: Tuning) -> None:
        self.estimator, self.streams, self.block = estimator, streams, tuning.block
        self.call: Callable[..., Tree] = cpu.one_kernel if tuning.one_kernel else _plain_call
        self.tuning, self.in_pairs, self.lap = tuning, tuning.in_pairs, tuning.lap
        self.hints = functools.partial(honoured, cpu.barrier if tuning.one_kernel else None)
        self.keys = estimator.sampler.keys(streams)
        self.width = len(streams.replications)
        self.wide = jnp.result_type(float)
        self.in_place: Callable[..., Tree] = fusion.in_place if tuning.one_kernel else lambda step: step
        # Each is traced once, though both shaped and run.
        self.step = jax.jit(estimator.step, inline=True)
        self.draw = jax.jit(self._draw, static_argnums=(1, 2), static_argnames="heading", inline=True)

    def _draw(self, first: Whole, size: int, heading: int = 1) -> Drawn:
        """For `size` steps from `first`; with a `heading` of -1, backwards."""
        index = cast(Array, first + heading * jnp.arange(size))
        return self.estimator.draw(once(self.estimator.sampler.uniforms(self.streams, self.keys, index)))

    def _terms(self, carry: Carry) -> Terms:
        """The shapes of a step's terms."""

        def one_step(first: Whole) -> Terms:
            _, terms = self.step(carry, at_step(self.draw(first, self.block), 0), first)
            return terms

        return jax.eval_shape(one_step, jnp.zeros((), int))

    def _totals(self, sums: Terms, steps: Whole) -> TileTotals:
        return self.estimator.table(sums, jnp.full(self.width, steps, self.wide))

    def advance(self, carry: Carry, first: Whole, stop: Whole) -> tuple[Carry, TileTotals]:
        """Run the steps from `first` to `stop`, which may be traced. Returns the carry and the totals."""
        with self.hints():
            return self._advance(carry, first, stop)

    def fused(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        """`function(loop, *arguments)` as one kernel. Failing that, its inner loops may each still make one."""
        inside = copy.copy(self)
        inside.call = _plain_call
        whole, in_parts = functools.partial(function, inside), functools.partial(function, self)
        return self.call(whole, *arguments, otherwise=in_parts)

    def _draws_join_step(self) -> bool:
        """A block of one step that is in the same kernel as its draws is fused with them."""
        return self.block == 1 and self.call is _plain_call

    def each_block(
        self, function: Callable[[R, Whole, Whole], R], running: R, first: Whole, stop: Whole
    ) -> R:
        """Fold `function(running, begin, count)` over the blocks from `first` to `stop`."""
        if self.lap:
            return gpu.in_laps(function, running, first, stop, self.tuning)
        function = self.in_place(function) if self._draws_join_step() else function

        def one(i: Whole, running: R) -> R:
            begin = first + i * self.block
            return function(running, begin, jnp.minimum(self.block, stop - begin))

        return lax.fori_loop(0, -((first - stop) // self.block), one, running)

    def drawn_for(self, count: Whole) -> int:
        """How many steps to draw for a block of `count`. Only in laps is that known when tracing."""
        return cast(int, count) if self.lap else self.block

    def each_step(
        self, step: Callable[[R, Drawn, Whole], R], running: R, drawn: Drawn, begin: Whole, count: Whole
    ) -> R:
        """Fold `step(running, drawn, index)` over the steps of a block."""
        if self.lap:
            step = jax.jit(step, inline=True)
            for t in range(self.drawn_for(count)):
                running = gpu.fenced(running, t, self.tuning)
                running = step(running, at_step(drawn, t), begin + t)
            return running
        if self._draws_join_step():
            return step(running, once(at_step(drawn, 0)), begin)
        step = jax.jit(self.in_place(step), inline=True)

        def one(t: Whole, running: R) -> R:
            return step(running, at_step(drawn, t), begin + t)

        def pair(k: Whole, running: R) -> R:
            return one(2 * k + 1, once(one(2 * k, running)))

        def steps(running: R) -> R:
            if not self.in_pairs:
                return lax.fori_loop(0, count, one, running)
            running = lax.fori_loop(0, count // 2, pair, running)
            return lax.fori_loop(count // 2 * 2, count, one, running)

        return self.call(steps, running)

    def _advance(self, carry: Carry, first: Whole, stop: Whole) -> tuple[Carry, TileTotals]:
        terms, estimator = self._terms(carry), self.estimator
        narrow = estimator.dtype != jnp.float64  # then sum by blocks, so that small terms are not lost

        def step(running: _Summed, drawn: Drawn, index: Whole) -> _Summed:
            carry, more = self.step(running.carry, drawn, index)
            return _Summed(carry, add(running.sums, more))

        def block(loop: Loop, running: _Progress, begin: Whole, count: Whole) -> _Progress:
            size = self.drawn_for(count)
            drawn, controls = self.draw(begin, size), running.controls
            before = _Summed(running.carry, zeros(terms) if narrow else running.sums)
            carry, sums = loop.each_step(step, before, drawn, begin, count)
            if estimator.spec.controls:
                used = (jnp.arange(size) < count)[None, :, None]
                controls += jnp.where(used, estimator.centred(drawn), 0).sum(axis=1)
            return _Progress(carry, add(running.sums, sums) if narrow else sums, controls)

        def all_blocks(loop: Loop, running: _Progress) -> _Progress:
            return loop.each_block(functools.partial(block, loop), running, first, stop)

        controls = jnp.zeros((estimator.control_count(), self.width), self.wide)
        carry, sums, controls = self.fused(all_blocks, _Progress(carry, zeros(terms, self.wide), controls))
        return carry, self.with_extras(self._totals(sums, stop - first), controls, carry["state"])

    def with_extras(
        self, totals: TileTotals, controls: Float[Array, "source replication"], state: Packed
    ) -> TileTotals:
        """Append the columns that have no derivative: the controls, and the last congestion times the steps."""
        extras = jnp.concatenate([controls, (self.estimator.congestion(state) * totals[0, 0])[None]])
        return jnp.concatenate([totals, jnp.pad(extras[:, None], ((0, 0), (0, totals.shape[1] - 1), (0, 0)))])

    def _scan(
        self, step: Callable[[R, Drawn, Whole], tuple[R, Tree]], carry: R, first: Whole, size: int
    ) -> tuple[R, Tree]:
        drawn = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), self.draw(first, size))
        return lax.scan(lambda carried, pair: step(carried, *pair), carry, (drawn, first + jnp.arange(size)))

    def advance_fixed(self, carry: Carry, first: int, stop: int) -> tuple[Carry, TileTotals]:
        """As `advance`, for a length known when tracing. JAX can differentiate this in reverse."""
        terms = self._terms(carry)

        def cover(carry: Carry, begin: Whole, size: int) -> tuple[Carry, Terms]:
            # Nested checkpoints: the backward pass keeps a few dozen states on each level.
            if size <= self.block:
                carry, each = self._scan(self.step, carry, begin, size)
                return carry, jax.tree.map(lambda x: x.sum(axis=0).astype(self.wide), each)
            part = self.block
            while part * 64 < size:
                part *= 64

            def next_part(running: _Summed, i: Whole) -> tuple[_Summed, None]:
                carry, more = jax.checkpoint(cover, static_argnums=2)(running.carry, begin + i * part, part)
                return _Summed(carry, add(running.sums, more)), None

            before = _Summed(carry, zeros(terms, self.wide))
            (carry, sums), _ = lax.scan(next_part, before, jnp.arange(size // part))
            if size % part:
                carry, more = cover(carry, begin + size - size % part, size % part)
                sums = add(sums, more)
            return carry, sums

        carry, sums = cover(carry, jnp.asarray(first), stop - first)
        return carry, self._totals(sums, stop - first)

    def record(self, state: Packed, first: Whole, size: int) -> tuple[Packed, tuple[Draws, Outputs]]:
        """The nominal state after `size` steps, with every step's draws and outputs, the step first."""
        estimator = self.estimator

        def step(state: Packed, drawn: Drawn, index: Whole) -> tuple[Packed, tuple[Draws, Outputs]]:
            new, outputs = estimator.nominal(state, drawn["values"], index)
            draws = across(lambda x: estimator.sampler.assemble(x, index))(drawn["values"])
            return new, (draws, outputs)

        if not self.lap:
            return self._scan(step, state, first, size)
        one = jax.jit(step, inline=True)

        def block(state: Packed, begin: Whole) -> tuple[Packed, tuple[Draws, Outputs]]:
            drawn, made = self.draw(begin, self.block), []
            for t in range(self.block):
                state, more = one(state, at_step(drawn, t), begin + t)
                made.append(more)
            return state, jax.tree.map(lambda *steps: jnp.stack(steps), *made)

        begins = first + jnp.arange(0, size, self.block)
        state, made = lax.scan(gpu.hoisted(block, state, first), state, begins)
        return state, jax.tree.map(lambda x: x.reshape(size, *x.shape[2:]), made)
