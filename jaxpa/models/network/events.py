"""A network with any times, servers and policies, in the event loop.

Jobs are counted, not named. Each class has a clock, with a copy for each job that it can have in service.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ...core import limits
from ...core.arrays import Real, Tree
from ...core.errors import InputError, Notice, some_of, traced
from ...core.traits import traits
from ...distributions import Constant, Trace
from ...distributions.base import mean_of
from ...distributions.positive import all_exponential
from ...xla.hints import once
from .. import rows
from ..base import Cycle, Outputs, Ratio, tail_chance
from ..clocks import Clock
from ..events import EventModel
from ..rows import Row
from . import routing
from .maxima import Counts
from .parts import JobClass
from .serving import Discipline, Serving, Shop

if TYPE_CHECKING:
    from .model import Network

_ORDERED, _DELAYED = 128, 64  # the default rooms
_UNROLLED = 32  # slots and words; up to here, straight code is worth its longer compile


def _sum(row: Row) -> Real:
    return rows.total(row) if isinstance(row, tuple) else rows.weighted(row, jnp.ones(len(row)))


class NetworkEvents(EventModel):
    network: "Network"

    ignores_no_clock: ClassVar[bool] = True

    @functools.cached_property
    def _stations(self) -> list[Discipline]:
        return self.network.disciplines()

    def order(self) -> list[int]:
        """The places in the network of the classes, as they are numbered here."""
        return [i for station in self._stations for i in station.members]

    @functools.cached_property
    def _classes(self) -> list[tuple[JobClass, Discipline]]:
        return [(self.network.classes[i], station) for station in self._stations for i in station.members]

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        """In the order of the network's classes."""
        return {job.name: self.order().index(i) for i, job in enumerate(self.network.classes)}

    def _streams(self) -> list[JobClass]:
        return [job for job in self.network.classes if job.arrivals is not None]

    def _room(self, station: Discipline, default: int) -> int:
        """A closed network has room for all its jobs."""
        jobs = sum(job.jobs for job in self.network.classes)
        return jobs if self.network.is_closed() else (station.room or default) + jobs

    def _most(self, job: JobClass, station: Discipline) -> int | None:
        if station.servers == math.inf:
            return None if all_exponential(job.service) else self._room(station, _DELAYED)
        servers = int(station.servers)
        return min(servers, self._room(station, servers)) if self.network.is_closed() else servers

    def _delays(self) -> list[tuple[int, int]]:
        """The classes that may have more jobs in service than times are kept for, with that limit."""
        if self.network.is_closed():
            return []
        found = [
            (i, self._most(*pair)) for i, pair in enumerate(self._classes) if pair[1].servers == math.inf
        ]
        return [(i, most) for i, most in found if most]

    @functools.cached_property
    def _serving(self) -> Serving:
        counts = self.network._counts()
        servers = self._servers() if counts is None else rows.listed(counts.servers)
        return Serving(self._stations, self._rooms(), servers)

    def _servers(self) -> list[float]:
        return [float(station.servers) for station in self._stations]

    def _rooms(self) -> list[int]:
        return [self._room(station, _ORDERED) for station in self._stations]

    def _jobs(self) -> list[int]:
        return [job.jobs for job, _ in self._classes]

    def counts_under(self, widest: "NetworkEvents") -> Counts:
        """Its own, as data for the same network with more servers and jobs."""
        start = Serving(self._stations, widest._rooms(), self._servers()).start(self._jobs())
        return Counts(np.array(self._servers()), np.array([float(c.slots()) for c in self.clocks()]), start)

    def slots_in_use(self) -> Row | None:
        counts = self.network._counts()
        return None if counts is None else counts.slots

    def clocks(self) -> list[Clock]:
        services = [
            Clock(job.service, self._most(job, station), f"the service of {job.name}")
            for job, station in self._classes
        ]
        arriving = [(job.arrivals, job.name) for job in self.network.classes]
        return services + [
            Clock(gap, 1, f"the arrivals of {name}") for gap, name in arriving if gap is not None
        ]

    def _size(self) -> int:
        return sum(clock.slots() for clock in self.clocks()) + self._serving.queues.words

    def check_size(self) -> None:
        if self._size() > limits.CLOCKS:
            raise InputError(
                f"the simulation would keep {self._size():,} times and places, above the limit of {limits.CLOCKS:,}. "
                "A class whose times are not exponential needs one for each server; merge classes, or use fewer "
                "servers, jobs or room"
            )
        if replayed := [clock.name for clock in self.clocks() if isinstance(clock.time, Trace)]:
            raise InputError(f"{replayed[0]} is a trace, which a network cannot replay; use empirical")
        if self._delays() and not traced(self.network):
            work = routing.offered_work(self.network.classes)
            for i, most in self._delays():
                (job, station), mean = self._classes[i], work[self.order()[i]]
                if not traced(mean) and most < mean + 3 * mean**0.5 < math.inf:
                    raise InputError(
                        f"station {station.name!r} has {mean:.4g} jobs of {job.name!r} in service on average, too "
                        f"many for its room of {most}; give that station room = {math.ceil(mean + 6 * mean**0.5)}"
                    )

    def output_alarms(self) -> Mapping[str, Notice]:
        names = [self._classes[i][1].name for i, _ in self._delays()]
        names += [station.name for station in self._stations if station.keeps_order()]
        if self.network.is_closed() or not names:
            return {}
        message = (
            f"more jobs than the simulation has room for met at {some_of(list(dict.fromkeys(names)))}, so some "
            "were served late or out of turn, and these figures may be off; raise room in [[stations]], for "
            f"example to {4 * max(self._room(s, _ORDERED) for s in self._stations if s.name in names)}"
        )
        return {"crowded": Notice("truncated", message)}

    def rare_chances(self) -> dict[str, float]:
        flows, rates = routing.rough_flows(self.network.classes), {}
        for job in routing.lasting(self.network.classes):
            rates[f"a long service of {job.name}"] = flows[job.name] * tail_chance(
                *job.service.tail_moments()
            )
            if job.arrivals is not None:
                chance = tail_chance(*job.arrivals.tail_moments())
                rates[f"a long gap before {job.name}"] = chance / float(mean_of(job.arrivals))
            for target, probability in job.routes().items():
                rates[f"the way from {job.name} to {target or 'the exit'}"] = flows[job.name] * float(
                    probability
                )
        return {event: rate / sum(flows.values()) for event, rate in rates.items()}

    def regular_cycles(self) -> Mapping[str, Cycle]:
        """Two constant streams whose gaps are nearly in a simple ratio also drift through all their phases."""
        found, (_, pace) = dict(super().regular_cycles()), self._pace()
        gaps = {
            job.name: float(job.arrivals.value)
            for job in self._streams()
            if isinstance(job.arrivals, Constant)
        }
        for one, other in itertools.combinations(sorted(gaps, key=lambda name: -gaps[name]), 2):
            ratio = gaps[one] / gaps[other]
            simple = Fraction(ratio).limit_denominator(4)
            if (drift := abs(ratio - simple) * simple.denominator) > 1e-9:
                found[f"the beats of {one} against {other}"] = Cycle(gaps[one] * pace / drift, 0.0)
        return found

    def takes_chances(self) -> bool:
        return any(job._probabilities() for job in self.network.classes)

    def start(self) -> Shop:
        counts, unrolled = self.network._counts(), self._size() <= _UNROLLED
        shop = self._serving.start(self._jobs()) if counts is None else counts.start
        return jax.tree.map(
            lambda row: tuple(rows.listed(row)) if unrolled else jnp.asarray(row, float), shop
        )

    def running(self, shop: Tree) -> Row:
        return rows.padded(shop.serving, len(self._streams()), 1.0)

    def _target(self, clock: Real, chance: Real) -> Real:
        """The class that a job joins when this clock rings, or -1."""
        tables: list[dict[int, Real]] = [{}]  # for no clock
        otherwise = [-1]
        for job, _ in self._classes:
            tables.append({self._places[name]: p for name, p in sorted(job._probabilities().items())})
            otherwise.append(self._places.get(job._successor or "", -1))
        otherwise += [self._places[job.name] for job in self._streams()]
        return routing.next_class(tables + [{}] * len(self._streams()), otherwise, clock + 1, chance)

    def fire(self, shop: Tree, clock: Real, chance: Real) -> tuple[Tree, Outputs]:
        target = once(self._target(clock, chance))
        shop, done, crowded = self._serving.after(shop, clock, target)
        for i, most in self._delays():
            crowded |= (target == i) & (shop.jobs[i] > most)
        if self.network.is_closed():
            completed = clock == self._places[self.network.classes[0].name]
        else:
            completed = (clock >= 0) & (target < 0)
        counts = {"completed": completed, "crowded": crowded}
        return shop, {"done": done} | {name: jnp.where(flag, 1.0, 0.0) for name, flag in counts.items()}

    def observe(self, shop: Tree) -> Outputs:
        def times(row: Row, factors: list[Real]) -> Row:
            return rows.each(jnp.multiply, row, rows.like(factors, row))

        serving = self._serving
        shares = [1 / servers for servers in serving.servers]
        return {
            "wip": _sum(shop.jobs),
            "cost": _sum(times(shop.jobs, [job.cost() for job, _ in self._classes])),
            "jobs": shop.jobs,
            "busy": times(shop.serving, [shares[s] for s in serving.station_of]),
        }

    def congestion(self, state: Tree) -> Real:
        """In a closed network their sum is fixed, but not where they are."""
        jobs = state.system.jobs
        return jnp.sqrt(_sum(rows.each(jnp.square, jobs))) if self.network.is_closed() else _sum(jobs)

    def least_warmup(self) -> int:
        """A slow station, or a crowd at the start, changes so little in a few steps that the pilots would agree."""
        classes, flows = self.network.classes, routing.rough_flows(self.network.classes)
        pace = sum(flows.values())
        steps = [
            16.0 * sum(job.jobs for job in classes),
            *(pace * float(mean_of(job.service)) for job in classes),
        ]
        for station in [] if self.network.is_closed() else self._stations:
            members = [classes[i] for i in station.members]
            load = sum(flows[job.name] * float(mean_of(job.service)) for job in members) / station.servers
            if 0 < load < 1:  # a queue's memory, in its own visits and then in steps
                steps.append(load / (1 - load) ** 2 * pace / sum(flows[job.name] for job in members))
        return max(super().least_warmup(), int(min(max(steps), limits.LENGTH)))

    def _in_first_circuit(self) -> str | tuple[str, ...]:
        """The outputs that hold the jobs of which `completed` counts the rounds, or the departures."""
        classes = self.network.classes
        circuit = routing.reached_from(classes, {classes[0].name})
        if not self.network.is_closed() or len(circuit) == len(classes):
            return "wip"
        return tuple(f"jobs[{i}]" for name, i in self._places.items() if name in circuit)

    def metrics(self) -> dict[str, Ratio]:
        found = {
            "wip": Ratio("wip", "time"),
            "sojourn_time": Ratio(self._in_first_circuit(), "completed"),
            "throughput": Ratio("completed", "time"),
        }
        if any(job.holding_cost is not None for job in self.network.classes):
            found |= self.extra_metrics()
        found |= {f"wip.{name}": Ratio(f"jobs[{i}]", "time") for name, i in self._places.items()}
        found |= {
            f"sojourn_time.{name}": Ratio(f"jobs[{i}]", f"done[{i}]") for name, i in self._places.items()
        }
        found |= {f"throughput.{name}": Ratio(f"done[{i}]", "time") for name, i in self._places.items()}
        for station in sorted(self._stations, key=lambda station: min(station.members)):
            if station.servers < math.inf:
                busy = tuple(f"busy[{i}]" for i, (_, own) in enumerate(self._classes) if own is station)
                found[f"utilization.{station.name}"] = Ratio(busy, "time")
        if not self._horizon:
            return found
        # Little's law gives no job's time in a run that ends with jobs still there.
        timed = {name: ratio for name, ratio in found.items() if not name.startswith("sojourn_time")}
        return {"completed": Ratio("completed", "runs")} | timed

    def by_littles_law(self) -> list[str]:
        return [name for name in self.metrics() if name.startswith("sojourn_time")]

    def extra_metrics(self) -> dict[str, Ratio]:
        return {"cost": Ratio("cost", "time")}

    def bias(self, method: str, metric: str, path: str) -> str | None:
        """With one class at each station, two events lead to the same state in either order (Glasserman)."""
        if not traits(method).pathwise:
            return super().bias(method, metric, path)
        if any(path.startswith(f"classes.{job.name}.next.") for job in self.network.classes):
            return "it is the chance of a route, so a job's way jumps as it moves"
        if contested := [station.name for station in self._stations if station.is_contested()]:
            return f"a small change lets another class go first at {contested[0]!r}, and the whole path jumps"
        streams = self._streams()
        if len(streams) > 1 and any(path.startswith(f"classes.{job.name}.arrivals") for job in streams):
            return "it changes the mix of the arrivals, which the derivative of a path does not see"
        return None if streams or self._is_one_circuit() else "it changes the mix of the network's circuits"

    def _is_one_circuit(self) -> bool:
        """Whether all the jobs of a closed network visit the same classes, whatever the probabilities."""
        classes = self.network.classes
        if any(not traced(p) and p == 0 for job in classes for p in job._probabilities().values()):
            return False
        reached = routing.reached_from(classes, {job.name for job in classes if job.jobs})
        return all(routing.reached_from(classes, {name}) == reached for name in reached)

    def finite_bias(self, method: str, metric: str, path: str) -> str | None:
        if traits(method).pathwise and metric.partition(".")[0] in (
            "completed",
            "throughput",
            "sojourn_time",
        ):
            return "a job either ends within the run or does not, so the count jumps"
        return None
