"""The steady states of M/M/m, M/M/m/K and M/G/1."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax.nn import softmax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from ...core.arrays import Real
from ...core.errors import traced
from ...core.inheritance import outdated
from ...distributions.positive import all_exponential

if TYPE_CHECKING:
    from .model import Queue

Metrics = dict[str, Real]


def _queue_metrics(queue: "Queue", wait: Real, throughput: Real) -> Metrics:
    service = queue.service.expectation()
    return {
        "sojourn_time": wait + service,
        "waiting_time": wait,
        "utilization": throughput * service / queue.servers,
        "throughput": throughput,
    }


def _birth_death(queue: "Queue", places: int) -> tuple[Real, Real, Float[Array, " places+1"]]:
    """The arrival rate, all servers' rate, and the log weights of 0 to `places` customers."""
    arrival, service = 1 / queue.arrivals.expectation(), 1 / queue.service.expectation()
    ratios = jnp.log(arrival / service / jnp.minimum(jnp.arange(1.0, places + 1), queue.servers))
    return arrival, service * queue.servers, jnp.append(0.0, jnp.cumsum(ratios))


def erlang_c(queue: "Queue") -> Metrics:
    arrival, drain, weights = _birth_death(queue, queue.servers)
    waits = softmax(weights.at[-1].add(-jnp.log1p(-arrival / drain)))[-1]
    found = _queue_metrics(queue, waits / (drain - arrival), arrival)
    if queue.wait_limit is not None:
        found["late_probability"] = waits * jnp.exp((arrival - drain) * queue.wait_limit)
    return found


def finite_capacity(queue: "Queue") -> Metrics:
    arrival, drain, weights = _birth_death(queue, queue.capacity or 0)
    loss, seen = softmax(weights)[-1], softmax(weights[:-1])[queue.servers :]
    ahead = jnp.arange(1.0, len(seen) + 1)  # departures before service starts
    found = _queue_metrics(queue, seen @ ahead / drain, arrival * (1 - loss)) | {"loss_probability": loss}
    if queue.wait_limit is not None:
        found["late_probability"] = seen @ gammaincc(ahead, drain * queue.wait_limit + 1e-300)
    return found


def pollaczek_khinchine(queue: "Queue") -> Metrics:
    arrival, mean = 1 / queue.arrivals.expectation(), queue.service.expectation()
    wait = arrival * (queue.service.variance() + mean**2) / (2 * (1 - arrival * mean))
    return _queue_metrics(queue, wait, arrival)


def steady_state(queue: "Queue") -> Metrics | None:
    if not all_exponential(queue.arrivals):
        return None
    if all_exponential(queue.service):
        return erlang_c(queue) if queue.capacity is None else finite_capacity(queue)
    if queue.servers > 1 or queue.capacity is not None or outdated(queue.service, "variance"):
        return None
    # A traced model has been asked before, with plain numbers.
    return pollaczek_khinchine(queue) if traced(queue.service) or queue.service.tail_index() > 2 else None
