"""Mean values of product-form networks, station by station."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import Real

Row = Float[Array, " station"]
Weights = Float[Array, " jobs+1"]  # of 0 jobs and up, in proportion to their chances


class Closed(NamedTuple):
    throughput: Float[Array, ""]  # of the cycles in which demands are counted
    jobs: Row  # waiting or in service


def open_jobs(offered: Sequence[Real] | Row, servers: Sequence[float]) -> Row:
    """The mean number waiting or in service at each of some M/M/c queues.

    Args:
        offered: Each one's arrival rate times its mean service time, which must be below its servers.
        servers: How many each has, or `math.inf`.

    Returns:
        A number for each queue.

    Example:
        >>> [round(float(jobs), 3) for jobs in pa.kit.open_jobs([0.5, 1.5], [1, 2])]
        [1.0, 3.429]
    """
    work, finite = jnp.asarray(offered, float), np.isfinite(servers)
    count = np.where(finite, servers, 1.0)

    def erlang_b(loss: Row, server: Real) -> tuple[Row, None]:
        return jnp.where(server <= count, work * loss / (server + work * loss), loss), None

    loss, _ = jax.lax.scan(erlang_b, jnp.ones_like(work), jnp.arange(1.0, count.max() + 1))
    load = jnp.where(finite, work / count, 0.0)
    delayed = loss / (1 - load * (1 - loss))
    return work + delayed * load / (1 - load)


def closed_network(demands: Sequence[Real] | Row, servers: Sequence[float], jobs: int) -> Closed:
    """The mean values of a closed network with one chain.

    The usual recursion of mean value analysis finds the chance of an idle station by subtraction, and with several
    servers loses all its digits. This convolves the stations' weights, and so adds only positive terms.

    Args:
        demands: The service that a job needs in a cycle at each station: its visits times their mean.
        servers: How many each station has, or `math.inf`.
        jobs: How many go round, at least 1. Time and memory grow with their square.

    Returns:
        The `throughput`, in cycles, and the mean `jobs` at each station.

    Example:
        >>> round(float(pa.kit.closed_network([1.0, 1.0], [1, 1], jobs=3).throughput), 3)
        0.75
    """
    work, count = jnp.asarray(demands, float), np.asarray(servers, float)
    # Any unit of time gives the same answer. At this bound on the throughput, the weights that matter are near 1.
    pace = jax.lax.stop_gradient(1 / jnp.maximum(jnp.max(work / count), work.sum() / jobs))
    busy = np.minimum(np.arange(1.0, jobs + 1), count[:, None])
    own = jax.vmap(_weights)(pace * work[:, None] / busy)

    def join(group: Weights, station: Weights) -> tuple[Weights, Weights]:
        return _together(group, station), group

    nothing = jnp.zeros(jobs + 1).at[0].set(1.0)
    whole, before = jax.lax.scan(join, nothing, own)
    _, after = jax.lax.scan(join, nothing, own, reverse=True)
    others = jax.lax.map(lambda sides: _together(*sides), (before, after))
    chances = own * others[:, ::-1]
    return Closed(pace * whole[-2] / whole[-1], chances @ jnp.arange(jobs + 1.0) / chances.sum(axis=1))


def _weights(ratios: Float[Array, " jobs"]) -> Weights:
    """From the falling ratio of each to the one before. Products run outward from the largest, so none overflows."""

    def times(product: Array, ratio: Array) -> tuple[Array, Array]:
        """`cumprod` takes seconds to compile a derivative."""
        return product * ratio, product * ratio

    rising, one = ratios > 1, jnp.ones((), ratios.dtype)
    _, above = jax.lax.scan(times, one, jnp.where(rising, 1.0, ratios))
    _, below = jax.lax.scan(times, one, 1 / jnp.where(rising, ratios, 1.0), reverse=True)
    return jnp.append(1.0, above) * jnp.append(below, 1.0)


def _together(one: Weights, other: Weights) -> Weights:
    joint = _convolve(one, other)
    return joint / jax.lax.stop_gradient(joint.max())


@jax.custom_jvp
def _convolve(one: Weights, other: Weights) -> Weights:
    """As a matrix times `other`. In float64 that is far faster than `jnp.convolve`."""
    lag = jnp.arange(len(one))[:, None] - jnp.arange(len(one))
    return jnp.dot(jnp.where(lag >= 0, one[lag], 0.0), other, precision="highest")


@_convolve.defjvp
def _convolve_jvp(given: tuple[Weights, Weights], moved: tuple[Weights, Weights]) -> tuple[Weights, Weights]:
    """Tangents stand only on the right, or each direction would fill a matrix."""
    (one, other), (done, dother), product = given, moved, _convolve.fun
    return _convolve(one, other), product(one, dother) + product(other, done)
