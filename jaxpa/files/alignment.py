"""Whether each name stands over its own column, where a header and its rows differ in length."""

import itertools
import re
from collections.abc import Mapping

from ..core.errors import InputError
from .tables import starts_like_value

_ANNOTATION = re.compile(r"\(.*\)|\[.*\]")
_UNIT = re.compile(r"ms|[smhd]|(?i:secs?|seconds?|mins?|minutes?|hrs?|hours?|days?)")
_TIME_OF_DAY = re.compile(r"time|zeit|heure|hora", re.IGNORECASE)
_BY_POSITION = "or give the column's position, from 1"


def bare_names(header: list[str], row: list[str]) -> list[str]:
    """The header of text in columns, less the extra words that name no cell of `row`: `#`, `(s)`, `in minutes`."""
    extra = {j for j, name in enumerate(header) if _ANNOTATION.fullmatch(name)}
    for j, (word, unit) in enumerate(itertools.pairwise(header)):
        extra |= {j, j + 1} if word == "in" and _UNIT.fullmatch(unit) else set()
    names = [name for j, name in enumerate(header) if j not in extra or len(header) - len(extra) < len(row)]
    if len(names) > len(row) and names[0] in ("#", "%", "//"):
        del names[0]
    for j, cell in enumerate(row):  # a date and its time are one cell, even under two names
        if len(names) > len(row) and re.search(r"\d \d+:", cell) and _TIME_OF_DAY.search(names[j + 1]):
            del names[j + 1]
    return names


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
    row = rows[0]
    # With row names the next cell would be the one meant, which it is not if it is a word.
    numbered = _row_numbers([each[0] for each in rows]) and starts_like_value(row[place + 1])
    if not spaced:
        return numbered and all(len(each) == names + 1 and each[-1].strip() for each in rows)
    extra = (row[:place] + _phrases(row[place:]))[names:]
    two_words = any(not any(map(starts_like_value, pair)) for pair in itertools.pairwise(row[:place]))
    return bool(extra) and (numbered or two_words or any(map(starts_like_value, extra)))


def check_name(header: list[str], rows: list[list[str]], place: int, spaced: bool) -> None:
    """Refuse to find a column by the name at `place`, if that may stand over another."""
    name, row = header[place].strip(), rows[0]
    if spaced and len(header) > len(row) and place > 1:
        raise InputError(
            f"the header has {len(header)} words for {len(row)} cells ({', '.join(row)[:80]}), so it is unclear "
            f"which is {name!r}; put two spaces between the names, {_BY_POSITION}"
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
