"""The option `horizon`: a study whose model runs to a clock time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from ..core.arrays import Real
from ..core.errors import InputError
from ..estimators.outputs import metrics_of
from ..models.base import Model
from ..models.timing import timed
from .settings import Settings
from .study import Parameters, Study, Subject, as_study


@dataclasses.dataclass(frozen=True)
class _Timed:
    """Unlike a closure it equals the next one, so programs that hold it are compiled once."""

    build: Callable[[Mapping[str, Real]], Model]

    def __call__(self, values: Mapping[str, Real]) -> Model:
        return timed(self.build(values))


def prepared(subject: Subject, parameters: Parameters, options: Mapping[str, Any]) -> tuple[Study, Settings]:
    """What a question is about, and how it is run. With a horizon, every model that the study builds is timed."""
    study = as_study(subject, parameters)
    settings = Settings.of(study.settings, options)
    if settings.horizon is None:
        return study, settings
    added = metrics_of(timed(study.model)).keys() - metrics_of(study.model).keys()
    if clashes := sorted(added & {*study.parameters, *study.fixed}):
        raise InputError(f"the parameter {clashes[0]!r} has the name of a metric; rename it")
    return dataclasses.replace(study, build=_Timed(study.build)), settings
