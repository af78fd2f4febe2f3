"""The steady state of a line with exponential times: by a product form if nothing blocks or fails, or as a chain."""

import itertools
import operator
from typing import TYPE_CHECKING

from ...core.arrays import Real
from ...distributions.positive import all_exponential
from ...solvers.product_form import closed_network, open_jobs
from .chain import LineChain
from .places import good_share, is_saturated, yields

if TYPE_CHECKING:
    from .model import Line


def _is_markovian(line: "Line") -> bool:
    times = [time for s in line.stations for time in (s.service, s.time_to_failure, s.repair)]
    return not line._horizon and all_exponential(line.arrivals, *times)


def product_form(line: "Line") -> dict[str, Real] | None:
    """Jackson's for an open line, and Gordon and Newell's for a loop of cards."""
    stations = line.stations
    unhindered = all(s.buffer is None and s.repair is None for s in stations)
    if not (unhindered and _is_markovian(line)) or (line.arrivals is None) == (line.cards is None):
        return None
    visits = list(itertools.accumulate(map(good_share, stations), operator.mul, initial=1.0))
    demands = [share * s.service.expectation() for share, s in zip(visits, stations, strict=False)]
    servers = [s.servers for s in stations]
    if line.arrivals is not None:
        rate = 1 / line.arrivals.expectation()
        parts = open_jobs([rate * demand for demand in demands], servers)
    else:
        assert line.cards is not None
        rate, parts = closed_network(demands, servers, line.cards)
    throughput = rate * visits[-1]
    to_be_good = sum(count * chance for count, chance in zip(parts, yields(stations), strict=False))
    found = {
        "throughput": throughput,
        "sojourn_time": to_be_good / throughput,
        "wip": parts.sum() if line.cards is None else float(line.cards),
        "scrap_rate": rate - throughput,
    }
    for station, count, share, demand in zip(stations, parts, visits, demands, strict=False):
        name, busy = station.name, rate * demand
        found |= {
            f"utilization.{name}": busy / station.servers,
            f"blocked.{name}": 0.0,
            f"starved.{name}": 1 - busy / station.servers,
            f"wip.{name}": count,
            f"waiting_time.{name}": (count - busy) / (rate * share),
        }
    offered = line.metrics() | line.extra_metrics()
    return {name: value for name, value in found.items() if name in offered}


def chain_of(line: "Line") -> LineChain | None:
    """With neither arrivals nor cards, an unlimited buffer may fill for ever."""
    may_fill = is_saturated(line) and any(station.buffer is None for station in line.stations[1:])
    return LineChain(line=line) if _is_markovian(line) and not may_fill else None
