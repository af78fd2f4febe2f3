"""Central differences on common random numbers: the shifted models run beside the nominal one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core import tree, vectors
from ..core.arrays import Whole
from ..models.base import Draws, Model
from .base import Carry, Drawn, Estimator, Inputs, KernelSpec, Terms, TileTotals
from .sampler import Block, counted_tables
from .states import Packed


class FiniteDifferences(Estimator):
    def __init__(self, spec: KernelSpec, inputs: Inputs) -> None:
        super().__init__(spec, inputs)
        forward, backward = self.cast(inputs.steps)[:, :, None] * self.cast(inputs.tangents)[None]
        centre = self.cast(inputs.values)[None]
        self.shifted = jnp.concatenate([centre + forward, centre - backward])
        self.all_stacked = jax.vmap(lambda values: self.sampler.stack(self._model(values)))(self.shifted)
        self.all_tables = jax.vmap(lambda values: counted_tables(self._model(values)))(self.shifted)

    def _model(self, values: Float[Array, " input"]) -> Model:
        return tree.fill(self.skeleton, vectors.scalars(values))

    def bundle_sizes(self) -> list[int]:
        return [len(self.spec.supports)]

    def init(self) -> Carry:
        first = jax.vmap(lambda values: self.pack(self._model(values).init()), out_axes=-1)(self.shifted)
        return super().init() | {"shifted": first}

    def draw(self, uniforms: list[Block]) -> Drawn:
        draw = jax.vmap(lambda s: self.sampler.draw(s, uniforms), axis_size=len(self.shifted))
        return super().draw(uniforms) | {"shifted": draw(self.all_stacked)}

    def step(self, carry: Carry, drawn: Drawn, index: Whole) -> tuple[Carry, Terms]:
        def run(
            values: Float[Array, " input"],
            state: Packed,
            times: list[Float[Array, "source replication"]],
            tables: Draws,
        ) -> tuple[Packed, list[Float[Array, "... replication"]]]:
            new, outputs = self.advance_all(self._model(values), state, times, index, tables)
            return new, self.select(outputs)

        nominal, (totals, _) = super().step(carry, drawn, index)
        states, shifted = jax.vmap(run, in_axes=(0, -2, 0, 0), out_axes=-2)(
            self.shifted, carry["shifted"], drawn["shifted"], self.all_tables
        )
        changes = [jnp.subtract(*jnp.split(total, 2, axis=-2)) for total in shifted]
        return nominal | {"shifted": states}, (totals, [[None, *changes]])

    def table(self, sums: Terms, steps: Float[Array, " replication"]) -> TileTotals:
        widths = jnp.concatenate([jnp.ones(1), jnp.sum(self.inputs.steps, axis=0)])
        return super().table(sums, steps) / widths[None, :, None].astype(steps.dtype)

    def finished(self, carry: Carry) -> Bool[Array, " replication"]:
        each = jax.vmap(lambda state: Estimator.finished(self, {"state": state}), in_axes=-2)
        shifted = each(carry["shifted"])
        return super().finished(carry) & shifted.all(axis=0)
