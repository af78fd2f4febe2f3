"""Every command on a model whose service times come from a long log, against Pollaczek and Khinchine."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

import jaxpa as pa

from .common import quick_mode, table

MODEL = """
model = "queue"
arrivals = { dist = "exponential", mean = 30 }
service = { dist = "empirical", file = "times.txt", scale = "k" }
[parameters]
k = { value = 1, bounds = [0.5, 1.5] }
[objective]
minimize = "sojourn_time + 20 / k"
"""
COMMANDS = {
    "run": [],
    "compare": [],
    "sweep": ["--vary", "k=0.8,1"],
    "optimize": [],
}


def sojourn(times: np.ndarray, k: float) -> float:
    return k * times.mean() + k**2 * np.mean(times**2) / (2 * (30 - k * times.mean()))


def check(command: str, result: Any, times: np.ndarray) -> None:
    truth = sojourn(times, 1.0)
    if command == "optimize":
        found = result.optimum["k"]
        truth = minimize_scalar(lambda k: sojourn(times, k) + 20 / k, bounds=(0.5, 1.5)).x
    else:
        found = (result.points[-1]["metrics"] if command == "sweep" else result.metrics)["sojourn_time"]
    if not abs(found.mean - truth) <= 4 * found.stderr <= 0.04 * truth:
        raise SystemExit(f"{command} on {len(times):,} rows gives {found}, not {truth:.6g}")


def seconds(command: str, folder: Path, times: np.ndarray) -> float:
    """Each command has a process of its own, since a fault in XLA ends the process."""
    line = [sys.executable, "-m", "jaxpa", command, str(folder / "model.toml"), *COMMANDS[command]]
    began = time.perf_counter()
    done = subprocess.run([*line, "--replications", "64", "--json"], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command} on {len(times):,} rows ended with {done.returncode}:\n{done.stderr}")
    check(command, pa.read_json(done.stdout), times)
    return round(time.perf_counter() - began, 1)


def main(quick: bool) -> None:
    commands, rows = ["optimize"] if quick else list(COMMANDS), []
    for size in [100_000] if quick else [1000, 100_000, 1_000_000]:
        times = np.random.default_rng(0).uniform(5, 24, size).round(2)
        with tempfile.TemporaryDirectory() as name:
            np.savetxt(Path(name, "times.txt"), times, "%.2f")
            Path(name, "model.toml").write_text(MODEL)
            rows.append([f"{size:,}", *(seconds(command, Path(name), times) for command in commands)])
    table("Seconds for a command on a log, with 64 replications", ["rows", *commands], rows)


if __name__ == "__main__":
    main(quick_mode(__doc__))
