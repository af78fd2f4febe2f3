"""The sum of a sequence's last few terms, as a finite buffer needs. It is linear in the terms."""

import jax.numpy as jnp
import numpy as np

from ..core.arrays import Real, Tree
from ..xla import ring

_SHIFTED = 4  # wider windows keep a ring and a running sum, so a step's cost does not grow with them

Widths = int | np.ndarray


def empty(widths: Widths) -> Tree:
    """A narrow window is its sum, and then the terms that stay for the next sum, the newest first."""
    widest, zero = int(np.max(widths)), jnp.zeros(np.shape(widths))
    if widest <= _SHIFTED:
        return (zero,) * widest
    return {"ring": jnp.zeros((widest + 1, *zero.shape)), "sum": zero}


def total(widths: Widths, window: Tree) -> Real:
    if isinstance(window, dict):
        return window["sum"]
    return window[0] if window else jnp.zeros(np.shape(widths))


def push(widths: Widths, window: Tree, term: Real, index: Real) -> Tree:
    if not isinstance(window, dict):
        recent = (term, *window[1:])
        inside = [
            x if np.all(age < widths) else jnp.where(age < widths, x, 0) for age, x in enumerate(recent)
        ]
        return (sum(inside[1:], inside[0]), *recent)[: len(window)]
    # Write first, then read: XLA updates in place only if nothing needs the old ring.
    size = len(window["ring"])
    terms = ring.write(window["ring"], term, index % size)
    oldest = term
    for width in np.setdiff1d(widths, 0):
        terms, found = ring.read(terms, (index - width) % size)
        oldest = jnp.where(widths == width, found, oldest)
    return {"ring": terms, "sum": window["sum"] + (term - oldest)}
