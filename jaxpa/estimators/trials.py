"""Short paths of a user's model, on which its jumps are sought and its hand-written rule is checked."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core import tree
from ..core.arrays import Real, Tree
from ..core.inheritance import own_paths
from ..distributions import Distribution
from ..models.base import Draws, Model, Outputs, Perturbation
from .decisions import SMOOTH, Reading, evaluate, flatten
from .outputs import check_rule_covers, possible_totals
from .sampler import Sampler
from .states import Layout

STEPS = 128
_RAREST = 1e-9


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

    uniforms: Real  # [replication, step, source]
    first: Real  # the number of its first step
    state: list[Real] | None = None  # to go on from, where `first` is not 0

    @classmethod
    def of(cls, replications: int, sources: int) -> "Noise":
        """A jump is a jump under any law with the same range, so a trial makes rare draws common."""
        rng = np.random.default_rng(0)
        uniforms = rng.uniform(_RAREST, 1 - _RAREST, (replications, STEPS, sources))
        shares = rng.choice([0, 0, 0.05, 0.5], (replications, 1, sources))
        tails = _RAREST ** rng.random(uniforms.shape)
        tails = np.where(rng.random(shares.shape) < 0.5, tails, 1 - tails)
        return cls(
            np.where(rng.random(uniforms.shape) < shares, tails, uniforms), np.zeros(replications, int)
        )


def _quantile(source: Distribution, u: Real, table: Tree) -> Real:
    return source.quantile(u, table)


def _smooth_quantile(source: Distribution, u: Real, table: Tree) -> Real:
    return source.quantile(u, table)


_smooth_quantile.__name__ = SMOOTH


def _draws(setup: Setup, values: list[Real], uniforms: Real, index: Real) -> Draws:
    """Each source is drawn apart, so that the trace shows which inputs move which draws."""
    model = tree.fill(setup.skeleton, values)
    sampler, groups = Sampler(model, jnp.float64), []
    for group, members, tables in zip(sampler.groups, sampler.members(model), setup.tables, strict=True):
        quantile = _quantile if own_paths(members[0]) else jax.jit(_smooth_quantile)
        times = []
        for place, (source, stream) in enumerate(zip(members, group.streams, strict=True)):
            u = index if group.replayed else uniforms[stream] if source.random else 0.5
            times.append(jnp.asarray(quantile(source, u, _pick(tables, place)), jnp.float64))
        groups.append(jnp.stack(times) if sampler.is_long(group.entry) else times)
    return sampler.assemble(groups, index)


def _pick(tables: Tree, place: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[place], tables)


def _layout(model: Model) -> Layout:
    return Layout(model, Sampler(model, jnp.float64).example(), jnp.float64)


def _columns(model: Model, outputs: Outputs, names: Iterable[str]) -> list[Real]:
    """The outputs of these columns. A long row is one array, whose trace does not tell its places apart."""
    totals = dict.fromkeys(possible_totals(model)[name] for name in names)
    return [
        jnp.asarray(outputs[t.output] if t.place is None else outputs[t.output][t.place], jnp.float64)
        for t in totals
    ]


def _blend(arrays: Iterable[Real]) -> Real:
    """One number that changes if any entry does, but for a coincidence."""
    flat = jnp.concatenate([jnp.ravel(each).astype(jnp.float64) for each in arrays])
    return jnp.sum(flat * (2 + np.cos(np.arange(len(flat)))))


class Step:
    """A model's step from the inputs and the uniforms, with the draws and the first state, as one flat trace.

    Its arguments are the inputs, the state and then the rest. Its results are the state and then the outputs.
    """

    def __init__(self, setup: Setup, values: Real) -> None:
        model = tree.fill(setup.skeleton, list(values))
        layout, columns = _layout(model), possible_totals(model)

        def step(values: list, state: list, uniforms: Real, index: Real, starts: Real, setup: Setup) -> Tree:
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

    def run(self, setup: Setup, values: Real, state: list, uniforms: Real, index: Real) -> tuple:
        """The next state, the outputs, and a reader of the trace's variables. Step 0 ignores `state`."""
        read = evaluate(
            self.trace, jax.tree.leaves((list(values), state, uniforms, index, index == 0, setup))
        )
        results = [jnp.asarray(read(each)) for each in self.trace.jaxpr.outvars]
        return results[: len(state)], results[len(state) :], read


class Watched(NamedTuple):
    """Sums over each replication's steps, with unequal weights."""

    outputs: Real  # [replication, total]
    sizes: Real  # of their absolute values
    choice: Real  # [replication]: of what the watched decision chose
    result: Real  # of the number that it made
    result_size: Real
    state: list[Real] | None = None  # after the last step


@jax.jit
def watch(setup: Setup, values: Real, noise: Noise, decisions: Real) -> Watched:
    """Run each replication with its own `values`, [replication, input], and watch its own decision."""
    step = Step(setup, values[0])
    visible = step.reading.decisions

    def replication(values: Real, noise: Noise, watched: Real) -> Watched:
        def advance(state: list, now: tuple) -> tuple:
            t, uniforms = now
            state, totals, read = step.run(setup, values, state, uniforms, noise.first + t)
            outputs = jnp.stack([_blend([each]) for each in totals])
            choice, result = jnp.array(
                [
                    (_blend(each.choices(read)), _blend(map(read, each.equation.outvars)))
                    if each.equation
                    else (0, 0)
                    for each in visible
                ]
            )[watched]
            terms = Watched(outputs, jnp.abs(outputs), choice, result, jnp.abs(result))
            return state, jax.tree.map(lambda term: (2 + jnp.sin(t)) * term, terms)

        terms: Watched
        state, terms = lax.scan(advance, list(noise.state or ()), (jnp.arange(STEPS), noise.uniforms))
        sums: Watched = jax.tree.map(lambda term: term.sum(axis=0), terms)
        return sums._replace(state=state)

    return jax.vmap(replication)(values, noise, decisions)


@jax.jit
def extremes(setup: Setup, values: Real, uniforms: Real) -> Real:
    """[path, total]: the size of the outputs, if the first step has the `uniforms` and the next an ordinary one."""
    step = Step(setup, values)

    def advance(state: list, now: tuple) -> tuple:
        state, totals, _ = step.run(setup, values, state, *now)
        return state, jnp.stack([jnp.abs(each).max() for each in totals])

    def path(first: Real) -> Real:
        steps = jnp.stack([first, jnp.full_like(first, 0.5)]), jnp.arange(2)
        return lax.scan(advance, [jnp.zeros(leaf.shape) for leaf in step.first], steps)[1].max(axis=0)

    return jax.vmap(path)(uniforms)


@functools.partial(jax.jit, static_argnums=0)
def both_slopes(columns: tuple[str, ...], setup: Setup, values: Real, noise: Noise) -> Real:
    """[replication, input, output or autodiff or rule]: the sums of some outputs, and their derivatives."""
    model = tree.fill(setup.skeleton, list(values))
    layout = _layout(model)

    def plain(values: Real, state: list, uniforms: Real, index: Real) -> Tree:
        model = tree.fill(setup.skeleton, list(values))
        new, outputs = model.step(layout.unpack(state), _draws(setup, list(values), uniforms, index))
        return (layout.pack(new), _blend(_columns(model, outputs, columns))), outputs

    def path(uniforms: Real, direction: Real) -> Real:
        def advance(carry: tuple, now: tuple) -> tuple:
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
            return (new, by_autodiff, by_rule), jnp.stack(terms)

        first, dfirst = jax.jvp(
            lambda x: layout.pack(tree.fill(setup.skeleton, list(x)).init()), (values,), (direction,)
        )
        return lax.scan(advance, (first, dfirst, dfirst), (jnp.arange(STEPS), uniforms))[1].sum(axis=0)

    return jax.vmap(lambda uniforms: jax.vmap(path, (None, 0))(uniforms, jnp.eye(len(values))))(
        noise.uniforms
    )
