"""A column of text cells as numbers, clock times or dates. What is ambiguous is refused, not guessed."""

import datetime
import functools
import re
from typing import NamedTuple

import numpy as np

from ..errors import InputError

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’\xa0\u202f]\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_TIME = re.compile(
    r"(.*?)(?:(?<![\d:])(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?)?",
    re.IGNORECASE | re.DOTALL,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})\.?")
_NARROW = {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # full-width digits and signs
_EPOCH = datetime.date(2020, 1, 1).toordinal()  # near the present, so that seconds keep their fractions


class Column(NamedTuple):
    name: str
    rows: list[int]
    cells: list[str]

    def fault(self, i: int, problem: str) -> InputError:
        return InputError(f"row {self.rows[i]}, column {self.name}: {self.cells[i][:60]!r} {problem}")


def clean(cell: str) -> str:
    """Without the spaces, and the marks by which a spreadsheet keeps a number as text."""
    cell = (cell if cell.isascii() else cell.translate(_NARROW)).strip()
    if cell[:1] in "'=−":
        return re.sub(r"""^'|^="(.*)"$""", r"\1", cell).replace("−", "-")
    return cell


def _as_plain(cell: str, mark: str) -> str | None:
    if _GROUPED[mark].fullmatch(cell):
        return re.sub(rf"[^-\d{mark}]", "", cell).replace(mark, ".")
    plain = cell.replace(mark, ".")
    return plain if _PLAIN.fullmatch(plain) and (mark == "." or "." not in cell) else None


def _decimal_mark(column: Column, semicolons: bool) -> str:
    """The first cell that can be read only one way settles it for the column."""
    doubtful = None
    for i, cell in enumerate(column.cells):
        if "," in cell or "." in cell:
            readings = [mark for mark in ".," if _as_plain(cell, mark)]
            if len(readings) == 1:
                return readings[0]
            # A dot is a decimal point unless the file's semicolons hint at a country where it is not.
            if readings and doubtful is None and ("," in cell or semicolons):
                doubtful = i
    if doubtful is not None:
        raise column.fault(
            doubtful, 'may have a decimal mark or a thousands separator; set decimal = "," or "."'
        )
    return "."


def numbers(column: Column, decimal: str | None, semicolons: bool) -> np.ndarray:
    mark = decimal or _decimal_mark(column, semicolons)
    plain = [
        cell if mark == "." and _PLAIN.fullmatch(cell) else _as_plain(cell, mark) for cell in column.cells
    ]
    if None in plain:
        raise column.fault(
            plain.index(None), f"is not a number with the decimal mark {mark!r}; correct it or remove the row"
        )
    return np.array(plain, float)


@functools.lru_cache(maxsize=100_000)
def _day(text: str, order: str) -> int | None:
    """Days from the epoch, or None if `text` is no date in that order."""
    try:
        if match := _NUMERIC_DATE.fullmatch(text):
            fields = dict(zip("ymd" if len(match[1]) > 2 else order, map(int, match.groups()), strict=True))
            return (
                datetime.date(fields["y"] + 2000 * (fields["y"] < 100), fields["m"], fields["d"]).toordinal()
                - _EPOCH
            )
        if re.search("[A-Za-z]{3}", text):
            from dateutil import parser

            days = {
                parser.parse(text, default=datetime.datetime(year, month, month)).toordinal()
                for year, month in ((4, 1), (8, 3))
            }
            return days.pop() - _EPOCH if len(days) == 1 else None  # else a part of the date was missing
    except (ValueError, OverflowError):
        pass
    return None


def is_time(cell: str) -> bool:
    return ":" in cell or any(_day(cell, order) is not None for order in ("dmy", "mdy"))


class Times(NamedTuple):
    seconds: np.ndarray  # from midnight, less the offset from UTC
    dates: list[str]  # empty if there are none
    zoned: bool


def times(column: Column, clock: str | None) -> Times:
    """`clock` says how to read `1:30`: as `h:mm`, as `m:ss`, or, if None, not at all."""
    seconds, dates, zoned = list[float](), list[str](), None
    for i, cell in enumerate(column.cells):
        match = _TIME.fullmatch(cell)
        assert match  # every part is optional
        date, hours, minutes, rest, half, utc, sign, zone_hours, zone_minutes = match.groups()
        date = date.rstrip("Tt ,_")
        if date == "-":
            raise column.fault(i, "is a negative time; correct it or remove the row")
        if (
            (hours is None and not date)
            or int(minutes or 0) > 59
            or int((rest or "0")[:2]) > 60
            or (date and int(hours or 0) > 24)
        ):
            raise column.fault(i, "is not a date or a time; correct it or remove the row")
        value = (
            int(hours or 0) * 3600 + int(minutes or 0) * 60 + (float(rest.replace(",", ".")) if rest else 0)
        )
        if rest is None and not date and not half and clock != "h:mm":
            if clock is None:
                raise column.fault(
                    i, 'may be hours and minutes or minutes and seconds; set clock = "h:mm" or "m:ss"'
                )
            value /= 60
        if half:
            value += 43200 * ((half in "pP") - (int(hours) == 12))
        if sign:
            value -= int(sign + "1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60)
        if zoned is not None and zoned != bool(utc or sign):
            raise column.fault(
                i, "differs from the first row in having an offset from UTC; give all or none of them one"
            )
        if dates and bool(date) != bool(dates[0]):
            raise column.fault(
                i, "is not a date or a time like the first row's; correct it or remove the row"
            )
        zoned = bool(utc or sign)
        seconds.append(value)
        dates.append(date)
    return Times(np.array(seconds, float), dates if dates[0] else [], bool(zoned))


def with_dates(column: Column, parsed: Times, order: str) -> np.ndarray:
    days = [_day(date, order) for date in parsed.dates]
    if None in days:
        raise column.fault(
            days.index(None), "is not a date; write it like 2026-03-31 14:05:00, or remove the row"
        )
    return parsed.seconds + 86400.0 * np.array(days or 0)
