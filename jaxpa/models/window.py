"""The sum of a sequence's last few terms, as a finite buffer needs. It is linear in the terms."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..core.arrays import Real, Tree, Truth, Whole
from ..xla import ring
from ..xla.hints import once
from . import rows

__all__ = ["empty", "push", "total"]

_SHIFTED = 4  # wider windows keep a ring and a running sum, so a step's cost does not grow with them

Widths = int | Int[np.ndarray, " place"]


def empty(widths: Widths) -> Tree:
    """A window of zeros, to keep in a model's state.

    Args:
        widths: How many terms it sums, or an array of such counts for a long row of windows.

    Returns:
        The window.

    Example:
        >>> float(pa.kit.window.total(3, pa.kit.window.empty(3)))
        0.0
    """
    widest, zero = int(np.max(widths)), jnp.zeros(np.shape(widths))
    if widest <= _SHIFTED:
        return (zero,) * widest  # the sum, then the terms that stay for the next sum, the newest first
    return {"ring": jnp.zeros((widest + 1, *zero.shape)), "sum": zero}


def total(widths: Widths | Real, window: Tree) -> Real:
    """The sum of the terms in a window.

    Args:
        widths: As given to `push`.
        window: The window.

    Returns:
        The sum.

    Example:
        >>> window = pa.kit.window.push(3, pa.kit.window.empty(3), 5.0, 0)
        >>> float(pa.kit.window.total(3, window))
        5.0
    """
    if isinstance(window, dict):
        return window["sum"]
    return window[0] if window else jnp.zeros(np.shape(widths))


def push(widths: Widths | Real, window: Tree, term: Real, index: Whole) -> Tree:
    """Add a term to a window, and drop its oldest. Call it once in every step.

    Args:
        widths: As given to `empty`, or less. They may be a model's data, but stay the same throughout a run.
        window: The window.
        term: The new term.
        index: The step's number, `draws["index"]`.

    Returns:
        The next window.

    Example:
        >>> window = pa.kit.window.empty(2)
        >>> for index, term in enumerate([1.0, 2.0, 4.0]):
        ...     window = pa.kit.window.push(2, window, term, index)
        >>> float(pa.kit.window.total(2, window))
        6.0
    """
    if not isinstance(window, dict):
        recent = (term, *window[1:])
        inside = [_if_inside(x, age < widths) for age, x in enumerate(recent)]
        return (sum(inside[1:], inside[0]), *recent)[: len(window)]
    # Write first, then read: XLA updates in place only if nothing needs the old ring.
    size = len(window["ring"])
    terms = ring.write(window["ring"], term, index % size)
    oldest = term
    if isinstance(widths, jax.Array):
        slots = index % size - widths.astype(int)
        terms, oldest = ring.read(terms, once(jnp.where(slots < 0, slots + size, slots)))
    else:
        for width in np.setdiff1d(widths, 0):
            terms, found = ring.read(terms, (index - width) % size)
            oldest = jnp.where(widths == width, found, oldest)
    return {"ring": terms, "sum": window["sum"] + (term - oldest)}


def _if_inside(term: Real, inside: Truth) -> Real:
    if isinstance(inside, jax.Array):
        return rows.where(rows.align(inside, jnp.asarray(term)) if inside.ndim else inside, term, 0.0)
    return term if np.all(inside) else jnp.where(inside, term, 0)
