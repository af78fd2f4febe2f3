"""Projects as planners write them: activities, each after some others, and a deadline."""

import functools
import graphlib
from typing import ClassVar

import jax.numpy as jnp

from ..core import limits
from ..core.arrays import Real, Tree
from ..core.errors import InputError, check_names, check_real, located, unknown
from ..core.labels import Label
from ..core.tree import static
from ..distributions import Distribution
from ..solvers.maxplus import Link, Precedence
from .base import Draws, Model, Outputs, Part, Perturbation, Ratio, Sources, check_parts
from .completion import Completion, is_late
from .firing import Firing
from .plots import Plot, gantt
from .words import TIME, with_units

_Structure = tuple[tuple[str, tuple[str, ...]], ...]  # each activity's name, and those that it comes after


class Activity(Part):
    """A piece of work in a `Project`.

    Args:
        name: What it is called in `after`, in paths and in reports.
        time: How long it takes. A milestone takes 0.
        after: The names of the activities that must all have finished before it starts.

    Example:
        >>> pa.Activity(name="roof", time=pa.Uniform(low=3, high=7), after=["walls"]).after
        ('walls',)
    """

    name: str = static()
    time: Distribution
    after: tuple[str, ...] = static(default=())

    def check(self) -> None:
        check_names("activity", [self.name])
        if not isinstance(self.after, tuple) or not all(isinstance(name, str) for name in self.after):
            raise InputError(f"after = {self.after!r} must be a list of names, in square brackets")


def _in_order(after: dict[str, tuple[str, ...]]) -> list[str]:
    for name, earlier in after.items():
        for other in earlier:
            if other not in after:
                with located(f"activities: {name}: after"):
                    raise unknown("activity", other, (each for each in after if each != name))
    try:
        return list(graphlib.TopologicalSorter(after).static_order())
    except graphlib.CycleError as error:
        cycle = " after ".join(map(repr, reversed(error.args[1])))
        raise InputError(
            f"the activities form a cycle, so none of them can start: {cycle}; take one of these out of its `after`"
        ) from None


def _direct(after: dict[str, tuple[str, ...]]) -> dict[str, list[str]]:
    """Without the links that others imply. Such a link costs time, and ties with a milestone beside it."""
    bits = {name: 1 << i for i, name in enumerate(after)}
    ancestors, direct = dict[str, int](), {}
    for name in _in_order(after):
        implied = functools.reduce(int.__or__, (ancestors[other] for other in after[name]), 0)
        direct[name] = [other for other in dict.fromkeys(after[name]) if not bits[other] & implied]
        ancestors[name] = implied | sum(bits[other] for other in direct[name])
    return direct


@functools.lru_cache(maxsize=16)  # every copy of a model is checked
def _links(structure: _Structure) -> tuple[Link, ...]:
    """The activities, and then the links that take no time, into each one that waits for several."""
    check_names("activity", [name for name, _ in structure])
    direct = _direct(dict(structure))
    if (count := sum(map(len, direct.values()))) > limits.LINKS:
        raise InputError(
            f"{count:,} links in `after` are above the limit of {limits.LINKS:,}; where many activities wait for "
            "the same ones, put a milestone between them"
        )
    timed, waits = [], []
    for i, (name, _) in enumerate(structure):
        ends = [f"{other} ends" for other in direct[name]] or ["start"]
        start = ends[0] if len(ends) == 1 else f"{name} starts"
        timed.append(Link(start, f"{name} ends", 0, i))
        waits += [Link(end, start, 0, None) for end in ends if end != start]
    return (*timed, *waits)


class Project(Model, kind="project"):
    """Activities that each start as soon as all that they come after have finished. A run is one step.

    The metrics are `makespan`, which is the finish time, and its quantiles `makespan.p50`, `.p80` and `.p95`. A
    result's `criticality` is each activity's chance of having no slack.

    Args:
        activities: Each `Activity`, in any order.
        deadline: A finish after it is late, which adds the metric `late_probability`.

    Example:
        >>> house = pa.Project(
        ...     activities=[
        ...         pa.Activity(name="walls", time=5),
        ...         pa.Activity(name="roof", time=3, after=["walls"]),
        ...         pa.Activity(name="garden", time=7),
        ...     ],
        ...     deadline=8,
        ... )
        >>> {name: float(value) for name, value in pa.simulate(house).items()}
        {'makespan': 8.0, 'late_probability': 0.0}
    """

    activities: tuple[Activity, ...]
    deadline: Real | None = None

    unit: ClassVar[str] = "project"

    def check(self) -> None:
        check_parts("activities", self.activities, Activity, limits.ACTIVITIES)
        if self.deadline is not None:
            check_real("deadline", self.deadline, at_least=0)
        self.links()

    def links(self) -> tuple[Link, ...]:
        """The activities, and the waits between them, as precedence relations between events."""
        return _links(tuple((each.name, each.after) for each in self.activities))

    def precedence(self) -> Precedence:
        names = [each.name for each in self.activities]
        return Precedence(names, self.links(), ("times",), ranked=True, by_slack=True)

    def as_completion(self) -> Completion:
        return Completion("makespan", None if self.deadline is None else "deadline", (50, 80, 95))

    def sources(self) -> Sources:
        return {"times": tuple(each.time for each in self.activities)}

    def fixed_length(self) -> int:
        return 1

    def metrics(self) -> dict[str, Ratio]:
        found = {"makespan": Ratio("elapsed", "runs")}
        if self.deadline is not None:
            found["late_probability"] = Ratio("late", "runs")
        return found

    def metric_labels(self) -> dict[str, Label]:
        return with_units(self.metrics(), makespan=TIME)

    def report_plots(self) -> dict[str, Plot]:
        return {"gantt": gantt(self.precedence(), 1, self.unit)}

    def bias(self, method: str, metric: str, path: str) -> str | None:
        return self.as_completion().bias(method, metric)

    def init(self) -> Tree:
        return 0.0  # one step needs no memory

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        fired = Firing(self.links()).fire(draws["times"], 0.0, ())
        outputs = {"elapsed": fired.elapsed, "times": draws["times"], "decisions": fired.decisions}
        if self.deadline is not None:
            outputs["late"] = jnp.where(is_late(fired.elapsed, self.deadline), 1.0, 0.0)
        return state, outputs

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        fired = Firing(self.links()).fire(d.draws["times"], 0.0, (), outputs["decisions"])
        return d.state, {"elapsed": fired.elapsed, "times": d.draws["times"], "late": 0.0}
