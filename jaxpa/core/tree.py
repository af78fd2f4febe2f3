"""Frozen pytrees whose real numbers are inputs, each named by its path."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import jax

from .arrays import Real, Tree
from .errors import InputError, located, unknown

N = TypeVar("N", bound="Node")


def static(*, key: str | None = None, **options: Any) -> Any:
    """Mark a model's field as structure: hashable, not differentiated; a new value recompiles.

    Args:
        key: Its name in a model file, where that differs, as for `from`.
        **options: Those of `dataclasses.field`, such as `default`.

    Returns:
        The field, to assign in the body of the class.

    Example:
        >>> import jax
        >>> class Shelf(pa.Part):
        ...     width: float
        ...     slots: int = pa.static(default=4)
        >>> jax.tree.leaves(Shelf(width=1.5))
        [1.5]
    """
    return dataclasses.field(metadata={"role": "static", "key": key}, **options)


def added_structure(default: Hashable) -> Any:
    """A static field that a released class has gained. At its default, no stored key shows it."""
    return dataclasses.field(default=default, metadata={"role": "static", "added": True})


def is_unused_addition(node: Any, field: dataclasses.Field[Any]) -> bool:
    return "added" in field.metadata and getattr(node, field.name) is field.default


def data(**options: Any) -> Any:
    """Mark a model's field as data: an array that is not differentiated; new values do not recompile.

    Args:
        **options: Those of `dataclasses.field`, such as `default`.

    Returns:
        The field, to assign in the body of the class.

    Example:
        >>> import numpy as np
        >>> class Tariff(pa.Model):
        ...     usage: float
        ...     prices: np.ndarray = pa.kit.data()
        ...     def init(self):
        ...         return 0.0
        ...     def step(self, state, draws):
        ...         return state, {"cost": self.usage * self.prices.mean()}
        >>> tariff = Tariff(usage=2.0, prices=np.array([1.0, 3.0]))
        >>> pa.estimate(tariff, length=10, warmup=0).parameters
        {'usage': 2.0}
    """
    return dataclasses.field(metadata={"role": "data"}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static, data))
class Node:
    """Subclasses become frozen keyword-only dataclasses and JAX pytrees."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        fixed = field_names(cls, "static")
        moving = tuple(name for name in field_names(cls) if name not in fixed)

        def flatten(node: "Node") -> tuple[Sequence[tuple[Hashable, Tree]], tuple[Hashable, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), node._child(name)) for name in moving]
            return children, tuple(getattr(node, name) for name in fixed)

        def unflatten(fixed_values: Iterable[Hashable], children: Iterable[Tree]) -> "Node":
            return _assemble(cls, dict(zip(fixed + moving, (*fixed_values, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> None:
        """Raise `InputError` if a field is wrong."""

    def _check_children(self) -> None:
        """Raise `InputError` if a field is sound in itself, but has no place in this node."""

    def _check_step(self, before: Self) -> None:
        """Raise `InputError` if a difference from `before` to here would not measure the derivative."""
        self.check()

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _with(self, **changes: object) -> Self:
        """A copy that skips the checks, since tangents and placeholders would fail them."""
        return _assemble(
            type(self), {name: getattr(self, name) for name in field_names(type(self))} | changes
        )

    def _path(self, parent: str, field: str) -> str:
        return _join(parent, field)

    def _child(self, field: str) -> Tree:
        """A field's value as JAX is to take it apart."""
        return getattr(self, field)


@jax.tree_util.register_pytree_with_keys_class
class _InOrder:
    """Is taken apart as its dict is, and comes back as that dict. JAX alone would sort the keys."""

    def __init__(self, table: dict[Any, Tree]) -> None:
        self.table = table

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Hashable, Tree]], tuple[Any, ...]]:
        return [(jax.tree_util.DictKey(key), self.table[key]) for key in sorted(self.table)], tuple(
            self.table
        )

    @staticmethod
    def tree_unflatten(keys: tuple[Any, ...], children: Iterable[Tree]) -> dict[Any, Tree]:
        table = dict(zip(sorted(keys), children, strict=True))
        return {key: table[key] for key in keys}


def keeping_order(value: Tree) -> Tree:
    """For `Node._child`: the value, with dicts that keep their order through JAX's transformations."""
    if type(value) is tuple:
        return tuple(map(keeping_order, value))
    if type(value) is not dict:
        return value
    table = {key: keeping_order(item) for key, item in value.items()}
    return table if list(table) == sorted(table) else _InOrder(table)


def structure(tree: Tree) -> Any:
    """`jax.tree.structure`, whose type is hidden from type checkers."""
    return jax.tree.structure(tree)


def field_names(cls: Any, role: str | None = None) -> tuple[str, ...]:
    return _field_names(cls, role)


@functools.cache
def _field_names(cls: Any, role: str | None) -> tuple[str, ...]:
    fields = dataclasses.fields(cls)
    return tuple(field.name for field in fields if role in (None, field.metadata.get("role", "input")))


def _assemble(cls: type[N], fields: Mapping[str, object]) -> N:
    node = object.__new__(cls)
    node.__dict__.update(fields)
    return node


def _join(parent: str, key: object) -> str:
    return f"{parent}.{key}" if parent else str(key)


def _children(tree: Tree, path: str, role: str | None = "input") -> list[tuple[Any, str, Tree]] | None:
    """The (key, path, child) triples of a container, or None for a leaf."""
    if isinstance(tree, Node):
        return [(name, tree._path(path, name), getattr(tree, name)) for name in field_names(type(tree), role)]
    if isinstance(tree, dict):
        return [(key, _join(path, key), tree[key]) for key in sorted(tree)]
    if isinstance(tree, tuple | list):
        return [(i, _join(path, getattr(item, "name", None) or i + 1), item) for i, item in enumerate(tree)]
    return None


def _rebuild(tree: Tree, changes: dict[Any, Tree]) -> Tree:
    if isinstance(tree, Node):
        return tree._with(**changes)
    if isinstance(tree, dict):
        return tree | changes
    return tuple(changes.get(i, item) for i, item in enumerate(tree))


def map_inputs(function: Callable[[str, Real], object], tree: Tree, path: str = "") -> Tree:
    children = _children(tree, path)
    if children is None:
        return None if tree is None else function(path, tree)
    return _rebuild(tree, {key: map_inputs(function, child, below) for key, below, child in children})


def inputs(tree: Tree, path: str = "") -> dict[str, Real]:
    """Every real input of a model by its path, such as `stations.cut.service.mean`."""
    found: dict[str, Real] = {}
    map_inputs(found.setdefault, tree, path)
    return found


def with_inputs(tree: N, values: Mapping[str, Real]) -> N:
    return map_inputs(values.get, tree)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Slot:
    """Where an input stood."""


def skeleton(tree: N) -> N:
    """The tree without its inputs, which then travel as one vector."""
    return map_inputs(lambda path, value: _Slot(), tree)


def fill(tree: N, values: Sequence[Real]) -> N:
    """Put `values` in the places of the inputs, in the order of `inputs`."""
    remaining = iter(values)
    return map_inputs(lambda path, slot: next(remaining), tree)


def walk(tree: Tree, path: str = "") -> Iterator[tuple[str, Tree]]:
    for _, below, child in _children(tree, path) or ():
        yield from walk(child, below)
    yield path, tree


def validate(tree: Tree) -> None:
    for path, node in walk(tree):
        if isinstance(node, Node):
            with located(path or "model"):
                node.check()
                node._check_children()


def validate_step(before: Tree, after: Tree) -> None:
    for (_, old), (_, new) in zip(walk(before), walk(after), strict=True):
        if isinstance(new, Node):
            new._check_step(old)
            new._check_children()


def check_paths(tree: Tree) -> None:
    """Refuse two inputs with one path, as two parts of one name would have."""
    paths: list[str] = []
    map_inputs(lambda path, value: paths.append(path), tree)
    for path, count in Counter(paths).items():
        if count > 1:
            raise InputError(f"{count} inputs are called {path!r}; give each part a name of its own")


def statics(tree: Tree) -> dict[str, Hashable]:
    """Every piece of structure by its path, such as `servers`."""
    return {
        _join(path, name): getattr(node, name)
        for path, node in walk(tree)
        if isinstance(node, Node)
        for name in field_names(type(node), "static")
        if name[0] != "_"
    }


def keys(tree: Tree) -> list[str]:
    """Paths that `replace` accepts: the inputs, and structure."""
    return [*inputs(tree), *statics(tree)]


def with_statics(tree: N, values: Mapping[str, Hashable]) -> N:
    def visit(part: Tree, path: str) -> Tree:
        if path in values:
            return values[path]
        leads_on = any(target.startswith(path) for target in values)
        if not (children := _children(part, path, role=None) if leads_on else None):
            return part
        return _rebuild(part, {key: visit(child, below) for key, below, child in children})

    return visit(tree, "")


def replace(tree: N, target: str, value: Tree) -> N:
    """A copy with the input or the piece of structure at `target` changed. It is not checked."""
    if target not in keys(tree):
        raise unknown("name", target, keys(tree))
    return (with_inputs if target in inputs(tree) else with_statics)(tree, {target: value})
