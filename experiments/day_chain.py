"""A day's exact service levels, from the forward equations of its Markov chain. It shares no code with jaxpa.

A state is the number in service and the number waiting. A cut in staff does not preempt, so the first may exceed the
staff. The day starts empty, and the staff of its last period stay on.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.stats import poisson

Staff = tuple[int, ...]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def _after(rates: sparse.csr_array, vector: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
    """exp(`rates` × `time`) `vector`, and its integral over that time, by uniformization."""
    fastest = -rates.diagonal().min()
    counts = np.arange(poisson.isf(1e-12, fastest * time) + 1)
    end, integral = np.zeros((2, len(vector)))
    for exactly, more in zip(
        poisson.pmf(counts, fastest * time), poisson.sf(counts, fastest * time), strict=True
    ):
        end += exactly * vector
        integral += more / fastest * vector
        vector = vector + rates @ vector / fastest
    return end, integral


class Day:
    """Periods of one `duration`, with exponential `service` and `patience` of these means, and at most `most` staff."""

    def __init__(
        self,
        rates: Sequence[float],
        duration: float,
        service: float,
        patience: float,
        limit: float,
        most: int,
    ) -> None:
        self.rates, self.duration, self.limit, self.most = rates, duration, limit, most
        self.service, self.patience = service, patience
        crowd = max(rates) * patience  # the mean queue if nobody were served
        self.longest = math.ceil(crowd + 6 * math.sqrt(crowd)) + 4
        self.busy, self.waiting = np.indices((most + 1, self.longest + 1)).reshape(2, -1)
        self._period, self._prospects = functools.cache(self._period), functools.cache(self._prospects)

    def _moves(
        self, busy: np.ndarray, waiting: np.ndarray, staff: int, rates: np.ndarray
    ) -> sparse.csr_array:
        """From each state to that of `busy` and `waiting`, once the free staff have taken whom they can."""
        taken = np.clip(staff - busy, 0, waiting)
        targets = (busy + taken) * (self.longest + 1) + np.minimum(waiting - taken, self.longest)
        (sources,) = np.nonzero(rates)
        return sparse.csr_array((rates[sources], (sources, targets[sources])), shape=(len(rates),) * 2)

    def _shift(self, staff: int) -> sparse.csr_array:
        return self._moves(self.busy, self.waiting, staff, np.ones(len(self.busy)))

    def _generator(self, staff: int, rate: float) -> sparse.csr_array:
        moves = (
            self._moves(self.busy, self.waiting + 1, staff, np.full(len(self.busy), rate))
            + self._moves(self.busy - 1, self.waiting, staff, self.busy / self.service)
            + self._moves(self.busy, self.waiting - 1, staff, self.waiting / self.patience)
        )
        return (moves - sparse.diags_array(moves.sum(axis=1))).tocsr()

    def _last_moments(self) -> np.ndarray:
        """The times left in a period at which those arrivals are sampled whose wait may reach into the next."""
        return self.limit * (1 + _NODES) / 2

    def _period(self, staff: Staff) -> np.ndarray:
        """Of the last in `staff`: the time in each state before its last moments, the law at each, and at its end."""
        start = self._period(staff[:-1])[-1] if staff[:-1] else np.eye(1, len(self.busy))[0]
        forward = self._generator(staff[-1], self.rates[len(staff) - 1]).T.tocsr()
        late, spent = _after(forward, start @ self._shift(staff[-1]), self.duration - self.limit)
        laws = [_after(forward, late, self.limit - left)[0] for left in (*self._last_moments(), 0)]
        return np.array([spent, *laws])

    def _prospects(self, staff: int, following: int) -> np.ndarray:
        """The chance of a start within the limit, by the state that an arrival finds: early, and at each last moment.

        It is the last in line of a chain without arrivals, so it has started once nobody waits.
        """

        def last_in_line(staff: int) -> sparse.csr_array:
            gives_up = (self.waiting > 0) / self.patience
            own = self._moves(self.busy, self.waiting - 1, staff, gives_up)
            return self._generator(staff, 0.0) - own

        now, then, started = last_in_line(staff), last_in_line(following), 1.0 * (self.waiting == 0)
        chances = [_after(now, started, self.limit)[0]]
        for left in self._last_moments():
            at_change = self._shift(following) @ _after(then, started, self.limit - left)[0]
            chances.append(_after(now, at_change, left)[0])
        joins = self._moves(self.busy, self.waiting + 1, staff, np.ones(len(self.busy)))
        return (joins @ np.array(chances).T).T

    def level(self, staff: Staff, following: int) -> float:
        """The service level in the last period of `staff`, if the next has `following`."""
        served = (self._period(staff)[:-1] * self._prospects(staff[-1], following)).sum(axis=1)
        return float(served @ np.append(1, self.limit * _WEIGHTS / 2) / self.duration)

    def levels(self, staff: Staff) -> Iterator[float]:
        return (self.level(staff[: p + 1], following) for p, following in enumerate((*staff[1:], staff[-1])))

    def steady_level(self, rate: float, staff: int) -> float:
        """Erlang-A: the level if this rate and this staff lasted for ever."""
        reached = (self.busy == staff) | ((self.busy < staff) & (self.waiting == 0))
        leaving = (self.busy / self.service + self.waiting / self.patience)[reached][1:]
        weights = np.cumprod([1, *rate / leaving])
        return float(weights @ self._prospects(staff, staff)[0][reached] / weights.sum())

    def raised(self, staff: Staff, targets: Sequence[float]) -> Staff:
        """With one more at a time in the first period that misses its target, until none does."""
        for p, level in enumerate(self.levels(staff)):
            if level < targets[p]:
                return self.raised((*staff[:p], staff[p] + 1, *staff[p + 1 :]), targets)
        return staff

    def staffings(self, targets: Sequence[float], total: int) -> list[Staff]:
        """All that meet the `targets` with at most `total` staff.

        More staff never lower a level, so a period needs at least what it needs with the most in all others.
        """
        counts, found = range(1, self.most + 1), [()]
        floors = [
            next(n for n in counts if self.level((*[self.most] * p, n), self.most) >= target)
            for p, target in enumerate(targets)
        ]
        for p, floor in enumerate(floors):
            spare = total - sum(floors[p + 1 :])
            found = [(*staff, n) for staff in found for n in counts if floor <= n <= spare - sum(staff)]
        return [staff for staff in found if np.greater_equal([*self.levels(staff)], targets).all()]
