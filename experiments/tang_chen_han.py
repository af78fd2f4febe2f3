"""Tang, Chen and Han: PARMSR, whose squared error should fall as 1/n whatever L.

The paper has no numerical example. This one has two stations, and an optimum known from Jackson's formula.
"""

import numpy as np

import jaxpa as pa

from .common import figure, line, quick_mode, save, table

BEST = 2**0.5 / (1 + 2**0.5)


def main(quick: bool) -> None:
    customers, runs = (4000, 32) if quick else (100_000, 256)
    drawing, axes = figure()
    rows = []
    for every in (1, 10, 100):
        result = pa.optimize(
            lambda a, b: line([a, b], gap=1.0),
            parameters=dict.fromkeys("ab", pa.Parameter(0.85, (0.3, 0.9))),
            minimize="sojourn_time + 2 / a + 2 / b",
            single_run=True,
            update_every=every,
            iterations=customers // every,
            runs=runs,
            replications=64,
            check=False,
        )
        seen = every * np.array(result.history["iterations"][1:])
        errors = ((np.array(list(result.history["parameters"].values()))[:, 1:] - BEST) ** 2).mean(
            axis=(0, 2)
        )
        late = seen >= customers / 10
        rows.append(
            [
                every,
                *result.optimum.values(),
                BEST,
                f"{errors[-1]:.1e}",
                f"{np.polyfit(np.log(seen[late]), np.log(errors[late]), 1)[0]:.2f}",
            ]
        )
        axes.loglog(seen, errors, label=f"L = {every}")
    table(
        f"{runs} runs of {customers:,} customers",
        ["L", "a", "b", "exact", "mean squared error", "its slope over the last decade"],
        rows,
    )
    axes.loglog(seen, 0.5 * errors[-1] * customers / seen, "k:", label="1/n")
    axes.set(xlabel="customers", ylabel="mean squared error of θ")
    axes.legend()
    save(drawing, "parmsr")


if __name__ == "__main__":
    main(quick_mode(__doc__))
