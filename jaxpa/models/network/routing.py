"""Where a network's jobs go, and how much work they bring."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ...core import limits
from ...core.arrays import Real
from ...core.errors import InputError, located, traced, unknown
from ...distributions.base import mean_of
from ...distributions.selection import pick
from .parts import ALL, JobClass


def is_closed(classes: Sequence[JobClass]) -> bool:
    return all(job.arrivals is None for job in classes)


def check(classes: Sequence[JobClass]) -> None:
    names, routes = [job.name for job in classes], [job.routes() for job in classes]
    if is_closed(classes) and not any(job.jobs for job in classes):
        raise InputError(
            "no class has arrivals, and none has jobs; give at least one its arrivals, or for a closed network, "
            f"give a class such as {names[0]!r} its jobs"
        )
    for job, targets in zip(classes, routes, strict=True):
        for target in targets:
            if target is not None and target not in names:
                with located(f"next of class {job.name!r}"):
                    raise unknown("class", target, names)
    if sum(map(len, routes)) + sum(job.arrivals is not None for job in classes) > limits.EVENTS:
        raise InputError(f"the network has over {limits.EVENTS} routes and arrival streams; merge some")
    if not traced([list(targets.values()) for targets in routes]):
        _check_exits(classes)


def _check_exits(classes: Sequence[JobClass]) -> None:
    routes = {job.name: {target for target, p in job.routes().items() if p > 0} for job in classes}
    if is_closed(classes):
        if leaking := [name for name, targets in routes.items() if None in targets]:
            raise InputError(
                f"no class has arrivals, so the network is closed, yet jobs leave it from {', '.join(leaking)}; "
                "give at least one class arrivals, or send all jobs on with next"
            )
        return
    leads_out: set[str | None] = {None}
    for _ in classes:
        leads_out |= {name for name, targets in routes.items() if targets & leads_out}
    if trapped := [name for name in routes if name not in leads_out]:
        raise InputError(f"jobs of {', '.join(trapped)} can never leave; give their route an exit")


def reached_from(classes: Sequence[JobClass], first: set[str]) -> set[str]:
    """By the routes that are listed, whatever their probabilities."""
    targets = {job.name: {*job._probabilities(), job._successor or job.name} for job in classes}
    found, waiting = set(first), list(first)
    while waiting:
        waiting += (more := targets[waiting.pop()] - found)
        found |= more
    return found


def unreached(classes: Sequence[JobClass]) -> list[str]:
    reached = reached_from(classes, {job.name for job in classes if job.arrivals is not None or job.jobs})
    return [job.name for job in classes if job.name not in reached]


def lasting(classes: Sequence[JobClass]) -> list[JobClass]:
    """Without the classes that the jobs of a closed network pass only on their way in."""
    if not is_closed(classes):
        return list(classes)
    reach = {job.name: reached_from(classes, {job.name}) for job in classes}
    return [job for job in classes if all(job.name in reach[other] for other in reach[job.name])]


def forks(classes: Sequence[JobClass]) -> list[str]:
    """The classes of a closed network whose first jobs may end in one circuit or in another, for good."""
    if not is_closed(classes):
        return []
    circuits = {job.name: frozenset(reached_from(classes, {job.name})) for job in lasting(classes)}
    ends = {job.name: reached_from(classes, {job.name}) & circuits.keys() for job in classes if job.jobs}
    return [name for name, reached in ends.items() if len({circuits[each] for each in reached}) > 1]


def offered_work(classes: Sequence[JobClass]) -> list[Real]:
    """For each class of an open network, the servers that it keeps busy, by the traffic equations."""
    places, size = {job.name: i for i, job in enumerate(classes)}, len(classes)
    gaps = [np.inf if job.arrivals is None else mean_of(job.arrivals) for job in classes]
    moves: list[list[Real]] = [[0.0] * size for _ in classes]
    for source, job in enumerate(classes):
        for target, probability in job.routes().items():
            if target is not None:
                moves[places[target]][source] = probability
    # JAX's solver would load SciPy and compile a dozen programs. It is needed for derivatives, and for NaN.
    plain = not traced((moves, gaps)) and all(gaps) and np.linalg.det(np.eye(size) - np.array(moves))
    arrays: Any = np if plain else jnp
    flow = arrays.linalg.solve(arrays.eye(size) - arrays.asarray(moves), 1 / arrays.asarray(gaps))
    return [flow[i] * mean_of(job.service) for i, job in enumerate(classes)]


def rough_flows(classes: Sequence[JobClass]) -> dict[str, float]:
    """How often each class serves a job: in a closed network, if none ever waited."""
    places, size = {job.name: i for i, job in enumerate(classes)}, len(classes)
    moves = np.zeros((size, size))
    for source, job in enumerate(classes):
        for target, probability in job.routes().items():
            if target is not None:
                moves[source, places[target]] = probability
    visits = np.linalg.inv(np.eye(size) - (1 - 1e-8) * moves)  # from each class, over a very long life
    if is_closed(classes):
        lives = visits @ np.array([float(mean_of(job.service)) for job in classes])
        starts = np.array([job.jobs for job in classes]) / np.maximum(lives, 1e-100)
    else:
        starts = np.array(
            [0 if job.arrivals is None else 1 / float(mean_of(job.arrivals)) for job in classes]
        )
    return dict(zip(places, (starts @ visits).tolist(), strict=True))


def next_class(
    tables: Sequence[dict[int, Real]], otherwise: Sequence[int], which: Real, chance: Real
) -> Real:
    """Where a job goes by the probabilities in `tables[which]`, as in `JobClass.routes`, or else `otherwise[which]`."""
    widest, edges = max(map(len, tables)), list[Real]()
    edge: Real = 0.0
    for k in range(widest):
        edge += pick([list(table.values())[k] if k < len(table) else 0.0 for table in tables], which)
        edges.append(edge)
    point = chance * jnp.where(edge >= ALL, edge, 1.0)
    passed = sum(jnp.where(point >= each, 1.0, 0.0) for each in edges)
    targets = [
        [*table, *[rest] * (widest + 1 - len(table))] for table, rest in zip(tables, otherwise, strict=True)
    ]
    return pick([float(target) for row in targets for target in row], which * (widest + 1) + passed)
