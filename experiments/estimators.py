"""IPA, forward and reverse autodiff, the likelihood ratio and differences: bias, variance, time and memory.

The model is an open exponential line, whose derivative in the first mean is 1 / (1 - load)².
"""

import numpy as np

import jaxpa as pa
from jaxpa.analysis.plan import Plan
from jaxpa.analysis.settings import Settings
from jaxpa.analysis.study import as_study
from jaxpa.engine.kernels import Work
from jaxpa.engine.runner import host
from jaxpa.engine.tiles import ReverseTiles, Tiles
from jaxpa.estimators.methods import method_named
from jaxpa.xla.devices import find_devices

from .common import figure, line, means_of, quick_mode, save, table

METHODS = {
    "IPA": ("ipa", "auto"),
    "forward autodiff": ("autodiff", "forward"),
    "reverse autodiff": ("autodiff", "reverse"),
    "likelihood ratio": ("likelihood_ratio", "auto"),
    "differences": ("finite_difference", "auto"),
}


@host
def kernel_bytes(model: pa.Line, method: str, mode: str, length: int) -> int:
    """XLA's own account of the memory that one tile's kernel needs."""
    point, settings = (
        as_study(model, means_of(len(model.stations))).point(),
        Settings(mode=mode, length=length),
    )
    plan = Plan.of(point, settings, ["sojourn_time"], method_named(method)).sized(1024)
    job = plan.job(plan.passes[0])
    tiles = (ReverseTiles if job.backward else Tiles)(job, find_devices("cpu"), None)
    work, streams = Work(np.zeros(3 if job.backward else 6, int), np.int64(1)), tiles._streams([0])
    kernel = tiles._reverse if job.backward else tiles._advance
    program = tiles.place.jit(kernel.program.function)
    carry = (tiles.start["state"], tiles._no_adjoint) if job.backward else tiles.start
    return program.lower(kernel.inputs, work, streams, carry).compile().memory_analysis().temp_size_in_bytes


def main(quick: bool) -> None:
    cases = [(0.5, 2000, 1), (0.9, 2000, 1), (0.5, 50_000, 1), (0.5, 2000, 4), (0.5, 2000, 16)][
        :: 3 if quick else 1
    ]
    rows, seconds = [], {name: {} for name in METHODS}
    for load, length, size in cases:
        model, truth = line([load] * size, gap=1.0), 1 / (1 - load) ** 2
        for name, (method, mode) in METHODS.items():
            options = {
                "method": method,
                "mode": mode,
                "length": length,
                "replications": 64 if quick else 256,
                "threads": 1,
            }
            result = pa.estimate(model, parameters=means_of(size), metrics=["sojourn_time"], **options)
            slope, time = result.gradients["sojourn_time"][means_of(1)[0]], result.run["seconds"]
            bias = f"{100 * (slope.mean / truth - 1):+.2f} ± {100 * slope.half_width / truth:.2f}"
            variance = (slope.stderr / truth) ** 2 * result.run["replications"]
            memory = kernel_bytes(model, method, mode, length) / 2**20
            rows.append(
                [load, f"{length:,}", size, name, bias, f"{variance:.2g}", f"{time:.2f}", f"{memory:.2f}"]
            )
            if (load, length) == cases[0][:2]:
                seconds[name][size] = time
    header = [
        "load",
        "length",
        "parameters",
        "estimator",
        "bias, %",
        "relative variance of one run",
        "seconds",
        "MiB a tile",
    ]
    table("Estimators of the derivative in the first station's mean", header, rows)
    drawing, axes = figure()
    for name, times in seconds.items():
        axes.loglog(list(times), np.array(list(times.values())), "o-", label=name)
    axes.set(xlabel="stations, each with one parameter", ylabel="seconds for the whole gradient")
    axes.legend()
    save(drawing, "estimators")


if __name__ == "__main__":
    main(quick_mode(__doc__))
