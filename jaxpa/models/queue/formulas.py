"""Closed forms, as JAX functions of a model so that their gradients come free."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.nn import softmax
from jax.scipy.special import gammaincc

from ...core.inheritance import outdated, own_paths
from ...core.numerics import later
from ...core.tree import Real
from ...distributions import Exponential
from .. import Hedging, Line, Model, Queue

Metrics = dict[str, Real]


def _queue_metrics(queue: Queue, wait: Real, throughput: Real) -> Metrics:
    service = queue.service.expectation()
    return {
        "sojourn_time": wait + service,
        "waiting_time": wait,
        "utilization": throughput * service / queue.servers,
        "throughput": throughput,
    }


def _birth_death(queue: Queue, places: int) -> tuple[Real, Real, Real]:
    """The arrival rate, all servers' rate, and the log weights of 0 to `places` customers."""
    arrival, service = 1 / queue.arrivals.expectation(), 1 / queue.service.expectation()
    ratios = jnp.log(arrival / service / jnp.minimum(jnp.arange(1.0, places + 1), queue.servers))
    return arrival, service * queue.servers, jnp.append(0.0, jnp.cumsum(ratios))


def erlang_c(queue: Queue) -> Metrics:
    arrival, drain, weights = _birth_death(queue, queue.servers)
    waits = softmax(weights.at[-1].add(-jnp.log1p(-arrival / drain)))[-1]
    found = _queue_metrics(queue, waits / (drain - arrival), arrival)
    if queue.wait_limit is not None:
        found["late_probability"] = waits * jnp.exp((arrival - drain) * queue.wait_limit)
    return found


def finite_capacity(queue: Queue) -> Metrics:
    arrival, drain, weights = _birth_death(queue, queue.capacity or 0)
    loss, seen = softmax(weights)[-1], softmax(weights[:-1])[queue.servers :]
    ahead = jnp.arange(1.0, len(seen) + 1)  # departures before service starts
    found = _queue_metrics(queue, seen @ ahead / drain, arrival * (1 - loss)) | {"loss_probability": loss}
    if queue.wait_limit is not None:
        found["late_probability"] = seen @ gammaincc(ahead, drain * queue.wait_limit + 1e-300)
    return found


def pollaczek_khinchine(queue: Queue) -> Metrics:
    arrival, mean = 1 / queue.arrivals.expectation(), queue.service.expectation()
    return _queue_metrics(
        queue, arrival * (queue.service.variance() + mean**2) / (2 * (1 - arrival * mean)), arrival
    )


def jackson_line(line: Line) -> Metrics:
    assert line.arrivals is not None
    rate = 1 / line.arrivals.expectation()
    loads = {station.name: rate * station.service.expectation() for station in line.stations}
    wip = sum(load / (1 - load) for load in loads.values())
    found = {"throughput": rate, "sojourn_time": wip / rate, "wip": wip}
    for name, load in loads.items():
        found |= {f"utilization.{name}": load, f"blocked.{name}": 0 * load, f"starved.{name}": 1 - load}
    return found


def bielecki_kumar(model: Hedging) -> Metrics:
    """The shortfall below the hedging point is 0, or with probability `short` exponential at rate `decay`."""
    failure, repair, net = (
        1 / model.up.expectation(),
        1 / model.down.expectation(),
        model.max_rate - model.demand,
    )
    decay, short = (
        repair / model.demand - failure / net,
        model.max_rate * failure / (net * (failure + repair)),
    )
    stock = later(model.hedging_point, 0.0)
    backlog = short * jnp.exp(-decay * stock) / decay + stock - model.hedging_point
    inventory = model.hedging_point - short / decay + backlog
    return {
        "cost": model.holding_cost * inventory + model.backlog_cost * backlog,
        "inventory": inventory,
        "backlog": backlog,
    }


def all_exponential(*times: object) -> bool:
    return all(time is None or (isinstance(time, Exponential) and not own_paths(time)) for time in times)


def exponential_line(line: Line) -> bool:
    return all_exponential(line.arrivals) and all(
        all_exponential(s.service) and s.repair is None for s in line.stations
    )


def formula_for(model: Model) -> Callable[..., Metrics] | None:
    # A subclass may change the recursion, so only the classes themselves qualify.
    if type(model) is Queue and all_exponential(model.arrivals):
        if all_exponential(model.service):
            return erlang_c if model.capacity is None else finite_capacity
        if (
            model.servers == 1
            and model.capacity is None
            and model.service.tail_index() > 2
            and not outdated(model.service, "variance")
        ):
            return pollaczek_khinchine
    if type(model) is Line and model.arrivals is not None and exponential_line(model):
        return jackson_line if all(station.buffer is None for station in model.stations) else None
    if type(model) is Hedging and all_exponential(model.up, model.down) and model.switch_time is None:
        return bielecki_kumar
    return None
