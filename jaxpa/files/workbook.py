"""Rows of text cells from a workbook, true to what each cell holds and not to how it is shown."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

from ..core import limits
from ..core.errors import InputError, unknown
from .cells import Number
from .text import fold

Cells = list[list[Any]]
Merged = dict[tuple[int, int], int]  # from a filled cell's row number and place to the number of its top row

# Calamine wraps a negative time, or one that rounds to 24 hours, around midnight, and leaves an error empty.
_LOST = re.compile(rb'v>(?:-|0\.99999999)|t="e"')
# A program that writes a formula leaves its value out. One over a range is a total, and may stay empty.
_UNCOMPUTED = re.compile(rb'(<c(?: [rs]="\w+")*)><f>([^<:]*)</f>(?:<v></v>|<v ?/>)?(?=</c>)')


def _text(cell: Any) -> str:
    if type(cell) in (float, int):
        return Number(int(cell) if float(cell).is_integer() else cell)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell.total_seconds()), 60)
        return f"{'-' * (cell.days < 0)}{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    return str(cell)


def _unformatted(data: bytes) -> io.BytesIO | None:
    """A copy in which times are bare numbers, and errors and bare formulas are text, if any would be lost."""
    source, copy = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    names = source.namelist()
    sheets = (source.read(name) for name in names if "worksheets/" in name)
    if not any(_LOST.search(part) or (b"<f>" in part and _UNCOMPUTED.search(part)) for part in sheets):
        return None
    with zipfile.ZipFile(copy, "w") as target:
        for name in names:
            if not name.endswith("styles.xml"):
                part = source.read(name)
                if "worksheets/" in name:
                    part = _UNCOMPUTED.sub(rb'\1 t="str"><v>=\2</v>', part.replace(b' t="e"', b' t="str"'))
                target.writestr(name, part)
    copy.seek(0)
    return copy


def _restore(rows: Cells, bare: Cells) -> None:
    rows.extend([] for _ in bare[len(rows) :])  # cells that seemed empty may lie beyond the others
    width = max(map(len, rows[:1] + bare[:1]), default=0)
    for row in rows:
        row.extend([""] * (width - len(row)))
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


def _fill_merged(rows: Cells, ranges: list[tuple[tuple[int, int], tuple[int, int]]]) -> Merged:
    """Downwards only, lest a title pass for a header. An empty row is part of the one above, and stays empty."""
    merged = {
        (number, left): top + 1
        for (top, left), (bottom, _) in ranges
        for number, row in enumerate(rows[top + 1 : bottom + 1], top + 2)
        if left < len(row) and any(cell != "" for cell in row)
    }
    for (number, j), top in merged.items():
        rows[number - 1][j] = rows[top - 1][j]
    return merged


def _choose(sheets: dict[str, Cells], names: Sequence[str]) -> str | None:
    filled = [title for title, rows in sheets.items() if rows]
    named = [
        t for t in filled if set(map(fold, names)) <= {fold(cell) for row in sheets[t][:100] for cell in row}
    ]
    if len(choices := named or filled) > 1:
        raise InputError(f"it has several sheets that could be meant ({', '.join(choices)}); set sheet")
    return choices[0] if choices else None


def _cells(data: bytes, sheet: str | int | None, names: Sequence[str]) -> tuple[Cells, Merged]:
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
        return [], {}
    rows = cells[title]
    if zipped and (copy := _unformatted(data)):
        bare = CalamineWorkbook.from_filelike(copy).get_sheet_by_name(title)
        _restore(rows, bare.to_python(skip_empty_area=False))
    _long_times(rows)
    return rows, _fill_merged(rows, sheets[title].merged_cell_ranges or [])


def sheet_rows(
    data: bytes, sheet: str | int | None, names: Sequence[str]
) -> tuple[Iterator[tuple[int, list[str]]], Merged]:
    """The rows that are not blank, each with its number, of `sheet` or of the one that has `names`."""
    from python_calamine import CalamineError

    try:
        rows, merged = _cells(data, sheet, names)
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"it is no readable workbook ({error}); save it again as xlsx or CSV") from None
    texts = enumerate(([_text(cell) for cell in row] for row in rows), 1)
    return ((number, cells) for number, cells in texts if "".join(cells).strip()), merged
