"""The solvers that simulate a batch of replications for each step of an Optax optimizer."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np
import optax

from ..analysis import warmup
from ..analysis.plan import Plan, Settling
from ..analysis.settings import Settings
from ..core.errors import InputError, Notice
from ..engine import kernels
from ..engine.jobs import Job
from ..engine.runner import Runner
from ..estimators.choice import FALLBACK, first_unbiased
from ..estimators.methods import AUTO, DIFFERENCES, PREFERENCE, Method, method_named
from ..estimators.validity import Validity, is_own
from ..xla.shapes import Tuning
from .convergence import unsettled_reason
from .driver import drive
from .keys import Keys, of_search
from .loop import Search, SimultaneousSearch
from .optimizers import adapted
from .problem import Problem
from .slopes import Slopes
from .solver import Searched, Solver
from .transforms import scale_free

_ITERATIONS = 600
_EXTENSIONS = 2
_STEPS = 256  # of a steady state, in one iteration
_SPSA_PERTURBATION = 0.02


class _Default(int):
    """A size that nobody chose, which a GPU may therefore raise."""


BATCH = _Default(32)


@dataclass(frozen=True, kw_only=True)
class _InBatches(Solver):
    optimizer: optax.GradientTransformation | None = None
    batch: int = BATCH

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.batch, _Default):
            self._check_whole("batch", 1, 2**16)

    def _gradient_plan(self, plan: Plan) -> Plan:
        """The plan with the one pass that each iteration runs."""
        raise NotImplementedError

    def _steps(self, method: Method) -> int:
        """Of a steady state, in one iteration. Scores are noisy, and need more."""
        return 4 * _STEPS if method.traits.scored else _STEPS

    def _name(self, method: Method) -> str:
        return method.name

    def _job(self, problem: Problem, plan: Plan, runner: Runner) -> Job:
        """One iteration of one run."""
        (each,), length, window = plan.passes, plan.length, -1
        marks = (0, length.skipped, length.skipped + length.steps)
        if problem.steady:
            marks = (0, 0, self._steps(each.method))
        if problem.steady and each.method.traits.scored:
            steps = warmup.find(plan.only([each.values_only()]).but(replications=1024), runner).steps
            # The memory at the optimum is unknown, so a window is twice what the start needs.
            window = 2 * cast(int, warmup.with_window(plan, runner, steps, 256, Settling()).settling.window)
        job = plan.pilot(each, marks, int(self.batch) if plan.random else 1, window)
        model = job.model if length.horizon is None else job.model.between(*length.horizon)
        return dataclasses.replace(
            job, model=model, spec=dataclasses.replace(job.spec, controls=False), backward=False
        )

    def _widened(self, job: Job, plan: Plan, runner: Runner) -> Job:
        """With a batch at which the runs together fill a GPU, unless the batch was given."""
        if not (isinstance(self.batch, _Default) and plan.random and plan.settings.may_fill_gpu()):
            return job
        width, _ = kernels.shape_for(job.model, job.spec, False, job.marks[-1], on_cpu=False)
        batch = max(-(-width // self.runs), job.replications)
        if runner.suited(self.runs * batch).place.on_cpu:
            return job
        return dataclasses.replace(job, replications=batch)

    def loop(self, problem: Problem, plan: Plan, runner: Runner) -> Search:
        """What is compiled to solve `problem` on the devices of `runner`, for a `plan` that has its one pass."""
        if self.optimizer is None:
            searching = min((self.iterations or _ITERATIONS) // 4, 150)
            optimizer, scale = optax.with_extra_args_support(scale_free(searching)), problem.scale
        else:
            optimizer, scale = adapted(self.optimizer, len(problem.names)), np.ones(len(problem.names))
        job = self._widened(self._job(problem, plan, runner), plan, runner)
        place = runner.suited(self.runs * job.replications).place
        _, tuning = kernels.shape_for(job.model, job.spec, False, job.marks[-1], place.on_cpu)
        if place.on_cpu:
            tuning = Tuning(min(tuning.block, 16), one_kernel=True)
        ratios = [plan.ratios[metric] for metric in problem.metrics]
        return Search(problem, job.on(place), ratios, optimizer, scale, tuning)

    def search(self, problem: Problem, plan: Plan, runner: Runner) -> Searched:
        plan = self._gradient_plan(plan)
        search, keys = self.loop(problem, plan, runner), Keys(f"unsaved, from {problem.start.tolist()}")
        if plan.settings.checkpoint is not None:
            keys = of_search(search, self.iterations, default_optimizer=self.optimizer is None)
        runner = runner.suited(self.runs * search.job.replications)
        stages = drive(search, runner, keys, self.runs, self.iterations or _ITERATIONS)
        for path in itertools.islice(stages, 1 if self.iterations else 1 + _EXTENSIONS):
            if not unsettled_reason(problem, path):
                break
        job, method = search.job, search.job.spec.method
        steps = self.runs * path.iterations[-1] * job.replications * job.marks[-1]
        facts = {"method": self._name(method), "batch": job.replications}
        return Searched(
            path, method, steps * method.copies(len(job.spec.supports)), facts, plan.choice.warnings
        )

    def slopes_at_rest(
        self, problem: Problem, searched: Searched, settings: Settings, runner: Runner
    ) -> tuple[Slopes, Sequence[Notice]]:
        point, method = problem.study.point(), searched.method
        warnings: Sequence[Notice] = ()
        effort = searched.simulated // method.copies(len(problem.names)) // 2  # the answer is the last half's
        # A user's path may jump here, though not at the start.
        if is_own(point.model) and not method.traits.shifted:
            point = problem.point_at(searched.path.answer.mean(axis=0))
            choice = self._gradient_plan(Plan.of(point, settings, problem.metrics)).choice
            method, warnings = choice.passes[0].method, choice.warnings
        return Slopes(problem, point, settings, method, effort, runner), warnings


@dataclass(frozen=True, kw_only=True)
class GradientSearch(_InBatches):
    """Projected stochastic approximation along an estimated gradient: the default solver of `optimize`.

    Args:
        iterations: By default 600, and up to four times as many if the searches have not settled.
        runs: Independent searches, whose spread gives the interval.
        optimizer: Any Optax transformation, which then works in the parameters' own units. The default needs no tuning.
        batch: The replications in each iteration; by default 32, or on a GPU enough to fill it.
        method: One of `estimate`'s gradient methods. `auto` is the first that is unbiased for the whole objective.

    Example:
        >>> import optax
        >>> pa.GradientSearch(optimizer=optax.adam(0.05), method="ipa").batch
        32
    """

    method: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == SPSA.name:
            raise InputError("SPSA is a solver of its own; use SPSA()")
        method_named(self.method, (AUTO, *PREFERENCE))

    def _gradient_plan(self, plan: Plan) -> Plan:
        if (method := method_named(self.method)) is not AUTO:
            return plan.using(method)
        wanted = list(itertools.product(plan.ratios, plan.point.supports))
        plan = plan.using(first_unbiased(Validity(plan.model, finite=not plan.steady), wanted))
        if plan.passes[0].method is not DIFFERENCES:
            return plan
        fallback = Notice(FALLBACK, "no one-path estimator fits the whole objective, so differences are used")
        return plan.but(choice=plan.choice._replace(warnings=[fallback, *plan.choice.warnings]))


@dataclass(frozen=True, kw_only=True)
class SPSA(_InBatches):
    """Spall's simultaneous perturbation: one difference in each iteration, whatever the number of parameters.

    The first perturbation is 2% of each parameter, or the option `difference_step`.

    Args:
        iterations: By default 600, and up to four times as many if the searches have not settled.
        runs: Independent searches, whose spread gives the interval.
        optimizer: Any Optax transformation, which then works in the parameters' own units. The default needs no tuning.
        batch: The replications in each iteration; by default 32, or on a GPU enough to fill it.

    Example:
        >>> pa.SPSA(iterations=2000).runs
        16
    """

    name: ClassVar[str] = "spsa"  # as a `method` of `optimize`

    def _gradient_plan(self, plan: Plan) -> Plan:
        return plan.using(DIFFERENCES)

    def _steps(self, method: Method) -> int:
        return 8 * _STEPS  # the shifted paths must settle anew in each iteration's direction

    def _name(self, method: Method) -> str:
        return self.name

    def _job(self, problem: Problem, plan: Plan, runner: Runner) -> Job:
        job = super()._job(problem, plan, runner)
        all_at_once = tuple(sorted(set().union(*job.spec.supports)))
        return dataclasses.replace(job, spec=dataclasses.replace(job.spec, supports=(all_at_once,)))

    def loop(self, problem: Problem, plan: Plan, runner: Runner) -> Search:
        perturbation = plan.settings.difference_step or _SPSA_PERTURBATION
        return SimultaneousSearch(**vars(super().loop(problem, plan, runner)), perturbation=perturbation)
