"""Short paths of a user's model, on which its jumps are sought and its hand-written rule is checked."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from ..core import tree
from ..core.arrays import Real, Tree, Truth
from ..core.inheritance import own_paths
from ..core.tracing import smooth
from ..distributions import Distribution
from ..models.base import Draws, Model, Outputs, Perturbation
from .decisions import Decision, Reader, Reading, evaluate, flatten
from .outputs import check_rule_covers, possible_totals
from .sampler import GroupValues, Sampler
from .states import Layout, Packed

STEPS = 128
_RAREST = 1e-9

_Values = Float[Array | np.ndarray, " input"]
_Index = Int[Array | np.ndarray, ""]  # a step's number
_Uniforms = Float[Array | np.ndarray, " source"]  # of one step
_Now = tuple[_Index, _Uniforms]


class Setup(NamedTuple):
    """What stays as it is while a trial moves the inputs."""

    skeleton: Model
    tables: list[Tree]

    @classmethod
    def of(cls, model: Model) -> "Setup":
        return cls(jax.tree.map(np.asarray, tree.skeleton(model)), _tables(model))


@jax.jit
def _tables(model: Model) -> list[Tree]:
    return [stacked.table for stacked in Sampler(model, jnp.float64).stack(model)]


class Noise(NamedTuple):
    """For each replication of a trial."""

    uniforms: Float[Array | np.ndarray, "replication step source"]
    first: Int[Array | np.ndarray, " replication"]  # the number of its first step
    # To go on from, where `first` is not 0.
    state: Sequence[Float[Array | np.ndarray, "replication ..."]] | None = None

    @classmethod
    def of(cls, replications: int, sources: int) -> "Noise":
        """A jump is a jump under any law with the same range, so a trial makes rare draws common."""
        rng = np.random.default_rng(0)
        uniforms = rng.uniform(_RAREST, 1 - _RAREST, (replications, STEPS, sources))
        shares = rng.choice([0, 0, 0.05, 0.5], (replications, 1, sources))
        tails = _RAREST ** rng.random(uniforms.shape)
        tails = np.where(rng.random(shares.shape) < 0.5, tails, 1 - tails)
        uniforms = np.where(rng.random(uniforms.shape) < shares, tails, uniforms)
        return cls(uniforms, first=np.zeros(replications, int))


def _quantile(source: Distribution, u: Real, table: Tree) -> Real:
    return source.quantile(u, table)


@smooth
def _smooth_quantile(source: Distribution, u: Real, table: Tree) -> Real:
    return source.quantile(u, table)


def _draws(setup: Setup, values: Sequence[Real], uniforms: _Uniforms, index: _Index) -> Draws:
    """Each source is drawn apart, so that the trace shows which inputs move which draws."""
    model = tree.fill(setup.skeleton, values)
    sampler = Sampler(model, jnp.float64)
    groups: list[GroupValues] = []
    for group, members, tables in zip(sampler.groups, sampler.members(model), setup.tables, strict=True):
        quantile = _quantile if own_paths(members[0]) else _smooth_quantile
        times = []
        for place, (source, stream) in enumerate(zip(members, group.streams, strict=True)):
            u: Real
            if group.replayed:
                u = index
            elif source.random:
                u = uniforms[stream]
            else:
                u = 0.5
            times.append(jnp.asarray(quantile(source, u, _pick(tables, place)), jnp.float64))
        groups.append(jnp.stack(times) if sampler.is_long(group.entry) else times)
    return sampler.assemble(groups, index)


def _pick(tables: Tree, place: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[place], tables)


def _layout(model: Model) -> Layout:
    return Layout(model, Sampler(model, jnp.float64).example(), jnp.float64)


def _columns(model: Model, outputs: Outputs, names: Iterable[str]) -> list[Float[Array, "..."]]:
    """The outputs of these columns. A long row is one array, whose trace does not tell its places apart."""
    totals = dict.fromkeys(possible_totals(model)[name] for name in names)
    return [
        jnp.asarray(outputs[t.output] if t.place is None else outputs[t.output][t.place], jnp.float64)
        for t in totals
    ]


def _blend(arrays: Iterable[ArrayLike]) -> Float[Array, ""]:
    """One number that changes if any entry does, but for a coincidence."""
    flat = jnp.concatenate([jnp.ravel(each).astype(jnp.float64) for each in arrays])
    return jnp.sum(flat * (2 + np.cos(np.arange(len(flat)))))


class Step:
    """A model's step from the inputs and the uniforms, with the draws and the first state, as one flat trace.

    Its arguments are the inputs, the state and then the rest. Its results are the state and then the outputs.
    """

    def __init__(self, setup: Setup, values: _Values) -> None:
        model = tree.fill(setup.skeleton, list(values))
        layout, columns = _layout(model), possible_totals(model)

        def step(
            values: list[Real], state: Packed, uniforms: _Uniforms, index: _Index, starts: Truth, setup: Setup
        ) -> tuple[Packed, list[Float[Array, "..."]]]:
            model = tree.fill(setup.skeleton, values)
            first = layout.pack(model.init())
            state = [jnp.where(starts, *pair) for pair in zip(first, state, strict=True)]
            new, outputs = model.step(layout.unpack(state), _draws(setup, values, uniforms, index))
            return layout.pack(new), _columns(model, outputs, columns)

        self.first = layout.pack(model.init())
        self.totals = list(dict.fromkeys(columns.values()))
        self.sources = sum(len(group.streams) for group in Sampler(model, jnp.float64).groups)
        example = list(values), self.first, np.zeros(self.sources), 0, True, setup
        self.trace = flatten(jax.make_jaxpr(step)(*example))
        self.reading = Reading(self.trace, {len(values) + i: i for i in range(len(self.first))})
        self.origins = self.reading.origins[len(self.first) :]  # of the totals
        self.uniforms = len(values) + len(self.first)  # their place among the arguments; the index is next

    def run(
        self, setup: Setup, values: _Values, state: Packed, uniforms: _Uniforms, index: _Index
    ) -> tuple[Packed, list[Float[Array, "..."]], Reader]:
        """The next state, the outputs, and a reader of the trace's variables. Step 0 ignores `state`."""
        arguments = list(values), state, uniforms, index, index == 0, setup
        read = evaluate(self.trace, jax.tree.leaves(arguments))
        results = [jnp.asarray(read(each)) for each in self.trace.jaxpr.outvars]
        return results[: len(state)], results[len(state) :], read


class Watched(NamedTuple):
    """Sums over each replication's steps, with unequal weights."""

    outputs: Float[Array, "replication total"]
    sizes: Float[Array, "replication total"]  # of their absolute values
    choice: Float[Array, " replication"]  # of what the watched decision chose
    result: Float[Array, " replication"]  # of the number that it made
    result_size: Float[Array, " replication"]
    state: Packed | None = None  # after the last step


def _choice_and_result(decision: Decision, read: Reader) -> tuple[Real, Real]:
    if decision.equation is None:
        return 0, 0
    return _blend(decision.choices(read)), _blend(map(read, decision.equation.outvars))


@jax.jit
def watch(
    setup: Setup,
    values: Float[Array, "replication input"],
    noise: Noise,
    decisions: Int[Array, " replication"],
) -> Watched:
    """Run each replication with its own `values`, and watch its own decision."""
    step = Step(setup, values[0])
    visible = step.reading.decisions

    def replication(values: _Values, noise: Noise, watched: Int[Array, ""]) -> Watched:
        def advance(state: Packed, now: _Now) -> tuple[Packed, Watched]:
            t, uniforms = now
            state, totals, read = step.run(setup, values, state, uniforms, noise.first + t)
            outputs = jnp.stack([_blend([each]) for each in totals])
            choice, result = jnp.array([_choice_and_result(each, read) for each in visible])[watched]
            terms = Watched(outputs, jnp.abs(outputs), choice, result, jnp.abs(result))
            return state, jax.tree.map(lambda term: (2 + jnp.sin(t)) * term, terms)

        state, terms = lax.scan(advance, jax.tree.leaves(noise.state), (jnp.arange(STEPS), noise.uniforms))
        sums: Watched = jax.tree.map(lambda term: term.sum(axis=0), terms)
        return sums._replace(state=state)

    return jax.vmap(replication)(values, noise, decisions)


@jax.jit
def extremes(
    setup: Setup, values: _Values, uniforms: Float[Array, "path source"]
) -> Float[Array, "path total"]:
    """The size of the outputs, if the first step has the `uniforms` and the next an ordinary one."""
    step = Step(setup, values)

    def advance(state: Packed, now: tuple[_Uniforms, _Index]) -> tuple[Packed, Float[Array, " total"]]:
        state, totals, _ = step.run(setup, values, state, *now)
        return state, jnp.stack([jnp.abs(each).max() for each in totals])

    def path(first: _Uniforms) -> Float[Array, " total"]:
        steps = jnp.stack([first, jnp.full_like(first, 0.5)]), jnp.arange(2)
        _, sizes = lax.scan(advance, [jnp.zeros(leaf.shape) for leaf in step.first], steps)
        return sizes.max(axis=0)

    return jax.vmap(path)(uniforms)


class _Perturbed(NamedTuple):
    """A state, and its perturbation in both ways."""

    state: Packed
    by_autodiff: Packed
    by_rule: Packed


@functools.partial(jax.jit, static_argnums=0)
def both_slopes(
    columns: tuple[str, ...], setup: Setup, values: _Values, noise: Noise
) -> Float[Array, "replication input 3"]:
    """The summed size of some outputs, and their derivatives by autodiff and by the rule."""
    model = tree.fill(setup.skeleton, list(values))
    layout = _layout(model)

    def plain(
        values: _Values, state: Packed, uniforms: _Uniforms, index: _Index
    ) -> tuple[tuple[Packed, Float[Array, ""]], Outputs]:
        model = tree.fill(setup.skeleton, list(values))
        new, outputs = model.step(layout.unpack(state), _draws(setup, list(values), uniforms, index))
        return (layout.pack(new), _blend(_columns(model, outputs, columns))), outputs

    def path(uniforms: Float[Array | np.ndarray, "step source"], direction: _Values) -> Float[Array, "3"]:
        def advance(carry: _Perturbed, now: _Now) -> tuple[_Perturbed, Float[Array, "3"]]:
            (state, by_autodiff, by_rule), (index, u) = carry, now
            (new, total), (by_autodiff, dtotal), outputs = jax.jvp(
                lambda x, s: plain(x, s, u, index), (values, state), (direction, by_autodiff), has_aux=True
            )
            draws, ddraws = jax.jvp(lambda x: _draws(setup, list(x), u, index), (values,), (direction,))
            d = Perturbation(
                tree.fill(setup.skeleton, list(direction)),
                layout.structure.unflatten(by_rule),
                ddraws | {"index": index},
            )
            dnew, doutputs = model.perturb(layout.unpack(state), draws, outputs, d)
            check_rule_covers(model, doutputs, [possible_totals(model)[name] for name in columns])
            by_rule = [
                jnp.broadcast_to(x, like.shape) for x, like in zip(layout.pack(dnew), new, strict=True)
            ]
            terms = jnp.abs(total), dtotal, _blend(_columns(model, doutputs, columns))
            return _Perturbed(new, by_autodiff, by_rule), jnp.stack(terms)

        first, dfirst = jax.jvp(
            lambda x: layout.pack(tree.fill(setup.skeleton, list(x)).init()), (values,), (direction,)
        )
        _, terms = lax.scan(advance, _Perturbed(first, dfirst, dfirst), (jnp.arange(STEPS), uniforms))
        return terms.sum(axis=0)

    def replication(uniforms: Float[Array | np.ndarray, "step source"]) -> Float[Array, "input 3"]:
        return jax.vmap(path, (None, 0))(uniforms, jnp.eye(len(values)))

    return jax.vmap(replication)(noise.uniforms)
