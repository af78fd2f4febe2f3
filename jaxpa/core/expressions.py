"""Arithmetic in named values. Text is parsed and walked, and never run as Python."""

import ast
import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from .arrays import Real
from .errors import InputError, traced, unknown
from .numerics import earlier, later

_LONGEST = 20_000
_OPERATORS: dict[type, Callable[..., Real]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# For plain numbers, and for traced ones.
_FUNCTIONS: dict[str, tuple[Callable[..., Real], Callable[..., Real]]] = {
    "sqrt": (math.sqrt, jnp.sqrt),
    "exp": (math.exp, jnp.exp),
    "log": (math.log, jnp.log),
    "abs": (abs, jnp.abs),
    "min": (min, lambda *values: functools.reduce(earlier, values)),
    "max": (max, lambda *values: functools.reduce(later, values)),
}


def _name(node: ast.AST) -> str | None:
    """`a.b`, or `a["b c"]` for a part that is no identifier."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (owner := _name(node.value)):
        return f"{owner}.{node.attr}"
    if (
        isinstance(node, ast.Subscript)
        and isinstance(node.slice, ast.Constant)
        and (owner := _name(node.value))
    ):
        return f"{owner}.{node.slice.value!s}"
    return None


def _parse(text: str) -> ast.expr:
    try:
        if len(text) <= _LONGEST:
            return ast.parse(" ".join(text.splitlines()).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        pass
    raise InputError(f"{text[:80]!r} is not an arithmetic expression; write one such as 2*theta + 1")


class Expression:
    """Numbers, names, + - * / **, and the functions sqrt, exp, log, abs, min and max."""

    def __init__(self, text: str, node: ast.expr | None = None) -> None:
        self.text, self.names = text, list[str]()
        try:
            self._function = self._compile(node or _parse(text))
        except RecursionError:
            raise InputError(f"{text[:80]!r} is nested too deeply; simplify it") from None

    def _compile(self, node: ast.expr) -> Callable[[Mapping[str, Real]], Real]:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            number: Any = node.value
            return lambda values: float(number)
        if name := _name(node):
            self.names += [name] * (name not in self.names)
            return lambda values: values[name]
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            apply = _OPERATORS[type(node.op)]
            parts = [
                self._compile(p)
                for p in ((node.left, node.right) if isinstance(node, ast.BinOp) else [node.operand])
            ]
            return lambda values: apply(*[part(values) for part in parts])
        if isinstance(node, ast.Call) and not node.keywords and (called := _name(node.func)):
            if called not in _FUNCTIONS:
                raise unknown("function", called, _FUNCTIONS)
            if not node.args or (len(node.args) > 1) != (called in ("min", "max")):
                raise InputError(f"{called} in {self.text!r} has the wrong number of arguments")
            parts = [self._compile(argument) for argument in node.args]
            return lambda values: _FUNCTIONS[called][traced(found := [part(values) for part in parts])](
                *found
            )
        raise InputError(
            f"{self.text!r} may hold only numbers, names, + - * / ** (not ^) and {', '.join(_FUNCTIONS)}"
        )

    def check(self, known: Iterable[str], kind: str = "parameter") -> None:
        known = list(known)
        for name in self.names:
            if name not in known:
                raise unknown(f"{kind} in {self.text!r}:", name, known)

    def __call__(self, values: Mapping[str, Real]) -> Real:
        try:
            result = self._function(values)
            if not isinstance(result, complex):
                return result
        except (ArithmeticError, ValueError, TypeError):
            pass
        raise InputError(f"{self.text!r} has no finite real value at these parameters")


def linear_constraint(
    text: str, names: list[str], fixed: Mapping[str, float]
) -> list[tuple[np.ndarray, float, bool]]:
    """Rows (a, b, is an equality) of a·θ ≤ b, one for each comparison in `text`."""
    node = _parse(text) if isinstance(text, str) else None
    if not isinstance(node, ast.Compare) or not all(
        isinstance(op, ast.Eq | ast.LtE | ast.GtE) for op in node.ops
    ):
        raise InputError(f"constraint {text!r} must compare with ==, <= or >=")
    terms, rows = [Expression(text, side) for side in (node.left, *node.comparators)], []
    for term in terms:
        term.check([*names, *fixed])
    for left, right, comparison in zip(terms, terms[1:], node.ops, strict=False):
        (a, a0), (b, b0) = (_affine(term, names, fixed) for term in (left, right))
        sign = -1 if isinstance(comparison, ast.GtE) else 1
        rows.append((sign * (a - b), sign * (b0 - a0), isinstance(comparison, ast.Eq)))
    return rows


def _affine(term: Expression, names: list[str], fixed: Mapping[str, float]) -> tuple[np.ndarray, float]:
    def at(values: np.ndarray) -> float:
        return cast(float, term({**fixed, **dict(zip(names, values.tolist(), strict=True))}))

    try:
        constant = at(np.zeros(len(names)))
        slopes = np.array([at(unit) - constant for unit in np.eye(len(names))])
        probes = np.random.default_rng(0).normal(size=(24, len(names))) * np.logspace(-3, 8, 24)[:, None]
        if all(
            abs(at(x) - slopes @ x - constant)
            <= 1e-9 * (np.abs(slopes) @ np.abs(x) + abs(constant) * (1 + np.abs(x).sum()))
            for x in probes
        ):
            return slopes, constant
    except InputError:
        pass
    raise InputError(f"constraint {term.text!r} is not linear in the parameters; reparametrize so that it is")
