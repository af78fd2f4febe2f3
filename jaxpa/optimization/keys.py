"""The names under which a search is kept in a checkpoint."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import Tree
from ..engine.fingerprints import fingerprint
from ..engine.identity import has_own_code, trace_digest
from .loop import Search
from .problem import Problem


class Keys(NamedTuple):
    """`traced` names the whole computation. `first` is the name that the first release gave it.

    That one misses what the model does away from the start, so work found under it must pass a replay.
    """

    traced: str
    first: str | None = None


def _traced(problem: Problem) -> list[object]:
    def computed(metrics: Float[Array, " metric"], values: Float[Array, " parameter"]) -> Tree:
        slopes = jax.jacfwd(problem.inputs)(values), jax.grad(problem.objective, (0, 1))(metrics, values)
        return problem.objective(metrics, values), problem.inputs(values), problem.load(values), slopes

    code = trace_digest(computed, np.ones(len(problem.metrics)), problem.start)
    sizes = problem.region, problem.start, problem.scale
    return [code, problem.study.point().model, problem.metrics, problem.sign, problem.steady, sizes]


def _described(problem: Problem) -> list[object] | None:
    """The first release's description, unless it leaves out code: of a model, or of an objective."""
    study = problem.study
    if has_own_code(study.point().model) or callable(study.minimize) or callable(study.maximize):
        return None
    return [study.model, study.minimize, study.maximize, problem.region]


def _first_steps(search: Search) -> list[float]:
    x, updates = jnp.ones(len(search.scale)), []
    state = search.optimizer.init(x)
    for k in range(3):
        update, state = search.optimizer.update(x * math.cos(k), state, x)
        updates.append(float(jnp.asarray(update)[0]))
    return updates


def of_search(search: Search, iterations: int | None, default_optimizer: bool) -> Keys:
    def update(
        x: Float[Array, " parameter"],
        gradient: Float[Array, " parameter"],
        state: Tree,
        value: Float[Array, ""],
    ) -> Tree:
        return search.optimizer.init(x), search.optimizer.update(gradient, state, x, value=value)

    job, x = search.job, search.scale
    optimizer = trace_digest(update, x, x, jax.eval_shape(search.optimizer.init, x), x[0])
    sizes = search.first_perturbation(), iterations, job.replications
    traced = fingerprint([job.key(), _traced(search.problem), search.ratios, search.scale, optimizer, sizes])
    if not default_optimizer or not (described := _described(search.problem)):
        return Keys(traced)
    return Keys(traced, fingerprint([job.key(), described, *sizes, _first_steps(search)]))


def of_single_run(problem: Problem, *sizes: object) -> Keys:
    described = _described(problem)
    traced = fingerprint([_traced(problem), sizes])
    return Keys(traced, fingerprint([described, *sizes]) if described else None)
