"""Distributions between a lowest and a highest time."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr

from ..core.arithmetic import uncompiled
from ..core.arrays import Real, Tree, Truth
from ..core.errors import InputError, check_real, traced
from ..core.numerics import earlier, later, wins
from ..core.tree import static
from . import tables
from .base import Distribution, as_float


class _Ranged(Distribution):
    _signed: bool = static(default=False, repr=False)  # draws may be negative, as in a user's own model

    def _check_range(self, low: Real, high: Real) -> None:
        check_real("low", low, at_least=None if self._signed else 0)
        check_real("high", high)
        if not traced(low, high) and low >= high:
            raise InputError(
                f"low = {low:g} must be below high = {high:g}; for a constant time, give a bare number"
            )


class Uniform(_Ranged):
    """Times spread evenly over a range.

    Args:
        low: The shortest, at least 0.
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
        low: The shortest, at least 0.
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


def _bell(z: Real) -> Real:
    return jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


class Normal(_Ranged):
    """Normal times, clipped (not drawn again) at the ends of their range.

    Args:
        mean: The mean before clipping.
        sd: The standard deviation before clipping, above 0.
        low: Shorter draws are raised to this; by default to 0.
        high: If it is given, longer draws are lowered to this.

    Example:
        >>> time = pa.Normal(mean=1, sd=1)
        >>> round(time.clipped_share(), 2), round(float(time.expectation()), 2)
        (0.16, 1.08)
    """

    mean: Real
    sd: Real
    low: Real | None = None
    high: Real | None = None
    continuous: ClassVar[bool] = False

    def check(self) -> None:
        check_real("mean", self.mean)
        check_real("sd", self.sd, above=0)
        check_real("low", self._floor, at_least=None if self._signed else 0)
        if isinstance(self.high, float) and self.high == math.inf:
            self._set("high", None)
        if self.high is not None:
            self._check_range(self._floor, self.high)

    @property
    def _floor(self) -> Real:
        if self.low is not None:
            return self.low
        return self.mean - 40 * self.sd if self._signed else 0.0

    def clipped_share(self) -> float:
        """The chance of a draw that is raised to 0 although no `low` was given."""
        if self._signed or self.low is not None:
            return 0.0
        return math.erfc(float(self.mean / self.sd) / math.sqrt(2)) / 2

    def tabulate(self) -> tables.NormalTable:
        return tables.NormalTable()

    def _standard_range(self) -> tuple[Real, Real]:
        """Without `high`, the upper end is so far out that the density there is zero in float64."""
        low = (self._floor - self.mean) / self.sd
        return low, (40.0 if self.high is None else (self.high - self.mean) / self.sd)

    def quantile(self, u: Real, table: tables.NormalTable | None = None) -> Real:
        x = later(self.mean + self.sd * tables.normal_score(as_float(u), table), self._floor)
        return x if self.high is None else earlier(x, self.high)

    def partials(self, u: Real, table: tables.NormalTable | None = None) -> dict[str, Real]:
        z = tables.normal_score(as_float(u), table)
        x = self.mean + self.sd * z
        low = 1 - jnp.astype(wins(x, self._floor), z.dtype)
        high = 1 - jnp.astype(wins(math.inf if self.high is None else self.high, x), z.dtype)
        inside = 1 - low - high
        found = {"mean": inside, "sd": inside * z, "low": low, "high": high}
        return {key: value for key, value in found.items() if getattr(self, key) is not None}

    def cdf(self, x: Real) -> Real:
        inside = jnp.where(x >= self._floor, ndtr((x - self.mean) / self.sd), 0)
        return inside if self.high is None else jnp.where(x >= self.high, 1, inside)

    def log_density(self, x: Real) -> Real:
        low, high = self._standard_range()
        inside = -(((x - self.mean) / self.sd) ** 2) / 2 - jnp.log(self.sd * math.sqrt(2 * math.pi))
        inside = jnp.where(x <= self._floor, log_ndtr(low), inside)
        return inside if self.high is None else jnp.where(x >= self.high, log_ndtr(-high), inside)

    def has_score(self, parameter: str) -> bool:
        return parameter in ("mean", "sd")

    def _standard_moments(self) -> tuple[Real, Real]:
        a, b = self._standard_range()
        first = a * ndtr(a) + b * ndtr(-b) + _bell(a) - _bell(b)
        return first, a**2 * ndtr(a) + b**2 * ndtr(-b) + ndtr(b) - ndtr(a) + a * _bell(a) - b * _bell(b)

    def expectation(self) -> Real:
        first, _ = self._standard_moments()
        return self.mean + self.sd * first

    def variance(self) -> Real:
        first, second = self._standard_moments()
        return self.sd**2 * (second - first**2)

    def tail_moments(self) -> tuple[float, float]:
        mean = float(uncompiled(self.expectation, self))
        return mean**2, mean**4
