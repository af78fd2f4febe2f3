"""A user's own Markov chain, from a list of events."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp

from ..core import limits
from ..core.arrays import Real, Tree
from ..core.errors import InputError, check_names, check_real, check_whole, traced, unknown
from ..core.tree import static
from ..solvers.jumps import Share
from .base import Outputs, Part, Ratio, check_parts
from .jump import JumpModel

State = Mapping[str, Real]
_RESERVED = ("fired", "renewal", "runs", "steps")


class Event(Part):
    """Something that happens in a `MarkovChain`.

    Args:
        name: What it is called in paths, such as `events.repair.rate`.
        rate: Its highest rate.
        change: What is added to some of the state's variables: a dict, or a function of the state that returns one.
        when: A function of the state that gives a truth value, or the share of `rate`, from 0 to 1, that acts
            there. By default all of it always does.

    Example:
        >>> repair = pa.Event(name="repair", rate=1.0, change={"broken": -1}, when=lambda s: s["broken"] > 0)
        >>> repair.changes({"broken": 2})
        {'broken': -1}
    """

    name: str = static()
    rate: Real
    change: Any = static()  # a dict is kept as its items, which can be hashed
    when: Callable[[State], Share] | None = static(default=None)

    def check(self) -> None:
        check_real("rate", self.rate, above=0)
        if isinstance(self.change, Mapping):
            self._set("change", tuple(self.change.items()))

    def changes(self, state: State) -> Mapping[str, Real]:
        """What the event adds to the variables of `state`."""
        return self.change(state) if callable(self.change) else dict(self.change)


def _share(value: Share) -> Share:
    """Rounding leaves 1 - 5 / 5 a hair from zero, which would open a way to states that do not exist."""
    if jnp.result_type(value) == jnp.bool_:
        return value
    value = 1.0 * jnp.asarray(value)
    whole = jnp.round(value)
    return jnp.where(jnp.abs(value - whole) < 8 * jnp.finfo(value.dtype).eps, whole, value)


class MarkovChain(JumpModel):
    """A continuous-time Markov chain of your own. Its functions must be written with `jax.numpy`.

    Args:
        initial: A dict of each variable's first value, a whole number. Cycles restart there.
        events: The `Event`s that change the variables.
        cost: A function of the state that returns a number, or a dict of them, whose long-run means are the metrics.

    Example:
        >>> machine = pa.MarkovChain(
        ...     initial={"broken": 0},
        ...     events=[
        ...         pa.Event(name="failure", rate=1.0, change={"broken": 1}, when=lambda s: s["broken"] == 0),
        ...         pa.Event(name="repair", rate=4.0, change={"broken": -1}, when=lambda s: s["broken"] == 1),
        ...     ],
        ...     cost=lambda s: s["broken"],
        ... )
        >>> round(pa.estimate(machine, method="exact").metrics["cost"].mean, 3)
        0.2
    """

    initial: Any = static()  # a dict, kept as its items, which can be hashed
    events: tuple[Event, ...]
    cost: Callable[[State], Share | Mapping[str, Share]] = static()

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

    def enabled(self, state: Tree) -> Sequence[Share]:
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
