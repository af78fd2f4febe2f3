"""M/G/1 with a mean gap of 1, as a scalar Numba loop that draws from NumPy's generator.

Each draw takes the generator and some constants, and returns a service time and its derivative.
"""

from collections.abc import Callable

import numba
import numpy as np
from numpy.random import Generator

from .compiled import jit

inline = numba.njit(inline="always", fastmath=True)


@inline
def exponential(rng: Generator, mean: float) -> tuple[float, float]:
    unit = rng.standard_exponential()
    return mean * unit, unit


@inline
def lognormal(rng: Generator, constants: tuple[float, float, float, float]) -> tuple[float, float]:
    mu, sigma, dmu, dsigma = constants
    z = rng.standard_normal()
    x = np.exp(mu + sigma * z)
    return x, x * (dmu + dsigma * z)


def lognormal_constants(mean: float, sd: float) -> tuple[float, float, float, float]:
    """Mu and sigma, and their derivatives in the mean."""
    spread, share = np.log1p((sd / mean) ** 2), sd**2 / (sd**2 + mean**2)
    return np.log(mean) - spread / 2, spread**0.5, (1 + share) / mean, -share / mean / spread**0.5


@inline
def gamma(rng: Generator, constants: tuple[float, float]) -> tuple[float, float]:
    shape, scale = constants
    unit = rng.standard_gamma(shape)
    return scale * unit, unit


@inline
def weibull(rng: Generator, constants: tuple[float, float]) -> tuple[float, float]:
    shape, scale = constants
    unit = rng.weibull(shape)
    return scale * unit, unit


@inline
def empirical(rng: Generator, values: np.ndarray) -> tuple[float, float]:
    x = values[int(rng.random() * len(values))]
    return x, x


def single_server(draw: Callable, constants: object) -> Callable[[int], np.ndarray]:
    @jit
    def loop(count: int, rng: Generator, constants: object) -> np.ndarray:
        stay, dstay, total, dtotal = 0.0, 0.0, 0.0, 0.0
        for _ in range(count):
            wait = stay - rng.standard_exponential()
            x, dx = draw(rng, constants)
            stay, dstay = max(wait, 0.0) + x, dstay * (wait > 0) + dx
            total += stay
            dtotal += dstay
        return np.array([total, dtotal]) / count

    return lambda count: loop(count, np.random.default_rng(1), constants)


@jit
def stays(count: int, rng: Generator, mean: float) -> np.ndarray:
    """Every sojourn time of M/M/1."""
    found, stay = np.empty(count), 0.0
    for n in range(count):
        found[n] = stay = max(stay - rng.standard_exponential(), 0.0) + mean * rng.standard_exponential()
    return found
