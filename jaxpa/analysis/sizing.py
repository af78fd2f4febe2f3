"""How many replications a plan gets if the user names no number."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..core import limits
from ..core.numerics import power_of_two
from ..engine import kernels
from ..engine.jobs import Job
from ..engine.runner import Runner
from ..estimators.methods import VALUES_ONLY
from ..xla import gpu
from ..xla.shapes import GPU_WIDTH
from .finish_plan import deadline_of

if TYPE_CHECKING:
    from .plan import Plan

_REPLICATIONS = 4096
_DEFAULT_WORK = 2**35  # numbers touched by a run of default size: about half a minute of one core
_DAY_GRADIENTS = 2**15  # replications: enough for what one period does to the next
_TIMED_STEPS = 2**21  # over all replications of a run to a horizon, if each is short
# Numbers touched: a few seconds, since a short run spends most of them on starting and ending.
_SPREAD_WORK = 2**27
_MOST_FOR_A_SPREAD = 2**18


def _has_values_apart(plan: "Plan") -> bool:
    """A day has a rate for each period, and their differences would leave few replications for its values."""
    by_default = not (plan.settings.replications or plan.settings.precision)
    return by_default and bool(plan.choice.methods) and plan.model.fixed_horizon() is not None


def for_values(plan: "Plan") -> int:
    """The replications behind the metrics that are means."""
    if not _has_values_apart(plan):
        return plan.replications
    return max(plan.replications, plan.using(VALUES_ONLY).sized().replications)


def default_replications(plan: "Plan") -> int:
    jobs = [plan.pilot(each, (0, 0, 1), _REPLICATIONS) for each in plan.passes]
    cost = sum(kernels.step_cost(job.model, job.spec, job.backward) for job in jobs)
    if plan.model.difference_step() and any(each.checks_its_step() for each in plan.passes):
        cost *= 2  # so wide a step takes one more run to check, and often two
    affordable = _DEFAULT_WORK / (cost * (plan.length.skipped + plan.length.steps))
    if _has_values_apart(plan):
        affordable = min(affordable / 8, _DAY_GRADIENTS)
    # A short shift holds few events, so it takes more replications to count them well.
    wanted = _TIMED_STEPS / plan.length.steps if plan.to_clock_time() else 0
    usual = power_of_two(affordable, 64, power_of_two(wanted, _REPLICATIONS, GPU_WIDTH))
    if plan.spread_totals() or deadline_of(plan.model, plan.ratios):
        marks = (0, plan.length.skipped + plan.length.steps)
        usual = max(usual, _for_a_spread([dataclasses.replace(job, marks=marks) for job in jobs]))
    if plan.settings.sampling == "sobol" or not plan.settings.may_fill_gpu():  # its points are stored
        return usual
    storable = limits.STORED_NUMBERS / max(job.columns() * (1 + len(job.spec.supports)) for job in jobs)
    wide = power_of_two(min(gpu.SPEED * affordable, storable), usual, GPU_WIDTH)
    return usual if Runner(plan.settings.device).suited(wide).place.on_cpu else wide


def surveyed(plan: "Plan") -> int:
    """The replications behind the spread of a total. They need no derivatives, so by default they may be more."""
    if plan.settings.replications or plan.settings.sampling == "sobol" or not plan.random:
        return plan.replications
    return max(plan.replications, _for_a_spread([plan.job(plan.passes[0].values_only())]))


def _for_a_spread(jobs: Sequence[Job]) -> int:
    """A replication gives only one observation of a total, so its tail takes all that can be afforded."""

    def cost(job: Job) -> float:
        results = job.columns() * len(job.spec.supports) + job.tangents.size / 8 * job.backward
        return kernels.step_cost(job.model, job.spec, job.backward) * job.length() + results

    return power_of_two(_SPREAD_WORK / sum(map(cost, jobs)), 1, _MOST_FOR_A_SPREAD)
