"""The ways in which an equation can be computed one place of a row at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jax.core import ShapedArray

from .program import Equation, Variable

_NAMES = """
abs add add_any and bitcast_convert_type clamp convert_element_type copy div eq exp expm1 floor ge gt integer_pow le log
log1p lt max min mul ne neg not once or pow rem select_n shift_left shift_right_arithmetic shift_right_logical sqrt
square stop_gradient sub xor
"""
_ELEMENTWISE = frozenset(_NAMES.split())
Axes = list[int | None]


class Cut(NamedTuple):
    """The axis on which each operand and result has the row. With None it stays whole."""

    operands: Axes
    results: Axes

    @property
    def axis(self) -> int:
        return next(axis for axis in (*self.results, *self.operands) if axis is not None)


def scan_cut(scan: Equation) -> Cut:
    # Rows have one more axis than the body's items. The parameters that say so differ between JAX's releases.
    def axes(outer: Sequence[Variable], inner: Sequence[ShapedArray]) -> Axes:
        return [0 if len(whole.shape) > item.ndim else None for whole, item in zip(outer, inner, strict=True)]

    body = scan.params["jaxpr"]
    return Cut(axes(scan.operands, body.in_avals), axes(scan.results, body.out_avals))


def is_walk(equation: Equation) -> bool:
    """Whether this is a scan that carries something along a row, and makes new rows."""
    return (
        equation.name == "scan"
        and equation.params["length"] > 1
        and set(scan_cut(equation).results) == {0, None}
    )


def direction(scan: Equation) -> int:
    return -1 if scan.params["reverse"] else 1


def _along(equation: Equation, axis: int, heading: int) -> Iterator[Cut]:
    name, params, shape = equation.name, equation.params, equation.results[0].shape
    shapes = [operand.shape for operand in equation.operands]
    scalars: Axes = [None] * (len(shapes) - 1)
    if name in _ELEMENTWISE and {len(each) for each in shapes} <= {0, len(shape)}:
        yield Cut([axis if each and each[axis] > 1 else None for each in shapes], [axis])
    elif name == "transpose":
        yield Cut([params["permutation"][axis]], [axis])
    elif name == "broadcast_in_dim":
        sources = {to: k for k, to in enumerate(params["broadcast_dimensions"]) if shapes[0][k] > 1}
        yield Cut([sources.get(axis)], [axis])
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        for k, size in enumerate(shapes[0]):
            if size == shape[axis] and math.prod(shapes[0][:k]) == math.prod(shape[:axis]):
                yield Cut([k], [axis])
    elif name in ("slice", "dynamic_slice") and shapes[0][axis] == shape[axis]:
        yield Cut([axis, *scalars], [axis])
    elif name == "dynamic_update_slice" and shapes[1][axis] == shape[axis]:
        yield Cut([None, axis, *scalars[1:]], [None])
    elif name == "pad":
        # A shift against the walk can read one place ahead of it, or write one place behind it.
        shift = [(-heading, heading, 0) if k == axis else (0, 0, 0) for k in range(len(shape))]
        if list(map(tuple, params["padding_config"])) == shift:
            yield from (Cut([None, None], [axis]), Cut([axis, None], [None]))


def cuts(equation: Equation, scan: Equation) -> list[Cut]:
    """The cuts that keep step with `scan`."""
    length, heading = scan.params["length"], direction(scan)
    if equation.name == "scan":
        cut = scan_cut(equation)
        agrees = direction(equation) == heading or None not in cut.results
        return [cut] if equation.params["length"] == length and agrees else []
    axes = [axis for axis, size in enumerate(equation.results[0].shape) if size == length]
    return [cut for axis in axes for cut in _along(equation, axis, heading)]


def item_shape(shape: Sequence[int], axis: int) -> tuple[int, ...]:
    """An item keeps its row's axis, with a size of 1."""
    return (*shape[:axis], 1, *shape[axis + 1 :])


def item_params(equation: Equation, axis: int) -> dict[str, tuple[int, ...]]:
    """The parameters that change when an equation is applied to items."""
    names = ("shape", "new_sizes", "slice_sizes", "limit_indices")
    return {name: item_shape(equation.params[name], axis) for name in names if name in equation.params}
