"""Uniformized continuous-time Markov chains: the form that the potential estimator works on."""

import itertools
import operator
from collections.abc import Sequence
from functools import reduce
from typing import ClassVar, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arrays import Real, Tree, Truth
from ..core.traits import traits
from ..distributions.bounded import Uniform
from ..solvers.jumps import Jumps, Share
from ..xla.hints import once
from .base import Draws, Model, Outputs, Sources

_FEW_EVENTS = 16  # with many more, storing which one fired costs more than it saves


def _as_number(share: Share) -> Real:
    """Sums and products of 0 and 1 are cheaper than truth values, which XLA packs into bytes."""
    return jnp.where(share, 1.0, 0.0) if jnp.result_type(share) == jnp.bool_ else cast(Real, share)


class JumpModel(Model, Jumps):
    """A chain given by its events. A step picks one in proportion to its rate, and fires it if enabled.

    Subclass it, declare the fields, and write `init`, `rates`, `enabled`, `move`, `observe` and `metrics`.
    Gradients in the rates then come from the potential estimator, and a small chain can be solved exactly.

    Example:
        >>> class Machine(pa.kit.JumpModel):
        ...     failure: float
        ...     repair: float
        ...     def init(self):
        ...         return 0.0
        ...     def rates(self):
        ...         return [self.failure, self.repair]
        ...     def enabled(self, broken):
        ...         return [broken == 0, broken == 1]
        ...     def move(self, broken, fired):
        ...         return broken + fired[0] - fired[1]
        ...     def observe(self, broken):
        ...         return {"broken": broken}
        ...     def metrics(self):
        ...         return {"broken": pa.Ratio("broken")}
        >>> round(pa.estimate(Machine(failure=1.0, repair=4.0), method="exact").metrics["broken"].mean, 3)
        0.2
    """

    unit: ClassVar[str] = "transitions"
    scored_by_rates: ClassVar[bool] = True

    def as_chain(self) -> "JumpModel":
        return self

    def congestion(self, state: Tree) -> Real:
        """The size of `state`."""
        return self.size(state)

    def sources(self) -> Sources:
        """One uniform number, which picks the event."""
        return {"event": Uniform(low=0.0, high=1.0)}

    def rate_row(self) -> Float[Array, " event"] | None:
        """The `rates` as one array, if the chain has a `step` on arrays, which then gives the output "scores" too."""
        return None

    def rare_chances(self) -> dict[str, float]:
        """That of the slowest event."""
        rates = [float(rate) for rate in self.rates() if rate > 0]
        return {"the chain's slowest event": min(rates) / sum(rates)}

    def bias(self, method: str, metric: str, path: str) -> str | None:
        if traits(method).pathwise:
            return (
                "a small change in a rate leaves almost every path of the chain as it was, so the pathwise "
                "derivative of a count is zero; the true one comes from the few paths that jump"
            )
        return None

    def _fired(self, state: Tree, draws: Draws) -> list[Truth]:
        """Each event has a slot as wide as its rate, and fires if the draw falls in the enabled share of it."""
        rates = self.rates()
        edges = [0.0, *itertools.accumulate(rates)]
        point = draws["event"] * edges[-1]
        fired = []
        for low, high, rate, on in zip(edges, edges[1:], rates, self.enabled(state), strict=False):
            if jnp.result_type(on) == jnp.bool_:
                fired.append((point >= low) & ((point < high) & on))
            else:
                fired.append((point >= low) & (point < low + rate * on))
        return fired

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        fired = tuple(_as_number(hit) for hit in self._fired(state, draws))
        fired = once(fired) if len(fired) <= _FEW_EVENTS else fired
        new = once(self.move(state, fired))
        return new, self.observe(new) | {"renewal": self.size(new) == 0, "fired": fired}

    def scores(self, state: Tree, fired: Sequence[Real]) -> list[Real]:
        """By hand: the derivative of a transition's log probability in each rate (Wang and Zheng).

        It starts from `state`, and `fired` marks its event, if any, with a 1.
        """
        rates, unused = self.rates(), [1.0 - _as_number(on) for on in self.enabled(state)]
        idle = sum(rate * share for rate, share in zip(rates, unused, strict=True))
        loop, shared = (1 - sum(fired)) / jnp.where(idle > 0, idle, 1.0), 1 / sum(rates)
        return [
            hit * (1 / jnp.where(rate > 0, rate, 1.0)) + loop * share - shared
            for rate, hit, share in zip(rates, fired, unused, strict=True)
        ]

    def log_likelihood(self, state: Tree, draws: Draws) -> Real:
        """The log probability of the transition that `draws` picks from `state`. All self-loops count as one."""
        fired, total = self._fired(state, draws), sum(self.rates())
        acting = [rate * on for rate, on in zip(self.rates(), self.enabled(state), strict=True)]
        taken = sum(jnp.where(hit, rate, 0.0) for hit, rate in zip(fired, acting, strict=True))
        return jnp.log(jnp.where(reduce(operator.or_, fired), taken, total - sum(acting)) / total)


def scored(model: Model) -> JumpModel:
    """For type checkers: a model that is `scored_by_rates` has a chain's `rates`, `scores` and `log_likelihood`."""
    return cast(JumpModel, model)
