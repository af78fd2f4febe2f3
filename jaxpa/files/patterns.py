"""How the rows of a log keep or break the pattern of the columns beside the times."""

import enum
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from .grid import Grid
from .summary_words import ANY, hint, names_summary

_BLANK, _FIGURE, _WORD = range(3)
_LABELS = 4  # the columns that are searched for labels from top to bottom
_NEAR = 200  # the rows that show a column's pattern


class Look(enum.IntEnum):
    """How much a row looks like a summary, its arithmetic aside."""

    NUMBERED = 0  # it has the next number, or a date or code of its own
    PLAIN = 1
    ODD = 2  # a label seen nowhere else, or a gap
    MARKED = 3  # a summary's label, or no number where all others have one


def _kinds(column: Sequence[str]) -> np.ndarray:
    initials = np.array(column, "U1")
    for i in np.flatnonzero(np.strings.isspace(initials)).tolist():
        initials[i] = column[i].strip()[:1]
    return np.where(initials == "", _BLANK, np.where(np.strings.isdigit(initials), _FIGURE, _WORD))


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell.strip())


def counts_up(cells: Sequence[str]) -> bool:
    """Whether these are numbers or codes such as J7, each one more or each one less than the last."""
    found = [re.fullmatch(r"\D*(\d{1,15})", cell.strip()) for cell in cells]
    numbers = [int(each[1]) for each in found if each]
    return len(numbers) == len(cells) and set(np.diff(numbers).tolist()) in ({1}, {-1})


def _look_in(cell: str, others: list[str], leading: bool, first: bool, foot: bool) -> set[Look]:
    """`leading` columns stand before the times, where a report puts its labels."""
    kinds, shapes = _kinds(others), Counter(map(_shape, others))
    shape, alike = shapes.most_common(1)[0]
    kind, found = _kinds([cell])[0], set()
    if (kinds == kind).mean() <= 0.02:
        uniform = (kinds == kinds[0]).mean() > 0.9
        if uniform and (leading or kinds[0] == _FIGURE) and (kinds[0] != _BLANK or (first and foot)):
            found.add(Look.MARKED if leading or kind == _WORD else Look.ODD)
        elif foot or kinds[0] != _BLANK:  # a label above blanks is how a group begins
            found.add(Look.ODD)
    if kind != _BLANK and cell not in others:
        coded = "0" in shape and alike == len(others)
        if hint(cell) == ANY or (coded and leading and "0" not in _shape(cell)):
            found.add(Look.MARKED)
        elif coded and _shape(cell) == shape and first and not cell.strip().isdecimal():
            found.add(
                Look.NUMBERED if len(set(others)) == len(others) and "." not in shape[:2] else Look.PLAIN
            )
        elif kind == _WORD and all(others) and 2 * len(set(others)) < len(others):
            found.add(Look.ODD)
    return found


class Patterns:
    def __init__(self, grid: Grid, times: Sequence[int]) -> None:
        self.size, self.first_time = len(grid.numbers), min(times)
        self.columns = {j: column for j, column in grid.cells.items() if j not in times}
        self.labels = list(self.columns)[:_LABELS]

    def numbered(self, row: int) -> bool:
        around = slice(max(min(row - 2, self.size - 5), 0), max(row + 3, 5))
        return any(counts_up(self.columns[j][around]) for j in self.labels)

    def look(self, row: int, block: np.ndarray) -> Look:
        """How `row` looks beside the rows of `block`."""
        near = (block[-_NEAR:] if row > block[-1] else block[:_NEAR]).tolist()
        found = {Look.NUMBERED} if self.numbered(row) else set()
        for j, column in self.columns.items():
            others = [column[i] for i in near]
            if names_summary(column[row]) and column[row] not in others:
                return Look.MARKED
            found |= _look_in(
                column[row], others, j < self.first_time or j == self.labels[0] == 1, j == 0, row > block[-1]
            )
            if j == 0 and column[row].isdecimal() and all(map(str.isdecimal, others)):
                # A ticket number in the range of the others is no sum of them, nor a count.
                ids = [float(each) for each in others]
                if len({*ids, float(column[row])}) > len(ids) and min(ids) > 2 * len(block):
                    found |= (
                        {Look.NUMBERED} if min(ids) / 1.5 < float(column[row]) < 1.5 * max(ids) else set()
                    )
        return Look.NUMBERED if Look.NUMBERED in found else max(found, default=Look.PLAIN)

    def claims(self, row: int) -> set[str]:
        """The statistics that labels of `row` name, though they could be names: Max, Min."""
        cells = [(column[row], column) for column in self.columns.values() if hint(column[row])]
        return {hint(cell) or ANY for cell, column in cells if column.count(cell) == 1}

    def families(self) -> Iterator[tuple[np.ndarray, Look, str]]:
        """Sets of rows that stand out in the same way, as subtotals do, and the statistic that they may hold."""
        for j in self.labels:
            column, kinds = self.columns[j], _kinds(self.columns[j])
            counts = np.bincount(kinds, minlength=3)
            for kind in np.flatnonzero((counts > 0) & (counts <= self.size / 2)):
                if counts[_BLANK] > counts[kind]:  # labels that open their groups
                    yield np.flatnonzero(kinds == kind), Look.PLAIN, "sum"
                    continue
                yield np.flatnonzero(kinds == kind), Look.MARKED if j < self.first_time else Look.ODD, ANY
            if not counts[_WORD] or len(set(column[:5000])) > 2500:
                continue
            seen = Counter(column)
            hints = {cell: name for cell in seen if (name := hint(cell))} if len(seen) < 5000 else {}
            hinted = {cell for cell in hints if hints[cell] == ANY}
            lone = {cell for cell, count in seen.items() if count == 1}
            groups = [(hinted, Look.MARKED, ANY), (lone, Look.ODD, ANY)]
            groups += [({cell}, Look.MARKED, hints[cell]) for cell in hints if seen[cell] > 1][:_LABELS]
            for cells, look, statistic in groups:
                if 0 < sum(map(seen.__getitem__, cells)) <= self.size / 2:
                    yield np.flatnonzero(np.fromiter(map(cells.__contains__, column), bool)), look, statistic

    def group(self, place: int, row: int, block: np.ndarray) -> np.ndarray:
        """The rows of `block` that have the same label as `row`, in the column at `place`."""
        column = self.columns[place]
        return block[np.array([column[i] == column[row] for i in block.tolist()], bool)]
