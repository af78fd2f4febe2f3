"""The sum of a sequence's last few terms, as a finite buffer needs. It is linear in the terms."""

import jax.numpy as jnp
import numpy as np

from .. import ring
from ..tree import Real, Tree

_SHIFTED = 4  # wider windows keep a ring and a running sum, so a step's cost does not grow with them

Widths = int | np.ndarray


def empty(widths: Widths) -> Tree:
    widest, zero = int(np.max(widths)), jnp.zeros(np.shape(widths))
    return (
        (zero,) * widest
        if widest <= _SHIFTED
        else {"ring": jnp.zeros((widest + 1, *zero.shape)), "sum": zero}
    )


def total(window: Tree, widths: Widths) -> Real:
    if isinstance(window, dict):
        return window["sum"]
    return sum(
        term if np.all(age < widths) else jnp.where(age < widths, term, 0) for age, term in enumerate(window)
    )


def push(window: Tree, widths: Widths, term: Real, index: Real) -> Tree:
    if not isinstance(window, dict):
        return (term, *window)[:-1]
    # Write first, then read: XLA updates in place only if nothing needs the old ring.
    size = len(window["ring"])
    terms = ring.write(window["ring"], term, index % size)
    oldest = term
    for width in np.setdiff1d(widths, 0):
        terms, found = ring.read(terms, (index - width) % size)
        oldest = jnp.where(widths == width, found, oldest)
    return {"ring": terms, "sum": window["sum"] + (term - oldest)}
