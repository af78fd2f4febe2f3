"""The steady states of M/M/m and M/M/m/K, with or without exponential patience, of M/G/1, and of G/G/∞."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax.nn import logsumexp, softmax
from jax.scipy.special import gammainc, gammaincc
from jaxtyping import Array, Float

from ...core.arrays import Real
from ...core.errors import traced
from ...core.inheritance import outdated
from ...distributions import Distribution
from ...distributions.positive import all_exponential
from . import erlang_a, maxima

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
    if isinstance(queue.servers, str):
        return found
    return found | {"utilization": rate * service / maxima.servers(queue)}


def _rates(queue: "Queue") -> erlang_a.Rates:
    return erlang_a.Rates(
        _rate(queue.arrivals), maxima.servers(queue) * _rate(queue.service), _leaving(queue)
    )


class _States(NamedTuple):
    """By the number present, up to the capacity or else the servers. Under maxima the rows go on beyond that."""

    present: Float[Array, " state"]
    weights: Float[Array, " state"]  # logarithms
    servers: Real
    full: Real  # the last state

    @classmethod
    def of(cls, queue: "Queue") -> "_States":
        present, servers = (
            jnp.arange(1.0 + (queue.capacity or queue.most_in_service())),
            maxima.servers(queue),
        )
        busy = jnp.minimum(present[1:], servers)
        deaths = busy * _rate(queue.service) + (present[1:] - busy) * _leaving(queue)
        weights = jnp.append(0.0, jnp.cumsum(jnp.log(_rate(queue.arrivals) / deaths)))
        return cls(present, weights, servers, maxima.capacity(queue) if queue.capacity else servers)

    def up_to(self, last: Real) -> Float[Array, " state"]:
        return jnp.where(self.present <= last, self.weights, -jnp.inf)

    def at(self, row: Float[Array, " state"], state: Real) -> Real:
        return jnp.where(self.present == state, row, 0.0).sum()

    def lost_and_admitted(self) -> tuple[Real, Real]:
        chances = softmax(self.up_to(self.full))
        return self.at(chances, self.full), chances @ (self.present < self.full)

    def met(self) -> tuple[Real, Float[Array, " state"]]:
        """For one who is let in: the chance of a free server, and that of each place in the queue."""
        chances = softmax(self.up_to(self.full - 1))
        seen = jnp.take(chances, (self.present + self.servers).astype(int), fill_value=0.0)
        return chances @ (self.present < self.servers), seen


def _erlang_c(queue: "Queue", limit: Real) -> Metrics:
    (arrival, drain, _), states = _rates(queue), _States.of(queue)
    queued = jnp.where(states.present == states.servers, -jnp.log1p(-arrival / drain), 0.0)
    delayed = states.at(softmax(states.up_to(states.servers) + queued), states.servers)
    late = delayed * jnp.exp((arrival - drain) * limit)
    found = {"delay_probability": delayed, "late_probability": late, "service_level": 1 - late}
    return _means(queue, delayed / (drain - arrival)) | found


def _finite_capacity(queue: "Queue", limit: Real) -> Metrics:
    drain, states = _rates(queue).drain, _States.of(queue)
    (lost, admitted), (at_once, seen) = states.lost_and_admitted(), states.met()
    ahead, done = states.present + 1, drain * limit + 1e-300  # departures: needed, and expected
    return _means(queue, seen @ ahead / drain, admitted) | {
        "loss_probability": lost,
        "delay_probability": admitted * seen.sum(),
        "late_probability": seen @ gammaincc(ahead, done),
        "service_level": admitted * (at_once + seen @ gammainc(ahead, done)),
    }


def _with_patience(queue: "Queue", limit: Real) -> Metrics:
    rates, states = _rates(queue), _States.of(queue)
    lost, admitted = (0.0, 1.0) if queue.capacity is None else states.lost_and_admitted()
    if queue.capacity is None:
        last = states.servers - 1
        chances = erlang_a.unlimited(
            rates, states.at(states.weights, last) - logsumexp(states.up_to(last)), limit
        )
    else:
        chances = erlang_a.limited(rates, *states.met(), limit)
    served = chances.at_once + chances.served_after_waiting
    return _means(queue, chances.abandons / rates.leaving, admitted, served) | {
        "loss_probability": lost,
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
        return _with_patience(queue, limit) if known else None
    if all_exponential(queue.arrivals, queue.service):
        if queue.capacity is not None:
            return _finite_capacity(queue, limit)
        return _erlang_c(queue, limit)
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
