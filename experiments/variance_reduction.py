"""Each variance reduction's gain for a second of computing: plain variance times time, over its own."""

import time

import numpy as np

import jaxpa as pa

from .common import line, mmm, quick_mode, table

OPTIONS = {
    "antithetic": {"sampling": "antithetic"},
    "control variates": {"control_variates": True},
    "Sobol": {"sampling": "sobol"},
}
CASES = {
    "M/M/1, load 0.5": (mmm(0.5), "sojourn_time", "service.mean", {"length": 5000}),
    "M/M/1, load 0.9": (mmm(0.9), "sojourn_time", "service.mean", {"length": 5000}),
    "blocked line": (line([1.0] * 3, buffer=1), "throughput", "stations.s1.service.mean", {"length": 2000}),
    "M/M/1, first 20 customers": (
        mmm(0.9),
        "sojourn_time",
        "service.mean",
        {"warmup": 0, "length": 20, "replications": 2**17},
    ),
    "project of 12 activities": (
        pa.load("project"),
        "makespan",
        "arcs.roof.time.mode",
        {"replications": 2**17},
    ),
}


def main(quick: bool) -> None:
    rows = []
    for name, (model, metric, parameter, sizes) in list(CASES.items())[:: 4 if quick else 1]:
        variances, seconds = {}, {}
        for seed in range(
            2 if quick else 9
        ):  # the options take turns, so that a busy machine slows all alike
            for option, keywords in ({"plain": {}} | OPTIONS).items():
                if option != "Sobol" or "replications" in sizes:
                    began = time.perf_counter()
                    result = pa.estimate(
                        model,
                        metrics=[metric],
                        parameters=[parameter],
                        seed=seed,
                        threads=1,
                        **sizes,
                        **keywords,
                    )
                    seconds.setdefault(option, []).append(time.perf_counter() - began)
                    variances.setdefault(option, []).append(
                        [result.metrics[metric].stderr ** 2, result.gradients[metric][parameter].stderr ** 2]
                    )
        for option in list(variances)[1:]:
            cut = np.mean(variances["plain"], axis=0) / np.mean(variances[option], axis=0)
            slowdown = min(seconds[option]) / min(seconds["plain"])
            rows.append(
                [
                    name,
                    option,
                    f"{cut[0]:.3g}",
                    f"{slowdown:.2f}",
                    *(f"{gain:.3g}" for gain in cut / slowdown),
                ]
            )
    table(
        "Gains; below 1 is a loss",
        ["model", "option", "variance cut by", "time", "gain a second: value", "gradient"],
        rows,
    )


if __name__ == "__main__":
    main(quick_mode(__doc__))
