"""What a network is made of: classes of jobs, and the stations that serve them."""

from collections.abc import Mapping
from typing import Self

import jax.numpy as jnp
import numpy as np

from ...core import limits
from ...core.arrays import Real
from ...core.errors import InputError, check_flag, check_names, check_real, check_whole, traced, unknown
from ...core.tree import static
from ...distributions import Bernoulli, Constant, Discrete, Distribution
from ...distributions.base import mean_of
from ..base import Part

ALL = 1 - 1e-9  # routing probabilities that sum to this much let no job leave
_POLICIES = ("lbfs", "fbfs", "fcfs")

Policy = str | tuple[str, ...]


def check_policy(policy: Policy, names: list[str]) -> None:
    """`names` are the classes that it must put in order."""
    if not isinstance(policy, tuple):
        if policy not in _POLICIES:
            raise unknown("policy", policy, _POLICIES)
    elif sorted(map(str, policy)) != sorted(names):
        raise InputError(f"policy = {list(policy)} must name each class once: {', '.join(names)}")


class JobClass(Part):
    """One buffer of a `Network`: the jobs at one stage of their route.

    Args:
        name: What it is called in routes, paths and metrics.
        station: The name of the station that serves it.
        service: Its service time.
        arrivals: The gap between arrivals from outside, if it has any.
        next: The class that its jobs join afterwards, or a dict of classes and probabilities. The rest leave.
        jobs: How many are in it at the start.
        holding_cost: For each of its jobs and time unit; by default 1.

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
    jobs: int = static(default=0)
    holding_cost: Real | None = None
    _successor: str | None = static(default=None, repr=False)

    def check(self) -> None:
        check_names("station", [self.station])
        self._set("jobs", check_whole("jobs", self.jobs, 0, limits.BUFFER))
        gaps = self.arrivals
        if isinstance(gaps, Constant | Bernoulli | Discrete) and not traced(gaps) and mean_of(gaps) == 0:
            raise InputError("arrivals is the gap between two, and must be above 0; for none, leave it out")
        if self.holding_cost is not None:
            check_real("holding_cost", self.holding_cost, at_least=0)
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

    def cost(self) -> Real:
        """Its `holding_cost`, or the default."""
        return 1.0 if self.holding_cost is None else self.holding_cost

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


class Workstation(Part):
    """A station of a `Network`. One that is not listed has one server, and the network's policy.

    Args:
        name: As its classes call it.
        servers: How many there are, or `"infinite"` for a delay in which no job waits.
        policy: As for the network, among its own classes. By default the network's.
        preemptive: As for the network. By default the network's.
        room: In an open network, how many jobs the simulation can tell apart here. It is no buffer: nobody is lost,
            and a run that needs more says so. The order of 128 is kept in a first-come first-served queue of
            several classes, and the times of 64 of each class at infinite servers, unless they are exponential.

    Example:
        >>> pa.Workstation(name="lathes", servers=3, policy="fcfs").servers
        3
    """

    name: str = static()
    servers: int | str = static(default=1)
    policy: str | tuple[str, ...] | None = static(default=None)
    preemptive: bool | None = static(default=None)
    room: int | None = static(default=None)

    def check(self) -> None:
        if isinstance(self.servers, str):
            if self.servers != "infinite":
                raise InputError(f'servers = {self.servers!r} must be a whole number, or "infinite"')
        else:
            self._set("servers", check_whole("servers", self.servers, 1, limits.SERVERS))
        if self.preemptive is not None:
            check_flag("preemptive", self.preemptive)
        if self.room is not None:
            self._set("room", check_whole("room", self.room, 1, limits.BUFFER))
