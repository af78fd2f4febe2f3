"""Whole commands, each in a process of its own: long runs and their memory."""

import os
import subprocess
import sys
import time

import numpy as np

import jaxpa as pa

from ..common import table
from .timing import check

COLD = {"JAXPA_CACHE_DIR": "", "JAX_ENABLE_COMPILATION_CACHE": "false"}
_REVERSE = ["--method", "autodiff", "--mode", "reverse"]
_SLOPE = -4 / 9  # of 1 / (mu - 1.5), at mu = 3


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


def _long_run(replications: float, length: float, *more: str) -> tuple[float, float, pa.Estimate]:
    """The seconds of its main pass, the command's peak MiB, and the derivative."""
    model = ["mm1", "--set", "mu=3", "--metric", "sojourn_time"]
    sizes = ["--replications", int(replications), "--length", max(int(length), 1), "--warmup", 100]
    _, peak, output = _command("-m", "jaxpa", "run", *model, *sizes, *more, "--json", JAXPA_CACHE_DIR="")
    result = pa.read_json(output)
    slope = result.gradients["sojourn_time"]["mu"]
    check("M/M/1", [slope.mean], [_SLOPE], 5 * slope.stderr / -_SLOPE)
    return result.run["seconds"], peak, slope


def memory(scale: float, rounds: int) -> None:
    """A short run is likelier to fall in a quiet spell, so here the mean of the rounds counts, not the best."""
    pairs = [
        {"10⁵ replications of 1,000": (1e5, 1e3), "10⁶ replications of 1,000": (1e6, 1e3)},
        {"1,000 replications of 10⁶": (1e3, 1e6), "1,000 replications of 10⁷": (1e3, 1e7)},
        {
            "reverse autodiff, 256 of 10⁵": (256, 1e5, *_REVERSE),
            "reverse autodiff, 256 of 10⁶": (256, 1e6, *_REVERSE),
        },
    ]
    rows = []
    for pair in pairs:
        runs: dict[str, list] = {name: [] for name in pair}
        for _ in range(min(rounds, 4)):
            for name, (replications, length, *more) in pair.items():
                runs[name].append(_long_run(replications, length * scale**2, *more))
        seconds = [np.mean([run[0] for run in each]) for each in runs.values()]
        for (name, each), mean, growth in zip(
            runs.items(), seconds, ["", f"{seconds[1] / seconds[0]:.1f}"], strict=True
        ):
            rows.append([name, f"{mean:.2f}", growth, f"{max(run[1] for run in each):.0f}", each[0][2]])
    header = ["run", "seconds", "over the tenth", "peak MiB", f"derivative (true: {_SLOPE:.5f})"]
    table("Long runs of M/M/1, all cores", header, rows)
