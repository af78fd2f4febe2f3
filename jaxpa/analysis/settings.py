"""The options of a run."""

import dataclasses
import functools
import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from .. import __version__
from ..core import limits
from ..core.errors import InputError, check_flag, check_real, check_whole, unknown
from ..engine import cluster
from ..engine.checkpoint import Checkpoint
from ..engine.fingerprints import fingerprint_of_values
from ..engine.identity import has_own_code
from ..engine.runner import Runner
from ..models.base import Model, runs_once


@dataclass(frozen=True)
class Settings:
    """The options of a run, checked and with their defaults. `Options` describes them."""

    replications: int | None = None
    length: float | None = None
    warmup: float | None = None
    seed: int = 0
    precision: float | None = None
    max_replications: int = 2**20
    max_warmup: int = 2**19
    sampling: str = "independent"
    control_variates: bool = False
    mode: str = "auto"
    difference_step: float | None = None
    dtype: str = "float64"
    device: str | None = None
    threads: int | None = None
    tile: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None
    horizon: float | None = None

    def __post_init__(self) -> None:
        for name, (low, high) in _WHOLE.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_whole(name, getattr(self, name), low, high))
        for name, most in (("length", limits.LENGTH), ("precision", 1), ("difference_step", 0.5)):
            if getattr(self, name) is not None:
                check_real(name, getattr(self, name), above=0, at_most=most)
        if self.warmup is not None:
            check_real("warmup", self.warmup, at_least=0, at_most=limits.LENGTH)
        if self.horizon is not None:
            self._check_horizon(self.horizon)
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown(name, getattr(self, name), choices)
        check_flag("control_variates", self.control_variates)
        if self.control_variates and self.mode == "reverse":
            raise InputError("control variates need mode forward or auto")

    def _check_horizon(self, horizon: float) -> None:
        check_real("horizon", horizon, above=0)
        if self.length is not None:
            raise InputError("horizon and length both say where a run ends; give one of them")
        object.__setattr__(self, "warmup", warmup := self.warmup or 0)
        if warmup >= horizon:
            raise InputError(
                f"warmup = {warmup:g} must be below horizon = {horizon:g}; both are clock times, and what lies "
                "between them is measured"
            )
        if self.sampling == "sobol":
            raise InputError(
                "sobol sampling needs a fixed number of steps, which a run to a horizon does not have; use "
                "independent or antithetic"
            )

    @classmethod
    def of(cls, *layers: Mapping[str, Any]) -> "Settings":
        """Later layers override earlier ones."""
        names = [field.name for field in dataclasses.fields(cls)]
        merged = functools.reduce(_overridden, layers, dict[str, Any]())
        for key in merged:
            if key not in names:
                raise unknown("option", key, names)
        return cls(**{key: value for key, value in merged.items() if value is not None})

    def is_steady(self, model: Model) -> bool:
        """Whether a run of the model seeks its steady state, and so is no finite one."""
        return self.warmup is None and not runs_once(model)

    def runner(self, model: Model) -> Runner:
        shared = {name: value for name, value in vars(self).items() if name not in _LOCAL}
        cluster.check_same({"model": model, **shared})
        runner = Runner(self.device, self.threads, self.tile, self.progress)
        if self.checkpoint is not None:
            owner = {"model": fingerprint_of_values(model), "seed": self.seed}
            runner.store = Checkpoint(self.checkpoint, owner, has_own_code(model))
        return runner

    def may_fill_gpu(self) -> bool:
        """Whether default sizes may be a GPU's. In a cluster they must not depend on the machine."""
        _, processes = cluster.position()
        return processes == 1 and not Runner(self.device).place.on_cpu

    def facts(self, runner: Runner) -> dict[str, object]:
        versions = {name: import_module(name).__version__ for name in ("jax", "jaxlib", "numpy")}
        _, processes = cluster.position()
        return {
            "seed": self.seed,
            "precision": self.dtype,
            "device": runner.place.devices[0].platform,
            "devices": len(runner.place.devices),
            "threads": runner.threads,
            "processes": processes,
            "versions": {"jaxpa": __version__, **versions, "python": platform.python_version()},
        }


def _overridden(earlier: dict[str, Any], later: Mapping[str, Any]) -> dict[str, Any]:
    """A horizon replaces a length, and a length a horizon. The earlier warm-up goes too, as its unit has changed."""
    was_timed = earlier.get("horizon") is not None
    stays = was_timed and "horizon" not in later and later.get("length") is None
    if was_timed != (stays or later.get("horizon") is not None):
        earlier = {key: value for key, value in earlier.items() if key not in ("length", "warmup", "horizon")}
    return {**earlier, **later}


_LOCAL = ("device", "threads", "tile", "checkpoint", "progress")  # these may differ within a cluster
_WHOLE = {
    "replications": (1, limits.REPLICATIONS),
    "seed": (0, 2**64 - 1),
    "max_replications": (2, limits.REPLICATIONS),
    "max_warmup": (64, limits.LENGTH),
    "threads": (1, 4096),
    "tile": (1, 2**20),
}
CHOICES = {
    "sampling": ("independent", "antithetic", "sobol"),
    "mode": ("auto", "forward", "reverse"),
    "dtype": ("float64", "float32"),
}
