"""How often the 95% intervals hold the exact value or warn, and how often `compare` raises a false alarm."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxpa as pa

from .common import exp, hedging, line, mmm, quick_mode, reentrant, table

CASES = {
    "M/M/1, load 0.5": (mmm(0.5), "sojourn_time", "service.mean"),
    "M/M/1, load 0.9": (mmm(0.9), "sojourn_time", "service.mean"),
    "M/M/5, load 0.8": (mmm(0.8, 5), "sojourn_time", "service.mean"),
    "blocked line": (line([1.0] * 3, buffer=1), "throughput", "stations.s1.service.mean"),
    "re-entrant network": (reentrant(), "wip", "classes.c1.arrivals.rate"),
    "hedging": (hedging(1.0), "cost", "hedging_point"),
}
SHAPES = [(4096, 1000), (64, 20_000)]


class Outcome(NamedTuple):
    covered: list[bool]  # the value and the gradient, or an optimum and its objective
    warned: bool


def _judged(estimates: list[pa.Estimate], truths: list[float], result: Any) -> Outcome:
    covered = [each.ci[0] <= truth <= each.ci[1] for each, truth in zip(estimates, truths, strict=True)]
    return Outcome(covered, bool(result.warnings))


def _pair(result: pa.Result, metric: str, parameter: str) -> list[pa.Estimate]:
    return [result.metrics[metric], result.gradients[metric][parameter]]


def estimating(
    model: pa.Model, metric: str, parameter: str, truths: list[float] | None = None, **options: Any
) -> Callable[[int], Outcome]:
    """Without `truths`, the exact method gives them."""
    solve = functools.partial(pa.estimate, model, metrics=[metric], parameters=[parameter])
    truths = truths or [each.mean for each in _pair(solve(method="exact"), metric, parameter)]

    def attempt(seed: int) -> Outcome:
        result = solve(seed=seed, **options)
        return _judged(_pair(result, metric, parameter), truths, result)

    return attempt


def rare_breakdowns(chance: float, repair: float, service: float = 0.7) -> Callable[[int], Outcome]:
    """One station is M/G/1, whose time is the service and perhaps a repair."""
    station = pa.Station(name="press", service=exp(service), failure_probability=chance, repair=exp(repair))
    mean, square = (
        service + chance * repair,
        2 * (service**2 + chance * service * repair + chance * repair**2),
    )
    slope = 1 + (2 * service + chance * repair) / (1 - mean) + square / (2 * (1 - mean) ** 2)
    model = pa.Line(arrivals=exp(1.0), stations=(station,))
    truths = [mean + square / (2 * (1 - mean)), slope]
    return estimating(model, "sojourn_time", "stations.press.service.mean", truths)


def _server(mu: float) -> pa.Queue:
    return pa.Queue(arrivals=exp(1.0), service=pa.Exponential(rate=mu))


def busy_optimum(seed: int) -> Outcome:
    """1 / (mu - 1) + 361 mu is least at mu = 20 / 19, which is load 0.95."""
    start = {"mu": pa.Parameter(2.0, bounds=(1.02, 5))}
    best = pa.optimize(
        _server, parameters=start, minimize="sojourn_time + 361 * mu", replications=256, seed=seed
    )
    return _judged([best.optimum["mu"], best.objective], [20 / 19, 399], best)


def hard_cases() -> dict[str, Callable[[int], Outcome]]:
    long_jobs = pa.Empirical(values=np.append(np.linspace(0, 1, 4999), 500))
    skewed = pa.Lognormal(mean=0.7, sd=3.5)
    return {
        "one job in 5,000 is 1,000 times as long": estimating(
            pa.Queue(arrivals=exp(1.0), service=long_jobs), "waiting_time", "arrivals.mean", replications=1024
        ),
        "one part in 5,000 causes a repair of mean 500": rare_breakdowns(2e-4, 500.0),
        "lognormal service, sd five times the mean": estimating(
            pa.Queue(arrivals=exp(1.0), service=skewed), "waiting_time", "service.sd", replications=256
        ),
        "a loss of 1e-6": estimating(
            pa.Queue(arrivals=exp(1.0), service=exp(0.5), capacity=19), "loss_probability", "service.mean"
        ),
        "an optimum at load 0.95": busy_optimum,
    }


def textbook(seeds: range, quick: bool) -> None:
    rows = []
    for name, case in CASES.items():
        shares, warned = [], []
        for replications, length in SHAPES:
            outcomes = list(map(estimating(*case, replications=replications, length=length), seeds))
            shares += np.mean([each.covered for each in outcomes], axis=0).tolist()
            warned.append(np.mean([each.warned for each in outcomes]))
        rows.append([name, *(f"{share:.1%}" for share in [*shares, max(warned)])])
        if min(shares) < (0.6 if quick else 0.9) or max(warned) > (0.3 if quick else 0.05):
            raise SystemExit(f"the intervals of {name} cover too seldom, or warn too often: {rows[-1]}")
    header = [f"{r:,} × {n:,}: {what}" for r, n in SHAPES for what in ("value", "gradient")]
    table(f"Coverage over {len(seeds)} seeds", ["model", *header, "warns, at most"], rows)


def hard(seeds: range, quick: bool) -> None:
    rows = []
    for name, attempt in hard_cases().items():
        covered, warned = map(np.array, zip(*map(attempt, seeds), strict=True))
        safe = np.mean(covered | warned[:, None], axis=0).min()
        rows.append([name, *(f"{share:.0%}" for share in [*covered.mean(axis=0), warned.mean(), safe])])
        if safe < (0.5 if quick else 0.9):
            raise SystemExit(f"{name} is too often wrong in silence: {rows[-1]}")
    header = ["case", "value covers", "gradient covers", "warns", "covers or warns, the worse"]
    table(f"Hard cases over {len(seeds)} seeds", header, rows)


def false_alarms(seeds: range) -> None:
    rows = []
    for name in ("M/M/5, load 0.8", "blocked line", "hedging"):
        model, metric, _ = CASES[name]
        alarms = [
            not pa.compare(model, metrics=[metric], replications=128, length=1000, seed=seed).verdict["ok"]
            for seed in seeds
        ]
        rows.append([name, sum(alarms)])
    table(f"False alarms of compare in {len(seeds)} seeds", ["model", "alarms"], rows)


def main(quick: bool) -> None:
    textbook(range(10 if quick else 200), quick)
    hard(range(2 if quick else 100), quick)
    false_alarms(range(10 if quick else 200))


if __name__ == "__main__":
    main(quick_mode(__doc__))
