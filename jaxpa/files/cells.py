"""A column of text cells as numbers. What is ambiguous is refused, not guessed."""

import re
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’\xa0\u202f]\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}
_NARROW = {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # full-width digits and signs


class Number(str):
    """A workbook's numeric cell. Its point is a decimal point, whatever mark the text cells use."""

    __slots__ = ()


class Column(NamedTuple):
    name: str
    rows: np.ndarray
    cells: list[str]

    def fault(self, i: int, problem: str) -> InputError:
        return InputError(f"row {self.rows[i]}, column {self.name}: {self.cells[i][:60]!r} {problem}")


def clean(cell: str) -> str:
    """Without the spaces, and the marks by which a spreadsheet keeps a number as text."""
    if type(cell) is Number:
        return cell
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
        if ("," in cell or "." in cell) and type(cell) is not Number:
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
        cell if (mark == "." and _PLAIN.fullmatch(cell)) or type(cell) is Number else _as_plain(cell, mark)
        for cell in column.cells
    ]
    if None in plain:
        raise column.fault(
            plain.index(None), f"is not a number with the decimal mark {mark!r}; correct it or remove the row"
        )
    values = np.array(plain, float)
    for i in np.flatnonzero(np.isinf(values))[:1]:
        raise column.fault(i, "is too large; correct it or remove the row")
    return values
