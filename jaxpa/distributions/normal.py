"""Normal times, clipped or truncated."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import log_ndtr, ndtr

from ..core.arithmetic import uncompiled
from ..core.arrays import Real, Tree
from ..core.errors import InputError, check_flag, check_real, traced
from ..core.numerics import earlier, later, wins
from ..core.tree import added_structure
from . import tables, truncation
from .base import as_float
from .bounded import _Ranged


def _bell(z: Real) -> Real:
    return jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


class Normal(_Ranged):
    """Normal times, clipped at the ends of their range, or with `truncate` drawn again until they are within it.

    Args:
        mean: The mean before clipping or truncation.
        sd: The standard deviation before that, above 0.
        low: The shortest time, by default 0. For noise in a model of your own, give `-math.inf`.
        high: The longest, if there is one.
        truncate: If false, a draw outside the range counts as its nearer end. If true, the draws are those of a
            normal that is known to lie in the range. They are made by inversion, and so move smoothly.

    Example:
        >>> time = pa.Normal(mean=1, sd=1)
        >>> round(time.clipped_share(), 2), round(float(time.expectation()), 2)
        (0.16, 1.08)
        >>> round(float(pa.Normal(mean=1, sd=1, truncate=True).expectation()), 2)
        1.29
    """

    mean: Real
    sd: Real
    low: Real | None = None
    high: Real | None = None
    truncate: bool = added_structure(default=False)

    continuous = property(lambda self: self.truncate)  # type: ignore[assignment]
    _tables_differ = property(lambda self: self.truncate)  # type: ignore[assignment]

    def check(self) -> None:
        check_real("mean", self.mean)
        check_real("sd", self.sd, above=0)
        check_flag("truncate", self.truncate)
        if isinstance(self.low, float) and self.low == -math.inf:
            self._set("low", None)
            self._set("_signed", True)
        check_real("low", self._floor)
        if isinstance(self.high, float) and self.high == math.inf:
            self._set("high", None)
        if self.high is not None:
            self._check_range(self._floor, self.high)
        if self.truncate and not traced(self):
            low, high = self._ends()
            if (distance := max(low, -high)) > truncation.FARTHEST:
                raise InputError(
                    f"mean = {self.mean:g} is {distance:.4g} standard deviations outside the range of the draws; "
                    f"with truncate it must be within {truncation.FARTHEST}"
                )

    def _lowest(self) -> tuple[str, Real]:
        return "low", -math.inf if self._signed and self.low is None else self._floor

    def _nearest_atom(self, x: Real, slack: Real) -> Real:
        for end in [self._floor] if self.high is None else [self._floor, self.high]:
            x = jnp.where(jnp.abs(x - end) <= slack, end, x)
        return x

    @property
    def _floor(self) -> Real:
        if self.low is not None:
            return self.low
        return self.mean - 40 * self.sd if self._signed else 0.0

    def clipped_share(self) -> float:
        """The chance of a draw that is raised to 0 although no `low` was given."""
        if self._signed or self.truncate or self.low is not None:
            return 0.0
        return math.erfc(float(self.mean / self.sd) / math.sqrt(2)) / 2

    def tabulate(self) -> Tree:
        return truncation.tabulate(lax.stop_gradient(self._ends())) if self.truncate else tables.NormalTable()

    def _ends(self) -> truncation.Ends:
        low, high = self._standard_range()
        if self.high is None:  # far beyond both the mean and the low end
            high = high + low * (low > 0)
        return truncation.Ends(low, high)

    def _standard_range(self) -> tuple[Real, Real]:
        """Without `high`, the upper end is so far out that the density there is zero in float64."""
        low = (self._floor - self.mean) / self.sd
        return low, (40.0 if self.high is None else (self.high - self.mean) / self.sd)

    def quantile(self, u: Real, table: Tree = None) -> Real:
        if self.truncate:
            x = self.mean + self.sd * truncation.quantile(self._ends(), as_float(u), table)
            return tables.moving_as(self._clipped(x), x)  # only rounding takes it outside
        return self._clipped(self.mean + self.sd * tables.normal_score(as_float(u), table))

    def _clipped(self, x: Real) -> Real:
        x = later(x, self._floor)
        return x if self.high is None else earlier(x, self.high)

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        found = (self._truncated_partials if self.truncate else self._clipped_partials)(as_float(u), table)
        return {key: value for key, value in found.items() if getattr(self, key) is not None}

    def _truncated_partials(self, u: Real, table: Tree) -> dict[str, Real]:
        ends, u = self._ends(), as_float(u)
        z = truncation.quantile(ends, u, table)
        low, high = truncation.partials(ends, u, z)
        return {"mean": 1 - low - high, "sd": z - ends.low * low - ends.high * high, "low": low, "high": high}

    def _clipped_partials(self, u: Real, table: Tree) -> dict[str, Real]:
        z = tables.normal_score(as_float(u), table)
        x = self.mean + self.sd * z
        low = 1 - jnp.astype(wins(x, self._floor), z.dtype)
        high = 1 - jnp.astype(wins(math.inf if self.high is None else self.high, x), z.dtype)
        inside = 1 - low - high
        return {"mean": inside, "sd": inside * z, "low": low, "high": high}

    def cdf(self, x: Real) -> Real:
        if self.truncate:
            return self._ends().cdf((x - self.mean) / self.sd)
        inside = jnp.where(x >= self._floor, ndtr((x - self.mean) / self.sd), 0)
        return inside if self.high is None else jnp.where(x >= self.high, 1, inside)

    def log_density(self, x: Real) -> Real:
        low, high = self._standard_range()
        inside = -(((x - self.mean) / self.sd) ** 2) / 2 - jnp.log(self.sd * math.sqrt(2 * math.pi))
        if self.truncate:
            return jnp.where(x == self._clipped(x), inside - self._ends().log_mass(), -jnp.inf)
        inside = jnp.where(x <= self._floor, log_ndtr(low), inside)
        return inside if self.high is None else jnp.where(x >= self.high, log_ndtr(-high), inside)

    def has_score(self, parameter: str) -> bool:
        return parameter in ("mean", "sd")

    def _standard_moments(self) -> tuple[Real, Real]:
        a, b = self._standard_range()
        first = a * ndtr(a) + b * ndtr(-b) + _bell(a) - _bell(b)
        return first, a**2 * ndtr(a) + b**2 * ndtr(-b) + ndtr(b) - ndtr(a) + a * _bell(a) - b * _bell(b)

    def expectation(self) -> Real:
        first, _ = truncation.moments(self._ends()) if self.truncate else self._standard_moments()
        return self.mean + self.sd * first

    def variance(self) -> Real:
        if self.truncate:
            _, spread = truncation.moments(self._ends())
            return self.sd**2 * spread
        first, second = self._standard_moments()
        return self.sd**2 * (second - first**2)

    def tail_moments(self) -> tuple[float, float]:
        mean = float(uncompiled(self.expectation, self))
        return mean**2, mean**4
