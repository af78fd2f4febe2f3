"""A log's days laid over one another: the opening hours, the periods, and how long each was observed."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..core import limits
from ..core.errors import InputError, Notice, check_whole, some_of
from ..core.units import DAY
from .timeline import Timeline

_SILENCE = -math.log(0.01)  # where so many arrivals were due and none came, the log was not running
_SLIVER = 0.25  # of the width: a period that is shorter joins its neighbour
_NEARLY = 0.98  # of a period: as good as all of it
_FUZZ = 1e-9  # of the width, so that a time on an edge falls after it however it was rounded
_MOST_DAYS = 10**5
_MOST_CELLS = 10**7  # days times periods


class Hours(NamedTuple):
    """What the user has said of the day, on the timeline's axis."""

    width: float
    day: float | None  # None if the log is one day of any length
    opens: float | None
    closes: float | None
    weekdays: list[int] | None  # from 0 for Monday


class Folded(NamedTuple):
    edges: Float[np.ndarray, " period+1"]
    dates: Int[np.ndarray, " day"]  # the number of each day that has arrivals
    counts: Int[np.ndarray, "day period"]
    observed: Float[np.ndarray, "day period"]
    day: Int[np.ndarray, " arrival"]  # its row
    period: Int[np.ndarray, " arrival"]
    time: Float[np.ndarray, " arrival"]  # within the day, like the edges
    notices: list[Notice]


def _check_one_day(line: Timeline, day: float | None) -> None:
    """Without dates, a clock that starts again is all that shows a second day."""
    times = line.times
    span = np.ptp(times)
    if line.first_date or (day and span > day):
        return
    # Rows that are written as calls end are a little out of order, and some exports put the newest first.
    for ordered in (times, times[::-1]):
        wrapped = ordered + DAY * np.append(0, np.diff(ordered) < -DAY / 2).cumsum() * line.clock
        if np.ptp(wrapped) <= (day or span) and (np.maximum.accumulate(wrapped) - wrapped).max() <= span / 4:
            return
    i = int(np.argmin(np.diff(times)))
    raise InputError(
        f"time number {i + 2} goes back from {line.time_text(times[i])} to {line.time_text(times[i + 1])}, so "
        "the log may hold several days; name a column of dates (--date), or say how many it holds (--days), "
        "which is 1 if it is only out of order"
    )


def _turn(line: Timeline, hours: Hours) -> float:
    """When one day gives way to the next: at midnight, unless the doors are shut for longer at another time."""
    if hours.opens is not None:
        return hours.opens
    if not line.clock or hours.day is None:
        return 0.0
    times = np.sort(line.times % DAY)
    gaps = np.diff(times, prepend=times[-1] - DAY)
    longest = int(np.argmax(gaps))
    if gaps[longest] >= max(DAY / 12, hours.width, 2 * gaps[0]):
        first = times[longest]
    elif np.ptp(line.times) < DAY < line.times.max() and gaps[0] < DAY / 12:  # one round of the clock
        first = line.times.min() % DAY
    else:
        return 0.0
    return math.floor(first / hours.width + _FUZZ) * hours.width


def _covered(reach: float, count: int, width: float, edge: float, line: Timeline) -> float:
    """How much of an outer period was open, if its `count` arrivals lie within `reach` of its inner `edge`.

    `width` is negative for the first period. The answer ends at the roundest time that the arrivals allow.
    """
    sign, width = math.copysign(1, width), abs(width)
    powers = 10.0 ** (math.floor(math.log10(width)) - np.arange(3))
    steps = (3600, 1800, 900, 300, 60, 1) if line.clock else np.outer(powers, (1, 0.5)).ravel()
    found = width
    for step in steps:
        if reach >= _NEARLY * found * math.exp(-_SILENCE / count):
            break
        found = min(found, math.ceil((sign * edge + reach) / step - _FUZZ) * step - sign * edge)
    return float(found)


def _edges(
    line: Timeline, hours: Hours, times: Float[np.ndarray, " arrival"], turn: float, end: float
) -> tuple[Float[np.ndarray, " period+1"], list[Notice]]:
    """Round times that span the arrivals. An outer period that they fill only in part is cut short."""
    width, first, last = hours.width, float(times.min()), float(times.max())
    tick = line.tick
    before = 0 if hours.opens is not None else math.floor((first - turn) / width + _FUZZ)
    # An arrival just as the doors close opens no new period, unless the times are too coarse to tell.
    top = end if hours.closes is not None else last + (tick if tick > width / 50 else 0)
    count = max(math.ceil((top - turn) / width - _FUZZ) - before, 1)
    if count > limits.PERIODS:
        several = "" if hours.day else ", or if the log holds several days, say how long one is (--day)"
        raise InputError(
            f"periods of {width / line.per_unit:g} {line.unit if line.clock else 'time units'} would number "
            f"{count:,.7g}, above the limit of {limits.PERIODS:,}; give a greater width, such as 30min{several}"
        )
    edges = np.minimum(turn + width * np.arange(before, before + count + 1), end)
    notices = []
    sides = (("opens", "before", 0, 1, first), ("closes", "after", -1, -2, last + tick))
    for key, side, outer, inner, extreme in sides:
        whole = edges[outer] - edges[inner]
        sign, arrival = np.sign(whole), line.time_text(last if outer else first)
        within = int((times >= edges[inner]).sum() if outer else (times < edges[inner]).sum())
        open_for = within and _covered(sign * (extreme - edges[inner]), within, whole, edges[inner], line)
        if open_for >= abs(whole) * (1 - _FUZZ):
            continue
        if getattr(hours, key) is not None:
            remedy = f"If the log was not running then, the rates there are too low: correct --{key}"
        else:
            edges[outer] = edges[inner] + sign * open_for
            remedy = f"The day was taken to be closed {side} {line.time_text(edges[outer])}; --{key} overrules that"
            if open_for < _SLIVER * width and len(edges) > 2:
                edges = np.delete(edges, inner)
        notices.append(Notice("partial_period", f"no day has an arrival {side} {arrival}. {remedy}"))
    return edges, notices


def _cut_ends(line: Timeline, folded: Folded) -> Folded:
    """If the log began or ended during a day, that day is observed only from its first arrival, or to its last.

    That arrival marks the limit, and so is not counted.
    """
    edges, counts, observed = folded.edges, folded.counts, folded.observed
    kept = np.ones(len(folded.time), bool)
    for row, words in ((0, "begins"), (len(counts) - 1, "ends")) if len(counts) > 1 else ():
        own = np.flatnonzero(folded.day == row)
        i = own[np.argmax(folded.time[own]) if row else np.argmin(folded.time[own])]
        limit = folded.time[i] + line.tick / 2
        before = np.clip(limit - edges[:-1], 0, np.diff(edges))
        seen = before if row else np.diff(edges) - before
        others = np.delete(observed, row, 0).sum(0)
        rates = np.delete(counts, row, 0).sum(0) / np.where(others > 0, others, np.inf)
        if rates @ (np.diff(edges) - seen) > _SILENCE + rates.max() * line.tick:
            observed[row], kept[i] = seen, False
            counts[row, folded.period[i]] -= 1
            message = (
                f"the log {words} at {line.time_text(folded.time[i])} in the day of "
                f"{line.day_text(folded.dates[row])}, when other days are busy, so that day counts "
                "only for the part that the log covers"
            )
            folded.notices.append(Notice("partial_day", message))
    return folded._replace(day=folded.day[kept], period=folded.period[kept], time=folded.time[kept])


def _chosen(line: Timeline, hours: Hours, dates: Int[np.ndarray, " day"]) -> Bool[np.ndarray, " day"]:
    if hours.weekdays is None:
        return np.ones(len(dates), bool)
    if line.first_date is None:
        raise InputError("weekdays needs a log with dates; name their column (--date), or leave it out")
    return np.isin((dates + line.first_date.weekday()) % 7, hours.weekdays)


def _spanned(line: Timeline, hours: Hours, dates: Int[np.ndarray, " day"]) -> Int[np.ndarray, " more"]:
    every = np.arange(dates[0], dates[-1] + 1)
    return every[_chosen(line, hours, every)]


def _beyond_the_log(line: Timeline, hours: Hours, dates: Int[np.ndarray, " day"], days: int) -> list[Notice]:
    if line.first_date is None or days <= (spanned := len(_spanned(line, hours, dates))):
        return []
    which = "days" if hours.weekdays is None else "of the chosen weekdays"
    message = (
        f"the log spans {spanned:,} {which}, so with days = {days} another {days - spanned:,} count as open and "
        "without any arrival, which lowers every rate; if that is not meant, leave out --days"
    )
    return [Notice("empty_days", message)]


def _empty_days(line: Timeline, hours: Hours, dates: Int[np.ndarray, " day"]) -> list[Notice]:
    every = _spanned(line, hours, dates)
    if not (empty := [line.day_text(each) for each in np.setdiff1d(every, dates)]):
        return []
    message = (
        f"{len(empty):,} of {len(every):,} days have no arrival: {some_of(empty)}. They were taken as closed, and "
        "left out; if they were open, give the number of open days (--days)"
    )
    return [Notice("empty_days", message)]


def _nights(counts: Int[np.ndarray, "day period"]) -> list[Notice]:
    """For plain numbers that were taken as one day."""
    filled = np.flatnonzero(counts[0])
    quiet = 1 - len(filled) / (np.ptp(filled) + 1)
    if quiet < 1 / 3 or counts.sum() < 10 * len(filled):
        return []
    message = (
        f"the log was taken as one day, but {quiet:.0%} of its periods have no arrival; if it holds several days, "
        "say how long one is (--day)"
    )
    return [Notice("several_days", message)]


def fold(line: Timeline, hours: Hours, days: int | None) -> tuple[Folded, int]:
    """The arrivals by day and period, and how many days were open: `days`, if the user has said."""
    if days is None:
        _check_one_day(line, hours.day)
    turn, fuzz = _turn(line, hours), _FUZZ * hours.width
    date = np.floor((line.times - turn + fuzz) / (hours.day or math.inf))
    time, end = line.times - date * (hours.day or 0), turn + (hours.day or math.inf)
    if line.clock and not line.first_date and line.times.max() <= DAY:
        date[:] = date.min()  # a clock without dates has only wrapped around
    if np.ptp(date) >= _MOST_DAYS:
        raise InputError(
            f"the log spans {np.ptp(date) + 1:,.0f} days; check its times, and the length of a day"
        )
    if not (chosen := _chosen(line, hours, date)).any():
        raise InputError("no arrival falls on those weekdays; choose others")
    if hours.closes is not None:
        end = turn + ((hours.closes - turn) % hours.day or hours.day) if hours.day else hours.closes
    inside, notices = chosen & (time >= turn - fuzz) & (time <= end + fuzz), []
    if end <= turn or not inside.any():
        raise InputError("no arrival lies between opens and closes; correct them, or leave them out")
    if len(strays := line.times[chosen & ~inside]):
        examples = some_of([line.text(each) for each in strays[:3]])
        message = f"{len(strays):,} arrivals outside the opening hours were left out, such as {examples}"
        notices.append(Notice("skipped_rows", message))
    time, (dates, row) = time[inside], np.unique(date[inside].astype(np.int64), return_inverse=True)
    edges, partial = _edges(line, hours, time, turn, end)
    if len(dates) * len(edges) > _MOST_CELLS:
        raise InputError(
            f"{len(dates):,} days of {len(edges) - 1:,} periods are too many; give a greater width"
        )
    period = np.clip(np.searchsorted(edges, time + fuzz, "right") - 1, 0, len(edges) - 2)
    counts = np.zeros((len(dates), len(edges) - 1), int)
    np.add.at(counts, (row, period), 1)
    if days is None:
        notices += _empty_days(line, hours, dates) if hours.day else _nights(counts)
    else:
        days = check_whole("days", days, len(dates), _MOST_DAYS)
        notices += _beyond_the_log(line, hours, dates, days)
    observed = np.tile(np.diff(edges), (len(dates), 1))
    folded = _cut_ends(line, Folded(edges, dates, counts, observed, row, period, time, notices + partial))
    return folded, days or len(dates)
