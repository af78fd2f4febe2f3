"""The compiled programs of a run, and how wide and deep their tiles are."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import estimators
from ..core import limits, tree
from ..core.errors import InputError
from ..core.streams import Streams
from ..core.tree import Real, Tree
from ..estimators import Inputs, Pathwise, Plan
from ..estimators.base import state_size
from ..models import rows
from ..models.base import Model, flat_sources
from ..xla import cpu
from . import reverse, scan
from .reverse import Sweep
from .scan import Loop, Tuning
from .trails import Strides

_CACHED_STATE = 40  # with more numbers than this, a tile's state outgrows the fastest cache


class Work(NamedTuple):
    """What one call does with a stack of tiles, whose arrays have the tile as their first axis."""

    marks: Real
    tiles: Real  # how many are in use


def step_cost(model: Model, plan: Plan, backward: bool = False, rings: bool = False) -> int:
    """Roughly how many numbers one step of one replication touches, or with `rings`, holds."""
    copies = 2 if plan.method == "finite_difference" else 1
    passes = 2 + len(plan.columns()) if backward else 1 + len(plan.supports) * copies
    return (len(flat_sources(model)) + state_size(model, rings) + len(plan.columns())) * passes


def shape_for(model: Model, plan: Plan, backward: bool, steps: int, on_cpu: bool) -> tuple[int, Tuning]:
    """The tile's width and the block's depth: on a CPU, what stays in cache; elsewhere, what fits."""
    size = step_cost(model, plan, backward, rings=True)
    if size * 8 > limits.STATE_BYTES:
        raise InputError(
            f"one replication with {len(plan.supports)} derivatives needs over {limits.STATE_BYTES >> 20} MiB; "
            "ask for fewer metrics or parameters"
        )
    copies = 2 * len(plan.supports) if plan.method == "finite_difference" else 1
    sources = max(len(flat_sources(model)), 1) * copies
    if not on_cpu:
        block = power_of_two(2 * steps - 1, 1, 16)
        return power_of_two(2**25 / (size + 16 * sources), 1, 2**16), Tuning(block)
    width = power_of_two(2**23 / size, 1, 64)  # LLVM unrolls narrower loops whole, and leaves them scalar
    if steps <= 16:  # a project network fires once: spend the cache on replications instead
        return width * power_of_two(2**15 / (width * sources), 1, 16), Tuning(1, one_kernel=True)
    if any(isinstance(row, tuple) and len(row) > rows.SHORT for row in model.sources().values()):
        return width, Tuning(1, one_kernel=True)  # a long row is drawn place by place, on the way along it
    block = power_of_two(2**14 / (width * sources), 4, 32)
    return width, Tuning(block, one_kernel=True, in_pairs=state_size(model, rings=False) > _CACHED_STATE)


def power_of_two(most: float, low: int, high: int) -> int:
    return int(min(max(2 ** int(np.log2(max(most, 1))), low), high))


def _each_tile(function: Callable[..., Tree], count: Real, *stacks: Tree) -> Tree:
    """Apply `function` to the first `count` tiles of some stacks, in turn. The results are stacked too."""
    function = jax.jit(function, inline=True)  # traced once, though both shaped and run
    depth = max(len(leaf) for leaf in jax.tree.leaves(stacks) if leaf.ndim)

    def one(i: Real) -> Tree:
        return function(*jax.tree.map(lambda x: scan.at_step(x, i, 0) if x.ndim else x, stacks))

    if depth == 1:
        return jax.tree.map(lambda x: x[None], one(0))
    results = scan.stack_of(jax.eval_shape(one, count), depth)
    return lax.fori_loop(0, count, lambda i, results: scan.store(results, one(i), i), results)


def advance(plan: Plan, tuning: Tuning, inputs: Inputs, work: Work, streams: Streams, carry: Tree) -> Tree:
    """Run from mark to mark. Returns each tile's carry, its table for each segment, and who has finished."""
    estimator, marks = estimators.build(plan, inputs), work.marks

    def tile(streams: Streams, carry: Tree) -> Tree:
        loop = Loop(estimator, streams, tuning)
        carry, tables = lax.scan(
            lambda carried, ends: loop.advance(carried, *ends), carry, (marks[:-1], marks[1:])
        )
        return carry, tables, estimator.finished(carry) | jnp.zeros(loop.width, bool)

    return _each_tile(tile, work.tiles, streams, carry)


def sweep(
    plan: Plan, tuning: Tuning, strides: Strides, inputs: Inputs, work: Work, streams: Streams, both: Tree
) -> Tree:
    estimator = Pathwise(plan, inputs, together=True)

    def tile(streams: Streams, both: Tree) -> Tree:
        return Sweep(estimator, work.marks, strides).run(Loop(estimator, streams, tuning), *both)

    return _each_tile(tile, work.tiles, streams, both)


def record(
    plan: Plan,
    tuning: Tuning,
    names: tuple | None,
    inputs: Inputs,
    first: Real,
    streams: Streams,
    state: Tree,
) -> Tree:
    """One block of steps. Returns the state, and each step's outputs and draws: those in `names`, or all."""

    def run(loop: Loop, state: Tree) -> Tree:
        state, (draws, outputs) = loop.record(state, first, tuning.block)
        outputs |= {f"draws.{name}": value for name, value in draws.items() if name != "index"}
        return state, {name: value for name, value in outputs.items() if names is None or name in names}

    loop = Loop(estimators.build(plan, inputs), streams, tuning)
    with loop.hints():
        return loop.fused(run, state)


@functools.partial(jax.jit, static_argnums=(0, 1))
def start(plan: Plan, width: int, inputs: Inputs) -> Tree:
    return scan.start(estimators.build(plan, inputs), width)


@functools.partial(jax.jit, static_argnums=(0, 1))
def no_adjoint(plan: Plan, width: int, inputs: Inputs) -> Tree:
    return reverse.no_adjoint(Pathwise(plan, inputs, together=True), width)


def _along_last(arrays: Tree) -> Tree:
    return jax.tree.map(
        lambda x: PartitionSpec(*[None] * (x.ndim - 1), "tile") if x.ndim else PartitionSpec(), arrays
    )


class Place(NamedTuple):
    """The local devices that share each tile."""

    devices: tuple[Any, ...]

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("tile",))

    def put(self, arrays: Tree, split: bool = False) -> Tree:
        """Copy to the devices; with `split`, each gets its share of the last axis."""
        if len(self.devices) == 1:
            return jax.device_put(arrays, self.devices[0])
        specs = _along_last(arrays) if split else PartitionSpec()
        return jax.device_put(arrays, jax.tree.map(lambda spec: NamedSharding(self.mesh(), spec), specs))


def compiled(place: Place, kernel: Callable[..., Tree], *fixed: Any, inputs: Inputs) -> functools.partial:
    """`kernel(*fixed, inputs, steps, streams, carry)` as a function of its last three arguments.

    The last two are split over the devices. The inputs are flattened here and not in each call, where a large
    model would hold the interpreter's lock for milliseconds.
    """
    program = _program(place, kernel, tree.structure(inputs), *fixed)
    return functools.partial(program, place.put(jax.tree.leaves(inputs)))


@functools.lru_cache(maxsize=256)
def _program(place: Place, kernel: Callable[..., Tree], structure: Any, *fixed: Any) -> Callable[..., Tree]:
    def function(inputs: list, *rest: Tree) -> Tree:
        return kernel(*fixed, structure.unflatten(inputs), *rest)

    function.__name__ = kernel.__name__

    def sharded(inputs: Tree, steps: Real, *split: Tree) -> Tree:
        return jax.shard_map(
            function,
            mesh=place.mesh(),
            in_specs=(PartitionSpec(), PartitionSpec(), *_along_last(split)),
            out_specs=_along_last(jax.eval_shape(function, inputs, steps, *split)),
            check_vma=False,
        )(inputs, steps, *split)

    options = cpu.compiler_options() if place.on_cpu else None
    return jax.jit(function if len(place.devices) == 1 else sharded, compiler_options=options)


def inputs_for(model: Model, tangents: Real = None) -> Inputs:
    values = np.array([float(value) for value in tree.inputs(model).values()])
    tangents = np.zeros((0, len(values))) if tangents is None else np.asarray(tangents, float)
    skeleton = jax.tree.map(np.asarray, tree.skeleton(model))
    return Inputs(skeleton, values, tangents, np.zeros((2, len(tangents))), np.int64(-1))
