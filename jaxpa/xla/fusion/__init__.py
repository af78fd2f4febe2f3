"""Runs a step's work on a long row as one loop that overwrites the state. It changes no value.

XLA makes a pass over the row for each operation around a scan, and clears, fills and copies the scan's results.
Each pass makes a station dearer once the row has outgrown the fastest cache. A model cannot write the one loop
by itself, because `vmap` would transpose a row that is carried. So the step is rewritten after `vmap`.
"""

from collections.abc import Callable

import jax

from ...core.arrays import Tree
from .cuts import is_walk
from .growth import grow
from .program import Program, Variable, evaluate, flatten
from .walk import Walk


def _homes(program: Program) -> dict[Variable, Variable]:
    """Each result takes the memory of the argument in its position, and so does what it is an update of."""
    updated = {e.results[0]: e.operands[0] for e in program.equations if e.name == "dynamic_update_slice"}
    homes = {}
    for argument, result in zip(program.arguments, program.results, strict=False):
        homes[result] = argument
        while result in updated:
            result = updated[result]
            homes[result] = argument
    return homes


def fuse(program: Program) -> Program:
    homes, equations = _homes(program), program.equations
    while (scan := next(filter(is_walk, equations), None)) is not None:
        before, inside, after = grow(equations, scan, homes)
        needed = {*program.results, *(operand for equation in after for operand in equation.operands)}
        equations = [*before, Walk(scan, inside, homes, needed).equation(), *after]
    return program._replace(equations=equations)


def in_place(step: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same step, fused. `step(running, ...)` must return the next `running`."""

    def fused(*arguments: Tree) -> Tree:
        trace, shapes = jax.make_jaxpr(step, return_shape=True)(*arguments)
        leaves = jax.tree.leaves(arguments)
        pure = not any(each.effects for each in trace.jaxpr.eqns)
        program = flatten(trace) if pure else None
        if program is not None and any(map(is_walk, program.equations)):
            results = evaluate(fuse(program), leaves)
        else:
            results = jax.core.eval_jaxpr(trace.jaxpr, trace.consts, *leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return fused
