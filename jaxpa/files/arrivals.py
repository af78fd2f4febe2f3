"""Arrival times from a log, as the clock on the wall showed them."""

import os
import zoneinfo
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.errors import InputError, located
from ..core.units import DAY
from . import dates
from .cells import Column
from .grid import Key
from .logs import read_columns

_EPOCH = np.datetime64(dates.EPOCH, "us")


def _lengths(seconds: Float[np.ndarray, " row"]) -> np.ndarray:
    return np.round(seconds * 1e3).astype("timedelta64[ms]")


def _in_zone(utc: np.ndarray, name: str) -> np.ndarray:
    import pandas

    try:
        zone = zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(f"zone = {name!r} is not known; give a name such as Europe/Paris") from None
    return pandas.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def _check_one_place(
    column: Column, utc: Float[np.ndarray, " row"], offsets: Float[np.ndarray, " row"]
) -> None:
    """Summer time moves an offset by an hour, twice a year. Rows from several places share no clock."""
    order = np.argsort(utc, kind="stable")
    changes = order[1:][np.diff(offsets[order]) != 0]
    if np.ptp(offsets) > 3600 or (np.diff(utc[changes]) < 20 * DAY).any():
        raise column.fault(
            changes[0],
            "is in another time zone than other rows; set zone to the local one, such as Europe/Paris",
        )


def read_arrivals(
    file: str | os.PathLike[str], column: Key | None = None, *, zone: str | None = None, **keys: Any
) -> np.ndarray:
    """A column of arrival times for `fit_periods`. Unlike `read_log`, it keeps the clock, and takes any order.

    Args:
        file: A CSV, TSV, text or xlsx file.
        column: A name, or a position from 1. A file of one column needs none.
        zone: The local time zone, such as `"Europe/Paris"`, if the rows have another's offset, as a log in UTC
            has. Without it, times are taken as they are written.
        **keys: Those of `read_log`, such as `date` and `where`, but not `start`, `timestamps` or `unit`.

    Returns:
        An array of `datetime64` for dates with times, of `timedelta64` from midnight for times of day, or of plain
        numbers.

    Example:
        >>> with open("calls.csv", "w") as log:
        ...     for row in ["day,time", "2026-03-02,08:04:30", "2026-03-03,08:01:00"]:
        ...         print(row, file=log)
        >>> print(pa.read_arrivals("calls.csv", "time", date="day")[1].item())
        2026-03-03 08:01:00
    """
    for key in {"start", "timestamps", "unit"} & keys.keys():
        raise InputError(f"read_arrivals takes no {key}, since it keeps the times as they are; leave it out")
    (cells,), (found,), reading = read_columns(file, column, timestamps=True, **keys)
    with located(os.fspath(file)):
        if zone is not None and not (reading and reading.dated and reading.offsets is not None):
            raise cells.fault(
                0, "needs a date and an offset from UTC to be put in another zone; leave zone out"
            )
        if reading is None:
            for i in np.flatnonzero(found < 0)[:1]:
                raise cells.fault(i, "is a negative time; correct it or remove the row")
            return found
        seconds = found + reading.first
        for i in np.flatnonzero(~(np.abs(seconds) < 200 * 365 * DAY))[:1]:
            raise cells.fault(i, "is centuries away; correct it or remove the row")
        if zone is not None:
            return _in_zone(_EPOCH + _lengths(seconds), zone)
        if reading.offsets is not None:
            _check_one_place(cells, seconds, reading.offsets)
            seconds = seconds + reading.offsets
    return _EPOCH + _lengths(seconds) if reading.dated else _lengths(seconds)
