"""How many more customers SPSA needs than IPA for the same error, on a line with ten parameters.

Both run plain SGD with Polyak-Ruppert averaging from one start, and each gets the best of a grid of gains.
SPSA also gets the best of a grid of perturbations, and common random numbers.
Its error is measured on 16 times IPA's budget and scaled as 1/n, which spares it the cost of its start.
"""

import itertools

import numpy as np
import optax

import jaxpa as pa

from .common import line, quick_mode, table

NAMES = [f"m{i}" for i in range(10)]
PRICES = np.linspace(0.5, 2, 10)
BEST = np.sqrt(PRICES) / (1 + np.sqrt(PRICES))  # of Σ m / (1 - m) + price / m


def error(
    method: str, gain: float, step: float | None, iterations: int, runs: int, seed: int
) -> tuple[float, int]:
    """One search's mean squared error over the parameters, and the customers that it simulated."""
    result = pa.optimize(
        lambda **means: line([means[name] for name in NAMES], gap=1.0),
        parameters=dict.fromkeys(NAMES, pa.Parameter(0.4, (0.1, 0.8))),
        minimize="sojourn_time + "
        + " + ".join(f"{price} / {name}" for price, name in zip(PRICES, NAMES, strict=True)),
        method=method,
        optimizer=optax.sgd(pa.robbins_monro(gain, 0.6, 20)),
        difference_step=step,
        iterations=iterations,
        runs=runs,
        batch=1 if method == "spsa" else 4,
        replications=2,
        check=False,
        seed=seed,
    )
    squares = [
        (found.mean - best) ** 2 + (runs - 1) * found.stderr**2
        for found, best in zip(result.optimum.values(), BEST, strict=True)
    ]
    return float(np.mean(squares)), result.run["simulated"] // runs


def main(quick: bool) -> None:
    iterations, runs = (20, 2) if quick else (200, 8)
    grids = {
        "ipa": (1, [0.0003, 0.001, 0.003, 0.01], [None]),
        "spsa": (4, [0.0003, 0.001, 0.003], [0.002, 0.02, 0.1]),
    }
    rows = []
    for method, (longer, gains, steps) in grids.items():
        settings = list(itertools.product(gains, steps))
        tuned = (
            settings[len(settings) // 2]
            if quick
            else min(settings, key=lambda s: error(method, *s, longer * iterations, runs, 0)[0])
        )
        square, customers = error(method, *tuned, longer * iterations, 4 * runs, 1)
        rows.append([method, tuned[0], tuned[1] or "", f"{customers:,}", f"{square:.2e}", square * customers])
    table(
        "IPA and SPSA, each tuned",
        ["method", "gain", "perturbation", "customers", "mean squared error", "their product"],
        rows,
    )
    print(f"\nFor the same error SPSA needs {rows[1][-1] / rows[0][-1]:.0f} times as many customers.")


if __name__ == "__main__":
    main(quick_mode(__doc__))
