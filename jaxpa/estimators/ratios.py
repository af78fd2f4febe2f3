"""A metric and its derivatives, from totals."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float

from ..models.base import Ratio

A = TypeVar("A", Array, np.ndarray)


def sides(
    ratio: Ratio, columns: Sequence[str], totals: Float[A, "... column 1+direction"], length: float
) -> list[Float[A, "... 1+direction"]]:
    """A metric's numerator and denominator, each as its value and then its derivatives."""

    def column(name: str) -> A:
        return totals[..., 0, :] / length if name == "runs" else totals[..., columns.index(name), :]

    return [sum(map(column, others), column(first)) for first, *others in ratio.sides()]


def quotient(
    top: Float[A, "1+direction ..."], bottom: Float[A, "1+direction ..."]
) -> tuple[Float[A, "..."], Float[A, "direction ..."]]:
    """The value and the derivatives of a ratio, from those of its sides."""
    value = top[0] / bottom[0]
    return value, (top[1:] - value * bottom[1:]) / bottom[0]
