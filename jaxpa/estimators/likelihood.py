"""The likelihood-ratio estimator, in the potential form of Wang and Zheng (eq. 9 to 13).

Each output is weighted by the sum of the scores that can still affect it. That sum restarts at a renewal.
Where renewals are rare it instead forgets scores older than a window, of which it keeps between one and two.
The two must not be mixed: a restart is unbiased only if the rest of every cycle is counted, however long.
The weighted outputs are averaged over steps, not over cycles, so the end of a run cuts off nothing.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..core.tracing import dependencies
from ..core.tree import Real, Tree
from ..models.base import Model
from ..models.chain import JumpModel
from ..xla.hints import once
from .base import across
from .directions import Bundle, Directional, Seeds
from .sampler import Stacked, autodiff_partials


class Restarts(NamedTuple):
    """In a finite run, scores restart at renewals except in the `margin` before measuring starts and stops.

    There the time of a renewal decides how much of the next cycles is measured, so it cannot be forgotten.
    """

    margin: int
    start: int
    stop: int


def _may_restart(window: Real, index: Real) -> Real:
    if not jnp.ndim(window):
        return window >= 0
    margin, *ends = window
    near = [(end - margin <= index) & (index < end) for end in ends]
    return ~(near[0] | near[1])


class LikelihoodRatio(Directional):
    def init(self) -> dict[str, Tree]:
        zeros = [jnp.zeros((bundle.size,) if bundle.size else (), self.dtype) for bundle in self.bundles]
        return super().init() | {"scores": [(zero,) * (1 + self.plan.windowed) for zero in zeros]}

    def draw(self, uniforms: list[jax.Array]) -> dict[str, Tree]:
        def scores(names: list[str], stacked: Stacked, x: Real) -> dict[str, Real]:
            return autodiff_partials(
                lambda source: self.cast(source.log_density(x)), stacked.distribution, names
            )

        drawn = super().draw(uniforms)
        return drawn | {
            "scores": [
                jax.vmap(functools.partial(scores, names))(stacked, x) if names else {}
                for names, stacked, x in zip(self.parameters, self.stacked, drawn["values"], strict=True)
            ]
        }

    def _score(
        self, bundle: Bundle, seeds: Seeds, state: list, drawn: Tree, index: Real
    ) -> tuple[Real, Real]:
        """One step's score, and the part of it that belongs to the next cycle."""
        if isinstance(self.model, JumpModel):
            now, draws = self.unpack(state), self.sampler.assemble(drawn["values"], index)
            if self.plan.method == "autodiff_score":
                return self.cast(
                    self.differentiate(lambda model: model.log_likelihood(now, draws), seeds)
                ), 0.0
            by_rate = drawn["by_rate"]
            return self.cast(sum(by_rate[event] * drate for event, drate in seeds.rates.items())), 0.0
        score = kept = self.cast(0.0)
        for group, terms in zip(self.sampler.groups, self.chain(bundle, seeds, drawn["scores"]), strict=True):
            term = sum(terms) if isinstance(terms, list) else terms.sum()
            score, kept = score + term, kept + term if group.entry in self.model.carried_over else kept
        return score, kept

    def _direct(self, seeds: Seeds, state: list, values: list, index: Real) -> list[Real]:
        """An output may also contain an input itself, as a flow contains a rate."""
        draws = self.sampler.assemble(values, index)

        def totals(model: Model) -> list[Real]:
            return self.select(self.advance(model, state, draws)[1])

        needs = dependencies(lambda seeds: self.differentiate(totals, seeds), seeds)
        return [
            term if need else None
            for term, need in zip(self.differentiate(totals, seeds), needs, strict=True)
        ]

    def step(
        self, carry: dict[str, Tree], drawn: dict[str, Tree], index: Real
    ) -> tuple[dict[str, Tree], Tree]:
        state, outputs = self.nominal(carry["state"], drawn["values"], index)
        outputs = once(outputs)
        totals, window = self.select(outputs), self.inputs.window
        renewal = (
            (outputs["renewal"] > 0) & _may_restart(window, index)
            if "renewal" in outputs and not self.plan.windowed
            else False
        )
        turnover = self.plan.windowed and (index + 1) % jnp.maximum(window, 1) == 0

        if isinstance(model := self.model, JumpModel):  # all directions share the scores of the rates
            scores = across(lambda now, fired: model.scores(self.unpack(now), fired))
            drawn = drawn | {"by_rate": scores(carry["state"], outputs["fired"])}

        def carry_on(bundle: Bundle, seeds: Seeds, sums: tuple[Real, ...]) -> Tree:
            score, kept = across(functools.partial(self._score, bundle, seeds, index=index))(
                carry["state"], drawn
            )
            direct = across(functools.partial(self._direct, seeds, index=index))(
                carry["state"], drawn["values"]
            )
            added = [each + score for each in sums]
            onward = added
            if self.plan.windowed:
                onward = [jnp.where(turnover, added[1], added[0]), jnp.where(turnover, 0, added[1])]
            onward = once([jnp.where(renewal, self.cast(kept), each) for each in onward])
            # A chain's outputs describe the state that it has reached, which at a renewal owes nothing to the past.
            weight = onward[0] if isinstance(self.model, JumpModel) else added[0]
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
