"""Where a sample puts the optimum, and how sure that is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from ..analysis.intervals import Sample, at_least, student_factor
from ..core.results import Estimate
from .bending import Bending, bending
from .optimality import Conditions, Newton
from .problem import Problem, Vector
from .quadratic import Matrix
from .sqp import Solution
from .surface import Measured, Surface

_MISS = 0.01  # the chance that any parameter's interval misses. The margin is for what the delta method leaves out
_TRUSTED = 0.03  # of a unit: the longest step that is taken without a look
_ROUGH = 0.2  # the relative error of a curvature that is worth measuring again
_WIDEST = 0.2  # of a unit, to each side, over which a curvature is measured
_ATTEMPTS = 3


class Verdict(NamedTuple):
    values: Vector
    halves: Vector  # of the intervals
    noise: Vector  # the part of them that a larger sample would shrink
    multipliers: dict[str, Estimate]
    weights: Float[np.ndarray, " function"]  # of the objective and the excesses in the Lagrangian
    active: list[str]
    feasible: bool
    remaining: Vector  # the step that was still to go
    flat: Vector  # how far the parameters can move with no measurable effect
    curvature: Matrix | None
    bending: Bending | None

    def optimum(self) -> list[Estimate]:
        return [at_least(Estimate.exactly(x), half) for x, half in zip(self.values, self.halves, strict=True)]


def _violation(measured: Measured, equal: list[bool], sizes: Float[np.ndarray, " excess"]) -> Measured:
    """The length of the scaled violations as the only function, for where nothing is feasible."""
    excesses = measured.means[1:, 0]
    missed = np.where(equal, excesses, np.maximum(excesses, 0)) / sizes
    weights = np.append(0, missed / sizes / max(float(np.linalg.norm(missed)), 1e-300))
    return measured._replace(
        means=(weights @ measured.means)[None], influence=(weights @ measured.influence)[:, None]
    )


def _measured_bending(
    surface: Surface,
    size: float,
    values: Vector,
    conditions: Conditions,
    newton: Newton,
    gradient: Callable[[Measured], Sample],
    earlier: Bending | None,
) -> Bending:
    """First with a part of the sample, and then wider and with more of it, as its noise needs."""
    sure = conditions.surely_held(newton)
    directions = conditions.free(sure & conditions.linear)

    def is_sharp(found: Bending) -> bool:
        curvatures, errors, _ = found.along(conditions.free(sure))
        return bool(
            (errors <= _ROUGH * np.abs(curvatures) + 1e-9 * np.linalg.norm(conditions.gradient)).all()
        )

    if earlier and np.allclose(earlier.directions @ earlier.directions.T, directions @ directions.T):
        near = (np.abs(values - earlier.values) <= earlier.reach / 2 * conditions.units).all()
        if near and is_sharp(earlier):
            return earlier
    plan, count = surface.plan, max(directions.shape[1], 1)
    smooth = not plan.quantiles and all(each.method.traits.pathwise for each in plan.passes)
    reach, share = 0.025 if smooth else 0.1, 1 / ((16 if smooth else 4) * count)
    least = 0 if smooth else surface.sampler.first
    for _ in range(_ATTEMPTS if smooth else _ATTEMPTS - 1):
        part = surface.part(max(size * share, least))

        def at(moved: Vector, part: Surface = part) -> Sample | None:
            return gradient(there) if (there := part.at(moved)) else None

        found = bending(at, surface.sampler, values, conditions.units, directions, reach)
        if is_sharp(found):
            break
        reach, share = min(2 * reach, _WIDEST), 4 * share
    return found


def _stepped(
    problem: Problem, values: Vector, conditions: Conditions, newton: Newton
) -> tuple[Vector, Bool[np.ndarray, " parameter"]]:
    """The values after the step, and which of them it holds on a bound."""
    low, high = problem.region.low, problem.region.high
    moved = np.clip(values + conditions.onto_faces(newton) * conditions.units, low, high)
    on_low, on_high = np.split(newton.held[conditions.linear][: 2 * len(values)], 2)
    return np.where(on_low, low, np.where(on_high, high, moved)), on_low | on_high


def judge(
    surface: Surface,
    size: float,
    solution: Solution,
    sizes: Float[np.ndarray, " excess"],
    earlier: Bending | None,
) -> Verdict:
    """Of a descent on `surface`. `sizes` scale the violations, and an `earlier` curvature may still serve."""
    values = solution.values
    sampler, measured = surface.sampler, surface.measure(values)
    problem, units = sampler.problem, sampler.units(values)
    targets, square = problem.goals.targets, np.outer(units, units)
    conditions = Conditions(problem, targets, measured, values, units)
    newton = conditions.newton(solution.curvature * square)
    weights = conditions.weights(newton) if newton else np.eye(1 + len(targets))[0]
    feasible, equal = newton is not None, [target.equal for target in targets]

    def gradient(there: Measured) -> Sample:
        return there.gradient(weights) if feasible else _violation(there, equal, sizes).gradient(np.ones(1))

    if newton is None:
        conditions = Conditions(problem, [], _violation(measured, equal, sizes), values, units)
        newton = conditions.newton(np.eye(len(values)) * (np.linalg.norm(conditions.gradient) or 1))
        assert newton is not None  # the point meets the linear constraints
    bent = _measured_bending(
        surface, size, values, conditions, newton, gradient, earlier if feasible else None
    )
    # Curvature that is lost in its noise counts as that noise, so that it cannot send the step far.
    curvatures, errors, axes = bent.along(conditions.free(newton.held))
    curvature = bent.matrix + axes * (np.maximum(curvatures, 2 * errors) - curvatures) @ axes.T
    newton = conditions.newton(curvature, conditions.surely_held(newton)) or newton
    noise = conditions.noise(newton, bent)

    step, freedom = newton.change, measured.values().freedom()
    moving = noise.optimum > 1e-9
    spread = stdtrit(freedom, 1 - _MISS / 2 / max(moving.sum(), 1)) * noise.optimum * moving
    flat = np.where(noise.flat > 1e-6, noise.flat, 0)
    moved, on_bound = _stepped(problem, values, conditions, newton)
    # A step that the descent would not take, and that noise does not explain, points over a corner.
    taken = (np.abs(step) <= np.clip(2 * spread, 1e-3, _TRUSTED)).all() and sampler.allows(moved)
    # The step rests on a parabola, so the interval also reaches to where it began.
    unseen = np.where((np.abs(step) > 1e-8) & (moving | ~(on_bound & taken)), np.abs(step), 0)
    halves = np.sqrt(spread**2 + (unseen if taken else 2 * unseen) ** 2 + flat**2)
    on_face = conditions.slack - taken * conditions.rows @ step < 1e-6
    reached = np.where(conditions.linear, on_face, newton.held)
    return Verdict(
        values=moved if taken else values,
        halves=halves * units,
        noise=np.hypot(spread, flat) * units,
        multipliers=_multipliers(conditions.multipliers(newton), noise.multipliers, freedom)
        if feasible
        else {},
        weights=conditions.weights(newton) if feasible else weights,
        active=[conditions.labels[row] for row in np.flatnonzero(reached)],
        feasible=feasible,
        remaining=step * units,
        flat=flat * units,
        curvature=curvature / square if feasible else None,
        bending=bent if feasible else None,
    )


def _multipliers(means: dict[str, float], errors: dict[str, float], freedom: int) -> dict[str, Estimate]:
    factor = student_factor(freedom)
    return {
        text: Estimate(mean, errors[text], (mean - factor * errors[text], mean + factor * errors[text]))
        for text, mean in means.items()
    }
