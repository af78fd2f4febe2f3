"""What every distribution provides."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ..core.arrays import Real, Tree
from ..core.errors import check_real, traced
from ..core.inheritance import outdated
from ..core.tree import Node, inputs

# By their usual names, the parameters that move with the times, or against them.
_STRETCH_POWERS = dict.fromkeys(("value", "mean", "sd", "low", "mode", "high", "scale", "means"), 1) | {
    "rate": -1
}


class Distribution(Node):
    """A random time `X = quantile(u)`, with `u` uniform and held fixed as the parameters move."""

    continuous: ClassVar[bool] = True  # no value has a probability of its own
    random: ClassVar[bool] = True
    jumps: ClassVar[bool] = False  # a draw is discontinuous in the parameters
    # A draw is proportional to this power of some parameters. Their partial then needs no pass of its own.
    powers: ClassVar[dict[str, int]] = {}

    def quantile(self, u: Real, table: Tree = None) -> Real:
        """The inverse distribution function. `table`, from `tabulate`, makes many draws cheaper."""
        raise NotImplementedError

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        """The quantile's derivative in each parameter, written by hand."""
        raise NotImplementedError

    def tabulate(self) -> Tree:
        """Work that all draws share. Derivatives do not flow through it."""
        return None

    def cdf(self, x: Real) -> Real:
        """The distribution function."""
        raise NotImplementedError

    def log_density(self, x: Real) -> Real:
        """The logarithm of the density, or of the probability at an atom."""
        raise NotImplementedError

    def has_score(self, parameter: str) -> bool:
        """Whether the possible values stay put as `parameter` moves, as a likelihood ratio needs."""
        return False

    def expectation(self) -> Real:
        """The mean."""
        raise NotImplementedError

    def variance(self) -> Real:
        """The variance."""
        raise NotImplementedError

    def tail_index(self) -> float:
        """The order from which moments are infinite."""
        return math.inf

    def clipped_share(self) -> float:
        """The chance of a draw that is raised to 0 although the user did not ask for that."""
        return 0.0

    def stretch_rates(self) -> list[Real]:
        """How each input moves as all the times are stretched, for each unit of the stretch's logarithm."""
        return [
            1.0 if path == "mu" else _STRETCH_POWERS.get(path.partition(".")[0], 0) * value
            for path, value in inputs(self).items()
        ]

    def tail_moments(self) -> tuple[float, float]:
        """The second and fourth moments, which say how much rests on rare draws. Without a long tail, roughly."""
        try:
            return float(self.expectation()) ** 2, float(self.expectation()) ** 4
        except NotImplementedError:
            return 0.0, 0.0


def as_float(u: Real) -> Real:
    return jnp.asarray(u, dtype=jnp.result_type(u, float))


def mean_of(source: Distribution) -> Real:
    """The mean, by quadrature if a user has changed the draws and not said what they average."""
    if not outdated(source, "expectation"):
        return source.expectation()
    u = 1 / (1 + np.exp(-np.linspace(-15, 15, 2**13)))  # dense in the tails
    return jnp.average(source.quantile(as_float(u), source.tabulate()), weights=u * (1 - u))


class Constant(Distribution):
    """A time that is always `value`. A bare number in a model means the same."""

    value: Real
    continuous: ClassVar[bool] = False
    random: ClassVar[bool] = False

    def check(self) -> None:
        check_real("time", self.value, at_least=0)

    def _path(self, parent: str, field: str) -> str:
        return parent or field

    def quantile(self, u: Real, table: Tree = None) -> Real:
        return self.value + jnp.zeros_like(as_float(u))

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        return {"value": jnp.ones_like(as_float(u))}

    def expectation(self) -> Real:
        return self.value

    def variance(self) -> Real:
        return 0.0


class Bernoulli(Distribution):
    """1 with `probability`, else 0. A pathwise derivative cannot see the probability move."""

    probability: Real
    continuous: ClassVar[bool] = False
    jumps: ClassVar[bool] = True

    def check(self) -> None:
        check_real("probability", self.probability, at_least=0, at_most=1)

    def quantile(self, u: Real, table: Tree = None) -> Real:
        u = as_float(u)
        return (u > 1 - self.probability).astype(u.dtype)

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        return {"probability": jnp.zeros_like(as_float(u))}

    def log_density(self, x: Real) -> Real:
        return jnp.log(jnp.where(x > 0, self.probability, 1 - self.probability))

    def has_score(self, parameter: str) -> bool:
        return traced(self) or 0 < self.probability < 1

    def expectation(self) -> Real:
        return self.probability

    def variance(self) -> Real:
        return self.probability * (1 - self.probability)
