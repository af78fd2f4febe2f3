"""A hint to the compiler that models may give. It changes no value, and by default does nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax

from ..core.arrays import Real, Tree

_barrier: ContextVar[Callable[[Real], Real] | None] = ContextVar("barrier", default=None)


def once(values: Tree) -> Tree:
    """Ask for `values` to be stored. XLA otherwise computes a shared value again for each of its uses."""
    barrier = _barrier.get()
    return jax.tree.map(lambda x: barrier(x) if barrier and isinstance(x, jax.core.Tracer) else x, values)


@contextmanager
def honoured(barrier: Callable[[Real], Real] | None) -> Iterator[None]:
    """While tracing inside this, `once` passes its values through `barrier`."""
    token = _barrier.set(barrier)
    try:
        yield
    finally:
        _barrier.reset(token)
