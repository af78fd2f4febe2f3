"""Rows of totals among the observations. The more a row looks like one, the less its arithmetic must prove."""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from .coincidence import chances, step
from .grid import Grid
from .patterns import Look, Patterns, counts_up
from .summary_words import ANY, names_summary

# The chance of a coincidence below which a row is refused: at an end of the log, and within it.
_AT_END = {Look.MARKED: 0.45, Look.ODD: 0.02, Look.PLAIN: 0.009, Look.NUMBERED: 1e-7}
_WITHIN = {Look.MARKED: 0.02, Look.ODD: 0.002, Look.PLAIN: 2e-4, Look.NUMBERED: 1e-9}
_MISS = 10  # a row that should add up, and does not, makes a coincidence so many times likelier
_FOOT = 8  # the most summary rows at one end
_GROUPS = 8  # the subtotals that are checked
_LONG = 20_000  # in a longer log the times are proof enough, and other columns are not added up
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?")


class Summary(NamedTuple):
    row: int  # from 0, in the grid
    reason: str
    sure: bool = False  # enough to pass over the row without asking


def _amount(cell: str) -> float:
    """A cell's number, read leniently: a wrong reading only fails to add up."""
    cell = cell.strip()
    if match := _CLOCK.fullmatch(cell):
        return 3600 * float(match[1]) + 60 * float(match[2]) + float(match[3] or 0)
    if re.fullmatch(r"[\d., '’\xa0\u202f]+", cell):
        with contextlib.suppress(ValueError):
            whole, _, part = re.sub(r"[^\d.]", "", cell.replace(",", ".")).rpartition(".")
            return float(f"{whole.replace('.', '')}.{part}" if _ else part)
    return math.nan


def _amounts(column: list[str]) -> np.ndarray:
    try:
        return np.array(column, float)
    except ValueError:
        if all(math.isnan(_amount(cell)) for cell in column[:: len(column) // 20 + 1]):
            return np.full(len(column), np.nan)
        known = {cell: _amount(cell) for cell in set(column)}
        return np.array([known[cell] for cell in column])


class _Search:
    def __init__(self, grid: Grid, places: Sequence[int], found: list[np.ndarray] | None) -> None:
        self.patterns, self.rows = Patterns(grid, places), np.arange(len(grid.numbers))
        self.ends = found or [_amounts(grid.cells[j]) for j in places]
        self.times = self.ends[0] - self.ends[1] if len(places) > 1 else self.ends[0]
        self.clocked = ":" in grid.cells[places[0]][0]
        short = self.patterns.columns.values() if len(self.rows) <= _LONG else ()
        amounts = [_amounts(column) for column in short if not counts_up(column)]
        self.others = [each for each in amounts if np.isfinite(each).mean() > 0.5]

    def chances(self, row: int, block: np.ndarray, marked: bool) -> dict[str, float]:
        """For each statistic of `block` that `row` holds, the chance that it does so by accident."""
        found = chances(self.times[row], self.times[block], self.clocked)
        if len(self.ends) > 1:
            end, start = (chances(each[row], each[block]) for each in self.ends)
            if "maximum" in end and "minimum" in start:
                found["span"] = end["maximum"] * start["minimum"]
        beside = [chances(each[row], each[block]) for each in self.others]
        for name in {*found, "sum"}:
            # A set, since a column that is a multiple of another has the same chance, and proves no more.
            shared = {f"{each[key]:.6g}" for each in beside for key in {name, "sum"} if key in each}
            own = found.get(name, 3)  # the time may be a weighted mean
            if shared and (name in ("sum", "mean") or marked):
                found[name] = math.prod(map(float, shared | {f"{own:.6g}"}))
        return found if marked else {name: found[name] for name in found.keys() & {"sum", "mean", "span"}}

    def at_end(self, rows: np.ndarray) -> list[Summary]:
        """Summaries of all the rest, among the last of `rows`."""
        for count in range(1, min(_FOOT, len(rows) - 2) + 1):
            foot, block = rows[-count:].tolist(), np.sort(rows[:-count])
            look = self.patterns.look(foot[0], block)
            if look > Look.NUMBERED and foot[0] > block[-1] and (claims := self.patterns.claims(foot[0])):
                own = self.chances(foot[0], block, True)
                for name in claims.intersection(own) if count == 1 or self.patterns.claims(foot[-1]) else ():
                    if own[name] < _AT_END[Look.MARKED]:
                        return [Summary(foot[0], f"it holds the {name} of the other rows")]
            if count > 1 and look < Look.ODD and not self.chances(foot[0], block, False):
                continue
            # Each statistic is given once, so further rows must add up in other ways.
            chance, found, used = 1.0, [], set[str]()
            for row in foot:
                own = self.chances(row, block, look >= Look.ODD or row != foot[0])
                if fresh := own.keys() - used:
                    name = min(sorted(fresh), key=own.__getitem__)
                    chance *= own[name] * (1 if row == foot[0] else _MISS)
                    used.add(name)
                    sure = name == "sum" and own[name] < _AT_END[Look.PLAIN]
                    found.append(Summary(row, f"it holds the {name} of the other rows", sure))
                else:
                    chance *= _MISS
            if count > 1:
                look = min(self.patterns.look(row, block) for row in foot) if found else look
                chance *= 1 if look == Look.MARKED else _MISS
            if chance < _AT_END[look]:
                return found
        return []

    def _blocks(
        self, cluster: np.ndarray, above: np.ndarray, below: np.ndarray, rest: np.ndarray
    ) -> Iterator[tuple[object, int, np.ndarray]]:
        """The rows that each of `cluster` may sum up, each with a key for the way in which they were chosen."""
        for row in cluster[:_FOOT].tolist():
            yield "above", row, above
            yield "below", row, below
            for j in self.patterns.labels[:2] if len(rest) <= _LONG else ():
                yield ("alike", j), row, self.patterns.group(j, row, rest)
                if len(above):
                    yield ("last above", j), row, self.patterns.group(j, above[-1], above)

    def in_family(self, family: np.ndarray, look: Look, statistic: str) -> list[Summary]:
        """Subtotals: rows that stand out alike, and hold the same statistic of the rows next to them."""
        rest = np.delete(self.rows, family)
        starts = np.flatnonzero(np.diff(family, prepend=-2) > 1)[: _GROUPS + 2]
        clusters = np.split(family, starts[1:])
        edges = [0, *np.searchsorted(rest, family[starts]), len(rest)]
        tallies = defaultdict[tuple[object, str], dict[int, tuple[float, int]]](dict)
        lone = 0
        for k, cluster in enumerate(clusters[:_GROUPS]):
            above, below = rest[edges[k] : edges[k + 1]], rest[edges[k + 1] : edges[k + 2]]
            lone += len(above) == 1 and self.times[above[0]] == self.times[cluster[0]]
            for way, row, block in self._blocks(cluster, above, below, rest):
                for name, chance in self.chances(row, block, True).items():
                    tallies[way, name][k] = min((chance, row), tallies[way, name].get(k, (1.0, row)))
        for (_, name), hits in sorted(tallies.items(), key=lambda each: each[0][1] != "sum"):
            misses = max(min(len(clusters), _GROUPS) - len(hits) - lone, 0)
            chance = math.prod(each for each, _ in hits.values()) * _MISS**misses
            rows = [row for _, row in hits.values()]
            limit = _WITHIN[Look.NUMBERED if all(map(self.patterns.numbered, rows)) else look]
            if name != "sum":  # far commoner by accident
                limit *= 0.5 if len(hits) > 1 and not misses else 1e-3
            if chance < limit and misses <= len(hits) and statistic in (ANY, name):
                sure = name == "sum" and chance < _AT_END[Look.PLAIN]
                return [Summary(row, f"it holds the {name} of a group of rows", sure) for row in rows]
        return []

    def in_chain(self, rows: np.ndarray) -> list[Summary]:
        """Subtotals that nothing marks: from the first of `rows` on, each is the sum since the last."""
        times = np.nan_to_num(self.times[rows], posinf=0, neginf=0)
        before, slack = np.cumsum(times) - times, step(times) / 2
        reach = times.max() + slack

        def follow(start: int, chain: list[int], chance: float) -> list[int]:
            if len(chain) == _GROUPS or start >= len(rows) - 1:
                numbered = all(map(self.patterns.numbered, chain))
                return chain if chance < _WITHIN[Look.NUMBERED if numbered else Look.PLAIN] else []
            span = slice(start + 1, np.searchsorted(before, before[start] + reach, "right"))
            hits = start + 1 + np.flatnonzero(np.abs(before[span] - before[start] - times[span]) <= slack)
            for end in hits[:2].tolist():
                link = self.chances(rows[end], rows[start:end], False).get("sum", 1)
                # A value that is common, or that has been counted before, proves little.
                link = max(
                    link, ((times == times[end]).sum() - 1) / len(times), times[end] in self.times[chain]
                )
                if found := follow(end + 1, [*chain, int(rows[end])], chance * link):
                    return found
            return []

        return [Summary(row, "it holds the sum of a group of rows") for row in follow(0, [], 1)]


def labelled(grid: Grid, places: Sequence[int]) -> list[Summary]:
    """Rows that are summaries by their label alone: it opens the row, or stands alone at an end of the log."""
    found, size = {}, len(grid.numbers)
    first = grid.cells[0]
    words = {cell for cell in first if not cell[-1:].isdigit()} if 0 not in places else set()
    if named := set(filter(names_summary, words)) if len(words) < _LONG else set():
        found = {i: cell for i, cell in enumerate(first) if cell in named}
    for i in {*range(min(size, 1)), *range(max(size - _FOOT, 0), size)}:
        j = next((j for j, column in grid.cells.items() if column[i].strip()), 0)
        if names_summary(cell := grid.cells[j][i]) and grid.cells[j].count(cell) == 1:
            found[i] = cell
    return [Summary(i, repr(found[i].strip()), True) for i in sorted(found)]


def find(grid: Grid, places: Sequence[int], found: list[np.ndarray] | None = None) -> list[Summary]:
    """Summaries of the times in the columns at `places`, which are `found` if they have been read already."""
    summaries = [] if found else labelled(grid, places)
    if len(grid.numbers) < 3:
        return summaries
    with np.errstate(all="ignore"):
        search = _Search(grid, places, found)
        for family, look, statistic in search.patterns.families():
            summaries += search.in_family(family, look, statistic)
        rows = np.delete(search.rows, [each.row for each in summaries])
        for order in (rows, rows[::-1]):
            summaries += search.at_end(order)
        for order in (rows, rows[::-1]):
            summaries = summaries or search.in_chain(order)
    return summaries


def refuse(grid: Grid, summaries: list[Summary]) -> None:
    if summaries:
        first = min(summaries, key=lambda each: each.row)
        more = grid.numbers[sorted({each.row for each in summaries} - {first.row})][:10].tolist()
        others = f" and others like it ({', '.join(map(str, more))})" if more else ""
        raise InputError(
            f"row {grid.numbers[first.row]} is a summary ({first.reason}), not an observation; remove it{others}, "
            "or if it is one after all, set check_totals = false (--no-check-totals)"
        )
