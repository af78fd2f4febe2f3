"""Whether the searches have settled, and what is doubtful about where they ended."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from ..analysis.intervals import Sample
from ..core.errors import Notice
from ..core.results import Estimate
from ..core.tidying import missed_choice
from ..models.rebuilt import built_with
from .check import Checked, check
from .driver import Trajectory
from .problem import LOAD_LIMIT, Problem, Vector
from .slopes import Slopes

_DRIFT = 0.005  # relative to a parameter: a smaller movement counts as settled
_SPREAD = 0.03


def unsettled_reason(problem: Problem, path: Trajectory) -> str | None:
    """Why the search cannot be said to have converged."""
    answers, runs = Sample.of_values(path.answer), len(path.answer)
    size = problem.sizes(answers.means)
    drift = Sample.of_values(path.late - path.early)
    for p, name in enumerate(problem.names):
        if abs(drift.means[p]) > max(_DRIFT * size[p], 3.5 * drift.stderr()[p]):
            return f"{name} was still moving, by {drift.means[p]:+.3g} between the last two quarters"
        if runs > 1 and 2 * answers.stderr()[p] > _SPREAD * size[p]:
            low, high = np.min(path.answer[:, p]), np.max(path.answer[:, p])
            return (
                f"the runs disagree on {name} ({low:.4g} to {high:.4g}), so the objective may be flat in it"
            )
    return None


def active_faces(problem: Problem, optimum: Sequence[Estimate]) -> Bool[np.ndarray, " face"]:
    means, errors = np.array([(each.mean, each.stderr) for each in optimum]).T
    return problem.active(means, 1e-3 * problem.sizes(means) + 2 * errors)


def _limits_reached(problem: Problem, path: Trajectory) -> list[str]:
    reasons, active = [], active_faces(problem, Sample.of_values(path.answer).estimates())
    if path.failed.max() > 0.05 * path.iterations[-1]:
        reasons.append("the gradient was often NaN or infinite; check the objective and narrow the bounds")
    if problem.load(path.answer.mean(axis=0).tolist()) > LOAD_LIMIT - 0.002:
        reasons.append(
            f"the search stopped at its limit on the load, {LOAD_LIMIT}; add a cost of waiting, or bounds"
        )
    for face in np.flatnonzero(active[: len(problem.runaway)] & problem.runaway):
        reasons.append(f"it ran off to {problem.labels[face]}; give that parameter bounds")
    return reasons


def choice_missed_at(problem: Problem, values: Vector) -> str | None:
    study, there = problem.study, problem.named(values.tolist())
    return missed_choice(lambda moved: built_with(study.at(moved), {}), there, study.set(there).model)


def conclude_search(
    problem: Problem, path: Trajectory, slopes: Slopes | None, cut_short: bool
) -> tuple[Checked, list[Notice]]:
    """The optimum and what is doubtful about it. A search that has plainly failed is not worth a check."""
    best, reasons = Sample.of_values(path.answer), _limits_reached(problem, path)
    unsettled = unsettled_reason(problem, path)
    verdict, notices = Checked("skipped", best.estimates()), []
    if slopes and not reasons and not (unsettled and cut_short):
        verdict = check(problem, slopes, best, not unsettled)
        notices = slopes.warnings()
    if unsettled and verdict.outcome != "corrected":
        reasons.append(f"{unsettled}; raise iterations")
    elif verdict.doubt:
        reasons.append(verdict.doubt)
    if missed := choice_missed_at(problem, best.means):
        reasons.append(missed)
    return verdict, [Notice("not_converged", f"the search has not settled: {r}") for r in reasons] + notices
