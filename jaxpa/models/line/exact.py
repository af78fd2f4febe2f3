"""The steady state of a line with exponential times: by Jackson's formula, or as a chain."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...core.arrays import Real, Tree, Truth
from ...distributions.positive import all_exponential
from ..base import Outputs, Ratio
from ..jump import JumpModel

if TYPE_CHECKING:
    from .model import Line


def _is_exponential(line: "Line") -> bool:
    breaks_down = any(station.repair is not None for station in line.stations)
    return not breaks_down and all_exponential(line.arrivals, *(station.service for station in line.stations))


def jackson(line: "Line") -> dict[str, Real] | None:
    if line.arrivals is None or not _is_exponential(line) or any(s.buffer is not None for s in line.stations):
        return None
    rate = 1 / line.arrivals.expectation()
    loads = {station.name: rate * station.service.expectation() for station in line.stations}
    wip = sum(load / (1 - load) for load in loads.values())
    found = {"throughput": rate, "sojourn_time": wip / rate, "wip": wip}
    for name, load in loads.items():
        found |= {f"utilization.{name}": load, f"blocked.{name}": 0 * load, f"starved.{name}": 1 - load}
    return found


def chain_of(line: "Line") -> "LineChain | None":
    """Without arrivals, an unlimited buffer may fill for ever."""
    stable = line.arrivals is not None or all(station.buffer is not None for station in line.stations[1:])
    return LineChain(line=line) if stable and _is_exponential(line) else None


class LineChain(JumpModel):
    """The state counts, for each station, the parts that are done upstream and not yet done there."""

    line: "Line"

    def _saturated(self) -> bool:
        return self.line.arrivals is None

    def init(self) -> Tree:
        first = 1.0 if self._saturated() else 0.0
        return (first,) + (0.0,) * (len(self.line.stations) - 1)

    def size(self, state: Tree) -> Real:
        unlimited = [
            count for count, station in zip(state, self.line.stations, strict=True) if station.buffer is None
        ]
        return sum(unlimited)

    def rates(self) -> Sequence[Real]:
        times = [station.service for station in self.line.stations] + [self.line.arrivals]
        return [1 / time.expectation() for time in times if time is not None]

    def _blocked(self, state: Tree) -> list[Bool[Array, ""]]:
        blocked = [jnp.array(False)]
        for i in range(len(state) - 1, 0, -1):
            buffer = self.line.stations[i].buffer
            if buffer is None:
                blocked.insert(0, jnp.array(False))
            elif self.line.blocking == "after":
                blocked.insert(0, state[i] + blocked[0] > buffer + 1)
            else:
                blocked.insert(0, (state[i] > buffer) & (state[i - 1] > 0))
        return blocked

    def enabled(self, state: Tree) -> Sequence[Truth]:
        working = [(count > 0) & ~blocked for count, blocked in zip(state, self._blocked(state), strict=True)]
        return working if self._saturated() else [*working, True]

    def move(self, state: Tree, fired: Sequence[Real]) -> Tree:
        entering = [fired[0] if self._saturated() else fired[-1], *fired]
        return tuple(count + 1.0 * entering[i] - 1.0 * fired[i] for i, count in enumerate(state))

    def observe(self, state: Tree) -> Outputs:
        busy, blocked = tuple(self.enabled(state)[: len(state)]), tuple(self._blocked(state))
        outflow = jnp.where(busy[-1], self.rates()[len(state) - 1], 0.0)
        starved = tuple(~(works | held) for works, held in zip(busy, blocked, strict=True))
        return {
            "wip": sum(state),
            "outflow": outflow,
            "utilization": busy,
            "blocked": blocked,
            "starved": starved,
        }

    def metrics(self) -> dict[str, Ratio]:
        found = {"throughput": Ratio("outflow"), "sojourn_time": Ratio("wip", "outflow"), "wip": Ratio("wip")}
        for share in ("utilization", "blocked", "starved"):
            found |= {
                f"{share}.{station.name}": Ratio(f"{share}[{i}]")
                for i, station in enumerate(self.line.stations)
            }
        return found
