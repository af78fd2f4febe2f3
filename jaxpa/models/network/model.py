"""Queueing networks. An open one of single servers, with exponential times and priorities, is a chain (Wang and Zheng).

Any other runs in the event loop.
"""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core import limits
from ...core.arrays import Real, Tree, Truth
from ...core.errors import Notice, check_flag, check_names, located, some_of, traced, unknown
from ...core.labels import Label
from ...core.traits import traits
from ...core.tree import data, static
from ...distributions import Distribution, Exponential
from ...distributions.positive import all_exponential
from .. import rows
from ..base import Draws, Model, Outputs, Ratio, check_parts
from ..forms import FromForm, by_form
from ..jump import JumpModel
from ..names import look_alike
from ..words import RATE, TIME, with_units
from . import exact, maxima, routing
from .arrays import LongNetwork, Route, State
from .events import NetworkEvents
from .maxima import Counts
from .parts import JobClass, Policy, Workstation, check_policy
from .serving import Discipline

_FEW_CLASSES = 12  # up to here, straight code is worth its longer compile


class _Transition(NamedTuple):
    source: int | None
    target: int | None
    rate: Real


class Network(JumpModel, kind="network"):
    """Classes of jobs that share stations. A step is one event, or one transition of the uniformized chain.

    The metrics are `wip`, `sojourn_time`, `throughput` and `cost`, for one visit to a class `wip.NAME`,
    `sojourn_time.NAME` and `throughput.NAME`, and for a station `utilization.NAME`. In a closed network, `throughput`
    is that of the first class, and `sojourn_time` the time between a job's visits to it.

    Args:
        classes: Its `JobClass`es. If none has arrivals, the network is closed, and some need `jobs`.
        policy: `"fcfs"`, or priorities: `"lbfs"` (the last class listed goes first), `"fbfs"`, or every class's name,
            highest first.
        preemptive: Whether a job interrupts the service of one with a lower priority, which later resumes.
        stations: A `Workstation` for each station that has several servers, or a policy of its own.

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
    stations: tuple[Workstation, ...] = ()
    _horizon: tuple[Real, ...] = data(default=(), repr=False)

    unit = FromForm("transitions")  # type: ignore[assignment]
    scored_by_rates = FromForm(True)  # type: ignore[assignment]

    def _form(self) -> NetworkEvents | None:
        is_chain = (
            not (self._horizon or self.is_closed() or self.policy == "fcfs")
            and all(all_exponential(job.service, job.arrivals) and not job.jobs for job in self.classes)
            and all(s.servers == 1 and s.policy is None and s.preemptive is None for s in self.stations)
        )
        return None if is_chain else NetworkEvents(network=self, _horizon=self._horizon)

    def _counts(self) -> Counts | None:
        return None

    def under_maxima(self, most: Mapping[str, int]) -> Model | None:
        if type(self) is not Network or not most.keys() <= maxima.paths(self):
            return None
        if (form := self._form()) is None:
            return self  # a chain has one server at each station
        widest = _NetworkUnderMaxima(**maxima.fields_under(self, most))
        larger = NetworkEvents(network=widest)
        return widest._with(_in_use=form.counts_under(larger)) if larger._size() <= limits.CLOCKS else None

    def check(self) -> None:
        check_parts("classes", self.classes, JobClass, limits.CLASSES)
        check_names("class", self._names())
        check_flag("preemptive", self.preemptive)
        check_policy(self.policy, self._names())
        if self.stations != ():
            self._check_stations()
        routing.check(self.classes)
        if form := self._form():
            form.check_size()

    def _check_stations(self) -> None:
        check_parts("stations", self.stations, Workstation, limits.CLASSES)
        check_names("station", [station.name for station in self.stations])
        for station in self.stations:
            if not (names := [job.name for job in self.classes if job.station == station.name]):
                with located("stations"):
                    raise unknown("station", station.name, dict.fromkeys(job.station for job in self.classes))
            if station.policy is not None:
                with located(f"station {station.name!r}"):
                    check_policy(station.policy, names)

    def is_closed(self) -> bool:
        """Whether no class has arrivals."""
        return routing.is_closed(self.classes)

    def structure_warnings(self) -> list[Notice]:
        remedy = "jobs" if self.is_closed() else "arrivals"
        messages = [
            f"no job ever reaches class {name!r}; give it {remedy}, or name it in another's next"
            for name in routing.unreached(self.classes)
        ]
        messages += [
            f"a job of class {name!r} stays for good in one of several circuits, so there is no one steady state, and "
            "a mean over a number of events favours the slower; start the jobs in their circuits, or give a horizon"
            for name in ([] if self._horizon else routing.forks(self.classes))
        ]
        messages += [
            f"{one!r} and {other!r} count as two stations; if they are one, spell them alike"
            for one, other in itertools.combinations(self._stations(), 2)
            if look_alike(one, other)
        ]
        return [Notice("disconnected", message) for message in messages[:3]] + self._corners()

    def _corners(self) -> list[Notice]:
        """A yield of exactly 1 looks like a parameter, but a table that sums to 1 is rescaled as it moves."""
        whole = [job.name for job in self.classes if list(job._probabilities().values()) == [1]]
        message = (
            f"the next of {some_of(whole)} is a table with one chance of 1, which is a corner: the derivative in it is "
            "given as 0. For that of a yield, give 0.999; for a fixed route, give the class's name alone"
        )
        return [Notice("ties", message)] if whole and not self.is_closed() else []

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
        found: dict[str, list[int]] = {}
        for i in self._ranked(self.policy):
            found.setdefault(self.classes[i].station, []).append(i)
        own = {s.name: self._ranked(s.policy) for s in self.stations if s.policy is not None}
        return {name: [i for i in own.get(name, members) if i in members] for name, members in found.items()}

    def _ranked(self, policy: Policy) -> list[int]:
        names = self._names()
        order = policy if isinstance(policy, tuple) else names[::-1] if policy == "lbfs" else names
        return list(map(names.index, order))

    def disciplines(self) -> list[Discipline]:
        """How each station serves, with the defaults filled in."""
        listed, found = {station.name: station for station in self.stations}, []
        for name, members in self._stations().items():
            own = listed.get(name) or Workstation(name=name)
            servers = math.inf if isinstance(own.servers, str) else own.servers
            preemptive = self.preemptive if own.preemptive is None else own.preemptive
            in_order = (own.policy or self.policy) == "fcfs"
            found.append(Discipline(name, members, servers, in_order, preemptive and not in_order, own.room))
        return found

    @by_form
    def metrics(self) -> dict[str, Ratio]:
        found = {"wip": Ratio("wip"), "sojourn_time": Ratio("wip", "outflow"), "throughput": Ratio("outflow")}
        if any(job.holding_cost is not None for job in self.classes):
            found["cost"] = Ratio("cost")
        found |= {f"wip.{name}": Ratio(f"jobs[{i}]") for i, name in enumerate(self._names())}
        return found | {
            f"sojourn_time.{name}": Ratio(f"jobs[{i}]", f"flow[{i}]") for i, name in enumerate(self._names())
        }

    @by_form
    def extra_metrics(self) -> dict[str, Ratio]:
        found = {f"throughput.{name}": Ratio(f"flow[{i}]") for i, name in enumerate(self._names())}
        for station, members in self._stations().items():
            found[f"utilization.{station}"] = Ratio(tuple(f"busy[{i}]" for i in members))
        return found | {"cost": Ratio("cost")}

    def metric_labels(self) -> dict[str, Label]:
        metrics = [*self.metrics(), *self.extra_metrics()]
        units = {"wip": "jobs", "sojourn_time": TIME, "throughput": f"jobs {RATE}", "completed": "jobs"}
        shares = with_units([name for name in metrics if name.startswith("utilization.")], "station")
        return with_units(metrics, "class", closed=self.is_closed(), cost=RATE, **units) | shares

    def change_label(self, path: str, is_time: bool) -> str:
        if match := re.fullmatch(r"classes\.(.+)\.holding_cost", path):
            return match.expand(r"1% lower holding cost at \1")
        # A chain keeps the plain words, which are keys of its results.
        if not self.scored_by_rates and (match := re.fullmatch(r"classes\.(.+)\.next\.(.+)", path)):
            return match.expand(r"1% higher chance of going from \1 to \2")
        return super().change_label(path, is_time)

    def change_is_reversed(self, path: str) -> bool:
        return path.startswith("classes.") and path.endswith(".holding_cost")

    def loads(self) -> dict[str, Real]:
        if self.is_closed():
            return {}
        work = routing.offered_work(self.classes)
        return {
            f"station {station.name!r}": sum(work[i] for i in station.members) / station.servers
            for station in self.disciplines()
            if station.servers < math.inf
        }

    def bounded(self) -> bool:
        return self.is_closed()

    def as_timed(self) -> Self:
        return self.between(0.0, math.inf)

    def between(self, start: float, stop: float) -> Self:
        return self._with(_horizon=(start, stop))

    sources = by_form(JumpModel.sources)
    counted_sources = by_form(JumpModel.counted_sources)
    by_littles_law = by_form(JumpModel.by_littles_law)
    output_alarms = by_form(JumpModel.output_alarms)
    congestion = by_form(JumpModel.congestion)
    rare_chances = by_form(JumpModel.rare_chances)
    finite_bias = by_form(JumpModel.finite_bias)
    difference_step = by_form(JumpModel.difference_step)
    regular_cycles = by_form(JumpModel.regular_cycles)
    least_warmup = by_form(JumpModel.least_warmup)
    usual_steps = by_form(JumpModel.usual_steps)
    step_duration = by_form(JumpModel.step_duration)
    finished = by_form(JumpModel.finished)

    @by_form
    def bias(self, method: str, metric: str, path: str) -> str | None:
        named = (job for job in self.classes if job.name in path)  # it is asked for each metric and input
        if traits(method).scored and any(_is_certain_route(job, path) for job in named):
            return "a route with probability 0 or 1 never shows the alternative"
        return super().bias(method, metric, path)

    @by_form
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
        costs = [job.cost() for job in self.classes]
        return LongNetwork(routes, list(self._stations().values()), self.preemptive, costs)

    def exact_metrics(self) -> dict[str, Real] | None:
        """A chain is solved as one, whether or not it has a formula."""
        return None if self.scored_by_rates else exact.steady_state(self)

    def as_chain(self) -> JumpModel | None:  # type: ignore[override]
        if not self.scored_by_rates:
            return None
        if not self._is_long():
            return self
        return _Unrolled(classes=self.classes, policy=self.policy, preemptive=self.preemptive)

    def rate_row(self) -> Float[Array, " event"] | None:
        return self._long().rates if self._is_long() else None

    @by_form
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
        return {
            "wip": sum(state.jobs),
            "jobs": state.jobs,
            "flow": flow,
            "outflow": sum(exits),
            "busy": tuple(jnp.where(on, 1.0, 0.0) for on in serving),
            "cost": sum(job.cost() * jobs for job, jobs in zip(self.classes, state.jobs, strict=True)),
        }


class _NetworkUnderMaxima(Network):
    """Its fields hold the maxima."""

    _in_use: Counts | None = data(default=None)

    def check(self) -> None:
        """The network that it stands for has been checked."""

    def _counts(self) -> Counts | None:
        return self._in_use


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
