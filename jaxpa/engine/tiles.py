"""One job's compiled kernels, and how a stack of tiles goes through them.

A call from Python costs as much as a thousand steps of a tile. So it takes a stack of tiles, of which it runs
as many as it is told, and one program serves short runs and long.
"""

import itertools
import math
import time
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Shaped

from ..core.arrays import Tree
from ..core.numerics import power_of_two
from ..core.streams import Streams
from ..estimators.base import Carry, KernelSpec
from ..estimators.methods import VALUES_ONLY
from ..estimators.outputs import state_size
from ..estimators.pathwise import LiveLeaves
from ..xla import gpu
from ..xla.devices import Place, compiled, computed
from ..xla.shapes import Tuning
from . import cluster, kernels
from .horizon import Advanced, Leg, further, run_to_end
from .jobs import Job
from .kernels import Work
from .tapes import KEPT_BYTES, Strides

_SEGMENTS = 5  # each call runs this many, some of them empty, so that one program serves every job
_STACK_NUMBERS = 2**17  # a stack's arrays, which a call copies even if it runs one tile
_STRIDE = 32  # with shorter ones, the kept states cost more than the tape saves

_Span = Float[np.ndarray, "tile column 1+direction replication"]
_Segments = Float[np.ndarray, "tile segment column 1+direction replication"]


def _work(marks: list[int], tiles: int) -> Work:
    return Work(np.array(marks + marks[-1:] * (_SEGMENTS + 1 - len(marks))), np.int64(tiles))


def tile_width(job: Job, like: Job, place: Place, tile: int | None, processes: int) -> int:
    """Over all local devices. Unless `tile` is given, there is a tile for each of so many `processes`."""
    devices = len(place.devices)
    width = kernels.shape_for(job.model, job.spec, job.backward, like.length(), place.on_cpu).width
    share = like.replications / (devices * processes)
    width = tile or min(width, power_of_two(2 * math.ceil(share) - 1 if processes == 1 else share, 1, 2**30))
    whole_pairs = width + width % 2 if job.paired() else width
    return cluster.agreed(whole_pairs * devices, devices * job.pair_size())


def strides_for(job: Job, length: int, tuning: Tuning, width: int, kept_bytes: int) -> tuple[Strides, int]:
    """For reverse mode; and the most states that are kept at once.

    More strides for a longer run, then longer ones. Only past both limits does it take several spans.
    """
    model, block = job.model, tuning.block
    most = power_of_two(kept_bytes / (8 * width * max(state_size(model), 1)), 4, 4096)
    if tuning.lap and block > 1 and most >= 4 * tuning.lap:
        return Strides(power_of_two(2 * length / block, tuning.lap, most), block, kept_bytes), most
    if length <= _STRIDE:
        return Strides(1, max(power_of_two(2 * length - 1, 1, _STRIDE), tuning.lap), kept_bytes), most
    cost = kernels.step_cost(model, job.spec, job.backward)
    longest = power_of_two(kept_bytes / (8 * width * cost), _STRIDE, 4096)
    rings = 4 * state_size(model) / max(state_size(model, rings=False), 1)  # a stride copies them whole
    shortest = max(power_of_two(rings, _STRIDE, longest), block, tuning.lap)
    longest = max(longest, shortest)
    number = power_of_two(2 * length / shortest, min(most, 256), most)
    return Strides(number, power_of_two(2 * length / number, shortest, longest), kept_bytes), most


class Tiles:
    """Runs tiles forward. All methods may be called from several threads.

    `firsts` is always the first replication of each tile in use. A small job that is shaped `like` a larger one
    shares its program.
    """

    def __init__(
        self, job: Job, place: Place, tile: int | None, like: Job | None = None, processes: int = 1
    ) -> None:
        like = self._like = like or job
        self.job, self.place, self.width = job, place, tile_width(job, like, place, tile, processes)
        _, self.tuning = kernels.shape_for(job.model, job.spec, job.backward, like.length(), place.on_cpu)
        self.cost = kernels.step_cost(job.model, job.spec, job.backward)
        inputs = kernels.inputs_for(job.model, job.tangents)._replace(window=np.array(job.window))
        self.inputs = inputs if job.steps is None else inputs._replace(steps=job.steps)
        self.points = job.sobol_points() if job.sampling == "sobol" else None
        held = kernels.step_cost(job.model, job.spec, job.backward, rings=True)
        self.numbers = held + _SEGMENTS * job.columns() * (1 + len(job.spec.supports))  # for a replication
        given = 0 if self.points is None else self.points[..., 0].size
        self.depth = 1
        if place.on_cpu:
            width = self.width // len(place.devices)
            self.depth = power_of_two(_STACK_NUMBERS / (width * (self.numbers + given)), 1, 32)
        began = time.perf_counter()
        self.begin_compiling()
        self.compile_seconds = time.perf_counter() - began

    def begin_compiling(self) -> None:
        self._prepare(self.job.spec)
        self._advance.prepare(_work([0, 0], 1), self._streams([0]), self.start)

    def finish_compiling(self) -> None:
        """Before the clock starts, and before several threads all try."""
        began = time.perf_counter()
        self._run_nothing()
        self.compile_seconds += time.perf_counter() - began

    def _run_nothing(self) -> None:
        self._call([0], self.start, [0, 0])

    def _prepare(self, spec: KernelSpec) -> None:
        self.start = self._repeated(computed(kernels.start, spec, self.width, inputs=self.inputs))
        self._advance = compiled(self.place, kernels.advance, spec, self.tuning, inputs=self.inputs)

    def _filled(self, tiles: Shaped[np.ndarray, "tile ..."]) -> Shaped[np.ndarray, "depth ..."]:
        return tiles.take(np.arange(self.depth), axis=0, mode="clip")

    def stack(self, tiles: Tree) -> Tree:
        """Arrays [tile, ...] of the host as a stack on the devices."""
        return self.place.put(jax.tree.map(self._filled, tiles), split=True)

    def _repeated(self, tile: Tree) -> Tree:
        return self.stack(jax.tree.map(lambda x: np.asarray(x)[None], tile))

    def _streams(self, firsts: Sequence[int]) -> Streams:
        streams = self.job.streams(self._filled(np.add.outer(firsts, np.arange(self.width))), self.points)
        return streams if len(self.place.devices) == 1 else self.place.put(streams, split=True)

    def _call(self, firsts: Sequence[int], carry: Carry, marks: list[int]) -> tuple[Carry, _Segments, bool]:
        count = len(firsts)
        carry, totals, finished = self._advance(_work(marks, count), self._streams(firsts), carry)
        return carry, np.asarray(totals)[:count, : len(marks) - 1], bool(np.asarray(finished)[:count].all())

    def _to_end(self, firsts: Sequence[int], leg: Leg) -> Leg:
        """For a run that is measured in time. Its `totals` are those of the steps that this adds."""

        def advance(leg: Leg) -> Advanced:
            carry, totals, finished = self._call(firsts, leg.carry, [int(leg.first), int(leg.stop)])
            return Advanced(carry, leg.totals + totals[:, 0], finished)

        return run_to_end(advance, leg, self.job.marks[-1])

    def run(self, firsts: Sequence[int], carry: Carry, begin: int, end: int) -> tuple[Carry, _Segments]:
        """The carry at `end`, and the totals from `begin` in each measured segment."""
        marks = [min(max(mark, begin), end) for mark in self.job.marks]
        parts = []
        for at in range(0, len(marks) - 1, _SEGMENTS):
            carry, totals, finished = self._call(firsts, carry, marks[at : at + _SEGMENTS + 1])
            parts.append(totals)
        totals = np.concatenate(parts, axis=1)[:, 1:]
        if end >= self.job.marks[-1] and not finished:
            last = self._to_end(firsts, Leg(carry, 0.0, finished, end, further(end)))
            totals[:, -1, self.job.outputs()] += last.totals[:, self.job.outputs()]
        return carry, totals


class ReverseTiles(Tiles):
    """Runs tiles in reverse mode, each from start to end in one go."""

    def begin_compiling(self) -> None:
        job = self.job
        self._prepare(KernelSpec(VALUES_ONLY, job.spec.totals, dtype=job.spec.dtype))
        kept_bytes = KEPT_BYTES if self.place.on_cpu else gpu.kept_bytes(self.place)
        width = self.width if self.place.on_cpu else self.width // len(self.place.devices)
        strides, self._most = strides_for(job, self._like.length(), self.tuning, width, kept_bytes)
        self._span = strides.number * strides.steps
        self._reverse = compiled(
            self.place, kernels.pull_back, job.spec, self.tuning, strides, inputs=self.inputs
        )
        self._no_adjoint = self._repeated(
            computed(kernels.no_adjoint, job.spec, self.width, inputs=self.inputs)
        )
        self._reverse.prepare(*self._nothing())

    def _nothing(self) -> tuple[Work, Streams, Tree]:
        return (
            Work(np.zeros(3, int), np.int64(0)),
            self._streams([0]),
            (self.start["state"], self._no_adjoint),
        )

    def _run_nothing(self) -> None:
        jax.block_until_ready(self._reverse(*self._nothing()))

    def _gradient(self, firsts: Sequence[int], measured: int, stop: int, last: bool) -> _Span:
        if last and self.job.model.step_duration() is not None:
            stop = int(self._to_end(firsts, Leg(self.start, 0.0, False, self.job.marks[0], stop)).first)
        _, totals = self._pull_back(firsts, self.start, self._no_adjoint, (self.job.marks[0], measured, stop))
        return totals

    def _pull_back(
        self, firsts: Sequence[int], carry: Carry, adjoint: LiveLeaves, marks: tuple[int, int, int]
    ) -> tuple[LiveLeaves, _Span]:
        """The adjoint at the first mark, and the totals. What one call cannot hold is cut up, and so on down."""
        begin, measured, end = marks
        if end - begin <= self._span:
            work = Work(np.array(marks), np.int64(len(firsts)))
            adjoint, totals = self._reverse(work, self._streams(firsts), (carry["state"], adjoint))
            return adjoint, np.asarray(totals)[: len(firsts)]
        size = self._span
        while size * self._most < end - begin:
            size *= self._most
        parts, starts = list(itertools.pairwise([*range(begin, end, size), end])), [carry]
        for part in parts[:-1]:
            carry, _, _ = self._call(firsts, carry, list(part))
            starts.append(carry)
        total = np.zeros(())
        for begin, end in reversed(parts):
            adjoint, more = self._pull_back(firsts, starts.pop(), adjoint, (begin, measured, end))
            total = total + more
        return adjoint, total

    def run(self, firsts: Sequence[int], carry: Carry, begin: int, end: int) -> tuple[Carry, _Segments]:
        segments = itertools.pairwise(self.job.marks[1:])
        totals = [self._gradient(firsts, start, stop, stop == self.job.marks[-1]) for start, stop in segments]
        return carry, np.stack(totals, axis=1)
