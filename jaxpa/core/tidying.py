"""What a user's `check` does to a model's numbers. Programs skip it, so what it computes needs care."""

import contextlib
import itertools
import math

import jax
import numpy as np

from . import tree
from .arrays import Real, Tree
from .errors import InputError
from .inheritance import built_in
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
