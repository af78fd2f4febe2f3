"""The kernel that steps a tile and bins one of its outputs, a block at a time, so that no path leaves the cache."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..core.arrays import Whole
from ..core.streams import Streams
from ..estimators.base import Drawn, Inputs, KernelSpec
from ..estimators.outputs import output_shapes
from ..estimators.states import Packed
from ..xla import cpu
from ..xla.shapes import Tuning
from .scan import Loop, store
from .tallies import Bins, Weight, counted


class Stretch(NamedTuple):
    begin: Whole
    stop: Whole
    middle: Whole  # the bin of the mean
    sign: Whole
    filler: Whole  # the first replication that only fills the tile


class _Block(NamedTuple):
    state: Packed
    values: Float[Array, "step replication"]
    counted: Float[Array, "step replication"]  # 1 or 0


class _Binned(NamedTuple):
    state: Packed
    moments: Float[Array, "bin 3"]


def binned(
    spec: KernelSpec,
    tuning: Tuning,
    names: tuple[str, Weight],
    bins: Bins,
    inputs: Inputs,
    stretch: Stretch,
    streams: Streams,
    state: Packed,
) -> tuple[Packed, Float[Array, "3 bin"]]:
    """The next state, and each bin's count, sum and sum of squares. `names` are those of the value and its weight."""
    estimator, (value, weight) = spec.estimator(inputs), names
    shape = output_shapes(estimator.model)[value].shape
    real = jnp.asarray(streams.replications) < stretch.filler

    def places(x: Float[Array, "..."]) -> Int[Array, "..."]:
        place = (lax.bitcast_convert_type(x, jnp.int64) >> bins.shift) - stretch.middle + bins.below
        return jnp.clip(place, 0, bins.number - 1)

    def block(loop: Loop, running: _Binned, begin: Whole, count: Whole) -> _Binned:
        def step(made: _Block, drawn: Drawn, index: Whole) -> _Block:
            state, outputs = estimator.nominal(made.state, drawn["values"], index)
            used = jnp.broadcast_to(real & counted(outputs, weight), outputs[value].shape)
            row = jnp.where(used, outputs[value], 0).astype(float) * stretch.sign, used.astype(float)
            return _Block(state, *store((made.values, made.counted), row, index - begin))

        empty = jnp.zeros((size := loop.drawn_for(count), *shape, loop.width))
        state, x, counts = loop.each_step(
            step, _Block(running.state, empty, empty), loop.draw(begin, size), begin, count
        )
        at, terms = places(x).ravel(), jnp.stack([counts, x, x * x], axis=-1).reshape(-1, 3)
        if not tuning.one_kernel:
            return _Binned(state, running.moments.at[at].add(terms))
        return _Binned(state, loop.call(cpu.add_rows, running.moments, at, terms))

    def all_blocks(loop: Loop, running: _Binned) -> _Binned:
        return loop.each_block(functools.partial(block, loop), running, stretch.begin, stretch.stop)

    loop = Loop(estimator, streams, tuning)
    with loop.hints():
        state, moments = loop.fused(all_blocks, _Binned(state, jnp.zeros((bins.number, 3))))
    return state, moments.T
