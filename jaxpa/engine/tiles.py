"""One job's compiled kernels, and how a tile of replications goes through them."""

import itertools
import time

import jax
import numpy as np

from ..errors import InputError
from ..estimators import Plan
from ..estimators.base import state_size
from ..tree import Tree
from . import kernels
from .jobs import Job
from .kernels import Place, power_of_two

_SEGMENTS = 5  # each call runs this many, some of them empty, so that one program serves every job
_CHECKPOINT_BYTES = 2**26  # the states that one backward sweep keeps


class Tiles:
    """Runs tiles forward. All methods may be called from several threads."""

    def __init__(self, job: Job, place: Place, tile: int | None) -> None:
        began = time.perf_counter()
        self.job, self.place = job, place
        span, devices = job.marks[-1] - job.marks[0], len(place.devices)
        width, self.tuning = kernels.shape_for(job.model, job.plan, job.backward, span, place.on_cpu)
        width = tile or min(width, power_of_two(2 * -(-job.replications // devices) - 1, 1, 2**30))
        self.width = (width + width % 2 * job.paired()) * devices
        self.cost = kernels.step_cost(job.model, job.plan, job.backward)
        inputs = kernels.inputs_for(job.model, job.tangents)._replace(window=np.int64(job.window))
        self.inputs = place.put(inputs if job.steps is None else inputs._replace(steps=job.steps))
        self.points = job.sobol_points() if job.sampling == "sobol" else None
        self.compile()
        self.compile_seconds = time.perf_counter() - began

    def compile(self) -> None:
        self._prepare(self.job.plan)
        self._call(0, self.start, [0] * (_SEGMENTS + 1))  # once, before several threads all try

    def _prepare(self, plan: Plan) -> None:
        self.start = self.place.put(kernels.start(plan, self.width, self.inputs), split=True)
        self._advance = kernels.compiled(self.place, kernels.advance, plan, self.tuning)

    def _streams(self, first: int) -> Tree:
        streams = self.job.streams(first, self.width, self.points)
        return streams if len(self.place.devices) == 1 else self.place.put(streams, split=True)

    def _call(self, first: int, carry: Tree, marks: list[int]) -> tuple[Tree, np.ndarray, bool]:
        padded = np.array(marks + marks[-1:] * (_SEGMENTS + 1 - len(marks)))
        carry, tables, finished = self._advance(self.inputs, padded, self._streams(first), carry)
        return carry, np.asarray(tables)[: len(marks) - 1], bool(np.asarray(finished).all())

    def _extension(self, position: int) -> int:
        """A run measured in time goes on until every replication's clock has passed the end."""
        if position > 1000 * self.job.marks[-1] + 10**6:
            raise InputError(
                f"the clock has not reached the end of the run after {position:,} steps; use float64"
            )
        return position + max(position // 8, self.tuning.block)

    def run(self, first: int, carry: Tree, begin: int, end: int) -> tuple[Tree, np.ndarray]:
        """The carry at `end`, and the totals of the steps from `begin`: [measured segment, column, 1 + P, tile]."""
        marks = [min(max(mark, begin), end) for mark in self.job.marks]
        parts = []
        for at in range(0, len(marks) - 1, _SEGMENTS):
            carry, tables, finished = self._call(first, carry, marks[at : at + _SEGMENTS + 1])
            parts.append(tables)
        tables = np.concatenate(parts)[1:]
        while end >= self.job.marks[-1] and not finished:
            carry, more, finished = self._call(first, carry, [end, end := self._extension(end)])
            tables[-1] += more[0]
        return carry, tables


class BackwardTiles(Tiles):
    """Runs tiles in reverse mode, each from start to end in one go."""

    def compile(self) -> None:
        job, block = self.job, self.tuning.block
        self._prepare(Plan("none", job.plan.totals, dtype=job.plan.dtype))
        most = power_of_two(_CHECKPOINT_BYTES / (8 * self.width * max(state_size(job.model), 1)), 16, 4096)
        blocks = power_of_two(2 * (job.marks[-1] - job.marks[0]) / block, min(most, 512), most)
        self._span = blocks * block
        self._sweep = kernels.compiled(self.place, kernels.sweep, job.plan, self.tuning, blocks)
        self._no_adjoint = self.place.put(kernels.no_adjoint(job.plan, self.width, self.inputs), split=True)
        both = self.start["state"], self._no_adjoint
        jax.block_until_ready(self._sweep(self.inputs, np.zeros(3, int), self._streams(0), both))

    def _gradient(self, first: int, measured: int, stop: int, last: bool) -> np.ndarray:
        if last and self.job.model.step_duration() is not None:
            carry, _, finished = self._call(first, self.start, [self.job.marks[0], stop])
            while not finished:
                carry, _, finished = self._call(first, carry, [stop, stop := self._extension(stop)])
        spans = list(itertools.pairwise([*range(self.job.marks[0], stop, self._span), stop]))
        starts = [self.start]
        for span in spans[:-1]:
            starts.append(self._call(first, starts[-1], list(span))[0])
        adjoint, tables = self._no_adjoint, list[np.ndarray]()
        for begin, end in reversed(spans):
            both = starts.pop()["state"], adjoint
            adjoint, table = self._sweep(
                self.inputs, np.array([begin, measured, end]), self._streams(first), both
            )
            tables = [np.asarray(table) + sum(tables)]
        return tables[0]

    def run(self, first: int, carry: Tree, begin: int, end: int) -> tuple[Tree, np.ndarray]:
        segments = itertools.pairwise(self.job.marks[1:])
        return carry, np.stack([self._gradient(first, a, b, b == self.job.marks[-1]) for a, b in segments])
