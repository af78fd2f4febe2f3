"""The rows of a log that `where` and `fill_down` keep."""

from typing import Any

import numpy as np

from ..core.errors import InputError, located
from . import summaries
from .grid import Grid
from .text import fold
from .workbook import Merged

_AS_ABOVE = {"", '"', "''", "〃", "”", "ditto"}


def _bare(value: Any) -> str:
    return fold(value).strip(" .,;:'\"")


def _same(cell: str, wanted: Any) -> bool:
    if fold(cell) == fold(wanted):
        return True
    try:
        return float(cell.replace(",", ".")) == float(wanted)
    except (ValueError, TypeError):
        pass
    if _bare(cell) == _bare(wanted) != "":  # to skip such a row would lose it unseen
        raise InputError(f"{cell.strip()!r} differs from {wanted!r} only in punctuation; make them alike")
    return False


def _matches(grid: Grid, place: int, wanted: Any, among: np.ndarray) -> np.ndarray:
    column, same = grid.cells[place], dict[str, bool]()
    for i in np.flatnonzero(among).tolist():
        if column[i] not in same:
            with located(f"row {grid.numbers[i]}"):
                same[column[i]] = _same(column[i], wanted)
    return among & np.fromiter(map(same.get, column), bool, len(column))


def _kept(grid: Grid, filters: list[tuple[int, Any]]) -> np.ndarray:
    kept = np.ones(len(grid.numbers), bool)
    for place, wanted in filters:
        kept = _matches(grid, place, wanted, kept)
    return kept


def _filled(column: list[str]) -> list[str]:
    """The same list if it has no blanks."""
    if not (blanks := {cell for cell in set(column) if cell.strip().lower() in _AS_ABOVE}):
        return column
    label = ""
    return [label := label if cell in blanks else cell for cell in column]


def select(
    grid: Grid, filters: list[tuple[int, Any]], fill_down: bool | None, times: list[int], check_totals: bool
) -> Grid:
    """`filters` pairs a column's place with the value wanted in it. The columns at `times` are to be read."""
    kept = plain = _kept(grid, filters)
    fills = {j: _filled(grid.cells[j]) for j, wanted in filters if fill_down or fold(wanted)}
    if fill_down is not False and any(fills[j] is not grid.cells[j] for j in fills):
        filled = grid._replace(cells=grid.cells | fills)
        kept = _kept(filled, filters)
        doubtful = np.flatnonzero(kept & ~plain).tolist()
        # A total of the whole table has a blank label too, and belongs to no group.
        totals = summaries.find(filled if fill_down else grid, times) if doubtful and check_totals else []
        if fill_down:
            summaries.refuse(filled, [each for each in totals if kept[each.row]])
            grid = filled
        else:
            sure = {each.row for each in totals if each.sure}
            for i in (i for i in doubtful if i not in sure):
                j = next(j for j in fills if fills[j][i] != grid.cells[j][i])
                raise InputError(
                    f"row {grid.numbers[i]}, column {grid.name(j)}: a blank under {fills[j][i].strip()!r} may mean "
                    "the same again; set fill_down = true (--fill-down) if it does, or false (--no-fill-down)"
                )
            kept = plain
    if not kept.any():
        asked = ", ".join(f"{wanted!r} in column {grid.name(j)}" for j, wanted in filters)
        seen = ", ".join(repr(cell) for j, _ in filters for cell in list(dict.fromkeys(grid.cells[j]))[:10])
        raise InputError(f"no row has {asked}; the values there include {seen}")
    return grid.only(kept)


def without_repeats(grid: Grid, merged: Merged, times: list[int], fill_down: bool | None) -> Grid:
    """A time that is merged over several rows may be that of one job, or of each job in a batch."""
    if fill_down or not any(j in times for _, j in merged):
        return grid
    firsts = dict[tuple[int, ...], int]()
    for i, number in enumerate(grid.numbers.tolist()):
        first = firsts.setdefault(tuple(merged.get((number, j), number) for j in times), i)
        if first != i and fill_down is None:
            raise InputError(
                f"row {number}, column {grid.name(times[0])}: the cell is merged with row {grid.numbers[first]}; "
                "set fill_down = true (--fill-down) to count it on each row, or false (--no-fill-down) to count it once"
            )
    return grid.only(np.isin(np.arange(len(grid.numbers)), list(firsts.values())))
