"""The plain simulation of a tile of replications, and what all estimators share.

Every array in a carry has the replication as its last axis, so that the processor's vectors run along it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core import tree, vectors
from ..core.arrays import Real, Tree, Whole
from ..models.base import Draws, Model, Outputs, flat_sources
from .outputs import Total, in_runs
from .sampler import Block, Sampler, counted_tables
from .states import Layout, Packed

if TYPE_CHECKING:
    from .likelihood import Restarts
    from .methods import Method

# The packed "state", and what an estimator adds. Checkpoints store its leaves in their order.
Carry = dict[str, Tree]
Drawn = dict[str, Tree]  # the "values" of each group of sources, and what an estimator adds
# To add up: the totals, and for each bundle the derivatives of the steps and of each total, None where zero.
Terms = tuple[list[Float[Array, "..."]], list[list[Float[Array, "..."] | None]]]
TileTotals = Float[Array, "column 1+direction replication"]  # each value, and then its derivatives


@dataclass(frozen=True)
class KernelSpec:
    """All that a compiled kernel depends on, beside the model's structure."""

    method: "Method"
    totals: tuple[Total, ...]
    supports: tuple[tuple[int, ...], ...] = ()  # for each direction, the inputs that move
    dtype: str = "float64"
    windowed: bool = False  # likelihood ratio: forget scores older than `Inputs.window`
    controls: bool = False  # also sum each source's draws, less their mean
    together: bool = False  # all directions share an axis, which on a GPU takes fewer launches

    def estimator(self, inputs: "Inputs") -> "Estimator":
        return self.method.estimator(self, inputs)

    def columns(self) -> list[str]:
        return ["steps", *(column for total in self.totals for column in total.columns())]


class Inputs(NamedTuple):
    """All that can change without compiling again."""

    skeleton: Model
    values: Float[Array | np.ndarray, " input"]
    tangents: Float[Array | np.ndarray, "direction input"]
    steps: Float[Array | np.ndarray, "2 direction"] | float = 0.0  # of differences: forward and backward
    # Likelihood ratio: scores are forgotten after this long; 0 at renewals; -1 never; or `Restarts`.
    window: "Whole | Restarts" = -1


def across(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Map over the replications."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


class Estimator:
    """Values only. It is built inside a trace, and lives no longer."""

    def __init__(self, spec: KernelSpec, inputs: Inputs) -> None:
        self.spec, self.inputs, self.dtype = spec, inputs, jnp.dtype(spec.dtype)
        self.skeleton = jax.tree.map(self.cast, inputs.skeleton)
        self.values = vectors.scalars(self.cast(inputs.values))
        self.model = tree.fill(self.skeleton, self.values)
        self.totals = in_runs(self.model, spec.totals) if self.model.scored_by_rates else spec.totals
        self.sampler = Sampler(self.model, self.dtype)
        self.stacked, self.tables = self.sampler.stack(self.model), counted_tables(self.model)
        layout = Layout(self.model, self.sampler.example(), self.dtype)
        self.structure, self.pack, self.unpack = layout.structure, layout.pack, layout.unpack

    def cast(self, value: Real) -> Float[Array, "..."]:
        return jnp.asarray(value, self.dtype)

    def select(self, outputs: Outputs) -> list[Float[Array, "..."]]:
        return [self.cast(total.of(outputs)) for total in self.totals]

    def advance(self, model: Model, state: Packed, draws: Draws) -> tuple[Packed, Outputs]:
        """One step of one replication."""
        new, outputs = model.step(self.unpack(state), self.tables | draws)
        return self.pack(new), outputs

    def advance_all(
        self,
        model: Model,
        state: Packed,
        values: list[Float[Array, "source replication"]],
        index: Whole,
        tables: Draws,
    ) -> tuple[Packed, Outputs]:
        """One step of every replication."""
        step = across(
            lambda one, times: self.advance(model, one, tables | self.sampler.assemble(times, index))
        )
        return step(state, values)

    def nominal(
        self, state: Packed, values: list[Float[Array, "source replication"]], index: Whole
    ) -> tuple[Packed, Outputs]:
        return self.advance_all(self.model, state, values, index, self.tables)

    def init(self) -> Carry:
        """The carry before the first step, without its replication axis."""
        return {"state": self.pack(self.model.init())}

    def draw(self, uniforms: list[Block]) -> Drawn:
        """What a block of steps needs. Each array's last two axes are the step and the replication."""
        return {"values": self.sampler.draw(self.stacked, uniforms)}

    def step(self, carry: Carry, drawn: Drawn, index: Whole) -> tuple[Carry, Terms]:
        """The next carry, and the terms to add up."""
        state, outputs = self.nominal(carry["state"], drawn["values"], index)
        return {"state": state}, (self.select(outputs), [])

    def table(self, sums: Terms, steps: Float[Array, " replication"]) -> TileTotals:
        """The summed terms as one array, whose first column is `steps`."""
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
    def _columns(
        arrays: list[Float[Array, "... replication"]], size: int
    ) -> Float[Array, "column size replication"]:
        return jnp.concatenate([array.reshape(-1, size, array.shape[-1]) for array in arrays])

    def bundle_sizes(self) -> list[int]:
        return []

    def centred(self, drawn: Drawn) -> Float[Array, "source step replication"]:
        """Each draw less its mean: the control variates."""
        parts = []
        for group, stacked, values in zip(self.sampler.groups, self.stacked, drawn["values"], strict=True):
            mean_of_each = jax.vmap(lambda source: source.expectation(), axis_size=len(values))
            means = mean_of_each(stacked.distribution)[:, None, None]
            useful = jnp.isfinite(means) & (
                stacked.distribution.random and not (group.replayed or group.once_only)
            )
            parts.append(
                jnp.where(useful, values / jnp.where(means > 0, means, 1) - jnp.where(means > 0, 1, means), 0)
            )
        return jnp.concatenate(parts)

    def control_count(self) -> int:
        return len(flat_sources(self.model)) if self.spec.controls else 0

    def congestion(self, state: Packed) -> Float[Array, " replication"]:
        return across(lambda one: self.cast(self.model.congestion(self.unpack(one))))(state)

    def finished(self, carry: Carry) -> Bool[Array, " replication"]:
        return across(lambda state: jnp.asarray(self.model.finished(self.unpack(state))))(carry["state"])
