"""A digest of what a function computes, read from its trace. It is the same in every process.

Globals, default arguments, closures and inherited methods all end up in the trace, as operations and
constants. Names and source lines do not count.
"""

import hashlib
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from ..core.arrays import Real, Tree
from ..estimators.decisions import Atom, opened

_CALLBACKS = frozenset({"pure_callback", "io_callback", "buffer_callback"})
_ADDRESS = re.compile(r"0x[0-9a-f]+")


class Digest(NamedTuple):
    text: str
    complete: bool = True  # False if the result also depends on Python code that the trace does not show


def hashed(*parts: object) -> str:
    """Of text, numbers, and lists of them."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _constant(value: ArrayLike) -> str:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


class _Reader:
    """Reads traces, and notes the primitives that it meets."""

    def __init__(self) -> None:
        self.primitives: set[str] = set()

    def function(self, function: Callable[..., Tree], *arguments: Tree) -> str:
        # JAX remembers a trace by its function, so it is given a new one.
        closed, results = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(results)]
        return hashed(self._jaxpr(closed), names)

    def _jaxpr(self, trace: core.Jaxpr | core.ClosedJaxpr) -> str:
        jaxpr, constants = opened(trace)
        numbers: dict[core.Var, int] = {}

        def name(var: Atom) -> tuple[str | int, str]:
            if isinstance(var, core.Literal):
                return _constant(var.val), str(var.aval)
            return numbers.setdefault(var, len(numbers)), str(var.aval)

        lines: list[object] = [_constant(value) for value in constants]
        lines.append([name(var) for var in (*jaxpr.constvars, *jaxpr.invars)])
        for equation in jaxpr.eqns:
            self.primitives.add(equation.primitive.name)
            options = [(key, self._option(x)) for key, x in sorted(equation.params.items()) if key != "name"]
            variables = [name(var) for var in (*equation.invars, *equation.outvars)]
            lines.append((equation.primitive.name, options, variables))
        return hashed(lines, [name(var) for var in jaxpr.outvars])

    def _option(self, value: object) -> object:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return self._jaxpr(value)
        if isinstance(value, tuple | list):
            return [self._option(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _constant(value)
        if hasattr(value, "call_wrapped") or (callable(value) and not isinstance(value, type)):
            return "function"  # a derivative rule or a callback: see `digest`
        return _ADDRESS.sub("", repr(value))


def _derivative(function: Callable[..., Tree], backward: bool) -> Callable[..., Tree]:
    """The derivative in every real argument. Only its trace matters, so values stand in for tangents."""

    def is_real(leaf: ArrayLike) -> bool:
        return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)

    def derivative(*arguments: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(arguments)
        reals = {i: leaf for i, leaf in enumerate(leaves) if is_real(leaf)}

        def of_reals(reals: dict[int, Real]) -> list[Real]:
            given = jax.tree.unflatten(structure, [reals.get(i, leaf) for i, leaf in enumerate(leaves)])
            return [jnp.asarray(leaf) for leaf in jax.tree.leaves(function(*given)) if is_real(leaf)]

        if not backward:
            return jax.jvp(of_reals, (reals,), (reals,))
        results, pull_back = jax.vjp(of_reals, reals)
        return pull_back(results)

    return derivative


def digest(function: Callable[..., Tree], *arguments: Tree) -> Digest:
    """Of `function` on arguments of these shapes and types. Their values do not count."""
    reader = _Reader()
    parts = [reader.function(function, *arguments)]
    # A custom rule is traced only when it is used.
    if reader.primitives & {"custom_jvp_call", "custom_vjp_call"}:
        backward = "custom_vjp_call" in reader.primitives
        try:
            parts.append(reader.function(_derivative(function, backward), *arguments))
        except Exception:  # whatever the cause, the rule stays unknown
            return Digest(hashed(parts), complete=False)
    return Digest(hashed(parts), not reader.primitives & _CALLBACKS)
