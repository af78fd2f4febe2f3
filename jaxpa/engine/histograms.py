"""Histograms of an output that has one observation a step, in memory that does not grow with the run.

Bins are 0.1% wide and keep their count, sum and sum of squares. The observations fall into independent
sections: of the replications, or of the time if there is one replication.
"""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ..core.arrays import Real
from ..models.base import Model
from . import cluster
from .checkpoint import Arrays, as_arrays, from_arrays
from .fingerprints import fingerprint
from .paths import Recorder
from .runner import Runner
from .tallies import Bins, Tally

_SECTIONS = 16
_SHIFT = 42  # keeps a float64's exponent and ten bits of its mantissa
_BELOW, _BINS = 20 << 10, 34 << 10  # bins below the mean, and in all
BINS = Bins(_SHIFT, _BELOW, _BINS)
_SLICE_STEPS = 2**20  # of each section, between two looks at progress and checkpoints

Histograms = Float[np.ndarray, "3 section bin"]  # the count, the sum and the sum of squares


def bin_of(values: Real) -> Int[np.ndarray, "..."]:
    return np.asarray(values, np.float64).view(np.int64) >> _SHIFT


@dataclass(frozen=True, eq=False)
class Survey:
    model: Model
    value: str  # the output to observe
    weight: str  # an output that is positive in the steps that count, or `steps`
    middle: int  # the bin of its mean
    replications: int
    skipped: int
    steps: int
    seed: int
    dtype: str

    def sections(self) -> int:
        return min(_SECTIONS, self.steps if self.replications == 1 else self.replications)


class _Lanes:
    """This process's sections. All have made the same number of turns, each a chunk of time of one tile."""

    def __init__(self, survey: Survey, runner: Runner) -> None:
        self.survey, self._runner, self._by_time = survey, runner, survey.replications == 1
        (index, count), devices = cluster.position(), len(runner.place.devices)
        self._count = 1 if self._by_time else survey.sections()
        self.ours = list(range(self._count))[index::count]
        each, length = -(-survey.replications // self._count), survey.skipped + survey.steps
        width = devices * min(-(-each // devices), 64)
        names = survey.value, survey.weight
        self.recorder = Recorder(survey.model, survey.seed, width, length, names, runner.place, survey.dtype)
        self._chunks = -(-length // self.recorder.size)
        self.turns, self.made = self._chunks * -(-each // width), 0
        self.states = [self.recorder.start] * len(self.ours)
        self.moments = np.zeros((len(self.ours), 3, survey.sections() if self._by_time else 1, _BINS))

    def amount(self) -> int:
        return self.turns

    def amount_done(self) -> int:
        return self.made

    def advance(self, report: Callable[[float], object]) -> None:
        turns = max(_SLICE_STEPS // (self.recorder.width * self.recorder.size), 1)
        stop = min(self.made + turns, self.turns)
        self._runner.map(functools.partial(self._advance_lane, stop=stop), range(len(self.ours)))
        report(stop - self.made)
        self.made = stop

    def _advance_lane(self, lane: int, stop: int) -> None:
        survey, recorder, moments = self.survey, self.recorder, self.moments[lane]
        low, high = ((self.ours[lane] + end) * survey.replications // self._count for end in (0, 1))
        for turn in range(self.made, stop):
            first, begin = low + turn // self._chunks * recorder.width, turn % self._chunks * recorder.size
            state = self.states[lane] if begin else recorder.start
            self.states[lane], chunk = recorder.chunk(first, state, begin)
            index = begin - survey.skipped + np.arange(chunk[survey.value].shape[1])
            inside = np.arange(first, first + recorder.width) < high
            used = (index >= 0) & inside[:, None] & (chunk.get(survey.weight, 1) > 0)
            x = chunk[survey.value][used].astype(np.float64)
            places = np.clip(bin_of(x) - survey.middle + _BELOW, 0, _BINS - 1)
            if self._by_time:
                places += _BINS * (index * survey.sections() // survey.steps)[used[0]]
            for power, weights in enumerate((None, x, x * x)):
                moments[power] += np.bincount(places, weights, moments[power].size).reshape(-1, _BINS)

    def arrays(self) -> Arrays:
        return {"made": np.array(self.made), "moments": self.moments, **as_arrays(self.states)}

    def resume(self, stored: Arrays) -> None:
        self.states = self.recorder.place.put(from_arrays(stored, self.states), split=True)
        self.made, self.moments = int(stored["made"]), stored["moments"].copy()

    def pooled(self) -> Histograms:
        shares = cluster.gather(self.moments)
        return np.concatenate([shares[i % len(shares)][i // len(shares)] for i in range(self._count)], axis=1)


def summarize(
    survey: Survey, runner: Runner, summary: Callable[[Histograms], Float[np.ndarray, "..."]], name: object
) -> Float[np.ndarray, "..."]:
    """`summary` of the histograms.

    They are large, so once they are complete a checkpoint keeps only the summary, which `name` identifies.
    """
    cluster.check_same({"model": survey.model, "quantiles": [survey, name]})
    began, here = time.perf_counter(), runner.suited(survey.replications)
    lanes: _Lanes | Tally
    if here.place.on_cpu or survey.replications == 1:
        lanes = _Lanes(survey, here)
        recorder = lanes.recorder
        recorder.chunk(0, recorder.start, 0)  # compiles it once, before several threads all try
        sizes = recorder.width, recorder.size
    else:
        lanes = Tally(survey, here.place, BINS)
        lanes.compile()
        sizes = lanes.width, lanes.size
    runner.compile_seconds += time.perf_counter() - began
    key = fingerprint([survey, name, *sizes, cluster.position()])
    stored = runner.store.load(key) or {}
    # A crash may have come when only some of the processes had saved the summary.
    for found in cluster.gather(stored.get("summary", np.zeros(0))):
        if found.size:
            return found
    if stored:
        lanes.resume(stored)
    runner.complete(lanes, "finding quantiles", key, save_end=False)
    found = summary(lanes.pooled())
    runner.store.save(key, {"summary": found})
    return found
