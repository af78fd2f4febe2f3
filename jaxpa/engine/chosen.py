"""A job that runs some replications of another again, on the same draws and the same program."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from ..core.streams import Streams
from .jobs import Job


@dataclass(frozen=True, eq=False, kw_only=True)
class Chosen(Job):
    numbers: Int[np.ndarray, " replication"]
    among: int  # the replications of the whole

    @classmethod
    def of(cls, job: Job, numbers: Int[np.ndarray, " replication"]) -> "Chosen":
        fields = {field.name: getattr(job, field.name) for field in dataclasses.fields(job)}
        fields |= {"replications": len(numbers), "keep": True}
        return cls(**fields, numbers=numbers, among=job.replications)

    def sobol_points(self) -> Float[np.ndarray, "source step replication"]:
        return Job.sobol_points(dataclasses.replace(self, replications=self.among))

    def streams(
        self,
        replications: Int[np.ndarray, "tile place"],
        points: Float[np.ndarray, "source step replication"] | None = None,
    ) -> Streams:
        return super().streams(self.numbers.take(replications, mode="clip"), points)
