"""Failures at regular times, such as planned stops, as cycles of so many steps."""

from typing import TYPE_CHECKING

from ...distributions.base import mean_of
from ...distributions.positive import all_exponential
from ..base import Cycle
from .measures import demands, reaching

if TYPE_CHECKING:
    from .model import Line


def of_failures(line: "Line") -> dict[str, Cycle]:
    if all_exponential(*(s.time_to_failure for s in line.stations)):
        return {}
    gaps = [float(work) / s.servers for work, s in zip(demands(line), line.stations, strict=True)]
    gaps += [] if line.arrivals is None else [float(mean_of(line.arrivals))]
    steps_per_part, found = len(gaps) if line.unit == "events" else 1, {}
    for station, share in zip(line.stations, map(float, reaching(line)), strict=False):
        if station.time_to_failure is None or station.repair is None:
            continue
        times = station.time_to_failure, station.repair
        up, down = (float(mean_of(time)) for time in times)
        if station.failures == "clock":
            span, gap = up + down, max(gaps)
        else:
            span, gap = up, share * float(mean_of(station.service)) / station.servers
        if gap > 0:
            found[f"the failures of station {station.name!r}"] = Cycle.of(steps_per_part * span / gap, *times)
    return found
