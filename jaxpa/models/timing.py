"""A model as it runs to a clock time, and the metrics that only such a run has."""

from collections.abc import Collection, Iterable
from typing import TypeVar

from ..core.arrays import Real
from ..core.errors import InputError
from .base import Model
from .rebuilt import unwrapped

M = TypeVar("M", bound=Model)


def _ends_by_itself(model: Model, option: str) -> InputError:
    name = type(unwrapped(model)).__name__
    return InputError(
        f"this {name} runs from its opening to its close, so it takes no {option}; leave that out"
    )


def fixed_horizon(model: Model, length: float | None, warmup: float | None) -> Real | None:
    """The model's own, with which a run has no other size."""
    closing = model.fixed_horizon()
    if closing is not None and (length or warmup):
        raise _ends_by_itself(model, "length" if length else "warmup")
    return closing


def timed(model: M) -> M:
    """The model for a run with a horizon. One whose length is a time already serves as it is."""
    if model.fixed_length() is not None:
        raise InputError(
            f"this {type(model).__name__} runs once, whole, as a model with traces does, so it takes no horizon; "
            "leave the horizon out, or resample the traces with empirical"
        )
    if model.fixed_horizon() is not None:
        raise _ends_by_itself(model, "horizon")
    if (found := model.as_timed()) is not None:
        return found
    if model.step_duration() is None:
        raise InputError(
            f"{type(model).__name__} has no clock to end a run by, so it takes no horizon; give a length, in "
            f"{model.unit}, or give the model an `as_timed`"
        )
    return model


def timed_metrics(model: Model) -> list[str]:
    """The names that a horizon would offer."""
    try:
        return list(timed(unwrapped(model)).metrics() or ())
    except InputError:
        return []


def check_needs_no_horizon(model: Model, names: Iterable[str], known: Collection[str]) -> None:
    """For names that may not be `known`: say so if a horizon is all that one of them lacks."""
    for name in names:
        if name not in known and name in timed_metrics(model):
            raise InputError(f"{name} belongs to a run that ends at a clock time; give a horizon")
