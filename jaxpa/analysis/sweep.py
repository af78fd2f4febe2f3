"""`sweep`: a grid of values on common random numbers."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np

from ..core import limits
from ..core.errors import InputError, Notice, located
from ..core.records import SweepPoint
from ..core.results import Sweep
from ..engine.runner import Runner, host
from ..estimators.methods import EXACT, method_named
from ..models.rebuilt import unwrapped
from . import settling
from .answer import Answer
from .estimate import second_thoughts
from .horizon import prepared
from .options import Options, takes_options
from .plan import Plan
from .study import Parameters, Subject


def _answers(plans: list[Plan], runner: Runner) -> list[Answer]:
    """All points with one warm-up, and all again if one of them shows that it was too short."""
    plans = [settling.settled(plan, runner) for plan in plans]
    while True:
        longest = max(plan.length.skipped for plan in plans)
        plans = [plan.but(length=plan.length.after(longest)) if plan.steady else plan for plan in plans]
        answers = [Answer(plan, runner) for plan in plans]
        thoughts = [second_thoughts(found) for found in answers]
        if not any(thoughts):
            return answers
        plans = [
            settling.settled(better, runner) if better else plan
            for plan, better in zip(plans, thoughts, strict=True)
        ]


def _point(place: dict[str, float], found: Answer, previous: Answer | None) -> SweepPoint:
    before = previous.values if previous else {}
    # A change of structure may add or drop some.
    shared = [metric for metric in before if metric in found.values]
    differences = {metric: found.values[metric].minus(before[metric]).estimates()[0] for metric in shared}
    return SweepPoint(
        values=place, metrics=found.metrics(), gradients=found.gradients(), differences=differences
    )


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

    All points share the draws, and the longest warm-up that any of them needs.

    Args:
        model: A model, a `Study` such as `load` gives, or a function from keyword parameters to a model.
        vary: The values of each name. A name is a parameter, or a path such as `servers` or `stations.paint.buffer`.
        parameters: A dict of the parameters' values, which a function needs.
        metrics: The names of those to compute, quantiles included; by default all means.
        method: How the slopes are taken, as in `estimate`, but not `exact`.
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
    if asked is EXACT or settings.precision:
        raise InputError(
            "a sweep simulates all points alike, so it takes neither method exact nor a precision"
        )
    places = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    titles = ["at " + ", ".join(f"{name} = {value}" for name, value in place.items()) for place in places]
    plans = []
    for place, title in zip(places, titles, strict=True):
        with located(title):
            point = study.set(place).point()
            varied = point.only([p for p, name in enumerate(point.names) if name in grid])
            plans.append(Plan.of(varied, settings, metrics, asked))
    labels = {metric: label for plan in plans for metric, label in plan.labels().items()}
    runner = settings.runner(unwrapped(study.at({})))
    replications = min(plan.replications for plan in plans)
    answers = _answers([plan.sized(replications) for plan in plans], runner)
    row_length = len(list(grid.values())[-1])
    points = [
        _point(places[i], found, answers[i - 1] if i % row_length else None)
        for i, found in enumerate(answers)
    ]
    warnings = [
        Notice(warning.code, f"{title}: {warning.message}")
        for title, found in zip(titles, answers, strict=True)
        for warning in found.warnings()
        if warning not in study.warnings
    ]
    return Sweep(
        points=points, warnings=[*study.warnings, *warnings], run=answers[0].plan.facts(runner), labels=labels
    )
