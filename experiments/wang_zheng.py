"""Wang and Zheng: sensitivities of two re-entrant networks under two policies."""

import jaxpa as pa

from .common import figure, quick_mode, reentrant, save, table

# The paper's η, ∂η/∂λ and ∂η/∂μ₄.
PAPER = [
    (1, "ABAB", "fbfs", (4.6788, 199.86, -162.70)),
    (1, "ABAB", "lbfs", (3.6382, 126.96, -14.31)),
    (2, "ABBA", "fbfs", (4.7238, 202.30, -167.65)),
    (2, "ABBA", "lbfs", (3.4931, 125.85, -13.79)),
]
NAMES = ["classes.c1.arrivals.rate", "classes.c4.service.rate"]


def main(quick: bool) -> None:
    rows, sizes = [], {"replications": 256} if quick else {"length": 100_000}
    drawing, axes = figure()
    for system, stations, policy, paper in PAPER[1:2] if quick else PAPER:
        ours, exact = (
            pa.estimate(
                reentrant(stations, policy), parameters=NAMES, metrics=["wip"], method=method, **sizes
            )
            for method in ("auto", "exact")
        )
        found = [[each.metrics["wip"], *each.gradients["wip"].values()] for each in (ours, exact)]
        error = exact.run["truncation_error"]
        for quantity, printed, simulated, solved in zip(("η", "∂η/∂λ", "∂η/∂μ₄"), paper, *found, strict=True):
            rows.append([system, policy.upper(), quantity, printed, simulated, solved.mean, f"{error:.0e}"])
        for offset, value, colour in ((-0.2, paper[2], "C1"), (0.2, found[0][2].mean, "C0")):
            axes.bar(len(rows) / 3 + offset, -value, 0.4, color=colour)
    table(
        "Two machines, four buffers",
        ["system", "policy", "quantity", "paper", "simulated", "exact", "truncation error"],
        rows,
    )
    axes.set_xticks(range(1, len(rows) // 3 + 1), [f"{row[0]}, {row[1]}" for row in rows[::3]])
    axes.set(xlabel="system and policy", ylabel="−∂η/∂μ₄")
    axes.legend(["paper", "simulated"])
    save(drawing, "reentrant")


if __name__ == "__main__":
    main(quick_mode(__doc__))
