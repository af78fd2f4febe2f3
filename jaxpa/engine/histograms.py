"""Histograms of an output that has one observation a step, in memory that does not grow with the run.

Bins are 0.1% wide and keep their count, sum and sum of squares. The observations fall into independent
sections: of the replications, or of the time if there is one replication.
"""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import Real
from ..core.numerics import power_of_two
from ..core.streams import Streams
from ..estimators.base import KernelSpec
from ..estimators.methods import VALUES_ONLY
from ..estimators.states import Packed
from ..models.base import Model, flat_sources
from ..xla.devices import compiled, computed
from . import cluster, kernels
from .binning import Stretch, binned
from .checkpoint import Arrays, as_arrays, from_arrays
from .fingerprints import fingerprint
from .identity import model_identity
from .runner import Runner
from .tallies import Bins, Tally, Weight

_SECTIONS = 16
_SHIFT = 42  # keeps a float64's exponent and ten bits of its mantissa
_BELOW, _BINS = 20 << 10, 34 << 10  # bins below the mean, and in all
BINS = Bins(_SHIFT, _BELOW, _BINS)
_TURN_STEPS = 2**18  # over a tile, binned from zero; with more, rounding could give an atom a variance
_SLICE_STEPS = 2**20  # of each section, between two looks at progress and checkpoints

Histograms = Float[np.ndarray, "3 section bin"]  # the count, the sum and the sum of squares


def bin_of(values: Real) -> Int[np.ndarray, "..."]:
    return np.asarray(values, np.float64).view(np.int64) >> _SHIFT


@dataclass(frozen=True, eq=False)
class Survey:
    model: Model
    value: str  # the output to observe: a number, or a row of them
    weight: Weight
    middle: int  # the bin of its mean
    replications: int
    skipped: int
    steps: int
    seed: int
    dtype: str
    sign: int = 1  # the output is multiplied by it, since all negative values share the lowest bin

    def lowest_edge(self) -> float:
        """The upper end of the lowest bin."""
        return float(np.int64(max(self.middle - _BELOW + 1, 0) << _SHIFT).view(np.float64))

    def sections(self) -> int:
        return min(_SECTIONS, self.steps if self.replications == 1 else self.replications)


class _Turn(NamedTuple):
    width: int  # in replications
    size: int  # in steps


def _lanes(survey: Survey) -> int:
    return 1 if survey.replications == 1 else survey.sections()


def _usual_turn(survey: Survey) -> _Turn:
    width = min(-(-survey.replications // _lanes(survey)), 64)
    return _Turn(width, _TURN_STEPS // width)


def _first_turn(survey: Survey, devices: int) -> _Turn:
    """As version 0.1.0 cut the work, which its checkpoints count in."""
    width = devices * min(-(-survey.replications // (_lanes(survey) * devices)), 64)
    most = min(2 * (survey.skipped + survey.steps) - 1, 2**19 / (width * len(flat_sources(survey.model)) + 1))
    return _Turn(width, power_of_two(most, 1, 4096))


class _Lanes:
    """This process's sections. All have made the same number of turns, each a chunk of time of one tile."""

    def __init__(self, survey: Survey, runner: Runner, turn: _Turn) -> None:
        self.survey, self._runner, self._by_time = survey, runner, survey.replications == 1
        index, count = cluster.position()
        # Threads share the sections. Split over devices, a bin's sums would round by their number.
        place = self._place = runner.place._replace(devices=runner.place.devices[:1])
        self._count = _lanes(survey)
        self.ours = list(range(self._count))[index::count]
        each, length = -(-survey.replications // self._count), survey.skipped + survey.steps
        (self.width, self.size), model = turn, survey.model
        self._chunks = -(-length // self.size)
        self.turns, self.made = self._chunks * -(-each // self.width), 0
        model_identity(model)  # drops programs of code that has changed
        spec, inputs = KernelSpec(VALUES_ONLY, (), dtype=survey.dtype), place.put(kernels.inputs_for(model))
        _, tuning = kernels.shape_for(model, spec, False, length, place.on_cpu)
        self._binned = compiled(
            place, binned, spec, tuning, (survey.value, survey.weight), BINS, inputs=inputs
        )
        self._start = place.put(computed(kernels.start, spec, self.width, inputs=inputs)["state"])
        self.states = [self._start] * len(self.ours)
        self.moments = np.zeros((len(self.ours), 3, survey.sections() if self._by_time else 1, _BINS))

    def compile(self) -> None:
        """Once, before several threads all try."""
        jax.block_until_ready(self._run(0, 0, self._start, 0, 0))

    def _run(
        self, first: int, filler: int, state: Packed, begin: int, stop: int
    ) -> tuple[Packed, Float[Array, "3 bin"]]:
        streams = Streams(seed=np.uint64(self.survey.seed), replications=np.arange(first, first + self.width))
        stretch = Stretch(*np.array([begin, stop, self.survey.middle, self.survey.sign, filler], np.int64))
        return self._binned(stretch, self._place.put(streams), state)

    def amount(self) -> int:
        return self.turns

    def amount_done(self) -> int:
        return self.made

    def advance(self, report: Callable[[float], object]) -> None:
        turns = max(_SLICE_STEPS // (self.width * self.size), 1)
        stop = min(self.made + turns, self.turns)
        self._runner.map(functools.partial(self._advance_lane, stop=stop), range(len(self.ours)))
        report(stop - self.made)
        self.made = stop

    def _advance_lane(self, lane: int, stop: int) -> None:
        survey, moments = self.survey, self.moments[lane]
        low, high = ((self.ours[lane] + end) * survey.replications // self._count for end in (0, 1))
        parts = moments.shape[1]  # of the time, after the warm-up
        edges = [0, *(survey.skipped - (-part * survey.steps // parts) for part in range(parts + 1))]
        for turn in range(self.made, stop):
            first, begin = low + turn // self._chunks * self.width, turn % self._chunks * self.size
            state = self.states[lane] if begin else self._start
            marks = np.clip(edges, begin, begin + self.size)
            for part in np.flatnonzero(np.diff(marks)):
                state, more = self._run(first, high, state, marks[part], marks[part + 1])
                if part:  # the first is the warm-up
                    moments[:, part - 1] += np.asarray(more)
            self.states[lane] = state

    def arrays(self) -> Arrays:
        return {"made": np.array(self.made), "moments": self.moments, **as_arrays(self.states)}

    def resume(self, stored: Arrays) -> None:
        self.states = self._place.put(from_arrays(stored, self.states))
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

    def key_of(survey: Survey, width: int, size: int) -> str:
        return fingerprint([survey, name, width, size, cluster.position()])

    def holds(turn: _Turn, *parts: str) -> bool:
        stored = runner.store.load(key_of(survey, *turn)) or {}
        return any(cluster.gather(np.array(any(part in stored for part in parts))))

    first, usual, shared = _first_turn(survey, len(runner.place.devices)), _usual_turn(survey), survey
    # Stored states of the model itself fit no stand-in.
    if (model := runner.stand_in(survey.model)) is not None and not (
        holds(first, "made") or holds(usual, "made")
    ):
        shared = replace(survey, model=model)
    lanes: _Lanes | Tally
    if holds(first, "made", "summary"):
        lanes = _Lanes(shared, here, first)
    elif here.place.on_cpu or survey.replications == 1:
        lanes = _Lanes(shared, here, usual)
    else:
        lanes = Tally(shared, here.place, BINS)
    lanes.compile()
    runner.compile_seconds += time.perf_counter() - began
    own = key_of(survey, lanes.width, lanes.size)
    key = own if shared is survey else key_of(shared, lanes.width, lanes.size)
    stored = runner.store.load(own) or {}
    # A crash may have come when only some of the processes had saved the summary.
    for found in cluster.gather(stored.get("summary", np.zeros(0))):
        if found.size:
            return found
    if stored := stored if key == own else runner.store.load(key) or {}:
        lanes.resume(stored)
    runner.complete(lanes, "finding quantiles", key, save_end=False)
    found = summary(lanes.pooled())
    runner.store.save(own, {"summary": found})
    if key != own and runner.store.load(key):  # its histograms are large, and of no more use
        runner.store.save(key, {})
    return found
