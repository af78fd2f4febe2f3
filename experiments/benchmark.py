"""`python -m experiments.benchmark [PART ...] [--quick]`: speed against peers, and how time and memory scale.

Everything is float64. The sides of each ratio take turns in one process, and the best round of each counts,
so that a busy machine slows them alike. Compile time is apart. Peers come with the `peers` extra.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np

import jaxpa as pa

from .common import hedging, line, means_of, mmm, reentrant, table
from .peers import single_server

Timed = Callable[[], tuple[float, list[float]]]  # returns millions of steps a second, and the answers


def ours(model: pa.Model, metric: str, parameters: list[str] | None, steps: float, **options: Any) -> Timed:
    """The path of `jaxpa run`: the main pass of a steady-state estimate, its warm-up counted as work."""
    options = {"replications": 256, "threads": 1} | options
    options["length"] = steps // options["replications"] * float(model.step_duration() or 1)

    def run() -> tuple[float, list[float]]:
        result = pa.estimate(model, metrics=[metric], parameters=parameters, **options)
        facts = result.run
        made = facts["replications"] * (facts["warmup"] + facts["length"]) / float(model.step_duration() or 1)
        return made / facts["seconds"] / 1e6, [
            result.metrics[metric].mean,
            *map(float, result.gradients.get(metric, {}).values()),
        ]

    return run


def theirs(function: Callable[[int], Any], steps: float) -> Timed:
    def run() -> tuple[float, list[float]]:
        began = time.perf_counter()
        answers = list(function(int(steps)))
        return steps / (time.perf_counter() - began) / 1e6, answers

    return run


def race(sides: dict[str, Timed], rounds: int) -> dict[str, tuple[float, list[float], float]]:
    """Each side's best speed, its answers, and the extra seconds of its first call."""
    speeds, answers, seconds = {name: [] for name in sides}, {}, {name: [] for name in sides}
    for _ in range(rounds + 1):
        for name, side in sides.items():
            began = time.perf_counter()
            speed, answers[name] = side()
            speeds[name].append(speed)
            seconds[name].append(time.perf_counter() - began)
    return {name: (max(speeds[name]), answers[name], seconds[name][0] - min(seconds[name])) for name in sides}


def _shown(answers: list[float]) -> str:
    return ", ".join(f"{answer:.4g}" for answer in answers[:2])


def _check(name: str, answers: list[float], truths: list[float], tolerance: float) -> None:
    if not np.allclose(answers[:2], truths[: len(answers[:2])], rtol=tolerance):
        raise SystemExit(f"{name} gives {_shown(answers)}, not {_shown(truths)}")


def peers(scale: float, rounds: int) -> None:
    sides = {"jaxpa": ours(mmm(0.5), "sojourn_time", ["service.mean"], 3e7 * scale)}
    makers = {
        "C, vectorized by hand": (single_server.vectorized_c, 3e7),
        "Numba": (_with_numba, 5e6),
        "plain vmap(scan)": (single_server.plain_jax, 2**21),
        "Cimba (values only)": (single_server.with_cimba, 5e5),
        "SimPy (values only)": (single_server.with_simpy, 1e4),
        "Ciw (values only)": (single_server.with_ciw, 1e4),
    }
    for name, (make, steps) in makers.items():
        try:
            sides[name] = theirs(make(0.5), max(steps * scale, 1e4))
        except ImportError as error:
            print(f"{name} is left out: {error}")
    found, rows = race(sides, rounds), []
    for name, (speed, answers, compiling) in found.items():
        _check(name, answers, [1, 4], 0.12)
        rows.append(
            [name, f"{speed:.3g}", f"{found['jaxpa'][0] / speed:.3g}", _shown(answers), f"{compiling:.1f}"]
        )
    header = ["program", "million customers/s", "jaxpa over it", "answers (true: 1, 4)", "compile, s"]
    table("M/M/1 with one derivative, one core", header, rows)


def _numba() -> Any:
    from .peers import compiled

    return compiled


def _with_numba(mean: float) -> Callable[[int], Any]:
    loop = _numba().single_server
    return lambda count: loop(count, 1.0, mean)


def models(scale: float, rounds: int) -> None:
    loops, rates = _numba(), np.array([1.0, 3, 3, 3, 3]) / 13
    by_rate = ["classes.c1.arrivals.rate", *(f"classes.c{i}.service.rate" for i in range(1, 5))]
    cases = {
        "M/M/5, 1 derivative": (
            mmm(0.7, 5),
            "sojourn_time",
            ["service.mean"],
            2e7,
            lambda n: loops.multi_server(n, 1.0, 3.5, 5),
        ),
        "open line of 5, 5 derivatives": (
            line([1.0] * 5, gap=2.0),
            "sojourn_time",
            means_of(5),
            6e6,
            lambda n: loops.open_line(n, 2.0, np.ones(5)),
        ),
        "blocked line of 5, 5 derivatives": (
            line([1.0] * 5, 1),
            "throughput",
            None,
            5e6,
            lambda n: loops.blocked_line(n, np.ones(5)),
        ),
        "re-entrant network, 5 derivatives": (
            reentrant(),
            "wip",
            by_rate,
            2e7,
            lambda n: loops.reentrant(n, rates),
        ),
        "preventive hedging, 2 derivatives": (
            hedging(1.7, 15.0),
            "cost",
            ["hedging_point", "switch_time"],
            1e7,
            lambda n: loops.hedging(n, 10.0, 2.0, 1.7, 15.0, 1.0, 5.0),
        ),
    }
    rows = []
    for name, (model, metric, parameters, steps, loop) in cases.items():
        sides = {
            "jaxpa": ours(model, metric, parameters, steps * scale),
            "Numba": theirs(loop, steps * scale / 3),
        }
        (speed, answers, compiling), (rival, checks, rival_compiling) = race(sides, rounds).values()
        _check(name, answers, checks, 0.1 / scale**0.5)
        rows.append(
            [
                name,
                f"{speed:.3g}",
                f"{rival:.3g}",
                f"{speed / rival:.1f}",
                _shown(answers),
                _shown(checks),
                f"{compiling:.1f}, {rival_compiling:.1f}",
            ]
        )
    table(
        "Against scalar Numba, one core",
        ["model", "jaxpa, million steps/s", "Numba", "ratio", "jaxpa's answers", "Numba's", "compile, s"],
        rows,
    )


def size(scale: float, rounds: int) -> None:
    sides = {}
    for count in (5, 10, 100):
        for label, method in (("value", "none"), ("all derivatives", "auto")):
            options = {"method": method, "replications": 64, "warmup": 500}
            sides[f"line of {count}, {label}"] = ours(
                line([1.0] * count, gap=2.0),
                "sojourn_time",
                means_of(count),
                max(3e7 * scale / count, 64),
                **options,
            )
    for count in (10, 100, 500):
        options = {"replications": 64, "warmup": 10 * count}
        sides[f"{count} servers, 1 derivative"] = ours(
            mmm(0.5, count), "sojourn_time", ["service.mean"], max(4e7 * scale / count, 64), **options
        )
    found = race(sides, rounds)
    rows = [
        [name, f"{1e3 / speed:.0f}", _shown(answers), f"{compiling:.1f}"]
        for name, (speed, answers, compiling) in found.items()
    ]
    table(
        "Size, one core (true: 2 a station and 4; half the servers and 1)",
        ["model", "ns a customer", "answers", "compile, s"],
        rows,
    )


def cores(scale: float, rounds: int) -> None:
    rows = []
    cases = {
        "M/M/1": (mmm(0.5), ["service.mean"], 6e7),
        "open line of 5": (line([1.0] * 5, gap=2.0), means_of(5), 1.2e7),
    }
    for name, (model, parameters, steps) in cases.items():
        sides = {
            str(n): ours(model, "sojourn_time", parameters, steps * scale, replications=1024, threads=n)
            for n in (2, 1)
        }
        two, one = (speed for speed, _, _ in race(sides, rounds).values())
        rows.append([name, f"{one:.3g}", f"{two:.3g}", f"{two / one:.2f}"])
    table("Threads, one to a core", ["model", "one, million customers/s", "two", "ratio"], rows)


def _command(*arguments: object, **environment: str) -> tuple[float, float, str]:
    """A child's seconds, its peak memory in MiB, and its output."""
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | environment,
    ) as child:
        output, (_, status, usage) = child.stdout.read(), os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1024, output


def memory(scale: float, rounds: int) -> None:
    cases = {
        "10⁵ replications of 1,000": (1e5, 1e3, []),
        "10⁶ replications of 1,000": (1e6, 1e3, []),
        "1,000 replications of 10⁶": (1e3, 1e6, []),
        "1,000 replications of 10⁷": (1e3, 1e7, []),
        "reverse autodiff, 10⁵ steps": (256, 1e5, ["--method", "autodiff", "--mode", "reverse"]),
        "reverse autodiff, 10⁶ steps": (256, 1e6, ["--method", "autodiff", "--mode", "reverse"]),
    }
    rows = []
    for name, (replications, length, more) in cases.items():
        sizes = [
            "--replications",
            int(replications),
            "--length",
            max(int(length * scale**2), 1),
            "--warmup",
            100,
        ]
        _, peak, output = _command(
            "-m",
            "jaxpa",
            "run",
            "mm1",
            "--set",
            "mu=3",
            "--metric",
            "sojourn_time",
            "--json",
            *sizes,
            *more,
            JAXPA_CACHE_DIR="",
        )
        result = pa.read_json(output)
        rows.append(
            [name, f"{result.run['seconds']:.2f}", f"{peak:.0f}", result.gradients["sojourn_time"]["mu"]]
        )
    table(
        "Long runs of M/M/1, all cores", ["run", "seconds", "peak MiB", "derivative (true: -0.44444)"], rows
    )


def startup(scale: float, rounds: int) -> None:
    small = ["-m", "jaxpa", "run", "mm5", "--replications", 64, "--length", 1000]
    with tempfile.TemporaryDirectory() as cache:
        cold = _command(*small, JAXPA_CACHE_DIR=cache)[0]
        times = [
            [_command(*small, JAXPA_CACHE_DIR=cache)[0], _command("-c", "import jax")[0]]
            for _ in range(min(rounds, 4))
        ]
    warm, importing = np.min(times, axis=0)
    table(
        "A small `jaxpa run`",
        ["cold cache, s", "warm cache, s", "import jax, s", "ratio"],
        [[f"{x:.2f}" for x in (cold, warm, importing, warm / importing)]],
    )


ONE_CORE = {"peers": peers, "models": models, "size": size}
PARTS = ONE_CORE | {"cores": cores, "memory": memory, "startup": startup}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"unknown part {unknown.pop()}")
    if len(options.parts) == 1:
        if options.parts[0] in ONE_CORE:  # before JAX starts its threads
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        PARTS[options.parts[0]](*((0.05, 1) if options.quick else (1.0, 10)))
        return
    print(f"Python {platform.python_version()}, JAX {version('jax')}, {os.cpu_count()} cores")
    for part in options.parts or PARTS:
        subprocess.run([sys.executable, "-m", __spec__.name, part, *["--quick"] * options.quick], check=True)


if __name__ == "__main__":
    main()
