"""Rows of text cells from CSV, TSV, text in columns, or a workbook."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..core.errors import InputError
from .text import decode
from .workbook import Merged, sheet_rows

Row = tuple[int, list[str]]  # its number in the file, and its cells

_COMMA_NUMBER = re.compile(
    r"[-+]?[\d.]*\d(,\d+)?([eE][-+]?\d+)?|\d{1,3}(,\d{3})+(\.\d+)?|[\d/.T -]*\d+:\d\d(:\d\d)?(,\d+)?"
)
# In text columns, a date with its time is one cell.
_TOKEN = re.compile(r'"[^"]*"|(?:\d+[-/.]\d+[-/.]\d+ )?\d+:\d\d\S*(?: [AaPp][Mm])?(?: [-+]\d\d:?\d\d)?|\S+')
_SAMPLE = 400


class Table(NamedTuple):
    rows: Iterator[Row]  # blank ones left out
    delimiter: str | None  # " " for text in columns, None for a workbook or a single column
    merged: Merged | None = None


def starts_like_value(cell: str) -> bool:
    return bool(
        re.match(r"""['="]*[-+−]?[.,]?\d|[A-Z][a-z]+\.?,? (\d\d?\b|[A-Z][a-z]+ \d).*\d{4}""", cell.strip())
    )


def _sample(text: str) -> list[str]:
    head, tail = text[: 2**16].split("\n"), text[2**16 :][-(2**16) :].split("\n")[1:]
    lines = [line for line in (head[:-1] if len(text) > 2**16 else head) if line.strip()][:_SAMPLE]
    return lines + [line for line in tail if line.strip()][-_SAMPLE:]


def _has_value(line: str) -> bool:
    return any(map(starts_like_value, re.split(r'[\t;|, "]+', line)))


def _first_row(lines: list[str]) -> int:
    """The first line with a value, other than a title such as `Week 12` above a line of names."""
    valued = [i for i, line in enumerate(lines) if _has_value(line)]
    for i, following in itertools.pairwise(valued):
        if starts_like_value(lines[i]) or re.search(r"[\t;|,]", lines[i]):
            break
        if following > i + 1:
            return following
    return valued[0] if valued else 0


def _commas_in_numbers(lines: list[str]) -> bool:
    """Whether each comma may be a number's own, or is one in prose, as in `late, again`."""
    words = [word for line in lines for word in _TOKEN.findall(line) if "," in word and word[0] != '"']
    numbers = [word for word in words if not re.fullmatch(r"[^\W\d]+,", word)]
    quoted = any(re.search(r'",|,"', line) for line in lines)
    return bool(numbers) and not quoted and all(map(_COMMA_NUMBER.fullmatch, numbers))


def _comma_is_decimal(above: list[str], data: list[str], second_column: bool, decimal: str | None) -> bool:
    """Whether lines such as `1,5` or `cut 1,5` hold one number or two."""
    bare = all(_COMMA_NUMBER.fullmatch(token) for line in data for token in line.split())
    if not (bare or _commas_in_numbers(data)) or (above and "," in above[-1]):
        return False
    if decimal == "," or (bare and (above or any("," not in line or " " in line.strip() for line in data))):
        return True
    if above and len(above[-1].split()) > 1 and all("  " in line.strip() for line in data):
        return True
    single = all(len(_TOKEN.findall(line)) == 1 for line in data)  # as is 2026-03-29 08:55:00,12
    if (second_column and (bare or single)) or decimal == ".":
        return False
    raise InputError(
        f'{data[0].strip()!r} may be one number or two columns; set decimal = "," for one or "." for two'
    )


def _delimiter(lines: list[str], second_column: bool, decimal: str | None) -> str | None:
    first = _first_row(lines)
    body = lines[first:][len(lines[first:]) // 3 :]  # a title with a number in it stays out of the vote
    for delimiter in "\t;|,":
        split = sum(delimiter in re.sub(r'"[^"]*"', "", line) for line in body)
        if split > len(body) / 2:
            if delimiter == ",":
                # A title with a number in it is no row, if the rows begin with their numbers.
                data = [line for line in lines[first:] if starts_like_value(line.strip('"'))]
                data = data if len(data) >= len(body) else lines[first:]
                if _comma_is_decimal(lines[: lines.index(data[0])], data, second_column, decimal):
                    break
            return delimiter
    spaced = [line for line in body if len(_TOKEN.findall(line)) > 1]
    thousands = all(re.fullmatch(r"\d{1,3}([ \xa0\u202f]\d{3})+([.,]\d+)?", line.strip()) for line in spaced)
    named_month = all(
        re.search(r"\b(Jan|Feb|Mar|Apr|May|Ju[nl]|Aug|Sep|Oct|Nov|Dec)", line) for line in spaced
    )
    return (
        " "
        if 2 * len(spaced) >= len(body) > 0
        and not named_month
        and not (thousands and len(spaced) < len(body))
        else None
    )


def _text_rows(text: str, delimiter: str | None) -> Iterator[Row]:
    if delimiter in (None, " "):
        for number, line in enumerate(text.split("\n"), 1):
            if line := line.strip():
                cells = [line] if delimiter is None else _TOKEN.findall(line)
                if delimiter and not any(map(starts_like_value, cells)) and "  " in line:
                    cells = re.split(r"\s{2,}", line)  # names may hold single spaces
                yield number, [cell.strip('"') for cell in cells]
        return
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if "".join(cells).strip():
                if "\n" in cells[-1] and cells[-1].count(delimiter) >= len(cells):
                    raise csv.Error("a quotation mark is never closed")
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"row {reader.line_num}: {error}; mend its quotation marks") from None


def open_table(
    data: bytes,
    names: Sequence[str],
    second_column: bool,
    sheet: str | int | None,
    encoding: str | None,
    decimal: str | None,
) -> Table:
    """`names` must appear in the file, and `second_column` says that a column after the first is wanted."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        rows, merged = sheet_rows(data, sheet, names)
        return Table(rows, None, merged)
    text = decode(data, encoding, names)
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):
        return Table(_text_rows(text[declared.end() :], declared[1]), declared[1])
    delimiter = _delimiter(_sample(text), second_column, decimal)
    return Table(_text_rows(text, delimiter), delimiter)
