"""A queue with patience, or with infinite servers. A step is one customer.

Whether a customer gives up is known on arrival, since nobody who comes later is served sooner. So only those who stay
are given a server, and the recursion needs no list of the waiting.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp

from ...core.arrays import Real, Tree, Truth
from ...core.numerics import later
from ...core.traits import traits
from ...distributions.base import mean_of, tie_slack
from ...xla.hints import once
from .. import rows
from ..base import Draws, Model, Outputs, Perturbation, Ratio, Sources
from ..forms import perturb_by_autodiff
from ..rows import Row
from . import maxima, measures, timed
from .customer import Visit
from .sorted_times import keep_latest
from .timed import Window

if TYPE_CHECKING:
    from .model import Queue


class _State(NamedTuple):
    """Times count from the last arrival."""

    free: Row  # when each server is next free, soonest first
    leaving: Row  # with a capacity: when each place is next free
    window: Window | None


def difference_step(servers: int) -> float:
    """A large system turns from idle to crowded within a change of 1/√servers."""
    return min(0.05, 0.2 / servers**0.5)


class Impatient(Model):
    queue: "Queue"

    quantiles: ClassVar[dict[str, Ratio]] = measures.QUANTILES

    def sources(self) -> Sources:
        return Model.sources(self.queue)

    def metrics(self) -> dict[str, Ratio]:
        return measures.of_a_run(self.queue)

    def _nobody_waits(self) -> bool:
        return self.queue.servers == "infinite"

    def bias(self, method: str, metric: str, path: str) -> str | None:
        if not traits(method).pathwise:
            return None
        if not self._nobody_waits():
            return "a small change lets another customer stay, and the whole path jumps"
        return timed.bias(method, metric, path) if self.queue._horizon else None

    def difference_step(self) -> float | None:
        if self._nobody_waits() and not self.queue._horizon:
            return None
        return difference_step(self.queue.most_in_service())

    def by_littles_law(self) -> Collection[str]:
        return () if self.queue._horizon else ("utilization", "throughput", "queue_length", "wip")

    def congestion(self, state: Tree) -> Real:
        """The work that a server has left."""
        if self._nobody_waits():  # then no metric depends on the state
            return mean_of(self.queue.service)
        return maxima.work_left(self.queue, state.free) / maxima.servers(self.queue)

    def init(self) -> Tree:
        queue = self.queue
        window = Window(*queue._horizon) if queue._horizon else None
        free = maxima.all_free(queue.most_in_service(), maxima.servers(queue))
        return _State(free, maxima.all_free(queue.capacity or 0, maxima.capacity(queue)), window)

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        queue, gap, slack = self.queue, draws["arrivals"], tie_slack(self.queue.arrivals)
        admitted = True if queue.capacity is None else state.leaving[0] - gap <= slack
        offered = 0.0 if self._nobody_waits() else once(later(0.0, state.free[0] - gap))
        patience = draws["patience"] if queue._gives_up() else None
        visit = Visit.of(admitted, offered, draws["service"], patience, slack)

        def moved_on(row: Row, joins: Truth) -> Row:
            row = keep_latest(row, once(jnp.where(joins, gap + visit.sojourn, -jnp.inf)))
            return rows.each(jnp.subtract, row, rows.spread(gap, row))

        leaving = () if queue.capacity is None else moved_on(state.leaving, admitted)
        new = _State(moved_on(state.free, visit.served), leaving, None)
        outputs = visit.outputs(queue, slack)
        outputs |= {
            "lost": 1 - outputs["admitted"],
            "busy": (visit.sojourn - visit.wait) / maxima.servers(queue),
            "elapsed": gap,  # the last departure would move by a long service, which widens every interval
            "gap": gap,
        }
        if state.window is None:
            return new, outputs
        window = state.window.after(gap)
        return new._replace(window=window), timed.measured(queue, window, outputs)

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        return perturb_by_autodiff(self, state, draws, d)
