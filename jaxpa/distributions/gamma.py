"""Gamma and Erlang times, whose quantile JAX lacks.

`_solve` inverts the distribution function by Newton's method, which is too slow for each draw. A run
therefore solves it once for a table of the quantile's logarithm.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import digamma, gammainc, gammaln, ndtri
from jaxtyping import Array, Bool, Float

from ..core import limits
from ..core.arrays import Real, Whole
from ..core.errors import check_real, check_whole
from ..core.numerics import exp
from ..core.tree import static
from . import tables
from .base import Distribution, as_float


def _tail_terms(
    shape: Real, log_x: Float[Array, "..."]
) -> tuple[Bool[Array, "..."], Float[Array, "... point"], Float[Array, "... point"]]:
    """Quadrature of the nearer tail over x f(x), in s = log(t / x). Returns the side, `s` and the terms."""
    x = jnp.exp(log_x)[..., None]
    upper = x > jnp.maximum(shape, 1)
    width = lax.stop_gradient(1 / (jnp.abs(shape - x) + jnp.sqrt(x)))
    points, weights = (np.asarray(a, x.dtype)[(None,) * log_x.ndim] for a in (tables.POINTS, tables.WEIGHTS))
    s = jnp.where(upper, jnp.minimum(width * points, 30), -width * points)
    return upper[..., 0], s, width * weights * jnp.exp(shape * s - x * jnp.expm1(s))


def _log_tail(shape: Real, log_x: Float[Array, "..."]) -> tuple[Real, Real]:
    """The log probability of the nearer tail, and its derivative in `log_x`, positive for the lower."""
    upper, _, terms = _tail_terms(shape, log_x)
    ratio = terms.sum(-1)
    return shape * log_x - jnp.exp(log_x) - gammaln(shape) + jnp.log(ratio), jnp.where(upper, -1, 1) / ratio


def _solve(shape: Real, below: Real, above: Real, score: Real) -> Float[Array, "..."]:
    """The log quantile of the unit gamma at which the tails are `below` and `above`."""
    floor = (jnp.log(below) + gammaln(shape + 1)) / shape
    wilson_hilferty = jnp.log(shape) + 3 * jnp.log(
        jnp.maximum(1 - 1 / (9 * shape) + score / (3 * shape**0.5), 0)
    )

    def improve(_: Whole, log_x: Float[Array, "..."]) -> Float[Array, "..."]:
        log_tail, slope = _log_tail(shape, log_x)
        step = (jnp.log(jnp.where(slope > 0, below, above)) - log_tail) / slope
        return jnp.maximum(log_x + jnp.minimum(step, 1), floor)

    return lax.fori_loop(0, 8, improve, jnp.maximum(floor, wilson_hilferty))


def _slope_by_hand(shape: Real, log_x: Float[Array, "..."]) -> Float[Array, "..."]:
    """d log x / d shape = ±∫ (log t - ψ(shape)) f(t) dt / (x f(x)) over the nearer tail."""
    upper, s, terms = _tail_terms(shape, log_x)
    return jnp.where(upper, 1, -1) * ((log_x[..., None] + s - digamma(shape)) * terms).sum(-1)


def _slope_by_autodiff(shape: Real, log_x: Float[Array, "..."]) -> Float[Array, "..."]:
    (_, slope), (shift, _) = jax.jvp(lambda a: _log_tail(a, log_x), (shape,), (jnp.ones_like(shape),))
    return -shift / slope


class _Table(NamedTuple):
    """Piecewise polynomials of the log quantile and of its two independent derivatives in the shape."""

    log_x: tables.Table
    by_hand: tables.Table
    by_autodiff: tables.Table


@jax.jit  # traced once, though each program needs it
def _tabulate(shape: Real) -> _Table:
    shape = lax.stop_gradient(as_float(shape))
    wide = shape.astype(jnp.result_type(float))
    below, above = tables.nodes()
    scores = np.sign(above - below) * tables.exact_scores(np.minimum(below, above))
    log_x = _solve(wide, *map(jnp.asarray, (below, above, scores)))
    columns = log_x, _slope_by_hand(wide, log_x), _slope_by_autodiff(wide, log_x)
    return _Table(*(tables.tabulate(column).astype(shape.dtype) for column in columns))


@jax.custom_jvp
def _unit_quantile(shape: Real, u: Float[Array, "..."], table: _Table | None) -> Float[Array, "..."]:
    return exp(_solve(shape, u, 1 - u, ndtri(u)) if table is None else tables.evaluate(table.log_x, u))


def _through_shape(
    dshape: Float[Array, "..."],
    x: Float[Array, "..."],
    shape: Real,
    u: Float[Array, "..."],
    table: _Table | None,
) -> Float[Array, "..."]:
    stretch = dshape * x
    if table is None:
        return stretch * _slope_by_autodiff(shape, _safe_log(x))
    return stretch * tables.evaluate(table.by_autodiff, u)


def _differentiate(primals: tuple, tangents: tuple) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Symbolic zeros spare the second series wherever the shape does not move."""
    (shape, u, table), (dshape, du, _) = primals, tangents
    x = _unit_quantile(shape, u, table)
    change = jnp.zeros_like(x)
    if not isinstance(dshape, jax.custom_derivatives.SymbolicZero):
        change += _through_shape(dshape, x, shape, u, table)
    if not isinstance(du, jax.custom_derivatives.SymbolicZero):
        change += du * jnp.exp(-_unit_log_density(shape, x))
    return x, change


_unit_quantile.defjvp(_differentiate, symbolic_zeros=True)


def _safe_log(x: Real) -> Float[Array, "..."]:
    return jnp.log(jnp.maximum(x, jnp.finfo(jnp.result_type(x, float)).tiny))


def _unit_log_density(shape: Real, x: Real) -> Real:
    return (shape - 1) * _safe_log(x) - x - gammaln(shape)


class _GammaFamily(Distribution):
    powers: ClassVar[dict[str, int]] = {"scale": 1, "mean": 1}

    def _shape_and_scale(self) -> tuple[Real, Real]:
        raise NotImplementedError

    def _unit(self, u: Real, table: _Table | None) -> Float[Array, "..."]:
        u = as_float(u)
        shape, _ = self._shape_and_scale()
        return _unit_quantile(jnp.asarray(shape, u.dtype), u, table)

    def tabulate(self) -> _Table:
        shape, _ = self._shape_and_scale()
        return _tabulate(shape)

    def quantile(self, u: Real, table: _Table | None = None) -> Real:
        _, scale = self._shape_and_scale()
        return scale * self._unit(u, table)

    def cdf(self, x: Real) -> Real:
        shape, scale = self._shape_and_scale()
        return jnp.where(x > 0, gammainc(shape, jnp.where(x > 0, x, 1) / scale), 0)

    def log_density(self, x: Real) -> Real:
        shape, scale = self._shape_and_scale()
        return _unit_log_density(shape, x / scale) - jnp.log(scale)

    def has_score(self, parameter: str) -> bool:
        return True

    def expectation(self) -> Real:
        shape, scale = self._shape_and_scale()
        return shape * scale

    def variance(self) -> Real:
        mean = self.expectation()
        _, scale = self._shape_and_scale()
        return mean * scale

    def tail_moments(self) -> tuple[float, float]:
        shape, scale = map(float, self._shape_and_scale())
        second = shape * (shape + 1) * scale**2
        return second, second * (shape + 2) * (shape + 3) * scale**2


class Gamma(_GammaFamily):
    """Gamma times, with mean `shape * scale`.

    Args:
        shape: From 0.05 to a million. At 1 the times are exponential, and above it they vary less.
        scale: What all the times are proportional to, above 0.

    Example:
        >>> time = pa.Gamma(shape=4, scale=0.5)
        >>> float(time.expectation()), float(time.variance())
        (2.0, 1.0)
    """

    shape: Real
    scale: Real
    _tables_differ: ClassVar[bool] = True

    def check(self) -> None:
        check_real("shape", self.shape, at_least=0.05, at_most=1e6)
        check_real("scale", self.scale, above=0)

    def _shape_and_scale(self) -> tuple[Real, Real]:
        return self.shape, self.scale

    def partials(self, u: Real, table: _Table | None = None) -> dict[str, Real]:
        unit = self._unit(u, table)
        if table is None:
            slope = _slope_by_hand(jnp.asarray(self.shape, unit.dtype), _safe_log(unit))
        else:
            slope = tables.evaluate(table.by_hand, as_float(u))
        return {"shape": self.scale * unit * slope, "scale": unit}


class Erlang(_GammaFamily):
    """The sum of some exponential times that have equal means.

    Args:
        phases: How many there are. It is structure, and so has no gradient.
        mean: The mean of their sum, above 0.

    Example:
        >>> float(pa.Erlang(phases=4, mean=2).variance())
        1.0
    """

    phases: int = static()
    mean: Real

    def check(self) -> None:
        self._set("phases", check_whole("phases", self.phases, 1, limits.PHASES))
        check_real("mean", self.mean, above=0)

    def _shape_and_scale(self) -> tuple[Real, Real]:
        return float(self.phases), self.mean / self.phases

    def partials(self, u: Real, table: _Table | None = None) -> dict[str, Real]:
        return {"mean": self._unit(u, table) / self.phases}
