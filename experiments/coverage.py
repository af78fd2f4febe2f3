"""How often the default 95% intervals hold the exact value, and how often `compare` raises a false alarm."""

import numpy as np

import jaxpa as pa

from .common import hedging, line, mmm, quick_mode, reentrant, table

CASES = {
    "M/M/1, load 0.5": (mmm(0.5), "sojourn_time", "service.mean"),
    "M/M/1, load 0.9": (mmm(0.9), "sojourn_time", "service.mean"),
    "M/M/5, load 0.8": (mmm(0.8, 5), "sojourn_time", "service.mean"),
    "blocked line": (line([1.0] * 3, buffer=1), "throughput", "stations.s1.service.mean"),
    "re-entrant network": (reentrant(), "wip", "classes.c1.arrivals.rate"),
    "hedging": (hedging(1.0), "cost", "hedging_point"),
}
SHAPES = [(4096, 1000), (64, 20_000)]


def main(quick: bool) -> None:
    seeds, rows = range(10 if quick else 200), []
    for name, (model, metric, parameter) in CASES.items():

        def solve(
            model: pa.Model = model, metric: str = metric, parameter: str = parameter, **options: object
        ) -> list[pa.Estimate]:
            result = pa.estimate(model, metrics=[metric], parameters=[parameter], **options)
            return [result.metrics[metric], result.gradients[metric][parameter]]

        truths, shares = solve(method="exact"), []
        for replications, length in SHAPES:
            found = [solve(replications=replications, length=length, seed=seed) for seed in seeds]
            hits = [
                [each.ci[0] <= truth.mean <= each.ci[1] for each, truth in zip(pair, truths, strict=True)]
                for pair in found
            ]
            shares += np.mean(hits, axis=0).tolist()
        rows.append([name, *(f"{share:.1%}" for share in shares)])
        if min(shares) < (0.6 if quick else 0.9):
            raise SystemExit(f"the intervals of {name} cover too seldom: {rows[-1]}")
    header = [f"{r:,} × {n:,}: {what}" for r, n in SHAPES for what in ("value", "gradient")]
    table(f"Coverage over {len(seeds)} seeds", ["model", *header], rows)

    rows = []
    for name in ("M/M/5, load 0.8", "blocked line", "hedging"):
        model, metric, _ = CASES[name]
        alarms = [
            not pa.compare(model, metrics=[metric], replications=128, length=1000, seed=seed).verdict["ok"]
            for seed in seeds
        ]
        rows.append([name, sum(alarms)])
    table(f"False alarms of compare in {len(seeds)} seeds", ["model", "alarms"], rows)


if __name__ == "__main__":
    main(quick_mode(__doc__))
