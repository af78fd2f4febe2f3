"""Checks a search's answer by Newton's method, and corrects it or widens its interval.

The spread of the searches shows their noise but not the bias that they share: of a finite step, and of a state
that lags behind the parameters. Both grow with the system's memory. A gradient taken at rest has neither.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import null_space

from ..analysis.intervals import Sample
from ..core.results import Estimate
from .problem import LOAD_LIMIT, Problem, Vector
from .quadratic import nonnegative, shortest
from .slopes import Slopes, along

_ROUNDS = 10
_SIGNIFICANT = 3.0  # standard errors
_ROUNDING = 1e-7  # of a parameter's size
_LONGEST = 0.3  # likewise: the most that one step may move it
_CURVATURE_ERROR = 0.15  # relative, and so that of a Newton step
_AS_SHARP = 1.3  # a check vouches for an interval only if its own is at most this much wider
# Of a parameter's size: an answer that is off by more than this, and not corrected, is a failure.
_NEAR = 0.03


class Checked(NamedTuple):
    outcome: str  # confirmed, widened, corrected or failed
    optimum: list[Estimate]
    doubt: str | None = None


class _Step(NamedTuple):
    """To the least of the local parabola."""

    change: Vector
    error: Vector
    blind: Vector  # how far the parameters can move in directions with no measurable curvature
    downhill: Vector  # a move in those directions that surely gains, or zero
    reach: float  # of the curvature's measurement, relative to the parameters


def _held(
    gradient: Sample, normals: Float[np.ndarray, "face parameter"], near: Bool[np.ndarray, " face"]
) -> Bool[np.ndarray, " face"]:
    """The faces that surely hold the optimum: equalities, and those near that the gradient pushes against."""
    held = near & (normals[:, None] @ normals[near].T < -1 + 1e-12).any(axis=(1, 2))
    free = null_space(normals[held]) if held.any() else np.eye(normals.shape[1])
    if not (candidates := np.flatnonzero(near & ~held)).size or not free.size:
        return held
    pushed = candidates[nonnegative((normals[candidates] @ free).T, -gradient.means @ free) > 0]
    for face, weights in zip(pushed, np.linalg.pinv(normals[pushed] @ free).T, strict=True):
        multiplier = along(gradient, -free @ weights)
        held[face] = multiplier.mean > _SIGNIFICANT * multiplier.stderr
    return held


def _newton(slopes: Slopes, values: Vector, gradient: Sample, margin: Vector) -> _Step:
    """All of this is in relative changes of the parameters, so that directions are comparable."""
    problem, sizes = slopes.problem, slopes.problem.sizes(values)
    gradient = Sample(gradient.means * sizes, gradient.influence * sizes)
    normals, limits = problem.faces
    lengths = np.maximum(np.linalg.norm(normals * sizes, axis=1), 1e-300)
    normals, slack = normals * sizes / lengths[:, None], (limits - normals @ values) / lengths
    held = _held(gradient, normals, problem.active(values, margin))
    onto = np.linalg.pinv(normals[held]) @ slack[held]
    if held[2 * len(values) :].any():
        free = null_space(normals[held])
    else:
        free = np.eye(len(values))[:, ~held[: 2 * len(values)].reshape(2, -1).any(axis=0)]
    if not (count := free.shape[1]):
        return _Step(onto * sizes, 0 * sizes, 0 * sizes, 0 * sizes, _LONGEST)

    bends = [slopes.bend(values, direction * sizes, 1 / (8 * count)) for direction in free.T]
    matrix = np.array([bend.change * sizes for bend in bends]) @ free
    noise = np.array([(bend.error * sizes) ** 2 for bend in bends]) @ free**2
    if not np.isfinite(matrix + noise).all():
        return _Step(np.nan * sizes, 0 * sizes, 0 * sizes, 0 * sizes, 0.0)
    # Each cross term was measured twice, and a noisy one would blur the directions that are sharp.
    weights = (noise.T + 1e-300) / (noise + noise.T + 2e-300)
    curvatures, axes = np.linalg.eigh(weights * matrix + (weights * matrix).T)
    errors = np.sqrt(np.einsum("ik,ij,jk->k", axes**2, 2 * weights * noise, axes**2))
    curved = curvatures > np.maximum(_SIGNIFICANT * errors, 1e-7 * slopes.size)
    reaches = np.array([bend.reach for bend in bends])

    whitened = free @ axes[:, curved] / np.sqrt(curvatures[curved])
    inverse = whitened @ whitened.T
    change = onto - inverse @ gradient.means
    change += whitened @ shortest(normals[~held] @ whitened, (slack - normals @ change)[~held])[0]
    error = Sample(change, gradient.influence @ inverse).stderr()

    flat = free @ axes[:, ~curved] * (reaches @ axes[:, ~curved] ** 2)
    downhill = np.zeros(len(values))
    for direction in flat.T:
        slope = along(gradient, direction)
        if abs(slope.mean) > max(4 * slope.stderr, 1e-5 * slopes.size):
            downhill -= np.sign(slope.mean) * direction
    blind = np.linalg.norm(flat, axis=1)
    return _Step(change * sizes, error * sizes, blind * sizes, downhill * sizes, float(reaches.min()))


def _feasible(slopes: Slopes, values: Vector, change: Vector) -> Vector:
    """As in the search, a step takes at most half of the way to full load."""
    region, allowed = slopes.problem.region, min((1 + slopes.load(values)) / 2, LOAD_LIMIT)
    target = values + change
    normals, limits = slopes.problem.faces
    target += shortest(normals, limits - normals @ target + 1e-12 * np.abs(normals) @ np.abs(target))[0]
    target = np.clip(target, region.low, region.high)
    for share in 0.7 ** np.arange(20):
        moved = target if share == 1 else values + share * (target - values)
        if slopes.load(moved) <= allowed:
            return moved
    return values


def _with_errors(search: Sample, errors: Vector) -> list[Estimate]:
    """The search's answer, with standard errors of at least `errors`."""
    widened = []
    for found, error in zip(search.estimates(), errors.tolist(), strict=True):
        half = max(found.half_width, 2.1 * error)
        wider = Estimate(found.mean, error, (found.mean - half, found.mean + half))
        widened.append(wider if error > found.stderr else found)
    return widened


def _compare(search: Sample, found: Vector, step: _Step, rounding: Vector, trust: bool) -> Checked:
    own, gap = search.stderr(), np.abs(found - search.means)
    error = np.hypot(step.error, _CURVATURE_ERROR * step.change)
    error = np.hypot(np.where(step.error > rounding, error, step.error), step.blind / 2)
    if not trust or (gap > _SIGNIFICANT * np.hypot(own, error) + rounding).any():
        error = np.maximum(error, np.where(step.blind > rounding, own, 0))
        pairs = zip(found.tolist(), error.tolist(), strict=True)
        return Checked("corrected", [Estimate(x, e, (x - 2 * e, x + 2 * e)) for x, e in pairs])
    # A sharp check measures the search's squared error; a blunt one can only bound it.
    squares = np.where(error <= _AS_SHARP * own, gap**2 - error**2, gap**2 + error**2)
    errors = np.sqrt(np.where(squares > rounding**2, squares, 0))
    return Checked("widened" if (errors > own).any() else "confirmed", _with_errors(search, errors))


def check(problem: Problem, slopes: Slopes, search: Sample, settled: bool) -> Checked:
    """The verdict on the searches' answer. If they had not `settled`, only a sharp check takes their place."""
    values, sizes = search.means, problem.sizes(search.means)
    margin, rounding = 1e-3 * sizes + 2 * search.stderr(), _ROUNDING * sizes
    longest, previous, turns = _LONGEST, 0 * values, 0
    for _ in range(_ROUNDS):
        gradient = slopes.at(values)
        if slopes.unsteady() or not np.isfinite(gradient.means + gradient.stderr()).all():
            return Checked("failed", search.estimates())  # the gradient's own warnings say why
        step = _newton(slopes, values, gradient, margin)
        if not np.isfinite(step.change).all():
            return Checked("failed", search.estimates())
        small = np.abs(step.change) <= _SIGNIFICANT * np.hypot(step.error, step.blind / 2) + rounding
        if small.all() and not step.downhill.any():
            if not settled and (2 * np.hypot(step.error, step.blind) > _NEAR * sizes).any():
                return Checked("failed", search.estimates())
            return _compare(search, _feasible(slopes, values, step.change), step, rounding, settled)
        change = (step.change + 4 * step.downhill) / sizes
        if change @ previous < 0:  # it overshot, as at a corner, so halving closes in
            longest, turns = min(longest, np.abs(previous).max() / 2), turns + 1
        elif turns > 1:
            longest /= 2
        change *= min(1, min(longest, 8 * step.reach) / np.abs(change).max())
        moved = _feasible(slopes, values, change * sizes)
        values, previous = moved, (moved - values) / sizes
        gap = np.abs(values - search.means) + np.abs(previous) * sizes
        enough = np.maximum(search.stderr(), gap / 8) if turns > 1 else 0
        if (np.abs(previous) * sizes <= enough + rounding).all():
            break
    if turns and settled and (gap <= _NEAR * sizes).all():
        return Checked("widened", _with_errors(search, gap / 1.5))
    p = int(np.argmax(np.abs(step.change + step.downhill) / sizes))
    rises = (values - search.means + step.change + step.downhill)[p] > 0
    doubt = (
        f"with the parameters at rest, the objective still improves as {problem.names[p]} "
        f"{'rises' if rises else 'falls'} from "
        f"{search.means[p]:.4g}; raise iterations, take smaller steps, or start nearer"
    )
    return Checked("failed", search.estimates(), doubt)
