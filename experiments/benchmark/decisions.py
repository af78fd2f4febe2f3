"""The parts that a search simulates to come within 0.1% of the best design of a line, against two other searches.

Each search has a best design so far at every budget. It has reached the goal at the least budget at which nine of ten
seeds hold a design within 0.1% on exact values. Warm-ups and pilots count. The peers get common draws, pay nothing
for a design that they have seen, and are given the run length that turns out best for them, which a user cannot know.
"""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

import jaxpa as pa

from .. import decisions as known
from ..common import table
from ..line_checks import throughput

Design = tuple[int, ...]  # the values of the parameters
Progress = list[tuple[int, Design]]  # the parts simulated so far, and the best design by then
_WARMUP = 100
_TRIALS = 150


class _Share(NamedTuple):
    """Some parameters that share a total. Cuts at any places of `spare` give a valid division of it."""

    count: int
    total: int
    least: int = 0

    @property
    def spare(self) -> int:
        return self.total - self.count * self.least

    def cut_at(self, cuts: Sequence[int]) -> Design:
        return tuple((self.least + np.diff([0, *sorted(cuts), self.spare])).tolist())

    def divisions(self) -> list[Design]:
        cuts = itertools.combinations_with_replacement(range(self.spare + 1), self.count - 1)
        return list(map(self.cut_at, cuts))


class _Problem(NamedTuple):
    title: str
    decision: Callable[[], known.Decision]
    shares: Sequence[_Share]
    line: Callable[[Design], tuple[Design, Design]]  # the rates and the buffers
    lengths: Sequence[int]  # of a trial of Optuna's


_PROBLEMS = (
    _Problem("six places", known.buffers, [_Share(4, 6)], lambda x: ((1,) * 5, x), (2**9, 2**10, 2**11)),
    _Problem(
        "rates and places",
        known.rates_and_buffers,
        [_Share(3, 20, least=1), _Share(2, 18)],
        lambda x: (x[:3], x[3:]),
        (2**11, 2**12, 2**13),
    ),
)


def _reached(problem: _Problem, seeds: Sequence[Progress]) -> float:
    """The least budget at which nine in ten of the seeds are within 0.1%."""
    enough, near = 0.999 * problem.decision().objective, {}
    events = sorted(
        (parts, i, order) for i, each in enumerate(seeds) for order, (parts, _) in enumerate(each)
    )
    for parts, at_once in itertools.groupby(events, lambda event: event[0]):
        near |= {i: throughput(*problem.line(seeds[i][order][1])) >= enough for _, i, order in at_once}
        if sum(near.values()) >= 0.9 * len(seeds):
            return parts
    return math.inf


def _simulator(problem: _Problem, length: int, seeds: Sequence[int]) -> Callable[[Design], np.ndarray]:
    """For a design, the time that `length` parts take with each seed."""
    from .peers.allocation import departures

    rates, _ = problem.line(tuple(problem.decision().optimum.values()))
    marks = np.array([_WARMUP, _WARMUP + length])
    draws = np.dstack([np.random.default_rng(s).standard_exponential((marks[-1], len(rates))) for s in seeds])

    def simulate(design: Design) -> np.ndarray:
        rates, buffers = map(np.array, problem.line(design))
        return np.diff(departures(draws, 1 / rates, buffers, marks), axis=0)[0]

    return simulate


def _ours(problem: _Problem, seeds: range) -> list[list[object]]:
    results = [pa.optimize(**problem.decision().keywords, seed=seed) for seed in seeds]
    progress = []
    for result in results:
        designs = np.array(list(result.history.parameters.values()))[..., 0].T.tolist()
        progress.append(list(zip(result.run.simulated_by_iteration, map(tuple, designs), strict=True)))
    whole = np.median([result.run.simulated for result in results])
    return [["jaxpa", "default options", _reached(problem, progress), whole]]


def _exhaustive(problem: _Problem, seeds: range) -> list[list[object]]:
    designs = [sum(each, ()) for each in itertools.product(*(share.divisions() for share in problem.shares))]
    for length in (round(2 ** (power / 2)) for power in range(14, 37)):
        bests = np.argmin(list(map(_simulator(problem, length, seeds), designs)), axis=0)
        parts = _reached(problem, [[(len(designs) * (_WARMUP + length), designs[best])] for best in bests])
        if parts < math.inf:
            break
    return [["exhaustive", f"{len(designs):,} designs of {length:,} parts", parts, None]]


def _by_optuna(problem: _Problem, length: int, seed: int) -> Progress:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    simulate, times, progress = _simulator(problem, length, [seed]), {}, []
    for _ in range(_TRIALS):
        trial, design = study.ask(), ()
        for k, share in enumerate(problem.shares):
            design += share.cut_at(
                [trial.suggest_int(f"{k}.{i}", 0, share.spare) for i in range(1, share.count)]
            )
        if design not in times:
            times[design] = float(simulate(design)[0])
            progress.append((len(times) * (_WARMUP + length), min(times, key=times.get)))
        study.tell(trial, times[design])
    return progress


def _optuna(problem: _Problem, seeds: range) -> list[list[object]]:
    return [
        [
            f"Optuna {version('optuna')}, TPE",
            f"{_TRIALS} trials of {length:,} parts",
            _reached(problem, [_by_optuna(problem, length, seed) for seed in seeds]),
            None,
        ]
        for length in problem.lengths
    ]


def _millions(parts: float | None) -> str:
    return "" if parts is None else "not reached" if parts == math.inf else f"{parts / 1e6:.3g}"


def decisions(scale: float, rounds: int) -> None:
    seeds = range(10 if scale == 1 else 1)
    for problem in _PROBLEMS if scale == 1 else _PROBLEMS[:1]:
        truth, rows, began = problem.decision(), [], time.perf_counter()
        if not math.isclose(
            throughput(*problem.line(tuple(truth.optimum.values()))), truth.objective, rel_tol=1e-6
        ):
            raise SystemExit(f"the chain of {problem.title} misses the known throughput")
        for search in (_ours, _exhaustive, _optuna):
            rows += [[name, how, *map(_millions, parts)] for name, how, *parts in search(problem, seeds)]
        title = (
            f"Million parts to within 0.1% of the best: {problem.title} ({time.perf_counter() - began:.0f} s)"
        )
        table(title, ["search", "settings", "to reach it", "until it stops and says so"], rows)
