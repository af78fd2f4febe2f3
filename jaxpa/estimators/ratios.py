"""A metric and its derivatives, from a table of totals."""

from collections.abc import Sequence

from ..core.arrays import Real
from ..models.base import Ratio


def sides(ratio: Ratio, columns: Sequence[str], table: Real, length: Real) -> list[Real]:
    """A metric's numerator and denominator, from a table whose last two axes are [column, 1 + P]."""

    def column(name: str) -> Real:
        return table[..., 0, :] / length if name == "runs" else table[..., columns.index(name), :]

    return [sum(map(column, side[1:]), column(side[0])) for side in ratio.sides()]


def quotient(top: Real, bottom: Real) -> tuple[Real, Real]:
    """The value and the derivatives of a ratio, from those of its sides."""
    value = top[0] / bottom[0]
    return value, (top[1:] - value * bottom[1:]) / bottom[0]
