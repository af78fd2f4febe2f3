"""Lets the scans inside a step overwrite their rows. It changes no value.

For a scan along a long row XLA clears a new array, fills it, and copies it back into the state. That traffic
makes a station dearer once the row has outgrown the fastest cache. A model cannot write the loop in place
by itself, because `vmap` would transpose a row that is carried. So the step is mended after `vmap`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import partial_eval

from .. import ring
from ..hints import once
from ..tracing import dependencies
from ..tree import Real, Tree


def _heirs(visit: Callable[..., list], carry: list, rows: list, shapes: list) -> dict[int, int]:
    """For some rows, the results that take their place.

    A result must be computed from the item that it overwrites. Otherwise XLA cannot tell that the read comes
    first, and copies the whole row for each item.
    """
    items = [jax.ShapeDtypeStruct(row.shape[1:], row.dtype) for row in rows]
    needs = dependencies(lambda items: visit(*carry, *items)[len(carry) :], items)
    found: dict[int, int] = {}
    for result, (shape, need) in enumerate(zip(shapes, needs, strict=True)):
        fitting = [
            k
            for k in sorted(need - found.keys())
            if (items[k].shape, items[k].dtype) == (shape.shape, shape.dtype)
        ]
        if fitting and jnp.issubdtype(shape.dtype, jnp.floating):
            found[fitting[0]] = result
    return found


class _ScanInPlace(core.Primitive):
    """Stands in for the primitive of `lax.scan`, and expands to a loop as soon as it is bound."""

    multiple_results = True

    def bind(self, *operands: Any, **scan: Any) -> list[jax.Array]:
        body, carried, length = scan["jaxpr"], scan["carried"], scan["length"]
        # The operands are constants, carry and rows. The parameters that say so differ between JAX's releases.
        whole = sum(jnp.ndim(x) == inner.ndim for x, inner in zip(operands, body.in_avals, strict=True))
        constants, carry = operands[: whole - carried], list(operands[whole - carried : whole])
        rows = list(operands[whole:])
        shapes = body.out_avals[carried:]

        def visit(*arguments: Real) -> list:
            return core.jaxpr_as_fun(body)(*constants, *arguments)

        heirs = _heirs(visit, carry, rows, shapes)
        results = [jnp.zeros((length, *shape.shape), shape.dtype) for shape in shapes]
        for k, heir in heirs.items():
            results[heir] = jnp.asarray(rows[k])
        # An item is set aside before it is overwritten. A bare copy would not be vectorized; a difference is.
        zeros = {
            k: once(jnp.zeros_like(results[heir], shape=shapes[heir].shape)) for k, heir in heirs.items()
        }

        def one(count: Real, both: Tree) -> Tree:
            (carry, results), i = both, length - 1 - count if scan["reverse"] else count
            items = [
                once(ring.read(results[heirs[k]], i)[1] - zeros[k]) if k in heirs else ring.read(row, i)[1]
                for k, row in enumerate(rows)
            ]
            made = visit(*carry, *items)
            pairs = zip(results, made[carried:], strict=True)
            return made[:carried], [ring.write(row, item, i) for row, item in pairs]

        carry, results = lax.fori_loop(0, length, one, (carry, results))
        return [*carry, *results]


_scan_in_place = _ScanInPlace("scan_in_place")


def _mended(equation: Any) -> Any:
    if equation.primitive is not core.primitives.scan_p or not equation.params["length"]:
        return equation
    inner = equation.params["jaxpr"].out_avals
    carried = sum(outer.aval.ndim == each.ndim for outer, each in zip(equation.outvars, inner, strict=True))
    if carried == len(inner):
        return equation
    return equation.replace(primitive=_scan_in_place, params=equation.params | {"carried": carried})


def in_place(step: Callable[..., Tree]) -> Callable[..., Tree]:
    def mended(*arguments: Tree) -> Tree:
        closed, shapes = jax.make_jaxpr(step, return_shape=True)(*arguments)
        # A result that nobody reads must not claim a row.
        jaxpr = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
        jaxpr = jaxpr.replace(eqns=[_mended(equation) for equation in jaxpr.eqns])
        results = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return mended
