"""`sweep`: a grid of values on common random numbers."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core import limits
from ..core.errors import InputError, Notice, located
from ..core.results import Sweep
from ..engine.runner import Runner, host
from ..models.rebuilt import plain
from .answer import Answer
from .estimate import second_thoughts
from .experiment import Experiment
from .passes import Choice, check_method, choose
from .settings import Settings
from .study import as_study


def _answers(plans: list[tuple[Experiment, Choice]], runner: Runner) -> list[Answer]:
    """All points with one warm-up, and all again if one of them shows that it was too short."""
    unsettled = plans
    while True:
        for experiment, choice in unsettled:
            experiment.settle(choice.passes, runner)
        longest = max(experiment.skipped for experiment, _ in plans)
        for experiment, _ in plans:
            if experiment.steady:
                experiment.share_warmup(longest)
        answers = [Answer(experiment, choice, runner) for experiment, choice in plans]
        thoughts = [(found, second_thoughts(found)) for found in answers]
        unsettled = [(found.experiment, better) for found, better in thoughts if better]
        if not unsettled:
            return answers
        plans = [(found.experiment, better or found.choice) for found, better in thoughts]


@host
def sweep(
    model: Any,
    vary: Mapping[str, Sequence[float]],
    *,
    parameters: Any = None,
    metrics: Sequence[str] | None = None,
    method: str = "auto",
    **options: Any,
) -> Sweep:
    """The metrics on a grid, their slopes in the varied parameters, and the differences between neighbours.

    `vary` maps each name to its values. A name is a parameter, or a path such as `servers` or
    `stations.paint.buffer`. All points share the draws and the longest warm-up that any of them needs.
    The other arguments are those of `estimate`.
    """
    check_method(method)
    study = as_study(model, parameters)
    settings = Settings.of(study.settings, options)
    grid = {name: np.atleast_1d(values).tolist() for name, values in vary.items()}
    if not grid or not 0 < math.prod(map(len, grid.values())) <= limits.SWEEP_POINTS:
        raise InputError(f"vary must give from 1 to {limits.SWEEP_POINTS:,} points")
    if method == "exact" or settings.precision:
        raise InputError(
            "a sweep simulates all points alike, so it takes neither method exact nor a precision"
        )
    places = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    labels = ["at " + ", ".join(f"{name} = {value}" for name, value in place.items()) for place in places]
    plans = []
    for place, label in zip(places, labels, strict=True):
        with located(label):
            point = study.set(place).point()
            point = point.only([p for p, name in enumerate(point.names) if name in grid])
            experiment = Experiment(point, settings, metrics)
            plans.append((experiment, choose(point, experiment.ratios, method, settings)))
    runner = settings.runner(plain(study.at({})))
    for experiment, choice in plans:
        experiment.size(choice.passes)
    replications = min(experiment.replications for experiment, _ in plans)
    for experiment, _ in plans:
        experiment.resize(replications)
    points, warnings = [], list(study.warnings)
    previous: Answer | None = None
    for i, (found, place, label) in enumerate(zip(_answers(plans, runner), places, labels, strict=True)):
        follows = previous is not None and i % len(grid[list(grid)[-1]])
        before = previous.values if previous and follows else {}
        differences = {m: found.values[m].minus(sample).estimates()[0] for m, sample in before.items()}
        points.append(
            {
                "values": place,
                "metrics": found.metrics(),
                "gradients": found.gradients(),
                "differences": differences,
            }
        )
        warnings += [
            Notice(warning.code, f"{label}: {warning.message}")
            for warning in found.warnings()
            if warning not in study.warnings
        ]
        previous = found
    return Sweep(points=points, warnings=warnings, run=plans[0][0].facts(runner))
