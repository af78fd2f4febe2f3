"""Distributions on separate values. A draw jumps as a probability moves, so only a score or a difference sees that."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc, gammaln
from jaxtyping import Array, Float, UInt32

from ..core import limits, vectors
from ..core.arrays import Real, Tree
from ..core.errors import InputError, check_real, traced
from ..core.numerics import polynomial
from ..xla.hints import once
from . import tables
from .base import Distribution, as_float, check_weights

_Row = Float[Array, " entry"] | tables.OneOf


def _count_below(edges: _Row, size: int, u: Float[Array, "..."]) -> UInt32[Array, "..."]:
    """How many of some rising edges are below `u`, by bisection. The last is not."""
    count = jnp.zeros(u.shape, jnp.uint32)
    for bit in reversed(range((size - 1).bit_length())):
        probe = jnp.minimum(count + (2**bit - 1), size - 1)
        count = once(jnp.where(tables.read(edges, probe) < u, count + 2**bit, count))
    return count


class _Stepped(Distribution):
    continuous: ClassVar[bool] = False
    jumps: ClassVar[bool] = True

    def _typical(self) -> Real:
        return jnp.abs(self.expectation())  # the median is often 0

    def _nearest_atom(self, x: Real, slack: Real) -> Real:
        return jnp.where(jnp.abs(x - jnp.round(x)) <= slack, jnp.round(x), x)


class Bernoulli(_Stepped):
    """A draw of 1 or 0. A pathwise derivative cannot see its probability move.

    Args:
        probability: The chance of a 1.

    Example:
        >>> fails = pa.Bernoulli(probability=0.1)
        >>> float(fails.quantile(0.5)), float(fails.quantile(0.95))
        (0.0, 1.0)
    """

    probability: Real

    def check(self) -> None:
        check_real("probability", self.probability, at_least=0, at_most=1)

    def quantile(self, u: Real, table: Tree = None) -> Real:
        u = as_float(u)
        return (u > 1 - self.probability).astype(u.dtype)

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        return {"probability": jnp.zeros_like(as_float(u))}

    def cdf(self, x: Real) -> Real:
        return jnp.where(x >= 1, 1.0, jnp.where(x >= 0, 1 - self.probability, 0.0))

    def log_density(self, x: Real) -> Real:
        return jnp.log(jnp.where(x > 0, self.probability, 1 - self.probability))

    def has_score(self, parameter: str) -> bool:
        return traced(self) or bool(0 < self.probability < 1)

    def expectation(self) -> Real:
        return self.probability

    def variance(self) -> Real:
        return self.probability * (1 - self.probability)

    def tail_moments(self) -> tuple[float, float]:
        return float(self.probability), float(self.probability)


_LARGE = 200.0  # above this mean, an expansion is off in under one draw in a million
_COUNTS = 256  # enough for all the draws at a mean up to there


def _first_count(mean: Real) -> Float[Array, "..."]:
    return jnp.floor(jnp.maximum(0.8 * mean - 80, 0))


@jax.jit
def _poisson_edges(mean: Float[Array, ""]) -> Float[Array, " count"]:
    """The distribution function, from `_first_count` on. Ratios of neighbours keep the digits that log-gammas lose."""
    mean = jnp.minimum(mean, _LARGE)
    counts = _first_count(mean) + jnp.arange(_COUNTS, dtype=mean.dtype)
    logs = jnp.cumsum(jnp.log(mean / jnp.maximum(counts, 1)))
    edges = jnp.cumsum(jnp.exp(logs - logs.max()))
    return jnp.where(edges >= edges[-1], 1, edges / edges[-1])


class Poisson(_Stepped):
    """Counts from 0 on, such as a day's demand. For Poisson arrivals, give `Exponential` gaps instead.

    Args:
        mean: Above 0, and at most 10¹².

    Example:
        >>> [float(pa.Poisson(mean=3).quantile(u)) for u in (0.01, 0.5, 0.99)]
        [0.0, 3.0, 8.0]
    """

    mean: Real
    _tables_differ: ClassVar[bool] = True

    def check(self) -> None:
        check_real("mean", self.mean, above=0, at_most=1e12)

    def tabulate(self) -> Float[Array, " count"]:
        return _poisson_edges(lax.stop_gradient(as_float(self.mean)))

    def quantile(self, u: Real, table: _Row | None = None) -> Real:
        u = as_float(u)
        mean = lax.stop_gradient(jnp.asarray(self.mean, u.dtype))
        place = _count_below(self.tabulate() if table is None else table, _COUNTS, u)
        # Cornish and Fisher's expansion of the shape at which a gamma's tail beyond the mean is `u`.
        z, sd = tables.normal_score(u, tables.NormalTable()), jnp.sqrt(mean)
        orders = (
            1 / 3 + z**2 / 6,
            -z * polynomial([1 / 36, 1 / 72], z**2),
            polynomial([-8 / 405, 7 / 810, 1 / 270], z**2),
        )
        large = jnp.floor(mean + (sd * z + polynomial(orders, 1 / sd)))
        return once(
            jnp.where(mean > _LARGE, large, _first_count(mean) + place.astype(jnp.int32).astype(u.dtype))
        )

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        return {"mean": jnp.zeros_like(as_float(u))}

    def cdf(self, x: Real) -> Real:
        return jnp.where(x >= 0, gammaincc(jnp.floor(jnp.maximum(as_float(x), 0)) + 1, self.mean), 0)

    def log_density(self, x: Real) -> Real:
        return x * jnp.log(self.mean) - self.mean - gammaln(as_float(x) + 1)

    def has_score(self, parameter: str) -> bool:
        return True

    def expectation(self) -> Real:
        return self.mean

    def variance(self) -> Real:
        return self.mean

    def stretch_rates(self) -> list[Real]:
        return [0.0]  # no mean stretches whole numbers

    def tail_moments(self) -> tuple[float, float]:
        mean = float(self.mean)
        return mean + mean**2, mean + 7 * mean**2 + 6 * mean**3 + mean**4


_FEW = 12  # up to here comparing with each value's range is faster than bisection


class _Ranges(NamedTuple):
    """Each value has a range of `u`, and the ranges are in the order of the values."""

    starts: Float[Array, " value"]  # these two in the order given
    ends: Float[Array, " value"]
    edges: Float[Array, " value"]  # the ends, rising
    order: Float[Array, " value"]  # whose each edge is


@jax.jit
def _ranges(values: Float[Array, " value"], probabilities: Float[Array, " value"]) -> _Ranges:
    order = jnp.argsort(values, stable=True)
    weights = probabilities[order]
    # A parallel sum may not rise monotonically, and would give a rounding's chance to a value that has none.
    sums = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    edges, ranks = jnp.where(sums >= sums[-1], 1, sums / sums[-1]), jnp.argsort(order)
    return _Ranges(jnp.append(0, edges[:-1])[ranks], edges[ranks], edges, order.astype(values.dtype))


class Discrete(_Stepped):
    """One of some values, each with its own chance.

    Args:
        values: Up to 200 numbers, in any order. Gradients in them are pathwise.
        probabilities: The chance of each. They must sum to 1. They are also divided by their sum, so the
            derivative in one of them is taken as the others shrink in proportion.

    Example:
        >>> time = pa.Discrete(values=[2, 10], probabilities=[0.75, 0.25])
        >>> float(time.expectation()), float(time.quantile(0.8))
        (4.0, 10.0)
    """

    values: tuple[Real, ...]
    probabilities: tuple[Real, ...]
    _tables_differ: ClassVar[bool] = True

    def check(self) -> None:
        check_weights(self, "values")
        if len(self.values) > limits.VALUES:
            raise InputError(
                f"{len(self.values):,} values are above the limit of {limits.VALUES:,}; use empirical"
            )
        for value in self.values:
            check_real("values", value)

    def _check_step(self, before: Self) -> None:
        """A difference may change their sum, by which they are divided, but must go upwards from a chance of 0."""
        for probability in self.probabilities:
            check_real("probabilities", probability, at_least=0)

    def _lowest(self) -> tuple[str, Real]:
        return "values", min(self.values)

    def _nearest_atom(self, x: Real, slack: Real) -> Real:
        for value in self.values:
            x = jnp.where(jnp.abs(x - value) <= slack, value, x)
        return x

    def _rows(self) -> tuple[Float[Array, " value"], Float[Array, " value"]]:
        return vectors.stack(self.values, float), vectors.stack(self.probabilities, float)

    def tabulate(self) -> _Ranges:
        return _ranges(*lax.stop_gradient(self._rows()))

    def _hits(self, u: Float[Array, "..."], table: _Ranges | None) -> Sequence[Real]:
        """For each value, whether it is the one drawn."""
        starts, ends, *_ = table or self.tabulate()
        return [(u > tables.read(starts, i)) & (u <= tables.read(ends, i)) for i in range(len(self.values))]

    def quantile(self, u: Real, table: _Ranges | None = None) -> Real:
        u, table = as_float(u), table or self.tabulate()
        if len(self.values) > _FEW:
            place = tables.read(table.order, _count_below(table.edges, len(self.values), u))
            return once(jnp.take(vectors.stack(self.values, u.dtype), place.astype(jnp.int32), mode="clip"))
        found = self.values[0] + jnp.zeros_like(u)
        for value, hit in zip(self.values, self._hits(u, table), strict=True):
            found = jnp.where(hit, value, found)
        return found

    def partials(self, u: Real, table: _Ranges | None = None) -> dict[str, tuple[Real, ...]]:
        u = as_float(u)
        return {
            "values": tuple(jnp.astype(hit, u.dtype) for hit in self._hits(u, table)),
            "probabilities": (jnp.zeros_like(u),) * len(self.values),
        }

    def jumps_in(self, parameter: str) -> bool:
        return parameter.startswith("probabilities")

    def cdf(self, x: Real) -> Real:
        return self._average([x >= value for value in self.values])

    def log_density(self, x: Real) -> Real:
        # One lookup, so that each probability's score costs one too, and no sum over all the values.
        x, (values, probabilities) = as_float(x), self._rows()
        values = lax.stop_gradient(values.astype(x.dtype))
        order = jnp.argsort(values)
        rising = values[order]
        first_equal = (rising[None, :] < rising[:, None]).sum(-1)
        chances = (
            jnp.zeros_like(probabilities).at[first_equal].add(probabilities[order]) / probabilities.sum()
        )
        place = _count_below(rising, len(values), x)
        return jnp.log(jnp.where(tables.read(rising, place) == x, tables.read(chances, place), 0))

    def has_score(self, parameter: str) -> bool:
        field, _, place = parameter.partition(".")
        return field == "probabilities" and (traced(self) or bool(self.probabilities[int(place) - 1] > 0))

    def _average(self, terms: Sequence[Real]) -> Real:
        return sum(p * term for p, term in zip(self.probabilities, terms, strict=True)) / sum(
            self.probabilities
        )

    def expectation(self) -> Real:
        return self._average(self.values)

    def variance(self) -> Real:
        mean = self.expectation()
        return self._average([(value - mean) ** 2 for value in self.values])

    def stretch_rates(self) -> list[Real]:
        return [*self.values, *[0.0] * len(self.values)]

    def tail_moments(self) -> tuple[float, float]:
        squares = np.array(self.values, float) ** 2
        return float(self._average(list(squares))), float(self._average(list(squares**2)))
