"""Distributions between a lowest and a highest time."""

import jax.numpy as jnp

from ..core.arrays import Real, Tree, Truth
from ..core.errors import InputError, check_real, traced
from ..core.numerics import earlier, later
from ..core.tree import static
from .base import Distribution, as_float


class _Ranged(Distribution):
    _signed: bool = static(default=False, repr=False)  # a normal has no floor at 0, as in a user's own model

    def _lowest(self) -> tuple[str, Real]:
        return "low", self.low  # type: ignore[attr-defined]

    def _check_range(self, low: Real, high: Real) -> None:
        check_real("low", low)
        check_real("high", high)
        if not traced(low, high) and low >= high:
            raise InputError(
                f"low = {low:g} must be below high = {high:g}; for a constant time, give a bare number"
            )


class Uniform(_Ranged):
    """Times spread evenly over a range.

    Args:
        low: The shortest.
        high: The longest, above `low`.

    Example:
        >>> float(pa.Uniform(low=2, high=6).quantile(0.25))
        3.0
    """

    low: Real
    high: Real

    def check(self) -> None:
        self._check_range(self.low, self.high)

    def quantile(self, u: Real, table: Tree = None) -> Real:
        return self.low + (self.high - self.low) * as_float(u)

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        return {"low": 1 - as_float(u), "high": as_float(u)}

    def cdf(self, x: Real) -> Real:
        return later(0.0, earlier(1.0, (x - self.low) / (self.high - self.low)))

    def log_density(self, x: Real) -> Real:
        return jnp.where((x >= self.low) & (x <= self.high), -jnp.log(self.high - self.low), -jnp.inf)

    def expectation(self) -> Real:
        return (self.low + self.high) / 2

    def variance(self) -> Real:
        return (self.high - self.low) ** 2 / 12


class Triangular(_Ranged):
    """Times within a range, most often near one value.

    Args:
        low: The shortest.
        mode: The likeliest, from `low` to `high`.
        high: The longest, above `low`.

    Example:
        >>> float(pa.Triangular(low=1, mode=2, high=6).expectation())
        3.0
    """

    low: Real
    mode: Real
    high: Real

    def check(self) -> None:
        self._check_range(self.low, self.high)
        if not traced(self):
            check_real("mode", self.mode, at_least=self.low, at_most=self.high)

    def _side(self, left: Truth) -> tuple[Real, Real]:
        """The end of the range on one side of the mode, and that side's width."""
        end = jnp.where(left, self.low, self.high)
        return end, jnp.where(left, self.mode - self.low, self.high - self.mode)

    def _offset(self, u: Real) -> tuple[Truth, Real]:
        """Whether the quantile is left of the mode, and how far it is from that side's end."""
        width = self.high - self.low
        left = u * width < self.mode - self.low
        tail = jnp.where(left, u, 1 - u) * width
        _, side = self._side(left)
        return left, jnp.sqrt(tail * side)

    def quantile(self, u: Real, table: Tree = None) -> Real:
        left, offset = self._offset(as_float(u))
        return jnp.where(left, self.low + offset, self.high - offset)

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        left, offset = self._offset(as_float(u))
        far = offset / (2 * (self.high - self.low))
        _, side = self._side(left)
        mode = offset / (2 * side)
        near = 1 - far - mode
        return {"low": jnp.where(left, near, far), "mode": mode, "high": jnp.where(left, far, near)}

    def cdf(self, x: Real) -> Real:
        inside, left = (x > self.low) & (x < self.high), x < self.mode
        end, side = self._side(left)
        tail = (x - end) ** 2 / ((self.high - self.low) * jnp.where(inside, side, 1))
        return jnp.where(inside, jnp.where(left, tail, 1 - tail), jnp.where(x > self.low, 1, 0))

    def log_density(self, x: Real) -> Real:
        end, side = self._side(x < self.mode)
        return jnp.log(2 * jnp.abs(x - end)) - jnp.log((self.high - self.low) * side)

    def has_score(self, parameter: str) -> bool:
        return parameter == "mode" and (traced(self) or bool(self.low < self.mode < self.high))

    def expectation(self) -> Real:
        return (self.low + self.mode + self.high) / 3

    def variance(self) -> Real:
        left, right = self.mode - self.low, self.high - self.mode
        return (left**2 + left * right + right**2) / 18
