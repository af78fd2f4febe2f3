"""Cutting an infinite chain off far enough out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core import limits
from ..core.errors import InputError, Unstable
from .chain import Chain, TooManyStates
from .jumps import Jumps

_FIRST_CUTOFF, _SECOND_CUTOFF = 6, 10
_LARGEST_CUTOFF = 5000
_WORST_ACCEPTED = 0.02
_HOPELESS_EDGE = 3e-3  # with this much probability at the largest cutoff that fits, do not wait to find out

Values = dict[str, Float[np.ndarray, " value_and_derivatives"]]  # by metric


class Solution(NamedTuple):
    chain: Chain
    values: Values
    error: float  # relative, from the cutoff


def _tail_weight(chain: Chain) -> float:
    """A derivative's error goes like this."""
    return max(chain.edge_mass, 1e-300) * chain.cutoff**2


def _relative_change(old: Values, new: Values, scales: Float[np.ndarray, " parameter"]) -> float:
    change = 0.0
    for name, row in new.items():
        size = np.abs(row) + 1e-2 * abs(row[0]) * np.append(0, 1 / scales) + 1e-12
        change = max(change, np.nan_to_num(np.abs(row - old[name]) / size).max())
    return change


def _room(narrow: Chain, wide: Chain) -> float:
    """How much further the cutoff can rise within the limit on states. Raises if that cannot be enough."""
    dimension = math.log(len(wide.states) / len(narrow.states)) / math.log(wide.cutoff / narrow.cutoff)
    room = wide.cutoff * ((0.9 * limits.EXACT_STATES / len(wide.states)) ** (1 / max(dimension, 1)) - 1)
    decay = min(max(wide.edge_mass, 1e-300) / max(narrow.edge_mass, 1e-300), 1)
    last_edge = wide.edge_mass * decay ** (max(room, 0) / (wide.cutoff - narrow.cutoff))
    if room < wide.cutoff and last_edge > _HOPELESS_EDGE:
        raise TooManyStates
    return room


def converge(
    model: Jumps,
    measure: Callable[[Chain], Values],
    scales: Float[np.ndarray, " parameter"],
    tolerance: float,
) -> Solution:
    """Raise the cutoff until the error, judged from the last change and the tail's decay, is small.

    `scales` are the sizes of the parameters in which `measure` takes derivatives.
    """
    chain = Chain(model, _FIRST_CUTOFF)
    values, cutoff, error = measure(chain), _SECOND_CUTOFF, math.inf
    piles_up = False
    while error > tolerance and not chain.complete:
        if cutoff > _LARGEST_CUTOFF:
            message = "the chain's tail does not die out, so it is unstable or nearly so; lower the load"
            reason = f"its chain piles up at every cutoff up to {chain.cutoff:,}"
            raise Unstable(message, reason) if piles_up else InputError(message)
        try:
            wider = Chain(model, cutoff)
        except TooManyStates:
            if error > _WORST_ACCEPTED:
                raise
            break
        better, shrink = measure(wider), _tail_weight(wider) / _tail_weight(chain)
        error = math.inf
        if shrink < 1:
            error = 2 * _relative_change(values, better, scales) * shrink / (1 - shrink)
        needed = math.inf
        if 0 < error < math.inf:
            needed = (cutoff - chain.cutoff) * math.log(0.7 * tolerance / error) / math.log(shrink)
        room = _room(chain, wider)
        # However slowly a stable chain's tail falls, a wider cutoff thins it. An unstable one's law may overflow.
        if math.isfinite(wider.edge_mass + chain.edge_mass):
            piles_up = wider.edge_mass > max(0.9 * chain.edge_mass, 1 / cutoff)
        chain, values = wider, better
        cutoff += math.ceil(max(min(needed, 0.6 * cutoff, room), 2))
        if room < 2 and tolerance < error <= _WORST_ACCEPTED:
            break
    return Solution(chain, values, 0.0 if chain.complete else error)
