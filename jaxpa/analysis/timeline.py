"""Arrival times on one axis, whatever form they came in, with the words for a place on it."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.errors import InputError, check_real
from ..core.units import DAY, bare_number, length_in_seconds, on_the_clock, seconds_in, time_of_day
from ..distributions.observed import as_times

_TICKS = (DAY, 3600, 1800, 900, 600, 300, 60, 30, 15, 10, 5, 1, 0.1, 0.01, 0.001)  # what clocks round to


class Timeline(NamedTuple):
    """With a `clock` the times are seconds from a midnight. Otherwise they are the log's own numbers."""

    times: Float[np.ndarray, " arrival"]  # in the log's order
    clock: bool
    unit: str  # of the results, and of plain numbers where seconds must be turned into them
    first_date: datetime.date | None = None
    tick: float = 0.0  # what the times were rounded to

    @property
    def per_unit(self) -> float:
        """What one unit of the results is on this axis."""
        return seconds_in(self.unit) if self.clock else 1.0

    def length(self, key: str, value: float | str) -> float:
        if (number := bare_number(key, value)) is not None:
            found = number * self.per_unit
        else:
            found = length_in_seconds(key, str(value)) / (1.0 if self.clock else seconds_in(self.unit))
        check_real(key, found, above=0)
        return found

    def moment(self, key: str, value: float | str) -> float:
        if self.clock:
            return time_of_day(key, value)
        if (number := bare_number(key, value)) is None:
            raise InputError(f"{key} = {value!r} needs a log with a clock; give a number, or set origin")
        return number

    def time_text(self, time: float) -> str:
        return on_the_clock(time) if self.clock else f"{time:.10g}"

    def day_text(self, day: int) -> str:
        if self.first_date is None:
            return f"day {day + 1}"
        return f"{self.first_date + datetime.timedelta(int(day)):%a %Y-%m-%d}"

    def text(self, time: float) -> str:
        return f"{self.day_text(int(time // DAY))} " * bool(self.first_date) + self.time_text(time)


def _as_array(values: Any) -> Any:
    """Python's and pandas' dates and times become NumPy's, as the clock showed them."""
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        return np.asarray(getattr(values, "dt", values).tz_localize(None))
    array = np.asarray(values, None if hasattr(values, "dtype") else object)
    if array.dtype != object:
        return array
    if array.ndim == 1 and array.size:
        if all(isinstance(each, datetime.datetime) for each in array):
            return np.array([each.replace(tzinfo=None).isoformat() for each in array], "datetime64[us]")
        if all(isinstance(each, datetime.time) for each in array):
            days = [datetime.datetime.combine(datetime.date(1970, 1, 1), each, None) for each in array]
            return np.array(days, "datetime64[us]") - np.datetime64(0, "us")
        if all(isinstance(each, np.datetime64 | np.timedelta64) for each in array):
            return np.array(list(array))
    return values


def _tick(times: Float[np.ndarray, " arrival"], clock: bool) -> float:
    def divides(tick: float) -> bool:
        return bool((np.abs(times / tick - np.round(times / tick)) < 1e-4).all())

    if clock:
        return next(filter(divides, _TICKS), 0.0)
    tick = next(filter(divides, (1.0, 0.1, 0.01, 0.001)), 0.0) if times.max() < 1e15 else 0.0
    return tick and tick * float(np.gcd.reduce(np.round(times / tick).astype(np.int64)))


def timeline(values: Any, unit: str, origin: str | None) -> Timeline:
    seconds_in(unit)
    array, first_date = _as_array(values), None
    kind = getattr(getattr(array, "dtype", None), "kind", "")
    clock = kind in ("m", "M")
    if clock:
        if origin is not None:
            raise InputError("origin is for plain numbers, and these times have a clock; leave it out")
        for i in np.flatnonzero(np.isnat(array))[:1]:
            raise InputError(f"time number {i + 1} is missing; correct it or leave it out")
        if kind == "M" and array.size:
            midnight = array.min().astype("datetime64[D]")
            array, first_date = array - midnight, midnight.item()
    times = as_times(array)
    tick = _tick(times, clock)
    if origin is not None:
        times, tick = times * seconds_in(unit) + time_of_day("origin", origin), tick * seconds_in(unit)
    return Timeline(times, clock or origin is not None, unit, first_date, tick)
