"""The multipliers of linear constraints, from the objective's gradient at the optimum."""

from collections.abc import Sequence

import numpy as np

from ..analysis.intervals import Sample, at_least
from ..core.results import Estimate
from .convergence import active_faces
from .problem import Problem
from .quadratic import nonnegative
from .slopes import Slopes, along


def multipliers_at(problem: Problem, optimum: Sequence[Estimate], slopes: Slopes) -> dict[str, Estimate]:
    """By the text of each that is active. One that other faces imply has no multiplier of its own."""
    faces, bounds = np.flatnonzero(active_faces(problem, optimum)), 2 * len(optimum)
    if not (faces >= bounds).any():
        return {}
    values = np.array([each.mean for each in optimum])
    sizes, gradient = problem.sizes(values), slopes.at(values)
    gradient = Sample(gradient.means * sizes, gradient.influence * sizes)
    if not np.isfinite(gradient.means + gradient.stderr()).all():
        return {}
    normals = np.vstack([-np.eye(len(values)), np.eye(len(values)), problem.region.rows]) * sizes
    sides = np.array([1] * bounds + problem.sides)
    weights = nonnegative(normals[faces].T, -gradient.means)
    residual = np.linalg.norm(weights @ normals[faces] + gradient.means)
    pushed = faces[weights > 0]
    inverse = dict(zip(pushed, np.linalg.pinv(normals[pushed]).T, strict=True))
    distinct = [face for face in faces if sides[face] > 0]  # an equality is two opposite faces
    found: dict[str, Estimate] = {}
    for face in faces[faces >= bounds]:
        text, others = (
            problem.labels[face],
            [f for f in distinct if problem.labels[f] != problem.labels[face]],
        )
        if others and np.linalg.matrix_rank(normals[[face, *others]]) == np.linalg.matrix_rank(
            normals[others]
        ):
            continue
        found.setdefault(text, Estimate.exactly(0))
        if face in inverse:
            multiplier = along(gradient, -sides[face] * inverse[face])
            # What is left of the gradient shows how far this point is from the optimum, which moves the rest too.
            doubt = 2 * residual * np.linalg.norm(inverse[face])
            found[text] = at_least(multiplier, np.hypot(multiplier.half_width, doubt))
    return found
