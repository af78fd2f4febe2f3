"""A job is one pass of an estimator over some replications; totals are what it adds up to."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core import limits
from ..core.errors import InputError
from ..core.numerics import power_of_two
from ..core.streams import Streams
from ..estimators.base import KernelSpec
from ..estimators.likelihood import Restarts
from ..models.base import Model, flat_sources
from ..xla.devices import Place
from .fingerprints import fingerprint

SCRAMBLES = 32
SOBOL_DIMENSIONS = 4096


class Totals(NamedTuple):
    """Totals over the measured steps, in independent units: the raw material of every interval."""

    columns: list[str]  # the control variates follow them, and last the model's congestion
    sums: Float[np.ndarray, "unit column 1+direction"]  # the value, and then its derivatives
    # The values in each measured segment, summed over all replications.
    profile: Float[np.ndarray, "segment column"]
    seconds: float = 0.0
    compile_seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    spec: KernelSpec
    tangents: Float[np.ndarray, "direction input"]
    marks: tuple[int, ...]  # the first step, the first measured step, and the end of each measured segment
    replications: int
    seed: int
    steps: Float[np.ndarray, "2 direction"] | None = None  # see `Inputs`
    window: int | Restarts = -1
    backward: bool = False
    sampling: str = "independent"
    keep: bool = False  # never pool replications into one unit

    def on(self, place: Place) -> "Job":
        """With the kernel that suits those devices. Its totals are the same."""
        if place.on_cpu or self.backward or not self.spec.supports:
            return self
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, together=True))

    def length(self) -> int:
        return self.marks[-1] - self.marks[0]

    def columns(self) -> int:
        controls = len(flat_sources(self.model)) if self.spec.controls else 0
        return len(self.spec.columns()) + controls + 1  # the last is the congestion

    def outputs(self) -> slice:
        """The columns that steps past the last mark add to. Their number depends on a replication's neighbours."""
        return slice(1, len(self.spec.columns()))

    def batched(self) -> bool:
        """A lone replication's units are its segments: batch means."""
        return self.replications == 1 and not self.keep

    def units(self) -> int:
        """Replications are dealt round into this many units, so memory does not grow with their number."""
        numbers = self.columns() * (1 + len(self.spec.supports))
        if self.batched():
            return len(self.marks) - 2
        if self.keep:
            if self.replications * numbers > limits.STORED_NUMBERS:
                raise InputError(
                    f"{self.replications:,} replications of {numbers} numbers are above the limit of "
                    f"{limits.STORED_NUMBERS:,} stored numbers; ask for fewer replications or metrics"
                )
            return self.replications
        return SCRAMBLES if self.sampling == "sobol" else power_of_two(2**21 / numbers, 64, 4096)

    def paired(self) -> bool:
        return self.sampling == "antithetic" and not self.keep

    def pair_size(self) -> int:
        """How many replications must stay together."""
        return 2 if self.paired() else 1

    def sobol_points(self) -> Float[np.ndarray, "source step replication"]:
        """Replication r is point r // 32 of scramble r % 32."""
        from scipy.stats import qmc

        sources, steps = len(flat_sources(self.model)), self.marks[-1]
        if sources * steps > SOBOL_DIMENSIONS or sources * steps * self.replications > limits.STORED_NUMBERS:
            raise InputError(
                f"sobol sampling suits short runs: this one has {sources * steps:,} draws in a replication (the limit "
                f"is {SOBOL_DIMENSIONS:,}, and {limits.STORED_NUMBERS:,} in all); shorten it or drop the option"
            )
        points = np.empty((self.replications, steps * sources))
        for scramble in range(SCRAMBLES):
            engine = qmc.Sobol(steps * sources, bits=52, rng=np.random.default_rng([self.seed, scramble]))
            points[scramble::SCRAMBLES] = engine.random(self.replications // SCRAMBLES)
        return points.reshape(-1, steps, sources).T

    def streams(
        self,
        replications: Int[np.ndarray, "tile place"],
        points: Float[np.ndarray, "source step replication"] | None = None,
    ) -> Streams:
        """The streams of a stack of tiles."""
        if points is not None:  # by indexing, since `take` would first copy them all
            points = np.moveaxis(points[..., np.minimum(replications, points.shape[-1] - 1)], -2, 0)
        return Streams(
            seed=np.uint64(self.seed),
            replications=replications,
            points=points,
            antithetic=self.sampling == "antithetic",
        )

    def key(self, *context: object) -> str:
        """Names the job whatever its number of replications, so that a finished one can be extended."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields["plan"] = fields.pop("spec")  # as format 1 has it
        return fingerprint([fields | {"replications": self.units()}, self.batched(), context])


@dataclass(frozen=True, eq=False, kw_only=True)
class InUnits(Job):
    """A part of another job, which is dealt into the units of that."""

    unit_count: int

    @classmethod
    def of(cls, job: Job, units: int) -> "InUnits":
        fields: dict[str, Any] = vars(job) | {"unit_count": units}
        return cls(**fields)

    def units(self) -> int:
        return self.unit_count
