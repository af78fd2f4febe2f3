"""`fit_periods`: a day's arrival rates, period by period, from the arrival times of one day or many."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .. import __version__
from ..core.errors import InputError, Notice
from ..core.records import ArrivalSummary, FittedPeriod, RunFacts
from ..core.results import Estimate, PeriodFit
from ..core.units import DAY, bare_number, days_of_the_week
from . import poisson
from .folding import Hours, fold
from .timeline import Timeline, timeline

_FEWEST = 5


def _rate(count: int, observed: float, dispersion: float) -> Estimate:
    """With Garwood's exact interval, as if the arrivals had come in groups of `dispersion`."""
    groups, scale = count / dispersion, dispersion / observed
    low = float(stats.gamma.ppf(0.025, groups)) if count else 0.0
    high = float(stats.gamma.ppf(0.975, groups + 1))
    return Estimate(count / observed, math.sqrt(groups) * scale, (low * scale, high * scale))


def _rounding(line: Timeline, width: float) -> list[Notice]:
    """A few round times may be chance, but not if they repeat."""
    if not line.tick or len(np.unique(line.times)) == len(line.times):
        return []
    ticks, rounded = width / line.tick, f"the times are rounded to {line.tick / line.per_unit:g}"
    rounded += f" {line.unit}" if line.clock else ""
    if line.clock and line.tick == DAY:
        raise InputError("the dates have no time of day; name the column of times, and give this one as date")
    if ticks < 1 - 1e-9:
        raise InputError(f"{rounded}, which is more than a period; give a width of at least that")
    if ticks > 50 or abs(ticks - round(ticks)) < 1e-6:
        return []
    message = (
        f"{rounded}, so some periods get too many and others too few; give a multiple of that as the width"
    )
    return [Notice("rounded_times", message)]


def _toml(periods: list[FittedPeriod], unit: str | None) -> str:
    tables = [
        f'[[periods]]\nname = "{each.name}"\nduration = {each.duration:.10g}\n'
        f"arrival_rate = {each.arrival_rate.mean:.6g}"
        for each in periods
    ]
    times = unit or "the log's own unit"
    return (
        f"# Times are in {times}, as the service time must be. Put these below the model's other keys.\n"
        + ("\n\n".join(tables))
    )


def fit_periods(
    times: ArrayLike,
    width: float | str,
    *,
    unit: str = "seconds",
    opens: float | str | None = None,
    closes: float | str | None = None,
    weekdays: str | None = None,
    days: int | None = None,
    day: float | str | None = None,
    origin: str | None = None,
) -> PeriodFit:
    """Fit an arrival rate to each period of a day. The days of a log are folded onto one.

    Args:
        times: Arrival times, as from `read_arrivals` or pandas: dates with times, times of day, or plain numbers.
        width: How long a period is: text such as `"30min"`, or a number in the unit of the results.
        unit: That of the durations and rates, as in `read_log`. Plain numbers are never converted: it says what
            they are in, if `width`, `day` or `origin` makes that matter.
        opens: When the day begins, such as `"07:30"`, or a number for plain numbers. By default the arrivals tell.
        closes: When it ends. Arrivals outside these hours are left out, with a warning.
        weekdays: Keeps only the days that open on these, such as `"mon-fri"` or `"sat,sun"`.
        days: How many open days the log covers, on the chosen `weekdays`. By default, those that have an arrival.
        day: For plain numbers, how long a day is. By default the whole log is one day.
        origin: For plain numbers, the time of day at 0, such as `"07:30"`. A day then has 24 hours.

    Returns:
        A `PeriodFit`. Its `data.toml` is for a model file, and its `tables()` are for `Period`.

    Example:
        >>> found = pa.fit_periods([4, 11, 19, 28, 33, 41, 47, 50, 55, 58], "30min", unit="minutes", origin="09:00")
        >>> [(each.name, each.arrivals) for each in found.periods]
        [('09:00', 4), ('09:30', 6)]
    """
    line = timeline(times, unit, origin)
    if len(line.times) < _FEWEST:
        raise InputError(f"{len(line.times)} arrivals are too few to fit; give at least {_FEWEST}")
    if line.clock and day is not None:
        raise InputError("day is for plain numbers, since by the clock a day has 24 hours; leave it out")
    hours = Hours(
        line.length("width", width),
        DAY if line.clock else None if day is None else line.length("day", day),
        None if opens is None else line.moment("opens", opens),
        None if closes is None else line.moment("closes", closes),
        None if weekdays is None else days_of_the_week(weekdays),
    )
    if hours.day and hours.width > hours.day:
        raise InputError(f"width = {width} is longer than a day; give a smaller one")
    notices = _rounding(line, hours.width)
    line = line._replace(tick=line.tick if line.tick <= hours.width else 0.0)
    folded, open_days = fold(line, hours, days)
    starts, durations = folded.edges[:-1], np.diff(folded.edges)
    names = [line.time_text(start) if line.clock else str(j) for j, start in enumerate(starts, 1)]
    observed = folded.observed.sum(0) + (open_days - len(folded.dates)) * durations
    for j in np.flatnonzero(observed <= 0)[:1]:
        raise InputError(f"the log covers period {names[j]} on no day; give a longer log, or shorter hours")
    spread = poisson.spread_out(folded, line.tick)
    bunched, batches = poisson.bunching(folded, spread, line.tick)
    dispersions, unlike = poisson.between_days(line, folded, bunched)
    notices += [*folded.notices, *unlike, *batches]
    notices += poisson.within_periods(folded, spread, bunched, names) + poisson.too_few(folded, names)
    periods = [
        FittedPeriod(
            name=names[j],
            start=float(starts[j] / line.per_unit),
            duration=float(f"{durations[j] / line.per_unit:.12g}"),
            arrivals=int(count),
            observed=float(observed[j] / line.per_unit),
            arrival_rate=_rate(int(count), float(observed[j] / line.per_unit), float(dispersions[j])),
        )
        for j, count in enumerate(folded.counts.sum(0))
    ]
    worded = any(bare_number("length", each) is None for each in (width, day) if each is not None)
    known = unit if line.clock or worded else None
    data = ArrivalSummary(
        count=int(folded.counts.sum()),
        days=open_days,
        unit=known,
        first=line.text(line.times.min()),
        last=line.text(line.times.max()),
        toml=_toml(periods, known),
    )
    run = RunFacts(width=hours.width / line.per_unit, versions={"jaxpa": __version__})
    return PeriodFit(periods=periods, data=data, warnings=notices, run=run)
