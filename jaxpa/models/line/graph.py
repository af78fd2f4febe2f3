"""A line of single machines that loses no part, as events that wait for one another."""

from typing import TYPE_CHECKING

from ...core.errors import InputError
from ...distributions import Constant
from ...solvers.maxplus import Link, Precedence
from ..event_graph import Arc, EventGraph

if TYPE_CHECKING:
    from .model import Line


def precedence(line: "Line") -> Precedence:
    found = links(line)
    ages = range(max(link.tokens for link in found))
    state = [(f"{station.name} releases", age) for age in ages for station in line.stations]
    if line.arrivals is None:
        return Precedence(line.operations(), found, ("times",), state)
    return Precedence(line.operations(), found, ("times", "gap"), [*state, ("arrival", 0)])


def links(line: "Line") -> list[Link]:
    """The line as precedence relations between events, timed operations first."""
    names = [station.name for station in line.stations]
    found = [Link(f"{name} starts", f"{name} ends", 0, i) for i, name in enumerate(names)]
    if line.arrivals is not None:
        found += [
            Link("arrival", "arrival", 1, len(names)),
            Link("arrival", f"{names[0]} starts", 0, None),
        ]
    for i, name in enumerate(names):
        if i:
            found.append(Link(f"{names[i - 1]} releases", f"{name} starts", 0, None))
        found.append(Link(f"{name} releases", f"{name} starts", 1, None))
        found.append(Link(f"{name} ends", f"{name} releases", 0, None))
        buffer = line.stations[i + 1].buffer if i + 1 < len(names) else None
        if buffer is not None:
            held = f"{name} starts" if line.blocking == "before" else f"{name} releases"
            found.append(Link(f"{names[i + 1]} releases", held, buffer + 1, None))
    return found


def event_graph(line: "Line") -> EventGraph:
    if any(station.repair is not None for station in line.stations):
        raise InputError("an arc has one time, so a line with breakdowns has no event graph")
    instant = Constant(value=0.0)
    times = [station.service for station in line.stations] + [line.arrivals or instant]
    arcs = tuple(
        Arc(source=source, target=target, tokens=tokens, time=instant if i is None else times[i])
        for source, target, tokens, i in links(line)
    )
    return EventGraph(arcs=arcs)
