"""What a field holds, read from its annotation. A model file is parsed by that."""

import dataclasses
import types
import typing
from typing import Any, Literal, NamedTuple

from ..core import tree
from ..core.errors import InputError, check_flag, check_real, check_whole, located, unknown
from ..core.inheritance import built_in
from ..core.tree import Node
from .kinds import is_declared

MISSING = dataclasses.MISSING


class Field(NamedTuple):
    name: str
    key: str  # in a model file
    annotation: Any
    role: str  # input, static or data
    required: bool


def alternatives(annotation: Any) -> tuple[Any, ...]:
    """The members of a union, or the one type."""
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    return typing.get_args(annotation) if is_union else (annotation,)


def is_a(annotation: Any, base: type) -> bool:
    """Whether the type, or the container that it describes, is `base` or a subclass."""
    kind = typing.get_origin(annotation) or annotation
    return isinstance(kind, type) and issubclass(kind, base)


def declared_fields(kind: type) -> list[Field]:
    """Those that a user gives."""
    try:
        hints = typing.get_type_hints(kind)
    except (NameError, TypeError) as error:
        raise InputError(
            f"the types of {kind.__name__}'s fields cannot be found ({error}); define them at the top of its module"
        ) from None
    return [
        Field(
            each.name,
            each.metadata.get("key") or each.name,
            hints[each.name],
            each.metadata.get("role", "input"),
            each.default is MISSING and each.default_factory is MISSING,
        )
        for each in dataclasses.fields(kind)
        if each.init and not each.name.startswith("_")
    ]


def checked_structure(key: str, annotation: Any, value: Any) -> Any:
    """`value`, if it suits a static field that holds a count, a flag, a name or one of some choices."""
    options = [each for each in alternatives(annotation) if each is not type(None)]
    if len(options) != 1 or (value is None and type(None) in alternatives(annotation)):
        return value
    (kind,) = options
    if kind is int:
        return check_whole(key, value, -(2**53), 2**53)
    if kind is bool:
        check_flag(key, value)
    elif kind is float:
        check_real(key, value)
    elif kind is str and not isinstance(value, str):
        raise InputError(f"{key} = {value!r} must be text")
    elif typing.get_origin(kind) is Literal and value not in typing.get_args(kind):
        raise unknown(key, value, map(str, typing.get_args(kind)))
    elif isinstance(kind, type) and kind is not Any and not isinstance(value, kind):
        raise InputError(
            f"{key} = {value!r} is no {kind.__name__}; for a choice in a model file, declare a Literal"
        )
    return value


def _check_input(field: Field, value: object) -> None:
    if isinstance(value, str | bool):
        problem, kind = f"= {value!r} is no number", type(value).__name__
    elif field.role == "input" and set(alternatives(field.annotation)) - {type(None)} == {int}:
        problem, kind = "is a whole number, which has no gradient", "int"
    else:
        return
    raise InputError(
        f"{field.name} {problem}; if it is structure, declare {field.name}: {kind} = pa.static()"
    )


def check_structure(model: Node) -> None:
    """Hold the static fields of a user's declared kind to their types, as a model file is, whoever has set them."""
    if not is_declared(type(model)):
        return
    for path, node in tree.walk(model):
        if isinstance(node, Node) and not built_in(type(node)):
            with located(path or "model"):
                for each in declared_fields(type(node)):
                    if each.role == "static":
                        checked_structure(each.name, each.annotation, getattr(node, each.name))
                    else:
                        _check_input(each, getattr(node, each.name))
