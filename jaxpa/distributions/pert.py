"""PERT times. A project has hundreds, each with its own shape, so none may need a solver or a large table.

Near 0 a beta's quantile is w·P(w), where w = u^(1/a) and P is smooth; its upper tail is the mirror image. PERT's
shapes depend on one number, the skew, and P is smooth in that too. So one polynomial in two variables serves all.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from ..core.arrays import Real
from ..core.errors import check_real, traced
from ..core.numerics import exp, floor_index, negative_log, polynomial
from ..xla.hints import once
from . import tables
from .base import as_float
from .beta import Reals, _BetaFamily

_REACH = 0.8  # of w. The two tails overlap, since 0.8^a + 0.8^b > 1 where a + b = 6
_TERMS, _SKEW_TERMS = 20, 24


def _stretch(a: Float[np.ndarray, "..."], w: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """P(w), by bisection on the power series of the distribution function."""
    log_gamma, orders = np.vectorize(math.lgamma), np.arange(250)
    scale = np.exp(math.lgamma(6) - log_gamma(a + 1) - log_gamma(6 - a))
    ratios = (6 + orders) / (a[..., None] + 1 + orders)
    low, high = np.zeros(np.broadcast(a, w).shape), 0.85 / w
    for _ in range(64):
        x = (middle := (low + high) / 2) * w
        series = 1 + np.cumprod(ratios * x[..., None], axis=-1).sum(-1)
        short = middle**a * (1 - x) ** (6 - a) * scale * series < 1
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return low


@functools.cache
def _surface() -> Float[np.ndarray, "order power"]:
    """P, as a Chebyshev series in the skew of polynomials in w. Both variables are scaled to run from -1 to 1."""
    skews, places = chebyshev.chebpts1(_SKEW_TERMS), chebyshev.chebpts1(_TERMS)
    values = _stretch(3 + 2 * skews[:, None], _REACH * (places + 1) / 2)
    series = np.linalg.solve(chebyshev.chebvander(skews, _SKEW_TERMS - 1), values)
    return np.linalg.solve(np.vander(places, increasing=True), series.T).T


class _Table(NamedTuple):
    terms: Float[Array, " term"]  # of P for the lower tail, and then for the upper
    slopes: Float[Array, " term"]  # their derivatives in the skew


@jax.jit
def _tabulate(skew: Float[Array, ""]) -> _Table:
    # T_k(-x) = ±T_k(x) gives the upper tail.
    both = np.hstack([_surface(), _surface() * (-1.0) ** np.arange(_SKEW_TERMS)[:, None]])
    basis = [jnp.ones_like(skew), skew]
    while len(basis) < _SKEW_TERMS:
        basis.append(2 * skew * basis[-1] - basis[-2])
    orders = jnp.stack(basis)[:, None]
    slopes = np.vstack([chebyshev.chebder(both), np.zeros((1, 2 * _TERMS))])
    return _Table(*((orders * each.astype(skew.dtype)).sum(0) for each in (both, slopes)))


def _of_side(row: Float[Array, " term"] | tables.OneOf, lower: Bool[Array, "..."]) -> list[Reals]:
    if isinstance(row, tables.OneOf):
        first = floor_index(jnp.where(lower, 0.0, _TERMS))
        return [tables.read(row, first + k) for k in range(_TERMS)]
    terms = jnp.unstack(row)
    return [jnp.where(lower, terms[k], terms[_TERMS + k]) for k in range(_TERMS)]


class _Tail(NamedTuple):
    """The side on which a draw falls."""

    lower: Bool[Array, "..."]
    power: Reals  # one over that side's shape
    log_w: Reals
    w: Reals

    @classmethod
    def of(cls, skew: Reals, u: Reals) -> "_Tail":
        lower = u < exp((3 + 2 * skew) * math.log(_REACH))
        power = jnp.where(lower, 1 / (3 + 2 * skew), 1 / (3 - 2 * skew))
        tail = jnp.where(lower, u, 1 - u)
        depth = once(negative_log(*lax.stop_gradient((tail, 1 - tail))))
        log_w = -power * tables.moving_as(depth, -tail / lax.stop_gradient(tail))
        return cls(lower, power, log_w, once(exp(log_w)))

    def series(self, terms: list[Reals]) -> Reals:
        return jnp.asarray(polynomial(terms, self.w * (2 / _REACH) - 1))


class Pert(_BetaFamily):
    """Times from a planner's three estimates: a beta distribution with the mean (low + 4 * mode + high) / 6.

    Args:
        low: The shortest.
        mode: The likeliest, from `low` to `high`.
        high: The longest, above `low`.

    Example:
        >>> float(pa.Pert(low=2, mode=4, high=12).expectation())
        5.0
    """

    low: Real
    mode: Real
    high: Real

    def check(self) -> None:
        self._check_range(self.low, self.high)
        if not traced(self):
            check_real("mode", self.mode, at_least=self.low, at_most=self.high)

    def _skew(self) -> Real:
        """From -1, with the mode at `low`, to 1."""
        return 2 * (self.mode - self.low) / (self.high - self.low) - 1

    def _shapes(self) -> tuple[Real, Real]:
        return 3 + 2 * self._skew(), 3 - 2 * self._skew()

    def _range(self) -> tuple[Real, Real]:
        return self.low, self.high

    def tabulate(self) -> _Table:
        return _tabulate(lax.stop_gradient(as_float(self._skew())))

    def _locate(self, u: Real, table: _Table | None) -> tuple[Reals, _Tail, list[Reals], list[Reals]]:
        """The skew, the draw's tail, and the terms of P on that side with their derivatives in the skew."""
        u = as_float(u)
        skew = jnp.asarray(self._skew(), u.dtype)
        tail = _Tail.of(skew, u)
        terms, slopes = (
            [each.astype(u.dtype) for each in _of_side(row, tail.lower)] for row in table or self.tabulate()
        )
        return skew, tail, terms, slopes

    def quantile(self, u: Real, table: _Table | None = None) -> Real:
        skew, tail, terms, slopes = self._locate(u, table)
        stretch = tail.series(terms)
        stretch = tables.moving_as(stretch, stretch + skew * lax.stop_gradient(tail.series(slopes)))
        offset = (self.high - self.low) * tail.w * stretch
        return once(jnp.where(tail.lower, self.low + offset, self.high - offset))

    def partials(self, u: Real, table: _Table | None = None) -> dict[str, Real]:
        skew, tail, terms, slopes = self._locate(u, table)
        stretch = tail.series(terms)
        by_w = stretch + tail.w * (2 / _REACH) * tail.series([k * terms[k] for k in range(1, _TERMS)])
        through_terms = tail.series(slopes)
        by_skew = tail.w * (
            jnp.where(tail.lower, through_terms, -through_terms) - 2 * tail.power * tail.log_w * by_w
        )
        by_skew, offset = once((by_skew, tail.w * stretch))
        return {
            "low": jnp.where(tail.lower, 1 - offset, offset) - by_skew * (1 - skew),
            "mode": 2 * by_skew,
            "high": jnp.where(tail.lower, offset, 1 - offset) - by_skew * (1 + skew),
        }

    def has_score(self, parameter: str) -> bool:
        return parameter == "mode"
