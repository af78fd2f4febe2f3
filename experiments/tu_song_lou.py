"""Tu, Song and Lou: hedging-point (HP) and preventive (PHP) control, at the paper's settings and at ours."""

import functools

import numpy as np

import jaxpa as pa

from .common import exp, figure, hedging, quick_mode, save, table

TIMES = {
    1: (10.0, 2.0),
    2: (pa.Uniform(low=0, high=20), pa.Uniform(low=0, high=4)),
    3: (pa.Normal(mean=10, sd=1, high=20), pa.Normal(mean=2, sd=1, high=4)),
    4: (exp(10.0), exp(2.0)),
}
# By example: h, s, and the paper's J, ∂J/∂h and ∂J/∂s.
PAPER = {
    1: [(0.0, 8.33, [0.2770, 0.6755, -0.0080]), (1.0, None, [1.1625, 0.0139])],
    2: [(1.0, 16.5, [1.8029, -0.0356, -0.0069]), (1.3, None, [1.8437, 0.0179])],
    3: [(0.0, 7.85, [0.7684, 0.5368, 0.0081]), (1.1, None, [1.5198, 0.0128])],
    4: [(1.7, None, [3.3431, -0.0051])],
}


def main(quick: bool) -> None:
    run = {"warmup": 0, "length": 360, "replications": 2000 if quick else 100_000}
    drawing, (paths, bars) = figure(2)
    printed, optimized = [], []
    for example in [3] if quick else TIMES:
        model, costs = functools.partial(hedging, times=TIMES[example]), []
        for h, s, paper in PAPER[example]:
            result = pa.estimate(
                model, parameters={"h": h} | ({"s": s} if s else {}), metrics=["cost"], **run
            )
            cells = [
                cell
                for pair in zip(
                    paper, [result.metrics["cost"], *result.gradients["cost"].values()], strict=True
                )
                for cell in pair
            ]
            printed.append([example, h, s or "∞", *cells, *[""] * (6 - len(cells))])
            costs.append(result.metrics["cost"])
        start = {"h": pa.Parameter(3.0, (0, 10)), "s": pa.Parameter(5.0, (0, 60))}
        plain, preventive = (
            pa.optimize(model, parameters=p, minimize="cost", runs=4 if quick else 16, **run)
            for p in ({"h": start["h"]}, start)
        )
        optimized.append(
            [
                example,
                plain.optimum["h"],
                plain.objective,
                *preventive.optimum.values(),
                preventive.objective,
                costs[0],
            ]
        )
        for name, best, offset, colour in (("HP", plain, -0.2, "C0"), ("PHP", preventive, 0.2, "C1")):
            bars.bar(example + offset, best.objective.mean, 0.4, color=colour)
            if example == 3:
                path = pa.sample_paths(model(*map(float, best.optimum.values())), length=5)
                paths.plot(
                    np.append(0, path["durations"].cumsum()),
                    np.append(0, path["levels"]),
                    color=colour,
                    label=name,
                )
    table(
        "At the paper's settings",
        ["example", "h", "s", "J, paper", "J", "∂J/∂h, paper", "∂J/∂h", "∂J/∂s, paper", "∂J/∂s"],
        printed,
    )
    table(
        "Optimized, and priced on common draws",
        ["example", "HP: h", "HP: J", "PHP: h", "PHP: s", "PHP: J", "J at the paper's best"],
        optimized,
    )
    paths.axhline(0, color="black", linewidth=0.5)
    paths.set(xlabel="time", ylabel="surplus", title="Example 3 on the same failures")
    paths.legend()
    bars.set(xlabel="example", ylabel="cost at the optimum", xticks=list(TIMES))
    bars.legend(["HP", "PHP"])
    save(drawing, "hedging")


if __name__ == "__main__":
    main(quick_mode(__doc__))
