"""The curvature of a Lagrangian, from differences of its gradient on common draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..analysis.intervals import Sample
from .problem import Vector
from .quadratic import Matrix
from .surface import Sampler

_SIGNIFICANT = 2.5  # standard errors


class Bending(NamedTuple):
    """In the parameters over their units. It is known only along `directions`, and is 0 between others."""

    matrix: Float[np.ndarray, "parameter parameter"]
    directions: Float[np.ndarray, "parameter direction"]
    variances: Float[np.ndarray, "direction direction"]
    reach: float  # how far to each side it was measured
    values: Vector  # where

    def along(self, free: Matrix) -> tuple[Vector, Vector, Matrix]:
        """The principal curvatures within the span of the columns of `free`, their errors, and their axes."""
        curvatures, axes = np.linalg.eigh(free.T @ self.matrix @ free)
        shares = (self.directions.T @ free @ axes) ** 2
        return curvatures, np.sqrt(np.einsum("ik,ij,jk->k", shares, 2 * self.variances, shares)), free @ axes


def _room(sampler: Sampler, values: Vector, direction: Vector, reach: float) -> float:
    """How much of `reach` is within the bounds, and takes at most a fifth of the way to full load."""
    region, load, moving = sampler.problem.region, sampler.load(values), direction != 0
    ends = np.where(direction > 0, region.high, region.low)
    reach = max(min(reach, *((ends - values)[moving] / direction[moving])), 0)
    while reach > 1e-9 and not sampler.load(values + reach * direction) <= load + (1 - load) / 5:
        reach *= 0.7
    return reach


def bending(
    gradient: Callable[[Vector], Sample | None],
    sampler: Sampler,
    values: Vector,
    units: Vector,
    directions: Matrix,
    reach: float,
) -> Bending:
    """`directions` are orthonormal. `gradient` gives None where it is not defined."""
    region = sampler.problem.region

    def side(direction: Vector) -> tuple[Sample | None, float]:
        room = _room(sampler, values, direction, reach)
        for distance in (room, room / 4):
            if found := gradient(np.clip(values + distance * direction, region.low, region.high)):
                return found, distance
        return gradient(values), 0.0

    changes, errors = np.zeros((2, *directions.shape))
    for i, direction in enumerate(np.where(np.abs(directions) > 1e-9, directions, 0).T * units):
        (high, ahead), (low, back) = side(direction), side(-direction)
        if high and low and ahead + back > 0:
            change = high.minus(low).over(ahead + back)
            changes[:, i], errors[:, i] = change.means * units, change.stderr() * units
    within, noise = directions.T @ changes, directions.T**2 @ errors**2 + 1e-100
    # Each cross term was measured twice. Those that are only noise would blur the directions that are sharp.
    weights = noise.T / (noise + noise.T)
    both, variances = weights * within + (weights * within).T, weights * noise
    kept = (both**2 > _SIGNIFICANT**2 * variances) | np.eye(len(both), dtype=bool)
    across = (changes - directions @ within) @ directions.T
    matrix = directions @ (both * kept) @ directions.T + across + across.T
    return Bending(matrix, directions, variances, reach, values)
