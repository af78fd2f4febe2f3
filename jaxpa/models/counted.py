"""Draws that are numbered by their own source, and not by the step.

The n-th job at a station then keeps its time as the parameters move, whatever else happens in between. A model lists
such distributions in `counted_sources`, has `"key": Key()` among its `sources`, and keeps the counts in its state.
"""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core.arrays import Real, Tree
from ..core.errors import InputError
from ..core.streams import splitmix, to_unit
from ..core.tree import static
from ..distributions import Distribution, Trace, selection
from ..xla.hints import once
from .base import Draws

__all__ = ["Key", "chance", "draw", "uniform"]

_SPACING = 2.0**40  # the draws that each source has to itself
_CHANCES = 2**11  # the sources from here on give `chance`


class Key(Distribution):
    """A source whose draw is the same in every step: the number from which a replication's counted draws come.

    Args:
        matters: False if no draw depends on it, so that one replication is enough.

    Example:
        >>> float(pa.kit.counted.Key().quantile(0.25))
        0.25
    """

    matters: bool = static(default=True)

    once_only: ClassVar[bool] = True
    random = property(lambda self: self.matters)  # type: ignore[assignment]

    def quantile(self, u: Real, table: Tree = None) -> Real:
        return u

    def expectation(self) -> Real:
        return 0.5

    def tail_moments(self) -> tuple[float, float]:
        return 0.0, 0.0


def uniform(key: Real, which: Real, count: Real) -> Real:
    """The uniform number behind a counted draw.

    Args:
        key: The draw of the model's `Key`. Under antithetic sampling, 1 - key gives 1 - u.
        which: The place of the source, from 0, as a real number.
        count: How many it has given before, as a real number.

    Returns:
        A number strictly between 0 and 1.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     0 < float(pa.kit.counted.uniform(0.25, 1.0, 7.0)) < 1
        True
    """
    if jnp.result_type(key) != jnp.float64:
        raise InputError(
            "this model counts its draws, which needs float64; call it under jax.enable_x64(True)"
        )
    # From 2⁵² on, a float's bits count in ones, which spares a conversion that does not vectorize.
    address = jnp.asarray(2.0**52 + which * _SPACING + count, jnp.float64)
    words = (lax.bitcast_convert_type(x, jnp.uint64) for x in (jnp.minimum(key, 1 - key), address))
    u = to_unit(splitmix(*words), jnp.float64)
    return once(jnp.where(key > 0.5, 1 - u, u))


def first_counts(exist: Bool[Array, " source"]) -> Float[Array, " source"]:
    """Counts from which each source that exists has the draws that it would have if the others were not listed."""
    return -_SPACING * jnp.cumsum(~exist)


def chance(key: Real, which: Real, count: Real) -> Real:
    """A second uniform number for each counted draw, independent of it: for a choice, such as a route.

    Args:
        key: As for `uniform`.
        which: As for `uniform`.
        count: As for `uniform`.

    Returns:
        A number strictly between 0 and 1.

    Example:
        >>> import jax
        >>> with jax.enable_x64(True):
        ...     bool(pa.kit.counted.chance(0.25, 1.0, 7.0) != pa.kit.counted.uniform(0.25, 1.0, 7.0))
        True
    """
    return uniform(key, which + _CHANCES, count)


def draw(times: Sequence[Distribution], draws: Draws, which: Real, count: Real) -> Real:
    """One draw from one of a model's counted sources.

    Args:
        times: All that its `counted_sources` gives.
        draws: What its `step` was given.
        which: A place among `times`, from 0, or a row of places. It may differ between replications.
        count: How many that source has given before, as a real number.

    Returns:
        The draw.

    Example:
        >>> import jax
        >>> times = [pa.Uniform(low=0, high=1), pa.Uniform(low=10, high=11)]
        >>> with jax.enable_x64(True):
        ...     int(pa.kit.counted.draw(times, {"key": 0.25}, 1, 0.0))
        10
    """
    if len(times) > _CHANCES:
        raise InputError(f"{len(times):,} counted sources are above the limit of {_CHANCES:,}")
    if any(isinstance(time, Trace) for time in times):
        raise InputError(
            "this model draws its times as it needs them, and cannot replay a trace; use empirical"
        )
    tables = draws["tables"] if "tables" in draws else selection.tabulate(times)
    return selection.quantile(times, tables, which, uniform(draws["key"], which, count))
