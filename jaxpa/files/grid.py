"""The columns of a table, under its header."""

import itertools
import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError, check_whole, unknown
from . import alignment, cells, dates, tables, zones
from .cells import Column
from .tables import Row
from .text import fold

_MISSING = re.compile(r"n/?a|nan|null|none|-+|\?|[-+]?inf(inity)?|#[a-z/0]+[!?]?")
_TIME_SUFFIX = re.compile(rf"{dates.HALF}|{zones.ZONE}")
_HEAD = 200
_BESIDE = 12  # so many columns are kept though nobody asked, since they help to tell a row of totals
Key = str | int


class Grid(NamedTuple):
    header: list[str]
    numbers: np.ndarray  # of the rows, in the file
    cells: dict[int, list[str]]  # by the column's place, from 0

    def name(self, place: int) -> str:
        return repr(self.header[place].strip()) if place < len(self.header) else str(place + 1)

    def only(self, kept: np.ndarray) -> "Grid":
        chosen = kept.tolist()
        columns = {j: list(itertools.compress(column, chosen)) for j, column in self.cells.items()}
        return Grid(self.header, self.numbers[kept], columns)

    def column(self, place: int) -> Column:
        column = Column(self.name(place), self.numbers, list(map(cells.clean, self.cells[place])))
        if "" in column.cells:
            raise column.fault(column.cells.index(""), "is an empty cell; fill it in or remove the row")
        if formula := next((cell for cell in column.cells if cell[0] == "="), None):
            raise column.fault(
                column.cells.index(formula), "is a formula with no value; open and save it in a spreadsheet"
            )
        return column


def _is_value(cell: str) -> bool:
    return (tables.starts_like_value(cell) and not re.search(r"[^\W\dTZe]{4}", cell.split(" ")[-1])) or bool(
        _MISSING.fullmatch(fold(cell))
    )


def _find_header(head: list[Row], keys: list[Key], spaced: bool) -> tuple[int, list[str]]:
    """The number of rows above the data, and the names in the last of them."""
    names = {fold(key) for key in keys if isinstance(key, str)}
    matches = [i for i, (_, row) in enumerate(head) if names and names <= set(map(fold, row))]
    if matches:
        at = matches[0]
        while at + 1 in matches:  # the title may repeat the column's name
            at += 1
        return at + 1, head[at][1]
    valued = [{j for j, cell in enumerate(row) if _is_value(cell)} for _, row in head]
    # In a short log, a title that a blank line sets apart could outvote the data.
    below = max(
        (i for i in range(1, len(head)) if head[i][0] > head[i - 1][0] + 1 and not any(valued[: i + 1])),
        default=0,
    )
    usual = max(valued[len(valued) // 2 :], key=lambda places: (valued[below:].count(places), bool(places)))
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
    # A space in a label moves a row's values to other places. That must not make a title of it.
    while (
        spaced
        and 0 < first < len(head)
        and len(valued[first - 1]) >= len(usual)
        and head[first][0] == head[first - 1][0] + 1
    ):
        first -= 1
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
    if not found and key.isdecimal() and len(key) < 20:  # int refuses thousands of digits
        return _position(int(key), header, filled)
    if not found:
        raise (
            unknown("column", key, shown)
            if shown
            else InputError(f"it has no header with {key!r}; give a position, from 1")
        )
    return found[0]


def _rejoin_times(grid: Grid, place: int, named: bool, width: int) -> None:
    """In text in columns, a space cuts a time from its zone, and may cut a date from its time."""
    column, end = grid.cells[place], place + 1
    dated = dates.is_time(column[0]) or (len(column[0]) == 8 and dates.day(column[0], "ymd") is not None)
    while dated and end in grid.cells and _TIME_SUFFIX.fullmatch(grid.cells[end][0]):
        suffixes = set(grid.cells[end])
        known = any(zones.offset(each.upper(), ()) is not None for each in suffixes)
        if not all(map(_TIME_SUFFIX.fullmatch, suffixes)) or not (
            known or len(grid.header) < width or re.fullmatch(dates.HALF, grid.cells[end][0])
        ):
            break
        if grid.header and len(grid.header) >= width and grid.cells[end][0][0] in "+-":
            break  # a column of signed numbers, with a name of its own
        column = list(map(" ".join, zip(column, grid.cells[end], strict=True)))
        end += 1
    grid.cells[place] = column
    if (
        dated
        and named
        and end < width
        and len(grid.header) < width - (end - place - 1)
        and (":" not in column[0] or len(grid.header) == place + 1)
    ):
        raise InputError(
            f"row {grid.numbers[0]} has more cells than the header has names, so {grid.cells[end][0]!r} may "
            f"belong to {column[0]!r}; put quotation marks around the whole, or name every column"
        )


def read_grid(
    table: tables.Table, keys: Sequence[Key | None], others: Sequence[Key]
) -> tuple[Grid, list[int]]:
    """The rows of data, and the places of `keys`, which hold the times, and then of `others`."""
    head, spaced = list(itertools.islice(table.rows, _HEAD)), table.delimiter == " "
    above, header = (
        _find_header(head, [key for key in (*keys, *others) if key is not None], spaced) if head else (0, [])
    )
    if above == len(head):
        raise InputError("it has no row of data; check that it is the right file")
    if spaced:
        header = alignment.bare_names(header, head[above][1])
    filled = sorted({j for _, row in head[above:] for j, cell in enumerate(row) if _is_value(cell)}) or [0]
    places = [_position(key, header, filled) for key in (*keys, *others)]
    # Cells beyond a header, or missing from text in columns, would shift the others.
    width = (
        len(header)
        if len(header) >= len(head[above][1]) - (table.delimiter == ",") > 0 and table.delimiter != " "
        else len(head[above][1])
    )
    suffixes = [j + after for j in places for after in (1, 2) if spaced and j + after < width]
    held = sorted({*range(min(width, _BESIDE)), *places, *suffixes})
    pick = operator.itemgetter(*held) if held[-1] >= len(held) else operator.itemgetter(slice(len(held)))
    numbers, flat = [], list[str]()  # one list, for a million would keep the garbage collector busy
    for number, row in itertools.chain(head[above:], table.rows):
        if len(row) != width and (spaced or "".join(row[width:]).strip()):
            raise InputError(
                f"row {number} has {len(row)} cells, not {width}; fill an empty one, or quote one with a separator"
            )
        if len(row) <= held[-1]:
            flat.extend(row[j] if j < len(row) else "" for j in held)
        else:
            flat.extend(pick(row))
        numbers.append(number)
    grid = Grid(header, np.array(numbers), {j: flat[k :: len(held)] for k, j in enumerate(held)})
    for key, place in zip(keys, places, strict=False):
        named = isinstance(key, str) and not key.isdecimal()
        if spaced:
            _rejoin_times(grid, place, named, width)
        if named:
            alignment.check_name(header, [row for _, row in head[above:]], place, spaced)
        if spaced and not (named and len(header) == width) and (i := alignment.other_unit(grid.cells, place)):
            raise InputError(
                f"row {numbers[i]} is in {grid.cells[place + 1][i]!r} and row {numbers[0]} in "
                f"{grid.cells[place + 1][0]!r}; write all times in one unit"
            )
    return grid, places
