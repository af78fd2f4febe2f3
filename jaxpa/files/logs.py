"""The one reader of logs. No row is dropped unless it is blank, above the header, or filtered out."""

import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..errors import InputError, check_flag, check_whole, located, unknown
from . import cells, tables
from .cells import Column
from .tables import Row
from .text import fold, read_bytes

UNITS = {"milliseconds": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
CHOICES = {
    "unit": list(UNITS),
    "decimal": [".", ","],
    "date_order": ["dmy", "mdy", "ymd"],
    "clock": ["h:mm", "m:ss"],
}
_MISSING = re.compile(r"n/?a|nan|null|none|-+|\?|[-+]?inf(inity)?|#[a-z/0]+[!?]?")
_SUMMARIES = {"total", "totals", "sum", "average", "mean", "grand total"}
_HEAD = 200
Key = str | int


def _is_value(cell: str) -> bool:
    return (tables.starts_like_value(cell) and not re.search(r"[^\W\dTZe]{4}", cell.split(" ")[-1])) or bool(
        _MISSING.fullmatch(fold(cell))
    )


def _find_header(head: list[Row], keys: list[Key]) -> tuple[int, list[str]]:
    """The number of rows above the data, and the names in the last of them."""
    names = {fold(key) for key in keys if isinstance(key, str)}
    matches = [i for i, (_, row) in enumerate(head) if names and names <= set(map(fold, row))]
    if matches:
        at = matches[0]
        while at + 1 in matches:  # the title may repeat the column's name
            at += 1
        return at + 1, head[at][1]
    valued = [{j for j, cell in enumerate(row) if _is_value(cell)} for _, row in head]
    usual = max(valued[len(valued) // 2 :], key=valued.count)
    width = len(head[valued.index(usual)][1])
    # A title may hold a number too, but it is narrower than the table, or stands above a row of names.
    named = [
        i for i, (_, row) in enumerate(head[:20]) if not valued[i] and sum(map(bool, row)) >= max(width, 2)
    ]
    top = named[0] if named and usual not in valued[: named[0]] else 0
    first = next(
        (
            i
            for i in range(top, len(head))
            if valued[i] & usual and (valued[i] >= usual or len(head[i][1]) >= width)
        ),
        len(head),
    )
    last = head[first - 1][1] if first else []
    if len(last) == 1 and (not last[0] or (first > 1 and re.search(r"\d$", last[0]))):
        first -= 1  # in a lone column this is a spoiled first value, which must not pass for the header
    return first, head[first - 1][1] if first else []


def _position(key: Key | None, header: list[str], filled: list[int]) -> int:
    shown = [cell.strip() for cell in header if cell.strip()]
    if key is None:
        if len(filled) > 1:
            raise InputError(
                f"it has several columns ({', '.join(shown) or 'with no header'}); set column to a name or a position"
            )
        return filled[0]
    if isinstance(key, int):
        return check_whole("column", key, 1, 2**20) - 1
    found = [j for j, cell in enumerate(header) if cell.strip() == key] or [
        j for j, cell in enumerate(header) if fold(cell) == fold(key)
    ]
    if len(found) > 1:
        raise InputError(f"columns {found[0] + 1} and {found[1] + 1} are both named {key!r}; give a position")
    if not found and key.isdecimal():
        return _position(int(key), header, filled)
    if not found:
        raise (
            unknown("column", key, shown)
            if shown
            else InputError(f"it has no header with {key!r}; give a position, from 1")
        )
    return found[0]


def _bare(value: Any) -> str:
    return fold(value).strip(" .,;:'\"")


def _same(cell: str, wanted: Any) -> bool:
    if fold(cell) == fold(wanted):
        return True
    try:
        return float(cell.replace(",", ".")) == float(wanted)
    except (ValueError, TypeError):
        pass
    if _bare(cell) == _bare(wanted) != "":  # to skip such a row would lose it unseen
        raise InputError(f"{cell.strip()!r} differs from {wanted!r} only in punctuation; make them alike")
    return False


def _columns(table: tables.Table, keys: list[Key | None], where: Mapping[Key, Any]) -> list[Column]:
    head = list(itertools.islice(table.rows, _HEAD))
    above, header = (
        _find_header(head, [key for key in (*keys, *where) if key is not None]) if head else (0, [])
    )
    if above == len(head):
        raise InputError("it has no row of data; check that it is the right file")
    filled = sorted({j for _, row in head[above:] for j, cell in enumerate(row) if _is_value(cell)}) or [0]
    places = [_position(key, header, filled) for key in keys]
    filters = [(_position(key, header, filled), wanted, dict[str, bool]()) for key, wanted in where.items()]
    # Cells beyond a header, or missing from text in columns, would shift the others.
    width = (
        len(header)
        if len(header) >= len(head[above][1]) - (table.delimiter == ",") > 0 and table.delimiter != " "
        else len(head[above][1])
    )
    columns = [Column(repr(header[j].strip()) if j < len(header) else str(j + 1), [], []) for j in places]
    for number, row in itertools.chain(head[above:], table.rows):
        if len(row) != width and (table.delimiter == " " or "".join(row[width:]).strip()):
            raise InputError(
                f"row {number} has {len(row)} cells, not {width}; fill an empty one, or quote one with a separator"
            )
        for j, wanted, seen in filters:
            cell = row[j] if j < len(row) else ""
            if cell not in seen:
                with located(f"row {number}"):
                    seen[cell] = _same(cell, wanted)
            if not seen[cell]:
                break
        else:
            if row[0][:1] in "TtSsAaMmGg" and fold(row[0]).rstrip(":") in _SUMMARIES:
                raise InputError(
                    f"row {number} is a summary ({row[0].strip()!r}), not an observation; remove it"
                )
            for j, column in zip(places, columns, strict=True):
                column.rows.append(number)
                column.cells.append(cells.clean(row[j]) if j < len(row) else "")
    if not columns[0].rows:
        seen_values = ", ".join(repr(cell) for _, _, seen in filters for cell in list(seen)[:10])
        raise InputError(f"no row has {dict(where)}; the values there include {seen_values}")
    for column in columns:
        if "" in column.cells:
            raise column.fault(column.cells.index(""), "is an empty cell; fill it in or remove the row")
    return columns


def _dated(
    columns: list[Column], timestamps: bool, date_order: str | None, clock: str | None
) -> list[np.ndarray]:
    """Seconds, from the first row's if they are moments. Day and month need telling apart only if it matters."""
    moments = timestamps or len(columns) > 1
    parsed = [cells.times(column, clock or ("h:mm" if moments else None)) for column in columns]
    if len({(bool(each.dates), each.zoned) for each in parsed}) > 1:
        raise columns[0].fault(
            0, f"is not written like {columns[1].cells[0]!r}; give both a date and an offset, or neither"
        )
    if parsed[0].dates and not moments:
        raise columns[0].fault(
            0, "is a date, not a duration; set timestamps for arrivals, or start for the column to subtract"
        )
    readings, faults = [], []
    for order in [date_order] if date_order else ["dmy", "mdy"]:
        try:
            seconds = [
                cells.with_dates(column, each, order) for column, each in zip(columns, parsed, strict=True)
            ]
            readings.append([each - seconds[-1][0] * moments for each in seconds])
        except InputError as error:
            faults.append(error)
    if not readings:
        raise max(faults, key=lambda error: int(re.findall(r"\d+", str(error))[0]))
    answers = [each[0] - (each[1] if len(each) > 1 else 0) for each in readings]
    for i in np.flatnonzero(np.abs(answers[0] - answers[-1]) > 1)[:1]:
        raise columns[0].fault(i, 'may have the day or the month first; set date_order = "dmy" or "mdy"')
    return readings[0]


def _like_serial_dates(found: list[np.ndarray]) -> bool:
    """Numbers that as days fall in the years 2000 to 2049, and that are typically under half a unit apart."""
    spans = found[0] - found[1] if len(found) > 1 else np.diff(found[0])
    in_range = all(((each >= 36526) & (each < 54789)).all() for each in found)
    return bool(in_range and spans.any() and np.median(spans[spans != 0]) < 0.5)


def read_log(
    file: str | os.PathLike[str],
    column: Key | None = None,
    *,
    start: Key | None = None,
    timestamps: bool = False,
    unit: str = "seconds",
    where: Mapping[Key, Any] | None = None,
    sheet: Key | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    clock: str | None = None,
    serial_dates: bool | None = None,
) -> np.ndarray:
    """One column of a CSV, TSV, text or xlsx file, as numbers.

    `column` is a name or a position from 1. With `start`, the result is `column` less that column. With
    `timestamps`, it holds clock times, checked to be in order, for `Trace`, `Empirical` or `fit` to turn into
    gaps. Dates and h:mm:ss are converted to `unit`. `where` keeps the rows with given values in other columns.
    The rest settle what a file leaves open: `decimal` ("." or ","), `date_order` ("dmy", "mdy" or "ymd"),
    `clock` ("h:mm" or "m:ss"), and `serial_dates` (whether numbers are a spreadsheet's days since 1900).
    """
    for key, value in {"unit": unit, "decimal": decimal, "date_order": date_order, "clock": clock}.items():
        if value is not None and value not in CHOICES[key]:
            raise unknown(key, value, CHOICES[key])
    check_flag("timestamps", timestamps)
    if not isinstance(where, Mapping | None) or not all(
        isinstance(key, Key | None) for key in (column, start, sheet)
    ):
        raise InputError(
            "column, start and sheet must each be a name or a position, and where a table of columns and values"
        )
    if timestamps and start is not None:
        raise InputError("with start the column gives durations, not timestamps; leave one of them out")
    keys, where = [column] if start is None else [column, start], where or {}
    names = [each for each in (*keys, *where) if isinstance(each, str) and not each.isdecimal()]
    second = len(keys) + len(where) > 1 or (str(column).isdecimal() and int(str(column)) > 1)
    with located(os.fspath(file)):
        data = read_bytes(Path(file), limits.LOG_BYTES)
        workbook = data.startswith((b"PK", b"\xd0\xcf"))
        table = tables.open_table(
            data, names + [str(v) for v in where.values() if not workbook], second, sheet, encoding, decimal
        )
        columns = _columns(table, keys, where)
        if any(cells.is_time(each.cells[0]) for each in columns):
            found = [seconds / UNITS[unit] for seconds in _dated(columns, timestamps, date_order, clock)]
        else:
            found = [cells.numbers(each, decimal, table.delimiter == ";") for each in columns]
            if serial_dates:
                origin = found[-1][0] if timestamps or start is not None else 0
                found = [np.round((days - origin) * 86400, 3) / UNITS[unit] for days in found]
            elif serial_dates is None and (timestamps or start is not None) and _like_serial_dates(found):
                problem = "may be a spreadsheet's date, in days; set serial_dates to true or false"
                raise columns[0].fault(0, problem)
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
