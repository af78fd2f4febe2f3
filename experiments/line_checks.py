"""Judges of a saturated line of single exponential machines, which share no code with jaxpa."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve


@functools.cache
def throughput(rates: tuple[int, ...], buffers: tuple[int, ...]) -> float:
    """By a chain whose state is the parts that each machine but the last has finished and the next has not."""
    last, states = len(buffers), [(0,) * len(buffers)]
    places, moves = {states[0]: 0}, []
    for i, state in enumerate(states):
        blocked = False
        for j in reversed(range(last + 1)):
            blocked = j < last and state[j] > buffers[j] + 1 - blocked
            if not blocked and (j == 0 or state[j - 1]):
                after = tuple(n + (k == j) - (k == j - 1) for k, n in enumerate(state))
                if places.setdefault(after, len(states)) == len(states):
                    states.append(after)
                moves += [(rates[j], places[after], i), (-rates[j], i, i)]
    flows, *ends = zip(*moves, strict=True)
    balance = sparse.vstack([np.ones((1, len(states))), sparse.csr_array((flows, ends))[1:]], "csc")
    law = spsolve(balance, np.eye(1, len(states))[0])
    return rates[-1] * law[[state[-1] > 0 for state in states]].sum()


def best_move(means: Sequence[float], places: Sequence[int]) -> tuple[bool, str]:
    """Whether no move of one place raises the throughput significantly, at 5% for all moves together.

    It takes a plain simulator, which needs the `peers` extra, and two million parts for each move on common draws.
    """
    from .benchmark.peers.allocation import departures

    units = np.eye(len(places), dtype=int)
    moves = [(i, j) for i, j in itertools.permutations(range(len(places)), 2) if places[i]]
    designs = [np.array(places), *(places - units[i] + units[j] for i, j in moves)]
    marks, random, spans = np.array([500, 4500]), np.random.default_rng(1), []
    for _ in range(16):
        draws = random.standard_exponential((marks[-1], len(means), 32), np.float32)
        spans.append(
            [np.diff(departures(draws, np.array(means), each, marks), axis=0)[0] for each in designs]
        )
    own, *others = np.hstack(spans)
    gains = (own - others) / own.mean()
    scores = gains.mean(axis=1) / stats.sem(gains, axis=1)
    k, critical = int(np.argmax(scores)), stats.t.isf(0.05 / len(moves), len(own) - 1)
    remark = (
        f"of {len(moves)} moves the surest gains {gains[k].mean():+.3%}, or {scores[k]:+.1f} standard errors "
        f"against {critical:.1f}"
    )
    return bool(scores[k] <= critical), remark
