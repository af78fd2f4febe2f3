"""The step of a network of many classes, on arrays, so that its compile time does not grow with their number."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import Real, Truth, Whole
from ...distributions import Exponential
from ...xla.hints import once
from .. import rows
from ..base import Outputs
from .parts import ALL

ByClass = Float[Array, " class"]
ByEvent = Float[Array, " event"]


class State(NamedTuple):
    jobs: rows.Row
    serving: rows.Row  # without preemption: 1 for each class whose job holds its station


class Route(NamedTuple):
    """An event of the chain. None is the outside."""

    source: int | None
    target: int | None
    time: Exponential
    probability: Real | None  # as given; None for what a table leaves over


def _total(row: ByClass) -> Real:
    return rows.weighted(row, jnp.ones_like(row))


def _intensities(times: Sequence[Exponential]) -> Float[Array, " _"]:
    given = rows.stack([time.intensity() if time.mean is None else time.mean for time in times])
    by_mean = np.array([time.mean is not None for time in times])
    return jnp.where(by_mean, 1 / given, given)


def _ahead(row: ByClass, stations: Sequence[Sequence[int]]) -> ByClass:
    """For each class, the sum of the row over those that its station lists before it."""

    def earlier_by(distance: int, row: ByClass) -> ByClass:
        places = np.full(len(row), -1)
        for members in stations:
            places[list(members[distance:])] = members[:-distance]
        return rows.take(row, places.clip(0)) * rows.align(places >= 0, row)

    sums, reach = earlier_by(1, row), 1
    while reach < max(map(len, stations)) - 1:  # each round reaches twice as far
        sums, reach = sums + earlier_by(reach, sums), 2 * reach
    return sums


def _filled(value: Real | Whole, like: Float[Array, " _"]) -> Float[Array, " _"]:
    return jnp.asarray(rows.spread(jnp.asarray(value, like.dtype), like))


def _marked(place: Whole, like: Float[Array, " _"]) -> Float[Array, " _"]:
    """A row with 1 in that place, if it has one, and 0 in the others."""
    places = rows.align(np.arange(len(like), dtype=like.dtype), like)
    return (places == _filled(place, like)).astype(like.dtype)


class LongNetwork:
    """`stations` lists each one's classes, highest priority first. It is built inside a trace, for one use."""

    def __init__(
        self,
        routes: Sequence[Route],
        stations: Sequence[Sequence[int]],
        preemptive: bool,
        costs: Sequence[Real],
    ) -> None:
        self.routes, self.stations, self.preemptive, self.costs = routes, stations, preemptive, costs
        self.sources = np.array([-1 if route.source is None else route.source for route in routes])
        self.targets = np.array([-1 if route.target is None else route.target for route in routes])
        self.events = [np.flatnonzero(self.sources == i) for i in range(self.sources.max() + 1)]  # by class
        self.intensities = _intensities([route.time for route in routes])
        self.rates = self.intensities
        if any(route.probability is None for route in routes):
            self.rates = self.intensities * self._probabilities()
        self.rates = once(self.rates)

    def _probabilities(self) -> ByEvent:
        """As `JobClass.routes` gives them."""
        listed = [0.0 if route.probability is None else route.probability for route in self.routes]
        given, size = rows.stack([*listed, 0.0]).astype(self.intensities.dtype), len(listed)
        tables = np.full((len(self.events), max(map(len, self.events))), size)
        for table, events in zip(tables, self.events, strict=True):
            table[: len(events)] = events
        totals = rows.take(given, tables.ravel()).reshape(tables.shape).sum(axis=1)
        total = jnp.where(self.sources < 0, 1, rows.take(totals, self.sources.clip(0)))
        closed, rest = total >= ALL, np.array([route.probability is None for route in self.routes])
        return jnp.where(rest, jnp.where(closed, 0, 1 - total), given[:size] / jnp.where(closed, total, 1))

    def _chosen(self, jobs: ByClass, holding: ByClass | None) -> ByClass:
        """1 for the classes in service, given those that already hold their station."""
        chosen = (jobs > 0) & (_ahead(jobs, self.stations) == 0)
        if holding is not None:
            behind = _ahead(holding, [members[::-1] for members in self.stations])
            chosen = (holding > 0) | chosen & (behind == 0)
        return jnp.astype(chosen, jobs.dtype)

    def _serving(self, state: State) -> ByClass:
        return self._chosen(jnp.asarray(state.jobs), None) if self.preemptive else jnp.asarray(state.serving)

    def _event(self, draw: Real) -> Whole:
        """Each event has a slot as wide as its rate. This is the one in which the draw falls."""
        point = draw * self.rates.sum()

        def walk(running: tuple[Real, Real], event: Real, rate: Real) -> tuple[tuple[Real, Real], tuple[()]]:
            edge, found = running
            # Rounding may put the point past the last edge, where an event without a rate must not get it.
            return (edge + rate, jnp.where(point >= jnp.where(rate > 0, edge, jnp.inf), event, found)), ()

        events = jnp.arange(len(self.rates), dtype=self.rates.dtype)
        (_, found), _ = rows.fold(walk, (events[0], events[0]), events, self.rates)
        return found.astype(jnp.int32)

    def step(self, state: State, draw: Real) -> tuple[State, Outputs]:
        serving, event = once((self._serving(state), self._event(draw)))
        source, target = (jnp.take(ends, event, mode="clip") for ends in (self.sources, self.targets))
        left = once(_marked(source, serving) * serving)
        fires = (source < 0) | (_total(left) > 0)
        jobs = once(state.jobs - left + _marked(once(jnp.where(fires, target, -1)), serving))
        new = State(jobs, () if self.preemptive else self._chosen(jobs, state.serving - left))
        unused = (1 - rows.take(serving, self.sources.clip(0))) * rows.align(self.sources >= 0, serving)
        fired, outputs = _marked(jnp.where(fires, event, -1), unused), self.observe(new)
        scores = self._scores(unused, fired, fires)
        return new, outputs | {"renewal": outputs["wip"] == 0, "fired": fired, "scores": scores}

    def _scores(self, unused: ByEvent, fired: ByEvent, fires: Truth) -> ByEvent:
        """As `JumpModel.scores`. `unused` is 1 for the events that were not enabled."""
        idle = rows.weighted(unused, self.rates)
        loop = once(jnp.where(fires, 0, 1 / jnp.where(idle > 0, idle, 1)))
        inverse, shared = once((1 / jnp.where(self.rates > 0, self.rates, 1), 1 / self.rates.sum()))
        return (
            fired * rows.align(inverse, fired)
            + _filled(loop, unused) * unused
            - rows.align(jnp.full_like(inverse, shared), unused)
        )

    def observe(self, state: State) -> Outputs:
        serving, exits = self._serving(state), np.flatnonzero(self.targets < 0)
        speeds = rows.take(self.intensities, [events[0] for events in self.events])
        return {
            "wip": _total(jnp.asarray(state.jobs)),
            "jobs": state.jobs,
            "busy": serving,
            "cost": rows.weighted(jnp.asarray(state.jobs), rows.stack(self.costs).astype(serving.dtype)),
            "flow": serving * rows.align(speeds, serving),
            "outflow": rows.weighted(rows.take(serving, self.sources[exits]), rows.take(self.rates, exits)),
        }
