"""Runs jobs on the host: tiles over threads, devices and processes, with progress and resuming."""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .. import tree
from ..errors import InputError
from ..tree import Tree
from . import cluster
from .checkpoint import Arrays, Store
from .jobs import Job, Table
from .kernels import Place
from .tiles import BackwardTiles, Tiles

_SLICE_COST = 2**28  # a thread's work between two looks at progress and checkpoints: about 0.2 seconds
_WAVE_NUMBERS = 2**22  # results that wait to be added up
P = ParamSpec("P")
T = TypeVar("T")


def host(function: Callable[P, T]) -> Callable[P, T]:
    """Run a host-level function in 64-bit mode, for this thread and this call only."""

    @functools.wraps(function)
    def in_64_bits(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*arguments, **keywords)

    return in_64_bits


def find_devices(device: str | None) -> Place:
    """All local devices of a kind, or the one that `kind:index` names."""
    kind, _, index = (device or "").partition(":")
    try:
        found = jax.local_devices(backend=kind or None)
        return Place((found[int(index)],) if index else tuple(found))
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(f"{each.platform}:{i}" for i, each in enumerate(jax.local_devices()))
        raise InputError(
            f"device = {device!r} is not available; this machine has {present}. For an NVIDIA GPU, install "
            "jaxpa with its cuda extra"
        ) from None


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runner:
    def __init__(
        self,
        device: str | None = None,
        threads: int | None = None,
        tile: int | None = None,
        progress: bool | None = None,
        store: Store | None = None,
    ) -> None:
        self.place, self.tile, self.store = find_devices(device), tile, store or Store()
        self.threads = threads or (cores() if self.place.on_cpu and len(self.place.devices) == 1 else 1)
        self.show_progress = sys.stderr.isatty() if progress is None else progress

    @contextlib.contextmanager
    def progress(self, label: str, total: float, done: float = 0) -> Iterator[Callable[[float], Any]]:
        """Yields a function to call with each amount of work done."""
        if not self.show_progress:
            yield lambda amount: None
            return
        from tqdm import tqdm

        layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}<{remaining}"
        with tqdm(desc=label, total=total, initial=done, delay=0.5, leave=False, bar_format=layout) as bar:
            yield bar.update

    def map(self, function: Callable[..., T], *arguments: Sequence[Any]) -> list[T]:
        if self.threads == 1 or len(arguments[0]) < 2:
            return list(map(function, *arguments))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(host(function), *arguments))

    def run(self, job: Job, label: str = "simulating") -> Table:
        tiles = (BackwardTiles if job.backward else Tiles)(job, self.place, self.tile)
        began, key = time.perf_counter(), job.key(tiles.width, cluster.position())
        stored = self.store.load(key)
        ours = stored is None or stored["reach"] <= job.replications  # never overwrite a larger run
        work = _Work(tiles, stored if ours else None)
        span = job.marks[-1] - job.marks[0]
        with self.progress(label, job.replications * span, work.done * span) as report:
            while work.done < job.replications:
                report(work.next_slice(self))
                if ours and (work.done == job.replications or self.store.due()):
                    self.store.save(key, work.arrays())
        sums, profile = (np.sum(cluster.gather(array), axis=0) for array in (work.sums, work.profile))
        filled = job.units() if job.batched() else -(-job.replications // (1 + job.paired()))
        return Table(
            job.plan.columns(), sums[:filled], profile, time.perf_counter() - began, tiles.compile_seconds
        )


class _Work:
    """A job in progress. Replications below `done` are finished; those up to `reach` stand at `position`."""

    def __init__(self, tiles: Tiles, stored: Arrays | None) -> None:
        self.tiles, self.job = tiles, tiles.job
        self.sums = np.zeros((self.job.units(), self.job.columns(), 1 + len(self.job.plan.supports)))
        self.profile = np.zeros((len(self.job.marks) - 2, self.job.columns()))
        self.done = self.reach = 0
        self.position = self.job.marks[0]
        self.carries: list[Tree] = []
        if stored is not None:
            self._resume(stored)

    def _resume(self, stored: Arrays) -> None:
        self.sums, self.profile = stored["sums"].copy(), stored["profile"].copy()
        self.done, self.reach, self.position = (int(stored[name]) for name in ("done", "reach", "position"))
        structure = tree.structure(self.tiles.start)
        for tile in range(len(self._firsts())):
            leaves = [stored[f"carry{i}"][tile] for i in range(structure.num_leaves)]
            self.carries.append(self.tiles.place.put(structure.unflatten(leaves), split=True))

    def arrays(self) -> Arrays:
        counts = {"done": self.done, "reach": self.reach, "position": self.position}
        leaves = zip(*map(jax.tree.leaves, self.carries), strict=True)
        carries = {f"carry{i}": np.stack(each) for i, each in enumerate(leaves)}
        return {
            "sums": self.sums,
            "profile": self.profile,
            **{k: np.array(v) for k, v in counts.items()},
            **carries,
        }

    def _firsts(self) -> list[int]:
        """The first replication of each tile of the current wave that falls to this process."""
        width, (index, count) = self.tiles.width, cluster.position()
        tiles = range(self.done // width, -(-self.reach // width)) if self.reach > self.done else ()
        return [tile * width for tile in tiles if tile % count == index]

    def next_slice(self, runner: Runner) -> int:
        """Advance a wave of tiles by a slice of time. Returns the steps made, over all replications."""
        job, tiles = self.job, self.tiles
        span, block = job.marks[-1] - job.marks[0], tiles.tuning.block
        budget = _SLICE_COST * (1 if tiles.place.on_cpu else 64) // (tiles.cost * tiles.width)
        if self.reach == self.done:
            waiting = _WAVE_NUMBERS // (self.sums[0].size * tiles.width * runner.threads)
            count = max(min(budget // span, waiting), 1) * runner.threads * cluster.position()[1]
            self.reach = min((self.done // tiles.width + count) * tiles.width, job.replications)
            self.carries = [tiles.start] * len(self._firsts())
        begin = self.position
        end = job.marks[-1] if job.backward else min(begin + max(budget // block, 1) * block, job.marks[-1])

        def advance(first: int, carry: Tree) -> tuple[Tree, np.ndarray, np.ndarray]:
            carry, tables = tiles.run(first, carry, begin, end)
            tables = tables[..., max(self.done - first, 0) : self.reach - first]
            units = tables[..., 0] if job.batched() else np.moveaxis(tables.sum(axis=0), -1, 0)
            return carry, units, tables[:, :, 0].sum(axis=-1)

        results = runner.map(advance, self._firsts(), self.carries)
        for first, (_, units, profile) in zip(self._firsts(), results, strict=True):
            self._add(max(first, self.done), units)
            self.profile += profile
        made = (self.reach - self.done) * (end - begin)
        self.position, self.carries = end, [carry for carry, _, _ in results]
        if end == job.marks[-1]:
            self.done, self.position, self.carries = self.reach, job.marks[0], []
        return made

    def _add(self, first: int, units: np.ndarray) -> None:
        if self.job.paired():
            first, units = first // 2, units[::2] + units[1::2]
        while len(units):
            row = first % len(self.sums)
            count = min(len(units), len(self.sums) - row)
            self.sums[row : row + count] += units[:count]
            first, units = first + count, units[count:]
