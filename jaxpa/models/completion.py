"""A run that is one job, whose finish may have a deadline."""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp

from ..core.arrays import Real, Truth
from ..core.errors import InputError
from ..core.traits import traits

LATE = "late_probability"


class Completion(NamedTuple):
    """When a finite run is done, as `Model.as_completion` gives it.

    Args:
        metric: The total that is a replication's finish time.
        deadline: The path of the input that is its deadline, if it has one. The metric `late_probability` must then
            be the chance that the finish `is_late`, and `auto` takes its gradient from the runs that end near it.
        percentiles: Those of the finish that every run reports.

    Example:
        >>> pa.Project(activities=[pa.Activity(name="dig", time=3)], deadline=4).as_completion()
        Completion(metric='makespan', deadline='deadline', percentiles=(50, 80, 95))
    """

    metric: str
    deadline: str | None = None
    percentiles: tuple[float, ...] = ()

    def quantile_names(self) -> list[str]:
        """The `percentiles` as metrics."""
        return [f"{self.metric}.p{percent:g}" for percent in self.percentiles]

    def bias(self, method: str, metric: str) -> str | None:
        """For `Model.bias`: why `method` is biased for `metric`, if that is the chance of being late."""
        if metric == LATE and traits(method).pathwise:
            return "a run is either late or not, so the path's derivative is zero"
        return None

    def check_warmup(self, metrics: Collection[str], warmup: float) -> None:
        """Raise `InputError` if the chance of being late is among the `metrics` of a run with a `warmup`."""
        if warmup and self.deadline and LATE in metrics:
            raise InputError(
                f"the deadline counts from the start of the run, so {LATE} takes no warmup; give warmup = 0"
            )


def is_late(finish: Real, deadline: Real) -> Truth:
    """Whether a finish misses its deadline. One that only rounding has put after it is on time.

    Args:
        finish: A sum of times.
        deadline: At least 0.

    Returns:
        A truth value for each `finish`.

    Example:
        >>> 0.1 + 0.2 > 0.3, bool(pa.kit.is_late(0.1 + 0.2, 0.3))
        (True, False)
    """
    return finish > deadline * (1 + float(jnp.finfo(jnp.result_type(finish, float)).eps) ** 0.7)
