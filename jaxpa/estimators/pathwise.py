"""Derivatives of the sample path: by the model's own IPA rule, or by autodiff of its step.

Here the two share only the chain rule's bookkeeping: IPA takes every derivative from `perturb` and from the
distributions' `partials`, and autodiff takes none from them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from ..core import tree
from ..core.arrays import Tree, Whole
from ..core.inheritance import built_in
from ..core.tracing import dependencies
from ..models.base import Draws, Model, Outputs, Perturbation
from .base import Carry, Drawn, Inputs, KernelSpec, Terms, across
from .directions import Bundle, Directional, Partials, Tangent
from .outputs import check_rule_covers
from .sampler import Block, Stacked, autodiff_partials
from .states import Packed

LiveLeaves = dict[int, Float[Array, "..."]]  # a state's perturbation or adjoint, without its structural zeros
Derivatives = tuple[Packed, list[Float[Array, "..."]]]  # of a step's next state, and of its totals
_Steps = Shaped[Array, "step replication"]


class Nominal(NamedTuple):
    """One step of the path that is not perturbed."""

    state: Packed
    draws: Draws
    outputs: Outputs


class Live(NamedTuple):
    """What can have a derivative other than zero."""

    leaves: list[int]  # of the state
    totals: list[bool]


class Pathwise(Directional):
    """Carries the state's perturbation along. A subclass says where the derivatives come from."""

    def __init__(self, spec: KernelSpec, inputs: Inputs, together: bool = False) -> None:
        super().__init__(spec, inputs, together)
        self.first = self.pack(self.model.init())
        found = [self._prune(bundle) for bundle in self.bundles]
        self.bundles, self.live = [bundle for bundle, _ in found], [live for _, live in found]

    def rule(
        self,
        bundle: Bundle,
        tangent: Tangent,
        dstate: LiveLeaves,
        state: Packed,
        drawn: Drawn,
        outputs: Outputs,
        index: Whole,
    ) -> Derivatives:
        """One replication's next perturbation and the derivatives of its totals, both linear."""
        full = [dstate.get(i, jnp.zeros_like(leaf)) for i, leaf in enumerate(self.first)]
        changes = self.chain(bundle, tangent, self._all_partials(drawn))
        draws, ddraws = self.sampler.assemble(drawn["values"], index), self.sampler.assemble(changes, index)
        return self._perturb(tangent, Nominal(state, draws, outputs), full, ddraws)

    def _perturb(self, tangent: Tangent, nominal: Nominal, dstate: Packed, ddraws: Draws) -> Derivatives:
        raise NotImplementedError

    def _partials(
        self, names: list[str], stacked: Stacked, u: _Steps, x: _Steps
    ) -> dict[str, Float[Array, "..."]]:
        """The derivatives of a group's draws `x` in some of their parameters."""
        raise NotImplementedError

    def _prune(self, bundle: Bundle) -> tuple[Bundle, Live]:
        """The bundle without the inputs that act only through the draws, and what is not structurally zero."""
        values = [jnp.ones(len(group.streams), self.dtype) for group in self.sampler.groups]
        drawn = {
            "values": values,
            "partials": [dict.fromkeys(*pair) for pair in zip(self.parameters, values, strict=True)],
        }
        _, outputs = self.advance(self.model, self.first, self.sampler.example())
        tangent, size = bundle.sample(), len(self.first)

        def linear(dstate: Packed, tangent: Tangent) -> Derivatives:
            return self.rule(bundle, tangent, dict(enumerate(dstate)), self.first, drawn, outputs, 0)

        needs = dependencies(linear, self.first, tangent)
        live = set(tangent.start) | set(range(size, size + len(jax.tree.leaves(tangent))))
        while reached := {i for i in range(size) if i not in live and needs[i] & live}:
            live |= reached
        read = frozenset[int]().union(*needs)
        direct = {
            i: bundle.tangent.inputs[i]
            for place, i in enumerate(sorted(tangent.inputs), size)
            if place in read
        }
        moving = Live([i for i in range(size) if i in live], [bool(need & live) for need in needs[size:]])
        return bundle._replace(tangent=bundle.tangent._replace(inputs=direct)), moving

    def init(self) -> Carry:
        def start(bundle: Bundle, i: int) -> Float[Array, "..."]:
            if i in bundle.tangent.start:
                leaf = bundle.tangent.start[i]
                return leaf if bundle.size is None else jnp.moveaxis(leaf, 0, -1)
            directions = (bundle.size,) if bundle.size else ()
            return jnp.zeros(self.first[i].shape + directions, self.dtype)

        dstates = [
            {i: start(bundle, i) for i in live.leaves}
            for bundle, live in zip(self.bundles, self.live, strict=True)
        ]
        return {"state": self.first, "perturbations": dstates}

    def _all_partials(self, drawn: Drawn) -> Partials:
        """In one step: the partials that were drawn, and those that are the draw times a constant."""
        groups = zip(self.parameters, self.stacked, drawn["values"], drawn["partials"], strict=True)
        return [
            {n: found[n] if n in found else x * (source.powers[n] / getattr(source, n)) for n in names}
            for names, (source, _), x, found in groups
        ]

    def draw(self, uniforms: list[Block]) -> Drawn:
        drawn = super().draw(uniforms)
        groups = zip(self.parameters, self.stacked, uniforms, drawn["values"], strict=True)
        partials = [
            jax.vmap(functools.partial(self._partials, names))(stacked, u, x) if names else {}
            for names, stacked, u, x in groups
        ]
        return drawn | {"partials": partials}

    def step(self, carry: Carry, drawn: Drawn, index: Whole) -> tuple[Carry, Terms]:
        state, outputs = self.nominal(carry["state"], drawn["values"], index)

        def carry_on(bundle: Bundle, live: Live, tangent: Tangent, dstate: LiveLeaves) -> Tree:
            one = functools.partial(self.rule, bundle, tangent, index=index)
            dnew, dtotals = across(one)(dstate, carry["state"], drawn, outputs)
            terms = [term if moves else None for term, moves in zip(dtotals, live.totals, strict=True)]
            return {i: dnew[i] for i in live.leaves}, [None, *terms]

        results = [
            bundle.map(functools.partial(carry_on, bundle, live), dstate)
            for bundle, live, dstate in zip(self.bundles, self.live, carry["perturbations"], strict=True)
        ]
        dstates, dtotals = map(list, zip(*results, strict=True))
        return {"state": state, "perturbations": dstates}, (self.select(outputs), dtotals)


class ByRule(Pathwise):
    def _perturb(self, tangent: Tangent, nominal: Nominal, dstate: Packed, ddraws: Draws) -> Derivatives:
        d = Perturbation(self.tangent_model(tangent), self.structure.unflatten(dstate), ddraws)
        draws = self.tables | nominal.draws
        dnew, doutputs = self.model.perturb(self.unpack(nominal.state), draws, nominal.outputs, d)
        check_rule_covers(self.model, doutputs, self.spec.totals)
        return self.pack(dnew), self.select(doutputs)

    def _partials(
        self, names: list[str], stacked: Stacked, u: _Steps, x: _Steps
    ) -> dict[str, Float[Array, "..."]]:
        source, table = stacked
        partials = source._partials_at(x, u, table) if built_in(type(source)) else source.partials(u, table)
        by_hand = tree.inputs(source._with(**partials))
        return {name: self.cast(by_hand[name]) for name in names if name not in source.powers}


class ByAutodiff(Pathwise):
    def _perturb(self, tangent: Tangent, nominal: Nominal, dstate: Packed, ddraws: Draws) -> Derivatives:
        def step(model: Model, state: Packed, times: Draws) -> tuple[Packed, list[Float[Array, "..."]]]:
            new, outputs = self.advance(model, state, times | {"index": nominal.draws["index"]})
            return new, self.select(outputs)

        times = {name: x for name, x in nominal.draws.items() if name != "index"}
        dtimes = jax.tree.map(self.cast, {name: x for name, x in ddraws.items() if name != "index"})
        return self.differentiate(step, tangent, (nominal.state, times), (dstate, dtimes))

    def _partials(
        self, names: list[str], stacked: Stacked, u: _Steps, x: _Steps
    ) -> dict[str, Float[Array, "..."]]:
        return autodiff_partials(lambda moved: moved.quantile(u, stacked.table), stacked.distribution, names)
