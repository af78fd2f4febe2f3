"""Runs groups of searches on the host: over threads, devices and processes, with progress and resuming."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..core.arrays import Tree
from ..engine import cluster
from ..engine.checkpoint import Arrays, as_arrays, from_arrays
from ..engine.fingerprints import fingerprint
from ..engine.runner import Runner
from ..xla.devices import compiled_by_first_axis
from .keys import Keys
from .loop import Search, SearchState

_MOMENTS = 100  # how many the history keeps for each stage
_REPLAYED = 8  # iterations that are run again, to vouch for work whose name does not


Snapshot = Callable[[Tree], Float[np.ndarray, "run ..."]]  # what is recorded of one group's state


class Trajectory(NamedTuple):
    """Where the runs went."""

    iterations: list[int]
    history: Float[np.ndarray, "moment run parameter"]
    answer: Float[np.ndarray, "run parameter"]
    early: Float[np.ndarray, "run parameter"]  # the mean over the third quarter
    late: Float[np.ndarray, "run parameter"]  # and over the last
    failed: Float[np.ndarray, "run ..."]


class Groups:
    """The runs in equal groups, each vmapped and split over the devices, of which this process takes its share."""

    def __init__(
        self, runner: Runner, runs: int, size: int, advance: Callable[..., Tree], start: Tree, keys: Keys
    ) -> None:
        (index, count), place = cluster.position(), runner.place
        devices, self.runner, self.runs = len(place.devices), runner, runs
        per_device = math.ceil(runs / devices)
        per_device = min(size, per_device) if place.on_cpu else math.ceil(per_device / count)
        self.size = cluster.agreed(devices * per_device, devices)
        self.numbers = list(range(math.ceil(runs / self.size)))[index::count]
        share = [runs, self.size, index, count]
        self.key = fingerprint([keys.traced, *share])
        self.first_key = keys.first and fingerprint([keys.first, *share])
        self._sharding = place.first_axis()
        self._advance = compiled_by_first_axis(place, advance, split=(True, False, True, False, False))
        self.states = [jax.tree.map(lambda leaf: np.stack([leaf] * self.size), start)] * len(self.numbers)
        self._compiled = False

    def advance(self, seed: int, first: int, stop: int) -> None:
        def one(number: int, states: Tree) -> Tree:
            states, runs = jax.device_put((states, number * self.size + np.arange(self.size)), self._sharding)
            return jax.device_get(
                self._advance(states, np.uint64(seed), runs, np.int64(first), np.int64(stop))
            )

        alone = 0 if self._compiled else 1  # the first call compiles, which threads would each do again
        self.states = [
            *map(one, self.numbers[:alone], self.states),
            *self.runner.map(one, self.numbers[alone:], self.states[alone:]),
        ]
        self._compiled = True

    def collect(self, ours: Float[np.ndarray, "group member ..."]) -> Float[np.ndarray, "run ..."]:
        """From this process's groups to everyone's runs."""
        shares = cluster.gather(ours)
        groups = [group for turn in itertools.zip_longest(*shares) for group in turn if group is not None]
        return np.concatenate(groups)[: self.runs]

    def _replays(self, stored: Arrays, seed: int, snapshot: Snapshot) -> bool:
        """Whether this search begins as the stored one did."""
        moment = min(int(np.searchsorted(stored["iterations"], _REPLAYED)), len(stored["iterations"]) - 1)
        start = self.states
        self.advance(seed, 0, int(stored["iterations"][moment]))
        found, self.states = np.array([snapshot(state) for state in self.states]), start
        return np.allclose(found, stored["snapshots"][moment], rtol=1e-7, atol=0)

    def resume(self, seed: int, snapshot: Snapshot) -> Arrays:
        """Take up the stored states, and return what was saved beside them."""
        stored = self.runner.store.load(self.key)
        if stored is None and self.first_key and (older := self.runner.store.load(self.first_key)):
            stored = older if self._replays(older, seed, snapshot) else None
        if stored is not None:
            self.states = from_arrays(stored, self.states)
        return stored or {}


def moments(first: int, stop: int) -> list[int]:
    """Where a stage pauses to be recorded. The last two quarters' ends are among them."""
    marks = {*np.linspace(first, stop, _MOMENTS + 1).astype(int).tolist(), stop // 2, 3 * stop // 4}
    return sorted(mark for mark in marks if mark > first)


class Journal:
    """Snapshots of some groups of runs, taken as they advance, and kept in the checkpoint."""

    def __init__(self, groups: Groups, seed: int, snapshot: Snapshot) -> None:
        self.groups, self.seed, self._snapshot = groups, seed, snapshot
        self._marks = [0]
        stored = groups.resume(seed, snapshot)
        self.iterations: list[int] = stored["iterations"].tolist() if stored else [0]
        self._taken = list(stored["snapshots"]) if stored else [self._take()]

    def _take(self) -> Float[np.ndarray, "group member ..."]:
        return np.array([self._snapshot(state) for state in self.groups.states])

    def amount(self) -> int:
        return self._marks[-1]

    def amount_done(self) -> int:
        return self.iterations[-1]

    def advance(self, report: Callable[[float], object]) -> None:
        mark = next(mark for mark in self._marks if mark > self.iterations[-1])
        self.groups.advance(self.seed, self.iterations[-1], mark)
        report(mark - self.iterations[-1])
        self.iterations.append(mark)
        self._taken.append(self._take())

    def arrays(self) -> Arrays:
        history = {"iterations": np.array(self.iterations), "snapshots": np.array(self._taken)}
        return as_arrays(self.groups.states) | history

    def extend(self, marks: list[int]) -> Float[np.ndarray, "moment run ..."]:
        """Advance through `marks`, and return all snapshots up to the last of them."""
        self._marks = marks
        self.groups.runner.complete(self, "optimizing", self.groups.key)
        by_run = self.groups.collect(np.moveaxis(np.array(self._taken), 0, -1))
        return np.moveaxis(by_run, -1, 0)[: self.iterations.index(marks[-1]) + 1]


def drive(search: Search, runner: Runner, keys: Keys, runs: int, iterations: int) -> Iterator[Trajectory]:
    """The search after `iterations`, then after twice as many, and so on. The answer averages the last half."""
    groups = Groups(runner, runs, 2, search.advance, jax.device_get(jax.jit(search.start)()), keys)

    def snapshot(state: SearchState) -> Float[np.ndarray, "run 3 parameter"]:
        failed = np.broadcast_to(state.failed[:, None], state.x.shape)
        return np.stack([state.x * search.scale, state.averaging.average * search.scale, failed], axis=1)

    journal, first = Journal(groups, search.job.seed, snapshot), 0
    while True:
        values, averages, failed = np.moveaxis(journal.extend(moments(first, iterations)), 2, 0)
        counts = journal.iterations[: len(values)]
        sums = dict(zip(counts, averages * np.array(counts)[:, None, None], strict=True))
        half, quarter = iterations // 2, 3 * iterations // 4
        spans = (half, iterations), (half, quarter), (quarter, iterations)
        answer, early, late = ((sums[b] - sums[a]) / (b - a) for a, b in spans)
        yield Trajectory(counts, values, answer, early, late, failed[-1])
        first, iterations = iterations, 2 * iterations
