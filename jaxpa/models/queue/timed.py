"""A queue's run to a clock time: the part of each customer's step that falls in the measured window."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp

from ...core.arrays import Real, Truth
from ...core.numerics import earlier, later
from ...core.traits import traits
from ..base import Outputs
from . import maxima
from .measures import COUNTS

if TYPE_CHECKING:
    from .model import Queue

_ROUNDING = 1e-10  # of a clock time: an event this little after it is taken to be at it


class Window(NamedTuple):
    """The time from the last arrival until measuring starts, and until it stops."""

    start: Real
    stop: Real

    def after(self, gap: Real) -> "Window":
        return Window(self.start - gap, self.stop - gap)

    def for_counts(self, horizon: tuple[Real, ...]) -> "Window":
        """A little later, so that an event on an edge counts as before it. Time 0 stays inside."""
        start, stop = horizon
        return Window(self.start + _ROUNDING * start, self.stop + _ROUNDING * stop)

    def holds(self, time: Real) -> Truth:
        return (self.start <= time) & (time <= self.stop)

    def overlap(self, begin: Real, end: Real) -> Real:
        return later(0.0, earlier(end, self.stop) - later(begin, self.start))

    def overlap_change(self, begin: Real, end: Real, d: "Window", dbegin: Real, dend: Real) -> Real:
        change = jnp.where(end <= self.stop, dend, d.stop) - jnp.where(begin >= self.start, dbegin, d.start)
        return jnp.where(self.overlap(begin, end) > 0, change, 0.0)


def bias(method: str, metric: str, path: str) -> str | None:
    """What the window adds to the queue's own jumps."""
    if (
        not traits(method).pathwise
        or path == "wait_limit"
        or metric in ("utilization", "queue_length", "wip")
    ):
        return None
    if metric in ("completed", "throughput"):
        return "a departure is either before the horizon or after it, so the count jumps"
    if path.partition(".")[0] == "arrivals":
        return "a small change moves an arrival across the horizon, and the mean over the arrivals jumps"
    return None


def measured(queue: "Queue", window: Window, whole: Outputs) -> Outputs:
    """From the `whole` outputs of a customer, at whose arrival `window` stands.

    One who arrives inside it counts with all of the wait, even if that ends after the horizon.
    """
    counts, served = window.for_counts(queue._horizon), whole["served" if "served" in whole else "admitted"]
    arrived = jnp.where(counts.holds(0.0), 1.0, 0.0)
    found = {name: arrived * whole[name] for name in ("wait", "sojourn", *COUNTS) if name in whole}
    return found | {
        "completed": jnp.where(counts.holds(whole["sojourn"]), served, 0.0),
        "busy": window.overlap(whole["wait"], whole["sojourn"]) / maxima.servers(queue),
        "queued": window.overlap(0.0, whole["wait"]),
        "present": window.overlap(0.0, whole["sojourn"]),
        "time": window.overlap(-whole["gap"], 0.0),
    }


def measured_change(queue: "Queue", window: Window, whole: Outputs, dwindow: Window, d: Outputs) -> Outputs:
    """The derivatives of `measured`, from those of its arguments."""
    arrived = window.for_counts(queue._horizon).holds(0.0)
    busy = window.overlap_change(whole["wait"], whole["sojourn"], dwindow, d["wait"], d["sojourn"])
    return {
        **{name: jnp.where(arrived, d[name], 0.0) for name in ("wait", "sojourn")},
        **dict.fromkeys((*COUNTS, "completed"), 0.0),
        "busy": busy / maxima.servers(queue),
        "queued": window.overlap_change(0.0, whole["wait"], dwindow, 0.0, d["wait"]),
        "present": window.overlap_change(0.0, whole["sojourn"], dwindow, 0.0, d["sojourn"]),
        "time": window.overlap_change(-whole["gap"], 0.0, dwindow, -d["gap"], 0.0),
    }
