"""Whether a value is a statistic of other values, and how likely an ordinary value is to be that by chance."""

import numpy as np

# An ordinary value is often the largest or the mean, however fine the clock, so these never prove much.
_TIE = 0.05
_CENTRE = 0.01


def step(values: np.ndarray) -> float:
    """The largest round step that all of `values` are multiples of."""
    values = np.abs(values[:: len(values) // 200 + 1])
    for scale in (1, 10, 100, 1e3, 1e4, 1e5, 1e6):
        if values.max() * scale < 1e15 and np.abs(values * scale - np.round(values * scale)).max() < 1e-4:
            return float(np.gcd.reduce(np.round(values * scale).astype(np.int64)) or 1) / scale
    return 1e-7 * min(float(values.max()), 1)


def _last_place(value: float) -> float:
    """The place to which `value` may have been rounded, if it kept two digits."""
    place = 10.0 ** np.floor(np.log10(abs(value) or 1) - (abs(value) >= 10))
    while place > 1e-12 * abs(value) and abs(value / place - round(value / place)) > 1e-6:
        place /= 10
    return float(place)


def chances(value: float, block: np.ndarray, clocked: bool = False) -> dict[str, float]:
    """The statistics of `block` that `value` is, up to rounding. A `clocked` sum may start again after 24 hours."""
    block = block[np.isfinite(block)]
    if len(block) < 2 or not np.isfinite(value) or max(abs(value), np.abs(block).max()) > 1e100:
        return {}
    count, total, low, high = len(block), float(block.sum()), float(block.min()), float(block.max())
    grain, place = step(block), _last_place(value)
    shown = min(grain, 60 if clocked else 1)  # the values may themselves be shown rounded
    if clocked and value % 60 == 0:
        place = max(place, 60)
    ties = np.count_nonzero(np.abs(block - value) <= 1e-9 * abs(value)) / (count + 1)
    found = {}
    if low >= 0 and total > high:
        error = abs(value - total)
        if value > high and error <= place / 2 + shown * min(count / 2, count**0.5) * 0.999 + 1e-9 * total:
            # As if from an exponential law, whose mean is known from so many values of like size.
            alike = total**2 / float(block @ block)
            found["sum"] = (grain + 2 * error) * alike / total * 0.5 ** (alike + 1)
        elif clocked and total >= 86400 and abs(value - total % 86400) <= shown:
            found["sum"] = max(ties, grain / max(high, value))
    if high > low:
        finer = abs(value / grain - round(value / grain)) > 1e-3
        near = min(place, grain) if not finer else place
        centres = {"mean": total / count, "median": np.median(block), "standard deviation": block.std(ddof=1)}
        for name, centre in centres.items():
            slack = (shown / count**0.5 / 2 if name == "mean" else 0) + (place if place <= 1 else near) / 2
            if (error := abs(value - centre)) <= slack * (1 + 1e-9):
                chance = (near + 2 * error) / (high - low)
                floor = _CENTRE if name == "mean" else _TIE
                found[name] = chance / (count + 1) if finer and name == "mean" else max(chance, ties, floor)
        if value in (low, high):
            found["maximum" if value == high else "minimum"] = max(ties, _TIE)
    if value == count:
        found["count"] = max(ties, _TIE, 1 / (count + 1))
    return {name: float(chance) for name, chance in found.items() if chance < 1}
