"""The compiled programs of a run, and what their steps cost."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..core import limits, tree
from ..core.arrays import Tree, Whole
from ..core.errors import InputError
from ..core.streams import Streams
from ..estimators.base import Carry, Inputs, KernelSpec, TileTotals
from ..estimators.outputs import state_size
from ..estimators.pathwise import LiveLeaves
from ..estimators.states import Packed
from ..models import rows
from ..models.base import Model, Outputs, flat_sources
from ..xla import shapes
from ..xla.shapes import Footprint, Shape, Tuning
from . import reverse, scan
from .reverse import ReversePass
from .scan import Loop
from .tapes import Strides

_Segments = Float[Array, "tile segment column 1+direction replication"]


class Work(NamedTuple):
    """What one call does with a stack of tiles, whose arrays have the tile as their first axis."""

    marks: Int[Array | np.ndarray, " mark"]
    tiles: Whole  # how many are in use


def step_cost(model: Model, spec: KernelSpec, backward: bool = False, rings: bool = False) -> int:
    """Roughly how many numbers one step of one replication touches, or with `rings`, holds."""
    passes = 2 + len(spec.columns()) if backward else spec.method.cost(len(spec.supports))
    return (len(flat_sources(model)) + state_size(model, rings) + len(spec.columns())) * passes


def shape_for(model: Model, spec: KernelSpec, backward: bool, steps: int, on_cpu: bool) -> Shape:
    numbers = step_cost(model, spec, backward, rings=True)
    if numbers * 8 > limits.STATE_BYTES:
        raise InputError(
            f"one replication with {len(spec.supports)} derivatives needs over {limits.STATE_BYTES >> 20} MiB; "
            "ask for fewer metrics or parameters"
        )
    footprint = Footprint(
        numbers=numbers,
        draws=max(len(flat_sources(model)), 1) * spec.method.copies(len(spec.supports)),
        state=state_size(model, rings=False),
        long_row=any(isinstance(row, tuple) and len(row) > rows.SHORT for row in model.sources().values()),
        steps=steps,
        scored=spec.method.traits.scored,
    )
    return shapes.for_cpu(footprint) if on_cpu else shapes.for_gpu(footprint)


def _each_tile(function: Callable[..., Tree], count: Whole, *stacks: Tree) -> Tree:
    """Apply `function` to the first `count` tiles of some stacks, in turn. The results are stacked too."""
    function = jax.jit(function, inline=True)  # traced once, though both shaped and run
    depth = max(len(leaf) for leaf in jax.tree.leaves(stacks) if leaf.ndim)

    def one(i: Whole) -> Tree:
        return function(*jax.tree.map(lambda x: scan.at_step(x, i, 0) if x.ndim else x, stacks))

    if depth == 1:
        return jax.tree.map(lambda x: x[None], one(0))
    results = scan.stack_of(jax.eval_shape(one, count), depth)
    return lax.fori_loop(0, count, lambda i, results: scan.store(results, one(i), i), results)


def advance(
    spec: KernelSpec, tuning: Tuning, inputs: Inputs, work: Work, streams: Streams, carry: Carry
) -> tuple[Carry, _Segments, Bool[Array, "tile replication"]]:
    """Run from mark to mark. Returns each tile's carry, its totals for each segment, and who has finished."""
    estimator, marks = spec.estimator(inputs), work.marks

    def tile(streams: Streams, carry: Carry) -> Tree:
        loop = Loop(estimator, streams, tuning)
        carry, totals = lax.scan(
            lambda carried, ends: loop.advance(carried, *ends), carry, (marks[:-1], marks[1:])
        )
        return carry, totals, estimator.finished(carry) | jnp.zeros(loop.width, bool)

    return _each_tile(tile, work.tiles, streams, carry)


def pull_back(
    spec: KernelSpec,
    tuning: Tuning,
    strides: Strides,
    inputs: Inputs,
    work: Work,
    streams: Streams,
    ends: tuple[Packed, LiveLeaves],
) -> tuple[LiveLeaves, Float[Array, "tile column 1+direction replication"]]:
    """Each tile's first adjoint and totals. `ends` are its state at the first step and its adjoint at the last."""
    estimator = reverse.estimator_for(spec, inputs)

    def tile(streams: Streams, state: Packed, adjoint: LiveLeaves) -> tuple[LiveLeaves, TileTotals]:
        reverse_pass = ReversePass(estimator, work.marks, strides)
        return reverse_pass.run(Loop(estimator, streams, tuning), state, adjoint)

    return _each_tile(tile, work.tiles, streams, *ends)


def record(
    spec: KernelSpec,
    tuning: Tuning,
    names: tuple[str, ...] | None,
    inputs: Inputs,
    first: Whole,
    streams: Streams,
    state: Packed,
) -> tuple[Packed, Outputs]:
    """One block, or lap. Returns the state, and each step's outputs and draws: those in `names`, or all."""

    def run(loop: Loop, state: Packed) -> tuple[Packed, Outputs]:
        state, (draws, outputs) = loop.record(state, first, tuning.lap or tuning.block)
        outputs |= {f"draws.{name}": value for name, value in draws.items() if name != "index"}
        if isinstance(outputs.get("decisions"), dict):  # a rule's notes, which are no path
            del outputs["decisions"]
        return state, {name: value for name, value in outputs.items() if names is None or name in names}

    loop = Loop(spec.estimator(inputs), streams, tuning)
    with loop.hints():
        return loop.fused(run, state)


def start(spec: KernelSpec, width: int, inputs: Inputs) -> Carry:
    return scan.start(spec.estimator(inputs), width)


def no_adjoint(spec: KernelSpec, width: int, inputs: Inputs) -> LiveLeaves:
    return reverse.no_adjoint(reverse.estimator_for(spec, inputs), width)


def inputs_for(model: Model, tangents: Float[Array | np.ndarray, "direction input"] | None = None) -> Inputs:
    values = np.array([float(value) for value in tree.inputs(model).values()])
    tangents = np.zeros((0, len(values))) if tangents is None else np.asarray(tangents, float)
    skeleton = jax.tree.map(np.asarray, tree.skeleton(model))
    return Inputs(skeleton, values, tangents, np.zeros((2, len(tangents))), np.int64(-1))
