"""Small models of a user's own, each with its steady-state mean as a function of its inputs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from helpers import exp
from scipy import integrate, stats

import jaxpa as pa


class Scalar(pa.Model):
    def init(self):
        return 0.0


class Lindley(Scalar):
    gap: pa.Distribution
    service: pa.Distribution

    def step(self, wait, draws):
        wait = self.positive(wait + draws["service"] - draws["gap"])
        return wait, {"y": self.observe(wait, draws)}

    def positive(self, x):
        return pa.later(0.0, x)

    def observe(self, wait, draws):
        return wait


def tail(gap, service, limit):
    """P(wait > limit) in M/M/1."""
    return service / gap * math.exp((1 / gap - 1 / service) * limit)


# Paths that jump.


class Reorder(pa.Model):
    """A selection between unequal values."""

    demand: pa.Distribution
    s: float
    S: float

    def init(self):
        return self.S

    def step(self, stock, draws):
        order = stock < self.s
        stock = jnp.where(order, self.S, stock) - draws["demand"]
        return stock, {"y": 32.0 * order + pa.later(stock, -9 * stock)}


def reorder(mean, s, S):
    def cost(level):
        return level - mean + 10 * mean * math.exp(-level / mean)

    return (32 + cost(S) + integrate.quad(cost, s, S)[0] / mean) / (1 + (S - s) / mean)


class Reneging(Scalar):
    """A branch: a customer who would wait too long leaves no work behind."""

    gap: pa.Distribution
    service: pa.Distribution
    patience: float

    def step(self, work, draws):
        wait = jnp.maximum(work - draws["gap"], 0)
        work = jax.lax.cond(wait > self.patience, lambda: wait, lambda: wait + draws["service"])
        return work, {"y": wait > self.patience}


def reneging(gap, service, patience):
    late = tail(gap, service, patience)
    return (1 - service / gap) * late / (1 - service / gap * late)


class Fined(Lindley):
    """An indicator, which counts only for a rare kind of customer."""

    kind: pa.Distribution
    limit: float

    def observe(self, wait, draws):
        return (wait > self.limit) * (wait - self.limit + 500 * (draws["kind"] > 5))


def fined(gap, service, kind, limit):
    return tail(gap, service, limit) * (1 / (1 / service - 1 / gap) + 500 * math.exp(-5 / kind))


class Pallets(Scalar):
    """A rounding."""

    order: pa.Distribution
    size: float

    def step(self, state, draws):
        return state, {"y": jnp.ceil(draws["order"] / self.size)}


class Streak(pa.Model):
    """A counter in whole numbers: the days since demand last exceeded the capacity."""

    demand: pa.Distribution
    capacity: float

    def init(self):
        return jnp.array(0)

    def step(self, days, draws):
        days = jnp.where(draws["demand"] > self.capacity, 0, days + 1)
        return days, {"y": days}


class Cheapest(Scalar):
    """An index: the nearer of two suppliers delivers, at its own price."""

    first: pa.Distribution
    second: pa.Distribution

    def step(self, state, draws):
        return state, {"y": jnp.array([1.0, 4.0])[jnp.argmin(jnp.array([draws["first"], draws["second"]]))]}


class Trips(Scalar):
    """A loop whose number of turns depends on the inputs."""

    order: pa.Distribution
    size: float

    def step(self, state, draws):
        trip = jax.lax.while_loop(
            lambda c: c[0] > 0, lambda c: (c[0] - self.size, c[1] + 1), (draws["order"], 0.0)
        )
        return state, {"y": trip[1]}


class Leftover(Scalar):
    """A remainder."""

    order: pa.Distribution
    size: float

    def step(self, state, draws):
        return state, {"y": draws["order"] % self.size}


class Geometric(pa.Distribution):
    """A source of one's own that rounds."""

    mean: float

    def quantile(self, u, table=None):
        return jnp.ceil(-self.mean * jnp.log1p(-u))


class Demand(Scalar):
    demand: pa.Distribution

    def step(self, state, draws):
        return state, {"y": draws["demand"]}


def pallets(order, size=1.0):
    return 1 / (1 - math.exp(-size / order))


# Paths that do not.


class ByMaximum(Lindley):
    def positive(self, x):
        return jnp.maximum(x, 0)


class ByWhere(Lindley):
    """Continuous, though no maximum is spelled out."""

    limit: float

    def positive(self, x):
        return (x > 0) * x

    def observe(self, wait, draws):
        return jnp.where(wait > self.limit, (wait - self.limit) ** 2, 0.0)


class TwoServers(pa.Model):
    """The state jumps when the servers swap roles, but the wait does not."""

    gap: pa.Distribution
    service: pa.Distribution

    def init(self):
        return jnp.zeros(2)

    def step(self, work, draws):
        work = jnp.clip(work - draws["gap"], 0)
        first = jnp.argmin(work)
        return work.at[first].add(draws["service"]), {"y": work[first]}


class Newsvendor(Scalar):
    demand: pa.Distribution
    stock: float

    def step(self, state, draws):
        return state, {"y": jnp.abs(self.stock - draws["demand"])}


class Smoothing(Scalar):
    """Noise that is negative half of the time, and a loop of fixed length."""

    noise: pa.Distribution
    weight: float

    def step(self, level, draws):
        level = jax.lax.fori_loop(0, 2, lambda _, x: self.weight * x, level) + draws["noise"]
        return level, {"y": level**2}


JUMPING = {
    "reorder": (Reorder(demand=exp(10.0), s=5.0, S=40.0), reorder),
    "reneging": (Reneging(gap=exp(1.0), service=exp(0.8), patience=2.0), reneging),
    "fine": (Fined(gap=exp(1.0), service=exp(0.5), kind=exp(1.0), limit=1.0), fined),
    "rounding": (Pallets(order=exp(3.0), size=2.0), pallets),
    "counter": (Streak(demand=exp(1.0), capacity=1.5), lambda mean, capacity: math.expm1(capacity / mean)),
    "index": (Cheapest(first=exp(1.0), second=exp(2.0)), lambda a, b: (b + 4 * a) / (a + b)),
    "loop": (Trips(order=exp(3.0), size=2.0), pallets),
    "remainder": (
        Leftover(order=exp(3.0), size=2.0),
        lambda mean, size: mean - size / math.expm1(size / mean),
    ),
    "source": (Demand(demand=Geometric(mean=2.0)), pallets),
}
CONTINUOUS = {
    "maximum": (ByMaximum(gap=exp(1.0), service=exp(0.5)), lambda a, s: s**2 / (a - s)),
    "where": (
        ByWhere(gap=exp(1.0), service=exp(0.5), limit=1.0),
        lambda a, s, limit: 2 * tail(a, s, limit) / (1 / s - 1 / a) ** 2,
    ),
    "argmin": (TwoServers(gap=exp(1.0), service=exp(1.2)), lambda a, s: s**3 / (4 * a**2 - s**2)),
    "absolute": (Newsvendor(demand=exp(2.0), stock=3.0), lambda m, q: q - m + 2 * m * math.exp(-q / m)),
    "noise": (
        Smoothing(noise=stats.norm(-0.5, 1), weight=0.7),
        lambda mean, sd, w: sd**2 / (1 - w**4) + (mean / (1 - w**2)) ** 2,
    ),
}


def slopes(formula, values):
    steps = 1e-5 * np.eye(len(values))
    return [(formula(*(values + step)) - formula(*(values - step))) / 2e-5 for step in steps]
