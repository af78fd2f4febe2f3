"""Failures at regular times, such as planned stops.

Every replication starts with new machines, so all of them stop at much the same steps. What a run's last, broken cycle
adds to a mean is then a bias, which no interval shows. Only a run of many cycles makes it small.
"""

import math
from typing import TYPE_CHECKING

from ...core.errors import Notice, traced
from ...distributions.base import mean_of
from ...distributions.positive import all_exponential
from .places import good_share

if TYPE_CHECKING:
    from .model import Line

_MOST_CYCLES = 200
_MOST_STEPS = 1_000_000


def _steps_needed(line: "Line") -> dict[str, float]:
    """By station, enough cycles of failure and repair that the replications fall out of step, or else very many."""
    if line._horizon or all_exponential(*(s.time_to_failure for s in line.stations)) or traced(line):
        return {}
    visits, gaps = [1.0], [] if line.arrivals is None else [float(mean_of(line.arrivals))]
    for station in line.stations:
        gaps.append(visits[-1] * float(station.mean_time()) / station.servers)
        visits.append(visits[-1] * float(good_share(station)))
    steps_per_part, found = len(gaps) if line.unit == "events" else 1, {}
    for station, share in zip(line.stations, visits, strict=False):
        if station.time_to_failure is None or station.repair is None:
            continue
        times = station.time_to_failure, station.repair
        up, down = (float(mean_of(time)) for time in times)
        spread = (sum(time.tail_moments()[0] for time in times) - up**2 - down**2) / (up + down) ** 2
        if station.failures == "clock":
            span, gap = up + down, max(gaps)
        else:
            span, gap = up, share * float(mean_of(station.service)) / station.servers
        if spread < 0.5 and gap > 0:
            found[station.name] = 2 / max(spread, 2 / _MOST_CYCLES) * steps_per_part * span / gap
    return found


def least_steps(line: "Line") -> int:
    """For a run of default length."""
    return math.ceil(min(max(_steps_needed(line).values(), default=0), _MOST_STEPS))


def warnings(line: "Line") -> list[Notice]:
    return [
        Notice(
            "initial_bias",
            f"station {name!r} fails at long and regular times, so all replications stop together; with a length "
            f"under {steps:.2g} {line.unit}, an interval may miss the steady state",
        )
        for name, steps in _steps_needed(line).items()
        if steps > _MOST_STEPS
    ]
