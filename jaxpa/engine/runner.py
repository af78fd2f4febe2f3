"""Runs jobs on the host: tiles over threads, devices and processes, with progress and resuming."""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from ..core.errors import InputError
from ..models.base import Model
from . import cluster, identity
from .checkpoint import Store
from .jobs import Job, Table
from .kernels import Place
from .tiles import BackwardTiles, Tiles
from .waves import Waves

P = ParamSpec("P")
T = TypeVar("T")


def _in_64_bits(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def in_64_bits(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*arguments, **keywords)

    return in_64_bits


def _model_in(subject: Any, parameters: Any) -> Any:
    """The model of a call that was given a model, a study, or a function of `parameters`."""
    if callable(subject) and isinstance(parameters, Mapping):
        values: dict[str, Any] = {name: getattr(each, "value", each) for name, each in parameters.items()}
        return subject(**{name: float(value) for name, value in values.items()})
    return subject.at({}) if hasattr(subject, "build") and not isinstance(subject, Model) else subject


def host(function: Callable[P, T]) -> Callable[P, T]:
    """Run a host-level function in 64-bit mode, for this thread and this call only.

    If the code of its model has changed since an earlier call, what was traced from it is dropped first.
    """

    @functools.wraps(function)
    def on_host(*arguments: P.args, **keywords: P.kwargs) -> T:
        with identity.one_call():
            with contextlib.suppress(Exception):  # bad input is for `function` to explain
                model = _model_in(
                    arguments[0] if arguments else keywords["model"], keywords.get("parameters")
                )
                if isinstance(model, Model):
                    identity.model_identity(model)
            return function(*arguments, **keywords)

    return _in_64_bits(on_host)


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
        self.compile_seconds = 0.0  # of all that it has run: pilots, passes and quantiles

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
            return list(pool.map(_in_64_bits(function), *arguments))

    def run(self, job: Job, label: str = "simulating") -> Table:
        identity.model_identity(job.model)  # drops programs of code that has changed
        cluster.check_same({"model": job.model, "metrics, parameters or sizes": job})
        tiles = (BackwardTiles if job.backward else Tiles)(job, self.place, self.tile)
        self.compile_seconds += tiles.compile_seconds
        began, key = time.perf_counter(), job.key(tiles.width, cluster.position())
        stored = self.store.load(key)
        ours = stored is None or stored["reach"] <= job.replications  # never overwrite a larger run
        waves = Waves(tiles, self.threads, stored if ours else None)
        if stored and ours:
            began -= float(stored.get("seconds", 0))  # work that is reused still counts as time taken
        with self.progress(label, job.replications * job.length(), waves.steps_made()) as report:
            while waves.done < job.replications:
                waves.next_slice(self.map, report)
                if ours and (waves.done == job.replications or self.store.due()):
                    self.store.save(key, waves.arrays() | {"seconds": np.array(time.perf_counter() - began)})
        filled = job.units() if job.batched() else -(-job.replications // (1 + job.paired()))
        sums, profile = (np.sum(cluster.gather(x), axis=0) for x in (waves.sums[:filled], waves.profile))
        return Table(job.plan.columns(), sums, profile, time.perf_counter() - began, tiles.compile_seconds)
