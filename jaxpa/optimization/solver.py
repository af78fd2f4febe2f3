"""What `optimize` asks of an algorithm."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..analysis.plan import Plan
from ..analysis.settings import Settings
from ..core.errors import Notice, check_whole
from ..engine.runner import Runner
from ..estimators.methods import Method
from .driver import Trajectory
from .problem import Problem
from .slopes import Slopes


class Searched(NamedTuple):
    path: Trajectory
    method: Method  # that gave the slopes
    simulated: int  # steps in all: its cost
    facts: Mapping[str, object]  # for the result's `run`
    warnings: Sequence[Notice] = ()


@dataclass(frozen=True, kw_only=True)
class Solver:
    """An algorithm for `optimize`, which then checks its answer and assesses it on new draws."""

    iterations: int | None = None
    runs: int = 16

    most_iterations: ClassVar[int] = 2**24
    always_steady: ClassVar[bool] = False  # else a `warmup` makes the objective that of a finite run

    def __post_init__(self) -> None:
        self._check_whole("runs", 2, 2**16)
        if self.iterations is not None:
            self._check_whole("iterations", 4, self.most_iterations)

    def _check_whole(self, name: str, low: int, high: int) -> None:
        object.__setattr__(self, name, check_whole(name, getattr(self, name), low, high))

    def shared_options(self) -> dict[str, object]:
        """What all processes of a cluster must agree on."""
        plain = {name: value for name, value in vars(self).items() if isinstance(value, int | float | str)}
        return {"solver": type(self).__name__, "iterations": self.iterations, **plain}

    def search(self, problem: Problem, plan: Plan, runner: Runner) -> Searched:
        """Run the searches for `problem` on `runner`. `plan` is that of the objective's metrics at the start."""
        raise NotImplementedError

    def slopes_at_rest(
        self, problem: Problem, searched: Searched, settings: Settings, runner: Runner
    ) -> tuple[Slopes, Sequence[Notice]]:
        """The gradients for the check of `problem`, and any warnings about their method.

        They are taken with `settings` on `runner`, by the method of `searched` and on as many steps as its answer
        rests on.
        """
        point = problem.study.point()
        return Slopes(problem, point, settings, searched.method, searched.simulated, runner), ()
