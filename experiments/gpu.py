"""Launches and host waits for a step, as compiled for an A100. With a GPU, also its answers and times.

The counts need the extra `gpu-compiler`, but no GPU. They cover whole calls of the default size, draws included.
"""

import argparse
import functools
import itertools
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpa as pa
from jaxpa.analysis.plan import Plan
from jaxpa.analysis.settings import Settings
from jaxpa.analysis.study import as_study
from jaxpa.core.precision import enable_x64
from jaxpa.core.streams import Streams
from jaxpa.engine import histograms, kernels, paths, shifts, tallies, tiles, waves
from jaxpa.engine.jobs import Job
from jaxpa.engine.runner import Runner
from jaxpa.estimators.base import KernelSpec
from jaxpa.estimators.methods import AUTO, VALUES_ONLY, method_named
from jaxpa.optimization.problem import Problem
from jaxpa.xla import gpu
from jaxpa.xla.devices import Place
from jaxpa.xla.shapes import GPU_WIDTH

from . import factories, launches
from .benchmark.factories import six_classes
from .common import line, means_of, table
from .launches import OTHER, Cost

KEPT_BYTES = 2**32  # what `gpu.kept_bytes` allows on an A100 of 80 GB


class Case(NamedTuple):
    study: Callable[[], pa.Study]
    metrics: list[str] | None = None
    method: str = "auto"
    mode: str = "auto"


def _line(size: int, buffer: int | None = None) -> Callable[[], pa.Study]:
    return lambda: as_study(line([0.5] * size, buffer, gap=None if buffer else 1.0), means_of(size))


def _example(name: str) -> Callable[[], pa.Study]:
    return functools.partial(pa.load, name)


CASES = {
    "queue": Case(_example("mm1")),
    "line of 5": Case(_line(5), ["sojourn_time"]),
    "line of 5, buffers of 2": Case(_line(5, buffer=2), ["throughput"]),
    "re-entrant network": Case(_example("reentrant")),
    "hedging": Case(_example("hedging")),
    "queue, reverse": Case(_example("mm1"), ["sojourn_time"], mode="reverse"),
    "line of 5, reverse": Case(_line(5), ["sojourn_time"], mode="reverse"),
    "line of 100, values only": Case(_line(100), ["sojourn_time"], method="none"),
    "line of 100, reverse": Case(_line(100), ["sojourn_time"]),
    "several machines": Case(factories.CASES["several machines"].study, ["throughput"]),
    "failures while working": Case(factories.CASES["failures while working"].study, ["throughput"]),
    "failures by the clock": Case(factories.CASES["failures by the clock"].study, ["throughput"]),
    "closed network": Case(factories.CASES["closed network"].study, ["throughput"]),
    "six classes, values only": Case(lambda: as_study(six_classes()), ["wip", "throughput"], method="none"),
}


def _stacked(tile: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((1, *x.shape), x.dtype), tile)


def _turns(segments: list[int], lap: int) -> dict[str, int]:
    return {gpu.LAPS: sum(n // lap for n in segments), gpu.REST: sum(n % lap for n in segments)}


def _each_step(cost: Cost, steps: int) -> Cost:
    return Cost(cost.launches / steps, cost.waits / steps)


def job_cost(job: Job, device: jax.Device) -> Cost:
    """For a step of one tile. In reverse mode, over one span."""
    if shifts.runs_apart(job):
        return Cost(*np.multiply(job_cost(shifts.nominal(job), device), len(shifts.parts(job))))
    width, tuning = kernels.shape_for(job.model, job.spec, job.backward, job.length(), on_cpu=False)
    inputs, streams = kernels.inputs_for(job.model, job.tangents), job.streams(np.arange(width)[None])

    def first(kernel: Callable[..., Any], spec: KernelSpec) -> Any:
        return _stacked(jax.eval_shape(functools.partial(kernel, spec, width), inputs))

    if job.backward:
        strides, _ = tiles.strides_for(job, job.length(), tuning, width, KEPT_BYTES)
        steps, plain = (
            min(job.length(), strides.number * strides.steps),
            KernelSpec(VALUES_ONLY, job.spec.totals),
        )
        ends = first(kernels.start, plain)["state"], first(kernels.no_adjoint, job.spec)
        kernel = functools.partial(kernels.pull_back, job.spec, tuning, strides)
        text = launches.compiled_text(
            device, kernel, inputs, kernels.Work(np.zeros(3, int), 1), streams, ends
        )
        # Any other loop goes over strides, or over words of 64 decisions.
        turns = _turns([steps], tuning.lap) | {OTHER: -(-steps // min(strides.steps, 64))}
        return _each_step(launches.count(text, 1, turns), steps)
    kernel, work = functools.partial(kernels.advance, job.spec, tuning), kernels.Work(np.zeros(6, int), 1)
    text = launches.compiled_text(device, kernel, inputs, work, streams, first(kernels.start, job.spec))
    length = waves.slice_length(job, tuning, kernels.step_cost(job.model, job.spec) * width / gpu.SPEED)
    cuts = [job.marks[0]]
    while cuts[-1] < job.marks[-1]:
        cuts.append(waves.slice_end(job, tuning, cuts[-1], length))
    segments = [b - a for a, b in itertools.pairwise(sorted({*cuts, *job.marks}))]
    # A loop within a step, such as over a part's failures, depends on the draws and counts as one turn.
    turns = _turns(segments, tuning.lap) | {OTHER: None}
    return _each_step(launches.count(text, len(cuts) - 1, turns), job.length())


def run_cost(case: Case, device: jax.Device) -> Cost:
    settings = Settings(replications=GPU_WIDTH, mode=case.mode)
    plan = Plan.of(case.study().point(), settings, case.metrics, method_named(case.method))
    costs = [job_cost(plan.job(each).on(Place((device,))), device) for each in plan.passes]
    return Cost(*np.sum(costs, axis=0))


def quantile_cost(device: jax.Device) -> Cost:
    model, spec = pa.load("mm1").model, KernelSpec(VALUES_ONLY, ())
    inputs, tuning = kernels.inputs_for(model), paths.chunk_tuning(model, GPU_WIDTH, 10_000, on_cpu=False)
    state = jax.eval_shape(functools.partial(kernels.start, spec, GPU_WIDTH), inputs)["state"]
    lanes, bins = np.arange(GPU_WIDTH), histograms.BINS
    before = tallies.Tallied(state, lanes, np.zeros((16, bins.number, 3, 1)))
    kernel = functools.partial(tallies.tally, spec, tuning, ("sojourn", "steps"), bins)
    streams = Streams(seed=np.uint64(0), replications=lanes)
    text = launches.compiled_text(device, kernel, inputs, tallies.Chunk(0, 0, 0, 0, 1), streams, before)
    return _each_step(launches.count(text, 1, {}), tuning.lap)


def search_cost(device: jax.Device) -> Cost:
    """Of one iteration. The projection's loops depend on the data, and count as one turn each."""
    problem, runner = Problem(pa.load("mm1"), steady=True), Runner()
    runner.place, solver = Place((device,)), pa.GradientSearch(batch=GPU_WIDTH // 16)
    search = solver.loop(problem, Plan.of(problem.study.point(), Settings(), problem.metrics, AUTO), runner)
    runs, steps = np.arange(solver.runs), search.job.length()
    states = jax.eval_shape(jax.vmap(lambda _: search.start()), runs)
    text = launches.compiled_text(device, search.advance, states, np.uint64(0), runs, 0, 1)
    return _each_step(launches.count(text, 1, _turns([steps], search.tuning.lap) | {OTHER: 1}), steps)


COSTS = {name: functools.partial(run_cost, case) for name, case in CASES.items()}
COSTS |= {"queue, quantiles": quantile_cost, "queue, optimize": search_cost}


def counts(names: list[str]) -> None:
    try:
        device = launches.a100()
    except (RuntimeError, NotImplementedError) as error:
        print(f'No counts: XLA\'s GPU compiler did not start ({error}). Try pip install ".[gpu-compiler]".')
        return
    with enable_x64(True):
        costs = {name: COSTS[name](device) for name in names}
    rows = [
        [name, f"{cost.launches:.2f}", f"{1 / cost.waits:.{int(cost.waits > 0.5) * 2}f}"]
        for name, cost in costs.items()
    ]
    header = ["Model", "Launches for a step", "Steps for a wait"]
    table(f"Compiled for an A100 by JAX {jax.__version__}", header, rows)


def _timed(question: Callable[[], Any]) -> tuple[np.ndarray, float]:
    """Its numbers, and the seconds of a call that compiles nothing."""
    question()
    began = time.perf_counter()
    found = np.array([row["mean"] for row in question().rows()])
    return found, time.perf_counter() - began


def against_cpu(names: list[str], replications: int = GPU_WIDTH, length: int = 2000) -> bool:
    """Whether the two agree."""
    run = functools.partial(pa.estimate, replications=replications, warmup=0, length=length)
    questions = {
        name: functools.partial(run, case.study(), metrics=case.metrics, method=case.method, mode=case.mode)
        for name, case in CASES.items()
        if name in names
    }
    queue, batch = pa.load("mm1"), replications // 16
    questions["queue, quantiles"] = functools.partial(run, queue, metrics=["sojourn_time.p95"], method="none")
    questions["queue, optimize"] = functools.partial(
        pa.optimize, queue, iterations=40, batch=batch, check=False, replications=replications, length=length
    )
    rows = []
    for name in names:
        (there, fast), (here, slow) = (
            _timed(functools.partial(questions[name], device=x)) for x in ("gpu", "cpu")
        )
        gap = np.max(np.abs(there - here) / np.maximum(np.abs(here), 1e-3 * np.abs(here).max()))
        rows.append([name, f"{gap:.1e}", "yes" if gap < 1e-9 else "NO", f"{fast:.2f}", f"{slow:.2f}"])
    header = ["Model", "Largest relative difference", "Agrees", "GPU, seconds", "CPU, seconds"]
    title = f"{jax.devices()[0].device_kind} and {os.cpu_count()} cores: {replications:,} replications of {length:,}"
    table(title, header, rows)
    return all(row[2] == "yes" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=list(COSTS), help="one row; may be repeated")
    names = parser.parse_args().only or list(COSTS)
    # JAX would refuse to load the compiler without cuDNN and cuBLAS, which no kernel here calls.
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    has_gpu = jax.default_backend() == "gpu"
    counts(names)
    if not has_gpu:
        print("\nThere is no GPU here, so nothing was run or timed.")
    elif not against_cpu(names):
        raise SystemExit("the GPU's answers differ from the CPU's")


if __name__ == "__main__":
    main()
