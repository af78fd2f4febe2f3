"""The fields of a line under maxima. Its stations and cards hold those, and its `Counts` are data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .station import Station

if TYPE_CHECKING:
    from .model import Line


def paths(line: "Line") -> set[str]:
    """Of the counts that can be data."""
    return {"cards", *(f"stations.{s.name}.{key}" for s in line.stations for key in ("buffer", "servers"))}


def fields_under(line: "Line", most: Mapping[str, int]) -> dict[str, Any]:
    """A count without a maximum is its own."""
    # In order, or as a recursion with blocking before service, each station has one machine.
    single = line._form() is None or (line.blocking == "before" and line._flows())

    def widest(station: Station) -> Station:
        path = f"stations.{station.name}"
        buffer = None if station.buffer is None else most.get(f"{path}.buffer", station.buffer)
        servers = 1 if single else most.get(f"{path}.servers", station.servers)
        return station._with(buffer=buffer, servers=servers)

    return {
        "stations": tuple(map(widest, line.stations)),
        "arrivals": line.arrivals,
        "blocking": line.blocking,
        "cards": line.cards and most.get("cards", line.cards),
        "_horizon": line._horizon,
        "_in_use": line._counts(),
        "_flows_untimed": line._with(_horizon=())._flows(),
        "_flows_timed": line.as_timed()._flows(),
    }
