"""The fields of a network under maxima. Its stations and classes hold those, and its `Counts` are data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from ...core.arrays import Tree
from .parts import JobClass, Workstation
from .serving import Shop

if TYPE_CHECKING:
    from .model import Network


class Counts(NamedTuple):
    servers: Tree  # an array, by station
    slots: Tree  # by clock
    start: Shop


def _servers(station: Workstation) -> str:
    return f"stations.{station.name}.servers"


def _jobs(job: JobClass) -> str:
    return f"classes.{job.name}.jobs"


def paths(network: "Network") -> set[str]:
    """Of the counts that can be data. In an open network, the first jobs add to the room, and so change the paths."""
    return {*map(_servers, network.stations), *map(_jobs, network.classes if network.is_closed() else ())}


def fields_under(network: "Network", most: Mapping[str, int]) -> dict[str, Any]:
    """A count without a maximum is its own."""

    def widest(station: Workstation) -> Workstation:
        if station.servers == "infinite":
            return station
        return station._with(servers=most.get(_servers(station), station.servers))

    return {
        "classes": tuple(job._with(jobs=most.get(_jobs(job), job.jobs)) for job in network.classes),
        "policy": network.policy,
        "preemptive": network.preemptive,
        "stations": tuple(map(widest, network.stations)),
        "_horizon": network._horizon,
    }
