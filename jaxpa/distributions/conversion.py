"""Numbers, arrays and frozen SciPy distributions as jaxpa's distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.errors import InputError
from .base import Constant, Distribution
from .bounded import Normal, Triangular, Uniform
from .gamma import Erlang, Gamma
from .observed import Empirical
from .positive import Exponential, Lognormal, Pareto, Weibull

_ANY_LOCATION: dict[str, Callable[..., Distribution]] = {
    "uniform": lambda loc, scale, **more: Uniform(low=loc, high=loc + scale, **more),
    "triang": lambda loc, scale, c, **more: Triangular(
        low=loc, mode=loc + c * scale, high=loc + scale, **more
    ),
    "norm": lambda loc, scale, **more: Normal(mean=loc, sd=scale, **more),
}
_FROM_ZERO: dict[str, Callable[..., Distribution]] = {
    "expon": lambda scale: Exponential(mean=scale),
    "gamma": lambda scale, a: Gamma(shape=a, scale=scale),
    "erlang": lambda scale, a: Erlang(phases=a, mean=a * scale),
    "weibull_min": lambda scale, c: Weibull(shape=c, scale=scale),
    "lognorm": lambda scale, s: Lognormal(mu=float(np.log(scale)), sigma=s),
    "pareto": lambda scale, b: Pareto(shape=b, scale=scale),
}


def _from_scipy(frozen: Any, signed: bool) -> Distribution:
    family = frozen.dist.name
    shapes = (frozen.dist.shapes or "").replace(",", " ").split()
    positional = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
    given = {"loc": 0, "scale": 1} | positional | frozen.kwds
    keys = {key: float(value) for key, value in given.items()}
    builders = _ANY_LOCATION | _FROM_ZERO
    if family not in builders:
        raise InputError(f"scipy.stats.{family} is not supported; use one of: {', '.join(builders)}")
    if family in _FROM_ZERO and keys.pop("loc"):
        hint = " (the mean is `scale`)" if family == "expon" else ""
        raise InputError(f"scipy.stats.{family} has loc = {given['loc']:g}; only 0 is supported{hint}")
    if signed and (family == "norm" or keys.get("loc", 0) < 0):
        return builders[family](**keys, _signed=True)
    return builders[family](**keys)


def as_distribution(value: Any, signed: bool = False) -> Distribution:
    """A number is a constant time, and an array or a pandas column is resampled.

    With `signed`, the draws need not be times, so one of SciPy's distributions keeps its negative part.
    """
    if isinstance(value, Distribution):
        return value
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        return _from_scipy(value, signed)
    if isinstance(value, list | tuple) or np.ndim(value):
        return Empirical(values=value)
    return Constant(value=value)
