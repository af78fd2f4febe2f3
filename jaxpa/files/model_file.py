"""Model files: TOML in, a `Study` out."""

import dataclasses
import keyword
import os
import re
import tomllib
from collections.abc import Collection
from importlib import resources
from pathlib import Path
from typing import Any

from ..analysis.settings import Settings
from ..analysis.study import Parameter, Study, as_study
from ..core import limits
from ..core.errors import InputError, Notice, located, unknown
from ..core.expressions import Expression
from ..estimators.outputs import usual_metrics
from ..models.fields import declared_fields
from ..models.kinds import class_of, known_kinds
from ..models.timing import timed_metrics
from ..optimization.goals import MetricNames, read_constraints
from .recipes import Reader, as_table
from .text import decode, marked_encoding, read_bytes

_SECTIONS = ("parameters", "objective", "run")
_RUN_KEYS = (
    "replications", "length", "warmup", "horizon", "seed", "precision", "max_replications", "max_warmup",
    "sampling", "control_variates", "dtype",
)  # fmt: skip


def _read_parameters(table: Any) -> dict[str, Parameter]:
    def number(value: Any) -> Any:
        if isinstance(value, str):
            (expression := Expression(value)).check([])
            return expression({})
        return [number(item) for item in value] if isinstance(value, list) else value

    found = {}
    for name, entry in as_table(table).items():
        with located(name):
            if not name.isidentifier() or keyword.iskeyword(name):
                raise InputError(
                    f"an expression cannot hold this name; use letters, digits and _, as in {name}_1"
                )
            entry = entry if isinstance(entry, dict) else {"value": entry}
            as_table(entry, ["value", "bounds", "integer"])
            if "value" not in entry:
                raise InputError("the key 'value' is missing; add it")
            found[name] = Parameter(**{key: x if key == "integer" else number(x) for key, x in entry.items()})
    return found


def _check_objective(study: Study, objective: dict[str, Any]) -> None:
    constraints = objective.get("constraints", [])
    # A flag may yet give a horizon.
    names = MetricNames(study.model, [*study.parameters, *study.fixed], more=timed_metrics(study.model))
    for key in objective.keys() - {"constraints"}:
        if not isinstance(objective[key], str):
            raise InputError(f"{key} = {objective[key]!r} must be an expression in quotes")
        names.of(Expression(objective[key]))
    if not isinstance(constraints, list):
        raise InputError(f'constraints = {constraints!r} must be a list, such as ["a + b <= 3"]')
    read_constraints(dataclasses.replace(study, constraints=constraints), names)


def _unused(name: str, keys: Collection[str], objective: dict[str, Any]) -> Notice | None:
    """TOML puts every key below a header into that table, so a key of the model can land among the parameters."""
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
        repr(document)  # a whole number may have too many digits for any message to show it
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid TOML: {error}") from None
    if "model" not in document:
        raise InputError(f"the key 'model' is missing; add one of: {', '.join(known_kinds())}")
    kind = class_of(str(document.pop("model")))
    own = [field.key for field in declared_fields(kind)]
    if taken := [key for key in own if key in ("model", *_SECTIONS)]:
        raise InputError(
            f"{kind.__name__} has a field {taken[0]!r}, a key that every model file keeps; rename it"
        )
    as_table(document, [*own, *_SECTIONS])
    with located("parameters"):
        parameters = _read_parameters(document.pop("parameters", {}))
    with located("run"):
        Settings.of(settings := as_table(document.pop("run", {}), _RUN_KEYS))
    with located("objective"):
        objective = as_table(document.pop("objective", {}), ["minimize", "maximize", "constraints"])
    reader = Reader(folder, parameters)
    build = reader.node(kind, document)
    fixed = {
        name: parameters.pop(name).value for name in sorted(reader.structural) if not parameters[name].integer
    }
    study = Study(build, parameters, fixed=fixed)
    if clashes := sorted(usual_metrics(study.model).keys() & {*parameters, *fixed}):
        raise InputError(f"the parameter {clashes[0]!r} has the name of a metric; rename it")
    study = study if parameters or fixed else as_study(study.model)
    with located("objective"):
        _check_objective(study, objective)
    unused = [name for name in parameters if name not in reader.used]
    warnings = tuple(filter(None, (_unused(name, reader.keys, objective) for name in unused)))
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
    """Read a model file.

    Args:
        model: The path of a TOML file, or the name of an example. Paths in the file are relative to it.

    Returns:
        A `Study` with the file's parameters, objective and options.

    Example:
        >>> study = pa.load("mm1")
        >>> study.parameters["mu"].value, study.minimize
        (5.0, 'sojourn_time + 0.1 * mu**2')
    """
    path = locate(model)
    with located(os.fspath(model)):
        return _parse(read_text(path), path.parent)
