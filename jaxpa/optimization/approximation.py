"""Stochastic approximation over real parameters: many independent searches, and the check of their answer."""

import numpy as np

from ..analysis.plan import Plan
from ..analysis.settings import Settings
from ..analysis.study import Study
from ..core.errors import InputError
from ..core.records import History
from ..core.results import Estimate
from ..engine import cluster
from ..engine.runner import Runner
from .convergence import active_faces, conclude_search
from .found import Found
from .multipliers import multipliers_at
from .problem import Problem, without_pinned
from .solver import Solver


def solve(study: Study, settings: Settings, runner: Runner, solver: Solver, check: bool) -> Found:
    if solver.always_steady and settings.horizon:
        raise InputError(
            "a single run seeks the steady state's optimum, so it takes no horizon; leave one out"
        )
    names, (study, pinned) = list(study.parameters), without_pinned(study)
    steady = solver.always_steady or settings.is_steady(study.model)
    problem = Problem(study, steady)
    cluster.check_same({"bounds or constraints": problem.region})
    searched = solver.search(problem, Plan.of(problem.study.point(), settings, problem.metrics), runner)
    slopes, late = solver.slopes_at_rest(problem, searched, settings, runner) if check else (None, ())
    path = searched.path
    checked, doubts = conclude_search(problem, path, slopes, cut_short=solver.iterations is not None)

    at_rest = slopes if checked.outcome not in ("skipped", "failed") else None
    active = np.flatnonzero(active_faces(problem, checked.optimum))
    optimum = problem.named(checked.optimum) | {name: Estimate.exactly(x) for name, x in pinned.items()}
    history = problem.named(np.moveaxis(path.history, -1, 0).tolist())
    history |= {name: np.full(np.shape(path.history)[:-1], x).tolist() for name, x in pinned.items()}
    return Found(
        optimum={name: optimum[name] for name in names},
        start=problem.named(problem.start.tolist()) | pinned,
        history=History(iterations=path.iterations, parameters={name: history[name] for name in names}),
        active=list(dict.fromkeys(problem.labels[face] for face in active)),
        multipliers=multipliers_at(problem, checked.optimum, at_rest) if at_rest else {},
        warnings=searched.warnings,
        doubts=[*late, *doubts],
        facts={
            **searched.facts,
            "simulated": searched.simulated,
            "check": checked.outcome,
            "runs": solver.runs,
            "iterations": path.iterations[-1],
        },
    )
