"""A way of solving."""

from ..analysis.settings import Settings
from ..analysis.study import Study
from ..engine.runner import Runner
from .found import Found


def solve(study: Study, settings: Settings, runner: Runner) -> Found:
    raise NotImplementedError
