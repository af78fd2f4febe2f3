"""`sweep`: a grid of values on common random numbers."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Unpack

import numpy as np

from ..core import limits
from ..core.errors import InputError, Notice, Unstable, located
from ..core.records import RunFacts, SweepPoint
from ..core.results import Estimate, Gradients, Sweep
from ..engine.identity import has_own_code
from ..engine.runner import Runner, host
from ..estimators.methods import EXACT, method_named
from ..models.counts import maxima
from ..models.rebuilt import unwrapped
from . import exact, settling, tiers
from .answer import Answer
from .estimate import second_thoughts
from .horizon import prepared
from .intervals import Sample
from .options import Options, takes_options
from .plan import Plan
from .study import Parameters, Subject

_NAMED = 8  # unstable points, in the warning
_GROWS = "the simulation grows without limit"


class _Found(NamedTuple):
    """What a stable point gave. `samples` pair it with its neighbours on the same draws, unless it is exact."""

    metrics: dict[str, Estimate]
    gradients: Gradients
    samples: Mapping[str, Sample] | None
    warnings: Sequence[Notice]

    def less(self, before: "_Found") -> dict[str, Estimate]:
        # A change of structure may add or drop some.
        shared = [metric for metric in before.metrics if metric in self.metrics]
        if self.samples is None or before.samples is None:
            return {m: Estimate.exactly(self.metrics[m].mean - before.metrics[m].mean) for m in shared}
        return {m: self.samples[m].minus(before.samples[m]).estimates()[0] for m in shared}


# By a point's number: what it gave, or else how it is known to be unstable.
_Outcomes = dict[int, _Found | str]


def _run_ahead(plans: Mapping[int, Plan], runners: Mapping[int, Runner]) -> None:
    """Points too small for all threads run side by side. Their answers then find the totals in the store."""
    for runner in dict.fromkeys(runners.values()):
        # A user's code may differ between points of one structure, and drops the others' programs.
        ours = [plan for i, plan in plans.items() if runners[i] is runner and not has_own_code(plan.model)]
        jobs = [job for plan in ours for job in map(plan.job, plan.passes) if runner.side_by_side(job)]
        if len(jobs) > 1:
            runner.run_each(jobs)


def _answers(plans: Mapping[int, Plan], runners: Mapping[int, Runner]) -> dict[int, Answer]:
    """All points with one warm-up, and all again if one of them shows that it was too short.

    Those that never settle are left out, and have no say in the warm-up.
    """
    plans = {i: settling.settled(plan, runners[i]) for i, plan in plans.items()}
    while True:
        plans = {i: plan for i, plan in plans.items() if not (plan.steady and plan.has_warning("unstable"))}
        longest = max((plan.length.skipped for plan in plans.values()), default=0)
        plans = {i: p.but(length=p.length.after(longest)) if p.steady else p for i, p in plans.items()}
        _run_ahead(plans, runners)
        answers = {i: Answer(plan, runners[i]) for i, plan in plans.items()}
        thoughts = {i: better for i, found in answers.items() if (better := second_thoughts(found))}
        if not thoughts:
            return answers
        plans |= {i: settling.settled(better, runners[i]) for i, better in thoughts.items()}


def _simulated(plans: Mapping[int, Plan], runner: Runner) -> tuple[_Outcomes, RunFacts | None]:
    replications = min(plan.replications for plan in plans.values())
    plans = {i: plan.sized(replications) for i, plan in plans.items()}
    runners = dict(zip(plans, tiers.runners_for([*plans.values()], runner), strict=True))
    outcomes: _Outcomes = dict.fromkeys(plans, _GROWS)
    facts = None
    for i, found in _answers(plans, runners).items():
        warnings = found.warnings()
        # In a finite run, an overload is only a warning.
        if not (found.plan.steady and any(warning.code == "unstable" for warning in warnings)):
            outcomes[i] = _Found(found.metrics(), found.gradients(), found.values, warnings)
            facts = facts or found.plan.facts(runner)
    return outcomes, facts


def _solved(plans: Mapping[int, Plan], titles: Sequence[str]) -> tuple[_Outcomes, RunFacts | None]:
    """The facts are those of the largest chain, with the largest error."""
    outcomes: _Outcomes = {}
    most, runs = maxima(plan.model for plan in plans.values()), []
    for i, plan in plans.items():
        with located(titles[i]):
            try:
                result = exact.solve(plan, ranked=False, most=most)
            except Unstable as error:
                if plan.model.bounded():  # its bound merely lies beyond every cutoff
                    raise
                outcomes[i] = error.reason
                continue
        outcomes[i] = _Found(
            result.metrics, result.gradients if plan.point.names else {}, None, result.warnings
        )
        runs.append(result.run)
    if not runs:
        return outcomes, None
    largest = max(runs, key=lambda run: run.get("states", 0))
    return outcomes, RunFacts(largest, truncation_error=max(run.truncation_error for run in runs))


def _point(place: dict[str, float], found: _Found | str, previous: _Found | str | None) -> SweepPoint:
    if isinstance(found, str):
        return SweepPoint(values=place, metrics={}, gradients={}, differences={}, unstable=True)
    differences = found.less(previous) if isinstance(previous, _Found) else {}
    return SweepPoint(values=place, metrics=found.metrics, gradients=found.gradients, differences=differences)


def _title(place: Mapping[str, float]) -> str:
    return "at " + ", ".join(f"{name} = {str(value).removesuffix('.0')}" for name, value in place.items())


def _warnings(outcomes: _Outcomes, titles: Sequence[str], known: Sequence[Notice]) -> list[Notice]:
    found, unstable = [], []
    for i, title in enumerate(titles):
        if isinstance(outcome := outcomes[i], str):
            unstable.append(f"{title} ({outcome})")
        else:
            found += [Notice(w.code, f"{title}: {w.message}") for w in outcome.warnings if w not in known]
    if not unstable:
        return [*known, *found]
    more = f"; and {len(unstable) - _NAMED:,} more" if len(unstable) > _NAMED else ""
    message = (
        f"there is no steady state, and so no metrics, at {len(unstable):,} of {len(titles):,} points: "
        f"{'; '.join(unstable[:_NAMED])}{more}. A simulation with a warmup (0 will do) gives a finite run of each"
    )
    return [*known, Notice("unstable", message), *found]


@takes_options
@host
def sweep(
    model: Subject,
    vary: Mapping[str, Sequence[float]],
    *,
    parameters: Parameters = None,
    metrics: Sequence[str] | None = None,
    method: str = "auto",
    **options: Unpack[Options],
) -> Sweep:
    """The metrics on a grid, their slopes in the varied parameters, and the differences between neighbours.

    All points share the draws, and the longest warm-up that any of them needs. Where the steady state is asked for
    and a point has none, that point is marked `unstable` and has no metrics.

    Args:
        model: A model, a `Study` such as `load` gives, or a function from keyword parameters to a model.
        vary: The values of each name. A name is a parameter, or a path such as `servers` or `stations.paint.buffer`.
        parameters: A dict of the parameters' values, which a function needs.
        metrics: The names of those to compute, quantiles included; by default all means.
        method: How the slopes are taken, as in `estimate`. `exact` solves each point, and simulates none.
        **options: Those of `Options`, but not `precision`.

    Returns:
        A `Sweep`, whose `points` run through the last name's values fastest.

    Example:
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=2), service=pa.Exponential(mean=1))
        >>> points = pa.sweep(queue, {"service.mean": [0.4, 1.0]}, replications=256).points
        >>> [round(point.metrics["sojourn_time"].mean, 1) for point in points]
        [0.5, 2.0]
    """
    asked = method_named(method)
    study, settings = prepared(model, parameters, options)
    grid = {name: np.atleast_1d(values).tolist() for name, values in vary.items()}
    if not grid or not 0 < math.prod(map(len, grid.values())) <= limits.SWEEP_POINTS:
        raise InputError(f"vary must give from 1 to {limits.SWEEP_POINTS:,} points")
    if asked is EXACT:
        settings = exact.settings_for(settings, options)
    elif settings.precision:
        raise InputError("a sweep simulates all points alike, so it takes no precision; give replications")
    places = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    titles = list(map(_title, places))
    plans: dict[int, Plan] = {}
    outcomes: _Outcomes = {}
    for i, place in enumerate(places):
        with located(titles[i]):
            point = study.set(place).point()
            varied = point.only([p for p, name in enumerate(point.names) if name in grid])
            try:
                plans[i] = Plan.of(varied, settings, metrics, asked)
            except Unstable as error:
                outcomes[i] = error.reason
    labels = {metric: label for plan in plans.values() for metric, label in plan.labels().items()}
    model, facts = unwrapped(study.at({})), None
    if plans:
        found, facts = _solved(plans, titles) if asked is EXACT else _simulated(plans, settings.runner(model))
        outcomes |= found
    row_length = len(list(grid.values())[-1])
    return Sweep(
        points=[
            _point(place, outcomes[i], outcomes[i - 1] if i % row_length else None)
            for i, place in enumerate(places)
        ],
        warnings=_warnings(outcomes, titles, study.warnings),
        run=facts
        or RunFacts(model=type(model).__name__, steady_state=True, **settings.facts(Runner(settings.device))),
        labels=labels,
    )
