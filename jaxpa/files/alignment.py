"""Whether each name stands over its own column, where a header and its rows differ in length."""

import itertools
import re
from collections.abc import Mapping

from ..errors import InputError
from .tables import starts_like_value

_ANNOTATION = re.compile(r"\(.*\)|\[.*\]")
_UNIT = re.compile(r"ms|[smhd]|(?i:secs?|seconds?|mins?|minutes?|hrs?|hours?|days?)")
_BY_POSITION = "or give the column's position, from 1"


def bare_names(header: list[str], width: int) -> list[str]:
    """The header of text in columns, without units such as `(s)` and the mark of a comment, if they are extra."""
    names = [name for name in header if not _ANNOTATION.fullmatch(name)]
    names = names if len(names) >= width else header
    return names[1:] if len(names) > width and names[0] in ("#", "%", "//") else names


def _row_numbers(column: list[str]) -> bool:
    """R and pandas write these without a name above them."""
    numbers = [int(cell) for cell in column if cell.isdecimal() and len(cell) < 10]
    return len(numbers) == len(column) > 1 and all(a < b for a, b in itertools.pairwise(numbers))


def _phrases(cells: list[str]) -> list[str]:
    """The first cell of each value or run of words. A word or an offset after a time is its zone."""

    def continues(before: str, cell: str) -> bool:
        if ":" in before:
            return not starts_like_value(cell) or cell[0] in "+-"
        return not (starts_like_value(before) or starts_like_value(cell))

    return cells[:1] + [cell for before, cell in itertools.pairwise(cells) if not continues(before, cell)]


def _shifted(names: int, rows: list[list[str]], place: int, spaced: bool) -> bool:
    """Whether the cells for which there are no names may stand before the one at `place`, or be part of it."""
    row, numbered = rows[0], _row_numbers([each[0] for each in rows])
    if not spaced:
        return numbered and all(len(each) == names + 1 and each[-1].strip() for each in rows)
    extra = (row[:place] + _phrases(row[place:]))[names:]
    if len(extra) == 1 and _UNIT.fullmatch(extra[0]) and place == names - 1:
        return False
    two_words = any(not any(map(starts_like_value, pair)) for pair in itertools.pairwise(row[:place]))
    return bool(extra) and (numbered or two_words or any(map(starts_like_value, extra)))


def check_name(header: list[str], rows: list[list[str]], place: int, spaced: bool) -> None:
    """Refuse to find a column by the name at `place`, if that may stand over another."""
    name, row = header[place].strip(), rows[0]
    if spaced and len(header) > len(row) and place > 1:
        raise InputError(
            f"the header has {len(header)} words for {len(row)} columns, so it is unclear which is {name!r}; "
            f"put two spaces between the names, {_BY_POSITION}"
        )
    if len(header) < len(row) and _shifted(len(header), rows, place, spaced):
        raise InputError(
            f"the header has fewer names than its rows have cells ({', '.join(row)[:80]}), so it is unclear "
            f"which is {name!r}; name every column and quote a cell with a space, {_BY_POSITION}"
        )


def other_unit(columns: Mapping[int, list[str]], place: int) -> int | None:
    """The first row whose unit of time, which a space cut from the number at `place`, is not the first row's."""
    units = columns.get(place + 1, [])
    if not all(map(_UNIT.fullmatch, set(units))):
        return None
    kinds = [unit if unit == "ms" else unit[0].lower() for unit in units]
    return next((i for i, kind in enumerate(kinds) if kind != kinds[0]), None)
