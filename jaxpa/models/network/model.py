"""Re-entrant queueing networks with exponential times and priorities (Wang and Zheng)."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core import limits
from ...core.arrays import Real, Tree, Truth
from ...core.errors import InputError, Notice, check_flag, check_names, check_real, located, traced, unknown
from ...core.labels import Label
from ...core.traits import traits
from ...core.tree import static
from ...distributions import Distribution, Exponential
from ...distributions.positive import all_exponential
from .. import rows
from ..base import Draws, Outputs, Part, Ratio, check_parts
from ..jump import JumpModel
from ..names import look_alike
from ..words import RATE, TIME, with_units
from .arrays import ALL, LongNetwork, Route, State

_FEW_CLASSES = 12  # up to here, straight code is worth its longer compile


class JobClass(Part):
    """One buffer of a `Network`: the jobs at one stage of their route.

    Args:
        name: What it is called in routes, paths and metrics.
        station: The name of the station that serves it.
        service: Its service time, which must be exponential.
        arrivals: The gap between arrivals from outside, if it has any, which must be exponential too.
        next: The class that its jobs join afterwards, or a dict of classes and probabilities. The rest leave.

    Example:
        >>> test = pa.JobClass(name="test", station="bench", service=pa.Exponential(mean=1), next={"rework": 0.25})
        >>> {target: float(chance) for target, chance in test.routes().items()}
        {'rework': 0.25, None: 0.75}
    """

    name: str = static()
    station: str = static()
    service: Distribution
    arrivals: Distribution | None = None
    next: str | dict[str, Real] | None = None
    _successor: str | None = static(default=None, repr=False)

    def check(self) -> None:
        check_names("station", [self.station])
        for key in ("service", "arrivals"):
            time = getattr(self, key)
            if not all_exponential(time):
                raise InputError(
                    f"{key} is {type(time).__name__.lower()}, but a network is a Markov chain and needs "
                    "exponential times; for other times use a line or an event graph"
                )
        if isinstance(self.next, str):  # a name is structure, not an input
            self._set("_successor", self.next)
            self._set("next", None)
        if self.next is None:
            return
        if not isinstance(self.next, Mapping):
            raise InputError(
                f"next = {self.next!r} must be a class's name, or a table of names and probabilities"
            )
        self._set("next", dict(self.next))
        for name, probability in self.next.items():
            check_real(f"next.{name}", probability, at_least=0, at_most=1)
        if not traced(self.next) and sum(self.next.values()) > 2 - ALL:
            raise InputError(
                f"the probabilities in next sum to {sum(self.next.values()):g}; make that at most 1"
            )

    def _check_step(self, before: Self) -> None:
        """A table that sums to 1 is rescaled as an entry rises, but gains an exit as one falls."""
        if sum(before._probabilities().values()) < ALL:
            self.check()
        elif min(table := self._probabilities().values()) < 0 or sum(table) < ALL:
            raise InputError("the table no longer sends every job on")

    def _probabilities(self) -> Mapping[str, Real]:
        return self.next if isinstance(self.next, Mapping) else {}

    def routes(self) -> dict[str | None, Real]:
        """Where jobs go, None being out. A table that sums to 1 stays so as one of its entries moves."""
        if not (table := self._probabilities()):
            return {self._successor: 1.0}
        total = sum(table.values())
        closed = total >= ALL
        where = jnp.where if traced(table) else np.where  # JAX would stage even plain numbers, one by one
        onward: dict[str | None, Real] = {
            name: table[name] / where(closed, total, 1.0) for name in sorted(table)
        }
        return onward | {None: where(closed, 0.0, 1 - total)[()]}


class _Transition(NamedTuple):
    source: int | None
    target: int | None
    rate: Real


class Network(JumpModel, kind="network"):
    """Classes of jobs that share single-server stations. A step is one transition of the uniformized chain.

    The metrics are `wip`, `sojourn_time` and `throughput`, and for one visit to a class `wip.NAME` and
    `sojourn_time.NAME`.

    Args:
        classes: Its `JobClass`es. At least one needs arrivals.
        policy: The priorities: `"lbfs"` (the last class listed goes first), `"fbfs"`, or every class's name,
            highest first.
        preemptive: Whether a job interrupts the service of one with a lower priority.

    Example:
        >>> gap, time = pa.Exponential(mean=4), pa.Exponential(mean=1)
        >>> network = pa.Network(
        ...     classes=[
        ...         pa.JobClass(name="coat", station="booth", service=time, arrivals=gap, next="recoat"),
        ...         pa.JobClass(name="recoat", station="booth", service=time),
        ...     ]
        ... )
        >>> round(float(network.loads()["station 'booth'"]), 3)
        0.5
    """

    classes: tuple[JobClass, ...]
    policy: str | tuple[str, ...] = static(default="lbfs")
    preemptive: bool = static(default=True)

    def check(self) -> None:
        check_parts("classes", self.classes, JobClass, limits.CLASSES)
        names = self._names()
        check_names("class", names)
        check_flag("preemptive", self.preemptive)
        if not isinstance(self.policy, tuple):
            if self.policy not in ("lbfs", "fbfs"):
                raise unknown("policy", self.policy, ["lbfs", "fbfs"])
        elif sorted(map(str, self.policy)) != sorted(names):
            raise InputError(f"policy = {list(self.policy)} must name each class once: {', '.join(names)}")
        if all(job.arrivals is None for job in self.classes):
            raise InputError("no class has arrivals; give at least one")
        for job in self.classes:
            for target in job.routes():
                if target is not None and target not in names:
                    with located(f"next of class {job.name!r}"):
                        raise unknown("class", target, names)
        if len(self._transitions()) > limits.EVENTS:
            raise InputError(f"the network has over {limits.EVENTS} routes and arrival streams; merge some")
        if not traced([list(job.routes().values()) for job in self.classes]):
            self._check_exits()

    def _check_exits(self) -> None:
        routes = {job.name: {target for target, p in job.routes().items() if p > 0} for job in self.classes}
        leads_out: set[str | None] = {None}
        for _ in self.classes:
            leads_out |= {name for name, targets in routes.items() if targets & leads_out}
        if trapped := [name for name in routes if name not in leads_out]:
            raise InputError(f"jobs of {', '.join(trapped)} can never leave; give their route an exit")

    def structure_warnings(self) -> list[Notice]:
        reached: set[str | None] = {job.name for job in self.classes if job.arrivals is not None}
        for _ in self.classes:
            reached |= {target for job in self.classes if job.name in reached for target in job.routes()}
        messages = [
            f"no job ever reaches class {name!r}; give it arrivals, or name it in another's next"
            for name in self._names()
            if name not in reached
        ]
        messages += [
            f"{one!r} and {other!r} count as two stations; if they are one, spell them alike"
            for one, other in itertools.combinations(self._stations(), 2)
            if look_alike(one, other)
        ]
        return [Notice("disconnected", message) for message in messages[:3]]

    def _names(self) -> list[str]:
        return [job.name for job in self.classes]

    def _transitions(self) -> list[_Transition]:
        names, found = self._names(), []
        for i, job in enumerate(self.classes):
            if job.arrivals is not None:
                found.append(_Transition(None, i, _rate(job.arrivals)))
            for target, probability in job.routes().items():
                onward = None if target is None else names.index(target)
                found.append(_Transition(i, onward, _rate(job.service) * probability))
        return found

    def _stations(self) -> dict[str, list[int]]:
        """Each station's classes, highest priority first."""
        names = self._names()
        order: Sequence[str] = self.policy
        if isinstance(self.policy, str):
            order = {"fbfs": names, "lbfs": names[::-1]}[self.policy]
        found: dict[str, list[int]] = {}
        for i in map(names.index, order):
            found.setdefault(self.classes[i].station, []).append(i)
        return found

    def metrics(self) -> dict[str, Ratio]:
        found = {"wip": Ratio("wip"), "sojourn_time": Ratio("wip", "outflow"), "throughput": Ratio("outflow")}
        found |= {f"wip.{name}": Ratio(f"jobs[{i}]") for i, name in enumerate(self._names())}
        return found | {
            f"sojourn_time.{name}": Ratio(f"jobs[{i}]", f"flow[{i}]") for i, name in enumerate(self._names())
        }

    def metric_labels(self) -> dict[str, Label]:
        return with_units(self.metrics(), "class", wip="jobs", sojourn_time=TIME, throughput=f"jobs {RATE}")

    def loads(self) -> dict[str, Real]:
        size = len(self.classes)
        inflow: list[Real] = [0.0] * size
        routing: list[list[Real]] = [[0.0] * size for _ in range(size)]
        for source, target, rate in self._transitions():
            if source is None and target is not None:
                inflow[target] = rate
            elif source is not None and target is not None:
                routing[target][source] = rate / _rate(self.classes[source].service)
        # JAX's solver would load SciPy and compile a dozen programs. It is needed for derivatives, and for NaN.
        plain = not traced((routing, inflow)) and np.linalg.det(np.eye(size) - np.array(routing))
        arrays: Any = np if plain else jnp
        flow = arrays.linalg.solve(arrays.eye(size) - arrays.asarray(routing), arrays.asarray(inflow))
        return {
            f"station {station!r}": sum(flow[i] * self.classes[i].service.expectation() for i in members)
            for station, members in self._stations().items()
        }

    def bias(self, method: str, metric: str, path: str) -> str | None:
        named = (job for job in self.classes if job.name in path)  # it is asked for each metric and input
        if traits(method).scored and any(_is_certain_route(job, path) for job in named):
            return "a route with probability 0 or 1 never shows the alternative"
        return super().bias(method, metric, path)

    def init(self) -> Tree:
        zeros = jnp.zeros(len(self.classes)) if self._is_long() else (0.0,) * len(self.classes)
        return State(jobs=zeros, serving=() if self.preemptive else zeros)

    def size(self, state: Tree) -> Real:
        return rows.total(state.jobs)

    def _is_long(self) -> bool:
        """A subclass may have changed the events, which the step on arrays would miss."""
        return len(self.classes) > _FEW_CLASSES and type(self) is Network

    def _long(self) -> LongNetwork:
        """With the events in the order of `_transitions`."""
        places, routes = {name: i for i, name in enumerate(self._names())}, []
        for i, job in enumerate(self.classes):
            if job.arrivals is not None:
                routes.append(Route(None, i, _exponential(job.arrivals), 1.0))
            table, service = job._probabilities(), _exponential(job.service)
            routes += [Route(i, places[name], service, table[name]) for name in sorted(table)]
            routes.append(Route(i, places.get(job._successor or ""), service, None if table else 1.0))
        return LongNetwork(routes, list(self._stations().values()), self.preemptive)

    def as_chain(self) -> JumpModel:
        if not self._is_long():
            return self
        return _Unrolled(classes=self.classes, policy=self.policy, preemptive=self.preemptive)

    def rate_row(self) -> Float[Array, " event"] | None:
        return self._long().rates if self._is_long() else None

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        return self._long().step(state, draws["event"]) if self._is_long() else super().step(state, draws)

    def rates(self) -> Sequence[Real]:
        return [transition.rate for transition in self._transitions()]

    def _chosen(self, jobs: Sequence[Real], holding: Sequence[Real]) -> list[Truth]:
        """Which classes are in service, given those that already hold their station."""
        chosen: list[Truth] = [False] * len(jobs)
        for members in self._stations().values():
            free: Truth = sum(holding[i] for i in members) == 0 if holding else True
            for i in members:
                chosen[i] = free & (jobs[i] > 0) | (holding[i] > 0 if holding else False)
                free = free & (jobs[i] <= 0)
        return chosen

    def _serving(self, state: Tree) -> list[Truth]:
        return self._chosen(state.jobs, ()) if self.preemptive else [flag > 0 for flag in state.serving]

    def enabled(self, state: Tree) -> Sequence[Truth]:
        serving = self._serving(state)
        return [True if source is None else serving[source] for source, _, _ in self._transitions()]

    def move(self, state: Tree, fired: Sequence[Real]) -> Tree:
        jobs, holding = list(state.jobs), list(state.serving)
        for (source, target, _), hit in zip(self._transitions(), fired, strict=True):
            if source is not None:
                jobs[source] = jobs[source] - hit
                if holding:
                    holding[source] = holding[source] - hit
            if target is not None:
                jobs[target] = jobs[target] + hit
        serving = [jnp.where(flag, 1.0, 0.0) for flag in self._chosen(jobs, holding)] if holding else []
        return State(tuple(jobs), tuple(serving))

    def observe(self, state: Tree) -> Outputs:
        # Flows are rates, not counted departures: the same means, with less noise.
        if self._is_long():
            return self._long().observe(state)
        serving = self._serving(state)
        flow = tuple(
            jnp.where(on, _rate(job.service), 0.0) for on, job in zip(serving, self.classes, strict=True)
        )
        exits = [
            rate * job.routes()[None]
            for rate, job in zip(flow, self.classes, strict=True)
            if None in job.routes()
        ]
        return {"wip": sum(state.jobs), "jobs": state.jobs, "flow": flow, "outflow": sum(exits)}


class _Unrolled(Network):
    """With a number for each class in its state, however many there are, as the exact solver needs."""


def _is_certain_route(job: JobClass, path: str) -> bool:
    """Whether the input at `path` is one of the class's routing probabilities, and is 0 or 1."""
    return any(
        path == f"classes.{job.name}.next.{name}" and not traced(probability) and not 0 < probability < 1
        for name, probability in job._probabilities().items()
    )


def _exponential(time: Distribution) -> Exponential:
    assert isinstance(time, Exponential)
    return time


def _rate(time: Distribution) -> Real:
    return _exponential(time).intensity()
