"""Derivatives of the sample path: by the model's own IPA rule, or by autodiff of its step.

The two share the chain rule's bookkeeping and nothing else: IPA takes every derivative from `perturb` and
from the distributions' `partials`, and autodiff takes none from them.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from ..core import tree
from ..core.tracing import dependencies
from ..core.tree import Real, Tree
from ..models.base import Model, Outputs, Perturbation
from .base import Inputs, Plan, across, check_rule_covers
from .directions import Bundle, Directional, Seeds
from .sampler import Stacked, autodiff_partials


class Pathwise(Directional):
    def __init__(self, plan: Plan, inputs: Inputs, together: bool = False) -> None:
        super().__init__(plan, inputs, together)
        self.first = self.pack(self.model.init())
        found = [self._prune(bundle) for bundle in self.bundles]
        self.bundles, self.live = [bundle for bundle, _ in found], [live for _, live in found]

    def rule(
        self,
        bundle: Bundle,
        seeds: Seeds,
        dstate: dict,
        state: list,
        drawn: Tree,
        outputs: Outputs,
        index: Real,
    ) -> Tree:
        """One replication's next perturbation and the derivatives of its totals, both linear."""
        full = [dstate.get(i, jnp.zeros_like(leaf)) for i, leaf in enumerate(self.first)]
        changes = self.chain(bundle, seeds, self._all_partials(drawn))
        draws, ddraws = self.sampler.assemble(drawn["values"], index), self.sampler.assemble(changes, index)
        if self.plan.method == "ipa":
            d = Perturbation(self.tangent_model(seeds), self.structure.unflatten(full), ddraws)
            dnew, doutputs = self.model.perturb(self.unpack(state), draws, outputs, d)
            check_rule_covers(self.model, doutputs, self.plan.totals)
            return self.pack(dnew), self.select(doutputs)

        def plain(model: Model, state: list, times: dict) -> Tree:
            new, outputs = self.advance(model, state, times | {"index": index})
            return new, self.select(outputs)

        del draws["index"], ddraws["index"]
        return self.differentiate(plain, seeds, (state, draws), (full, jax.tree.map(self.cast, ddraws)))

    def _prune(self, bundle: Bundle) -> tuple[Bundle, tuple[list[int], list[bool]]]:
        """Drop what is structurally zero.

        Returns the bundle without the inputs that act only through the draws, and the leaves of the state
        and the totals whose derivative can be other than zero.
        """
        values = [jnp.ones(len(group.streams), self.dtype) for group in self.sampler.groups]
        drawn = {
            "values": values,
            "partials": [dict.fromkeys(*pair) for pair in zip(self.parameters, values, strict=True)],
        }
        outputs = self.advance(self.model, self.first, self.sampler.example())[1]
        seeds, size = bundle.sample(), len(self.first)
        needs = dependencies(
            lambda dstate, seeds: self.rule(bundle, seeds, dict(enumerate(dstate)), self.first, drawn, outputs, 0),
            self.first, seeds,
        )  # fmt: skip
        live = set(seeds.start) | set(range(size, size + len(jax.tree.leaves(seeds))))
        while reached := {i for i in range(size) if i not in live and needs[i] & live}:
            live |= reached
        read = frozenset[int]().union(*needs)
        direct = {
            i: bundle.seeds.inputs[i] for place, i in enumerate(sorted(seeds.inputs), size) if place in read
        }
        moving = [i for i in range(size) if i in live], [bool(need & live) for need in needs[size:]]
        return bundle._replace(seeds=bundle.seeds._replace(inputs=direct)), moving

    def init(self) -> dict[str, Tree]:
        def start(bundle: Bundle, i: int) -> Real:
            if i in bundle.seeds.start:
                return (
                    bundle.seeds.start[i]
                    if bundle.size is None
                    else jnp.moveaxis(bundle.seeds.start[i], 0, -1)
                )
            return jnp.zeros(self.first[i].shape + ((bundle.size,) if bundle.size else ()), self.dtype)

        dstates = [
            {i: start(bundle, i) for i in live[0]}
            for bundle, live in zip(self.bundles, self.live, strict=True)
        ]
        return {"state": self.first, "perturbations": dstates}

    def _partials(self, names: list[str], stacked: Stacked, u: Real) -> dict[str, Real]:
        source, table = stacked
        if self.plan.method != "ipa":
            return autodiff_partials(lambda moved: moved.quantile(u, table), source, names)
        by_hand = tree.inputs(source._with(**source.partials(u, table)))
        return {name: self.cast(by_hand[name]) for name in names if name not in source.powers}

    def _all_partials(self, drawn: Tree) -> list[dict[str, Real]]:
        """In one step: the partials that were drawn, and those that are the draw times a constant."""
        groups = zip(self.parameters, self.stacked, drawn["values"], drawn["partials"], strict=True)
        return [
            {n: found[n] if n in found else x * (source.powers[n] / getattr(source, n)) for n in names}
            for names, (source, _), x, found in groups
        ]

    def draw(self, uniforms: list[jax.Array]) -> dict[str, Tree]:
        partials = [
            jax.vmap(functools.partial(self._partials, names))(stacked, u) if names else {}
            for names, stacked, u in zip(self.parameters, self.stacked, uniforms, strict=True)
        ]
        return super().draw(uniforms) | {"partials": partials}

    def step(
        self, carry: dict[str, Tree], drawn: dict[str, Tree], index: Real
    ) -> tuple[dict[str, Tree], Tree]:
        state, outputs = self.nominal(carry["state"], drawn["values"], index)

        def carry_on(bundle: Bundle, live: Any, seeds: Seeds, dstate: dict) -> Tree:
            one = functools.partial(self.rule, bundle, seeds, index=index)
            dnew, dtotals = across(one)(dstate, carry["state"], drawn, outputs)
            terms = [term if moves else None for term, moves in zip(dtotals, live[1], strict=True)]
            return {i: dnew[i] for i in live[0]}, [None, *terms]

        results = [
            bundle.map(functools.partial(carry_on, bundle, live), dstate)
            for bundle, live, dstate in zip(self.bundles, self.live, carry["perturbations"], strict=True)
        ]
        dstates, dtotals = map(list, zip(*results, strict=True))
        return {"state": state, "perturbations": dstates}, (self.select(outputs), dtotals)
