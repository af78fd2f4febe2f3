"""What is optimized, over which region, and from where."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..analysis.study import Objective, Study
from ..core import tree
from ..core.arrays import Real
from ..core.errors import InputError
from ..core.expressions import linear_constraint
from ..estimators.point import Point
from .goals import Goals
from .projection import Polytope

LOAD_LIMIT = 0.99  # no step may take a station's load above this
WIDE_STEP = 0.005  # a relative step of differences above this has a bias that can matter
_START_LOAD = 0.9
_REACH = 1e4  # a parameter with no bound stays within this factor of its start


T = TypeVar("T")
Vector = Float[np.ndarray, " parameter"]


class Problem:
    def __init__(self, study: Study, steady: bool) -> None:
        self.study, self.steady, self.names = study, steady, list(study.parameters)
        self.goals = goals = Goals(study)
        self.sign, self.text, self.metrics = goals.sign, goals.text, goals.metrics
        self.start = np.array([parameter.value for parameter in study.parameters.values()])
        self._read_region()
        self._find_start()

    def named(self, values: Iterable[T]) -> dict[str, T]:
        return dict(zip(self.names, values, strict=True))

    def point_at(self, values: Vector) -> Point:
        return self.study.set(self.named(values.tolist())).point()

    def objective(
        self, metrics: Float[Array | np.ndarray, " metric"], values: Float[Array | np.ndarray, " parameter"]
    ) -> Real:
        """As the user wrote it, from vectors of the metrics and the parameters."""
        return self.goals.objective(dict(zip(self.metrics, metrics, strict=True)), self.named(values))

    def inputs(self, values: Float[Array | np.ndarray, " parameter"]) -> Float[Array, " input"]:
        return jnp.array(list(tree.inputs(self.study.at(self.named(values))).values()), float)

    def load(self, values: Float[Array | np.ndarray, " parameter"] | list[float]) -> Float[Array, ""]:
        """The highest load, or 0 where it does not matter."""
        loads = self.study.at(self.named(values)).loads() if self.steady else {}
        return jnp.max(jnp.array([0.0, *loads.values()]))

    def widest_steps(self, values: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        """For each parameter, the step of a difference that takes a quarter of the way to full load."""
        rises = jnp.abs(jax.jacfwd(self.load)(values))
        return (1 - self.load(values)) / 4 / jnp.maximum(rises, 1e-300)

    def _fault(self, p: int, value: float) -> str | None:
        try:
            tree.validate(self.study.at({self.names[p]: value}))
        except InputError as error:
            return str(error)
        return None

    def _valid_bound(self, p: int, bound: float) -> float:
        """The bound, or if the model is not valid there (a mean of 0, say), the nearest value at which it is."""
        inside, outside = float(self.start[p]), bound
        if not self._fault(p, bound):
            return bound
        for _ in range(40):
            middle = (inside + outside) / 2
            inside, outside = (inside, middle) if self._fault(p, middle) else (middle, outside)
        return inside + 1e-6 * (self.start[p] - inside)

    def _read_region(self) -> None:
        given = np.array([parameter.bounds for parameter in self.study.parameters.values()])
        reach = _REACH * np.where(self.start == 0, 1, np.abs(self.start))
        about_start = np.clip(self.start, *given.T)[:, None] + np.outer(reach, [-1, 1])
        wide = np.where(np.isfinite(given), given, about_start)
        valid = [[self._valid_bound(p, float(end)) for end in ends] for p, ends in enumerate(wide)]
        low, high = np.array(valid).T
        bounds = np.concatenate([low, high])
        self.runaway = ~np.isfinite(given).T.ravel() & (bounds == wide.T.ravel())
        shown = np.where(np.abs(bounds) <= 2e-6 * np.tile(np.abs(self.start), 2), 0, bounds)
        self.labels = [
            f"{name} {side} {end:.6g}"
            for side, ends in zip((">=", "<="), np.split(shown, 2), strict=True)
            for name, end in zip(self.names, ends, strict=True)
        ]
        rows, limits = [], []
        self.sides: list[int] = []  # of each row: -1 for the second of an equality's two
        for text in self.goals.linear:
            for row, limit, equal in linear_constraint(text, self.names, self.study.fixed):
                for sign in (1, -1) if equal else (1,):
                    rows.append(sign * row)
                    limits.append(sign * limit)
                    self.labels.append(text)
                    self.sides.append(sign)
        self.region = Polytope(
            low, high, np.reshape(rows, (len(rows), len(self.names))), np.array(limits, float)
        )
        width = np.where(np.isfinite(given).all(axis=1) & (high > low), high - low, np.inf)
        size_at_zero = np.where(width < np.inf, width / 4, 1)
        # A small start says nothing of how far an offset, such as days saved, may have to move.
        size = np.maximum(np.abs(self.start), np.minimum(width, self.study.point().scales_of_inputs()) / 4)
        self.scale = np.minimum(np.where(self.start != 0, size, size_at_zero), width)

    def scaled(self, scale: Vector) -> Polytope:
        """The region in the coordinates θ / `scale`."""
        return Polytope(
            self.region.low / scale, self.region.high / scale, self.region.rows * scale, self.region.limits
        )

    def _find_start(self) -> None:
        """Move the start into the region and, for a steady state, to where it is stable."""
        region = self.scaled(self.scale)
        x = np.asarray(jax.jit(Polytope.nearest)(region, self.start / self.scale).point)
        if np.isnan(x).any() or (region.low > region.high).any():
            listed = "; ".join(self.goals.linear)
            raise InputError(
                f"no values satisfy the bounds and the constraints ({listed}) together; loosen one of them"
            )
        if self.load((x * self.scale).tolist()) >= LOAD_LIMIT:
            x = self._least_loaded(region, x)
        self.start = x * self.scale
        self.study = self.study.set(self.named(self.start.tolist()))

    def _least_loaded(self, region: Polytope, x: Vector) -> Vector:
        from scipy.optimize import minimize

        def margins(point: Float[Array, " coordinate"]) -> Float[Array, " margin"]:
            """The last coordinate bounds the logarithm of every load."""
            loads = self.study.at(self.named(point[:-1] * self.scale)).loads()
            below_highest = point[-1] - jnp.log(jnp.array(list(loads.values())))
            return jnp.concatenate([below_highest, region.limits - region.rows @ point[:-1]])

        highest = min(float(self.load((x * self.scale).tolist())), 1e6)
        found = minimize(
            lambda point: point[-1],
            np.append(x, math.log(highest)),
            method="SLSQP",
            bounds=[*zip(region.low, region.high, strict=True), (math.log(_START_LOAD), None)],
            constraints={"type": "ineq", "fun": jax.jit(margins), "jac": jax.jit(jax.jacfwd(margins))},
        )
        x = np.asarray(region.nearest(jnp.asarray(found.x[:-1])).point)
        if not (load := float(self.load((x * self.scale).tolist()))) < LOAD_LIMIT:
            raise InputError(
                f"the model is unstable within these bounds and constraints: the lowest load found is {load:.4g}; "
                "widen them, or give a warmup to optimize a finite run"
            )
        return x

    def sizes(self, values: Vector) -> Vector:
        """What a relative error in each parameter is relative to, also near zero."""
        return np.maximum(np.abs(values), 0.05 * self.scale)

    @functools.cached_property
    def faces(self) -> tuple[Float[np.ndarray, "face parameter"], Float[np.ndarray, " face"]]:
        return jax.device_get(jax.jit(Polytope.faces)(self.region))

    def active(self, values: Vector, margin: Vector) -> Bool[np.ndarray, " face"]:
        """The faces within `margin` of a point."""
        normals, limits = self.faces
        return limits - normals @ values <= np.abs(normals) @ margin


def without_pinned(study: Study) -> tuple[Study, dict[str, float]]:
    """The study with those parameters fixed whose bounds leave them one value, and these values.

    Only for a model whose gradients take differences, at two more paths for each parameter.
    """
    pinned = {name: low for name, p in study.parameters.items() for low, high in [p.bounds] if low == high}
    free = {name: p for name, p in study.parameters.items() if name not in pinned}
    if not pinned or not free or study.model.difference_step() is None:
        return study, {}
    return dataclasses.replace(study, parameters=free, fixed={**study.fixed, **pinned}), pinned


def with_objective(
    study: Study, minimize: Objective | None, maximize: Objective | None, constraints: Sequence[str] | None
) -> Study:
    if minimize is not None or maximize is not None:
        study = dataclasses.replace(study, minimize=minimize, maximize=maximize)
    if constraints is not None:
        study = dataclasses.replace(
            study, constraints=[constraints] if isinstance(constraints, str) else constraints
        )
    if not study.declared and len(study.parameters) == len(tree.inputs(study.model)) > 1:
        bounded = any(np.isfinite(p.bounds).any() for p in study.parameters.values())
        if not bounded and not study.constraints:
            raise InputError(
                "say which inputs may change: add [parameters] to the model file, or pass `parameters`"
            )
    return study
