"""`fit`: distributions fitted to observed times by maximum likelihood, and checks that fitting makes sense."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from .. import __version__
from ..core.errors import InputError, Notice
from ..core.records import FittedFamily, LogSummary, RunFacts
from ..core.results import Fit
from ..distributions.observed import as_times
from . import goodness, thresholds
from .goodness import Law

_FEWEST = 5
_MOST = 20_000  # a larger sample is fitted through this many of its order statistics, and judged on all
_BLOCKS = 8
_ALARM = 1e-3
_PASTED = 200  # values of an empirical distribution, unless it needs more


_Parameters = Mapping[str, float | list[float]]  # as a model file has them


class _Candidate(NamedTuple):
    name: str
    parameters: _Parameters
    law: Law


class _Mixture(NamedTuple):
    """Two exponentials, with the part of SciPy's interface that is used here."""

    weights: Float[np.ndarray, " phase"]
    means: Float[np.ndarray, " phase"]

    def logpdf(self, x: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return special.logsumexp(np.log(self.weights / self.means) - np.divide.outer(x, self.means), axis=-1)

    def cdf(self, x: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
        return -np.expm1(-np.divide.outer(x, self.means)) @ self.weights

    def moment(self, order: int) -> float:
        return float(special.factorial(order) * self.weights @ self.means**order)

    def ppf(self, levels: Float[np.ndarray, " level"]) -> Float[np.ndarray, " level"]:
        return np.array(
            [optimize.brentq(lambda x, u=u: self.cdf(x) - u, 0, 50 * self.means.max()) for u in levels]
        )


def _log_likelihood(law: Law, positive: Float[np.ndarray, " time"], zeros: float, resolution: float) -> float:
    """A time logged as zero is only known to be below `resolution`."""
    return float(law.logpdf(positive).sum() + (zeros * np.log(law.cdf(resolution)) if zeros else 0))


def _candidates(
    times: Float[np.ndarray, " time"], resolution: float, tally: goodness.Tally
) -> Iterator[_Candidate]:
    """Each family that may suit the sorted `times`, fitted to them."""
    thinned = times
    if len(times) > _MOST:
        thinned = times[((np.arange(_MOST) + 0.5) * len(times) / _MOST).astype(int)]
    positive, zeros = thinned[thinned > 0], int((thinned == 0).sum())
    sample = stats.CensoredData(positive, left=np.full(zeros, resolution)) if zeros else positive
    mean, low, high = float(times.mean()), float(times[0]), float(times[-1])

    def likeliest(family: stats.rv_continuous, **fixed: float) -> tuple[float, ...]:
        found = family.fit(np.maximum(thinned, resolution / 2), **fixed)
        if zeros:
            *shapes, _, scale = found
            found = family.fit(sample, *shapes, scale=scale, **fixed)
        return tuple(map(float, found))

    _, scale = likeliest(stats.expon, floc=0)
    yield _Candidate("exponential", {"mean": scale}, stats.expon(0, scale))
    shape, _, scale = likeliest(stats.gamma, floc=0)
    if 0.05 <= shape <= 1e6:
        yield _Candidate("gamma", {"shape": shape, "scale": scale}, stats.gamma(shape, 0, scale))
    if 2 <= (phases := round(shape)) <= 100:
        law = stats.gamma(phases, 0, shape * scale / phases)
        yield _Candidate("erlang", {"phases": phases, "mean": shape * scale}, law)
    shape, _, scale = likeliest(stats.weibull_min, floc=0)
    yield _Candidate("weibull", {"shape": shape, "scale": scale}, stats.weibull_min(shape, 0, scale))
    law = stats.lognorm(*likeliest(stats.lognorm, floc=0))
    yield _Candidate("lognormal", {"mean": float(law.mean()), "sd": float(law.std())}, law)
    centre, spread = map(float, stats.norm.fit(sample))
    yield _Candidate("normal", {"mean": centre, "sd": spread}, stats.norm(centre, spread))
    yield _Candidate("uniform", {"low": low, "high": high}, stats.uniform(low, high - low))

    def best(law_of: Callable[[np.ndarray], Law], start: list[float]) -> Float[np.ndarray, " coordinate"]:
        def loss(z: Float[np.ndarray, " coordinate"]) -> float:
            return -_log_likelihood(law_of(z), positive, zeros, resolution)

        return optimize.minimize(loss, start, method="Nelder-Mead", options={"xatol": 1e-5}).x

    def triangle(z: Float[np.ndarray, " coordinate"]) -> Law:
        left, right = max(low - (high - low) * np.exp(z[0]), 0), high + (high - low) * np.exp(z[1])
        return stats.triang(special.expit(z[2]), left, right - left)

    peak_by_mean = np.clip((3 * mean - 2 * low - high) / (high - low), 0.05, 0.95)
    law = triangle(best(triangle, [-3, -3, special.logit(peak_by_mean)]))
    peak, left, width = map(float, law.args)
    yield _Candidate("triangular", {"low": left, "mode": left + peak * width, "high": left + width}, law)
    if low > 0:
        scale = low - min(tally.half_step_below, low / 2)
        shape = float(1 / np.log(times / scale).mean())
        yield _Candidate("pareto", {"shape": shape, "scale": scale}, stats.pareto(shape, 0, scale))
    if times.std() > mean:

        def mixture(z: Float[np.ndarray, " coordinate"]) -> _Mixture:
            return _Mixture(special.expit(np.array([z[0], -z[0]])), mean * np.exp(z[1:]))

        law = mixture(best(mixture, [1.0, -0.7, 0.8]))
        if 0 < (first := round(float(law.weights[0]), 6)) < 1:
            parameters = {"probabilities": [first, round(1 - first, 6)], "means": law.means.tolist()}
            yield _Candidate("hyperexponential", parameters, law)
    yield from map(_Candidate._make, thresholds.shifted_fits(thinned, tally))


def _parameter_count(name: str, parameters: _Parameters) -> int:
    """A shift counts twice: it is an end of the range, whose fit gains about twice what another's does by chance."""
    return 3 if name == "hyperexponential" else len(parameters) + ("shift" in parameters)


def _toml(name: str, parameters: _Parameters) -> str:
    def text(value: float | list[float]) -> str:
        return f"[{', '.join(map(text, value))}]" if isinstance(value, list) else f"{value:.7g}"

    keys = ", ".join(f"{key} = {text(value)}" for key, value in parameters.items())
    return f'{{ dist = "{name}", {keys} }}'


def _resampled(times: Float[np.ndarray, " time"], counts: Int[np.ndarray, " value"]) -> str:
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


def _dependence(
    times: Float[np.ndarray, " time"], blocks: list[Float[np.ndarray, " _"]], timestamps: bool
) -> list[Notice]:
    found, means = [], [block.mean() for block in blocks]
    trend = stats.spearmanr(times, np.arange(len(times)))
    if (
        len(times) >= 5 * _BLOCKS
        and min(stats.kruskal(*blocks).pvalue, trend.pvalue) < _ALARM
        and max(means) > 1.1 * min(means)
    ):
        what = "the rate drifts: the mean gap" if timestamps else "the times drift: their mean"
        remedy = "fit a day in periods (--periods WIDTH, or fit_periods)" if timestamps else "fit one period"
        message = (
            f"{what} runs from {min(means):.4g} to {max(means):.4g} over eighths of the log. A steady-state model "
            f"averages the peaks away and understates the waits; replay the log as a trace, or {remedy}"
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


def fit(values: ArrayLike, *, timestamps: bool = False) -> Fit:
    """Fit each family of distributions to observed times, and rank them by Akaike's criterion.

    The exponential, gamma, Weibull and lognormal are also tried with a `shift`, which counts as two parameters.
    The p-values ignore that the parameters were fitted, and so are too kind.

    Args:
        values: At least five times: a list, an array or a pandas column, as from `read_log`.
        timestamps: Whether they are clock times, whose gaps are fitted.

    Returns:
        A `Fit`. Its `data.toml` is the line for a model file: the best family, or the times themselves if it
        fits poorly.

    Example:
        >>> import math
        >>> times = [-2 * math.log((k * 37 % 100 + 0.5) / 100) for k in range(100)]
        >>> best = pa.fit(times).fits[0]
        >>> best.dist, round(best.parameters["mean"], 1)
        ('exponential', 2.0)
    """
    observed = as_times(values, timestamps)
    if timestamps:
        observed = observed[1:]  # the first gap runs from the clock's zero, and not from an event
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
        for name, parameters, law in _candidates(times, resolution, tally):
            count = _parameter_count(name, parameters)
            likelihood = (
                goodness.log_likelihood(law, tally)
                if tally.coarse
                else _log_likelihood(law, positive, zeros, resolution)
            )
            aic, distance = 2 * count - 2 * likelihood, goodness.distance(law, tally)
            if np.isfinite([aic, *np.hstack(list(parameters.values()))]).all():
                family = FittedFamily(
                    dist=name,
                    parameters=parameters,
                    aic=aic,
                    ks=distance,
                    p_value=float(stats.kstwo.sf(distance, len(times))),
                    toml=_toml(name, parameters),
                    quantiles=np.maximum(law.ppf(levels), 0).tolist(),
                )
                fits.append(family)
                laws[family.name] = law
        fits.sort(key=lambda each: each.aic)
        flaw = goodness.flaw(laws[fits[0].name], tally)
        blocks = np.array_split(observed, min(_BLOCKS, len(times)))
        notices = _dependence(observed, blocks, timestamps)
    if zeros:
        notices.append(
            Notice("zeros", f"{zeros} of the times are zero; they were taken to be below {resolution:g}")
        )
    if poor := bool(flaw or fits[0].p_value < 0.01):
        why = f": {flaw}" if flaw else ""
        message = f'even the best, {fits[0].name}, fits poorly{why}; use dist = "empirical" with the log'
        notices.append(Notice("poor_fit", message))
    data = LogSummary(
        count=len(times),
        mean=float(times.mean()),
        sd=float(times.std(ddof=1)),
        zeros=zeros,
        quantiles=np.quantile(times, levels, method="hazen").tolist(),
        block_means=[float(block.mean()) for block in blocks],
        toml=_resampled(times, tally.counts) if poor else fits[0].toml,
    )
    return Fit(
        fits=fits,
        data=data,
        warnings=notices,
        run=RunFacts(timestamps=timestamps, versions={"jaxpa": __version__}),
    )
