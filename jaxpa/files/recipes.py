"""The values of a model file as recipes: functions of the parameters, chosen by the type of each field.

Logs are read once. The model is built anew, perhaps from tracers, whenever the parameters change.
"""

import inspect
import math
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..core.arrays import Real
from ..core.errors import InputError, check_real, located, unknown
from ..core.expressions import Expression
from ..core.tree import Node
from ..distributions import FAMILIES
from ..distributions.base import Constant, Distribution
from ..distributions.observed import Empirical, Trace
from ..distributions.shifted import takes_shift, with_shift
from ..models.base import Part
from ..models.fields import Field, alternatives, checked_structure, declared_fields, is_a

Recipe = Callable[[Mapping[str, Real]], Any]


def as_table(value: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{value!r} must be a table of keys and values")
    for key in value if known is not None else ():
        if key not in known:  # type: ignore[operator]
            raise unknown("key", key, known or ())
    return value


def _at(place: str, recipe: Recipe) -> Recipe:
    def build(values: Mapping[str, Real]) -> Any:
        with located(place):
            return recipe(values)

    return build


def _constant(value: Any) -> Recipe:
    return lambda values: value


def _fitting(annotation: Any, value: Any) -> Any:
    """Of a union's members, the one that this value of a file is written as."""
    options = [each for each in alternatives(annotation) if each is not type(None)]
    if isinstance(value, dict):
        tables = [each for each in options if is_a(each, Mapping) or is_a(each, Node)]
        fitting = [each for each in tables if _takes(each, value)] or tables
    elif isinstance(value, list):
        fitting = [each for each in options if _is_list(each)]
    else:
        words = [each for each in options if each is str or typing.get_origin(each) is Literal]
        fitting = words if isinstance(value, str) else []
        fitting = fitting or [each for each in options if each is type(value)]
        fitting = fitting or [each for each in options if each is float] or words
    return (fitting or options)[0]


def _keys_of(kind: type) -> list[str]:
    keys = [field.key for field in declared_fields(kind)]
    return [*keys, "shift"] if issubclass(kind, Distribution) and takes_shift(kind) else keys


def _takes(kind: Any, table: dict[str, Any]) -> bool:
    """Whether a table is written as this class: by its `dist`, or else by its keys."""
    if kind is Distribution:
        return "dist" in table
    if is_a(kind, Distribution) and "dist" in table:
        return table["dist"] == kind.__name__.lower()
    if not is_a(kind, Node):
        return True
    fields = declared_fields(kind)
    return {each.key for each in fields if each.required} <= table.keys() <= set(_keys_of(kind))


def _is_list(annotation: Any) -> bool:
    return is_a(annotation, Sequence) and annotation is not str


def _item_type(annotation: Any, place: int) -> Any:
    """Of a list's or a table's entries."""
    arguments = typing.get_args(annotation)
    if not arguments:
        return Any
    if is_a(annotation, tuple) and arguments[-1] is not ...:
        return arguments[place]
    return arguments[-1] if is_a(annotation, Mapping) else arguments[0]


class Reader:
    def __init__(self, folder: Path, parameters: Collection[str]) -> None:
        self.folder, self.parameters = folder, parameters
        self.structural: set[str] = set()  # parameters that shape the model, and so have no gradient
        self.used: set[str] = set()
        self.keys: set[str] = set()  # that the model and its parts take

    def number(self, value: Any, structural: bool = False) -> Recipe:
        if not isinstance(value, str):
            return _constant(value)
        expression = Expression(value)
        expression.check(self.parameters)
        self.used.update(expression.names)
        self.structural.update(expression.names if structural else ())
        return expression

    def node(self, kind: type, table: Any) -> Recipe:
        fields = {field.key: field for field in declared_fields(kind)}
        table = as_table(table, _keys_of(kind))
        self.keys.update(fields if issubclass(kind, Part) else ())
        for key, field in fields.items():
            if key not in table and field.required:
                raise InputError(f"the key {key!r} is missing; add it")
        recipes = {}
        for key, value in table.items():
            with located(key):
                recipes[fields[key].name] = self.value(fields[key], fields[key].annotation, value)
        return lambda values: kind(**{name: recipe(values) for name, recipe in recipes.items()})

    def value(self, field: Field, annotation: Any, value: Any) -> Recipe:
        """For a field, or for an entry of it that has the type `annotation`."""
        kind, key = _fitting(annotation, value), field.key
        if {int, str} == set(alternatives(annotation)) - {type(None)} and not self._is_word(value):
            kind = int  # a count that may also be a word, such as "infinite"
        if field.role == "data":
            return _constant(_array(value))
        if is_a(kind, Distribution):
            return _at(key, self.distribution(value, kind))
        if is_a(kind, Node):
            return _at(key, self.node(kind, value))
        if is_a(kind, Callable):  # type: ignore[arg-type]
            raise InputError("it is a function, which a model file cannot give; set it in Python")
        if _is_list(kind) or (kind is Any and isinstance(value, list)):
            return self.entries(field, kind, value)
        if is_a(kind, Mapping) or (kind is Any and isinstance(value, dict)):
            return self.named_entries(field, kind, value)
        if kind is str and type(value) is int:  # a station may be called 1
            return _constant(str(value))
        if field.role == "static":
            return self.structure(key, annotation, kind, value)
        if kind in (str, bool) or typing.get_origin(kind) is Literal:
            return _constant(value)  # only the class can make this structure, in its `check`
        if isinstance(value, list | dict):
            raise InputError(f"{value!r} is not a number")
        return _at(key, self.number(value))

    def _is_word(self, value: Any) -> bool:
        """Whether it is text that is no expression in the parameters."""
        if isinstance(value, str):
            try:
                Expression(value).check(self.parameters)
            except InputError:
                return True
        return False

    def structure(self, key: str, annotation: Any, kind: Any, value: Any) -> Recipe:
        if kind is int and value == math.inf and type(None) in alternatives(annotation):
            return _constant(None)  # unlimited
        recipe = self.number(value, structural=True) if kind in (int, float) else _constant(value)
        return lambda values: checked_structure(key, kind, recipe(values))

    def entries(self, field: Field, kind: Any, value: Any) -> Recipe:
        arguments = typing.get_args(kind)
        of_parts = bool(arguments) and is_a(arguments[0], Part)
        if not isinstance(value, list):
            raise InputError(
                f"write each entry under its own [[{field.key}]], with double brackets"
                if of_parts
                else f"{value!r} must be a list, in square brackets"
            )
        if is_a(kind, tuple) and arguments and arguments[-1] is not ... and len(value) != len(arguments):
            raise InputError(f"it must have {len(arguments)} entries, not {len(value)}")
        recipes = []
        for place, item in enumerate(value):
            label = str(as_table(item).get("name", place + 1) if of_parts else place + 1)
            with located(label):
                if of_parts:
                    recipes.append(_at(f"{field.key}: {label}", self.node(_item_type(kind, place), item)))
                else:
                    recipes.append(self.value(field, _item_type(kind, place), item))
        return lambda values: tuple(recipe(values) for recipe in recipes)

    def named_entries(self, field: Field, kind: Any, value: Any) -> Recipe:
        recipes = {}
        name_type, *_ = typing.get_args(kind) or [str]
        if name_type not in (str, Any) and typing.get_origin(name_type) is not Literal:
            raise InputError("a table's keys are text, so declare the field as dict[str, ...]")
        for name, item in as_table(value).items():
            checked_structure("key", name_type, name)
            with located(name):
                recipes[name] = self.value(field, _item_type(kind, 0), item)
        return lambda values: {name: recipe(values) for name, recipe in recipes.items()}

    def distribution(self, value: Any, kind: type = Distribution) -> Recipe:
        if kind is not Distribution:  # the field admits one family, which may be a user's own
            table = dict(as_table(value))
            if (name := table.pop("dist", kind.__name__.lower())) != kind.__name__.lower():
                raise unknown("dist", name, [kind.__name__.lower()])
            return self.family(kind, table)
        if not isinstance(value, dict):
            time = self.number(value)
            return lambda values: Constant(value=time(values))
        table = dict(value)
        if "dist" not in table:
            raise InputError(f"the key 'dist' is missing; choose from: {', '.join(FAMILIES)}")
        if (name := str(table.pop("dist"))) not in FAMILIES:
            raise unknown("dist", name, FAMILIES)
        return self.family(FAMILIES[name], table)

    def family(self, kind: type, table: dict[str, Any]) -> Recipe:
        if "shift" in table and takes_shift(kind):
            with located("shift"):
                shift = self.number(table.pop("shift"))
            recipe = self.family(kind, table)

            def shifted(values: Mapping[str, Real]) -> Distribution:
                check_real("shift", size := shift(values))
                return with_shift(recipe(values), size)

            return shifted
        return self.observed(kind, table) if kind in (Empirical, Trace) else self.node(kind, table)

    def observed(self, family: Any, table: dict[str, Any]) -> Recipe:
        from .logs import read_log

        log_keys = list(inspect.signature(read_log).parameters)
        as_table(table, ["values", "scale", "shift", *log_keys])
        scale, stamped = self.number(table.pop("scale", 1.0)), table.get("timestamps", False)
        if isinstance(table.get("file"), str) and "values" not in table:
            times: Any = read_log(self.folder / table.pop("file").replace("\\", "/"), **table)
        elif isinstance(table.get("values"), list) and table.keys() <= {"values", "timestamps", "unit"}:
            times = [
                Expression(each)({}) if isinstance(each, str) and not Expression(each).names else each
                for each in table["values"]
            ]
        else:
            raise InputError(
                "give either values, a list of numbers, or file, a path in quotes, with its column"
            )
        observed = family(values=times, timestamps=stamped)

        def scaled(values: Mapping[str, Real]) -> Any:
            check_real("scale", factor := scale(values), above=0)
            return observed._with(scale=factor)

        return scaled


def _array(value: Any) -> np.ndarray:
    cells = np.array(value, object)
    for cell in cells.flat:
        check_real("an entry", cell)
    return cells.astype(float)
