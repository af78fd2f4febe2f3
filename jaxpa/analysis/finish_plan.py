"""What a model's finish time adds to the plan of a run."""

from collections.abc import Collection, Sequence

from ..core.inheritance import outdated
from ..core.numerics import power_of_two
from ..engine import kernels
from ..engine.jobs import Job
from ..models.base import Model
from ..models.completion import LATE, Completion
from ..models.rebuilt import unwrapped

_WORK = 2**27  # numbers touched: a few seconds, since a short run spends most of them on starting and ending
_MOST = 2**18


def deadline_of(model: Model, metrics: Collection[str]) -> Completion | None:
    """The model's completion, if it has a deadline, and the chance of missing that is among some `metrics`."""
    model = unwrapped(model)
    if LATE not in metrics or outdated(model, "completion", rests_on="metrics"):
        return None
    completion = model.completion()
    return completion if completion and completion.deadline else None


def usual_quantiles(model: Model, metrics: Collection[str]) -> list[str]:
    completion = unwrapped(model).completion()
    return completion.quantile_names() if completion and completion.metric in metrics else []


def many_replications(jobs: Sequence[Job]) -> int:
    """A replication gives only one observation of a total, so its tail takes all that can be afforded."""

    def cost(job: Job) -> float:
        results = job.columns() * len(job.spec.supports) + job.tangents.size / 8 * job.backward
        return kernels.step_cost(job.model, job.spec, job.backward) * job.length() + results

    return power_of_two(_WORK / sum(map(cost, jobs)), 1, _MOST)
