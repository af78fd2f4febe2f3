"""The steady state of a line with exponential times: by a product form if nothing blocks or fails, or as a chain."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ...core import limits
from ...core.arrays import Real
from ...core.errors import InputError
from ...distributions.positive import all_exponential
from ...solvers.product_form import closed_network, open_jobs
from .chain import LineChain
from .measures import reaching
from .places import is_saturated, rooms_ahead, yields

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
    visits = reaching(line)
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


def _fewest_states(line: "Line") -> float:
    """A lower bound, so that a large plant is refused before its chain is compiled."""
    most = math.inf if line.cards is None else line.cards
    rooms = list(map(float, rooms_ahead(line)[:-1]))
    ways = np.ones(1)  # to place each number of parts after the first station
    for room in rooms:
        held = 1 if room == most == math.inf else min(room, most)
        ways = np.convolve(ways, np.ones(int(held) + 1))[: None if line.cards is None else line.cards + 1]
        if ways.sum() > limits.EXACT_STATES:
            break
    count = float(ways.sum())
    for station, room in zip(line.stations, [*rooms, math.inf], strict=True):
        if station.failures == "clock":
            blocked = min(station.servers, most - room) if line.blocking == "after" and room < math.inf else 0
            count = max(count * (station.servers + 1), 2.0 ** min(blocked, 64))
    return count


def chain_of(line: "Line") -> LineChain | None:
    """With neither arrivals nor cards, an unlimited buffer may fill for ever."""
    may_fill = is_saturated(line) and any(station.buffer is None for station in line.stations[1:])
    if may_fill or not _is_markovian(line):
        return None
    if _fewest_states(line) > limits.EXACT_STATES:
        raise InputError(
            f"the exact solution needs over {limits.EXACT_STATES:,} states; simulate with method auto"
        )
    return LineChain(line=line)
