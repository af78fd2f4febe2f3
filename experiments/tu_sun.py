"""Tu and Sun: a line over (max, +), its critical path, and the whole curve from one sample.

The paper has no table, so the critical path's gradient is set beside IPA's on the same draws.
"""

import numpy as np

import jaxpa as pa

from .common import figure, line, quick_mode, save, table


def main(quick: bool) -> None:
    model, sizes = line([1.0, 1.2, 0.9]), {"length": 50, "replications": 256 if quick else 4096}
    path = pa.critical_path(model, **sizes)
    slopes = pa.estimate(model, metrics=["makespan"], warmup=0, **sizes).gradients["makespan"]
    rows = [
        [station, path.criticality[station], float(path.gradient[name].mean()), slopes[name]]
        for station, name in zip(path.operations, slopes, strict=True)
    ]
    table(
        "Three machines and 50 jobs",
        ["machine", "share of its operations on the path", "d makespan, critical path", "IPA"],
        rows,
    )

    name = "stations.s1.service.mean"
    curve, grid = pa.makespan_curve(model, name, 0.2, 2.0, length=40), np.linspace(0.2, 2.0, 19)
    fresh = [pa.sample_paths(line([1.0, theta, 0.9]), length=40)["elapsed"].sum() for theta in grid]
    print(
        f"\n{len(curve.corners)} corners; the curve is within {np.abs(curve(grid) - fresh).max():.0e} of fresh runs."
    )
    knots = np.array([0.2, *curve.corners, 2.0])
    drawing, axes = figure()
    axes.plot(knots, curve(knots), label="from one sample")
    axes.plot(curve.corners, curve(curve.corners), "s", label="corners")
    axes.plot(grid, fresh, "k.", markersize=3, label="fresh simulations")
    axes.set(xlabel="mean time of the middle machine", ylabel="makespan of 40 jobs")
    axes.legend()
    save(drawing, "makespan_curve")


if __name__ == "__main__":
    main(quick_mode(__doc__))
