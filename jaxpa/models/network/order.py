"""The order of the classes in first-come first-served queues, as the digits of a few whole numbers.

Each replication would write to another place of a ring, which does not vectorize. Adding a digit, and dropping the
lowest, do.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...core.arrays import Real, Truth
from ...distributions.selection import pick
from ...xla.hints import once
from .. import rows
from ..rows import Row

_EXACT_BITS = 52


class _Order(NamedTuple):
    lengths: Row  # of each queue that is kept
    words: Row  # queue by queue. The lowest digit of the first is the head


def _two_to(power: Real) -> Real:
    """Exactly, as `exp2` is not."""
    exponent = lax.bitcast_convert_type(jnp.asarray(power + (2.0**52 + 1023), jnp.float64), jnp.uint64)
    return lax.bitcast_convert_type(exponent << 52, jnp.float64)


class Queues:
    """Station s keeps at least `rooms[s]` digits, each below `base`. A station of -1 is none."""

    def __init__(self, rooms: Sequence[int], base: int) -> None:
        self.bits = max((base - 1).bit_length(), 1)
        self.digits = _EXACT_BITS // self.bits  # in a word
        self.kept = [s for s, room in enumerate(rooms) if room]
        self.sizes = [math.ceil(rooms[s] / self.digits) for s in self.kept]
        self.firsts = [0, *itertools.accumulate(self.sizes)][:-1]
        self.stations, self.words = len(rooms), sum(self.sizes)

    def start(
        self, waiting: Sequence[Sequence[int]], row: Callable[[Sequence[float]], Row]
    ) -> _Order | tuple[()]:
        if not self.words:
            return ()
        words = [
            sum(digit << self.bits * i for i, digit in enumerate(waiting[s][first : first + self.digits]))
            for s, size in zip(self.kept, self.sizes, strict=True)
            for first in range(0, size * self.digits, self.digits)
        ]
        return _Order(row([len(waiting[s]) for s in self.kept]), row(words))

    def _of(self, values: Sequence[float], station: Real) -> Real:
        """A kept queue's value, and -1 for any other station."""
        known = dict(zip(self.kept, values, strict=True))
        return pick([float(known.get(s, -1)) for s in range(-1, self.stations)], station + 1)

    def push(self, order: _Order, station: Real, digit: Real) -> tuple[_Order, Truth]:
        """Also returns whether the queue was full, so that the digit is lost."""
        queue = self._of(range(len(self.kept)), station)
        length = once(rows.at(order.lengths, queue))
        word = jnp.floor((length + 0.5) * (1 / self.digits))
        fits = word < self._of(self.sizes, station)
        value = digit * _two_to(self.bits * (length - word * self.digits))
        place, value = once((jnp.where(fits, self._of(self.firsts, station) + word, -1.0), value))
        marked, values = rows.one_at(place, order.words), rows.spread(value, order.words)
        words = rows.each(lambda word, marked, value: word + marked * value, order.words, marked, values)
        lengths = rows.each(
            jnp.add, order.lengths, rows.one_at(once(jnp.where(fits, queue, -1.0)), order.lengths)
        )
        return once(_Order(lengths, words)), (queue >= 0) & ~fits

    def pop(self, order: _Order, station: Real) -> tuple[_Order, Real]:
        """Also returns the head's digit, or -1 if there is none."""
        base = 2.0**self.bits

        def rest(word: Real) -> Real:
            return jnp.floor(word * (1 / base))

        def lowest(word: Real) -> Real:
            return word - base * rest(word)

        def shifted(word: Real, above: Real, popped: Real, queue: Real, weight: Real) -> Real:
            return jnp.where(popped == queue, rest(word) + lowest(above) * weight, word)

        queue = self._of(range(len(self.kept)), station)
        queue = once(jnp.where(rows.at(order.lengths, queue) > 0, queue, -1.0))
        head = jnp.where(queue >= 0, lowest(rows.at(order.words, self._of(self.firsts, station))), -1.0)
        queues = np.repeat(np.arange(float(len(self.kept))), self.sizes).tolist()
        weights = [base ** (self.digits - 1) * (i + 1 < size) for size in self.sizes for i in range(size)]
        moving = order.words, rows.ahead(order.words, 0.0), rows.spread(queue, order.words)
        words = rows.each(shifted, *moving, *(rows.like(each, order.words) for each in (queues, weights)))
        return _Order(rows.each(jnp.subtract, order.lengths, rows.one_at(queue, order.lengths)), words), head
