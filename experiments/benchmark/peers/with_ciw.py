"""jaxpa's networks, lines and queues in Ciw.

In Ciw a freed server chooses before the finished job joins its next queue. So under priorities, the two differ where
a job goes straight back to the same station.
"""

import math
from typing import Any, NamedTuple

import ciw
import numpy as np

import jaxpa as pa

_OUT = "(out)"  # the class of a job on its way out


class Visits(NamedTuple):
    """Every visit that a run has finished."""

    name: np.ndarray  # of its class, or in a line its station
    began: np.ndarray
    ended: np.ndarray


class Calls(NamedTuple):
    """Every customer who has left a queue, in order of arrival."""

    arrives: np.ndarray
    wait: np.ndarray
    leaves: np.ndarray
    served: np.ndarray


def _time(time: pa.Distribution) -> Any:
    mean = float(time.expectation())
    if isinstance(time, pa.Exponential):
        return ciw.dists.Exponential(1 / mean)
    if isinstance(time, pa.Erlang):  # Ciw's own Erlang walks through the phases, which is slower
        return ciw.dists.Gamma(time.phases, mean / time.phases)
    if isinstance(time, pa.Uniform):
        return ciw.dists.Uniform(time.low, time.high)
    if isinstance(time, pa.Lognormal):
        spread = math.log1p(float(time.variance()) / mean**2)
        return ciw.dists.Lognormal(math.log(mean) - spread / 2, spread**0.5)
    raise NotImplementedError(type(time).__name__)


def _at_the_start() -> Any:
    return ciw.dists.Sequential([0.0, math.inf])


def _records(
    horizon: float, seed: int, kinds: tuple[str, ...] = ("service",), **description: Any
) -> list[Any]:
    ciw.seed(seed)
    simulation = ciw.Simulation(ciw.create_network(**description))
    simulation.simulate_until_max_time(horizon)
    return simulation.get_all_records(only=list(kinds))


def _rules(network: pa.Network, station: str) -> tuple[float, dict[str, int], str | bool]:
    """Its servers, the rank of each of its classes, and what becomes of preempted work."""
    own = next((each for each in network.stations if each.name == station), pa.Workstation(name=station))
    policy, preemptive = own.policy or network.policy, own.preemptive
    names = [job.name for job in network.classes if job.station == station]
    order = {"fbfs": names, "fcfs": names, "lbfs": names[::-1]}.get(policy) or [
        x for x in policy if x in names
    ]
    ranks = {name: 0 if policy == "fcfs" else rank for rank, name in enumerate(order)}
    if own.servers == "infinite":
        return math.inf, ranks, False
    return own.servers, ranks, (network.preemptive if preemptive is None else preemptive) and "resume"


def network_visits(network: pa.Network, horizon: float, seed: int = 1) -> Visits:
    """A job that finishes changes class by its routes, and then goes to the station of its new class."""
    stations = list(dict.fromkeys(job.station for job in network.classes))
    servers, ranks, preemption = zip(*(_rules(network, station) for station in stations), strict=True)
    names = [*(job.name for job in network.classes), _OUT]
    changes = {name: dict.fromkeys(names, 0.0) | {name: 1.0} for name in names}
    for job in network.classes:
        changes[job.name] = dict.fromkeys(names, 0.0) | {
            to or _OUT: float(p) for to, p in job.routes().items()
        }

    def by_class(own: Any, elsewhere: Any) -> dict[str, list[Any]]:
        table = {
            job.name: [own(job) if job.station == at else elsewhere for at in stations]
            for job in network.classes
        }
        return table | {_OUT: [elsewhere] * len(stations)}

    def arrivals(job: pa.JobClass) -> Any:
        if job.jobs and job.arrivals is not None:
            raise NotImplementedError("jobs at the start and arrivals in one class")
        return _at_the_start() if job.jobs else job.arrivals and _time(job.arrivals)

    one = ciw.dists.Deterministic(1)
    records = _records(
        horizon,
        seed,
        number_of_servers=list(servers),
        arrival_distributions=by_class(arrivals, None),
        batching_distributions=by_class(lambda job: ciw.dists.Deterministic(job.jobs or 1), one),
        service_distributions=by_class(lambda job: _time(job.service), one),
        routing={name: [row] * len(stations) for name, row in by_class(lambda _: 1.0, 0.0).items()},
        class_change_matrices=[changes] * len(stations),
        priority_classes=(
            {_OUT: 0} | {name: r for each in ranks for name, r in each.items()},
            list(preemption),
        ),
    )
    columns = zip(
        *((each.customer_class, each.arrival_date, each.exit_date) for each in records), strict=True
    )
    return Visits(*map(np.array, columns))


def line_visits(line: pa.Line, horizon: float, seed: int = 1) -> Visits:
    """A line with finite buffers and no arrivals, as a loop with more parts than it has places, so none starves."""
    stations, size = line.stations, len(line.stations)
    parts = sum(station.servers + (station.buffer or 0) for station in stations)
    records = _records(
        horizon,
        seed,
        number_of_servers=[station.servers for station in stations],
        queue_capacities=[math.inf, *(station.buffer for station in stations[1:])],
        arrival_distributions=[_at_the_start(), *[None] * (size - 1)],
        batching_distributions=[ciw.dists.Deterministic(parts)] * size,
        service_distributions=[_time(station.service) for station in stations],
        routing=np.roll(np.eye(size), 1, axis=1).tolist(),
    )
    rows = ((stations[each.node - 1].name, each.arrival_date, each.exit_date) for each in records)
    return Visits(*map(np.array, zip(*rows, strict=True)))


def queue_calls(queue: pa.Queue, horizon: float, seed: int = 1) -> Calls:
    """A queue with patience and no capacity."""
    records = _records(
        horizon,
        seed,
        ("service", "renege"),
        number_of_servers=[queue.servers],
        arrival_distributions=[_time(queue.arrivals)],
        service_distributions=[_time(queue.service)],
        reneging_time_distributions=[_time(queue.patience)],
    )
    rows = (
        (each.arrival_date, each.waiting_time, each.exit_date, each.record_type == "service")
        for each in records
    )
    return Calls(*map(np.array, zip(*sorted(rows), strict=True)))
