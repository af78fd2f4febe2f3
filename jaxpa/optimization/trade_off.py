"""The best objective at a few other levels of the targets that bind."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .problem import Vector
from .sqp import Local, Solution
from .surface import Surface
from .verdict import Verdict

_MOST = 4  # targets, the dearest first
_LEVELS = 2  # to each side


def _spacing(value: float, slopes: Vector) -> float:
    """Between levels: about what moving the parameters by a tenth does, but small beside the way to 0 or 1."""
    rooms = [0.1 * float(np.linalg.norm(slopes)), 0.2 * abs(value) or np.inf]
    return min(*rooms, 0.2 * (1 - value) if 0.5 < value < 1 else np.inf)


def trade_off(
    small: Surface,
    verdict: Verdict,
    at: Vector,
    sharp: Local,
    solve: Callable[[Callable[[Vector], Local | None], Vector], Solution | None],
) -> dict[str, list[dict[str, Any]]]:
    """Solved on a `small` sample, which is shifted and tilted to agree with the `sharp` one `at` the optimum."""
    problem, rough = small.sampler.problem, small.local(at)
    if rough is None:
        return {}
    goals, tilt = problem.goals, sharp.gradients - rough.gradients
    slopes = sharp.gradients * small.sampler.units(at)
    costs = np.abs(verdict.weights) * np.linalg.norm(slopes, axis=1)

    def point(row: int, values: Vector, objective: float, excess: float) -> dict[str, Any]:
        target, named = goals.targets[row - 1], problem.named(values.tolist())
        value = float(target.limit({**problem.study.fixed, **named})) + target.sign * excess
        return {"values": named, "objective": float(goals.sign * objective), "value": float(value)}

    def curve(row: int) -> list[dict[str, Any]]:
        objective = sharp.values[0] + sharp.gradients[0] @ (verdict.values - at)
        points = [point(row, verdict.values, objective, 0.0)]
        spacing = _spacing(points[0]["value"], slopes[row])
        for side in (-1, 1):
            values = at
            for level in side * spacing * np.arange(1, _LEVELS + 1):
                shift = sharp.values - rough.values - level * np.eye(len(costs))[row]

                def local(moved: Vector, shift: Vector = shift) -> Local | None:
                    there = small.local(moved)
                    return there and Local(there.values + shift + tilt @ (moved - at), there.gradients + tilt)

                if not (found := solve(local, values)) or not found.feasible:
                    break
                values, last = found.values + found.step, found.local
                objective, *excesses = last.values + last.gradients @ found.step
                new = point(row, values, objective, excesses[row - 1] + level)
                if all(abs(new["value"] - old["value"]) > spacing / 10 for old in points):
                    points.append(new)
                if not found.multipliers[row - 1]:  # it no longer binds, so looser levels change nothing
                    break
        return sorted(points, key=lambda each: each["value"])

    dearest = [row for row in 1 + np.argsort(-costs[1:], kind="stable")[:_MOST] if costs[row] > 0]
    curves = {goals.targets[row - 1].text: curve(row) for row in sorted(dearest)}
    return {text: points for text, points in curves.items() if len(points) > 1}
