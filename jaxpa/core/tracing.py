"""Which results of a function can depend on which arguments, read from its trace."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .arrays import Tree

SMOOTH = "known_to_be_continuous"  # the search for jumps does not look into a jitted function of this name


def smooth(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, jitted and marked as continuous, whatever roundings and comparisons it makes on the way."""
    function.__name__ = SMOOTH
    return jax.jit(function)


def dependencies(function: Callable[..., Tree], *arguments: Tree) -> list[frozenset[int]]:
    """For each leaf of the result, the leaves of the arguments that it is computed from.

    This is structure, not value: it stays the same when a number changes, and may name too many.
    """
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    known: dict[Any, frozenset[int]] = {var: frozenset([i]) for i, var in enumerate(jaxpr.invars)}

    def read(var: Any) -> frozenset[int]:
        return frozenset() if isinstance(var, Literal) else known.get(var, frozenset())

    for equation in jaxpr.eqns:
        known.update(dict.fromkeys(equation.outvars, frozenset[int]().union(*map(read, equation.invars))))
    return [read(var) for var in jaxpr.outvars]


def primitives(jaxpr: Any) -> Iterator[str]:
    """The names of a trace's operations, those inside its calls and loops too."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for option in equation.params.values():
            for inner in option if isinstance(option, tuple) else [option]:
                if isinstance(inner, Jaxpr | ClosedJaxpr):
                    yield from primitives(inner)
