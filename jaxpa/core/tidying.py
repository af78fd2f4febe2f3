"""What a user's `check` does to a model's numbers. Programs skip it, so what it computes needs care."""

import contextlib
import itertools
import math
from collections.abc import Callable

import jax
import numpy as np

from . import tree
from .arrays import Real, Tree
from .errors import InputError, traced
from .inheritance import built_in
from .precision import enable_x64
from .tree import Node

_NUDGE = 1e-12  # small enough to pass a test such as that chances sum to 1


def _has_own_check(model: Node) -> bool:
    kinds = {type(node) for _, node in tree.walk(model) if isinstance(node, Node)}
    return any("check" in vars(base) and not built_in(base) for kind in kinds for base in kind.__mro__)


def checked_copy(model: tree.N) -> tree.N:
    copy = tree.with_inputs(model, {})
    tree.validate(copy)
    return copy


def check_repeatable(model: Node) -> None:
    """Refuse a checked model that one more check would change, as each copy is checked again."""
    if not _has_own_check(model):
        return
    before, after = tree.inputs(model), tree.inputs(checked_copy(model))
    for path, value in before.items():
        if not math.isclose(value, after.get(path, math.nan), rel_tol=1e-6):
            raise InputError(
                f"check changes {path} each time that it runs; leave the field as it was given, and convert it "
                "in a property"
            )


def _same(one: Tree, other: Tree) -> bool:
    leaves = map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other))
    return tree.structure(one) == tree.structure(other) and all(leaves)


def computed_inputs(model: Node) -> list[str] | None:
    """The inputs that `check` computes from others. None if it computes nothing, not even data or structure."""
    if not _has_own_check(model):
        return None
    places = itertools.count()

    def nudge(path: str, value: Real) -> float:
        return float(value) + _NUDGE * (abs(float(value)) or 1) * (2 + math.sin(next(places)))

    nudged = tree.map_inputs(nudge, model)
    checked = tree.with_inputs(nudged, {})
    for _, node in tree.walk(checked):
        if isinstance(node, Node) and _has_own_check(node):
            with contextlib.suppress(Exception):  # the nudge may have crossed a bound of the user's
                node.check()
    if _same(nudged, checked):
        return None
    after = tree.inputs(checked)
    return [path for path, value in tree.inputs(nudged).items() if after.get(path) != value]


def _settable(model: Node) -> dict[str, Tree]:
    """By path: the inputs, and the data and structure of each part that has a user's `check`."""
    found = tree.inputs(model)
    for path, node in tree.walk(model):
        if isinstance(node, Node) and _has_own_check(node):
            for name in (*tree.field_names(type(node), "static"), *tree.field_names(type(node), "data")):
                found[node._path(path, name)] = getattr(node, name)
    return {path: value for path, value in found.items() if not callable(value)}


def missed_choice(build: Callable[[Tree], Node], values: Tree, checked: Node) -> str | None:
    """What to tell the user if a program's `build(values)` differs from `checked`.

    A program has no plain numbers, so it misses what `check` chooses with an `if`.
    """
    if not _has_own_check(checked):
        return None
    plain: dict[str, Tree] = {}

    def followed(values: Tree) -> dict[str, Tree]:
        fields = _settable(build(values))
        plain.update({path: value for path, value in fields.items() if not traced(value)})
        return {path: value for path, value in fields.items() if path not in plain}

    with enable_x64(True):
        seen = jax.jit(followed)(values) | plain
    for path, value in _settable(checked).items():
        if not _close(value, seen.get(path)):
            return (
                f"the model's check gives {path} a value that the simulation misses; compute it in a property, "
                "with jax.numpy's `where` in place of `if`"
            )
    return None


def _close(one: Tree, other: Tree) -> bool:
    def close(a: Tree, b: Tree) -> bool:
        numbers = all(np.asarray(each).dtype.kind in "fiu" for each in (a, b))
        if numbers and np.shape(a) == np.shape(b):
            return np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
        return np.array_equal(a, b)

    return tree.structure(one) == tree.structure(other) and jax.tree.all(jax.tree.map(close, one, other))
