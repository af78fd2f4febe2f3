"""Beta times, whose quantile JAX lacks.

All is done in the log-odds t = log(x / (1 - x)), whose density is smooth and log-concave for any shapes. As for a
gamma, a run inverts the distribution function once, for a table.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import digamma
from jaxtyping import Array, Bool, Float

from ..core.arrays import Real, Whole
from ..core.errors import check_real, traced
from ..core.numerics import exp
from . import tables
from .base import as_float
from .bounded import _Ranged

Reals = Float[Array, "..."]
_SPACING = tables.Spacing(size=192, bend=0.4)  # with both shapes small, the quantile is nearly a step


def _fall(a: Reals, b: Reals, t: Reals, s: Reals) -> Reals:
    """The log density at `t - s`, less that at `t`, in the one of two mirrored forms whose terms do not cancel."""
    mirror = t > 0
    shape, t, s = jnp.where(mirror, b, a), jnp.where(mirror, -t, t), jnp.where(mirror, -s, s)
    beyond = jnp.maximum(
        -s - 60, 0
    )  # where the logarithm is a straight line, and its argument would overflow
    return -shape * s - (a + b) * (jnp.log1p(sigmoid(t) * jnp.expm1(jnp.minimum(-s, 60))) + beyond)


def _tail_terms(a: Reals, b: Reals, t: Reals) -> tuple[Float[Array, "... point"], Float[Array, "... point"]]:
    """Quadrature of the tail below `t`, which is at most the mode, over the density there: points and terms."""
    a, b, t = (each[..., None] for each in jnp.broadcast_arrays(a, b, t))
    x, rest = sigmoid(t), sigmoid(-t)
    width = lax.stop_gradient(1 / (jnp.abs(a * rest - b * x) + jnp.sqrt((a + b) * x * rest)))
    points, weights = (
        np.asarray(each, t.dtype)[(None,) * (t.ndim - 1)] for each in (tables.POINTS, tables.WEIGHTS)
    )
    return t - width * points, width * weights * jnp.exp(_fall(a, b, t, width * points))


def _mills(a: Reals, b: Reals, t: Reals) -> Reals:
    _, terms = _tail_terms(a, b, t)
    return terms.sum(-1)


def _halves(a: Reals, b: Reals) -> tuple[Reals, Reals]:
    """The chance below the mode, and the log density at it. Log-gammas of large shapes would cancel."""
    below, above = _mills(jnp.stack([a, b]), jnp.stack([b, a]), jnp.log(jnp.stack([a / b, b / a])))
    return below / (below + above), -jnp.log(below + above)


def _mirrored(lower: Bool[Array, "..."], a: Reals, b: Reals) -> tuple[Reals, Reals, Reals]:
    """An upper tail is the lower one with the shapes swapped and the sign of `t` changed."""
    return jnp.where(lower, a, b), jnp.where(lower, b, a), jnp.where(lower, 1, -1).astype(a.dtype)


def _log_tail(a: Reals, b: Reals, log_peak: Reals, t: Reals) -> tuple[Reals, Reals]:
    """The log probability below `t`, and one over its derivative in `t`."""
    mode, mills = jnp.log(a / b), _mills(a, b, t)
    return log_peak + _fall(a, b, mode, mode - t) + jnp.log(mills), mills


def _nearer_tail(a: Reals, b: Reals, t: Reals) -> tuple[Reals, Reals, Reals]:
    """1 if the lower tail is the one away from the mode and otherwise -1, and `_log_tail` of that."""
    _, log_peak = _halves(a, b)
    near, far, sign = _mirrored(t < jnp.log(a / b), a, b)
    return sign, *_log_tail(near, far, log_peak, sign * t)


class _Odds(NamedTuple):
    """A quantile's log-odds, their log density, and two independent workings of their derivatives in the shapes."""

    value: Reals
    log_density: Reals
    by_hand: tuple[Reals, Reals]
    by_autodiff: tuple[Reals, Reals]


@jax.jit
def _solve(a: Reals, b: Reals, below: Reals, above: Reals) -> _Odds:
    """Newton's method from the mode, on log(-log(tail)), where it does not crawl. It bisects after an overshoot."""
    share, log_peak = _halves(a, b)
    lower = below < share
    near, far, sign = _mirrored(lower, a, b)
    target, mode = jnp.log(jnp.where(lower, below, above)), jnp.log(near / far)

    def improve(_: Whole, search: tuple[Reals, Reals, Reals]) -> tuple[Reals, Reals, Reals]:
        t, left, right = search
        log_tail, mills = _log_tail(near, far, log_peak, t)
        # The log tail is concave, so its tangent meets the target left of the root.
        left = jnp.maximum(left, t + (target - log_tail) * mills)
        right = jnp.where(log_tail > target, t, right)
        guess, slack = t + jnp.log(target / log_tail) * log_tail * mills, 0.1 * mills
        return jnp.where(guess > right + slack, (left + right) / 2, jnp.minimum(guess, mode)), left, right

    t, _, _ = lax.fori_loop(0, 14, improve, (mode, jnp.full_like(mode, -jnp.inf), mode))

    # dt/da = -∫ (log x - E log x) f / f(t) over the tail, and likewise with 1 - x for b.
    points, terms = _tail_terms(near, far, t)
    by_near, by_far = (
        -sign * ((log_sigmoid(side * points) - (digamma(shape) - digamma(a + b))[..., None]) * terms).sum(-1)
        for side, shape in ((1, near), (-1, far))
    )
    by_hand = jnp.where(lower, by_near, by_far), jnp.where(lower, by_far, by_near)

    def implicit(da: Reals, db: Reals) -> Reals:
        (side, _, mills), (_, change, _) = jax.jvp(
            lambda a, b: _nearer_tail(a, b, sign * t), (a, b), (da, db)
        )
        return -side * change * mills

    by_a, by_b = jax.vmap(implicit)(*jnp.eye(2, dtype=a.dtype))
    return _Odds(sign * t, log_peak + _fall(near, far, mode, mode - t), by_hand, (by_a, by_b))


@jax.jit  # traced once, though each program needs it
def _tabulate(a: Reals, b: Reals) -> _Odds:
    wide = jnp.result_type(float)
    odds = _solve(a.astype(wide), b.astype(wide), *map(jnp.asarray, tables.nodes(_SPACING)))
    return jax.tree.map(lambda column: tables.tabulate(column, _SPACING).astype(a.dtype), odds)


class _BetaFamily(_Ranged):
    """A beta distribution that is stretched over a range."""

    _tables_differ: ClassVar[bool] = True

    def _shapes(self) -> tuple[Real, Real]:
        raise NotImplementedError

    def _range(self) -> tuple[Real, Real]:
        raise NotImplementedError

    def cdf(self, x: Real) -> Real:
        # By quadrature, since JAX cannot differentiate its own in the shapes.
        (low, high), x = self._range(), as_float(x)
        inside = (x > low) & (x < high)
        t = jnp.log(jnp.where(inside, x - low, 1) / jnp.where(inside, high - x, 1))
        a, b = (jnp.asarray(each, t.dtype) for each in self._shapes())
        sign, log_tail, _ = _nearer_tail(a, b, t)
        return jnp.where(inside, jnp.where(sign > 0, jnp.exp(log_tail), -jnp.expm1(log_tail)), x > low)

    def log_density(self, x: Real) -> Real:
        (low, high), x = self._range(), as_float(x)
        a, b = (jnp.asarray(each, x.dtype) for each in self._shapes())
        digits = jnp.finfo(x.dtype)
        # A draw that was rounded to an end of the range lay a little inside it.
        left, right = (
            jnp.log(jnp.maximum(gap, digits.eps / 8 * jnp.abs(end) + digits.tiny) / (high - low))
            for gap, end in ((x - low, low), (high - x, high))
        )
        _, log_peak = _halves(a, b)
        of_odds = log_peak + a * (left + jnp.log1p(b / a)) + b * (right + jnp.log1p(a / b))
        return jnp.where((x >= low) & (x <= high), of_odds - left - right - jnp.log(high - low), -jnp.inf)

    def expectation(self) -> Real:
        (a, b), (low, high) = self._shapes(), self._range()
        return low + (high - low) * a / (a + b)

    def variance(self) -> Real:
        (a, b), (low, high) = self._shapes(), self._range()
        return (high - low) ** 2 * a * b / ((a + b) ** 2 * (a + b + 1))

    def tail_moments(self) -> tuple[float, float]:
        (a, b), (low, high) = map(float, self._shapes()), map(float, self._range())
        m0, m1, m2, m3, m4 = np.cumprod([1, *((high - low) * (a + k) / (a + b + k) for k in range(4))])
        return float(np.polyval([m0, 2 * m1, m2], low)), float(
            np.polyval([m0, 4 * m1, 6 * m2, 4 * m3, m4], low)
        )


def _shares(t: Reals) -> tuple[Reals, Reals]:
    """x and 1 - x, each with all its digits."""
    odds = exp(jnp.where(t < 0, t, -t))
    large = 1 / (1 + odds)
    return jnp.where(t < 0, odds * large, large), jnp.where(t < 0, large, odds * large)


class Beta(_BetaFamily):
    """Times within a range, with a density in proportion to (x - low) ** (a - 1) * (high - x) ** (b - 1).

    Args:
        a: The first shape, from 0.05 to a million. Below 1 the draws crowd at `low`.
        b: The second, likewise for `high`.
        low: The shortest.
        high: The longest, above `low`.

    Example:
        >>> float(pa.Beta(a=2, b=6, low=10, high=30).expectation())
        15.0
    """

    a: Real
    b: Real
    low: Real = 0.0
    high: Real = 1.0

    def check(self) -> None:
        check_real("a", self.a, at_least=0.05, at_most=1e6)
        check_real("b", self.b, at_least=0.05, at_most=1e6)
        self._check_range(self.low, self.high)

    def _shapes(self) -> tuple[Real, Real]:
        return self.a, self.b

    def _range(self) -> tuple[Real, Real]:
        return self.low, self.high

    def tabulate(self) -> _Odds:
        return _tabulate(*lax.stop_gradient((as_float(self.a), as_float(self.b))))

    def _odds(self, u: Reals, table: _Odds | None) -> _Odds:
        a, b, u = lax.stop_gradient((jnp.asarray(self.a, u.dtype), jnp.asarray(self.b, u.dtype), u))
        if table is None:
            return _solve(a, b, u, 1 - u)
        return jax.tree.map(
            lambda each: tables.evaluate(each, u), table, is_leaf=lambda each: isinstance(each, tables.OneOf)
        )

    def quantile(self, u: Real, table: _Odds | None = None) -> Real:
        t, log_density, _, (by_a, by_b) = self._odds(u := as_float(u), table)
        t = tables.moving_as(t, (self.a * by_a + self.b * by_b + u * jnp.exp(-log_density)).astype(t.dtype))
        share, rest = _shares(t)
        width = self.high - self.low
        return jnp.where(t < 0, self.low + width * share, self.high - width * rest)

    def partials(self, u: Real, table: _Odds | None = None) -> dict[str, Real]:
        t, _, (by_a, by_b), _ = self._odds(as_float(u), table)
        share, rest = _shares(t)
        slope = (self.high - self.low) * share * rest
        return {"a": slope * by_a, "b": slope * by_b, "low": rest, "high": share}

    def has_score(self, parameter: str) -> bool:
        # Under a smaller shape, too many draws are rounded to an end of the range, and lose their score.
        if parameter == "a":
            return traced(self) or bool(self.a >= 0.5 or self.low == 0)
        return parameter == "b" and (traced(self) or bool(self.b >= 0.5 or self.high == 0))
