"""`fit`: distributions fitted to observed times by maximum likelihood, and checks that fitting makes sense."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from .. import __version__
from ..core.errors import InputError, Notice
from ..core.records import FittedFamily, LogSummary, RunFacts
from ..core.results import Fit
from ..distributions.observed import as_times
from . import goodness

_FEWEST = 5
_MOST = 20_000  # a larger sample is fitted through this many of its order statistics, and judged on all
_BLOCKS = 8
_ALARM = 1e-3
_PASTED = 200  # values of an empirical distribution, unless it needs more


class _Mixture(NamedTuple):
    """Two exponentials, with the part of SciPy's interface that is used here."""

    weights: np.ndarray
    means: np.ndarray

    def logpdf(self, x: Any) -> Any:
        return special.logsumexp(np.log(self.weights / self.means) - np.divide.outer(x, self.means), axis=-1)

    def cdf(self, x: Any) -> Any:
        return -np.expm1(-np.divide.outer(x, self.means)) @ self.weights

    def moment(self, order: int) -> float:
        return float(special.factorial(order) * self.weights @ self.means**order)

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        return np.array(
            [optimize.brentq(lambda x, u=u: self.cdf(x) - u, 0, 50 * self.means.max()) for u in levels]
        )


def _log_likelihood(law: Any, positive: np.ndarray, zeros: float, resolution: float) -> float:
    """A time logged as zero is only known to be below `resolution`."""
    return float(law.logpdf(positive).sum() + (zeros * np.log(law.cdf(resolution)) if zeros else 0))


def _candidates(times: np.ndarray, resolution: float) -> Iterator[tuple[str, dict[str, Any], Any]]:
    """Each family's name, its parameters as a model file has them, and its SciPy law."""
    thinned = (
        times[((np.arange(_MOST) + 0.5) * len(times) / _MOST).astype(int)] if len(times) > _MOST else times
    )
    positive, zeros = thinned[thinned > 0], int((thinned == 0).sum())
    sample = stats.CensoredData(positive, left=np.full(zeros, resolution)) if zeros else positive
    mean, low, high = float(times.mean()), float(times[0]), float(times[-1])

    def likeliest(family: Any, **fixed: float) -> tuple[float, ...]:
        rough = family.fit(np.maximum(thinned, resolution / 2), **fixed)
        return tuple(
            map(float, family.fit(sample, *rough[:-2], scale=rough[-1], **fixed) if zeros else rough)
        )

    scale = likeliest(stats.expon, floc=0)[1]
    yield "exponential", {"mean": scale}, stats.expon(0, scale)
    shape, _, scale = likeliest(stats.gamma, floc=0)
    if 0.05 <= shape <= 1e6:
        yield "gamma", {"shape": shape, "scale": scale}, stats.gamma(shape, 0, scale)
    if 2 <= (phases := round(shape)) <= 100:
        yield (
            "erlang",
            {"phases": phases, "mean": shape * scale},
            stats.gamma(phases, 0, shape * scale / phases),
        )
    shape, _, scale = likeliest(stats.weibull_min, floc=0)
    yield "weibull", {"shape": shape, "scale": scale}, stats.weibull_min(shape, 0, scale)
    law = stats.lognorm(*likeliest(stats.lognorm, floc=0))
    yield "lognormal", {"mean": float(law.mean()), "sd": float(law.std())}, law
    centre, spread = map(float, stats.norm.fit(sample))
    yield "normal", {"mean": centre, "sd": spread}, stats.norm(centre, spread)
    yield "uniform", {"low": low, "high": high}, stats.uniform(low, high - low)

    def best(law_of: Any, start: list[float]) -> np.ndarray:
        def loss(z: np.ndarray) -> float:
            return -_log_likelihood(law_of(z), positive, zeros, resolution)

        return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-5}).x

    def triangle(z: np.ndarray) -> Any:
        left, right = max(low - (high - low) * np.exp(z[0]), 0), high + (high - low) * np.exp(z[1])
        return stats.triang(special.expit(z[2]), left, right - left)

    law = triangle(
        best(
            triangle, [-3, -3, special.logit(np.clip((3 * mean - 2 * low - high) / (high - low), 0.05, 0.95))]
        )
    )
    peak, left, width = map(float, law.args)
    yield "triangular", {"low": left, "mode": left + peak * width, "high": left + width}, law
    if low > 0:
        shape = float(1 / np.log(times / low).mean())
        yield "pareto", {"shape": shape, "scale": low}, stats.pareto(shape, 0, low)
    if times.std() > mean:

        def mixture(z: np.ndarray) -> _Mixture:
            return _Mixture(special.expit(np.array([z[0], -z[0]])), mean * np.exp(z[1:]))

        law = mixture(best(mixture, [1.0, -0.7, 0.8]))
        if 0 < (first := round(float(law.weights[0]), 6)) < 1:
            yield (
                "hyperexponential",
                {"probabilities": [first, round(1 - first, 6)], "means": law.means.tolist()},
                law,
            )


def _toml(name: str, parameters: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        return f"[{', '.join(map(text, value))}]" if isinstance(value, list) else f"{value:.7g}"

    return (
        f'{{ dist = "{name}", {", ".join(f"{key} = {text(value)}" for key, value in parameters.items())} }}'
    )


def _resampled(times: np.ndarray, counts: np.ndarray) -> str:
    """An empirical distribution with as few values as keep the mean, and the variance to a part in 200."""
    values = times[:: np.gcd.reduce(counts)]
    size = _PASTED
    while size < len(values):
        edges = np.linspace(0, len(times), size + 1)
        means = np.diff(np.interp(edges, np.arange(len(times) + 1), np.append(0, times.cumsum()))) / edges[1]
        if means.var() > 0.995 * times.var():
            return _toml("empirical", {"values": means.tolist()})
        size *= 2
    return _toml("empirical", {"values": values.tolist()})


def _dependence(times: np.ndarray, blocks: list[np.ndarray], timestamps: bool) -> list[Notice]:
    found, means = [], [block.mean() for block in blocks]
    trend = stats.spearmanr(times, np.arange(len(times)))
    if (
        len(times) >= 5 * _BLOCKS
        and min(stats.kruskal(*blocks).pvalue, trend.pvalue) < _ALARM
        and max(means) > 1.1 * min(means)
    ):
        what = "the rate drifts: the mean gap" if timestamps else "the times drift: their mean"
        message = (
            f"{what} runs from {min(means):.4g} to {max(means):.4g} over eighths of the log. A steady-state model "
            "averages the peaks away and understates the waits; replay the log as a trace, or fit one period"
        )
        found.append(Notice("drifting_rate", message))
    link = stats.spearmanr(times[:-1], times[1:])
    if len(times) >= 20 and link.pvalue < _ALARM and abs(link.statistic) > 0.05:
        message = (
            f"successive times are correlated (rank correlation {link.statistic:.2f}), but a fitted distribution "
            "draws them independently, so its waits will mislead; replay the log as a trace"
        )
        found.append(Notice("correlated", message))
    return found


def fit(values: Any, *, timestamps: bool = False) -> Fit:
    """Fit each family of distributions to `values`, and rank them by Akaike's criterion.

    `values` is a list, an array or a pandas column, as from `read_log`. With `timestamps`, their gaps are
    fitted. The p-values ignore that the parameters were fitted, and so are too kind. The result's
    `data["toml"]` is the line for a model file: the best family, or the times themselves if it fits poorly.
    """
    observed = as_times(values, timestamps)[int(timestamps) :]
    times = np.sort(observed)
    if len(times) < _FEWEST:
        raise InputError(f"{len(times)} times are too few to fit; give at least {_FEWEST}")
    if times[-1] - times[0] <= 1e-9 * times[-1]:
        raise InputError(f"every time is {times[0]:g}; write that bare number in the model")
    positive = times[times > 0]
    zeros, resolution = len(times) - len(positive), positive[0] / 2
    levels = (np.arange(min(len(times), 200)) + 0.5) / min(len(times), 200)
    fits, laws, tally = [], {}, goodness.tally(times)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a family that does not suit the data overflows on the way
        for name, parameters, law in _candidates(times, resolution):
            count = 3 if name == "hyperexponential" else len(parameters)
            likelihood = (
                goodness.log_likelihood(law, tally)
                if tally.coarse
                else _log_likelihood(law, positive, zeros, resolution)
            )
            aic, distance = 2 * count - 2 * likelihood, goodness.distance(law, tally)
            if np.isfinite([aic, *np.hstack(list(parameters.values()))]).all():
                judged = {"aic": aic, "ks": distance, "p_value": float(stats.kstwo.sf(distance, len(times)))}
                drawn = {
                    "toml": _toml(name, parameters),
                    "quantiles": np.maximum(law.ppf(levels), 0).tolist(),
                }
                fits.append({"dist": name, "parameters": parameters, **judged, **drawn})
                laws[name] = law
        fits.sort(key=lambda each: each["aic"])
        flaw = goodness.flaw(laws[fits[0]["dist"]], tally)
        blocks = np.array_split(observed, min(_BLOCKS, len(times)))
        notices = _dependence(observed, blocks, timestamps)
    if zeros:
        notices.append(
            Notice("zeros", f"{zeros} of the times are zero; they were taken to be below {resolution:g}")
        )
    if poor := bool(flaw or fits[0]["p_value"] < 0.01):
        why = f": {flaw}" if flaw else ""
        message = f'even the best, {fits[0]["dist"]}, fits poorly{why}; use dist = "empirical" with the log'
        notices.append(Notice("poor_fit", message))
    data = {
        "count": len(times),
        "mean": float(times.mean()),
        "sd": float(times.std(ddof=1)),
        "zeros": zeros,
        "quantiles": np.quantile(times, levels, method="hazen").tolist(),
        "block_means": [float(block.mean()) for block in blocks],
        "toml": _resampled(times, tally.counts) if poor else fits[0]["toml"],
    }
    return Fit(
        fits=list(map(FittedFamily, fits)),
        data=LogSummary(data),
        warnings=notices,
        run=RunFacts(timestamps=timestamps, versions={"jaxpa": __version__}),
    )
