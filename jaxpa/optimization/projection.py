"""Exact Euclidean projection on bounds together with linear constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from ..core.arrays import Tree
from ..core.errors import InputError


class Nearest(NamedTuple):
    point: Float[Array, " parameter"]  # NaN if none is feasible
    active: Bool[Array, " face"]  # the faces that hold it back


class _ActiveSet(NamedTuple):
    x: Float[Array, " parameter"]
    active: Bool[Array, " face"]
    implied: Bool[Array, " face"]  # faces that hold as long as the active ones stay so
    multipliers: Float[Array, " face"]
    entering: Int[Array, ""]  # the face that is being added, or -1
    rounds: Int[Array, ""] | int


class Polytope(NamedTuple):
    """low ≤ x ≤ high and `rows` x ≤ `limits`. An equality is two opposite rows."""

    low: Float[Array | np.ndarray, " parameter"]
    high: Float[Array | np.ndarray, " parameter"]
    rows: Float[Array | np.ndarray, "row parameter"]
    limits: Float[Array | np.ndarray, " row"]

    def faces(self) -> tuple[Float[Array, "face parameter"], Float[Array, " face"]]:
        """All constraints as unit normals and limits: the lower bounds, the upper bounds, the rows."""
        identity, lengths = jnp.eye(len(self.low)), jnp.linalg.norm(self.rows, axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        normals = jnp.concatenate([-identity, identity, self.rows / lengths[:, None]])
        return normals, jnp.concatenate([-self.low, self.high, self.limits / lengths])

    def nearest(self, point: Float[Array, " parameter"]) -> Nearest:
        if not len(self.rows):
            clipped = jnp.clip(point, self.low, self.high)
            return Nearest(clipped, jnp.concatenate([point < self.low, point > self.high]))
        nearest, active = _dual_active_set(point, *self.faces())
        return Nearest(jnp.clip(nearest, self.low, self.high), active)

    def along(
        self, active: Bool[Array, " face"], vector: Float[Array, " parameter"]
    ) -> Float[Array, " parameter"]:
        """The part of `vector` that runs along all the `active` faces."""
        if not len(self.rows):
            return jnp.where(active.reshape(2, -1).any(axis=0), 0, vector)
        normals, _ = self.faces()
        _, free = _split(normals, active, vector)
        return free


def _split(
    normals: Float[Array, "face parameter"], active: Bool[Array, " face"], vector: Float[Array, " parameter"]
) -> tuple[Float[Array, " face"], Float[Array, " parameter"]]:
    """`vector` as a combination of the active normals, which are independent, and what is left over."""
    # The normal equations would square the condition, and take faces at a small angle for parallel.
    chosen = jnp.where(active[:, None], normals, 0)
    q, r = jnp.linalg.qr(jnp.concatenate([jnp.diag(~active), chosen.T]))
    basis = q[len(active) :]
    free = vector - basis @ (vector @ basis)
    free -= basis @ (free @ basis)  # again, for when little but rounding is left
    return jnp.where(active, solve_triangular(r, vector @ basis), 0), free


def _dual_active_set(
    point: Float[Array, " parameter"], normals: Float[Array, "face parameter"], limits: Float[Array, " face"]
) -> Nearest:
    """Goldfarb and Idnani's method: add the most violated face, dropping those whose multiplier reaches 0."""
    eps, count = jnp.finfo(point.dtype).eps, len(limits)

    def excess(x: Float[Array, " parameter"], met: Bool[Array, " face"]) -> Float[Array, " face"]:
        slack = 64 * eps * (jnp.abs(normals) @ (jnp.abs(x) + jnp.abs(point)) + jnp.abs(limits))
        return jnp.where(met, -jnp.inf, normals @ x - limits - slack)

    def improve(search: _ActiveSet) -> _ActiveSet:
        x, active, implied, multipliers, entering, rounds = search
        entering = jnp.where(entering < 0, jnp.argmax(excess(x, active | implied)), entering)
        weights, free = _split(normals, active, normals[entering])
        noise = 8 * eps * (1 + jnp.abs(weights).sum())
        independent = free @ free > noise**2
        # Where the active faces fix this one's value, their limits say if it holds. x has too much rounding.
        involved = jnp.where(weights != 0, limits, 0)
        holds = ~independent & (weights @ involved - limits[entering] <= noise * jnp.abs(involved).sum())
        full = jnp.where(independent, (normals[entering] @ x - limits[entering]) / (free @ free), jnp.inf)
        ratios = jnp.where(weights > noise, multipliers / weights, jnp.inf)
        step, arrives = jnp.minimum(full, ratios.min()), full <= ratios.min()
        moved = _ActiveSet(
            jnp.where(jnp.isfinite(step), x - step * jnp.where(independent, free, 0), jnp.nan),
            active.at[jnp.where(arrives, entering, ratios.argmin())].set(arrives),
            implied & arrives,
            (multipliers - step * weights).at[entering].add(step),
            jnp.where(arrives, -1, entering),
            rounds + 1,
        )
        passed = search._replace(
            implied=implied.at[entering].set(True), entering=jnp.array(-1), rounds=rounds + 1
        )
        return jax.tree.map(lambda a, b: jnp.where(holds, a, b), passed, moved)

    def unfinished(search: _ActiveSet) -> Bool[Array, ""]:
        x, active, implied, _, entering, rounds = search
        violated = excess(x, active | implied).max() > 0
        return ((entering >= 0) | violated) & (rounds < 20 * count) & ~jnp.isnan(x).any()

    none = jnp.zeros(count, bool)
    start = _ActiveSet(point, none, none, jnp.zeros(count, point.dtype), jnp.array(-1), 0)
    found = lax.while_loop(unfinished, improve, start)
    return Nearest(found.x, found.active)


def project(
    parameters: Tree,
    low: Tree = -jnp.inf,
    high: Tree = jnp.inf,
    *,
    equalities: tuple[ArrayLike, ArrayLike] | None = None,
    inequalities: tuple[ArrayLike, ArrayLike] | None = None,
) -> Tree:
    """The nearest point within bounds and linear constraints: a pure function, for after `optax.apply_updates`.

    Args:
        parameters: The point x: an array, or any tree of numbers and arrays.
        low: The lower bounds: a number, or a tree like `parameters`.
        high: The upper bounds, likewise.
        equalities: (A, b), for A x = b. The columns of A follow the flattened tree, so a dict's keys in sorted
            order.
        inequalities: (A, b), for A x ≤ b.

    Returns:
        A tree like `parameters`. It is NaN if no point is feasible.

    Example:
        >>> nearest = pa.project({"a": 3.0, "b": 2.0}, low=0, inequalities=([1, 1], 3))
        >>> {name: round(float(value), 4) for name, value in nearest.items()}
        {'a': 2.0, 'b': 1.0}
    """
    flat, rebuild = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * jnp.asarray(leaf), parameters))

    def spread(bound: Tree) -> Float[Array, " parameter"]:
        if isinstance(bound, list | tuple) and hasattr(parameters, "shape"):
            bound = jnp.asarray(bound)
        full = jax.tree.map(
            lambda b, x: b + jnp.zeros_like(x, flat.dtype), jax.tree.broadcast(bound, parameters), parameters
        )
        return ravel_pytree(full)[0].astype(flat.dtype)

    rows, limits = [jnp.zeros((0, len(flat)), flat.dtype)], [jnp.zeros(0, flat.dtype)]
    for pair, sign in ((equalities, 1), (equalities, -1), (inequalities, 1)):
        if pair is not None:
            matrix, vector = pair
            rows.append(sign * jnp.atleast_2d(jnp.asarray(matrix, flat.dtype)))
            limits.append(sign * jnp.atleast_1d(jnp.asarray(vector, flat.dtype)))
            if rows[-1].shape != (len(limits[-1]), len(flat)):
                raise InputError(
                    f"A has shape {rows[-1].shape}; it needs a row for each of the {len(limits[-1])} entries of b, "
                    f"and a column for each of the {len(flat)} parameters"
                )
    polytope = Polytope(spread(low), spread(high), jnp.concatenate(rows), jnp.concatenate(limits))
    # From far away, rounding at that scale can hide a violated face. The second search starts close by.
    nearest = polytope.nearest(polytope.nearest(flat).point).point
    return rebuild(jnp.where((polytope.low <= polytope.high).all(), nearest, jnp.nan))
