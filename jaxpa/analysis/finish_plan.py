"""What a model's finish time adds to the plan of a run."""

from collections.abc import Collection

from ..core.inheritance import outdated
from ..models.base import Model
from ..models.completion import LATE, Completion
from ..models.rebuilt import unwrapped


def deadline_of(model: Model, metrics: Collection[str]) -> Completion | None:
    """The model's completion, if it has a deadline, and the chance of missing that is among some `metrics`."""
    model = unwrapped(model)
    if LATE not in metrics or outdated(model, "as_completion", rests_on="metrics"):
        return None
    completion = model.as_completion()
    return completion if completion and completion.deadline else None


def usual_quantiles(model: Model, metrics: Collection[str]) -> list[str]:
    completion = unwrapped(model).as_completion()
    return completion.quantile_names() if completion and completion.metric in metrics else []
