"""The solver that optimizes along one unbroken path."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..analysis.plan import Plan
from ..core.errors import check_real
from ..engine.runner import Runner
from ..estimators.methods import BY_RULE
from .parmsr import Parmsr
from .problem import Problem
from .solver import Searched, Solver

_CUSTOMERS = 100_000


@dataclass(frozen=True, kw_only=True)
class SingleRun(Solver):
    """PARMSR (Tang, Chen and Han): the service times change while one unbroken path goes on.

    It serves open lines, and queues without a capacity. The objective must be a constant times the sojourn or
    waiting time, plus a cost of the parameters, and the model must be stable within all their bounds.

    Args:
        iterations: The number of updates; by default enough for 100,000 customers.
        runs: Independent paths, whose spread gives the interval.
        update_every: The departures between two updates.
        gain: The k-th step is this over k, times the gradient. One number, or one for each parameter; by default
            from pilot runs.

    Example:
        >>> pa.SingleRun(update_every=10, gain=2.0).runs
        16
    """

    update_every: int = 1
    gain: float | Sequence[float] | None = None

    most_iterations: ClassVar[int] = 10**9
    always_steady: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole("update_every", 1, 10**9)
        if self.gain is not None:
            for each in np.ravel(self.gain):
                check_real("gain", each, above=0)

    def search(self, problem: Problem, plan: Plan, runner: Runner) -> Searched:
        updates = self.iterations or max(_CUSTOMERS // self.update_every, 100)
        algorithm = Parmsr(problem, plan, self.update_every, self.gain, runner.suited(self.runs))
        facts = {"method": "single_run", "update_every": self.update_every, "gain": algorithm.gain.tolist()}
        customers = self.runs * updates * self.update_every
        return Searched(algorithm.run(self.runs, updates), BY_RULE, customers, facts)
