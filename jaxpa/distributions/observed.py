"""Times taken from a log: resampled, or replayed in order."""

from types import ModuleType
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import Real, Tree, Whole
from ..core.errors import InputError, check_flag, check_real, traced
from ..core.numerics import floor_index
from ..core.tree import data, static
from ..xla.hints import once
from .base import Distribution, as_float

Times = Float[Array, " observation"] | Float[np.ndarray, " observation"]


def _gaps(stamps: Times, numpy: ModuleType) -> Times:
    span = stamps[-1] - stamps[0]
    origin = numpy.where((stamps[0] > 10 * span) & (span > 0), stamps[0], 0.0)
    return numpy.diff(stamps, prepend=origin)


def as_times(values: Any, timestamps: bool = False) -> Float[np.ndarray, " observation"]:
    """A checked array of times. Dates and durations count in seconds; timestamps become gaps.

    The first gap runs from 0. It is 0 for dates, and for a clock that had run ten times as long as the log
    before it began, such as Unix time.
    """
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = np.asarray(values, dtype="datetime64[ns]")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError("values must be a flat list of times, with no list inside it") from None
    if array.ndim != 1 or not array.size:
        raise InputError("values must be a list of at least one time")
    if array.dtype.kind == "M":
        if not timestamps:
            raise InputError("values are dates, not gaps; set timestamps to true")
        array = array - array[0]
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
    if array.dtype.kind not in "iuf":
        for position, value in enumerate(values, 1):
            check_real(f"value number {position}", value)
    array = array.astype(float)
    wrong = np.flatnonzero(~(np.isfinite(array) & (array >= 0)))
    if wrong.size:
        check_real(f"value number {wrong[0] + 1}", array[wrong[0]], at_least=0)
    if not timestamps:
        return array
    gaps = np.asarray(_gaps(array, np))
    early = np.flatnonzero(gaps < 0)
    if early.size:
        raise InputError(f"timestamp number {early[0] + 1} is earlier than the one before it; sort them")
    return gaps


class _Observed(Distribution):
    values: Times | Any = data()  # `check` makes an array of whatever column was given
    scale: Real = 1.0
    timestamps: bool = static(default=False)
    continuous: ClassVar[bool] = False

    def check(self) -> None:
        check_real("scale", self.scale, above=0)
        check_flag("timestamps", self.timestamps)
        if not traced(self.values):
            self._set("values", as_times(self.values, self.timestamps))
        else:
            values = jnp.asarray(self.values, float)
            self._set("values", _gaps(values, jnp) if self.timestamps else values)
        self._set("timestamps", False)  # the values are gaps from here on

    def _lowest(self) -> tuple[str, Real]:
        return "values", self.scale * self.values.min()

    def _pick(self, u: Real) -> Real:
        raise NotImplementedError

    def quantile(self, u: Real, table: Tree = None) -> Real:
        return self.scale * self._pick(u)

    def partials(self, u: Real, table: Tree = None) -> dict[str, Real]:
        return {"scale": self._pick(u)}

    def expectation(self) -> Real:
        return self.scale * self.values.mean()

    def variance(self) -> Real:
        return self.scale**2 * self.values.var()


class Empirical(_Observed):
    """Times drawn with replacement from a log.

    Args:
        values: A list, an array or a pandas column. Dates and durations count in seconds.
        scale: What each time is multiplied by. The gradient is taken in this.
        timestamps: Whether `values` holds clock times, whose gaps are then drawn.

    Example:
        >>> gaps = pa.Empirical(values=[500, 507, 512], timestamps=True)
        >>> gaps.values.tolist(), float(gaps.expectation())
        ([5.0, 7.0], 6.0)
    """

    def check(self) -> None:
        stamped = self.timestamps
        super().check()
        if stamped and len(self.values) < 2:
            raise InputError("one timestamp has no gap to resample; give at least two")
        values = self.values[1:] if stamped else self.values  # the first is no true gap
        self._set("values", values if traced(values) else np.sort(values, kind="stable"))

    def tail_moments(self) -> tuple[float, float]:
        squares = (float(self.scale) * np.asarray(self.values)) ** 2
        return float(squares.mean()), float((squares**2).mean())

    def _pick(self, u: Real) -> Real:
        place = floor_index(as_float(u) * len(self.values))
        return once(jnp.take(jnp.asarray(self.values), place, mode="clip"))


class Trace(_Observed):
    """The times of a log, replayed in order, once. Its "quantile" is indexed by the step, not by a uniform number.

    Args:
        values: A list, an array or a pandas column. Dates and durations count in seconds.
        scale: What each time is multiplied by. The gradient is taken in this.
        timestamps: Whether `values` holds clock times, whose gaps are then replayed. The first gap runs from 0,
            but is 0 for dates and for a clock that began long before the log, such as Unix time.

    Example:
        >>> gaps = pa.Trace(values=[5, 7, 12], timestamps=True)
        >>> [float(gaps.quantile(step)) for step in range(3)]
        [5.0, 2.0, 5.0]
    """

    random: ClassVar[bool] = False

    def _pick(self, u: Real | Whole) -> Real:
        return jnp.take(jnp.asarray(self.values), u, mode="clip")
