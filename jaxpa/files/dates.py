"""Columns of dates, clock times and h:mm:ss, as seconds. Every part of a cell is used, or the cell is refused."""

import datetime
import functools
import re
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from . import zones
from .cells import Column

HALF = r"[AaPp]\.? ?[Mm]\b\.?"
# A colon may stand before the hours only after a year, where web servers put one.
_TIME = re.compile(
    r"(?=\d++:)(?:(?<![\d:])(?!\d{4}:\d\d:\d\d:)|(?<=/\d{4}:))(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"
    rf"(?:$|\s*({HALF})?\s*({zones.ZONE})?)"
)
_YEAR_AND_ZONE = re.compile(rf",? (\d{{4}})(?: ({zones.ZONE}))?")
_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/.] ?(\d\d?)[-/.] ?(\d{1,4})\.?")
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_DATE_AND_MORE = re.compile(
    r"\d+[-/.]\d+[-/.]\d+[ T]\d|\b(jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)[a-z]*[-/., ]+\d",
    re.IGNORECASE,
)
_LAP = re.compile(r"(\d+):([0-5]\d[.,]\d+)")
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-3])\.[0-5]\d\.[0-5]\d")
_MIDNIGHT = re.compile(r"[ T]00?:00(?::00(?:\.0+)?)?$")  # as exports write a bare date
_LONGEST = 100  # characters in a cell, which keeps its numbers within a float's range
EPOCH = datetime.date(2020, 1, 1)  # near the present, so that seconds keep their fractions
SERIAL_EPOCH = 43831  # as a spreadsheet counts it


def _numeric_date(text: str, order: str) -> datetime.date | None:
    if not (match := _NUMERIC_DATE.fullmatch(text) or _COMPACT_DATE.fullmatch(text)):
        return None
    fields = dict(zip("ymd" if len(match[1]) > 2 else order, map(int, match.groups()), strict=True))
    return datetime.date(fields["y"] + 2000 * (fields["y"] < 100), fields["m"], fields["d"])


def _worded_date(text: str, order: str) -> datetime.date | None:
    """Left to itself, dateutil would take a stray number for an hour, and pass over a wrong weekday."""
    from dateutil import parser

    names, weekday = parser.parserinfo(), None
    for word in re.findall(r"[^\W\d_]+", text):
        if weekday is None and (weekday := names.weekday(word)) is not None:
            text = re.sub(rf"\(?{word}[.,)]*", " ", text).strip(" ,")
        elif not (names.month(word) or names.jump(word)):
            return None
    date = _numeric_date(text, order)
    if date is None and len(re.findall(r"\d+", text)) == 2:
        found = {
            parser.parse(text, default=datetime.datetime(year, month, month), yearfirst=order == "ymd")
            for year, month in ((4, 1), (8, 3))
        }
        moment = found.pop()
        date = None if found or moment.time() != datetime.time() else moment.date()  # a part was missing
    return date if date and weekday in (None, date.weekday()) else None


@functools.lru_cache(maxsize=100_000)
def day(text: str, order: str) -> int | None:
    """Days from the epoch, or None if `text` is no date in that order."""
    try:
        date = (_worded_date if re.search("[A-Za-z]{3}", text) else _numeric_date)(text, order)
    except (ValueError, OverflowError):
        return None
    return (date - EPOCH).days if date else None


def is_time(cell: str) -> bool:
    if ":" in cell or _DATE_AND_MORE.search(cell):
        return True
    return not cell.isdecimal() and any(day(cell, order) is not None for order in ("dmy", "mdy"))


def joined(days: Column, times: Column, serial_dates: bool | None) -> Column:
    """Clock times, each with the date that another column gives it."""
    cells = []
    for i, (cell, time) in enumerate(zip(days.cells, times.cells, strict=True)):
        date = _MIDNIGHT.sub("", cell)
        if re.fullmatch(r"\d{5}", date):
            if not serial_dates:
                raise days.fault(i, "may be a spreadsheet's date, in days; set serial_dates to true if it is")
            date = str(EPOCH + datetime.timedelta(int(date) - SERIAL_EPOCH))
        if serial_dates and re.fullmatch(r"0([.,]\d+)?", time):
            time = str(datetime.timedelta(seconds=round(float(time.replace(",", ".")) * 86400, 3)))
        if ":" not in time:
            raise times.fault(i, 'is no time of day; write it like 14:05:00, or set clock, such as "hhmm"')
        cells.append(f"{date} {time}")
    return times._replace(cells=cells)


class _Times(NamedTuple):
    column: Column
    seconds: np.ndarray  # from midnight
    dates: list[str]  # "" where there is none
    zones: list[str]


def _split(column: Column, clock: str | None) -> _Times:
    """`clock` says how to read `1:30`: as `h:mm`, as `m:ss`, or, if None, not at all."""
    seconds, dates, named = list[float](), list[str](), list[str]()
    for i, cell in enumerate(column.cells):
        if len(cell) > _LONGEST:
            raise column.fault(i, "is too long for a date or a time; correct it or remove the row")
        value, date, zone = 0.0, cell, ""
        iso = cell.find(":") == 13 and cell[10] in " T"  # the commonest form needs no search
        if not iso and (lap := _LAP.fullmatch(cell)):
            if clock != "m:ss":  # a spreadsheet shows a time with fractions so, and hides its hours
                raise column.fault(i, 'may have lost its hours; write them, or set clock = "m:ss"')
            value, date = 60 * int(lap[1]) + float(lap[2].replace(",", ".")), ""
        elif match := _TIME.search(cell, 11 * iso):
            hours, minutes, rest, half, zone = match.groups("")
            date, after = cell[: match.start()].rstrip(" ,_:"), cell[match.end() :]
            if date[-1:] in "Tt" and date[-2:-1].isdigit():
                date = date[:-1]
            if after and date:  # as in ctime, which ends with the year
                late = _YEAR_AND_ZONE.fullmatch(" " + after.lstrip(", "))
                if late and not (zone and late[2]):
                    date, zone, after = f"{date} {late[1]}", zone or late[2] or "", ""
            elif after and is_time(after := after.lstrip(", ")):
                date, after = after, ""
            if date == "-":
                raise column.fault(i, "is a negative time; correct it or remove the row")
            hour = int(hours)
            if after:
                raise column.fault(
                    i,
                    f"has a part that is not understood, {after!r}; write it like 2026-03-31 14:05:00+01:00",
                )
            if (
                int(minutes) > 59
                or int(rest[:2] or 0) > 60
                or (date and hour > 24)
                or (half and hour > (23 if half[0] in "pP" else 12))
            ):
                raise column.fault(i, "is not a date or a time; correct it or remove the row")
            if half:
                hour = hour % 12 + 12 * (half[0] in "pP")
            value = hour * 3600 + int(minutes) * 60 + (float(rest.replace(",", ".")) if rest else 0)
            if not (rest or date or half) and clock != "h:mm":
                if clock is None:
                    raise column.fault(
                        i, 'may be hours and minutes or minutes and seconds; set clock = "h:mm" or "m:ss"'
                    )
                value /= 60
        if named and bool(date) != bool(dates[0]):
            raise column.fault(
                i, "is not a date or a time like the first row's; correct it or remove the row"
            )
        if named and bool(zone) != bool(named[0]):
            raise column.fault(
                i, "differs from the first row in having an offset from UTC; give all or none of them one"
            )
        seconds.append(value)
        dates.append(date)
        named.append(zone)
    return _Times(column, np.array(seconds, float), dates, named)


def _offsets(times: _Times, company: set[str]) -> np.ndarray:
    offsets = {zone: zones.offset(zone.upper(), company) for zone in dict.fromkeys(times.zones)}
    for zone, ahead in offsets.items():
        if ahead is None:
            raise times.column.fault(
                times.zones.index(zone),
                f"has {zone!r}, which is not one known zone; write its offset from UTC, like +01:00",
            )
    shifts = np.array([offsets[zone] for zone in times.zones], float)
    if len(offsets) > 1 and times.column.cells[0].count(":") == 2 and (times.seconds < -shifts).all():
        raise times.column.fault(0, "may be a span of time; give its start and its end a column each")
    return shifts


def _with_dates(times: _Times, order: str) -> np.ndarray:
    days = {date: day(date, order) for date in dict.fromkeys(times.dates)}
    for date, number in days.items():
        if number is None:
            raise times.column.fault(
                times.dates.index(date),
                "is not a date, or its parts disagree; write it like 2026-03-31 14:05:00, or remove the row",
            )
    return times.seconds + 86400.0 * np.array([days[date] for date in times.dates])


def _check_short_years(parsed: list[_Times]) -> None:
    """Dates such as 26-03-29 that leap over years may have the year first, or be no dates at all."""
    texts = list({date for each in parsed for date in each.dates})
    if any(re.search(r"\d{4}", text) for text in texts):
        return
    spans = {}
    for order in ("dmy", "mdy", "ymd"):
        if len(days := [d for text in texts if (d := day(text, order)) is not None]) == len(texts):
            spans[order] = max(days) - min(days)
    usual = min(spans.get("dmy", np.inf), spans.get("mdy", np.inf))
    if 300 < usual < np.inf and all(map(_DOTTED_CLOCK.fullmatch, parsed[0].column.cells)):
        raise parsed[0].column.fault(0, 'may be a time or a date; set clock = "h.mm", or date_order')
    if usual > 300 and spans.get("ymd", np.inf) < usual:
        raise parsed[0].column.fault(0, 'may have the year first; set date_order = "ymd", "dmy" or "mdy"')


def _check_durations(times: _Times, clock: str | None) -> None:
    column = times.column
    if times.dates[0].startswith(("1900-", "1904-")):
        raise column.fault(
            0, "is a date; if it is a duration of a day or more, format its column as [h]:mm:ss"
        )
    if times.dates[0]:
        raise column.fault(
            0, "is a date, not a duration; set timestamps for arrivals, or start for the column to subtract"
        )
    if times.zones[0]:
        raise column.fault(0, "is not a duration; set timestamps, or give a start and an end a column each")
    if clock == "m:ss":  # a spreadsheet takes a typed 1:30 for hours and minutes, and 25:10 for 25:10:00
        full = np.array([cell.count(":") == 2 for cell in column.cells])
        if not (times.seconds[full] % 60).any():
            for i in np.flatnonzero(full & (times.seconds >= (3600 if full.all() else 86400)))[:1]:
                raise column.fault(
                    i, 'has hours, though clock is "m:ss"; write minutes like 0:01:30, or set clock = "h:mm"'
                )


class Reading(NamedTuple):
    seconds: list[np.ndarray]  # for each column
    first: float  # what was subtracted: seconds from `EPOCH`, or from midnight if there are no dates
    dated: bool
    offsets: np.ndarray | None  # how far the first column's rows are ahead of UTC, if they have zones


def read(columns: list[Column], timestamps: bool, date_order: str | None, clock: str | None) -> Reading:
    """Seconds, from the first row's if they are moments. Day and month need telling apart only if it matters."""
    moments = timestamps or len(columns) > 1
    parsed = [_split(column, clock or ("h:mm" if moments else None)) for column in columns]
    if len({(bool(each.dates[0]), bool(each.zones[0])) for each in parsed}) > 1:
        raise columns[0].fault(
            0, f"is not written like {columns[1].cells[0]!r}; give both a date and an offset, or neither"
        )
    if not moments:
        _check_durations(parsed[0], clock)
    offsets = None
    if parsed[0].zones[0]:
        company = {zone.upper() for each in parsed for zone in set(each.zones)}
        shifts = [_offsets(each, company) for each in parsed]
        parsed = [each._replace(seconds=each.seconds - by) for each, by in zip(parsed, shifts, strict=True)]
        offsets = shifts[0]
    if not parsed[0].dates[0]:
        first = parsed[-1].seconds[0] * moments
        return Reading([each.seconds - first for each in parsed], first, False, offsets)
    if not date_order:
        _check_short_years(parsed)
    readings, faults = [], []
    for order in [date_order] if date_order else ["dmy", "mdy"]:
        try:
            found = [_with_dates(each, order) for each in parsed]
            readings.append(Reading([each - found[-1][0] for each in found], found[-1][0], True, offsets))
        except InputError as error:
            faults.append(error)
    if not readings:
        raise max(faults, key=lambda error: int(re.findall(r"\d+", str(error))[0]))
    answers = [each[0] - (each[1] if len(each) > 1 else 0) for each, *_ in readings]
    for i in np.flatnonzero(np.abs(answers[0] - answers[-1]) > 1)[:1]:
        raise columns[0].fault(i, 'may have the day or the month first; set date_order = "dmy" or "mdy"')
    return readings[0]
