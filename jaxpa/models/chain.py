"""Uniformized continuous-time Markov chains: the form that the potential estimator works on."""

import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from ..core import limits
from ..core.errors import InputError, check_names, check_real, check_whole, traced, unknown
from ..core.tree import Real, Tree, static
from ..distributions import Uniform
from ..xla.hints import once
from .base import Draws, Model, Outputs, Part, Ratio, Sources, check_parts

State = Mapping[str, Real]
_FEW_EVENTS = 16  # with many more, storing which one fired costs more than it saves
_RESERVED = ("fired", "renewal", "runs", "steps")


def _as_number(share: Real) -> Real:
    """Sums and products of 0 and 1 are cheaper than truth values, which XLA packs into bytes."""
    return jnp.where(share, 1.0, 0.0) if jnp.result_type(share) == jnp.bool_ else share


class JumpModel(Model):
    """A chain given by its events. A step picks one in proportion to its rate, and fires it if enabled."""

    unit: ClassVar[str] = "transitions"

    def rates(self) -> Sequence[Real]:
        raise NotImplementedError

    def enabled(self, state: Tree) -> Sequence[Real]:
        """For each event, the share of its rate that acts in `state`: a truth value, or 0 to 1."""
        raise NotImplementedError

    def move(self, state: Tree, fired: Sequence[Real]) -> Tree:
        """The state after the one event, or none, that `fired` marks with a 1."""
        raise NotImplementedError

    def observe(self, state: Tree) -> Outputs:
        raise NotImplementedError

    def size(self, state: Tree) -> Real:
        """The distance from the first state. The exact solver cuts the chain off where it is large."""
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(self.init()), strict=True)
        return sum(jnp.abs(now - first) for now, first in pairs)

    def congestion(self, state: Tree) -> Real:
        return self.size(state)

    def sources(self) -> Sources:
        return {"event": Uniform(low=0.0, high=1.0)}

    def rare_chances(self) -> dict[str, float]:
        rates = [float(rate) for rate in self.rates() if rate > 0]
        return {"the chain's slowest event": min(rates) / sum(rates)}

    def bias(self, method: str, metric: str, path: str) -> str | None:
        if method in ("ipa", "autodiff", "smoothed"):
            return (
                "a small change in a rate leaves almost every path of the chain as it was, so the pathwise "
                "derivative of a count is zero; the true one comes from the few paths that jump"
            )
        return None

    def _fired(self, state: Tree, draws: Draws) -> list[Real]:
        rates = self.rates()
        edges = [0.0, *itertools.accumulate(rates)]
        point = draws["event"] * edges[-1]
        return [
            (point >= low)
            & ((point < high) & on if jnp.result_type(on) == jnp.bool_ else point < low + rate * on)
            for low, high, rate, on in zip(edges, edges[1:], rates, self.enabled(state), strict=False)
        ]

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        fired = tuple(_as_number(hit) for hit in self._fired(state, draws))
        fired = once(fired) if len(fired) <= _FEW_EVENTS else fired
        new = once(self.move(state, fired))
        return new, self.observe(new) | {"renewal": self.size(new) == 0, "fired": fired}

    def scores(self, state: Tree, fired: Sequence[Real]) -> list[Real]:
        """By hand: the derivative of this transition's log probability in each rate (Wang and Zheng)."""
        rates, unused = self.rates(), [1.0 - _as_number(on) for on in self.enabled(state)]
        idle = sum(rate * share for rate, share in zip(rates, unused, strict=True))
        loop, shared = (1 - sum(fired)) / jnp.where(idle > 0, idle, 1.0), 1 / sum(rates)
        return [
            hit * (1 / jnp.where(rate > 0, rate, 1.0)) + loop * share - shared
            for rate, hit, share in zip(rates, fired, unused, strict=True)
        ]

    def log_likelihood(self, state: Tree, draws: Draws) -> Real:
        """The log probability of this transition. All self-loops count as one."""
        fired, total = self._fired(state, draws), sum(self.rates())
        acting = [rate * on for rate, on in zip(self.rates(), self.enabled(state), strict=True)]
        taken = sum(jnp.where(hit, rate, 0.0) for hit, rate in zip(fired, acting, strict=True))
        return jnp.log(jnp.where(reduce(operator.or_, fired), taken, total - sum(acting)) / total)


class Event(Part):
    """Something that happens at `rate` in a `MarkovChain`.

    `change` gives what is added to some of the state's variables: a dict, or a function of the state that
    returns one. `when(state)` is a truth value, or the share of `rate`, from 0 to 1, that acts there.
    """

    name: str = static()
    rate: Real
    change: Any = static()
    when: Callable[[State], Real] | None = static(default=None)

    def check(self) -> None:
        check_real("rate", self.rate, above=0)
        if isinstance(self.change, Mapping):
            self._set("change", tuple(self.change.items()))

    def changes(self, state: State) -> Mapping[str, Real]:
        return self.change(state) if callable(self.change) else dict(self.change)


def _share(value: Real) -> Real:
    """Rounding leaves 1 - 5 / 5 a hair from zero, which would open a way to states that do not exist."""
    if jnp.result_type(value) == jnp.bool_:
        return value
    value = 1.0 * jnp.asarray(value)
    whole = jnp.round(value)
    return jnp.where(jnp.abs(value - whole) < 8 * jnp.finfo(value.dtype).eps, whole, value)


class MarkovChain(JumpModel):
    """A user's own chain. `initial` maps each variable to a whole number; cycles restart there.

    `cost(state)` returns a number, or a dict of them, whose long-run means are the metrics. The functions
    must be written with `jax.numpy`.
    """

    initial: Any = static()
    events: tuple[Event, ...]
    cost: Callable[[State], Any] = static()

    def check(self) -> None:
        check_parts("events", self.events, Event, limits.EVENTS)
        check_names("event", [event.name for event in self.events])
        start = {
            name: check_whole(name, value, -(2**24), 2**24) for name, value in dict(self.initial).items()
        }
        self._set("initial", tuple(start.items()))
        for name in self._costs(self.init()):
            if name in _RESERVED:
                raise InputError(f"cost returns {name!r}, a name that the chain uses itself; rename it")
        for event, share in zip(self.events, self.enabled(self.init()), strict=True):
            for name in event.changes(self.init()):
                if name not in start:
                    raise unknown(f"variable in event {event.name!r}:", name, start)
            if not traced(share) and not 0 <= share <= 1:
                raise InputError(
                    f"`when` of event {event.name!r} gives {share}; scale it to 0..1 and raise the rate"
                )

    def init(self) -> Tree:
        return {name: float(value) for name, value in self.initial}

    def rates(self) -> Sequence[Real]:
        return [event.rate for event in self.events]

    def enabled(self, state: Tree) -> Sequence[Real]:
        return [True if event.when is None else _share(event.when(state)) for event in self.events]

    def move(self, state: Tree, fired: Sequence[Real]) -> Tree:
        new = dict(state)
        for event, hit in zip(self.events, fired, strict=True):
            for name, amount in event.changes(state).items():
                new[name] += jnp.where(hit > 0, amount, 0)
        return new

    def _costs(self, state: Tree) -> Outputs:
        cost = self.cost(state)
        return dict(cost) if isinstance(cost, Mapping) else {"cost": cost}

    def observe(self, state: Tree) -> Outputs:
        # A share above 1 would spill into the next event's slot. No check can see every state beforehand.
        shares = [share for share in self.enabled(state) if jnp.result_type(share) != jnp.bool_]
        sound = reduce(operator.and_, [(share >= 0) & (share <= 1) for share in shares], True)
        return {name: jnp.where(sound, value, jnp.nan) for name, value in self._costs(state).items()}

    def metrics(self) -> dict[str, Ratio]:
        return {name: Ratio(name) for name in self._costs(self.init())}
