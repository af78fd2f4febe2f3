"""Model files: TOML in, a `Study` out.

Reading turns each value into a recipe, a function of the parameters. Logs are read once; the model is
built anew, perhaps from tracers, whenever the parameters change.
"""

import dataclasses
import inspect
import keyword
import math
import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from ..analysis.settings import Settings
from ..analysis.study import Parameter, Study, as_study
from ..core import limits, tree
from ..core.errors import InputError, Notice, check_real, located, unknown
from ..core.expressions import Expression, linear_constraint
from ..core.tree import Real
from ..distributions import FAMILIES, Constant, Empirical, Trace
from ..estimators.base import metrics_of
from ..models import Arc, EventGraph, Hedging, JobClass, Line, Network, Queue, Station
from .text import decode, marked_encoding, read_bytes

Recipe = Callable[[Mapping[str, Real]], Any]

MODELS = {"queue": Queue, "line": Line, "event_graph": EventGraph, "network": Network, "hedging": Hedging}
_PARTS = {"stations": Station, "arcs": Arc, "classes": JobClass}
_FIELD_NAMES = {"from": "source", "to": "target"}
_TIMES = {"arrivals", "service", "repair", "time", "up", "down"}
_WHOLE = {"servers", "capacity", "buffer", "tokens", "phases"}
_NAMES = {"name", "station", "from", "to"}
_RUN_KEYS = (
    "replications", "length", "warmup", "seed", "precision", "max_replications", "max_warmup", "sampling",
    "control_variates", "dtype",
)  # fmt: skip


def _table(value: Any, known: Collection[str] | None = None) -> dict[str, Any]:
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


class _Reader:
    def __init__(self, folder: Path, parameters: Collection[str]) -> None:
        self.folder, self.parameters = folder, parameters
        self.whole: set[str] = set()  # parameters that shape the model, and so have no gradient
        self.used: set[str] = set()

    def real(self, value: Any, whole: bool = False) -> Recipe:
        if not isinstance(value, str):
            return lambda values: value
        expression = Expression(value)
        expression.check(self.parameters)
        self.used.update(expression.names)
        self.whole.update(expression.names if whole else ())
        return expression

    def node(self, kind: type, table: Any) -> Recipe:
        fields = {field.name: field for field in dataclasses.fields(kind) if not field.name.startswith("_")}
        spelled = {field: key for key, field in _FIELD_NAMES.items()}
        keys = {spelled.get(name, name): name for name in fields}
        table = _table(table, keys)
        for key, name in keys.items():
            if key not in table and fields[name].default is dataclasses.MISSING:
                raise InputError(f"the key {key!r} is missing; add it")
        recipes = {}
        for key, value in table.items():
            with located(key):
                recipes[keys[key]] = self.value(key, value, keys[key] in tree.field_names(kind, "static"))
        return lambda values: kind(**{name: recipe(values) for name, recipe in recipes.items()})

    def value(self, key: str, value: Any, structure: bool) -> Recipe:
        if key in _TIMES:
            return _at(key, self.distribution(value))
        if key in _PARTS:
            return self.parts(key, value)
        if key in _WHOLE:
            unlimited = key in ("buffer", "capacity") and value == math.inf
            return self.real(None if unlimited else value, whole=True)
        if key in _NAMES and type(value) is int:
            return lambda values: str(value)
        if structure or (key == "next" and not isinstance(value, dict)):
            return lambda values: value
        if isinstance(value, dict) and key == "next":
            entries = {name: self.real(item) for name, item in value.items()}
            return lambda values: {name: entry(values) for name, entry in entries.items()}
        if isinstance(value, list) and key in ("probabilities", "means"):
            items = [self.real(item) for item in value]
            return lambda values: tuple(item(values) for item in items)
        return _at(key, self.real(value))

    def parts(self, key: str, tables: Any) -> Recipe:
        if not isinstance(tables, list):
            raise InputError(f"write each entry under its own [[{key}]], with double brackets")
        recipes = []
        for number, table in enumerate(tables, 1):
            label = str(_table(table).get("name", number))
            with located(label):
                recipes.append(_at(f"{key}: {label}", self.node(_PARTS[key], table)))
        return lambda values: tuple(recipe(values) for recipe in recipes)

    def distribution(self, value: Any) -> Recipe:
        if not isinstance(value, dict):
            time = self.real(value)
            return lambda values: Constant(value=time(values))
        table = dict(value)
        if "dist" not in table:
            raise InputError(f"the key 'dist' is missing; choose from: {', '.join(FAMILIES)}")
        if (name := str(table.pop("dist"))) not in FAMILIES:
            raise unknown("dist", name, FAMILIES)
        family = FAMILIES[name]
        return self.observed(family, table) if family in (Empirical, Trace) else self.node(family, table)

    def observed(self, family: Any, table: dict[str, Any]) -> Recipe:
        from .logs import read_log

        log_keys = list(inspect.signature(read_log).parameters)
        _table(table, ["values", "scale", *log_keys])
        scale, stamped = self.real(table.pop("scale", 1.0)), table.get("timestamps", False)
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


def _read_parameters(table: Any) -> dict[str, Parameter]:
    def number(value: Any) -> Any:
        if isinstance(value, str):
            (expression := Expression(value)).check([])
            return expression({})
        return [number(item) for item in value] if isinstance(value, list) else value

    found = {}
    for name, entry in _table(table).items():
        with located(name):
            if not name.isidentifier() or keyword.iskeyword(name):
                raise InputError(
                    f"an expression cannot hold this name; use letters, digits and _, as in {name}_1"
                )
            entry = _table(entry if isinstance(entry, dict) else {"value": entry}, ["value", "bounds"])
            if "value" not in entry:
                raise InputError("the key 'value' is missing; add it")
            found[name] = Parameter(**{key: number(value) for key, value in entry.items()})
    return found


def _check_objective(study: Study, objective: dict[str, Any]) -> None:
    metrics, constraints = metrics_of(study.model), objective.get("constraints", [])
    for key in objective.keys() - {"constraints"}:
        if not isinstance(objective[key], str):
            raise InputError(f"{key} = {objective[key]!r} must be an expression in quotes")
        Expression(objective[key]).check([*metrics, *study.parameters, *study.fixed], "metric or parameter")
    if not isinstance(constraints, list):
        raise InputError(f'constraints = {constraints!r} must be a list, such as ["a + b <= 3"]')
    for text in constraints:
        linear_constraint(text, list(study.parameters), study.fixed)


def _unused(name: str, kind: str, objective: dict[str, Any]) -> Notice | None:
    """TOML puts every key below a header into that table, so a key of the model can land among the parameters."""
    keys = {key for node in (MODELS[kind], *_PARTS.values()) for key in tree.field_names(node)}
    texts = [*objective.get("constraints", []), objective.get("minimize", ""), objective.get("maximize", "")]
    if name in keys:
        remedy = f'if it is the key of that name, move it above [parameters], or write {name} = "{name}" in its place'
    elif any(name in re.findall(r"\w+", text) for text in texts):
        return None
    else:
        remedy = "use it in an expression, or remove it"
    return Notice("unused_parameter", f"the model does not use the parameter {name!r}; {remedy}")


def _parse(text: str, folder: Path) -> Study:
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"it is not valid TOML: {error}") from None
    if "model" not in document:
        raise InputError(f"the key 'model' is missing; add one of: {', '.join(MODELS)}")
    if (kind := str(document.pop("model"))) not in MODELS:
        raise unknown("model", kind, MODELS)
    own = [name for name in tree.field_names(MODELS[kind]) if not name.startswith("_")]
    _table(document, [*own, "parameters", "objective", "run"])
    with located("parameters"):
        parameters = _read_parameters(document.pop("parameters", {}))
    with located("run"):
        Settings.of(settings := _table(document.pop("run", {}), _RUN_KEYS))
    with located("objective"):
        objective = _table(document.pop("objective", {}), ["minimize", "maximize", "constraints"])
    reader = _Reader(folder, parameters)
    build = reader.node(MODELS[kind], document)
    fixed = {name: parameters.pop(name).value for name in sorted(reader.whole)}
    study = Study(build, parameters, fixed=fixed)
    if clashes := sorted(metrics_of(study.model).keys() & {*parameters, *fixed}):
        raise InputError(f"the parameter {clashes[0]!r} has the name of a metric; rename it")
    study = study if parameters or fixed else as_study(study.model)
    with located("objective"):
        _check_objective(study, objective)
    unused = [name for name in parameters if name not in reader.used]
    warnings = tuple(filter(None, (_unused(name, kind, objective) for name in unused)))
    return dataclasses.replace(study, settings=settings, warnings=warnings, **objective)


def examples() -> dict[str, Path]:
    folder = Path(str(resources.files("jaxpa") / "examples"))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(model: str | os.PathLike[str]) -> Path:
    path = Path(model)
    if os.path.isfile(path) or path.suffix or len(path.parts) > 1:
        return path
    if path.name not in examples():
        raise unknown("model file or example", path.name, examples())
    return examples()[path.name]


def read_text(path: Path) -> str:
    data = read_bytes(path, limits.MODEL_FILE_BYTES)
    if marked_encoding(data) is None:
        # A guessed code page is harmless in comments; in a name it would be wrong in silence.
        lines = decode(data).splitlines()
        if not all(line.partition("#")[0].isascii() for line in lines):
            raise InputError("it holds names in a legacy code page; save it as UTF-8")
    return decode(data)


def load(model: str | os.PathLike[str]) -> Study:
    """Read a model file, or the example of that name. Paths in the file are relative to it."""
    path = locate(model)
    with located(os.fspath(model)):
        return _parse(read_text(path), path.parent)
