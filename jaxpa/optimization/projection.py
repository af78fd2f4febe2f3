"""Exact Euclidean projection on bounds together with linear constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from ..core.arrays import Real, Tree


class Polytope(NamedTuple):
    """low ≤ x ≤ high and `rows` x ≤ `limits`. An equality is two opposite rows."""

    low: Real
    high: Real
    rows: Real
    limits: Real

    def faces(self) -> tuple[Real, Real]:
        """All constraints as unit normals and limits: the lower bounds, the upper bounds, the rows."""
        identity, lengths = jnp.eye(len(self.low)), jnp.linalg.norm(self.rows, axis=1)
        lengths = jnp.where(lengths > 0, lengths, 1)
        normals = jnp.concatenate([-identity, identity, self.rows / lengths[:, None]])
        return normals, jnp.concatenate([-self.low, self.high, self.limits / lengths])

    def nearest(self, point: Real) -> tuple[Real, Real]:
        """The nearest feasible point, NaN if there is none, and which faces hold it back."""
        if not len(self.rows):
            return jnp.clip(point, self.low, self.high), jnp.concatenate(
                [point < self.low, point > self.high]
            )
        nearest, active = _dual_active_set(point, *self.faces())
        return jnp.clip(nearest, self.low, self.high), active

    def along(self, active: Real, vector: Real) -> Real:
        """The part of `vector` that runs along all the `active` faces."""
        if not len(self.rows):
            return jnp.where(active.reshape(2, -1).any(axis=0), 0, vector)
        return _split(self.faces()[0], active, vector)[1]


def _split(normals: Real, active: Real, vector: Real) -> tuple[Real, Real]:
    """`vector` as a combination of the active normals, which are independent, and what is left over."""
    chosen = jnp.where(active[:, None], normals, 0)
    weights = jnp.linalg.solve(chosen @ chosen.T + jnp.diag(~active), chosen @ vector)
    return weights, vector - weights @ chosen


def _dual_active_set(point: Real, normals: Real, limits: Real) -> tuple[Real, Real]:
    """Goldfarb and Idnani's method: add the most violated face, dropping those whose multiplier reaches 0."""
    eps, count = jnp.finfo(point.dtype).eps, len(limits)

    def excess(x: Real, active: Real) -> Real:
        slack = 64 * eps * (jnp.abs(normals) @ (jnp.abs(x) + jnp.abs(point)) + jnp.abs(limits))
        return jnp.where(active, -jnp.inf, normals @ x - limits - slack)

    def improve(search: tuple) -> tuple:
        x, active, multipliers, entering, rounds = search
        entering = jnp.where(entering < 0, jnp.argmax(excess(x, active)), entering)
        weights, free = _split(normals, active, normals[entering])
        full = jnp.where(
            free @ free > 16 * eps, (normals[entering] @ x - limits[entering]) / (free @ free), jnp.inf
        )
        ratios = jnp.where(active & (weights > 64 * eps), multipliers / weights, jnp.inf)
        step, arrives = jnp.minimum(full, ratios.min()), full <= ratios.min()
        active = active.at[jnp.where(arrives, entering, ratios.argmin())].set(arrives)
        x = jnp.where(jnp.isfinite(step), x - step * free, jnp.nan)
        return (
            x,
            active,
            (multipliers - step * weights).at[entering].add(step),
            jnp.where(arrives, -1, entering),
            rounds + 1,
        )

    def unfinished(search: tuple) -> Real:
        x, active, _, entering, rounds = search
        return ((entering >= 0) | (excess(x, active).max() > 0)) & (rounds < 20 * count) & ~jnp.isnan(x).any()

    start = point, jnp.zeros(count, bool), jnp.zeros(count, point.dtype), jnp.array(-1), 0
    return lax.while_loop(unfinished, improve, start)[:2]


def project(
    parameters: Tree,
    low: Tree = -jnp.inf,
    high: Tree = jnp.inf,
    *,
    equalities: tuple[Real, Real] | None = None,
    inequalities: tuple[Real, Real] | None = None,
) -> Tree:
    """The nearest point with `low` ≤ x ≤ `high`, A x = b for `equalities` (A, b), and A x ≤ b for `inequalities`.

    A pure function, for use after `optax.apply_updates`. The bounds are numbers or trees like `parameters`.
    The columns of A follow the flattened tree, so a dict's keys in sorted order. The result is NaN if no
    point is feasible.
    """
    flat, rebuild = ravel_pytree(jax.tree.map(lambda leaf: 1.0 * jnp.asarray(leaf), parameters))

    def spread(bound: Tree) -> Real:
        bound = (
            jnp.asarray(bound) if isinstance(bound, list | tuple) and hasattr(parameters, "shape") else bound
        )
        full = jax.tree.map(
            lambda b, x: b + jnp.zeros_like(x, flat.dtype), jax.tree.broadcast(bound, parameters), parameters
        )
        return ravel_pytree(full)[0].astype(flat.dtype)

    rows, limits = [jnp.zeros((0, len(flat)), flat.dtype)], [jnp.zeros(0, flat.dtype)]
    for pair, sign in ((equalities, 1), (equalities, -1), (inequalities, 1)):
        if pair is not None:
            rows.append(sign * jnp.atleast_2d(jnp.asarray(pair[0], flat.dtype)))
            limits.append(sign * jnp.atleast_1d(jnp.asarray(pair[1], flat.dtype)))
    polytope = Polytope(spread(low), spread(high), jnp.concatenate(rows), jnp.concatenate(limits))
    return rebuild(jnp.where(polytope.low <= polytope.high, polytope.nearest(flat)[0], jnp.nan))
