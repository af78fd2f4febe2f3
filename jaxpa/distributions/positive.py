"""Distributions with a tail to infinity."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtr
from jaxtyping import Array, Float

from ..core.arrays import Real, Tree, Truth
from ..core.errors import InputError, check_real
from ..core.inheritance import own_paths
from ..core.numerics import exp, log, unit_exponential
from ..xla.hints import once
from . import tables
from .base import Distribution, as_float
from .shifted import Shifted


def _where_positive(x: Real) -> tuple[Truth, Real]:
    """A mask, and `x` made safe for a logarithm, whose derivative would be NaN even where masked."""
    return x > 0, jnp.where(x > 0, x, 1)


def _exp(x: float) -> float:
    return math.exp(min(x, 300))


def _given(parameter: Real | None) -> Real:
    """An optional parameter that `check` has demanded, since its alternative is missing."""
    assert parameter is not None
    return parameter


class Exponential(Distribution):
    """Exponential times. Give `mean` or `rate`; the gradient is taken in the one that you give.

    Args:
        mean: The mean time, above 0.
        rate: One over the mean.

    Example:
        >>> time = pa.Exponential(rate=4)
        >>> float(time.expectation()), round(float(time.cdf(0.25)), 3)
        (0.25, 0.632)
    """

    mean: Real | None = None
    rate: Real | None = None
    powers: ClassVar[dict[str, int]] = {"mean": 1, "rate": -1}

    def check(self) -> None:
        if (self.mean is None) == (self.rate is None):
            raise InputError("an exponential needs exactly one of mean and rate")
        key = "rate" if self.mean is None else "mean"
        check_real(key, getattr(self, key), above=0)

    def intensity(self) -> Real:
        """The rate, however it was given."""
        return _given(self.rate) if self.mean is None else 1 / self.mean

    def quantile(self, u: Real, table: Tree = None) -> Real:
        return self.expectation() * unit_exponential(as_float(u))

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        unit = unit_exponential(as_float(u))
        return {"rate": unit * (-1 / _given(self.rate) ** 2)} if self.mean is None else {"mean": unit}

    def cdf(self, x: Real) -> Real:
        return jnp.where(x > 0, -jnp.expm1(-jnp.abs(x) * self.intensity()), 0)

    def log_density(self, x: Real) -> Real:
        return jnp.log(self.intensity()) - self.intensity() * x

    def has_score(self, parameter: str) -> bool:
        return True

    def expectation(self) -> Real:
        return 1 / _given(self.rate) if self.mean is None else self.mean

    def variance(self) -> Real:
        return self.expectation() ** 2

    def tail_moments(self) -> tuple[float, float]:
        return 2 * float(self.expectation()) ** 2, 24 * float(self.expectation()) ** 4


class _ShapeAndScale(Distribution):
    shape: Real
    scale: Real
    powers: ClassVar[dict[str, int]] = {"scale": 1}

    def check(self) -> None:
        check_real("shape", self.shape, above=0)
        check_real("scale", self.scale, above=0)

    def _log_unit(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        """The logarithm of the quantile at a shape and a scale of 1."""
        raise NotImplementedError

    def _exponent(self, u: Real) -> Float[Array, "..."]:
        return once(self._log_unit(as_float(u))) * (1 / self.shape)  # short loops beat one that does it all

    def quantile(self, u: Real, table: Tree = None) -> Real:
        return once(self.scale * exp(self._exponent(u)))

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        return self._partials_at(self.scale * exp(self._exponent(u)), u, table)

    def _partials_at(self, x: Real, u: Real, table: Tree) -> dict[str, Real]:
        return {"shape": x * self._exponent(u) * (-1 / self.shape), "scale": x * (1 / self.scale)}


class Weibull(_ShapeAndScale):
    """Weibull times, with P(X > x) = exp(-(x / scale) ** shape).

    Args:
        shape: Above 0. At 1 the times are exponential, and above it the hazard grows with age.
        scale: The time that 63% of the draws are below, above 0.

    Example:
        >>> round(float(pa.Weibull(shape=2, scale=100).expectation()), 1)
        88.6
    """

    def _log_unit(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return log(once(unit_exponential(u)))

    def cdf(self, x: Real) -> Real:
        inside, x = _where_positive(x)
        return jnp.where(inside, -jnp.expm1(-((x / self.scale) ** self.shape)), 0)

    def log_density(self, x: Real) -> Real:
        log_hazard = self.shape * jnp.log(x / self.scale)
        return jnp.log(self.shape / x) + log_hazard - jnp.exp(log_hazard)

    def has_score(self, parameter: str) -> bool:
        return True

    def expectation(self) -> Real:
        return self.scale * jnp.exp(gammaln(1 + 1 / self.shape))

    def variance(self) -> Real:
        return self.scale**2 * jnp.exp(gammaln(1 + 2 / self.shape)) - self.expectation() ** 2

    def tail_moments(self) -> tuple[float, float]:
        second, fourth = (_exp(k * math.log(self.scale) + math.lgamma(1 + k / self.shape)) for k in (2, 4))
        return second, fourth


class Lognormal(Distribution):
    """Times whose logarithm is normal. Give `mean` and `sd`, or `mu` and `sigma`.

    Args:
        mean: The mean of the time itself, above 0.
        sd: Its standard deviation, above 0.
        mu: The mean of its logarithm.
        sigma: The standard deviation of its logarithm, above 0.

    Example:
        >>> round(float(pa.Lognormal(mean=5, sd=3.75).quantile(0.5)), 2)  # the median
        4.0
    """

    mean: Real | None = None
    sd: Real | None = None
    mu: Real | None = None
    sigma: Real | None = None

    def check(self) -> None:
        given = [key for key in ("mean", "sd", "mu", "sigma") if getattr(self, key) is not None]
        if given not in (["mean", "sd"], ["mu", "sigma"]):
            raise InputError(
                f"a lognormal needs mean and sd, or mu and sigma, but has {' and '.join(given) or 'none'}"
            )
        for key in given:
            check_real(key, getattr(self, key), above=None if key == "mu" else 0)

    def tabulate(self) -> tables.NormalTable:
        return tables.NormalTable()

    def _of_logarithm(self) -> tuple[Real, Real]:
        if self.mean is None:
            return _given(self.mu), _given(self.sigma)
        spread = jnp.log1p((_given(self.sd) / self.mean) ** 2)
        return jnp.log(self.mean) - spread / 2, jnp.sqrt(spread)

    def quantile(self, u: Real, table: tables.NormalTable | None = None) -> Real:
        mu, sigma = self._of_logarithm()
        return once(exp(mu + sigma * tables.normal_score(as_float(u), table)))

    def partials(self, u: Real, table: tables.NormalTable | None = None) -> dict[str, Real]:
        return self._partials_at(self.quantile(u, table), u, table)

    def _partials_at(self, x: Real, u: Real, table: tables.NormalTable | None) -> dict[str, Real]:
        z = tables.normal_score(as_float(u), table)
        if self.mean is None:
            return {"mu": x, "sigma": x * z}
        mean, sd = self.mean, _given(self.sd)
        share = sd**2 / (sd**2 + mean**2)
        _, sigma = self._of_logarithm()
        stretch = x * (z * (share / sigma) - share)
        return {"mean": (x - stretch) * (1 / mean), "sd": stretch * (1 / sd)}

    def cdf(self, x: Real) -> Real:
        mu, sigma = self._of_logarithm()
        inside, x = _where_positive(x)
        return jnp.where(inside, ndtr((jnp.log(x) - mu) / sigma), 0)

    def log_density(self, x: Real) -> Real:
        mu, sigma = self._of_logarithm()
        return -(((jnp.log(x) - mu) / sigma) ** 2) / 2 - jnp.log(x * sigma * math.sqrt(2 * math.pi))

    def has_score(self, parameter: str) -> bool:
        return True

    def expectation(self) -> Real:
        if self.mean is not None:
            return self.mean
        mu, sigma = self._of_logarithm()
        return jnp.exp(mu + sigma**2 / 2)

    def variance(self) -> Real:
        if self.mean is not None:
            return _given(self.sd) ** 2
        return self.expectation() ** 2 * jnp.expm1(_given(self.sigma) ** 2)

    def tail_moments(self) -> tuple[float, float]:
        if self.mean is None:
            centre, spread = float(_given(self.mu)), float(_given(self.sigma)) ** 2
        else:
            spread = math.log1p((_given(self.sd) / self.mean) ** 2)
            centre = math.log(self.mean) - spread / 2
        return _exp(2 * centre + 2 * spread), _exp(4 * centre + 8 * spread)


class Pareto(_ShapeAndScale):
    """Pareto times, with P(X > x) = (scale / x) ** shape from `scale` on.

    Args:
        shape: Above 0. Moments of this order and higher are infinite.
        scale: The shortest time, above 0.

    Example:
        >>> float(pa.Pareto(shape=3, scale=2).expectation())
        3.0
    """

    def _log_unit(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        return unit_exponential(u)

    def _lowest(self) -> tuple[str, Real]:
        return "scale", self.scale

    def cdf(self, x: Real) -> Real:
        return -jnp.expm1(self.shape * jnp.log(self.scale / jnp.where(x > self.scale, x, self.scale)))

    def log_density(self, x: Real) -> Real:
        return jnp.log(self.shape / x) + self.shape * jnp.log(self.scale / x)

    def has_score(self, parameter: str) -> bool:
        return parameter == "shape"

    def expectation(self) -> Real:
        return self.scale * self.shape / jnp.maximum(self.shape - 1, 0)

    def variance(self) -> Real:
        return self.expectation() ** 2 / (self.shape * jnp.maximum(self.shape - 2, 0))

    def tail_index(self) -> float:
        return float(self.shape)

    def tail_moments(self) -> tuple[float, float]:
        return float(self.scale) ** 2, float(self.scale) ** 4  # `tail_index` speaks for a tail that matters


def all_exponential(*times: Distribution | None) -> bool:
    """Whether an exact answer may rely on these times being exponential.

    Args:
        *times: Distributions. None, for a time that the model lacks, counts as exponential.

    Returns:
        False also for an `Exponential` with a `shift`, or a subclass that changes the draws.

    Example:
        >>> pa.kit.all_exponential(pa.Exponential(mean=1), pa.Uniform(low=0, high=2))
        False
    """
    return all(
        time is None or (isinstance(time, Exponential) and not (isinstance(time, Shifted) or own_paths(time)))
        for time in times
    )
