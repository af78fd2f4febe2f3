"""Runs jobs on the host: tiles over threads, devices and processes, with progress and resuming."""

import contextlib
import copy
import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, Protocol, TypeVar

import numpy as np

from ..core.precision import enable_x64
from ..models.base import Model
from ..xla import gpu
from ..xla.devices import Place, find_devices
from . import cluster, identity, shifts
from .checkpoint import Arrays, Store
from .jobs import Job, Totals
from .tiles import ReverseTiles, Tiles, tile_width
from .waves import Waves

P = ParamSpec("P")
T = TypeVar("T")


def _in_64_bits(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def in_64_bits(*arguments: P.args, **keywords: P.kwargs) -> T:
        with enable_x64(True):
            return function(*arguments, **keywords)

    return in_64_bits


def _model_in(subject: Any, parameters: object) -> object:
    """The model of a call that was given a model, a study, or a function of `parameters`."""
    if callable(subject) and isinstance(parameters, Mapping):
        values: dict[str, Any] = {name: getattr(each, "value", each) for name, each in parameters.items()}
        wholes = {name for name, each in parameters.items() if getattr(each, "integer", False)}
        return subject(**{name: value if name in wholes else float(value) for name, value in values.items()})
    return subject.at({}) if hasattr(subject, "build") and not isinstance(subject, Model) else subject


def host(function: Callable[P, T]) -> Callable[P, T]:
    """Run a host-level function in 64-bit mode, for this thread and this call only.

    If the code of its model has changed since an earlier call, what was traced from it is dropped first.
    """

    @functools.wraps(function)
    def on_host(*arguments: P.args, **keywords: P.kwargs) -> T:
        with identity.one_call():
            with contextlib.suppress(Exception):  # bad input is for `function` to explain
                subject = arguments[0] if arguments else keywords["model"]
                model = _model_in(subject, keywords.get("parameters"))
                if isinstance(model, Model):
                    identity.model_identity(model)
            return function(*arguments, **keywords)

    return _in_64_bits(on_host)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Task(Protocol):
    """Work that is done in slices, between which it can be saved."""

    def amount(self) -> float:
        """All of it, in any unit."""

    def amount_done(self) -> float: ...

    def advance(self, report: Callable[[float], object]) -> None:
        """Do the next slice. `report` may be told of its parts, from any thread."""

    def arrays(self) -> Arrays:
        """What a checkpoint keeps."""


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
        self._device_named, self._threads = bool(device), threads
        self.show_progress = sys.stderr.isatty() if progress is None else progress
        self.compile_seconds = 0.0  # of all that it has run: pilots, passes and quantiles
        self._most: Mapping[str, int] = {}
        self._steps: list[int] = []  # of each job. Its copies and their threads add to the same list

    def simulated(self) -> int:
        """The steps of all the jobs that it has run or found stored, over all replications."""
        return sum(self._steps)

    @property
    def threads(self) -> int:
        return self._threads or (cores() if self.place.on_cpu and len(self.place.devices) == 1 else 1)

    def suited(self, replications: int) -> "Runner":
        """For work of that width: itself, or its like on the CPU if a GPU would be wasted and was not named."""
        _, processes = cluster.position()
        return self if self._device_named else self._at(gpu.suited(self.place, replications / processes))

    def _at(self, place: Place) -> "Runner":
        if place is self.place:
            return self
        moved = copy.copy(self)
        moved.place = place
        return moved

    def under(self, most: Mapping[str, int]) -> "Runner":
        """Its like, which runs each model under these maxima of its counts, and so on one program for them all.

        Totals are the model's own, and a finished job is stored under its own name whatever the maxima.
        """
        shared = copy.copy(self)
        shared._most = most
        return shared

    def stand_in(self, model: Model) -> Model | None:
        """What its kernels simulate, if not `model` itself."""
        return model.under_maxima(self._most) if self._most else None

    @contextlib.contextmanager
    def _progress(self, label: str, total: float, done: float = 0) -> Iterator[Callable[[float], object]]:
        """Yields a function to call with each amount of work done."""
        if not self.show_progress:
            yield lambda amount: None
            return
        from tqdm import tqdm

        layout = "{desc} {percentage:3.0f}% |{bar}| {elapsed}<{remaining}"
        with tqdm(desc=label, total=total, initial=done, delay=0.5, leave=False, bar_format=layout) as bar:
            yield bar.update

    def map(self, function: Callable[..., T], *arguments: Sequence[object]) -> list[T]:
        if self.threads == 1 or len(arguments[0]) < 2:
            return list(map(function, *arguments))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(_in_64_bits(function), *arguments))

    def complete(
        self, task: Task, label: str, key: str | None, save_end: bool = True, end_key: str | None = None
    ) -> None:
        """Advance `task` to its end, with a progress bar, and save it under `key` now and then.

        Its end may have a key of its own.
        """
        with self._progress(label, task.amount(), task.amount_done()) as report:
            while task.amount_done() < task.amount():
                task.advance(report)
                ended = task.amount_done() >= task.amount()
                if key and ((ended and save_end) or self.store.due()):
                    self.store.save(end_key if ended and end_key else key, task.arrays())

    def _began_plainly(self, job: Job, like: Job) -> bool:
        """Whether the store holds `job` as the first release cut it: with no regard to processes or to a GPU."""
        index, processes = cluster.position()
        if self.place.on_cpu and processes == 1:
            return False
        key = job.key(tile_width(job, like, self.place, self.tile, 1), (index, processes))
        return any(cluster.gather(np.array(self.store.load(key) is not None)))

    def _shared(self, job: Job, like: Job, place: Place) -> Job:
        """With the stand-in, unless that takes narrower tiles, or the store holds states of the model itself."""
        if (model := self.stand_in(job.model)) is None:
            return job
        shared, (index, processes) = dataclasses.replace(job, model=model), cluster.position()
        width, its_width = (tile_width(each, like, place, self.tile, processes) for each in (job, shared))
        stored = self.store.load(job.key(width, (index, processes)))
        begun = stored is not None and stored["reach"] > stored["done"]
        return job if any(cluster.gather(np.array(begun))) or its_width != width else shared

    def _tiles(self, job: Job, like: Job | None = None) -> Tiles:
        identity.model_identity(job.model)  # drops programs of code that has changed
        cluster.check_same({"model": job.model, "metrics, parameters or sizes": job})
        kind = ReverseTiles if job.backward else Tiles
        like, (_, processes) = like or job, cluster.position()
        if self._began_plainly(job, like):
            return kind(job, self.place, self.tile, like)
        place = self.suited(like.replications).place
        return kind(self._shared(job.on(place), like, place), place, self.tile, like, processes)

    def prepare(self, job: Job) -> None:
        """Begin to compile what this job will need, in the background."""
        self.compile_seconds += self._tiles(
            shifts.nominal(job) if shifts.runs_apart(job) else job
        ).compile_seconds

    def side_by_side(self, job: Job, like: Job | None = None) -> bool:
        """Whether it should run beside others, since its single tile would leave the other threads idle."""
        like, (_, processes) = like or job, cluster.position()
        if processes > 1 or self.threads == 1 or shifts.runs_apart(job):
            return False
        place = self.suited(like.replications).place
        return tile_width(job, like, place, self.tile, processes) >= job.replications

    def run_each(
        self, jobs: Sequence[Job], label: str = "simulating", like: Job | None = None
    ) -> list[Totals]:
        """Jobs of one size, with one progress bar. The first runs alone, and compiles what they share."""
        (first, *others), quiet = jobs, copy.copy(self)
        quiet.show_progress = False
        with self._progress(label, len(jobs)) as report:

            def run(job: Job) -> Totals:
                totals = quiet.run(job, like=like)
                report(1)
                return totals

            found = [run(first), *(self.map if self.side_by_side(first, like) else map)(run, others)]
        self.compile_seconds = quiet.compile_seconds
        return found

    def _furthest(self, *keys: str) -> Arrays | None:
        found = [stored for key in set(keys) if (stored := self.store.load(key)) is not None]
        return max(found, key=lambda stored: (int(stored["done"]), int(stored["reach"])), default=None)

    def run(self, job: Job, label: str = "simulating", like: Job | None = None) -> Totals:
        """A probe that is shaped `like` the run itself needs no program of its own."""
        if shifts.runs_apart(job):
            return shifts.joined(job, self.run_each(shifts.parts(job), label, shifts.nominal(like or job)))
        tiles = self._tiles(job, like)
        tiles.finish_compiling()
        self._steps.append(job.replications * job.length())
        model, job, here = job.model, tiles.job, self._at(tiles.place)
        self.compile_seconds += tiles.compile_seconds
        key = own = job.key(tiles.width, cluster.position())
        if job.model is not model:  # a stand-in's states fit no other model, but its totals do
            own = dataclasses.replace(job, model=model).key(tiles.width, cluster.position())
        stored = self._furthest(key, own)
        ours = stored is None or stored["reach"] <= job.replications  # never overwrite a larger run
        waves = Waves(tiles, here.threads, here.map, stored if ours else None)
        self.complete(waves, label, key if ours else None, end_key=own)
        filled = job.units() if job.batched() else -(-job.replications // job.pair_size())
        sums, profile = (np.sum(cluster.gather(x), axis=0) for x in (waves.sums[:filled], waves.profile))
        return Totals(job.spec.columns(), sums, profile, waves.seconds(), tiles.compile_seconds)
