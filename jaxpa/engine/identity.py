"""What a user's own code computes today, so that nothing traced or stored for other code is reused.

JAX and jaxpa keep programs by a model's structure, which stays the same when a global changes. So each call
traces the model's methods anew. If they have changed, the programs are dropped; stored work is named by them.
"""

import contextlib
import dataclasses
import functools
import itertools
import sys
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import tree
from ..core.arrays import Tree
from ..core.inheritance import built_in
from ..core.precision import enable_x64
from ..core.tree import Node
from ..distributions import Distribution, Trace
from ..estimators.sampler import Sampler
from ..estimators.states import Layout
from ..models.base import Draws, Model, Outputs, Perturbation, all_sources
from ..models.jump import scored
from .digests import Digest, digest, hashed


class _Identity(NamedTuple):
    digest: Digest
    name: str


_MOST_STRUCTURES = 4096
_UNREADABLE = Digest("", complete=False)
# Part of the key of all JAX's caches. Under a new value, a helper under `jit` or `lax.cond` is traced again.
_occasion, _occasions = jax.make_user_context(), itertools.count()
_known: dict[Hashable, Digest] = {}  # by structure: the code that programs in the caches were traced from
_in_this_call: ContextVar[dict[Hashable, _Identity] | None] = ContextVar("identities", default=None)


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.generic)


def _structure_of(node: Node) -> list[object]:
    fields = [each for each in dataclasses.fields(node) if each.metadata.get("role") == "static"]  # type: ignore[arg-type]
    return [getattr(node, each.name) for each in fields if not tree.is_unused_addition(node, each)]


def _is_built_in(node: Node) -> bool:
    return built_in(type(node)) and _is_plain(_structure_of(node))


def has_own_code(thing: Tree) -> bool:
    """Whether a model holds a user's class, or a function or any other object in a static field."""
    if isinstance(thing, Node):
        fields = dataclasses.fields(thing)  # type: ignore[arg-type]
        return not _is_built_in(thing) or any(has_own_code(getattr(thing, each.name)) for each in fields)
    if isinstance(thing, dict):
        return any(map(has_own_code, thing.values()))
    return isinstance(thing, tuple | list) and any(map(has_own_code, thing))


def _forget_programs() -> None:
    """Empty JAX's caches, and those of this package."""
    _known.clear()
    jax.clear_caches()
    for name, module in list(sys.modules.items()):
        if not name.startswith("jaxpa."):
            continue
        for member in list(vars(module).values()):
            if hasattr(member, "cache_clear") and hasattr(member, "cache_info"):
                member.cache_clear()


def _current(read: Callable[[], Digest], known: Digest | None = None) -> Digest:
    """What `read` finds with no cache in its way. If the caches hold anything else, they are emptied."""
    with _occasion(next(_occasions)):
        found = read()
    if found != (known or read()) or known == _UNREADABLE:
        _forget_programs()
    return found


def _name(found: Digest) -> str:
    """Code that cannot be read in full gets a name that never comes again."""
    return found.text if found.complete else uuid.uuid4().hex


def trace_digest(function: Callable[..., Tree], *arguments: Tree) -> str:
    """Names what `function` computes, with its constants and derivative rules, alike in every process.

    Of the arguments, only the shapes and types count. What `function` raises is passed on.
    """
    return _name(_current(functools.partial(digest, function, *arguments)))


def _optional(function: Callable[..., Tree], *arguments: Tree) -> Digest:
    """A method that is missing, or that cannot be traced, is part of no program."""
    try:
        return digest(function, *arguments)
    except Exception as error:
        return Digest(type(error).__name__)


def _read_distribution(source: Distribution) -> list[Digest]:
    real = jax.ShapeDtypeStruct((), jnp.result_type(float))
    u = jax.ShapeDtypeStruct((1, 1), jnp.result_type(int if isinstance(source, Trace) else float))
    return [
        Digest(hashed(source.continuous, source.random, source.jumps, sorted(source.powers.items()))),
        digest(lambda source, u: source.quantile(u, source.tabulate()), source, u),
        _optional(lambda source, u: source.partials(u, source.tabulate()), source, u),
        _optional(lambda source, x: source.cdf(x), source, real),
        _optional(lambda source, x: source.log_density(x), source, real),
        _optional(lambda source: source.expectation(), source),
        _optional(lambda source: source.variance(), source),
    ]


def _read_sources(model: Model) -> list[Digest]:
    """How the sources follow from the model's inputs, their order and kinds, and a user's own kinds."""
    sources = jax.eval_shape(lambda model: [source for _, source in all_sources(model)], model)
    found = [digest(lambda model: [{name: source} for name, source in all_sources(model)], model)]
    read = functools.cache(lambda structure, shapes: _read_distribution(structure.unflatten(shapes)))
    for source in sources:
        if has_own_code(source):
            found += read(tree.structure(source), tuple(jax.tree.leaves(source)))
        else:
            found.append(Digest(hashed(type(source).__name__, _structure_of(source))))
    return found


def _read_steps(model: Model) -> list[Digest]:
    def first(model: Model) -> tuple[Tree, Draws]:
        draws = Sampler(model, jnp.result_type(float)).example()
        layout = Layout(model, draws, jnp.result_type(float))
        return layout.unpack(layout.pack(model.init())), draws

    def rule(model: Model, state: Tree, draws: Draws, d: Perturbation) -> tuple[Tree, Outputs]:
        _, outputs = model.step(state, draws)
        return model.perturb(state, draws, outputs, d)

    state, draws = jax.eval_shape(lambda model: first(model), model)
    change = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jnp.result_type(float)), state)
    found = [
        Digest(hashed(list(model.carried_over))),
        digest(lambda model: model.init(), model),
        digest(lambda model, state, draws: model.step(state, draws), model, state, draws),
        _optional(rule, model, state, draws, Perturbation(model, change, draws)),
        _optional(lambda model, state: (model.congestion(state), model.finished(state)), model, state),
        _optional(lambda model: model.loads(), model),
    ]
    if model.scored_by_rates:

        def scores(model: Model, state: Tree, draws: Draws) -> Tree:
            _, outputs = model.step(state, draws)
            fired = outputs["fired"]
            return scored(model).scores(state, fired), scored(model).log_likelihood(state, draws)

        found.append(_optional(scores, model, state, draws))
    return found


def _read_model(model: Model) -> Digest:
    try:
        parts = [*_read_sources(model), *_read_steps(model)]
    except Exception:  # a faulty model: the run itself says what is wrong with it
        return _UNREADABLE
    return Digest(hashed([part.text for part in parts]), all(part.complete for part in parts))


def _identify(model: Model) -> _Identity:
    leaves, structure = jax.tree.leaves(model), tree.structure(model)
    shapes = tuple(map(np.shape, leaves))
    key, seen = (structure, shapes), _in_this_call.get()
    if seen is not None and key in seen:
        return seen[key]
    if len(_known) >= _MOST_STRUCTURES:
        _forget_programs()
    with enable_x64(True):
        shaped = structure.unflatten([jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes])
        found = _known[key] = _current(functools.partial(_read_model, shaped), _known.get(key))
    identity = _Identity(found, _name(found))
    return identity if seen is None else seen.setdefault(key, identity)


def model_identity(model: Model) -> str | None:
    """Names the user's own code in a model, whatever the values of its inputs; None if it has none.

    After this, no program that was traced from an earlier state of that code is used again.
    """
    return _identify(model).name if has_own_code(model) else None


def visible_code(model: Model) -> str | None:
    """Like `model_identity`, but blind to what a trace does not show, and so alike in every process."""
    return _identify(model).digest.text if has_own_code(model) else None


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """Code is taken not to change during a call, so each structure is traced once in it."""
    seen = _in_this_call.get()
    token = _in_this_call.set({} if seen is None else seen)
    try:
        yield
    finally:
        _in_this_call.reset(token)
