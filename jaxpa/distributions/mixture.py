"""A mixture of exponentials, drawn by inverting its distribution function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core.arrays import Real, Tree, Whole
from ..core.errors import check_real
from ..core.numerics import exp_and_expm1, negative_log, unit_exponential
from ..xla.hints import once
from .base import Distribution, as_float, check_weights


def _decay(x: Real, mean: Real) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """exp(-x / mean), and that less 1."""
    return once(exp_and_expm1(x * (-1 / mean)))


class _Search(NamedTuple):
    """The state of Newton's method."""

    x: Float[Array, "..."]
    moving: Bool[Array, ""]
    rounds: Whole


class Hyperexponential(Distribution):
    """A mixture of exponentials.

    A draw inverts the mixture's own distribution function, where most simulators pick a branch. It is
    therefore smooth in the weights, and their pathwise derivative is unbiased.

    Args:
        probabilities: Each branch's weight, above 0. They must sum to 1. They are also divided by their sum, so
            the derivative in one of them is taken as the others shrink in proportion.
        means: Each branch's mean, above 0.

    Example:
        >>> float(pa.Hyperexponential(probabilities=(0.75, 0.25), means=(1, 5)).expectation())
        2.0
    """

    probabilities: tuple[Real, ...]
    means: tuple[Real, ...]

    def check(self) -> None:
        check_weights(self, "means")
        for probability, mean in zip(self.probabilities, self.means, strict=True):
            check_real("probabilities", probability, above=0)
            check_real("means", mean, above=0)

    def _branches(self) -> list[tuple[Real, Real]]:
        total = sum(self.probabilities)
        return [(p / total, mean) for p, mean in zip(self.probabilities, self.means, strict=True)]

    def _density(self, x: Real) -> Real:
        return sum(p / mean * jnp.exp(-x / mean) for p, mean in self._branches())

    def _survival(self, x: Real) -> Real:
        return sum(p * jnp.exp(-x / mean) for p, mean in self._branches())

    def _tails(self, x: Real) -> tuple[Real, Real, Real]:
        """The chances below and above `x`, each with all its digits, and the density."""
        terms = []
        for p, mean in self._branches():
            decay, change = _decay(x, mean)
            terms.append((-p * change, p * decay, p / mean * decay))
        below, above, density = map(sum, zip(*terms, strict=True))
        return below, above, density

    def _invert(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        """Newton's method on the log survival function, which is convex, from a point below the root."""
        target = unit_exponential(u)
        start = target / sum(p / mean for p, mean in self._branches())
        for p, mean in self._branches():
            start = jnp.maximum(start, mean * (target + jnp.log(p)))

        def improve(search: _Search) -> _Search:
            x, _, rounds = search
            below, above, density = self._tails(x)
            step = once((target - negative_log(above, below)) * above / density)
            return _Search(x + step, jnp.any(step > jnp.finfo(x.dtype).eps ** 0.6 * x), rounds + 1)

        first = _Search(start, moving=jnp.any(u > 0), rounds=0)
        return lax.while_loop(lambda search: search.moving & (search.rounds < 100), improve, first).x

    def quantile(self, u: Real, table: Tree = None) -> Real:
        return _mixture_quantile(self, as_float(u))

    def partials(self, u: Real, table: Tree = None) -> dict[str, tuple[Real, ...]]:
        return self._partials_at(self._invert(as_float(u)), u, table)

    def _partials_at(self, x: Real, u: Real, table: Tree) -> dict[str, tuple[Real, ...]]:
        below, above, density = self._tails(x)
        total, by_weight, by_mean = sum(self.probabilities), [], []
        for p, mean in self._branches():
            decay, change = _decay(x, mean)
            by_weight.append(jnp.where(u < 0.5, change + below, decay - above) / (total * density))
            by_mean.append(p / mean**2 * x * decay / density)
        return {"probabilities": tuple(by_weight), "means": tuple(by_mean)}

    def cdf(self, x: Real) -> Real:
        return jnp.where(x > 0, sum(-p * jnp.expm1(-jnp.abs(x) / mean) for p, mean in self._branches()), 0)

    def log_density(self, x: Real) -> Real:
        return jnp.log(self._density(x))

    def has_score(self, parameter: str) -> bool:
        return True

    def expectation(self) -> Real:
        return sum(p * mean for p, mean in self._branches())

    def variance(self) -> Real:
        return sum(2 * p * mean**2 for p, mean in self._branches()) - self.expectation() ** 2

    def tail_moments(self) -> tuple[float, float]:
        second, fourth = (float(sum(p * mean**k for p, mean in self._branches())) for k in (2, 4))
        return 2 * second, 24 * fourth


@jax.custom_jvp
def _mixture_quantile(mixture: Hyperexponential, u: Float[Array, "..."]) -> Float[Array, "..."]:
    return mixture._invert(u)


@_mixture_quantile.defjvp
def _differentiate_root(primals: tuple, tangents: tuple) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The implicit function theorem, on whichever tail is the smaller and so has the digits."""
    (mixture, u), (dmixture, du) = primals, tangents
    x = _mixture_quantile(mixture, u)
    _, shift = jax.jvp(lambda m: jnp.where(u < 0.5, m.cdf(x), -m._survival(x)), (mixture,), (dmixture,))
    return x, (du - shift) / mixture._density(x)
