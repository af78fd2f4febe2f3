"""Families that begin at a shift, fitted by the profile likelihood of that shift.

For a gamma or a Weibull with a shape under 1, and for any lognormal, the likelihood grows without limit as the shift
nears the shortest time. So the shift stays below that time by as much as the log can resolve.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float
from scipy import optimize, stats

from .goodness import Law, Tally

_FEWEST = 10  # distinct times, among fewer of which three parameters can fit anything

Times = Float[np.ndarray, " time"]
_Fitted = tuple[dict[str, float], Law]  # the keys of a model file but for the shift, and the shifted law


def _exponential(excess: Times, shift: float) -> _Fitted:
    return {"mean": float(excess.mean())}, stats.expon(shift, excess.mean())


def _gamma(excess: Times, shift: float) -> _Fitted:
    shape, _, _ = stats.gamma.fit(excess, floc=0)
    shape = float(np.clip(shape, 0.05, 1e6))
    scale = float(excess.mean() / shape)
    return {"shape": shape, "scale": scale}, stats.gamma(shape, shift, scale)


def _weibull(excess: Times, shift: float) -> _Fitted:
    logs = np.log(excess / excess.max())

    def score(log_shape: float) -> float:
        return float(
            np.average(logs, weights=np.exp(np.exp(log_shape) * logs)) - logs.mean() - np.exp(-log_shape)
        )

    shape = float(np.exp(optimize.brentq(score, -10, 40)))
    scale = float(excess.max() * np.exp(shape * logs).mean() ** (1 / shape))
    return {"shape": shape, "scale": scale}, stats.weibull_min(shape, shift, scale)


def _lognormal(excess: Times, shift: float) -> _Fitted:
    sigma, median = np.log(excess).std(), np.exp(np.log(excess).mean())
    mean = median * np.exp(sigma**2 / 2)
    return {"mean": float(mean), "sd": float(mean * np.sqrt(np.expm1(sigma**2)))}, stats.lognorm(
        sigma, shift, median
    )


_FAMILIES: dict[str, Callable[[Times, float], _Fitted]] = {
    "exponential": _exponential,
    "gamma": _gamma,
    "weibull": _weibull,
    "lognormal": _lognormal,
}


def _margin(observed: Tally) -> float:
    """Half the step of a clock that rounds, and otherwise the gap between the two shortest times."""
    first, second = map(float, observed.values[:2])
    return max(observed.half_step_below or second - first, 1e-6 * first)  # a pasted shift has 7 digits


def _best_shift(family: Callable[[Times, float], _Fitted], times: Times, low: float, margin: float) -> float:
    def loss(log_gap: float) -> float:
        shift = low - np.exp(log_gap)
        try:
            _, law = family(times - shift, shift)
        except (ValueError, RuntimeError):  # the times are too alike for its shape to be found
            return np.inf
        return float(np.nan_to_num(-law.logpdf(times).sum(), nan=np.inf))

    grid = np.linspace(np.log(margin), np.log(low), 10)  # the profile may have two peaks
    losses = [loss(each) for each in grid]
    i = int(np.argmin(losses))
    if not np.isfinite(losses[i]):
        return 0.0
    bounds = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-3})
    return float(low - np.exp(found.x if found.fun < losses[i] else grid[i]))


def shifted_fits(times: Times, observed: Tally) -> Iterator[tuple[str, dict[str, float], Law]]:
    """Each family whose likeliest shift is above 0. `times` may be a part of those `observed`."""
    if len(observed.values) < _FEWEST or not (low := float(observed.values[0])):
        return
    margin = min(_margin(observed), low / 2)
    for name, family in _FAMILIES.items():
        if (shift := _best_shift(family, times, low, margin)) > 1e-6 * low:
            parameters, law = family(times - shift, shift)
            yield name, parameters | {"shift": shift}, law
