"""Signs that a day's arrivals are not Poisson at a steady rate in each period."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import stats

from ..core.errors import Notice, some_of
from .folding import Folded
from .timeline import Timeline

_ALARM = 1e-3
_FEW = 10  # arrivals, whose rate is known only to within a factor of two
_PARTS = 4  # of a period, whose rates are compared


def spread_out(folded: Folded, tick: float) -> Float[np.ndarray, " arrival"]:
    """Each time at some place within the tick that it was rounded to, so that rounding makes no pattern."""
    return folded.time + tick * np.random.default_rng(0).random(len(folded.time))


def bunching(folded: Folded, times: Float[np.ndarray, " arrival"], tick: float) -> tuple[float, list[Notice]]:
    """The variance of counts over their mean, where it is clearly above 1.

    It compares neighbouring short slots, so that a rate that moves slowly does not count.
    """
    durations = np.diff(folded.edges)
    gaps = folded.observed.sum(0) / np.maximum(folded.counts.sum(0), 1)
    slots = np.maximum(np.minimum(2 * gaps, durations / 8), tick)
    if tick:
        slots = np.round(slots / tick) * tick
    pairs = np.floor(durations / (2 * slots) + 1e-9).astype(np.int64)
    slot = ((times - folded.edges[folded.period]) // slots[folded.period]).astype(np.int64)
    used = (slot >= 0) & (slot // 2 < pairs[folded.period])
    keys = (folded.day * pairs.sum() + (pairs.cumsum() - pairs)[folded.period] + slot // 2)[used]
    _, pair, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    if (sizes > 1).sum() < _FEW:
        return 1.0, []
    squares = float((np.bincount(pair, 2 * (slot[used] % 2) - 1) ** 2).sum())
    ratio, score = squares / sizes.sum(), (squares - sizes.sum()) / np.sqrt(2.0 * sizes @ (sizes - 1))
    if score > 4 and ratio > 1.25:
        message = (
            f"arrivals come in batches: counts over short times vary {ratio:.2g} times as much as Poisson's. The "
            "intervals allow for that, but a model with these periods will understate the waits"
        )
        return ratio, [Notice("batches", message)]
    if score < -4 and ratio < 0.75:
        message = (
            "arrivals are more evenly spaced than Poisson's, as appointments are, so a model with these periods "
            "will overstate the waits"
        )
        return 1.0, [Notice("regular_arrivals", message)]
    return 1.0, []


def between_days(
    line: Timeline, folded: Folded, bunched: float
) -> tuple[Float[np.ndarray, " period"], list[Notice]]:
    """By how much each rate's variance exceeds a Poisson count's, if the days clearly differ."""
    counts, observed = folded.counts, folded.observed
    expected = observed * counts.sum(0) / np.maximum(observed.sum(0), 1e-300)
    squares = ((counts - expected) ** 2 / np.where(expected > 0, expected, np.inf)).sum(0)
    freedom = np.maximum((expected > 0).sum(0) - 1, 0)
    due = expected.sum(1)
    totals = ((counts.sum(1) - due) ** 2 / np.where(due > 0, due, np.inf)).sum()
    ample = expected.max(0) >= 2  # Pearson's statistic is erratic in the others

    def exceeds(statistic: float, degrees: int) -> bool:
        return (
            statistic > 1.5 * bunched * degrees > 0 and stats.chi2.sf(statistic / bunched, degrees) < _ALARM
        )

    if exceeds(totals, len(counts) - 1):
        shares = np.where(due >= min(_FEW, due.max()), counts.sum(1) / np.maximum(due, 1e-300), np.nan)
        low, high = (
            f"{shares[row]:.0%} on {line.day_text(folded.dates[row])}"
            for row in (np.nanargmin(shares), np.nanargmax(shares))
        )
        how = f"their arrivals run from {low} to {high}, of those of the mean day"
    elif exceeds(squares[ample].sum(), freedom[ample].sum()):
        how = "they are busy at different times"
    else:
        return np.full(len(squares), bunched), []
    message = (
        f"the days differ more than Poisson counts would: {how}. The intervals allow for that, but a model of the "
        "mean day will understate the waits; fit each kind of day apart, with --weekdays or --where"
    )
    degrees = np.maximum(freedom, 1)
    student = (stats.t.ppf(0.975, degrees) / stats.norm.ppf(0.975)) ** 2  # few days tell their spread poorly
    return np.maximum(squares / degrees * student, bunched), [Notice("days_differ", message)]


def within_periods(
    folded: Folded, times: Float[np.ndarray, " arrival"], bunched: float, names: Sequence[str]
) -> list[Notice]:
    durations = np.diff(folded.edges)
    whole = np.isclose(folded.observed, durations)[folded.day, folded.period]
    part = ((times - folded.edges[folded.period]) / durations[folded.period] * _PARTS).astype(int)
    counts = np.zeros((len(durations), _PARTS))
    np.add.at(counts, (folded.period[whole], np.clip(part, 0, _PARTS - 1)[whole]), 1)
    means = counts.mean(1)
    chances = stats.chi2.sf(_PARTS * counts.var(1) / np.maximum(means, 1) / bunched, _PARTS - 1)
    moving = (chances < 10 * _ALARM / len(means)) & (np.ptp(counts, axis=1) > 0.4 * means) & (means >= 3)
    if not moving.any():
        return []
    order = [j for j in np.argsort(chances) if moving[j]]
    message = (
        f"the rate moves within period {some_of([names[j] for j in order])}: the quarters of {names[order[0]]} have "
        f"{', '.join(f'{count:.0f}' for count in counts[order[0]])} arrivals. One rate averages a peak away and "
        "understates the waits; give a smaller width"
    )
    return [Notice("drifting_rate", message)]


def too_few(folded: Folded, names: Sequence[str]) -> list[Notice]:
    few = [name for name, count in zip(names, folded.counts.sum(0), strict=True) if 0 < count < _FEW]
    message = (
        f"fewer than {_FEW} arrivals lie behind the rate of period {some_of(few)}, so it may be out by a factor of "
        "two or more; give a greater width, or a log of more days"
    )
    return [Notice("few_arrivals", message)] if few else []
