"""A job in progress: its tiles go in waves, and a wave advances by slices of time.

Between two slices the threads meet, and all that a checkpoint needs is at rest. Costs count the numbers that
steps touch, of which a core does about a billion a second.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..estimators.base import Carry
from ..xla import gpu
from ..xla.shapes import Tuning
from . import cluster
from .checkpoint import Arrays, from_arrays
from .jobs import Job
from .tiles import Tiles

_LEAST_CALL_COST = 2**24  # cheaper tiles share a call
_MOST_CALL_COST = 2**27  # dearer ones take several, so that progress shows and Ctrl-C is heard
_SLICE_COST = 2**30  # for each thread: many calls, so that a slow core takes fewer and none waits long
_WAVE_NUMBERS = 2**21  # for each thread: the carries and the results that wait to be added up


class _Slice(NamedTuple):
    """What one call made of a slice of time."""

    carry: Carry | None  # None after the last
    units: Float[np.ndarray, "tile unit column 1+direction"]
    profile: Float[np.ndarray, "segment column"]


def slice_length(job: Job, tuning: Tuning, step_cost: float) -> int:
    piece = tuning.lap or tuning.block
    most = _SLICE_COST if tuning.lap else _MOST_CALL_COST  # a GPU makes one call in a slice
    pieces = max(int(most / step_cost) // piece, 1)
    return job.length() if job.backward else min(pieces * piece, job.length())


def slice_end(job: Job, tuning: Tuning, begin: int, length: int) -> int:
    """On a GPU, whole laps after a mark, since each step that is left over costs a wait."""
    end = min(begin + length, job.marks[-1])
    mark = max(mark for mark in (begin, *job.marks) if mark <= end)
    return end - (end - mark) % tuning.lap if tuning.lap else end


class Waves:
    """Replications below `done` are finished; those up to `reach` stand at `position`."""

    def __init__(
        self, tiles: Tiles, threads: int, in_parallel: Callable[..., list[_Slice]], stored: Arrays | None
    ) -> None:
        job = self.job = tiles.job
        self.tiles, self._in_parallel, self._began = tiles, in_parallel, time.perf_counter()
        step = tiles.cost * tiles.width / (1 if tiles.place.on_cpu else gpu.SPEED)
        self._slice = slice_length(job, tiles.tuning, step)
        for_each_thread = job.replications // (tiles.width * threads)  # so that pilots too use every core
        self._per_call = max(
            min(int(_LEAST_CALL_COST / (step * job.length())), tiles.depth, for_each_thread), 1
        )
        waiting = _WAVE_NUMBERS // (tiles.numbers * tiles.width * tiles.depth)
        calls = max(min(int(_SLICE_COST / (step * self._slice * self._per_call)), waiting), 1)
        _, processes = cluster.position()
        self._per_wave = self._per_call * calls * threads * processes

        self.sums = np.zeros((job.units(), job.columns(), 1 + len(job.spec.supports)))
        self.profile = np.zeros((len(job.marks) - 2, job.columns()))
        self.done = self.reach = 0
        self.position = job.marks[0]
        self._carries: list[Carry | None] = []  # one stack for each call
        if stored is not None:
            self._resume(stored)

    def _resume(self, stored: Arrays) -> None:
        self.sums, self.profile = stored["sums"].copy(), stored["profile"].copy()
        self.done, self.reach, self.position = (int(stored[name]) for name in ("done", "reach", "position"))
        self._began -= float(stored.get("seconds", 0))  # work that is reused still counts as time taken
        if calls := self._calls():
            carry = from_arrays(stored, self.tiles.start, "carry")
            for _ in calls:
                self._carries.append(self.tiles.stack(carry))
                carry = jax.tree.map(lambda leaf: leaf[self._per_call :], carry)

    def arrays(self) -> Arrays:
        """What a checkpoint keeps. Carries are [tile, ...], however the tiles were stacked."""
        used = [
            [np.asarray(leaf)[: len(firsts)] for leaf in jax.tree.leaves(stack)]
            for firsts, stack in zip(self._calls(), self._carries, strict=True)
        ]
        carries = {f"carry{i}": np.concatenate(each) for i, each in enumerate(zip(*used, strict=True))}
        counts = {name: np.array(getattr(self, name)) for name in ("done", "reach", "position")}
        return {
            "sums": self.sums,
            "profile": self.profile,
            "seconds": np.array(self.seconds()),
            **counts,
            **carries,
        }

    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def amount(self) -> int:
        """In steps, over all replications."""
        return self.job.replications * self.job.length()

    def amount_done(self) -> int:
        return self.done * self.job.length() + (self.reach - self.done) * (self.position - self.job.marks[0])

    def _calls(self) -> list[list[int]]:
        """For each call, the first replications of its tiles: this process's share of the current wave."""
        width, (index, count) = self.tiles.width, cluster.position()
        tiles = range(self.done // width, -(-self.reach // width)) if self.reach > self.done else ()
        firsts = [tile * width for tile in tiles if tile % count == index]
        return [firsts[at : at + self._per_call] for at in range(0, len(firsts), self._per_call)]

    def advance(self, report: Callable[[float], object]) -> None:
        """Advance the current wave, or a new one."""
        job, tiles = self.job, self.tiles
        if self.reach == self.done:
            self.reach = min((self.done // tiles.width + self._per_wave) * tiles.width, job.replications)
            self._carries = [tiles.start] * len(self._calls())
        calls, begin = self._calls(), self.position
        end = slice_end(job, tiles.tuning, begin, self._slice)
        last = end == job.marks[-1]

        def one_call(firsts: list[int], carry: Carry) -> _Slice:
            carry, totals = tiles.run(firsts, carry, begin, end)
            report((self.reach - self.done) * (end - begin) / len(calls))
            replications = np.add.outer(firsts, np.arange(tiles.width))
            wanted = (replications >= self.done) & (replications < self.reach)
            profile = totals[:, :, :, 0].sum(axis=(0, -1), where=wanted[:, None, None])
            units = totals[..., 0] if job.batched() else np.moveaxis(totals.sum(axis=1), -1, 1)
            return _Slice(None if last else carry, units, profile)

        results = self._in_parallel(one_call, calls, self._carries)
        for firsts, result in zip(calls, results, strict=True):
            self.profile += result.profile
            for first, units in zip(firsts, result.units, strict=True):
                self._add(first, units)
        self.position, self._carries = end, [result.carry for result in results]
        if last:
            self.done, self.position, self._carries = self.reach, job.marks[0], []

    def _add(self, first: int, units: Float[np.ndarray, "unit column 1+direction"]) -> None:
        if not self.job.batched():
            first, units = max(first, self.done), units[max(self.done - first, 0) : self.reach - first]
        if self.job.paired():
            first, units = first // 2, units[::2] + units[1::2]
        while len(units):
            row = first % len(self.sums)
            count = min(len(units), len(self.sums) - row)
            self.sums[row : row + count] += units[:count]
            first, units = first + count, units[count:]
