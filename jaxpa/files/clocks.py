"""Clock times and dates that pass for numbers: 0855, 085500, 8.55, 20260329."""

import re

import numpy as np

from .cells import Column, Number
from .dates import day

FORMS = {
    "hhmm": re.compile(r"(\d\d)(\d\d)()"),
    "hhmmss": re.compile(r"(\d\d)(\d\d)(\d\d(?:[.,]\d+)?)"),
    "h.mm": re.compile(r"(\d+)[.,](\d\d)(?:\.(\d\d))?"),
}
_STAMP = re.compile(
    r"(\d{8})(?:[T _.-]?([01]\d|2[0-3]|24(?=0+$))([0-5]\d)([0-5]\d(?:[.,]\d+|\d{2,9})?)?(Z|[-+][\d:]+)?)?"
)
_SHORT_STAMP = re.compile(r"(\d{6})(?:([01]\d|2[0-3])([0-5]\d)([0-5]\d)?)?()")
_MANY = 12  # so many plain numbers all end below 60 in one log of 500
_SURE = 24  # and so many in one of 200,000, which is proof enough where a clock is not expected
_CUT_SHORT = re.compile(r"\d(?:[.,]\d{1,5})?E\+1\d")
_PLAIN = 'or clock = "none" for plain numbers'


def _padded(cell: str, clock: str) -> str:
    """With the zeros that a spreadsheet drops."""
    if clock != "h.mm":
        whole = len(re.split("[.,]", cell)[0])
        return "0" * (len(clock) - whole) + cell
    return cell + ".00" if cell.isdecimal() else cell + "0" * (cell[-2:-1] in (".", ","))


def with_colons(column: Column, clock: str) -> Column:
    """`column`, which is written as `clock` says, in h:mm:ss."""
    cells = []
    for i, cell in enumerate(column.cells):
        match = FORMS[clock].fullmatch(_padded(cell, clock))
        if not match and ":" not in cell:
            raise column.fault(i, f"is not a time in the form {clock}; correct it or remove the row")
        cells.append(f"{match[1]}:{match[2]}:{match[3] or '00'}" if match else cell)
    return column._replace(cells=cells)


def _spelled_out(columns: list[Column], order: str, short: bool) -> list[Column] | None:
    """Compact dates in ISO form, if every cell is one."""
    pattern, digits = (_SHORT_STAMP, 2) if short else (_STAMP, 4)
    spelled = []
    for column in columns:
        cells = []
        for cell in column.cells:
            if not (match := pattern.fullmatch("0" * (len(cell) in (5, 7)) + cell)):
                return None
            text, hours, minutes, seconds, zone = match.groups("")
            year, rest = (text[:digits], text[digits:]) if order == "ymd" else (text[4:], text[:4])
            month, date = (rest[2:], rest[:2]) if order == "dmy" else (rest[:2], rest[2:])
            iso = f"{'20' * short}{year}-{month}-{date}"
            if not "1970" <= iso < "2070" or day(iso, "ymd") is None:
                return None
            if len(seconds) > 2 and seconds.isdecimal():
                seconds = f"{seconds[:2]}.{seconds[2:]}"
            cells.append(f"{iso} {hours or '00'}:{minutes or '00'}:{seconds or '00'}{zone}")
        spelled.append(column._replace(cells=cells))
    return spelled


def _check_slips(columns: list[Column], order: str) -> None:
    """One wrong cell must not turn a column of dates such as 202603290855 into plain numbers."""

    def valid(column: Column, cell: str) -> bool:
        return len(cell) > 10 and _spelled_out([column._replace(cells=[cell])], order, False) is not None

    sample = [valid(column, cell) for column in columns for cell in column.cells[:100]]
    for column in columns if np.mean(sample) > 0.7 else ():
        for i in (i for i, cell in enumerate(column.cells) if not valid(column, cell)):
            raise column.fault(i, f"is not a date and time like the others; correct it, {_PLAIN}")


def compact_dates(columns: list[Column], date_order: str | None) -> list[Column]:
    """The columns with dates such as 202603290855 spelled out. Shorter ones are too like numbers to presume."""
    if date_order:
        spelled = _spelled_out(columns, date_order, False) or _spelled_out(columns, date_order, True)
        if not spelled:
            _check_slips(columns, date_order)
        return spelled or columns
    first = columns[0].cells[0]
    if len(first) > 8 and (spelled := _spelled_out(columns, "ymd", False)):
        return spelled
    for short, order in ((False, "ymd"), (False, "dmy"), (False, "mdy"), (True, "ymd"), (True, "dmy")):
        # With two digits for the year, many a number is a date, so it must be a recent one.
        year = first[:2] if order == "ymd" else first.zfill(6)[4:6]
        if (not short or "20" <= year < "40") and (spelled := _spelled_out(columns, order, short)):
            days = {cell[:10] for each in spelled for cell in each.cells}
            if not short or (
                int(max(days)[:4]) - int(min(days)[:4]) <= 1 and len(days) + (len(first) > 6) > 1
            ):
                raise columns[0].fault(0, f'may be a date; set date_order = "{order}" if it is, {_PLAIN}')
    _check_slips(columns, "ymd")
    return columns


def _like_clock(values: np.ndarray, hour: int, padded: bool) -> bool:
    """Whether whole numbers, in which `hour` stands for one hour, shun the minutes from 60 to 99."""
    if values.max() < 100 or values.max() >= 30 * hour:  # a night shift may count on past 24
        return False
    values = np.unique(values)
    wrong = (values % 100 >= 60) | (values % hour >= 0.6 * hour)
    if wrong.mean() > 0.05:  # a slip of the pen does not make them plain numbers
        return False
    many = len(np.unique(values % 100)) >= _MANY and len(np.unique(values // 100)) >= 3
    # A few numbers prove little, unless they keep to the working day and are not simply round.
    by_day = values[0] >= 5 * hour and values[-1] <= 24 * hour and (values % (hour // 4)).any()
    return bool(padded or many or by_day)


def _sexagesimal(values: np.ndarray) -> bool:
    """Whether so many whole numbers end below 60 that chance is all but excluded."""
    values = np.unique(values[(values >= 100) & (values < 2**53)])
    endings = values % 100
    # Plain times that thin out, or that span little, may stop short of 60 too.
    hundreds = np.unique(values // 100, return_counts=True)[1]
    spread = len(hundreds) >= 3 and len(values) - hundreds.max() >= _SURE / 2
    return bool(spread and len(np.unique(endings)) >= _SURE and (endings >= 60).mean() < 0.01)


def check_durations(column: Column, values: np.ndarray) -> None:
    """Refuse durations such as 0130 or 1.30 that may have sixty minutes to the hour."""
    if values.max() >= 1e6:
        return
    whole, hundredths = (values % 1 == 0).all(), np.round(100 * values)
    if np.abs(100 * values - hundredths).max() < 1e-6 and _sexagesimal(values if whole else hundredths):
        clock = "h.mm" if not whole else "hhmm" if values.max() < 10_000 else "hhmmss"
        raise column.fault(
            0,
            f'may be a clock\'s reading, since none ends in 60 to 99; set clock = "{clock}" if it is, {_PLAIN}',
        )


def _check_short(columns: list[Column], values: np.ndarray) -> None:
    sample = [cell for column in columns for cell in column.cells[:1000]]
    widths = {len(cell) for cell in sample} if any(re.match(r"0\d", cell) for cell in sample) else set()
    clock = None
    if (values % 1 == 0).all():
        for form, hour in (("hhmm", 100), ("hhmmss", 10_000)):
            padded = widths == {len(form)}
            matters = padded or values.min() // 100 != values.max() // 100
            if matters and _like_clock(values, hour, padded) and (padded or values.max() >= hour):
                clock = clock or form
    elif np.abs(100 * values - (hundredths := np.round(100 * values))).max() < 1e-6:
        written = all(type(cell) is not Number and FORMS["h.mm"].fullmatch(cell) for cell in sample)
        if (written or (hundredths % 10).any()) and _like_clock(hundredths, 100, written and widths == {5}):
            clock = "h.mm"
    if clock:
        raise columns[0].fault(0, f'may be a time of day; set clock = "{clock}" if it is, {_PLAIN}')


def _check_long(columns: list[Column], values: np.ndarray) -> None:
    """Refuse moments that a spreadsheet has rounded, or that are clock times in a form not known here."""
    for column in columns:
        if all(map(_CUT_SHORT.fullmatch, column.cells)):
            raise column.fault(0, f"has lost its last digits in a spreadsheet; export it as text, {_PLAIN}")
    if _sexagesimal(np.floor(values)) and values.max() < 300_000:
        raise columns[0].fault(0, f'may be a time of day; set clock = "hhmmss" if it is, {_PLAIN}')
    minutes = np.unique(values // 100_000)  # if the last three digits are milliseconds
    finer = len(minutes) >= _MANY and minutes[-1] < 2400 and (minutes % 100 < 60).all()
    if _sexagesimal(np.floor(values)) or (finer and _sexagesimal(values // 1000)):
        raise columns[0].fault(
            0, f"may be a date or a time without its colons; write it like 2026-03-31 14:05:00, {_PLAIN}"
        )


def check_plain(columns: list[Column], found: list[np.ndarray]) -> None:
    """Refuse moments that may be clock times, since 0905 less 0855 is not 50."""
    values = np.concatenate(found)
    if np.isfinite(values).all() and values.min() >= 0:
        if values.max() < 300_000:
            _check_short(columns, values)
        _check_long(columns, values)
