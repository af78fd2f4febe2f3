"""The loop over time, as pure functions.

A block of steps is drawn at once, which vectorizes, and then scanned. Sums are kept, paths are not, so
memory does not depend on the length of the run.
"""

import copy
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..core.arrays import Real, Tree
from ..core.streams import Streams
from ..estimators.base import Estimator
from ..xla import cpu, fusion
from ..xla.hints import honoured, once
from ..xla.shapes import Tuning


def at_step(block: Tree, t: Real, axis: int = -2) -> Tree:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, t, axis % x.ndim, False, allow_negative_indices=False), block
    )


def store(stack: Tree, items: Tree, i: Real) -> Tree:
    return jax.tree.map(
        lambda whole, item: lax.dynamic_update_index_in_dim(whole, item, i, 0, allow_negative_indices=False),
        stack,
        items,
    )


def stack_of(items: Tree, size: int) -> Tree:
    return jax.tree.map(lambda item: jnp.zeros((size, *item.shape), item.dtype), items)


def add(sums: Tree, terms: Tree) -> Tree:
    return jax.tree.map(lambda total, term: total + term.astype(total.dtype), sums, terms)


def zeros(shapes: Tree, dtype: Real = None) -> Tree:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, dtype or shape.dtype), shapes)


def start(estimator: Estimator, width: int) -> Tree:
    """The carry of `width` replications before their first step."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, width)), estimator.init())


def _plain_call(loop: Callable[..., Tree], *arguments: Tree, otherwise: object = None) -> Tree:
    return loop(*arguments)


class Loop:
    """An estimator on the streams of one tile."""

    def __init__(self, estimator: Estimator, streams: Streams, tuning: Tuning) -> None:
        self.estimator, self.streams, self.block = estimator, streams, tuning.block
        self.call: Callable[..., Tree] = cpu.one_kernel if tuning.one_kernel else _plain_call
        self.in_pairs = tuning.in_pairs
        self.hints = functools.partial(honoured, cpu.barrier if tuning.one_kernel else None)
        self.keys = estimator.sampler.keys(streams)
        self.width = len(streams.replications)
        self.wide = jnp.result_type(float)
        self.in_place: Callable[..., Tree] = fusion.in_place if tuning.one_kernel else lambda step: step
        self.step = jax.jit(estimator.step, inline=True)  # traced once, though shaped and scanned

    def draw(self, first: Real, size: int, heading: int = 1) -> Tree:
        """For `size` steps from `first`; with a `heading` of -1, backwards."""
        index = first + heading * jnp.arange(size)
        return self.estimator.draw(once(self.estimator.sampler.uniforms(self.streams, self.keys, index)))

    def _terms(self, carry: Tree) -> Tree:
        return jax.eval_shape(
            lambda first: self.step(carry, at_step(self.draw(first, 1), 0), first)[1], jnp.zeros((), int)
        )

    def _table(self, sums: Tree, steps: Real) -> jax.Array:
        return self.estimator.table(sums, jnp.full(self.width, steps, self.wide))

    def advance(self, carry: Tree, first: Real, stop: Real) -> tuple[Tree, jax.Array]:
        """Run the steps from `first` to `stop`, which may be traced.

        Returns the carry and the totals, as [column, value and directions, replication].
        """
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

    def each_block(self, function: Callable[..., Tree], running: Tree, first: Real, stop: Real) -> Tree:
        """Fold `function(running, begin, count)` over the blocks from `first` to `stop`."""
        function = self.in_place(function) if self._draws_join_step() else function

        def one(i: Real, running: Tree) -> Tree:
            begin = first + i * self.block
            return function(running, begin, jnp.minimum(self.block, stop - begin))

        return lax.fori_loop(0, -((first - stop) // self.block), one, running)

    def each_step(
        self, step: Callable[..., Tree], running: Tree, drawn: Tree, begin: Real, count: Real
    ) -> Tree:
        """Fold `step(running, drawn, index)` over the steps of a block."""
        if self._draws_join_step():
            return step(running, once(at_step(drawn, 0)), begin)
        step = jax.jit(self.in_place(step), inline=True)

        def one(t: Real, running: Tree) -> Tree:
            return step(running, at_step(drawn, t), begin + t)

        def steps(running: Tree) -> Tree:
            if not self.in_pairs:
                return lax.fori_loop(0, count, one, running)
            running = lax.fori_loop(0, count // 2, lambda k, r: one(2 * k + 1, once(one(2 * k, r))), running)
            return lax.fori_loop(count // 2 * 2, count, one, running)

        return self.call(steps, running)

    def _advance(self, carry: Tree, first: Real, stop: Real) -> tuple[Tree, jax.Array]:
        terms, estimator = self._terms(carry), self.estimator
        narrow = estimator.dtype != jnp.float64  # then sum by blocks, so that small terms are not lost

        def step(both: Tree, drawn: Tree, index: Real) -> Tree:
            new, more = self.step(both[0], drawn, index)
            return new, add(both[1], more)

        def block(loop: Loop, running: Tree, begin: Real, count: Real) -> Tree:
            carry, sums, controls = running
            drawn = self.draw(begin, self.block)
            carry, more = loop.each_step(step, (carry, zeros(terms) if narrow else sums), drawn, begin, count)
            if estimator.spec.controls:
                used = (jnp.arange(self.block) < count)[None, :, None]
                controls += jnp.where(used, estimator.centred(drawn), 0).sum(axis=1)
            return carry, add(sums, more) if narrow else more, controls

        def all_blocks(loop: Loop, running: Tree) -> Tree:
            return loop.each_block(functools.partial(block, loop), running, first, stop)

        controls = jnp.zeros((estimator.control_count(), self.width), self.wide)
        carry, sums, controls = self.fused(all_blocks, (carry, zeros(terms, self.wide), controls))
        return carry, self.with_extras(self._table(sums, stop - first), controls, carry["state"])

    def with_extras(self, table: jax.Array, controls: jax.Array, state: Tree) -> jax.Array:
        """Append the columns that have no derivative: the controls, and the last congestion times the steps."""
        extras = jnp.concatenate([controls, (self.estimator.congestion(state) * table[0, 0])[None]])
        return jnp.concatenate([table, jnp.pad(extras[:, None], ((0, 0), (0, table.shape[1] - 1), (0, 0)))])

    def _scan(self, step: Callable[..., Tree], carry: Tree, first: Real, size: int) -> tuple[Tree, Tree]:
        drawn = jax.tree.map(lambda x: jnp.moveaxis(x, -2, 0), self.draw(first, size))
        return lax.scan(lambda carried, pair: step(carried, *pair), carry, (drawn, first + jnp.arange(size)))

    def advance_fixed(self, carry: Tree, first: int, stop: int) -> tuple[Tree, jax.Array]:
        """As `advance`, for a length known when tracing. JAX can differentiate this in reverse."""
        terms = self._terms(carry)

        def cover(carry: Tree, begin: Real, size: int) -> tuple[Tree, Tree]:
            # Nested checkpoints: the backward pass keeps a few dozen states on each level.
            if size <= self.block:
                carry, each = self._scan(self.step, carry, begin, size)
                return carry, jax.tree.map(lambda x: x.sum(axis=0).astype(self.wide), each)
            part = self.block
            while part * 64 < size:
                part *= 64

            def next_part(both: Tree, i: Real) -> Tree:
                new, more = jax.checkpoint(cover, static_argnums=2)(both[0], begin + i * part, part)
                return (new, add(both[1], more)), None

            (carry, sums), _ = lax.scan(next_part, (carry, zeros(terms, self.wide)), jnp.arange(size // part))
            if size % part:
                carry, more = cover(carry, begin + size - size % part, size % part)
                sums = add(sums, more)
            return carry, sums

        carry, sums = cover(carry, jnp.asarray(first), stop - first)
        return carry, self._table(sums, stop - first)

    def record(self, state: Tree, first: Real, size: int) -> tuple[Tree, Tree]:
        """The nominal state after `size` steps, with every step's draws and outputs, the step first."""
        estimator = self.estimator

        def step(state: Tree, drawn: Tree, index: Real) -> Tree:
            new, outputs = estimator.nominal(state, drawn["values"], index)
            draws = jax.vmap(lambda x: estimator.sampler.assemble(x, index), in_axes=-1, out_axes=-1)(
                drawn["values"]
            )
            return new, (draws, outputs)

        return self._scan(step, state, first, size)
