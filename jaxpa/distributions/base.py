"""What every distribution provides."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..core import vectors
from ..core.arrays import Real, Tree
from ..core.errors import InputError, check_real, traced
from ..core.inheritance import outdated
from ..core.tree import Node, inputs

# By their usual names, the parameters that move with the times, or against them.
_STRETCH_POWERS = {
    "value": 1, "mean": 1, "sd": 1, "low": 1, "mode": 1, "high": 1, "scale": 1, "means": 1, "rate": -1,
}  # fmt: skip


class _Shiftable(Node):
    """Takes the keyword `shift`, which is no field of a family: see `shifted`."""

    if TYPE_CHECKING:
        shift: Real = 0.0
    else:

        def __new__(cls, *arguments: Any, **keys: Any) -> Self:
            if "shift" in keys:
                from .shifted import shifted_class, takes_shift

                if takes_shift(cls):
                    return object.__new__(shifted_class(cls))
            return object.__new__(cls)


class Distribution(_Shiftable):
    """A random time `X = quantile(u)`, with `u` uniform and held fixed as the parameters move.

    Every distribution also takes the keyword `shift`, a number that is added to each draw and has a gradient. A
    built-in model refuses a distribution whose draws can be negative; a model of your own does not.

    To write your own, subclass it, declare the parameters as fields, and write `quantile` with `jax.numpy`. The
    subclass becomes a frozen dataclass that takes keywords, and a pytree. Gradients are taken in its real fields;
    mark any other with `static` or `kit.data`. That is enough for autodiff and finite differences.
    The rest is optional:

    - `check` raises `InputError` for bad parameters. `kit.check_real` helps, and passes over traced values.
    - `expectation` is needed by control variates, and with `variance` by exact formulas.
    - `partials` allows `method="ipa"`.
    - `log_density` and `has_score` allow `method="likelihood_ratio"`.
    - `cdf`, of a queue's arrivals, allows `method="smoothed"`.
    - `tabulate` does once the work that all draws share.
    - `tail_index` and `tail_moments` bring warnings when a long tail makes the intervals unsure.

    If you change the `quantile` of a built-in family, write these again too: the inherited ones fit the old draws.

    Attributes:
        continuous: Set it to False in the class if some value has a probability of its own.
        random: Set it to False if the draws do not depend on `u`.
        jumps: Set it to True if a draw is discontinuous in the parameters, which biases pathwise derivatives.
            If that holds for only some of them, write `jumps_in` too.
        powers: The parameters that a draw is proportional to a power of, as in `{"mean": 1, "rate": -1}`. Their
            partials then need no pass of their own.

    Example:
        >>> import jax.numpy as jnp
        >>> class Rayleigh(pa.Distribution):
        ...     scale: float
        ...     def check(self):
        ...         pa.kit.check_real("scale", self.scale, above=0)
        ...     def quantile(self, u, table=None):
        ...         return self.scale * jnp.sqrt(-2 * jnp.log1p(-u))
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=2), service=Rayleigh(scale=0.5))
        >>> result = pa.estimate(queue, metrics=["utilization"], replications=64, length=2000, warmup=100)
        >>> slope = result.gradients["utilization"]["service.scale"]
        >>> round(slope.mean, 1), slope.method
        (0.6, 'autodiff')
    """

    continuous: ClassVar[bool] = True
    random: ClassVar[bool] = True
    jumps: ClassVar[bool] = False
    powers: ClassVar[dict[str, int]] = {}
    once_only: ClassVar[bool] = False  # every step gets the draw of the first
    _tables_differ: ClassVar[bool] = (
        False  # between members of a family, which then also read a `tables.OneOf`
    )

    def quantile(self, u: Real, table: Tree = None) -> Real:
        """The inverse distribution function, entry by entry.

        Args:
            u: Numbers strictly between 0 and 1.
            table: What `tabulate` gave, which makes many draws cheaper. It must also work with None.
        """
        raise NotImplementedError

    def partials(self, u: Real, table: Tree = None) -> Mapping[str, Real | tuple[Real, ...]]:
        """The derivative of `quantile(u, table)` in each parameter, written by hand.

        Args:
            u: As for `quantile`.
            table: As for `quantile`.

        Returns:
            For each real field's name, an array like `u`; for a field that is a tuple, a tuple of them.
        """
        raise NotImplementedError

    def _partials_at(self, x: Real, u: Real, table: Tree) -> Mapping[str, Real | tuple[Real, ...]]:
        """`partials`, for a caller who has `x = quantile(u, table)`. XLA often fails to see that they share it."""
        return self.partials(u, table)

    def tabulate(self) -> Tree:
        """Work that all draws share, which they get as `table`. Derivatives do not flow through it."""
        return None

    def cdf(self, x: Real) -> Real:
        """The chance of a draw of at most `x`."""
        raise NotImplementedError

    def log_density(self, x: Real) -> Real:
        """The logarithm of the density at `x`, or of the probability if `x` is an atom."""
        raise NotImplementedError

    def has_score(self, parameter: str) -> bool:
        """Whether the possible values stay put as `parameter` moves, as a likelihood ratio needs."""
        return False

    def jumps_in(self, parameter: str) -> bool:
        """Whether a draw is discontinuous in `parameter`."""
        return self.jumps

    def _lowest(self) -> tuple[str, Real]:
        """The key that sets the least possible draw, and that draw; or 0 where nothing is known."""
        return "", 0.0

    def _typical(self) -> Real:
        """The median, or a trace's first time. In a step, a log's mean would be summed again and again."""
        return self.quantile(0.5 if self.random else 0)

    def _nearest_atom(self, x: Real, slack: Real) -> Real:
        """`x`, or a value within `slack` of it that has a probability of its own."""
        return x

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


def as_float(u: Real) -> Float[Array, "..."]:
    return jnp.asarray(u, dtype=jnp.result_type(u, float))


def check_weights(source: Any, key: str) -> None:
    """Make tuples of a source's `probabilities` and of the field that they weigh, and check the former."""
    for name in ("probabilities", key):
        try:
            source._set(name, tuple(getattr(source, name)))
        except TypeError:
            raise InputError(f"{name} = {getattr(source, name)!r} must be a list of numbers") from None
    weights, items = source.probabilities, getattr(source, key)
    if not items or len(items) != len(weights):
        raise InputError(f"{len(weights)} probabilities and {len(items)} {key}; give one of each")
    for weight in weights:
        check_real("probabilities", weight, at_least=0)
    if not traced(weights) and abs(float((total := sum(weights)) - 1)) > 1e-6:
        raise InputError(f"probabilities sum to {total:.7g}; make them sum to 1")


def mean_of(source: Distribution) -> Real:
    """A distribution's mean, by quadrature if a user has changed the draws and not said what they average.

    Args:
        source: Any distribution.

    Returns:
        Its `expectation` where that can be trusted, and otherwise the integral of its `quantile`.

    Example:
        >>> class Squared(pa.Distribution):
        ...     def quantile(self, u, table=None):
        ...         return u**2
        >>> round(float(pa.kit.mean_of(Squared())), 3)
        0.333
    """
    if not outdated(source, "expectation"):
        return source.expectation()
    return _moment(source, 1)


def tie_slack(*times: Distribution | None) -> Real:
    """By how much two instants may differ through rounding and still be one, as 3 * 1.2 and 3.6 are.

    Args:
        *times: Those whose sums are compared. Continuous ones never tie.

    Returns:
        A tiny share of the shortest of their medians, or 0.

    Example:
        >>> pa.kit.tie_slack(pa.Exponential(mean=2))
        0.0
    """
    atoms = [time for time in times if time is not None and not time.continuous]
    if not atoms:
        return 0.0
    row = vectors.stack([time._typical() for time in atoms])
    return 1e-11 * lax.stop_gradient(jnp.where(row > 0, row, row.max()).min())


def variance_of(source: Distribution) -> Real:
    """As `mean_of`."""
    return _moment(source, 2) - _moment(source, 1) ** 2 if outdated(source, "variance") else source.variance()


def _moment(source: Distribution, order: int) -> Real:
    u = 1 / (1 + np.exp(-np.linspace(-15, 15, 2**13)))  # dense in the tails
    return jnp.average(source.quantile(as_float(u), source.tabulate()) ** order, weights=u * (1 - u))


class Constant(Distribution):
    """A time that never varies. A bare number in a model means the same.

    Args:
        value: The time, at least 0.

    Example:
        >>> pa.Queue(arrivals=pa.Exponential(mean=2), service=1.5).service
        Constant(value=1.5)
    """

    value: Real
    continuous: ClassVar[bool] = False
    random: ClassVar[bool] = False

    def check(self) -> None:
        check_real("time", self.value, at_least=0)

    def _path(self, parent: str, field: str) -> str:
        return parent or field

    def _typical(self) -> Real:
        return self.value

    def quantile(self, u: Real, table: Tree = None) -> Real:
        return self.value + jnp.zeros_like(as_float(u))

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        return {"value": jnp.ones_like(as_float(u))}

    def expectation(self) -> Real:
        return self.value

    def variance(self) -> Real:
        return 0.0
