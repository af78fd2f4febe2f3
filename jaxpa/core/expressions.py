"""Arithmetic in named values. Text is parsed and walked, and never run as Python."""

import ast
import functools
import math
import operator
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .arrays import Real
from .errors import InputError, traced, unknown
from .numerics import earlier, later

_LONGEST = 20_000
_QUOTED_OR_REMARK = re.compile(r"""('[^']*'|"[^"]*")|#[^\r\n]*""")
_QUOTED_OR_DOTTED = re.compile(r"""'[^']*'|"[^"]*"|(?<![\w.])([^\W\d]\w*(?:\.\w[\w:]*)+)""")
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
        and not (isinstance(node.slice.value, int) and node.slice.value >= 2**63)  # too long to print
        and (owner := _name(node.value))
    ):
        return f"{owner}.{node.slice.value!s}"
    return None


def _respell(tree: ast.expr, line: bytes) -> ast.expr:
    """Give names back their own letters. Python turns some, such as the micro sign, into others."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = line[node.col_offset : node.end_col_offset].decode()
        elif isinstance(node, ast.Attribute):
            node.attr = line[node.col_offset : node.end_col_offset].rpartition(b".")[2].decode().strip()
    return tree


def _bracketed(match: re.Match[str]) -> str:
    """A period's number or time, as in `service_level.07:30`, is no attribute to Python."""
    return re.sub(r"\.(\d[\w:]*)", r'["\1"]', match[1]) if match[1] else match[0]


def _parse(text: str) -> ast.expr:
    try:
        if len(text) <= _LONGEST:
            # Once the lines are joined, a remark would swallow those after it.
            line = " ".join(_QUOTED_OR_REMARK.sub(r"\1", text).splitlines()).strip()
            line = _QUOTED_OR_DOTTED.sub(_bracketed, line)
            with warnings.catch_warnings(action="ignore"):  # Python's advice on its own syntax
                return _respell(ast.parse(line, mode="eval").body, line.encode())
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        pass
    hint = (
        ', and a name with spaces as in wip["paint shop"]'
        if re.search(r"[^\W\d]\.\w+ +\w", text[:200])
        else ""
    )
    raise InputError(f"{text[:80]!r} is not an arithmetic expression; write one such as 2*theta + 1{hint}")


def _real(value: Real) -> Real:
    """Checked at each step, since `abs` would hide a complex number, and `min` or `max` a NaN."""
    if isinstance(value, complex) or (type(value) is float and not math.isfinite(value)):
        raise ArithmeticError
    return value


class Expression:
    """Numbers, names, + - * / **, and the functions sqrt, exp, log, abs, min and max."""

    def __init__(self, text: str, node: ast.expr | None = None) -> None:
        self.text, self.names = text, list[str]()
        try:
            self._function = self._compile(node := node or _parse(text))
            self.is_a_name = bool(_name(node))
        except RecursionError:
            raise InputError(f"{text[:80]!r} is nested too deeply; simplify it") from None

    def _compile(self, node: ast.expr) -> Callable[[Mapping[str, Real]], Real]:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            number: Any = node.value
            return lambda values: _real(float(number))
        if name := _name(node):
            self.names += [name] * (name not in self.names)
            return lambda values: values[name]
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            apply = _OPERATORS[type(node.op)]
            parts = [
                self._compile(p)
                for p in ((node.left, node.right) if isinstance(node, ast.BinOp) else [node.operand])
            ]
            return lambda values: _real(apply(*[part(values) for part in parts]))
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
            return self._function(values)
        except RecursionError:  # the stack may be deeper now than when it was compiled
            raise InputError(f"{self.text[:80]!r} is nested too deeply; simplify it") from None
        except (ArithmeticError, ValueError, TypeError):
            raise InputError(f"{self.text!r} has no finite real value at these parameters") from None


def _compared(text: str) -> list[tuple[ast.expr, ast.expr, bool]]:
    node = _parse(text) if isinstance(text, str) else None
    if not isinstance(node, ast.Compare) or not all(
        isinstance(op, ast.Eq | ast.LtE | ast.GtE) for op in node.ops
    ):
        raise InputError(f"constraint {text!r} must compare with ==, <= or >=")
    sides = [node.left, *node.comparators]
    return [
        (right, left, False)
        if isinstance(comparison, ast.GtE)
        else (left, right, isinstance(comparison, ast.Eq))
        for left, right, comparison in zip(sides, sides[1:], node.ops, strict=False)
    ]


def comparisons(text: str) -> list[tuple[Expression, Expression, bool]]:
    """Each comparison in `text`: its smaller side, its larger side, and whether they are to be equal."""
    return [
        (Expression(text, small), Expression(text, large), equal) for small, large, equal in _compared(text)
    ]


def linear_constraint(
    text: str, names: list[str], fixed: Mapping[str, float]
) -> list[tuple[np.ndarray, float, bool]]:
    """Rows (a, b, is an equality) of a·θ ≤ b, one for each comparison in `text`."""
    for side in (side for compared in comparisons(text) for side in compared[:2]):
        side.check([*names, *fixed])
    rows = []
    for small, large, equal in _compared(text):
        try:
            with np.errstate(all="raise", under="ignore"):
                a, b = (_affine(text, side, names, fixed) for side in (small, large))
                rows.append((a[:-1] - b[:-1], float(b[-1] - a[-1]), equal))
        except FloatingPointError:
            raise InputError(f"constraint {text!r} has a coefficient that is not finite") from None
        except RecursionError:
            raise InputError(f"{text[:80]!r} is nested too deeply; simplify it") from None
    return rows


def linear_faces(
    texts: Iterable[str], names: list[str], fixed: Mapping[str, float]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Linear constraints as `rows @ θ ≤ limits`, with each row's text. An equality gives two opposite rows."""
    found = [
        (text, sign * row, sign * limit)
        for text in texts
        for row, limit, equal in linear_constraint(text, names, fixed)
        for sign in ((1, -1) if equal else (1,))
    ]
    labels, rows, limits = zip(*found, strict=True) if found else ((), (), ())
    return list(labels), np.reshape(rows, (len(rows), len(names))), np.array(limits, float)


def _affine(text: str, node: ast.expr, names: list[str], fixed: Mapping[str, float]) -> np.ndarray:
    """The slope in each of `names`, then the constant.

    They are read from the tree. Trial values would lose a small slope beside a large constant, and miss a
    distant corner.
    """
    if (name := _name(node)) in names:
        return np.array([each == name for each in (*names, None)], float)
    if isinstance(node, ast.UnaryOp):
        return np.asarray(_OPERATORS[type(node.op)](_affine(text, node.operand, names, fixed)))
    if isinstance(node, ast.BinOp):
        a, b = _affine(text, node.left, names, fixed), _affine(text, node.right, names, fixed)
        if isinstance(node.op, ast.Add | ast.Sub):
            return a + b if isinstance(node.op, ast.Add) else a - b
        if isinstance(node.op, ast.Mult) and not a[:-1].any():
            return a[-1] * b
        if not b[:-1].any() and (b[-1] == 1 or not isinstance(node.op, ast.Pow)):
            return np.asarray(_OPERATORS[type(node.op)](a, b[-1]))
    term = Expression(text, node)
    if set(term.names) & set(names):
        raise InputError(f"constraint {text!r} is not linear in the parameters; reparametrize so that it is")
    return np.append(np.zeros(len(names)), term(fixed))
