"""Sequential quadratic programming in a trust region, for functions that are costly and slightly rough.

It works in the coordinates `values / scale`, where the trust region is a box.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .quadratic import Matrix, least, shortest
from .secants import Secants

Vector = Float[np.ndarray, " parameter"]
Excesses = Float[np.ndarray, " excess"]

_ROOM = 1e-9  # added to limits, so that rounding cannot empty the region between two opposite faces
_WIDEST = 1e3  # of the trust region


class Local(NamedTuple):
    """The objective, then the excesses, which are met where they are at most 0."""

    values: Float[np.ndarray, " function"]
    gradients: Float[np.ndarray, "function parameter"]


class Solution(NamedTuple):
    values: Vector
    multipliers: Excesses  # negative only for an equality; zero where nothing is feasible
    feasible: bool  # to within what a move of the tolerance would mend
    converged: bool  # false if it ran out of steps
    local: Local  # at `values`
    step: Vector  # the one that it would take next
    curvature: Matrix  # of the Lagrangian, as far as the steps showed it
    path: list[Vector]  # the points that it accepted, from the start
    calls: int


class _Step(NamedTuple):
    change: Vector
    multipliers: Excesses
    mends: bool  # whether it meets the linearized constraints; if not, it comes as near as it can

    @property
    def length(self) -> float:
        return float(np.abs(self.change).max())


class _Descent:
    def __init__(
        self,
        local: Callable[[Vector], Local | None],
        low: Vector,
        high: Vector,
        rows: Matrix,
        limits: Float[np.ndarray, " row"],
        scale: Vector,
        equal: Sequence[int],
    ) -> None:
        self.local, self.low, self.high, self.scale, self.equal = local, low, high, scale, list(equal)
        self.rows, self.limits, self.calls = rows * scale, limits, 0
        self.sizes: Excesses = np.ones(0)

    def values(self, x: Vector) -> Vector:
        """In the caller's units, and exactly on a bound that it is within rounding of."""
        values, near = x * self.scale, 1e-7 * self.scale
        return np.where(
            values < self.low + near, self.low, np.where(values > self.high - near, self.high, values)
        )

    def at(self, x: Vector) -> Local | None:
        self.calls += 1
        found = self.local(self.values(x))
        if found is None or not (np.isfinite(found.values).all() and np.isfinite(found.gradients).all()):
            return None
        return Local(np.asarray(found.values, float), found.gradients * self.scale)

    def faces(self, x: Vector, radius: float) -> tuple[Matrix, Float[np.ndarray, " row"]]:
        """The linear limits on a step."""
        up, down = (
            np.minimum(self.high / self.scale - x, radius),
            np.minimum(x - self.low / self.scale, radius),
        )
        rows = np.vstack([np.eye(len(x)), -np.eye(len(x)), self.rows])
        limits = np.concatenate([up, down, self.limits - self.rows @ x])
        return rows, limits + _ROOM * np.abs(rows).sum(axis=1)

    def violations(self, excesses: Excesses) -> Excesses:
        violations = np.maximum(excesses, 0)
        violations[self.equal] = np.abs(excesses[self.equal])
        return violations

    def violation(self, excesses: Excesses) -> float:
        return float(np.linalg.norm(self.violations(excesses) / self.sizes))

    def beyond(self, here: Local, distance: float) -> np.ndarray:
        """Which constraints are missed by more than a move of this length would mend."""
        return self.violations(here.values[1:]) > distance * np.abs(here.gradients[1:]).sum(axis=1)

    def step(self, x: Vector, here: Local, curvature: Matrix, radius: float) -> _Step:
        count = len(here.values) - 1
        sides = np.vstack([np.eye(count), -np.eye(count)[self.equal]])
        slopes, excesses = sides @ here.gradients[1:], sides @ here.values[1:]
        rows, limits = self.faces(x, radius)
        limits = np.maximum(limits, 0)
        left = np.zeros(len(sides))
        if (excesses > 0).any():
            sizes = np.abs(sides) @ self.sizes
            nearest = _least_violation(slopes / sizes[:, None], excesses / sizes, rows, limits, radius)
            left = np.maximum(excesses + slopes @ nearest, 0)
            limits = np.maximum(limits, rows @ nearest)
        reach = np.abs(slopes).sum(axis=1)
        mends = bool((left <= 1e-4 * radius * reach).all())
        room = left - excesses + (_ROOM if mends else 1e-6 * radius) * reach
        rows, limits = np.vstack([slopes, rows]), np.concatenate([room, limits])
        change, multipliers = least(curvature, here.gradients[0], rows, limits)
        if (excesses > 0).any() and (rows @ change - limits > 1e-6 * np.abs(rows).sum(axis=1)).any():
            return _Step(nearest, np.zeros(count), mends)  # the region was too thin for rounding
        return _Step(change, multipliers[: len(sides)] @ sides * mends, mends)

    def settled_step(
        self, x: Vector, here: Local, secants: Secants, weights: Float[np.ndarray, " function"], radius: float
    ) -> tuple[_Step, Matrix]:
        """A step and its curvature, which depends on the multipliers that the step finds."""
        step = self.step(x, here, curvature := secants.curvature(weights, here.gradients[0]), radius)
        if step.mends and not np.allclose(step.multipliers, weights[1:], rtol=0.2, atol=0):
            curvature = secants.curvature(np.append(1, step.multipliers), here.gradients[0])
            step = self.step(x, here, curvature, radius)
        return step, curvature

    def probes(self, x: Vector, here: Local) -> Iterator[Vector]:
        """Where to look when a missed constraint is flat: first where the objective is worse, as a target costs."""
        rising = np.sign(here.gradients[0])
        seen = [x]
        for way in (rising, -rising, np.ones(len(x)), -np.ones(len(x))):
            for distance in 0.25 * 2.0 ** np.arange(8):
                rows, limits = self.faces(x, distance)
                moved = x + least(np.eye(len(x)), -distance * way, rows, limits)[0]
                if not any(np.allclose(moved, other, atol=1e-6) for other in seen):
                    seen.append(moved)
                    yield moved

    def flat(self, here: Local) -> np.ndarray:
        return self.beyond(here, _WIDEST)

    def off_plateau(self, x: Vector, here: Local) -> tuple[Vector, Local] | None:
        """A point where a constraint that is missed and flat at `x` is met, or has a slope."""
        flat = self.flat(here)
        for moved in self.probes(x, here):
            there = self.at(moved)
            if there is None or self.flat(there).sum() >= flat.sum():
                continue
            if (self.violations(there.values[1:]) <= self.violations(here.values[1:]))[flat].all():
                return moved, there
        return None


def _least_violation(
    slopes: Matrix, excesses: Excesses, rows: Matrix, limits: Float[np.ndarray, " row"], radius: float
) -> Vector:
    """A short step with the least sum of squared linearized excesses."""
    norms = np.linalg.norm(slopes, axis=1)
    if not (missed := norms[(excesses > 0) & (norms > 0)]).size:
        return np.zeros(slopes.shape[1])
    both = np.vstack([slopes / np.maximum(norms, 1e-300)[:, None], rows])
    room = np.concatenate([np.clip(-excesses / np.where(norms > 0, norms, 1), -1e6, 1e6) + _ROOM, limits])
    change = shortest(both, room)[0]
    if (both @ change <= room + 1e-7 * radius).all() and not (excesses[norms == 0] > 0).any():
        return change
    count, unit = len(excesses), 1e-3 * max(missed.min(), 1e-3 * missed.max())
    system = np.block([[slopes, -unit * np.eye(count)], [rows, np.zeros((len(rows), count))]])
    # Far-off limits are drawn in, in proportion, which keeps the system well conditioned.
    far = max(1.0, (excesses[norms > 0] / np.maximum(norms[norms > 0], unit)).max() / (30 * radius))
    wanted = np.where(norms > 0, np.where(excesses > 0, excesses / far, excesses), 0)
    return shortest(system, np.concatenate([-wanted, limits]))[0][: slopes.shape[1]]


def _gain(
    descent: _Descent, here: Local, there: Local, step: _Step, curvature: Matrix, prices: Excesses
) -> float:
    """What a step gained, over what it promised."""
    linear = here.values + here.gradients @ step.change
    if step.mends:
        before, after, promised = (
            values[0] + prices @ descent.violations(values[1:])
            for values in (here.values, there.values, linear)
        )
        promised += step.change @ curvature @ step.change / 2
    else:
        before, after, promised = (
            descent.violation(each[1:]) for each in (here.values, there.values, linear)
        )
    return float((before - after) / max(before - promised, 1e-300))


def descend(
    local: Callable[[Vector], Local | None],
    start: Vector,
    low: Vector,
    high: Vector,
    rows: Matrix,
    limits: Float[np.ndarray, " row"],
    scale: Vector,
    equal: Sequence[int] = (),
    tolerance: float = 1e-3,
    most_steps: int = 30,
    *,
    sizes: Excesses | None = None,
    curvature: Matrix | None = None,
    radius: float = 0.25,
) -> Solution | None:
    """A local optimum or, where nothing is feasible, the least violation. None if `local` refuses the start.

    Args:
        local: The functions and their gradients at a point, or None where they are not defined.
        start: Moved into the linear region first.
        low: Bounds, which may be infinite.
        high: Likewise.
        rows: With `limits`, the linear constraints `rows @ values <= limits`, which every point tried meets.
        limits: See `rows`.
        scale: The parameters' typical sizes, which `tolerance` and `radius` are relative to.
        equal: The indices of the excesses that must be 0.
        tolerance: It stops where the next step is shorter than this.
        most_steps: Each calls `local` once. Leaving a plateau takes up to 32 more calls.
        sizes: What each excess is divided by, where violations are weighed. By default, from the start.
        curvature: That of an earlier solution nearby, which saves steps.
        radius: The longest first step.
    """
    start, low, high, scale = (np.asarray(each, float) for each in (start, low, high, scale))
    rows = np.reshape(rows, (-1, len(start)))
    descent = _Descent(local, low, high, rows, np.asarray(limits, float), scale, equal)
    x = start / scale
    x = x + shortest(*descent.faces(x, 1e12))[0]
    if (here := descent.at(x)) is None:
        return None
    own = np.maximum(np.abs(here.values[1:]), np.linalg.norm(here.gradients[1:], axis=1))
    descent.sizes = np.where(own > 0, own, 1) if sizes is None else np.asarray(sizes, float)
    units = np.outer(scale, scale)
    secants = Secants(None if curvature is None else curvature * units)
    path, prices, weights = [x], np.zeros(len(own)), np.eye(1 + len(own))[0]
    converged, probed = False, 0

    for _ in range(most_steps):
        if probed < len(own) and descent.flat(here).any():
            left = descent.off_plateau(x, here)
            probed += 1 if left else len(own)
            if left:
                x, here = left
                path.append(x)
        step, bend = descent.settled_step(x, here, secants, weights, radius)
        weights = np.append(1, step.multipliers) if step.mends else weights
        # A step may be short only because the curvature is overrated. Then the gradients do not balance.
        forces = np.abs(weights) @ np.abs(here.gradients)
        balanced = (np.abs(bend @ step.change) <= 10 * tolerance * forces).all()
        sure = balanced or not step.mends or step.length < 0.1 * tolerance
        if converged := radius < tolerance / 2 or (step.length <= tolerance and sure):
            break
        if not step.mends:
            now = descent.violation(here.values[1:])
            if converged := descent.violation(here.values[1:] + here.gradients[1:] @ step.change) >= now:
                break
        if (there := descent.at(x + step.change)) is None:
            radius = step.length / 2
            continue
        wanted = 1.3 * np.abs(step.multipliers)
        prices = np.maximum(wanted, (prices + wanted) / 4)
        gain = _gain(descent, here, there, step, bend, prices)
        # A constraint that had no price yet may have been passed by more than a step back would seem to mend.
        worse = descent.violations(there.values[1:]) > descent.violations(here.values[1:])
        lost = step.mends and (worse & descent.beyond(there, max(step.length, tolerance))).any()
        if gain <= 0.05 and step.mends and not lost and step.length < 0.1:
            # Values mislead where they are rough or a constraint curves. A shorter next step shows progress too.
            following = descent.step(x + step.change, there, bend, radius)
            gain = 0.3 if following.mends and following.length < 0.6 * step.length else gain
        if not lost and (gain > -2 or step.length < 0.1):
            secants.add(step.change, there.gradients - here.gradients)
        if lost or gain <= 0.05:
            radius = step.length / 2.5
            continue
        x, here = x + step.change, there
        path.append(x)
        if gain > 0.5 or not step.mends:
            radius = min(max(radius, (2 if gain > 0.25 else 1) * step.length), _WIDEST)

    step, bend = descent.settled_step(x, here, secants, weights, max(radius, 4 * tolerance))
    return Solution(
        values=descent.values(x),
        multipliers=step.multipliers,
        feasible=step.mends and not descent.beyond(here, 2 * tolerance).any(),
        converged=converged,
        local=Local(here.values, here.gradients / scale),
        step=descent.values(x + step.change) - descent.values(x),
        curvature=bend / units,
        path=[descent.values(each) for each in path],
        calls=descent.calls,
    )
