"""A continuous-time Markov chain, given by its events."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from ..core.arrays import Real, Tree, Truth
from ..core.tree import Node

Share = Real | Truth  # of a rate: from 0 to 1, or a truth value for all or nothing


class Jumps(Node):
    """All that the solver needs of a chain: its events, with their rates and their effects."""

    def init(self) -> Tree:
        """The first state, of whole numbers."""
        raise NotImplementedError

    def rates(self) -> Sequence[Real]:
        """The highest rate of each event."""
        raise NotImplementedError

    def enabled(self, state: Tree) -> Sequence[Share]:
        """For each event, the share of its rate that acts in `state`: a truth value, or 0 to 1."""
        raise NotImplementedError

    def move(self, state: Tree, fired: Sequence[Real]) -> Tree:
        """What follows `state` after the one event, or none, that `fired` marks with a 1."""
        raise NotImplementedError

    def observe(self, state: Tree) -> dict[str, Tree]:
        """The outputs in `state`, whose long-run means the metrics are made of."""
        raise NotImplementedError

    def size(self, state: Tree) -> Real:
        """The distance of `state` from the first. The exact solver cuts the chain off where it is large."""
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(self.init()), strict=True)
        return sum(jnp.abs(now - first) for now, first in pairs)
