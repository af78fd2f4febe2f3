"""The whole numbers that bounds and linear constraints allow, and the neighbours of a point among them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from ...analysis.study import Study
from ...core.errors import InputError
from ...core.expressions import linear_faces

N = TypeVar("N", bound=float)
Candidate = tuple[int, ...]
Points = Int[np.ndarray, "*point whole"]

_REACH = 10_000  # a parameter with no bound stays within this many times its size
_EXCHANGED = {2: 40, 3: 8}  # the most units of each, in a move of so many parameters
_MOST_GROUPS = 500
FEW = 5  # up to so many parameters, a neighbour may differ in all of them


class Lattice:
    """A constraint that holds real parameters too counts here with those at their most helpful."""

    def __init__(self, study: Study, linear: Sequence[str]) -> None:
        wholes, reals = study._wholes(), study._reals().parameters
        self.names, self.given = list(wholes), tuple(int(each.value) for each in wholes.values())
        bounds = np.array([each.bounds for each in wholes.values()])
        self.bounded = np.isfinite(bounds)
        reach = _REACH * np.maximum(np.abs(np.clip(self.given, *bounds.T)), 1)
        bounds = np.where(self.bounded, bounds, np.outer(reach, [-1, 1])).clip(-(2**52), 2**52)
        self.low, self.high = np.ceil(bounds[:, 0]).astype(int), np.floor(bounds[:, 1]).astype(int)
        self.texts, self.full_rows, self.full_limits = linear_faces(linear, [*wholes, *reals], study.fixed)
        self.rows, of_reals = np.hsplit(self.full_rows, [len(wholes)])
        ends = np.reshape([each.bounds for each in reals.values()], (-1, 2))
        helpful = np.where(of_reals > 0, ends[:, 0], np.where(of_reals < 0, ends[:, 1], 0))
        self.limits = self.full_limits - (of_reals * helpful).sum(axis=1)
        self._room = self.limits + 1e-9 * (np.abs(self.limits) + np.abs(self.rows).sum(axis=1))
        # The equalities whose parameters have different weights.
        is_equality = ~(self.rows[:, None] + self.rows).any(axis=2) & (self.limits[:, None] == -self.limits)
        weights = [len(set(np.abs(row[row != 0]))) for row in self.rows]
        self._uneven = self.rows[is_equality.any(axis=1) & (np.array(weights, int) > 1)]

    def named(self, point: Candidate) -> dict[str, int]:
        return dict(zip(self.names, point, strict=True))

    def slack(self, points: Points | Candidate) -> Float[np.ndarray, "*point row"]:
        return self._room - np.asarray(points) @ self.rows.T

    def contains(self, points: Points | Candidate) -> Bool[np.ndarray, "*point"]:
        within = ((self.low <= points) & (points <= self.high)).all(axis=-1)
        return within & (self.slack(points) >= 0).all(axis=-1)

    def among(self, points: Iterable[Candidate]) -> list[Candidate]:
        return [point for point in dict.fromkeys(points) if self.contains(point)]

    def nearest(self, point: Candidate) -> Candidate:
        if self.contains(clipped := tuple(np.clip(point, self.low, self.high).tolist())):
            return clipped
        from scipy.optimize import Bounds, LinearConstraint, milp

        # The point, its distance in each parameter, and the largest of these, which spreads the change.
        count, used = len(point), np.isfinite(self._room)
        eye, ones, zeros = np.eye(count), np.ones((count, 1)), np.zeros((count, 1))
        rows = np.block([[eye, -eye, zeros], [-eye, -eye, zeros], [0 * eye, eye, -ones]])
        rows = np.vstack([rows, np.pad(self.rows[used], [(0, 0), (0, count + 1)])])
        limits = np.concatenate([clipped, np.negative(clipped), np.zeros(count), self.limits[used]])
        found = milp(
            np.concatenate([np.zeros(count), np.ones(count + 1)]),
            integrality=np.ones(2 * count + 1),
            bounds=Bounds([*self.low, *[0] * (count + 1)], [*self.high, *[np.inf] * (count + 1)]),
            constraints=LinearConstraint(rows, ub=limits),
            options={"node_limit": 10_000},
        )
        if found.x is None or not self.contains(nearest := tuple(round(x) for x in found.x[:count])):
            listed = "; ".join(dict.fromkeys(self.texts))
            raise InputError(
                f"no whole numbers satisfy the bounds and the constraints ({listed}) together; loosen one of them"
            )
        return nearest

    def neighbours(self, point: Candidate) -> list[Candidate]:
        """One unit more or less of one parameter, with what that asks of another; of a few, any change of one unit."""
        found = [
            moved for i in range(len(point)) for step in (-1, 1) for moved in self._moves(point, i, step)
        ]
        if len(point) <= FEW:
            found += itertools.product(*((x - 1, x, x + 1) for x in point))
        if self._uneven.size:
            found += self._exchanges(point)
        return [each for each in self.among(found) if each != point]

    def _exchanges(self, point: Candidate) -> list[Candidate]:
        """A sum such as 3 a + 5 b + 7 c stays the same only under longer moves. These are the shortest of them."""
        found: list[Candidate] = []
        for size in (2, 3):
            reach = np.arange(-_EXCHANGED[size], _EXCHANGED[size] + 1)
            steps = np.array(list(itertools.product(reach[reach != 0], repeat=size)))
            steps = steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")]
            for axes in itertools.islice(itertools.combinations(range(len(point)), size), _MOST_GROUPS):
                even = steps[(np.abs(steps @ self._uneven[:, axes].T) < 1e-9).all(axis=1)]
                points = np.tile(point, (len(even), 1))
                points[:, axes] += even
                found += map(
                    tuple, points[self.contains(points)][: max(48 // len(point) ** 2, 1) * 2].tolist()
                )
        return found

    def _moves(self, point: Candidate, i: int, step: int) -> Iterator[Candidate]:
        yield (first := moved(point, i, step))
        slack, before = self.slack(first), self.slack(point)
        for j in range(len(point)):
            if j == i:
                continue
            yield moved(first, j, -step)
            # A budget may take several units of one to pay for one of another, or to use what that has freed.
            column = self.rows[:, j]
            for row in np.flatnonzero((column != 0) & ((slack < 0) | (before < np.abs(column)))):
                yield moved(first, j, int(np.sign(column[row]) * np.floor(slack[row] / abs(column[row]))))

    def active(self, point: Candidate) -> list[str]:
        """The bounds that it lies on, and the constraints that leave no room for one unit more."""
        found = [
            f"{name} >= {x}" for name, x, low in zip(self.names, point, self.low, strict=True) if x == low
        ]
        found += [
            f"{name} <= {x}" for name, x, high in zip(self.names, point, self.high, strict=True) if x == high
        ]
        least = np.where(self.rows == 0, np.inf, np.abs(self.rows)).min(axis=1)
        tight = np.isfinite(least) & (self.slack(point) < least)
        return [*found, *dict.fromkeys(itertools.compress(self.texts, tight))]


def moved(point: tuple[N, ...], i: int, step: N) -> tuple[N, ...]:
    return (*point[:i], cast(N, point[i] + step), *point[i + 1 :])
