"""The part of a run that is measured, as one station sees it."""

from typing import NamedTuple

import jax.numpy as jnp

from ...core.arrays import Real, Truth
from .decisions import Decisions


def _past(edge: Real, clock: Real) -> Real:
    """Just after an edge, so that rounding moves no event at it to the other side."""
    return edge * (1 + max(1e-9, 16 * float(jnp.finfo(jnp.result_type(clock, float)).eps)))


class Horizon(NamedTuple):
    """Its methods take times that count from `origin`."""

    edges: tuple[Real, ...]  # the clock times at which measuring starts and stops; none if all is measured
    origin: Real

    def clipped(self, decisions: Decisions, times: dict[str, Real]) -> dict[str, Real]:
        """The times, each moved to the nearest that is measured. Their differences are the measured spans."""
        if not self.edges:
            return times
        start, stop = (decisions.constant(edge) for edge in self.edges)
        return {
            name: decisions.later(
                f"{name} after start",
                decisions.earlier(f"{name} before stop", self.origin + time, stop),
                start,
            )
            for name, time in times.items()
        }

    def overlap(self, begin: Real, length: Real) -> Real:
        if not self.edges:
            return length
        first, last = (jnp.clip(self.origin + time, *self.edges) for time in (begin, begin + length))
        return last - first

    def counts(self, decisions: Decisions, name: str, time: Real, happens: Truth) -> Truth:
        """Whether an event happens, and is measured."""
        if not self.edges:
            return happens
        (start, _), clock = self.edges, self.origin + time
        begun = jnp.greater(clock, _past(start, clock)) | (start == 0)
        return decisions.decide(name, lambda: begun & happens & jnp.logical_not(self.is_over(time)))

    def is_over(self, time: Real) -> Truth:
        (_, stop), clock = self.edges, self.origin + time
        return jnp.greater(clock, _past(stop, clock))
