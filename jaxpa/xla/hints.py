"""A hint to the compiler that models may give. It changes no value, and by default does nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax
from jaxtyping import Array, Shaped

from ..core.arrays import Tree

Barrier = Callable[[Shaped[Array, "..."]], Shaped[Array, "..."]]
_barrier: ContextVar[Barrier | None] = ContextVar("barrier", default=None)


def once(values: Tree) -> Tree:
    """Ask for values to be stored. XLA otherwise computes a shared value again for each of its uses.

    It is only a hint, for a model's `step`. Measure whether it pays.

    Args:
        values: An array, or a pytree of them.

    Returns:
        The same values, to use in their place.

    Example:
        >>> start = pa.kit.once(pa.later(3.0, 5.0))
        >>> float(start - 3.0), float(start + 1.5)
        (2.0, 6.5)
    """
    barrier = _barrier.get()
    return jax.tree.map(lambda x: barrier(x) if barrier and isinstance(x, jax.core.Tracer) else x, values)


@contextmanager
def honoured(barrier: Barrier | None) -> Iterator[None]:
    """While tracing inside this, `once` passes its values through `barrier`."""
    token = _barrier.set(barrier)
    try:
        yield
    finally:
        _barrier.reset(token)
