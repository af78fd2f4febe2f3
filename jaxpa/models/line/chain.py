"""A line with exponential times and finite buffers, as a Markov chain."""

from collections.abc import Sequence

import jax.numpy as jnp

from ...core.tree import Real, Tree
from .. import JumpModel, Line, Ratio
from ..base import Outputs


class LineChain(JumpModel):
    """The state counts, for each station, the parts that are done upstream and not yet done there."""

    line: Line

    def _saturated(self) -> bool:
        return self.line.arrivals is None

    def init(self) -> Tree:
        return (float(self._saturated()), *[0.0] * (len(self.line.stations) - 1))

    def size(self, state: Tree) -> Real:
        unlimited = [
            count for count, station in zip(state, self.line.stations, strict=True) if station.buffer is None
        ]
        return sum(unlimited)

    def rates(self) -> Sequence[Real]:
        times = [station.service for station in self.line.stations] + [self.line.arrivals]
        return [1 / time.expectation() for time in times if time is not None]

    def _blocked(self, state: Tree) -> list[Real]:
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

    def enabled(self, state: Tree) -> Sequence[Real]:
        working = [(count > 0) & ~blocked for count, blocked in zip(state, self._blocked(state), strict=True)]
        return working + [True] * (not self._saturated())

    def move(self, state: Tree, fired: Sequence[Real]) -> Tree:
        entering = [fired[0] if self._saturated() else fired[-1], *fired]
        return tuple(count + 1.0 * entering[i] - 1.0 * fired[i] for i, count in enumerate(state))

    def observe(self, state: Tree) -> Outputs:
        busy, blocked = tuple(self.enabled(state)[: len(state)]), tuple(self._blocked(state))
        outflow = jnp.where(busy[-1], self.rates()[len(state) - 1], 0.0)
        starved = tuple(~(a | b) for a, b in zip(busy, blocked, strict=True))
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
