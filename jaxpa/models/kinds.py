"""The kinds of model that a model file can name.

A kind is declared by a class, or offered by an installed package. A file only names one: it cannot say what to import.
"""

import re
from importlib import metadata
from typing import TYPE_CHECKING

from ..core.errors import InputError, unknown
from ..core.inheritance import built_in

if TYPE_CHECKING:
    from .base import Model

ENTRY_POINTS = "jaxpa.models"
_declared: "dict[str, type[Model]]" = {}


def _redefines(new: type, old: type) -> bool:
    """A notebook's cell may run again, and a script may be imported too."""
    modules = {new.__module__, old.__module__}
    return new.__qualname__ == old.__qualname__ and not built_in(old) and len(modules - {"__main__"}) <= 1


def register(kind: str, model: "type[Model]") -> None:
    if not isinstance(kind, str) or not re.fullmatch(r"[\w-]+", kind):
        raise InputError(f"kind = {kind!r} must be a word of letters, digits, _ and -")
    old = _declared.get(kind)
    if old is not None and not _redefines(model, old):
        raise InputError(f"kind = {kind!r} belongs to {old.__module__}.{old.__qualname__}; choose another")
    _declared[kind] = model


def known_kinds() -> list[str]:
    return list(dict.fromkeys([*_declared, *sorted(metadata.entry_points(group=ENTRY_POINTS).names)]))


def _import_from_package(kind: str) -> None:
    offers = {entry.value: entry for entry in metadata.entry_points(group=ENTRY_POINTS, name=kind)}
    if not offers:
        hint = "A kind of your own needs its class imported first, or its package installed"
        raise InputError(f"{unknown('model', kind, known_kinds())}. {hint}")
    if len(offers) > 1:
        raise InputError(
            f"model {kind!r} is offered by {' and '.join(sorted(offers))}; uninstall all but one"
        )
    (entry,) = offers.values()
    try:
        entry.load()
    except Exception as error:  # another package's code may raise anything
        raise InputError(
            f"model {kind!r} comes from {entry.value}, which fails to import ({type(error).__name__}: {error})"
        ) from error
    if kind not in _declared:
        raise InputError(
            f'{entry.value} is installed as model {kind!r}, but declares no class with kind="{kind}"'
        )


def class_of(kind: str) -> "type[Model]":
    if kind not in _declared:
        _import_from_package(kind)
    return _declared[kind]


def is_declared(model: type) -> bool:
    """By a user."""
    return not built_in(model) and model in _declared.values()
