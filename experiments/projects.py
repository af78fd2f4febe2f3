"""How often the intervals of a project's chance of being late, of its P80, and of their slopes cover the truth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import jaxpa as pa

from .common import exp, quick_mode, table


def project(deadline: float | None = None, **activities: tuple) -> pa.Project:
    """Each activity is a time, followed by the names that it comes after."""
    parts = [
        pa.Activity(name=name, time=time, after=tuple(after)) for name, (time, *after) in activities.items()
    ]
    return pa.Project(activities=tuple(parts), deadline=deadline)


def fork(dig: float, walls: float, pipes: float, check: float, deadline: float) -> pa.Project:
    return project(
        deadline,
        check=(check, "walls", "pipes", "dig"),
        walls=(exp(walls), "dig"),
        pipes=(exp(pipes), "dig"),
        dig=(exp(dig),),
    )


def fork_late(dig: float, walls: float, pipes: float, check: float, deadline: float) -> float:
    """The later of two exponential times has a tail of three terms, and each is convolved with a third time."""

    def tail(mean: float, left: float = deadline - check) -> float:
        return (mean * np.exp(-left / mean) - dig * np.exp(-left / dig)) / (mean - dig)

    return tail(walls) + tail(pipes) - tail(1 / (1 / walls + 1 / pipes))


def race(mode: float, high: float, deadline: float) -> pa.Project:
    return project(deadline, a=(pa.Triangular(low=2, mode=mode, high=12),), b=(pa.Uniform(low=0, high=high),))


def race_late(mode: float, high: float, deadline: float) -> float:
    return 1 - stats.triang.cdf(deadline, (mode - 2) / 10, 2, 10) * min(deadline / high, 1)


class Case(NamedTuple):
    build: Callable[..., pa.Project]
    late: Callable[..., float]
    values: dict[str, float]

    def truth(self, metric: str, **changes: float) -> float:
        """Of `late_probability`, or of a quantile of the makespan."""
        values = self.values | changes
        if metric == "late_probability":
            return self.late(**values)
        beyond = 1 - float(metric.removeprefix("makespan.p")) / 100
        return optimize.brentq(lambda t: self.late(**values | {"deadline": t}) - beyond, 2, 99, xtol=1e-12)

    def slope(self, metric: str, name: str) -> float:
        above, below = (self.truth(metric, **{name: self.values[name] + step}) for step in (1e-5, -1e-5))
        return (above - below) / 2e-5


FORK = Case(fork, fork_late, {"dig": 2.0, "walls": 3.0, "pipes": 1.5, "check": 1.0, "deadline": 9.0})
CASES = {
    "a fork": FORK,
    "late once in 260": FORK._replace(values=FORK.values | {"deadline": 21.0}),
    "bounded times": Case(race, race_late, {"mode": 5.0, "high": 9.0, "deadline": 7.0}),
    "beside a jump in the density": Case(race, race_late, {"mode": 5.0, "high": 9.0, "deadline": 8.9}),
}


def _rows(label: str, case: Case, seeds: int, replications: int | None) -> list[list[str]]:
    results = [
        pa.estimate(case.build, parameters=case.values, seed=seed, replications=replications, threads=1)
        for seed in range(seeds)
    ]
    rows = []
    for metric in ("late_probability", "makespan.p80", "makespan.p95"):
        columns = [([each.metrics[metric] for each in results], case.truth(metric))]
        for name in case.values:
            columns.append(([each.gradients[metric][name] for each in results], case.slope(metric, name)))
        cells = [
            f"{np.mean([x.ci[0] <= truth <= x.ci[1] for x in found]):.0%}, "
            f"{np.median([x.stderr for x in found]) / abs(truth):.1%}"
            for found, truth in columns
            if abs(truth) > 1e-6 and found[0].stderr > 1e-9
        ]
        warned = f"{np.mean([bool(each.warnings) for each in results]):.0%}"
        rows.append(
            [label, f"{results[0].run.replications:,}", metric, cells[0], "; ".join(cells[1:]), warned]
        )
    return rows


def main(quick: bool) -> None:
    sizes = [(2, 4096)] if quick else [(200, 4096), (60, None)]
    cases = {"a fork": FORK} if quick else CASES
    rows = [row for label, case in cases.items() for size in sizes for row in _rows(label, case, *size)]
    header = ["project", "replications", "metric", "value", "each slope", "runs that warn"]
    table("The share of 95% intervals that cover the truth, and the relative standard error", header, rows)


if __name__ == "__main__":
    main(quick_mode(__doc__))
