"""The one reader of logs. No row is dropped unless it is blank, above the header, or filtered out."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core import limits
from ..core.errors import InputError, check_flag, located, unknown
from ..core.units import UNITS, seconds_in
from . import cells, clocks, dates, summaries, tables
from .grid import Key, read_grid
from .text import read_bytes
from .where import select, without_repeats

CHOICES = {
    "unit": list(UNITS),
    "decimal": [".", ","],
    "date_order": ["dmy", "mdy", "ymd"],
    "clock": ["h:mm", "m:ss", *clocks.FORMS, "none"],
}


def _like_serial_dates(found: list[np.ndarray]) -> bool:
    """Numbers that as days fall in the years 2000 to 2049, and that are typically under half a unit apart."""
    spans = found[0] - found[1] if len(found) > 1 else np.diff(found[0])
    in_range = all(((each >= 36526) & (each < 54789)).all() for each in found)
    return bool(in_range and spans.any() and np.median(spans[spans != 0]) < 0.5)


def read_columns(
    file: str | os.PathLike[str],
    column: Key | None,
    *,
    start: Key | None = None,
    date: Key | None = None,
    timestamps: bool = False,
    where: Mapping[Key, Any] | None = None,
    sheet: Key | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    clock: str | None = None,
    serial_dates: bool | None = None,
    fill_down: bool | None = None,
    check_totals: bool = True,
) -> tuple[list[cells.Column], list[np.ndarray], dates.Reading | None]:
    """The cells of `column` and `start`, and their numbers. These are seconds if a clock's reading comes too."""
    for key, value in {"decimal": decimal, "date_order": date_order, "clock": clock}.items():
        if value is not None and value not in CHOICES[key]:
            raise unknown(key, value, CHOICES[key])
    check_flag("timestamps", timestamps)
    check_flag("check_totals", check_totals)
    for key, flag in {"fill_down": fill_down, "serial_dates": serial_dates}.items():
        if flag is not None:
            check_flag(key, flag)
    if not isinstance(where, Mapping | None) or not all(
        isinstance(key, Key | None) for key in (column, start, date, sheet)
    ):
        raise InputError(
            "column, start, date and sheet must each be a name or a position, and where a table of columns and values"
        )
    if timestamps and start is not None:
        raise InputError("with start the column gives durations, not timestamps; leave one of them out")
    moments = timestamps or start is not None
    if date is not None and not moments:
        raise InputError("a date goes with clock times; set timestamps or start, or leave it out")
    keys, where = [column] if start is None else [column, start], where or {}
    others = [*where] if date is None else [*where, date]
    names = [each for each in (*keys, *others) if isinstance(each, str) and not each.isdecimal()]
    second = len(keys) + len(others) > 1 or (str(column).isdecimal() and float(str(column)) > 1)
    with located(os.fspath(file)):
        data = read_bytes(Path(file), limits.LOG_BYTES)
        workbook = data.startswith((b"PK", b"\xd0\xcf"))
        table = tables.open_table(
            data, names + [str(v) for v in where.values() if not workbook], second, sheet, encoding, decimal
        )
        grid, places = read_grid(table, keys, others)
        places, beside = places[: len(keys)], places[len(keys) :]
        if date is not None and fill_down:
            days = grid.cells[beside[-1]]
            for i in range(1, len(days)):
                days[i] = days[i].strip() or days[i - 1]
        if filters := list(zip(beside, where.values(), strict=False)):
            grid = select(grid, filters, fill_down, places, check_totals)
        if table.merged:
            grid = without_repeats(grid, table.merged, places, fill_down)
        if check_totals:
            summaries.refuse(grid, summaries.labelled(grid, places))
        columns = [grid.column(j) for j in places]
        if clock in clocks.FORMS:
            columns = [clocks.with_colons(each, clock) for each in columns]
        elif moments and clock != "none" and not serial_dates and date is None:
            columns = clocks.compact_dates(columns, date_order)
        if date is not None:
            columns = [dates.joined(grid.column(beside[-1]), each, serial_dates) for each in columns]
        reading = None
        if any(dates.is_time(each.cells[0]) for each in columns):
            reading = dates.read(
                columns, timestamps, date_order, clock if clock in ("h:mm", "m:ss") else None
            )
            found = reading.seconds
        else:
            found = [cells.numbers(each, decimal, table.delimiter == ";") for each in columns]
        if check_totals:
            summaries.refuse(grid, summaries.find(grid, places, found))
        if reading:
            return columns, found, reading
        if serial_dates:
            origin = found[-1][0] if moments else 0
            found = [np.round((days - origin) * 86400, 3) for days in found]
            dated = origin >= 2  # a time of day alone is a fraction
            return (
                columns,
                found,
                dates.Reading(found, (origin - dated * dates.SERIAL_EPOCH) * 86400, dated, None),
            )
        if moments and clock != "none":
            if serial_dates is None and _like_serial_dates(found):
                problem = "may be a spreadsheet's date, in days; set serial_dates to true or false"
                raise columns[0].fault(0, problem)
            clocks.check_plain(columns, found)
        elif clock != "none":
            clocks.check_durations(columns[0], found[0])
    return columns, found, None


def read_log(
    file: str | os.PathLike[str],
    column: Key | None = None,
    *,
    start: Key | None = None,
    date: Key | None = None,
    timestamps: bool = False,
    unit: str = "seconds",
    where: Mapping[Key, Any] | None = None,
    sheet: Key | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    clock: str | None = None,
    serial_dates: bool | None = None,
    fill_down: bool | None = None,
    check_totals: bool = True,
) -> np.ndarray:
    """One column of a log, as numbers.

    Args:
        file: A CSV, TSV, text or xlsx file.
        column: A name, or a position from 1. A file of one column needs none.
        start: A column to subtract from it, which gives durations.
        date: A column of dates to join to the clock times.
        timestamps: Whether it holds clock times. They are checked to be in order, for `Trace`, `Empirical` or
            `fit` to turn into gaps.
        unit: What dates and h:mm:ss are converted to: `milliseconds`, `seconds`, `minutes`, `hours` or `days`.
        where: Keeps only the rows with these values, by column.
        sheet: The sheet of a workbook, by name or position.
        encoding: The file's code page. This and the next five settle what a file leaves open.
        decimal: The decimal mark, "." or ",".
        date_order: `dmy`, `mdy` or `ymd`.
        clock: How times are written: `h:mm`, `m:ss`, `hhmm`, `hhmmss`, `h.mm`, or `none` for plain numbers.
        serial_dates: Whether numbers are a spreadsheet's days since 1900.
        fill_down: Whether a blank in a `where` or `date` column repeats the cell above, and a merged time counts
            on each of its rows.
        check_totals: Whether to refuse a row that looks like a total. If not, it is read as an observation.

    Returns:
        An array with one number for each row that is kept.

    Example:
        >>> with open("log.csv", "w") as log:
        ...     for row in ["begin,end", "08:00:00,08:04:30", "08:10:00,08:12:00"]:
        ...         print(row, file=log)
        >>> pa.read_log("log.csv", "end", start="begin", unit="minutes").tolist()
        [4.5, 2.0]
    """
    per_unit = seconds_in(unit)
    columns, found, reading = read_columns(
        file,
        column,
        start=start,
        date=date,
        timestamps=timestamps,
        where=where,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        clock=clock,
        serial_dates=serial_dates,
        fill_down=fill_down,
        check_totals=check_totals,
    )
    with located(os.fspath(file)):
        if reading:
            found = [seconds / per_unit for seconds in found]
        values = found[0] - found[1] if start is not None else found[0]
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            raise columns[0].fault(i, "is too large; correct it or remove the row")
        for i in np.flatnonzero(np.diff(values) < 0)[:1] if timestamps else ():
            raise columns[0].fault(
                i + 1, "is earlier than the row before it; sort the rows, and past midnight give dates"
            )
        for i in np.flatnonzero(values < 0)[:1]:
            problem = (
                "is a negative time" if start is None else f"is before its start, {columns[1].cells[i]!r}"
            )
            raise columns[0].fault(i, f"{problem}; correct it or remove the row")
    return values
