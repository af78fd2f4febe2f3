"""Runs a model's small sums with NumPy. JAX would compile a program for each operation, at 25 ms apiece."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .arrays import Tree
from .inheritance import built_in

# Only those that IEEE 754 defines to the last bit, since the results name checkpoints. JAX does the others.
_EXACT: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "convert_element_type": np.asarray,
    "div": np.divide,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "sqrt": np.sqrt,
    "sub": np.subtract,
}


class _NeedsJax(Exception):
    """A loop, a solver or a function with its own derivative."""


def _apply(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    primitive, dtypes = equation.primitive, [getattr(each.aval, "dtype", None) for each in equation.outvars]
    if primitive.name == "jit" and len(equation.params["jaxpr"].eqns) <= 3:  # how `jax.numpy` wraps one
        return _run(equation.params["jaxpr"], operands)
    if primitive.name in _EXACT and dtypes[0] in (np.float64, np.bool_):
        return [np.asarray(_EXACT[primitive.name](*operands), dtypes[0])]
    if primitive.name == "integer_pow" and equation.params["y"] == -2:  # in the derivative of a quotient
        return [1 / np.square(*operands)]
    if any(isinstance(each, Jaxpr | ClosedJaxpr) for each in equation.params.values()):
        raise _NeedsJax
    results = primitive.bind(*operands, **equation.params)
    return results if primitive.multiple_results else [results]


def _run(trace: ClosedJaxpr, operands: Sequence[Any]) -> list[Any]:
    values = dict(zip([*trace.jaxpr.constvars, *trace.jaxpr.invars], [*trace.consts, *operands], strict=True))

    def read(variable: Any) -> np.ndarray:
        return np.asarray(
            variable.val if isinstance(variable, Literal) else values[variable], variable.aval.dtype
        )

    for equation in trace.jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True))
    return list(map(read, trace.jaxpr.outvars))


def uncompiled(function: Callable[[], Tree], owner: object = None) -> Tree:
    """What `function()` returns, to the last bit. If it asks a user's class, name that as the `owner`."""
    if owner is not None and not built_in(type(owner)):  # which might keep a traced value for later
        return function()
    try:
        trace, shapes = jax.make_jaxpr(lambda: function(), return_shape=True)()
        with np.errstate(all="ignore"):
            return jax.tree.unflatten(jax.tree.structure(shapes), _run(trace, ()))
    except (
        TypeError,
        _NeedsJax,
    ):  # a user's `if` on what JAX has computed, or a key, which NumPy cannot hold
        return function()
