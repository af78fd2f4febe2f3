"""The steady states of M/M/m and M/M/m/K, with or without exponential patience, of M/G/1, and of G/G/∞."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax.nn import softmax
from jax.scipy.special import gammainc, gammaincc
from jaxtyping import Array, Float

from ...core.arrays import Real
from ...core.errors import traced
from ...core.inheritance import outdated
from ...distributions import Distribution
from ...distributions.positive import all_exponential
from . import erlang_a

if TYPE_CHECKING:
    from .model import Queue

Metrics = dict[str, Real]


def _rate(time: Distribution | None) -> Real:
    return 0.0 if time is None else 1 / time.expectation()


def _leaving(queue: "Queue") -> Real:
    return _rate(queue.patience) if queue._gives_up() else 0.0


def _means(queue: "Queue", wait: Real, admitted: Real = 1.0, served: Real = 1.0) -> Metrics:
    """From the mean wait, the share of the arrivals that is let in, and the share of those that is served."""
    rate, service = _rate(queue.arrivals) * admitted, served * queue.service.expectation()
    found = {
        "sojourn_time": wait + service,
        "waiting_time": wait,
        "throughput": rate * served,
        "queue_length": rate * wait,
        "wip": rate * (wait + service),
    }
    return (
        found if isinstance(queue.servers, str) else found | {"utilization": rate * service / queue.servers}
    )


def _rates(queue: "Queue", servers: int) -> erlang_a.Rates:
    return erlang_a.Rates(_rate(queue.arrivals), servers * _rate(queue.service), _leaving(queue))


def _log_weights(queue: "Queue", servers: int, places: int) -> Float[Array, " places+1"]:
    """Of 0 to `places` customers."""
    present = jnp.arange(1.0, places + 1)
    busy = jnp.minimum(present, servers)
    deaths = busy * _rate(queue.service) + (present - busy) * _leaving(queue)
    return jnp.append(0.0, jnp.cumsum(jnp.log(_rate(queue.arrivals) / deaths)))


def _erlang_c(queue: "Queue", servers: int, limit: Real) -> Metrics:
    arrival, drain, _ = _rates(queue, servers)
    delayed = softmax(_log_weights(queue, servers, servers).at[-1].add(-jnp.log1p(-arrival / drain)))[-1]
    late = delayed * jnp.exp((arrival - drain) * limit)
    found = {"delay_probability": delayed, "late_probability": late, "service_level": 1 - late}
    return _means(queue, delayed / (drain - arrival)) | found


def _finite_capacity(queue: "Queue", servers: int, capacity: int, limit: Real) -> Metrics:
    drain, weights = _rates(queue, servers).drain, _log_weights(queue, servers, capacity)
    states, at_once, seen = softmax(weights), *jnp.split(softmax(weights[:-1]), [servers])
    admitted = states[:-1].sum()
    ahead, done = jnp.arange(1.0, len(seen) + 1), drain * limit + 1e-300  # departures: needed, and expected
    return _means(queue, seen @ ahead / drain, admitted) | {
        "loss_probability": states[-1],
        "delay_probability": admitted * seen.sum(),
        "late_probability": seen @ gammaincc(ahead, done),
        "service_level": admitted * (at_once.sum() + seen @ gammainc(ahead, done)),
    }


def _with_patience(queue: "Queue", servers: int, limit: Real) -> Metrics:
    rates, weights = _rates(queue, servers), _log_weights(queue, servers, queue.capacity or servers)
    admitted: Real = 1.0
    if queue.capacity is None:
        chances = erlang_a.unlimited(rates, weights[:-1], limit)
    else:
        chances, admitted = erlang_a.limited(rates, weights[:-1], servers, limit), softmax(weights)[:-1].sum()
    served = chances.at_once + chances.served_after_waiting
    return _means(queue, chances.abandons / rates.leaving, admitted, served) | {
        "loss_probability": softmax(weights)[-1],
        "abandon_probability": admitted * chances.abandons,
        "delay_probability": admitted * chances.delayed,
        "late_probability": chances.late,
        "service_level": admitted * (chances.at_once + chances.served_within_limit),
    }


def _pollaczek_khinchine(queue: "Queue") -> Metrics:
    arrival, mean = _rate(queue.arrivals), queue.service.expectation()
    wait = arrival * (queue.service.variance() + mean**2) / (2 * (1 - arrival * mean))
    return _means(queue, wait) | {"delay_probability": arrival * mean}


def _infinite_servers(queue: "Queue") -> Metrics:
    never = dict.fromkeys(("abandon_probability", "delay_probability", "late_probability"), 0.0)
    return _means(queue, 0.0) | never | {"service_level": 1.0}


def _has_moment(time: Distribution | None, name: str, order: int) -> bool:
    # A traced model has been asked before, with plain numbers.
    return time is not None and not outdated(time, name) and (traced(time) or time.tail_index() > order)


def _by_formula(queue: "Queue") -> Metrics | None:
    """It may give metrics that the queue does not have."""
    servers, limit = queue.servers, 0.0 if queue.wait_limit is None else queue.wait_limit
    if queue._has_periods():
        return None
    if isinstance(servers, str):
        known = all(_has_moment(time, "expectation", 1) for time in (queue.arrivals, queue.service))
        return _infinite_servers(queue) if known else None
    if queue._gives_up():
        known = all_exponential(queue.arrivals, queue.service, queue.patience)
        return _with_patience(queue, servers, limit) if known else None
    if all_exponential(queue.arrivals, queue.service):
        if queue.capacity is not None:
            return _finite_capacity(queue, servers, queue.capacity, limit)
        return _erlang_c(queue, servers, limit)
    plain = servers == 1 and queue.capacity is None
    if plain and all_exponential(queue.arrivals) and _has_moment(queue.service, "variance", 2):
        return _pollaczek_khinchine(queue)
    return None


def steady_state(queue: "Queue") -> Metrics | None:
    if (found := _by_formula(queue)) is None:
        return None
    # A subclass's own extra metric may have one of these names, and another meaning.
    extra = {} if outdated(queue, "exact_metrics", rests_on="extra_metrics") else queue.extra_metrics()
    return {name: found[name] for name in queue.metrics() | extra if name in found}
