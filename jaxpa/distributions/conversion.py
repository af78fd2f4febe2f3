"""Numbers, arrays and frozen SciPy distributions as jaxpa's distributions."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.errors import InputError
from .base import Constant, Distribution
from .beta import Beta
from .bounded import Triangular, Uniform
from .discrete import Bernoulli, Discrete, Poisson
from .gamma import Erlang, Gamma
from .normal import Normal
from .observed import Empirical
from .positive import Exponential, Lognormal, Pareto, Weibull

_ANY_LOCATION: dict[str, Callable[..., Distribution]] = {
    "uniform": lambda loc, scale, **more: Uniform(low=loc, high=loc + scale, **more),
    "triang": lambda loc, scale, c, **more: Triangular(
        low=loc, mode=loc + c * scale, high=loc + scale, **more
    ),
    "beta": lambda loc, scale, a, b, **more: Beta(a=a, b=b, low=loc, high=loc + scale),
    "norm": lambda loc, scale, **more: Normal(mean=loc, sd=scale, **more),
    "truncnorm": lambda loc, scale, a, b, **more: Normal(
        mean=loc, sd=scale, low=_end(loc, a * scale), high=_end(loc, b * scale), truncate=True
    ),
}
_FROM_ZERO: dict[str, Callable[..., Distribution]] = {
    "expon": lambda scale, **more: Exponential(mean=scale, **more),
    "gamma": lambda scale, a, **more: Gamma(shape=a, scale=scale, **more),
    "erlang": lambda scale, a, **more: Erlang(phases=a, mean=a * scale, **more),
    "weibull_min": lambda scale, c, **more: Weibull(shape=c, scale=scale, **more),
    "lognorm": lambda scale, s, **more: Lognormal(mu=float(np.log(scale)), sigma=s, **more),
    "pareto": lambda scale, b, **more: Pareto(shape=b, scale=scale, **more),
    "bernoulli": lambda scale, p, **more: Bernoulli(probability=p, **more),
    "poisson": lambda scale, mu, **more: Poisson(mean=mu, **more),
}


def _end(mean: float, offset: float) -> float:
    """An end that was meant to be 0 may come back a rounding below it."""
    return 0.0 if math.isclose(mean, -offset, rel_tol=1e-14) else mean + offset


def _from_scipy(frozen: Any, signed: bool) -> Distribution:
    family = frozen.dist.name
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    positional = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
    given = {"loc": 0, "scale": 1} | positional | frozen.kwds
    keys = {key: float(value) for key, value in given.items()}
    if hasattr(frozen.dist, "xk"):  # from `rv_discrete(values=...)`
        return Discrete(values=(frozen.dist.xk + keys["loc"]).tolist(), probabilities=frozen.dist.pk.tolist())
    builders = _ANY_LOCATION | _FROM_ZERO
    if family not in builders:
        raise InputError(f"scipy.stats.{family} is not supported; use one of: {', '.join(builders)}")
    if family in _FROM_ZERO and (loc := keys.pop("loc")):
        if family == "expon" and "scale" not in positional | frozen.kwds:  # most often a slip
            raise InputError(
                f"scipy.stats.expon has loc = {loc:g}, a shift, and no `scale`, which is the mean; give it"
            )
        keys["shift"] = loc
    if signed and (family == "norm" or keys.get("loc", 0) < 0):
        return builders[family](**keys, _signed=True)
    return builders[family](**keys)


def as_distribution(value: Any, signed: bool = False) -> Distribution:
    """A number is a constant time, and an array or a pandas column is resampled.

    With `signed`, the draws need not be times, so one of SciPy's normals keeps its negative part.
    """
    if isinstance(value, Distribution):
        return value
    if hasattr(value, "xk") and hasattr(value, "freeze"):
        value = value.freeze()
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        return _from_scipy(value, signed)
    if isinstance(value, list | tuple) or np.ndim(value):
        return Empirical(values=value)
    return Constant(value=value)
