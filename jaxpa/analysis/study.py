"""A study is a model as a function of named parameters, with what to minimize and how to run it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ..core import tree
from ..core.arithmetic import uncompiled
from ..core.arrays import Real
from ..core.errors import InputError, Notice, check_flag, check_real, located, unknown
from ..core.precision import enable_x64
from ..core.tidying import check_repeatable, checked_copy, computed_inputs, missed_choice
from ..core.tracing import dependencies
from ..estimators.point import Point
from ..models.base import Model
from ..models.counts import counts_of
from ..models.fields import check_structure
from ..models.rebuilt import built_with, hidden_inputs
from . import hidden


@dataclass(frozen=True)
class Parameter:
    """A parameter's value, with the range in which `optimize` may move it.

    Args:
        value: Its value, which is also the optimizer's start.
        bounds: The lowest and the highest value that the optimizer may try; by default any.
        integer: Whether it takes only whole numbers. It may then be a count, such as a buffer, and has no gradient.

    Example:
        >>> pa.Parameter(3, bounds=(1, 5), integer=True)
        Parameter(value=3, bounds=(1.0, 5.0), integer=True)
    """

    value: float
    bounds: tuple[float, float] = (-math.inf, math.inf)
    integer: bool = False

    def __post_init__(self) -> None:
        check_real("value", self.value)
        if not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2:
            raise InputError(f"bounds = {self.bounds!r} must be a pair, [low, high]")
        for bound in self.bounds:
            if bound not in (-math.inf, math.inf):
                check_real("bounds", bound)
        if self.bounds[0] > self.bounds[1]:
            raise InputError(f"bounds = {list(self.bounds)} has low above high; swap them")
        object.__setattr__(self, "value", float(self.value))
        object.__setattr__(self, "bounds", tuple(map(float, self.bounds)))
        check_flag("integer", self.integer)
        if self.integer:
            self._check_whole()

    def _check_whole(self) -> None:
        low, high = self.bounds
        if not self.value.is_integer():
            raise InputError(
                f"value = {self.value:.10g} is no whole number, but integer is true; round it, or leave integer out"
            )
        if np.ceil(low) > np.floor(high):
            raise InputError(f"bounds = [{low:g}, {high:g}] hold no whole number; widen them")
        object.__setattr__(self, "value", int(self.value))


Objective = str | Callable[[Mapping[str, Real], Mapping[str, Real]], Real]


@dataclass(frozen=True)
class Study:
    """A model as a function of named parameters. `load` makes one from a model file.

    Args:
        build: Makes the model from a dict of the values of `parameters` and `fixed`. JAX must be able to trace it.
        parameters: Each `Parameter`, by name.
        minimize: For `optimize`: an expression in metrics and parameters, or a JAX function of two dicts,
            `(metrics, parameters)`.
        maximize: The same, in place of `minimize`.
        constraints: Linear ones in the parameters, such as `"a + b <= 3"`, and any that name a metric.
        settings: Defaults for the run's `Options`.
        fixed: Values in which no gradient is taken, such as whole numbers that shape the model.
        declared: False where the parameters are merely the model's inputs.
        warnings: Those from reading a model file. Every result repeats them.

    Example:
        >>> def build(values):
        ...     return pa.Queue(arrivals=pa.Exponential(rate=1), service=pa.Exponential(rate=values["rate"]))
        >>> study = pa.Study(build, {"rate": pa.Parameter(3.0)})
        >>> study.set({"rate": 4}).model.service.rate
        4.0
    """

    build: Callable[[Mapping[str, Real]], Model]
    parameters: Mapping[str, Parameter]
    minimize: Objective | None = None
    maximize: Objective | None = None
    constraints: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    declared: bool = True
    warnings: tuple[Notice, ...] = ()

    def _values(self) -> dict[str, float]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def _wholes(self) -> dict[str, Parameter]:
        return {name: parameter for name, parameter in self.parameters.items() if parameter.integer}

    def _reals(self) -> "Study":
        """With the whole parameters fixed."""
        if not (wholes := {name: parameter.value for name, parameter in self._wholes().items()}):
            return self
        reals = {name: parameter for name, parameter in self.parameters.items() if name not in wholes}
        return dataclasses.replace(self, parameters=reals, fixed={**self.fixed, **wholes})

    @functools.cached_property
    def _hidden(self) -> hidden.Hidden | None:
        reals = self._reals()
        if not self.declared or not reals.parameters:
            return None
        with enable_x64(True), _traceable():
            return hidden.find(self.build, reals.fixed, reals._values())

    def at(self, values: Mapping[str, Real]) -> Model:
        """The model with the parameters in `values` changed, unchecked so that they may be traced.

        If a parameter enters through data or a closure, a wrapper has that parameter as one more input.
        """
        values = {**self.fixed, **self._values(), **values}
        return self._hidden.expose(self.build(values), values) if self._hidden else self.build(values)

    @property
    def model(self) -> Model:
        """The model at the parameters' values, checked."""
        model = self.build({**self.fixed, **self._values()})
        if not isinstance(model, Model):
            raise InputError(f"expected a model, such as a Queue or a Line, but got {model!r}")
        check_structure(model)
        tree.check_paths(model)
        tree.validate(model)
        for path, value in tree.inputs(model).items():
            check_real(path, value)
        check_repeatable(model)
        model.fixed_length()
        return model

    def set(self, changes: Mapping[str, Any]) -> "Study":
        """A copy with `changes`: new values for parameters, or for parts of the model by path, such as `servers`."""
        study = self
        for name, value in changes.items():
            with located(name):
                study = study._set(name, value)
        return study

    def _set(self, name: str, value: Any) -> "Study":
        if name in self.parameters:
            moved = dataclasses.replace(self.parameters[name], value=value)
            return dataclasses.replace(self, parameters={**self.parameters, name: moved})
        if name in self.fixed:
            return dataclasses.replace(self, fixed={**self.fixed, name: value})
        model = self.build({**self.fixed, **self._values()})
        if name not in (known := tree.keys(model)):
            raise unknown("parameter", name, dict.fromkeys([*self.parameters, *self.fixed, *known]))
        if name in ((computed := computed_inputs(model)) or ()):
            raise InputError("the model's check computes it; to change what it comes from, name a parameter")
        value = int(value) if isinstance(value, float) and value.is_integer() else value

        def build(values: Mapping[str, Real]) -> Model:
            changed = tree.replace(self.build(values), name, value)
            return changed if computed is None else checked_copy(changed)

        return dataclasses.replace(self, build=build)

    def _exposed(self) -> Model:
        """The checked model, in its wrapper if it needs one."""
        model = self.model
        if not self._hidden:
            return model
        wrapper = self._hidden.expose(model, self._values())
        if missed := missed_choice(functools.partial(built_with, wrapper), hidden_inputs(wrapper), model):
            raise InputError(missed)
        return wrapper

    def point(self) -> Point:
        """The model with the derivatives of its inputs in each parameter, from which every estimator starts."""
        if self._wholes():
            return self._reals().point()
        model, names = self._exposed(), list(self.parameters)
        values = [parameter.value for parameter in self.parameters.values()]
        paths = list(tree.inputs(model))
        if not self.declared:
            places = [paths.index(name) for name in names]
            units = np.eye(len(paths))[places]
            return Point(model, names, np.array(values), units, tuple((i,) for i in places), self.warnings)

        def inputs(moved: Mapping[str, Real]) -> list[Real]:
            return [1.0 * value for value in tree.inputs(self.at(moved)).values()]

        with _traceable():
            needs = dependencies(lambda values: inputs(dict(zip(names, values, strict=True))), values)
        supports = tuple(tuple(i for i, need in enumerate(needs) if p in need) for p in range(len(names)))
        tangents = np.zeros((len(names), len(paths)))
        for group in _disjoint_groups(supports):  # each builds the model once
            moved = {names[p]: values[p] for p in group}
            rows, places = [p for p in group for _ in supports[p]], [i for p in group for i in supports[p]]

            def reached(moved: Mapping[str, Real], places: list[int] = places) -> list[Real]:
                found = inputs(moved)
                return [found[i] for i in places]

            _, slopes = uncompiled(
                functools.partial(jax.jvp, reached, (moved,), (dict.fromkeys(moved, 1.0),))
            )
            tangents[rows, places] = slopes
        for p, name in enumerate(names):
            if not np.isfinite(tangents[p]).all():
                raise InputError(
                    f"the model has no finite derivative in {name} at {values[p]:g}; move it a little"
                )
        return Point(model, names, np.array(values), tangents, supports, self.warnings)


Subject = Model | Study | Callable[..., Model]  # what a question is put to
Parameters = Sequence[str] | Mapping[str, float | Parameter] | None


def _disjoint_groups(supports: Sequence[Sequence[int]]) -> list[list[int]]:
    """Parameters that move no input in common can share one derivative of the model."""
    groups: list[tuple[list[int], set[int]]] = []
    for p, support in enumerate(supports):
        group = next((each for each in groups if each[1].isdisjoint(support)), None)
        if group is None:
            groups.append(group := ([], set()))
        members, moved = group
        members.append(p)
        moved.update(support)
    return [members for members, _ in groups]


@contextmanager
def _traceable() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "the function that builds the model, or its check, needs a parameter as a plain number, so JAX cannot "
            "follow it. Use jax.numpy and jaxpa's distributions in place of `if`, NumPy's functions and SciPy, and "
            f"multiply a pandas column as column.to_numpy() ({str(error).splitlines()[0]})"
        ) from error


def _parameters(given: Mapping[str, Any]) -> dict[str, Parameter]:
    found = {}
    for name, value in given.items():
        with located(f"parameter {name}"):
            found[name] = value if isinstance(value, Parameter) else Parameter(value)
    return found


def _in_its_inputs(model: Model) -> Study:
    every = _parameters(tree.inputs(model))
    if (computed := computed_inputs(model)) is None:
        usual = {path: each for path, each in every.items() if model.is_usual_parameter(path)}
        others = {path: each.value for path, each in every.items() if path not in usual}
        return Study(lambda values: tree.with_inputs(model, values), usual, fixed=others, declared=False)
    # The check is then a part of building the model, and gradients follow it.
    given = {path: parameter for path, parameter in every.items() if path not in computed}
    return Study(lambda values: checked_copy(tree.with_inputs(model, values)), given)


def _with_counts(study: Study, wholes: Mapping[str, Parameter]) -> Study:
    """With whole parameters for values that were fixed, or for counts of the model by their paths."""
    if not (new := {name: each for name, each in wholes.items() if name not in study.parameters}):
        return study
    model, paths = study.model, [name for name in new if name not in study.fixed]
    statics, is_computed = tree.statics(model), computed_inputs(model) is not None
    counts = [
        path for path, value in statics.items() if value is None or type(value) is int or value == "infinite"
    ]
    for path in paths:
        if path not in counts:
            raise unknown("count or parameter", path, [*study.parameters, *study.fixed, *counts])

    def build(values: Mapping[str, Real]) -> Model:
        others = {name: value for name, value in values.items() if name not in paths}
        changed = tree.with_statics(study.build(others), {path: int(values[path]) for path in paths})
        return checked_copy(changed) if is_computed else changed

    fixed = {name: value for name, value in study.fixed.items() if name not in new}
    return dataclasses.replace(study, build=build, parameters={**study.parameters, **new}, fixed=fixed)


def as_study(subject: Subject, parameters: Parameters = None) -> Study:
    """Accept a study, a model, or a function from keyword parameters to a model.

    `parameters` lists the names to use, or maps them to values or `Parameter`s.
    """
    if isinstance(subject, Model):
        subject = _in_its_inputs(subject)
    elif callable(subject) and isinstance(parameters, Mapping):
        return Study(lambda values: subject(**values), _parameters(parameters))
    elif not isinstance(subject, Study):
        raise InputError(
            f"expected a model, a study, or a function with a dict of `parameters`, but got {subject!r}"
        )
    study: Study = dataclasses.replace(subject, parameters=_parameters(subject.parameters))
    if parameters is None:
        return study
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if isinstance(parameters, Mapping):
        study = _with_counts(study, {k: each for k, each in _parameters(parameters).items() if each.integer})
    known = {**({} if study.declared else _parameters(study.fixed)), **study.parameters}
    for name in names:
        if name not in known:
            if name in study.fixed or name in counts_of(study.model):
                raise InputError(
                    f"unknown parameter {name!r}: it shapes the model, so it has no gradient; to optimize it, "
                    "give it as a Parameter with integer=True"
                )
            raise unknown("parameter", name, known)
    chosen = {name: known[name] for name in names}
    if isinstance(parameters, Mapping):
        for name, new in _parameters(parameters).items():
            with located(f"parameter {name}"):
                if not isinstance(parameters[name], Parameter):
                    new = dataclasses.replace(chosen[name], value=new.value)
                chosen[name] = dataclasses.replace(new, integer=new.integer or chosen[name].integer)
    values = {**study.fixed, **{name: each.value for name, each in study.parameters.items()}}
    others = {name: value for name, value in values.items() if name not in chosen}
    return dataclasses.replace(study, parameters=chosen, fixed=others)
