"""How long a run is, in the model's own unit and in steps."""

import math
from typing import NamedTuple

from ..core import limits
from ..core.arithmetic import uncompiled
from ..core.errors import InputError, check_whole
from ..models.base import Model
from ..models.rebuilt import unwrapped
from ..models.timing import fixed_horizon
from .settings import Settings

_STEPS = 10_000
_MOST_STEPS = 1_000_000  # by default


class Length(NamedTuple):
    measured: float  # in the model's unit, as is the warm-up
    warmup: float
    steps: int  # measured ones
    skipped: int
    step_duration: float | None = None  # for a model that is measured in time: a step's mean
    # If the run ends by the clock: when measuring starts and stops.
    horizon: tuple[float, float] | None = None

    def after(self, skipped: int) -> "Length":
        """With a warm-up of that many steps."""
        return self._replace(skipped=skipped, warmup=self.of_steps(skipped))

    def of_steps(self, steps: int) -> float:
        """Steps in the model's unit."""
        return steps if self.step_duration is None else steps * self.step_duration


def length_of(model: Model, settings: Settings) -> Length:
    """The warm-up of a steady state is 0 here, and is found later."""
    length, warmup = settings.length, settings.warmup
    duration = uncompiled(model.step_duration, unwrapped(model))
    if duration is None:
        return _in_steps(model, length or (_steady_steps(model) if warmup is None else None), warmup or 0)
    if (closing := fixed_horizon(model, length, warmup)) is not None:
        return _to_horizon(float(duration), 0, float(closing), settings.dtype)
    if settings.horizon is not None:
        return _to_horizon(float(duration), warmup or 0, settings.horizon, settings.dtype)
    return _in_time(model.fixed_length(), float(duration), length, warmup)


def _steady_steps(model: Model) -> int | None:
    """More than usual, if a cycle needs them."""
    needed = max((cycle.steps_needed() for cycle in model.regular_cycles().values()), default=0)
    return (
        math.ceil(min(needed, _MOST_STEPS))
        if needed > model.usual_steps() and not model.fixed_length()
        else None
    )


def _in_steps(model: Model, length: float | None, warmup: float) -> Length:
    fixed, skipped = model.fixed_length(), check_whole("warmup", warmup, 0, limits.LENGTH)
    default = fixed - skipped if fixed else model.usual_steps()
    steps = check_whole("length", length or default, -(2**62), limits.LENGTH)
    if fixed and not 0 < steps <= fixed - skipped:
        raise InputError(
            f"this model has {fixed:,} {model.unit} to run, too few for warmup = {skipped} and "
            f"length = {length or 'the rest'}; leave them out to run it once, whole"
        )
    return Length(steps, skipped, steps, skipped)


def _to_horizon(duration: float, start: float, stop: float, dtype: str) -> Length:
    if dtype != "float64":
        raise InputError(
            f"a clock in {dtype} loses too many digits to end a run by; use float64 with a horizon"
        )
    if not duration > 0:
        raise InputError("this model's steps take no time, so its clock would never reach the horizon")
    if stop / duration > limits.LENGTH:
        raise InputError(
            f"horizon = {stop:g} takes about {stop / duration:.2g} steps, above the limit of {limits.LENGTH:,}; "
            "shorten it, and check that it is in the unit of the model's times"
        )
    steps = max(math.ceil(stop / duration), 1)
    return Length(stop - start, start, steps, 0, duration, (float(start), float(stop)))


def _in_time(fixed: int | None, duration: float, length: float | None, warmup: float | None) -> Length:
    if fixed:
        if length or warmup:
            raise InputError("traces of up and down times run once, whole; leave out length and warmup")
        return Length(fixed * duration, 0, fixed, 0, duration)
    if not 0 < duration < math.inf:
        raise InputError(f"a cycle's mean duration is {duration:g}; it must be positive and finite")
    measured, start = length or _STEPS * duration, warmup or 0
    steps = check_whole("length in cycles", math.ceil((start + measured) / duration), 1, limits.LENGTH)
    horizon = None if warmup is None else (float(start), float(start + measured))
    return Length(measured, start, steps, 0, duration, horizon)
