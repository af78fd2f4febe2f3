"""Rows of text cells from a workbook, true to what each cell holds and not to how it is shown."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from .. import limits
from ..errors import InputError, unknown
from .cells import Number
from .text import fold

Cells = list[list[Any]]

# Calamine wraps a negative time, or one that rounds to 24 hours, around midnight, and leaves an error empty.
_LOST = re.compile(rb'v>(?:-|0\.99999999)|t="e"')


def _text(cell: Any) -> str:
    if type(cell) in (float, int):
        return Number(int(cell) if float(cell).is_integer() else cell)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{'-' * (cell.days < 0)}{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    return str(cell)


def _unformatted(data: bytes) -> io.BytesIO | None:
    """A copy in which times are bare numbers and errors are text, if there is one that would be lost."""
    source, copy = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    names = source.namelist()
    if not any(_LOST.search(source.read(name)) for name in names if "worksheets/" in name):
        return None
    with zipfile.ZipFile(copy, "w") as target:
        for name in names:
            if not name.endswith("styles.xml"):
                part = source.read(name)
                target.writestr(name, part.replace(b' t="e"', b' t="str"') if "worksheets/" in name else part)
    copy.seek(0)
    return copy


def _restore(rows: Cells, bare: Cells) -> None:
    for row, bare_row in zip(rows, bare, strict=False):
        for j, (cell, held) in enumerate(zip(row, bare_row, strict=False)):
            if cell == "":
                row[j] = held
            elif isinstance(cell, datetime.time) and isinstance(held, float):
                row[j] = datetime.timedelta(milliseconds=round(held * 86_400_000))


def _long_times(rows: Cells) -> None:
    """Among times, one of 24 hours or more comes as a date early in the workbook's calendar."""
    for j in range(len(rows[0])):
        kinds = {type(row[j]) for row in rows}
        if kinds & {datetime.time, datetime.timedelta} and kinds & {datetime.date, datetime.datetime}:
            for row in rows:
                if isinstance(row[j], datetime.date) and row[j].year <= 1904:
                    moment = datetime.datetime.fromisoformat(row[j].isoformat())
                    # Spreadsheets count a 29 February 1900, which never was.
                    zero = (1904, 1, 1) if moment.year == 1904 else (1899, 12, 30 + (str(moment) < "1900-03"))
                    row[j] = moment - datetime.datetime(*zero)


def _fill_merged(rows: Cells, ranges: list[tuple[tuple[int, int], tuple[int, int]]]) -> None:
    """Downwards only, lest a title pass for a header. An empty row is part of the one above, and stays empty."""
    fills = [
        (row, left, rows[top][left])
        for (top, left), (bottom, _) in ranges
        for row in rows[top + 1 : bottom + 1]
        if left < len(row) and any(cell != "" for cell in row)
    ]
    for row, j, cell in fills:
        row[j] = cell


def _choose(sheets: dict[str, Cells], names: Sequence[str]) -> str | None:
    filled = [title for title, rows in sheets.items() if rows]
    named = [
        t for t in filled if set(map(fold, names)) <= {fold(cell) for row in sheets[t][:100] for cell in row}
    ]
    if len(choices := named or filled) > 1:
        raise InputError(f"it has several sheets that could be meant ({', '.join(choices)}); set sheet")
    return choices[0] if choices else None


def _cells(data: bytes, sheet: str | int | None, names: Sequence[str]) -> Cells:
    from python_calamine import CalamineWorkbook

    zipped = data.startswith(b"PK")
    if (
        zipped
        and sum(i.file_size for i in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 4 * limits.LOG_BYTES
    ):
        raise InputError(
            f"it unpacks to over {4 * limits.LOG_BYTES >> 20} MiB, the limit; keep only what you need"
        )
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    titles = [t for i, t in enumerate(book.sheet_names, 1) if sheet in (None, i) or fold(sheet) == fold(t)]
    if not titles:
        raise unknown("sheet", sheet, book.sheet_names)
    sheets = {title: book.get_sheet_by_name(title) for title in titles}
    cells = {title: each.to_python(skip_empty_area=False) for title, each in sheets.items()}
    if (title := _choose(cells, names)) is None:
        return []
    rows = cells[title]
    if zipped and (copy := _unformatted(data)):
        bare = CalamineWorkbook.from_filelike(copy).get_sheet_by_name(title)
        _restore(rows, bare.to_python(skip_empty_area=False))
    _long_times(rows)
    _fill_merged(rows, sheets[title].merged_cell_ranges or [])
    return rows


def sheet_rows(data: bytes, sheet: str | int | None, names: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its number, of `sheet` or of the one that has `names`."""
    from python_calamine import CalamineError

    try:
        rows = _cells(data, sheet, names)
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"it is no readable workbook ({error}); save it again as xlsx or CSV") from None
    for number, row in enumerate(rows, 1):
        if "".join(cells := [_text(cell) for cell in row]).strip():
            yield number, cells
