"""Pieces of stochastic approximation that compose with Optax."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from ..core.arrays import Tree, Whole


def robbins_monro(gain: float, power: float = 1.0, delay: float = 1.0) -> optax.Schedule:
    """The step sizes `gain` / (1 + k / `delay`) ** `power`, for k from 0. By default gain / 1, gain / 2, ...

    Args:
        gain: The first step size.
        power: Iterates converge for one above 1/2 and up to 1. Below 1, pair it with `polyak_ruppert`.
        delay: The steps stay near `gain` while k is well below this.

    Returns:
        An Optax schedule, to give as a learning rate.

    Example:
        >>> schedule = pa.robbins_monro(6.0)
        >>> [schedule(k) for k in range(3)]
        [6.0, 3.0, 2.0]
    """
    return lambda count: gain / (1 + count / delay) ** power


class AverageState(NamedTuple):
    updates: Int[Array, ""]
    average: Tree


def polyak_ruppert(start: Whole = 0) -> optax.GradientTransformation:
    """Keeps the mean of the parameters passed to `update`, and changes no update.

    Args:
        start: The number of the first call that counts, from 0.

    Returns:
        An Optax transformation to chain with any optimizer. Read the mean with `optax.tree.get(state, "average")`.

    Example:
        >>> import optax
        >>> averaging = pa.polyak_ruppert(start=1)
        >>> state = averaging.init(0.0)
        >>> for value in [100.0, 1.0, 3.0]:
        ...     _, state = averaging.update(0.0, state, value)
        >>> float(optax.tree.get(state, "average"))
        2.0
    """

    def init(parameters: Tree) -> AverageState:
        return AverageState(jnp.zeros((), jnp.int32), parameters)

    def update(updates: Tree, state: AverageState, params: Tree = None) -> tuple[Tree, AverageState]:
        if params is None:
            raise ValueError("polyak_ruppert needs the parameters: call update(gradients, state, parameters)")
        count = jnp.maximum(state.updates - start, 0) + 1
        average = jax.tree.map(lambda mean, new: mean + (new - mean) / count, state.average, params)
        return updates, AverageState(state.updates + 1, average)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


class _ScaleFreeState(NamedTuple):
    updates: Int[Array, ""]
    step: Float[Array, " parameter"]
    square: Float[Array, " parameter"]  # a running mean of the squared gradient
    previous: Float[Array, " parameter"]


def scale_free(search: int) -> optax.GradientTransformation:
    """The default optimizer, for one vector of parameters that start near size 1.

    Each gradient is divided by its running root mean square. For `search` iterations each parameter's step
    grows while its gradient keeps its sign and shrinks when it flips, as in Kesten's rule and Rprop. After
    that the steps decay, and the divisor no longer sees the gradient that it divides, which would bias it.
    """
    decay = robbins_monro(1.0, 0.7, 30)

    def init(x: Float[Array, " parameter"]) -> _ScaleFreeState:
        return _ScaleFreeState(
            jnp.zeros((), jnp.int32), jnp.full_like(x, 0.05), jnp.zeros_like(x), jnp.zeros_like(x)
        )

    def update(
        gradient: Float[Array, " parameter"], state: _ScaleFreeState, params: Float[Array, " parameter"]
    ) -> tuple[Float[Array, " parameter"], _ScaleFreeState]:
        searching, size = state.updates < search, jnp.abs(params)
        # Early in the search the gradient's size changes by orders of magnitude; later it is mostly noise.
        memory = jnp.where(state.updates < search // 2, 0.5, jnp.where(searching, 0.9, 0.98))
        square = state.square + (gradient**2 - state.square) * jnp.where(state.square > 0, 1 - memory, 1)
        divisor = jnp.sqrt(jnp.where(searching | (state.square == 0), square, state.square))
        direction = jnp.clip(gradient / jnp.where(divisor > 0, divisor, 1), -20, 20)
        agreement = jnp.sign(direction * state.previous)
        adapted = state.step * jnp.exp(0.15 * agreement - 0.05 * (agreement < 0))
        step = jnp.where(searching, jnp.clip(adapted, 0.01 * size, 0.15 * jnp.maximum(size, 1)), state.step)
        change = -step * decay(jnp.maximum(state.updates - search, 0)) * direction
        return change, _ScaleFreeState(state.updates + 1, step, square, direction)

    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]
