"""`python -m experiments.benchmark [PART ...] [--quick]`: speed against peers, and how time and memory scale.

Everything is float64. The sides of each ratio take turns in one process, and the best round of each counts,
so that a busy machine slows them alike. Compile time is apart. Peers come with the `peers` extra.
"""

import argparse
import os
import platform
import subprocess
import sys
from importlib.metadata import version

from . import wait
from .call_centres import abandonment, day, periods
from .commands import memory
from .decisions import decisions
from .factories import factories, large
from .growth import growth
from .rivals import models, peers
from .scaling import cores, size
from .services import quantiles, services

ONE_CORE = {
    part.__name__: part
    for part in (peers, models, factories, services, abandonment, quantiles, size, growth, periods)
}
WAITS = {"run": wait.run, "projects": wait.projects, "compare": wait.compare, "optimize": wait.optimize}
PARTS = (
    WAITS | ONE_CORE | {"large": large, "day": day, "cores": cores, "memory": memory, "decisions": decisions}
)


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
        PARTS[options.parts[0]](*((0.05, 1) if options.quick else (1.0, 20)))
        return
    print(f"Python {platform.python_version()}, JAX {version('jax')}, {os.cpu_count()} cores")
    for part in options.parts or PARTS:
        subprocess.run([sys.executable, "-m", __package__, part, *["--quick"] * options.quick], check=True)


if __name__ == "__main__":
    main()
