"""The likelihood-ratio estimator, in the potential form of Wang and Zheng (eq. 9 to 13).

Each output is weighted by the sum of the scores that can still affect it. That sum restarts at a renewal.
Where renewals are rare it instead forgets scores older than a window, of which it keeps between one and two.
The two must not be mixed: a restart is unbiased only if the rest of every cycle is counted, however long.
The weighted outputs are averaged over steps, not over cycles, so the end of a run cuts off nothing.
"""

import functools
import typing
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core import tree, vectors
from ..core.arrays import Real, Tree, Truth, Whole
from ..core.errors import InputError
from ..core.tracing import dependencies
from ..distributions import Distribution
from ..distributions.shifted import Shifted, unshifted
from ..models import rows
from ..models.base import Draws, Model, Outputs
from ..models.jump import scored
from ..xla.hints import once
from .base import Carry, Drawn, Terms, across
from .directions import Bundle, Directional, Tangent
from .sampler import Block, Stacked, autodiff_partials
from .states import Packed


class Restarts(NamedTuple):
    """In a finite run, scores restart at renewals except in the `margin` before measuring starts and stops.

    There the time of a renewal decides how much of the next cycles is measured, so it cannot be forgotten.
    """

    margin: int
    start: int
    stop: int


def _may_restart(window: Int[Array, "..."], index: Whole) -> Truth:
    """`window` is one number, or the three of `Restarts`."""
    if not jnp.ndim(window):
        return window >= 0
    margin, start, stop = window
    near_start = (start - margin <= index) & (index < start)
    near_stop = (stop - margin <= index) & (index < stop)
    return ~(near_start | near_stop)


_Steps = Float[Array, "step replication"]


class Score(NamedTuple):
    whole: Real  # of one step
    carried_over: Real = 0.0  # the part of it that belongs to the next cycle


class _Ends(NamedTuple):
    """The states of one step."""

    before: Packed
    after: Packed


class LikelihoodRatio(Directional):
    """With the scores of the draws."""

    def init(self) -> Carry:
        zeros = [jnp.zeros((bundle.size,) if bundle.size else (), self.dtype) for bundle in self.bundles]
        # With a window, a second and younger sum takes over at each turnover.
        scores = [(zero, zero) if self.spec.windowed else (zero,) for zero in zeros]
        return super().init() | {"scores": scores}

    def draw(self, uniforms: list[Block]) -> Drawn:
        def scores(names: list[str], stacked: Stacked, u: _Steps, x: _Steps) -> dict[str, _Steps]:
            source, table = stacked
            if set(names) - {"shift"} and type(unshifted(source)).log_density is Distribution.log_density:
                raise InputError(
                    f"a likelihood ratio needs a density, which {type(source).__name__} lacks; use method auto"
                )
            if not isinstance(source, Shifted):
                return autodiff_partials(lambda moved: self.cast(moved.log_density(x)), source, names)
            # Before the shift, which rounds away the digits of a short draw, and itself has no score.
            bare = unshifted(source)
            others = [name for name in names if name != "shift"]
            return {"shift": jnp.zeros_like(x)} | scores(
                others, Stacked(bare, table), u, self.cast(bare.quantile(u, table))
            )

        drawn = super().draw(uniforms)
        return drawn | {
            "scores": [
                jax.vmap(functools.partial(scores, names))(stacked, u, x) if names else {}
                for names, stacked, u, x in zip(
                    self.parameters, self.stacked, uniforms, drawn["values"], strict=True
                )
            ]
        }

    def _shared(self, state: Packed, outputs: Outputs) -> dict[str, Tree]:
        """What the scores of all directions need, beside what was drawn."""
        return {}

    def _weight(self, added: Real, onward: Real) -> Real:
        """Of this step's outputs: the sum of the scores before it forgets any, or after."""
        return added

    def _score(self, bundle: Bundle, tangent: Tangent, state: Packed, drawn: Drawn, index: Whole) -> Score:
        score = kept = self.cast(0.0)
        for group, terms in zip(
            self.sampler.groups, self.chain(bundle, tangent, drawn["scores"]), strict=True
        ):
            term = sum(terms) if isinstance(terms, Sequence) else terms.sum()
            score += term
            if group.entry in self.model.carried_over:
                kept += term
        return Score(score, kept)

    def _totals(self, model: Model, states: _Ends, draws: Draws) -> list[Float[Array, "..."]]:
        _, outputs = self.advance(model, states.before, draws)
        return self.select(outputs)

    def _direct(
        self, tangent: Tangent, states: _Ends, values: list[Float[Array, " source"]], index: Whole
    ) -> list[Float[Array, "..."] | None]:
        """An output may also contain an input itself, as a flow contains a rate."""
        totals = functools.partial(self._totals, states=states, draws=self.sampler.assemble(values, index))
        needs = dependencies(lambda tangent: self.differentiate(totals, tangent), tangent)
        return [
            term if need else None
            for term, need in zip(self.differentiate(totals, tangent), needs, strict=True)
        ]

    def step(self, carry: Carry, drawn: Drawn, index: Whole) -> tuple[Carry, Terms]:
        state, outputs = self.nominal(carry["state"], drawn["values"], index)
        outputs = once(outputs)
        totals, window = self.select(outputs), typing.cast(Array, self.inputs.window)
        renewal: Truth = False
        if "renewal" in outputs and not self.spec.windowed:
            renewal = (outputs["renewal"] > 0) & _may_restart(window, index)
        turnover = self.spec.windowed and (index + 1) % jnp.maximum(window, 1) == 0

        drawn = drawn | self._shared(carry["state"], outputs)

        def carry_on(
            bundle: Bundle, tangent: Tangent, sums: tuple[Float[Array, " replication"], ...]
        ) -> Tree:
            score_each = across(functools.partial(self._score, bundle, tangent, index=index))
            direct_each = across(functools.partial(self._direct, tangent, index=index))
            score, kept = score_each(carry["state"], drawn)
            direct = direct_each(_Ends(carry["state"], state), drawn["values"])
            added = [each + score for each in sums]
            onward = added
            if self.spec.windowed:
                older, younger = added
                onward = [jnp.where(turnover, younger, older), jnp.where(turnover, 0, younger)]
            onward = once([jnp.where(renewal, self.cast(kept), each) for each in onward])
            weight = self._weight(added[0], onward[0])  # of the older sum, if there are two
            weighted = [total * jnp.broadcast_to(weight, total.shape) for total in totals]
            terms = [
                term if extra is None else term + extra for term, extra in zip(weighted, direct, strict=True)
            ]
            return tuple(onward), [weight, *terms]

        results = [
            bundle.map(functools.partial(carry_on, bundle), sums)
            for bundle, sums in zip(self.bundles, carry["scores"], strict=True)
        ]
        sums, dtotals = map(list, zip(*results, strict=True))
        return {"state": state, "scores": sums}, (totals, dtotals)


class ByRates(LikelihoodRatio):
    """With a chain's hand-written scores of its rates: the potential estimator."""

    def _model(self, values: Float[Array, " input"]) -> Model:
        return tree.fill(self.skeleton, vectors.scalars(values))

    def _tangent(self, support: tuple[int, ...], row: Float[Array, " input"]) -> Tangent:
        values = self.cast(self.inputs.values)
        _, drates = jax.jvp(lambda values: scored(self._model(values)).rate_row(), (values,), (row,))
        return super()._tangent(support, row) if drates is None else Tangent({}, [{}], {}, {}, (row, drates))

    def differentiate(
        self,
        function: Callable[..., Tree],
        tangent: Tangent,
        primals: Sequence[Tree] = (),
        tangents: Sequence[Tree] = (),
    ) -> Tree:
        if not tangent.rows:
            return super().differentiate(function, tangent, primals, tangents)
        dvalues, _ = tangent.rows
        _, derivative = jax.jvp(
            lambda values, *rest: function(self._model(values), *rest),
            (self.cast(self.inputs.values), *primals),
            (dvalues, *tangents),
        )
        return derivative

    def _on_arrays(self) -> bool:
        return any(bundle.tangent.rows for bundle in self.bundles)

    def _totals(self, model: Model, states: _Ends, draws: Draws) -> list[Float[Array, "..."]]:
        if self._on_arrays():  # XLA would not see that the step's loops have run already
            return self.select(scored(model).observe(self.unpack(states.after)))
        return super()._totals(model, states, draws)

    def _shared(self, state: Packed, outputs: Outputs) -> dict[str, Tree]:
        if self._on_arrays():
            return {"by_rate": outputs["scores"]}
        scores = across(lambda now, fired: scored(self.model).scores(self.unpack(now), fired))
        return {"by_rate": scores(state, outputs["fired"])}

    def _weight(self, added: Real, onward: Real) -> Real:
        """A chain's outputs describe the state that it has reached, which at a renewal owes nothing to the past."""
        return onward

    def _score(self, bundle: Bundle, tangent: Tangent, state: Packed, drawn: Drawn, index: Whole) -> Score:
        if tangent.rows:
            _, drates = tangent.rows
            return Score(rows.weighted(drawn["by_rate"], drates))
        score = sum(drawn["by_rate"][event] * drate for event, drate in tangent.rates.items())
        return Score(self.cast(score))


class ByRatesAutodiff(ByRates):
    """With autodiff of each transition's log probability, to check those scores."""

    def _score(self, bundle: Bundle, tangent: Tangent, state: Packed, drawn: Drawn, index: Whole) -> Score:
        now, draws = self.unpack(state), self.sampler.assemble(drawn["values"], index)
        score = self.differentiate(lambda model: scored(model).log_likelihood(now, draws), tangent)
        return Score(self.cast(score))
