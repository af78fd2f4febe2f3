"""A traced step as one flat list of equations."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import partial_eval
from jax.typing import DTypeLike
from jaxtyping import Array, Shaped

from .. import arrange, ring
from ..hints import once

_CALLS = {"jit": "jaxpr"} | dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr")

Value = Shaped[Array, "..."]  # of a variable


@dataclass(frozen=True, eq=False)
class Variable:
    shape: tuple[int, ...]
    dtype: DTypeLike
    constant: Value | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, eq=False)
class Equation:
    name: str
    function: Callable[..., Value | Sequence[Value]]  # of the operands and `params`
    operands: list[Variable]
    results: list[Variable]
    params: dict[str, Any]

    def apply(self, operands: Sequence[Value], **changed: object) -> Sequence[Value]:
        results = self.function(*operands, **self.params | changed)
        return results if isinstance(results, Sequence) else [results]


class Program(NamedTuple):
    arguments: list[Variable]
    equations: list[Equation]
    results: list[Variable]


def _like(aval: Any, constant: Value | None = None) -> Variable:
    return Variable(aval.shape, aval.dtype, constant)


def _inline(
    jaxpr: Jaxpr, constants: Sequence[Value], operands: list[Variable], into: list[Equation]
) -> list[Variable]:
    known = {var: _like(var.aval, value) for var, value in zip(jaxpr.constvars, constants, strict=True)}
    known.update(zip(jaxpr.invars, operands, strict=True))

    def read(var: Var | Literal) -> Variable:
        return _like(var.aval, var.val) if isinstance(var, Literal) else known[var]

    for traced in jaxpr.eqns:
        results = _spell_out(traced, list(map(read, traced.invars)), into)
        known.update(zip(traced.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _spell_out(traced: JaxprEqn, operands: list[Variable], into: list[Equation]) -> list[Variable]:
    primitive, params, results = traced.primitive, traced.params, [_like(var.aval) for var in traced.outvars]
    if primitive.name in _CALLS:
        inner = params[_CALLS[primitive.name]]
        return _inline(inner.jaxpr, inner.consts, operands, into)
    if primitive in (*ring.PRIMITIVES, *arrange.PRIMITIVES):
        inner = jax.make_jaxpr(functools.partial(primitive.impl, **params))(*(v.aval for v in traced.invars))
        return _inline(inner.jaxpr, inner.consts, operands, into)
    if primitive.name == "slice" and operands[0].shape == results[0].shape:
        return operands
    if primitive.name in ("optimization_barrier", "xla_metadata_call"):  # the two forms of `once`
        if "jaxpr" in params:
            operands = _inline(params["jaxpr"].jaxpr, params["jaxpr"].consts, operands, into)
        into += [Equation("once", once, [x], [y], {}) for x, y in zip(operands, results, strict=True)]
    else:
        into.append(Equation(primitive.name, primitive.bind, operands, results, params))
    return results


def _live(equations: list[Equation], results: list[Variable]) -> list[Equation]:
    live, kept = set(results), []
    for equation in reversed(equations):
        if live.intersection(equation.results):
            live.update(equation.operands)
            kept.append(equation)
    return kept[::-1]


def flatten(trace: ClosedJaxpr) -> Program:
    """Without calls, jaxpa's own primitives, and what nobody reads."""
    jaxpr, _ = partial_eval.dce_jaxpr(trace.jaxpr, [True] * len(trace.out_avals), instantiate=True)
    arguments, equations = list(map(_like, trace.in_avals)), list[Equation]()
    results = _inline(jaxpr, trace.consts, arguments, equations)
    for k, result in enumerate(results):
        if result in arguments and result is not arguments[k]:  # with an equation, a loop can move it
            results[k] = _like(result)
            equations.append(Equation("copy", jnp.copy, [result], [results[k]], {}))
    return Program(arguments, _live(equations, results), results)


class Values(dict[Variable, Value]):
    def __missing__(self, variable: Variable) -> Value:
        if variable.constant is None:
            raise KeyError(variable)
        return variable.constant


def evaluate(program: Program, arguments: Sequence[Value]) -> list[Value]:
    values = Values(zip(program.arguments, arguments, strict=True))
    for equation in program.equations:
        results = equation.apply([values[operand] for operand in equation.operands])
        values.update(zip(equation.results, results, strict=True))
    return [values[result] for result in program.results]
