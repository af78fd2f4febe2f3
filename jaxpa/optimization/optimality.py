"""The conditions of optimality (KKT) at a point, and what their noise does to the optimum and its multipliers.

All of it is in the parameters over their units, with constraints as rows of length 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import null_space

from ..analysis.intervals import Sample
from .bending import Bending
from .goals import Target
from .problem import Problem, Vector
from .quadratic import Matrix, least
from .secants import definite
from .surface import Measured

Rows = Bool[np.ndarray, " row"]
ByRow = Float[np.ndarray, " row"]

_SIGNIFICANT = 3.0  # standard errors
_LONGEST = 0.1  # of a step, beyond which the linear conditions say little


class Newton(NamedTuple):
    """A step to where the linearized conditions hold."""

    change: Vector
    multipliers: ByRow
    held: Rows  # the equalities, and the constraints that the objective pushes against


class Noise(NamedTuple):
    """Standard errors."""

    optimum: Vector
    multipliers: dict[str, float]
    flat: Vector  # how far the parameters can move in directions with no measurable curvature


class Conditions:
    """Its rows are the targets, the other sides of those that are equalities, and the faces of the region."""

    def __init__(
        self, problem: Problem, targets: Sequence[Target], measured: Measured, values: Vector, units: Vector
    ) -> None:
        self.measured, self.units = measured, units
        equal = [i for i, target in enumerate(targets) if target.equal]
        self._sides = sides = np.vstack([np.eye(len(targets)), -np.eye(len(targets))[equal]])
        region, identity = problem.region, np.eye(len(values))
        faces = np.vstack([-identity, identity, region.rows])
        slack = np.concatenate([-region.low, region.high, region.limits]) - faces @ values
        rows = np.vstack([sides @ measured.means[1:, 1:], faces]) * units
        lengths = np.linalg.norm(rows, axis=1)
        self._lengths = lengths = np.where(lengths > 0, lengths, 1e-30)
        self.rows = rows / lengths[:, None]
        self.slack = np.clip(np.concatenate([-sides @ measured.means[1:, 0], slack]) / lengths, -1e6, 1e6)
        noise = measured.influence[:, 1:, 0] @ sides.T
        self._noise = np.pad(noise, [(0, 0), (0, len(faces))]) / lengths
        self.gradient = measured.means[0, 1:] * units
        self.labels = [*(t.text for t in targets), *(targets[i].text for i in equal), *problem.labels]
        self.linear = np.arange(len(rows)) >= len(sides)
        twins = (self.rows @ self.rows.T < -1 + 1e-12) & (np.abs(self.slack + self.slack[:, None]) < 1e-9)
        self.equal = twins.any(axis=1)
        # The two sides of an equality share its text, and its multiplier is the first's less the second's.
        texts = [*dict.fromkeys(target.text for target in targets), *problem.goals.linear]
        same = np.equal.outer(self.labels, self.labels)
        signs = np.where(np.tril(twins & same).any(axis=1), -1, 1)
        self._owners = {text: (np.array(self.labels) == text) * signs / lengths for text in texts}

    def weights(self, newton: Newton) -> Float[np.ndarray, " function"]:
        """Of the objective and the excesses in the Lagrangian."""
        return np.append(1, (newton.multipliers / self._lengths)[~self.linear] @ self._sides)

    def multipliers(self, newton: Newton) -> dict[str, float]:
        return {text: float(owned @ newton.multipliers) for text, owned in self._owners.items()}

    def newton(self, curvature: Matrix, held: Rows | None = None) -> Newton | None:
        """None if no short step meets the constraints. Across those `held`, the curvature need not be positive."""
        size, count = float(np.linalg.norm(self.gradient)), len(self.gradient)
        if held is not None:
            stiffness = 2 * max(-np.linalg.eigvalsh(curvature)[0], 0) + 0.1 * size
            curvature = curvature + stiffness * self.rows[held].T @ self.rows[held]
        rows = np.vstack([self.rows, np.eye(count), -np.eye(count)])
        limits = np.concatenate([self.slack + 1e-10, np.full(2 * count, _LONGEST)])
        change, multipliers = least(definite(curvature, size), self.gradient, rows, limits)
        if not (rows @ change <= limits + 1e-6).all():
            return None
        multipliers = multipliers[: len(self.rows)]
        return Newton(change, multipliers, self.equal | (multipliers > 0))

    def onto_faces(self, newton: Newton) -> Vector:
        """Its step, without the rounding that would leave it just off the linear constraints that it holds."""
        faces = newton.held & self.linear
        gaps = self.slack[faces] - self.rows[faces] @ newton.change
        return newton.change + np.linalg.pinv(self.rows[faces], 1e-9) @ gaps

    def free(self, held: Rows) -> Matrix:
        """The directions along some constraints: the parameters' own axes, if those are all bounds."""
        rows = self.rows[held]
        if ((rows != 0).sum(axis=1) <= 1).all():
            return np.eye(len(self.gradient))[:, ~rows.any(axis=0)]
        return null_space(rows, 1e-9)

    def _stderr(self, influence: Float[np.ndarray, "unit quantity"]) -> Float[np.ndarray, " quantity"]:
        return Sample(influence[0], influence, self.measured.fitted).stderr()

    def _influences(
        self, newton: Newton, held: Rows, bending: Bending | None
    ) -> tuple[Matrix, Matrix, Vector]:
        """On the optimum and on the multipliers, if just these constraints bind; and the flat part."""
        imbalance = self.measured.gradient(self.weights(newton)).influence * self.units
        inverse = np.linalg.pinv(self.rows[held], 1e-9)
        moves, flat = -self._noise[:, held] @ inverse.T, 0 * self.gradient
        if bending is not None:
            curvatures, errors, axes = bending.along(self.free(held))
            curved = curvatures > np.maximum(2 * errors, 1e-6 * np.linalg.norm(self.gradient))
            sharp, least_curvatures = axes[:, curved], (curvatures - errors / 2)[curved]
            moves = moves - (imbalance + moves @ bending.matrix) @ sharp / least_curvatures @ sharp.T
            imbalance = imbalance + moves @ bending.matrix
            flat = np.linalg.norm(axes[:, ~curved], axis=1) * max(bending.reach, _LONGEST)
        multipliers = np.zeros_like(self._noise)
        multipliers[:, held] = -imbalance @ inverse
        return moves, multipliers, flat

    def surely_held(self, newton: Newton, bending: Bending | None = None) -> Rows:
        _, multipliers, _ = self._influences(newton, newton.held, bending)
        return self.equal | (newton.held & (newton.multipliers > _SIGNIFICANT * self._stderr(multipliers)))

    def noise(self, newton: Newton, bending: Bending) -> Noise:
        """By the delta method. Where it is unsure which constraints bind, the worst of the possibilities."""
        moves, *_ = self._influences(newton, newton.held, bending)
        errors = self._stderr(self._noise + moves @ self.rows.T)
        near = (self.slack - self.rows @ newton.change < 2 * errors) & self.rows.any(axis=1)
        cases = [newton.held, self.surely_held(newton, bending)]
        if np.linalg.matrix_rank(self.rows[more := newton.held | near]) > np.linalg.matrix_rank(
            self.rows[newton.held]
        ):
            cases.append(more)
        found = [self._influences(newton, held, bending) for held in cases]
        return Noise(
            np.max([self._stderr(moves) for moves, _, _ in found], axis=0),
            {
                text: max(float(self._stderr(each @ owned[:, None])[0]) for _, each, _ in found)
                for text, owned in self._owners.items()
            },
            np.max([flat for _, _, flat in found], axis=0),
        )
