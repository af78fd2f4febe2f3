"""The steady states of networks that have a formula.

Gradients are taken through them, so a formula is used only if it also holds as any one input moves. Two classes that
share a station have a product form while their means are equal, for example, but not its derivatives.
"""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import Real
from ...core.errors import traced
from ...core.inheritance import outdated
from ...distributions import Distribution
from ...distributions.base import mean_of
from ...distributions.positive import all_exponential
from ...solvers.product_form import closed_network, open_jobs

if TYPE_CHECKING:
    from .model import Network

Metrics = dict[str, Real]
ByClass = Float[Array, " class"]

_MOST_JOBS = 4_000  # the convolution's matrix then takes 128 MB


def steady_state(network: "Network") -> Metrics | None:
    return product_form(network) or one_server(network)


def product_form(network: "Network") -> Metrics | None:
    """Poisson arrivals or one closed chain, and one exponential class at each station where jobs can wait."""
    classes = network.classes
    servers = _servers_by_class(network)
    if servers is None or not all_exponential(*(job.arrivals for job in classes)):
        return None
    if not network.is_closed():
        flows = jnp.linalg.solve(jnp.eye(len(classes)) - _routing(network).T, _arrival_rates(network))
        return _metrics(network, flows, open_jobs(flows * _means(network), servers))
    jobs = sum(job.jobs for job in classes)
    if jobs > _MOST_JOBS or not _all_return_to_first(network):
        return None
    # The visits between two to the first class, as if jobs arrived there and left on their return.
    onward, first = _routing(network).at[:, 0].set(0.0), jnp.zeros(len(classes)).at[0].set(1.0)
    visits = jnp.linalg.solve(jnp.eye(len(classes)) - onward.T, first)
    throughput, present = closed_network(visits * _means(network), servers, jobs)
    return _metrics(network, throughput * visits, present)


def one_server(network: "Network") -> Metrics | None:
    """Poisson classes that visit one server once: the formulas of Pollaczek and Khinchine, and of Cobham."""
    classes, (station, *others) = network.classes, network.disciplines()
    if others or station.servers != 1 or any(list(job.routes()) != [None] for job in classes):
        return None
    if not all(all_exponential(job.arrivals) and _has_variance(job.service) for job in classes):
        return None
    rates, means = _arrival_rates(network), _means(network)
    loads = rates * means
    residuals = rates * (jnp.asarray([job.service.variance() for job in classes], float) + means**2) / 2
    ranks = np.zeros(len(classes)) if station.in_order else np.argsort(station.members)
    ahead, level = ranks < ranks[:, None], ranks <= ranks[:, None]
    free, free_of_level = 1 - ahead @ loads, 1 - level @ loads
    if station.preemptive:
        stays = (means + level @ residuals / free_of_level) / free
    else:
        stays = means + residuals.sum() / free_of_level / free
    return _metrics(network, rates, rates * stays)


def _servers_by_class(network: "Network") -> list[float] | None:
    """Each class as a station of its own, if it is one. At infinite servers, classes never meet."""
    found = [math.inf] * len(network.classes)
    for station in network.disciplines():
        if station.servers < math.inf:
            only, *others = station.members
            if others or not all_exponential(network.classes[only].service):
                return None
            found[only] = station.servers
    return found


def _has_variance(time: Distribution) -> bool:
    # A traced model has been asked before, with plain numbers.
    return not outdated(time, "variance") and (traced(time) or time.tail_index() > 2)


def _all_return_to_first(network: "Network") -> bool:
    """Then there is one closed chain, and the throughput counts its cycles."""
    classes = network.classes
    routes = {job.name: {to for to, p in job.routes().items() if traced(p) or p > 0} for job in classes}
    reach = {classes[0].name}
    for _ in classes:
        reach |= {name for name, targets in routes.items() if targets & reach}
    return len(reach) == len(classes)


def _means(network: "Network") -> ByClass:
    return jnp.asarray([mean_of(job.service) for job in network.classes], float)


def _arrival_rates(network: "Network") -> ByClass:
    return jnp.asarray(
        [0.0 if job.arrivals is None else 1 / mean_of(job.arrivals) for job in network.classes]
    )


def _routing(network: "Network") -> Float[Array, "class next"]:
    places = {job.name: i for i, job in enumerate(network.classes)}
    table = {
        (places[job.name], places[to]): chance
        for job in network.classes
        for to, chance in job.routes().items()
        if to is not None
    }
    cells = tuple(np.array(list(table), int).reshape(-1, 2).T)
    return jnp.zeros((len(places),) * 2).at[cells].set(jnp.asarray(list(table.values()), float))


def _metrics(network: "Network", flows: ByClass, present: ByClass) -> Metrics:
    classes, busy = network.classes, flows * _means(network)
    throughput = flows[0] if network.is_closed() else _arrival_rates(network).sum()
    wip = float(sum(job.jobs for job in classes)) if network.is_closed() else present.sum()
    costs = jnp.asarray([job.cost() for job in classes], float)
    found: Metrics = {
        "wip": wip,
        "sojourn_time": wip / throughput,
        "throughput": throughput,
        "cost": costs @ present,
    }
    for metric, values in {"wip": present, "sojourn_time": present / flows, "throughput": flows}.items():
        found |= {f"{metric}.{job.name}": value for job, value in zip(classes, values, strict=True)}
    return found | {
        f"utilization.{station.name}": busy[np.array(station.members)].sum() / station.servers
        for station in network.disciplines()
        if station.servers < math.inf
    }
