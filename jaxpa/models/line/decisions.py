"""One walk down a line serves both its path and the path's perturbations.

Given its decisions, such as which of two events came later, a walk is linear in the times. So each perturbation takes
the same walk, and follows the decisions of the nominal one (Tang, Chen and Han, eq. 2.4).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ...core.arrays import Real, Tree, Truth
from ...core.numerics import wins
from .. import rows
from ..rows import Row


def pick(condition: Truth, chosen: Tree, other: Tree) -> Tree:
    """As `jnp.where`, on trees, and at no cost if the condition is known to hold."""
    if condition is True:
        return chosen
    return jax.tree.map(lambda one, another: jnp.where(condition, one, another), chosen, other)


class Decisions:
    """Makes decisions and keeps them by name in `made`; or repeats those that are `known`."""

    def __init__(self, known: dict[str, Tree] | None = None) -> None:
        self.nominal = known is None
        self.made = {} if known is None else known

    def decide(self, name: str, test: Callable[[], Truth]) -> Truth:
        if self.nominal:
            self.made[name] = test()
        return self.made[name]

    def later(self, name: str, first: Real, second: Real) -> Real:
        return jnp.where(self.decide(name, lambda: wins(first, second)), first, second)

    def earlier(self, name: str, first: Real, second: Real) -> Real:
        return jnp.where(self.decide(name, lambda: wins(second, first)), first, second)

    def constant(self, value: Real) -> Real:
        """A number that no input moves."""
        return value if self.nominal else 0.0

    def count(self, happened: Truth) -> Real:
        return pick(happened, 1.0, 0.0) if self.nominal else 0.0

    def fold(
        self, name: str, function: Callable[..., tuple[Tree, tuple[Tree, ...]]], carry: Tree, *along: Row
    ) -> tuple[Tree, list[Row]]:
        """As `rows.fold`, of `function(decisions, carry, *items)`, with decisions for each place."""

        def at_place(carry: Tree, *items: Tree) -> tuple[Tree, tuple[Tree, ...]]:
            decisions = Decisions(None if self.nominal else items[-1])
            carry, results = function(decisions, carry, *items[: len(along)])
            return carry, (*results, decisions.made if self.nominal else {})

        known = () if self.nominal else (self.made[name],)
        carry, (*results, made) = rows.fold(at_place, carry, *along, *known)
        if self.nominal:
            self.made[name] = made
        return carry, results
