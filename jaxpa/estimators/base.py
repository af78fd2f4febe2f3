"""The plain simulation of a tile of replications, and what all estimators share.

Every array in a carry has the replication as its last axis, so that the processor's vectors run along it.
"""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import tree
from ..core.errors import InputError, unknown
from ..core.tracing import primitives
from ..core.tree import Real, Tree
from ..models.base import Draws, Model, Outputs, Ratio, flat_sources
from ..xla import ring
from .sampler import Sampler
from .states import Layout


class Total(NamedTuple):
    """An output to sum: a number, one `place` of a short row, or a whole long row of `size` places."""

    output: str
    place: int | None = None
    size: int | None = None

    def columns(self) -> list[str]:
        places = [self.place] if self.size is None else range(self.size)
        return [self.output if place is None else f"{self.output}[{place}]" for place in places]


@dataclass(frozen=True)
class Plan:
    """All that a compiled kernel depends on, beside the model's structure."""

    method: str
    totals: tuple[Total, ...]
    supports: tuple[tuple[int, ...], ...] = ()  # for each direction, the inputs that move
    dtype: str = "float64"
    windowed: bool = False  # likelihood ratio: forget scores older than `Inputs.window`
    controls: bool = False  # also sum each source's draws, less their mean

    def columns(self) -> list[str]:
        return ["steps", *(column for total in self.totals for column in total.columns())]


class Inputs(NamedTuple):
    """All that can change without compiling again."""

    skeleton: Model
    values: Real  # [input]
    tangents: Real  # [direction, input]
    steps: Real = 0.0  # finite differences: [forward or backward, direction]
    window: Real = (
        -1
    )  # likelihood ratio: scores are forgotten after this long; 0 at renewals; -1 never; or `Restarts`


def across(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Map over the replications."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


class _Step(NamedTuple):
    outputs: Outputs
    state_size: int
    ring_size: int
    reversible: bool


def output_shapes(model: Model) -> Outputs:
    return _inspect(model).outputs


def state_size(model: Model, rings: bool = True) -> int:
    """The numbers in a state. Without its ring buffers, they are those that every step writes anew."""
    step = _inspect(model)
    return step.state_size - (0 if rings else step.ring_size)


def reversible(model: Model) -> bool:
    """JAX cannot run a `while_loop` backwards."""
    return _inspect(model).reversible


def _inspect(model: Model) -> _Step:
    return _trace_step(jax.tree.structure(model), tuple(map(np.shape, jax.tree.leaves(model))))


@functools.lru_cache(maxsize=256)
def _trace_step(structure: Any, shapes: tuple) -> _Step:
    def first_step(leaves: list, index: Real) -> tuple[Tree, Outputs]:
        model = structure.unflatten(leaves)
        state, name = model.init(), type(model).__name__
        if "index" in model.sources():
            raise InputError(f"{name} has a source called 'index', which is the step's number; rename it")
        result = model.step(state, Sampler(model, jnp.result_type(float)).example() | {"index": index})
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise InputError(f"{name}.step must return the next state and a dict of outputs")
        if tree.structure(result[0]) != tree.structure(state):
            raise InputError(f"{name}.step must return a state of the same form as that of init")
        for before, after in zip(jax.tree.leaves(state), jax.tree.leaves(result[0]), strict=True):
            if jnp.shape(before) != jnp.shape(after):
                raise InputError(
                    f"{name}.step returns a state of shape {jnp.shape(after)} where init has {jnp.shape(before)}; "
                    "give them one shape"
                )
        return result

    leaves = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    trace, (state, outputs) = jax.make_jaxpr(first_step, return_shape=True)(leaves, 0)
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(state))
    return _Step(
        outputs, size, min(ring.numbers_in(trace.jaxpr), size), "while" not in primitives(trace.jaxpr)
    )


def possible_totals(model: Model) -> dict[str, Total]:
    """By column, each output that can be summed: a number, or a row of numbers."""
    totals = []
    for name, shape in output_shapes(model).items():
        if isinstance(shape, tuple | list):
            totals += [Total(name, i) for i, item in enumerate(shape) if getattr(item, "shape", None) == ()]
        elif hasattr(shape, "shape") and len(shape.shape) < 2:
            totals.append(Total(name, size=shape.shape[0] if shape.shape else None))
    return {column: total for total in totals for column in total.columns()}


def metrics_of(model: Model) -> dict[str, Ratio]:
    if declared := model.metrics():
        return declared
    possible = possible_totals(model)
    summed = {total.output for total in possible.values()}
    # An output that cannot be summed is listed too, so that it is refused by name and not left out.
    others = [
        name for name, shape in output_shapes(model).items() if name not in summed and jax.tree.leaves(shape)
    ]
    return {column: Ratio(column) for column in [*possible, *others] if column != "renewal"}


def totals_for(model: Model, ratios: Iterable[Ratio]) -> tuple[Total, ...]:
    possible, found = possible_totals(model), dict[Total, None]()
    for column in (column for ratio in ratios for side in ratio.sides() for column in side):
        if column in ("steps", "runs"):
            if column in possible:
                raise InputError(f"the output {column!r} has the name of a count that jaxpa keeps; rename it")
        elif column in possible:
            found[possible[column]] = None
        elif column in output_shapes(model):
            raise InputError(
                f"the output {column!r} is no single number; a metric needs one, or a place in a row such as "
                f"'{column}[0]'. Flatten a matrix with ravel(), or name the other metrics"
            )
        else:
            raise unknown("output", column, possible)
    return tuple(found)


def check_rule_covers(model: Model, derivatives: Outputs, totals: Iterable[Total]) -> None:
    for total in totals:
        if total.output not in derivatives:
            raise InputError(
                f"{type(model).__name__}.perturb returns no derivative of {total.output!r}; add it"
            )


class Estimator:
    """Values only. It is built inside a trace, and lives no longer."""

    def __init__(self, plan: Plan, inputs: Inputs) -> None:
        self.plan, self.inputs, self.dtype = plan, inputs, jnp.dtype(plan.dtype)
        self.skeleton = jax.tree.map(self.cast, inputs.skeleton)
        self.values = list(self.cast(inputs.values))
        self.model = tree.fill(self.skeleton, self.values)
        self.sampler = Sampler(self.model, self.dtype)
        self.stacked = self.sampler.stack(self.model)
        layout = Layout(self.model, self.sampler.example(), self.dtype)
        self.structure, self.pack, self.unpack = layout.structure, layout.pack, layout.unpack

    def cast(self, value: Real) -> jax.Array:
        return jnp.asarray(value, self.dtype)

    def select(self, outputs: Outputs) -> list[jax.Array]:
        return [
            self.cast(outputs[t.output] if t.place is None else outputs[t.output][t.place])
            for t in self.plan.totals
        ]

    def advance(self, model: Model, state: list, draws: Draws) -> tuple[list, Outputs]:
        """One step of one replication."""
        new, outputs = model.step(self.unpack(state), draws)
        return self.pack(new), outputs

    def nominal(self, state: list, values: list, index: Real) -> tuple[list, Outputs]:
        return across(lambda s, x: self.advance(self.model, s, self.sampler.assemble(x, index)))(
            state, values
        )

    def init(self) -> dict[str, Tree]:
        """The carry before the first step, without its replication axis."""
        return {"state": self.pack(self.model.init())}

    def draw(self, uniforms: list[jax.Array]) -> dict[str, Tree]:
        """What a block of steps needs. Each array's last two axes are the step and the replication."""
        return {"values": self.sampler.draw(self.stacked, uniforms)}

    def step(
        self, carry: dict[str, Tree], drawn: dict[str, Tree], index: Real
    ) -> tuple[dict[str, Tree], Tree]:
        """The next carry, and the terms to add up."""
        state, outputs = self.nominal(carry["state"], drawn["values"], index)
        return {"state": state}, (self.select(outputs), [])

    def table(self, sums: Tree, steps: jax.Array) -> jax.Array:
        """The summed terms as [column, value and directions, replication]; `steps` is [replication]."""
        totals, bundles = sums
        parts = [self._columns([steps, *totals], 1)]
        for size, derivatives in zip(self.bundle_sizes(), bundles, strict=True):
            filled = [
                jnp.zeros((*total.shape[:-1], size, len(steps)), steps.dtype)
                if derivative is None
                else derivative
                for total, derivative in zip([steps, *totals], derivatives, strict=True)
            ]
            parts.append(self._columns(filled, size))
        return jnp.concatenate(parts, axis=1)

    @staticmethod
    def _columns(arrays: list[jax.Array], size: int) -> jax.Array:
        return jnp.concatenate([array.reshape(-1, size, array.shape[-1]) for array in arrays])

    def bundle_sizes(self) -> list[int]:
        return []

    def centred(self, drawn: dict[str, Tree]) -> jax.Array:
        """Each draw less its mean, as [source, step, replication]: the control variates."""
        parts = []
        for group, stacked, values in zip(self.sampler.groups, self.stacked, drawn["values"], strict=True):
            means = jax.vmap(lambda source: source.expectation())(stacked.distribution)[:, None, None]
            useful = jnp.isfinite(means) & (stacked.distribution.random and not group.replayed)
            parts.append(
                jnp.where(useful, values / jnp.where(means > 0, means, 1) - jnp.where(means > 0, 1, means), 0)
            )
        return jnp.concatenate(parts)

    def control_count(self) -> int:
        return len(flat_sources(self.model)) if self.plan.controls else 0

    def congestion(self, state: list) -> jax.Array:
        return across(lambda one: self.cast(self.model.congestion(self.unpack(one))))(state)

    def finished(self, carry: dict[str, Tree]) -> jax.Array:
        return across(lambda state: jnp.asarray(self.model.finished(self.unpack(state))))(carry["state"])
