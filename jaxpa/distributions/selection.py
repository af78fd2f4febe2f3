"""One draw from one of many distributions, where each replication may choose another.

The members of a family share one evaluation of the quantile, at parameters that are picked first.
"""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..core import vectors
from ..core.arrays import Real, Tree
from ..core.inheritance import built_in
from ..core.numerics import floor_index
from ..xla.hints import once
from . import tables
from .base import Distribution
from .observed import Empirical
from .shifted import Shifted, unshifted

_FEW = 8  # up to here comparing is faster than indexing


def pick(values: Sequence[Real], which: Real) -> Real:
    """One of some numbers that all replications share, such as inputs or constants.

    Args:
        values: The numbers.
        which: A place among them, from 0, as a real number. It may differ between replications.

    Returns:
        `values[which]`.

    Example:
        >>> float(pa.kit.pick([5.0, 6.0, 7.0], 2.0))
        7.0
    """
    changes = [i for i in range(1, len(values)) if not _same(values[i], values[i - 1])]
    if len(changes) >= _FEW:
        return jnp.take(vectors.stack(values, float), floor_index(jnp.asarray(which, float)), mode="clip")
    found = values[0]
    for i in changes:
        found = jnp.where(which >= i, values[i], found)
    return found


def _same(one: Real, other: Real) -> bool:
    return one is other or (isinstance(one, int | float) and isinstance(other, int | float) and one == other)


def _families(times: Sequence[Distribution]) -> list[list[int]]:
    """A user's own distribution may hold anything, and so stands alone."""
    found: dict[Hashable, list[int]] = {}
    for i, time in enumerate(times):
        found.setdefault(jax.tree.structure(time) if built_in(type(time)) else i, []).append(i)
    return list(found.values())


def _has_stack(members: list[Distribution]) -> bool:
    return members[0]._tables_differ and built_in(type(members[0]))


def _table(members: list[Distribution]) -> Tree:
    first = members[0]
    if type(first) is Empirical:
        return jnp.concatenate([jnp.asarray(each.values) for each in members])  # type: ignore[attr-defined]
    if _has_stack(members):
        stacked = jax.tree.map(lambda *leaves: vectors.stack(leaves, float), *members)
        return jax.vmap(type(first).tabulate)(stacked)
    return first.tabulate()


def tabulate(times: Sequence[Distribution]) -> list[Tree]:
    """The work that all draws share."""
    times = list(map(unshifted, times))
    return [_table([times[i] for i in family]) for family in _families(times)]


def _family_quantile(
    times: Sequence[Distribution], family: list[int], table: Tree, which: Real, u: Real
) -> Real:
    members = [times[i] for i in family]
    # For each of the times, the member that stands in for it. Repeats cost `pick` nothing.
    nearest = np.maximum(np.searchsorted(family, range(len(times)), side="right") - 1, 0).tolist()

    def chosen(*values: Real) -> Real:
        return pick([values[k] for k in nearest], which)

    first = members[0]
    if type(first) is Empirical:
        logs = [each for each in members if isinstance(each, Empirical)]
        sizes = [float(len(each.values)) for each in logs]
        place = chosen(*np.cumsum([0.0, *sizes]).tolist()) + jnp.floor(u * chosen(*sizes))
        observed = once(jnp.take(table, floor_index(jnp.asarray(place)), mode="clip"))
        return chosen(*(each.scale for each in logs)) * observed
    if _has_stack(members):
        member = jnp.asarray(chosen(*map(float, range(len(members)))))
        table = jax.tree.map(lambda stack: tables.OneOf(stack, member), table)
    return (jax.tree.map(chosen, *members) if len(members) > 1 else first).quantile(u, table)


def quantile(times: Sequence[Distribution], shared: list[Tree], which: Real, u: Real) -> Real:
    """That of `times[which]`. `shared` is what `tabulate` gave. A plain `which` spares the other families."""
    shifts = [time.shift if isinstance(time, Shifted) else 0.0 for time in times]
    any_shifted, times = any(isinstance(time, Shifted) for time in times), list(map(unshifted, times))
    known = None if isinstance(which, jax.Array) else set(np.ravel(which).tolist())
    pairs = zip(_families(times), shared, strict=True)
    needed = [(family, table) for family, table in pairs if known is None or known.intersection(family)]

    def one(which: Real, u: Real) -> Real:
        found, *others = (_family_quantile(times, family, table, which, u) for family, table in needed)
        for (family, _), time in zip(needed[1:], others, strict=True):
            is_member = pick([float(i in family) for i in range(len(times))], which) > 0
            found = jnp.where(is_member, time, found)
        return found + pick(shifts, which) if any_shifted else found

    return jnp.vectorize(one)(jnp.asarray(which, float), u)
