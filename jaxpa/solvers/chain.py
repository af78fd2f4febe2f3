"""A chain's stationary law and Poisson equation, in sparse form, on the states up to a given size."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import limits, tree
from ..core.arrays import Real, Tree
from ..core.errors import InputError
from .jumps import Jumps

_BATCH = 1024
_DIRECT_STATES = 3000  # above this, factors fill in badly unless the chain has only a dimension or two


class TooManyStates(InputError):
    def __init__(self) -> None:
        super().__init__(
            f"the exact solution needs over {limits.EXACT_STATES:,} states; simulate with method auto"
        )


class Observed(NamedTuple):
    outputs: Float[np.ndarray, "column state"]
    direct: Float[np.ndarray, "column input"]  # the derivatives of their means, with the law held fixed
    drates: Float[np.ndarray, "event input"]


class _Explored(NamedTuple):
    states: Float[np.ndarray, "state variable"]
    shares: Float[np.ndarray, "state event"]  # of the event's rate
    targets: Int[np.ndarray, "state event"]
    outward: Bool[np.ndarray, "state event"]  # whether it would cross the cutoff


def _unpack(model: Jumps, state: Float[Array, " variable"]) -> Tree:
    return tree.structure(model.init()).unflatten(list(state))


@jax.jit
def _neighbours(
    model: Jumps, states: Float[Array, "state variable"]
) -> tuple[Float[Array, "state event"], Float[Array, "state event variable"], Real]:
    """For each state and event: the share of the rate that acts, the next state, and its size."""

    def of_state(
        flat: Float[Array, " variable"],
    ) -> tuple[Float[Array, " event"], Float[Array, "event variable"], Real]:
        state = _unpack(model, flat)
        shares = jnp.array(model.enabled(state), float)
        after = jax.vmap(lambda fired: model.move(state, list(fired)))(jnp.eye(len(shares)))
        return shares, jnp.stack(jax.tree.leaves(after), axis=-1), jax.vmap(model.size)(after)

    return jax.vmap(of_state)(states)


@functools.partial(jax.jit, static_argnums=0)
def _observed(
    columns: tuple[str, ...],
    skeleton: Jumps,
    values: Float[Array, " input"],
    states: Float[Array, "state variable"],
    law: Float[Array, " state"],
) -> tuple[Float[Array, "column state"], Float[Array, "column input"], Float[Array, "event input"]]:
    """The outputs in each state, the derivative of their mean with the law held fixed, and the rates'."""

    def outputs(values: Float[Array, " input"]) -> Float[Array, "column state"]:
        model = tree.fill(skeleton, list(values))
        flat = {"steps": jnp.ones(len(states))}
        for name, value in jax.vmap(lambda state: model.observe(_unpack(model, state)))(states).items():
            if isinstance(value, tuple):
                flat |= {f"{name}[{i}]": item for i, item in enumerate(value)}
            else:
                flat[name] = value
        return jnp.stack([flat[column] for column in columns]).astype(float)

    def rates(values: Float[Array, " input"]) -> Float[Array, " event"]:
        return jnp.array(tree.fill(skeleton, list(values)).rates(), float)

    return (
        outputs(values),
        jax.jacfwd(lambda values: outputs(values) @ law)(values),
        jax.jacfwd(rates)(values),
    )


class Chain:
    """The states within `cutoff` of the first, and their stationary `law`. Moves beyond it do not happen."""

    def __init__(self, model: Jumps, cutoff: int) -> None:
        from scipy import sparse  # slow to import, and a simulation does without
        from scipy.sparse import linalg

        self.model, self.cutoff = model, cutoff
        self.states, shares, self._targets, outward = self._explore()
        self._shares = shares * ~outward
        rates, count = np.array([float(rate) for rate in model.rates()]), len(self.states)
        self.total_rate = rates.sum()
        chances = self._shares * rates / self.total_rate
        sources = np.repeat(np.arange(count), len(rates))
        moves = sparse.csr_array((chances.ravel(), (sources, self._targets.ravel())), shape=(count, count))
        # I - P + 1 e₀ᵀ is regular, and its inverse gives both the law and the potentials.
        anchor = sparse.csr_array(
            (np.ones(count), (np.arange(count), np.zeros(count, int))), shape=(count, count)
        )
        self._matrix = (sparse.diags_array(chances.sum(axis=1)) - moves + anchor).tocsr()
        direct = count <= _DIRECT_STATES or (np.ptp(self.states, axis=0) > 1).sum() <= 2
        try:
            self._factors = linalg.splu(self._matrix.tocsc()) if direct else None
        except RuntimeError:
            raise InputError("the chain has several closed sets of states, so no one steady state") from None
        self.law = self._solve(np.eye(1, count)[0], left=True)
        self.edge_mass = max(float(self.law @ outward.any(axis=1)), 0.0)
        self.complete = not outward.any()

    def _explore(self) -> _Explored:
        """Breadth first. A state is known by a random linear hash, which two share with chance 2⁻⁶⁴ or so."""
        waiting = np.array([jax.tree.leaves(self.model.init())], float)
        mixers = np.random.default_rng(0).integers(-(2**63), 2**63, waiting.shape[1]) | 1
        numbers, found = {int(waiting[0].astype(np.int64) @ mixers): 0}, []
        while len(waiting):
            states, waiting = waiting[:_BATCH], waiting[_BATCH:]
            padded = np.resize(states, (_BATCH if len(states) > 16 else 16, states.shape[1]))
            shares, after, sizes = (
                np.asarray(part)[: len(states)] for part in _neighbours(self.model, padded)
            )
            if not ((shares >= 0) & (shares <= 1)).all() or (after != np.round(after))[shares > 0].any():
                raise InputError("a chain needs whole-number states, and each event's `when` between 0 and 1")
            outward = (shares > 0) & (sizes > self.cutoff)
            taken, known = (shares > 0) & ~outward, len(numbers)
            targets = np.zeros(shares.shape, int)
            targets[taken] = [
                numbers.setdefault(key, len(numbers))
                for key in (after[taken].astype(np.int64) @ mixers).tolist()
            ]
            if len(numbers) > limits.EXACT_STATES:
                raise TooManyStates
            indices, firsts = np.unique(targets[taken], return_index=True)
            waiting = np.concatenate([waiting, after[taken][firsts[indices >= known]]])
            found.append((states, shares, targets, outward))
        return _Explored(*(np.concatenate(part) for part in zip(*found, strict=True)))

    def _solve(
        self, right_side: Float[np.ndarray, " state"], left: bool = False
    ) -> Float[np.ndarray, " state"]:
        from scipy.sparse import linalg

        if self._factors is not None:
            return self._factors.solve(right_side, "T" if left else "N")
        matrix, size = self._matrix.T if left else self._matrix, np.linalg.norm(right_side)
        if not size:
            return right_side
        count = len(right_side)
        guess = np.random.default_rng(0).random(count) / count  # a sparse start breaks down
        for solver in (linalg.bicgstab, linalg.gcrotmk):
            solution, _ = solver(matrix, right_side / size, guess, rtol=1e-10, maxiter=5000)
            if np.linalg.norm(matrix @ solution - right_side / size) < 1e-8:
                return solution * size
        raise InputError("the chain's equations did not converge; simulate with method auto")

    def potentials(self, cost: Float[np.ndarray, " state"]) -> Float[np.ndarray, " state"]:
        """g in η + g = f + P g, with g = 0 in the first state."""
        solution = self._solve(cost)
        return solution - solution[0]

    def observe(self, columns: Sequence[str]) -> Observed:
        values = np.array([float(value) for value in tree.inputs(self.model).values()])
        # Padding to a power of two spares most cutoffs a compilation of their own.
        padding = 2 ** int(np.ceil(np.log2(len(self.law)))) - len(self.law)
        padded = np.pad(self.states, ((0, padding), (0, 0)), mode="edge"), np.pad(self.law, (0, padding))
        outputs, direct, drates = _observed(tuple(columns), tree.skeleton(self.model), values, *padded)
        return Observed(np.asarray(outputs)[:, : len(self.law)], np.asarray(direct), np.asarray(drates))

    def means(
        self, columns: Sequence[str], tangents: Float[np.ndarray, "direction input"]
    ) -> Float[np.ndarray, "column 1+direction"]:
        """Each mean, then its derivatives: ∂η = π (∂P) g, or (∂π) f where that takes fewer solutions."""
        outputs, direct, drates = self.observe(columns)
        flows, dchances = self.law[:, None] * self._shares, drates @ tangents.T / self.total_rate
        if len(columns) <= len(tangents) + 1:
            solved = [self.potentials(cost) if np.ptp(cost) else 0 * cost for cost in outputs]
            gains = np.array([(flows * (g[self._targets] - g[:, None])).sum(axis=0) for g in solved])
            slopes = gains @ dchances
        else:
            slopes = np.zeros((len(columns), len(tangents)))
            for p, dchance in enumerate(dchances.T):
                moved = flows * dchance
                inflow = np.bincount(self._targets.ravel(), moved.ravel(), len(self.law))
                slopes[:, p] = outputs @ self._solve(inflow - moved.sum(axis=1), left=True)
        return np.column_stack([outputs @ self.law, slopes + direct @ tangents.T])
