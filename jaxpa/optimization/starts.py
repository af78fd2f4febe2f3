"""Several starts: where they lie, which of their answers agree, and which is the best."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from jaxtyping import Float

from ..analysis import settling
from ..analysis.diagnostics import overload
from ..analysis.study import Parameter, Study
from ..core.errors import InputError, Notice, located
from ..core.expressions import linear_faces
from ..core.records import LocalOptimum
from .compliance import constraints_at
from .found import Found
from .measured import Gauge, Measured, Values, in_words, worse_by
from .quadratic import shortest

_OTHER_SEED = (
    0xD1B54A32D192ED03  # added to the seed, so that the winner is not assessed on the draws that chose it
)
_TRIES = 16  # for each start
_AGREEMENT = 0.01  # relative to a parameter
_SIGNIFICANT = 4.0  # standard errors


def _range(parameter: Parameter) -> tuple[float, float]:
    """Its bounds. Where it has none, from a quarter of its start to four times that."""
    low, high = parameter.bounds
    x = min(max(parameter.value, low), high)
    near = sorted((x / 4, 4 * x)) if x else (-4.0, 4.0)
    low, high = (bound if math.isfinite(bound) else end for bound, end in zip((low, high), near, strict=True))
    return (math.ceil(low), math.floor(high)) if parameter.integer else (low, high)


def _candidates(gauge: Gauge, count: int) -> Float[np.ndarray, "candidate parameter"]:
    """Random points within the bounds and the linear constraints. A search mends what rounding breaks."""
    study, names = gauge.study, list(gauge.study.parameters)
    low, high = np.array([_range(each) for each in study.parameters.values()], float).T
    width = np.where(high > low, high - low, 1)
    shares = np.random.default_rng(gauge.settings.seed).uniform(0.05, 0.95, (count, len(names)))
    points = low + shares * (high - low)
    unit, bounds = np.eye(len(names)), np.array([each.bounds for each in study.parameters.values()])
    faces = [*zip(-unit, -bounds[:, 0], strict=True), *zip(unit, bounds[:, 1], strict=True)]
    faces += zip(*linear_faces(gauge.goals.linear, names, study.fixed)[1:], strict=True)
    if faces := [(row, limit) for row, limit in faces if math.isfinite(limit)]:
        rows, limits = map(np.array, zip(*faces, strict=True))
        slack = 1e-10 * np.abs(rows) @ width  # so that rounding leaves an equality some room
        points += [shortest(rows * width, limits + slack - rows @ x)[0] * width for x in points]
    points = np.clip(points, *bounds.T)
    whole = [each.integer for each in study.parameters.values()]
    return np.where(whole, np.round(points), points)


def _fault(gauge: Gauge, values: Values) -> int:
    """2 if the model is invalid there, 1 if it is unstable, which a search can mend, and otherwise 0."""
    try:
        model = gauge.study.set(values).model
    except InputError:
        return 2
    return int(gauge.settings.is_steady(model) and bool(overload(model, steady=False)))


def spread(gauge: Gauge, first: Values, count: int) -> list[Values]:
    """Up to `count` starts besides the `first`. Each is the farthest from those before it, among some random ones."""
    parameters = gauge.study.parameters
    width = np.array([np.ptp(_range(each)) or 1 for each in parameters.values()])
    taken, starts = np.array([[first[name] for name in parameters]]), list[Values]()
    for points in np.split(_candidates(gauge, _TRIES * count), count):
        gaps = np.linalg.norm((points[:, None] - taken) / width, axis=2).min(axis=1)
        named = [dict(zip(parameters, point.tolist(), strict=True)) for point in points]
        ranked = sorted((_fault(gauge, named[i]), -gaps[i], i) for i in np.flatnonzero(gaps > 1e-6))
        if ranked and ranked[0][0] < 2:
            taken = np.vstack([taken, points[best := ranked[0][2]]])
            starts.append(named[best])
    return starts


def _agree(study: Study, one: Found, other: Found, whole_steps: int = 0) -> bool:
    def agrees(name: str, parameter: Parameter) -> bool:
        a, b = one.optimum[name], other.optimum[name]
        size = max(abs(a.mean), 0.05 * np.ptp(_range(parameter)))
        allowed = _AGREEMENT * size + _SIGNIFICANT * math.hypot(a.stderr, b.stderr)
        return abs(a.mean - b.mean) <= (whole_steps if parameter.integer else allowed)

    return all(agrees(*each) for each in study.parameters.items())


def _grouped(study: Study, answers: Sequence[Found]) -> list[list[Found]]:
    """Those that agree. The first of a group stands for it, so searches that have settled come first."""
    groups: list[list[Found]] = []
    for found in sorted(answers, key=lambda each: (each.warns("infeasible"), each.warns("not_converged"))):
        if home := next((group for group in groups if _agree(study, group[0], found)), None):
            home.append(found)
        else:
            groups.append([found])
    return groups


@dataclasses.dataclass(frozen=True)
class _Rival:
    found: Found
    starts: int
    measured: Measured
    violation: float | None  # None if it is feasible

    @classmethod
    def of(cls, gauge: Gauge, group: Sequence[Found], measured: Measured) -> "_Rival":
        missed = [each for each in constraints_at(gauge, group[0], measured).values() if not each.met]
        violation = sum(abs(each.value.mean - each.limit) / (abs(each.limit) or 1) for each in missed)
        return cls(
            group[0], len(group), measured, violation if missed or group[0].warns("infeasible") else None
        )

    def rank(self) -> list[float]:
        keys = [self.violation is not None, self.violation or 0, self.measured.goals.means[0]]
        return np.nan_to_num(keys, nan=np.inf).tolist()


def _rivals(gauge: Gauge, groups: Sequence[Sequence[Found]]) -> list[_Rival]:
    """On common draws, the best first."""
    settings = dataclasses.replace(gauge.settings, seed=(gauge.settings.seed + _OTHER_SEED) % 2**64)
    places = [group[0].values() for group in groups]
    gauge = dataclasses.replace(gauge, settings=settings).sharing(places, groups[0][0].maxima)
    plans = [settling.settled(gauge.plan(values, settings), gauge.runner).affordable() for values in places]
    measured = gauge.together(list(zip(places, plans, strict=True)))
    return sorted((_Rival.of(gauge, *each) for each in zip(groups, measured, strict=True)), key=_Rival.rank)


def _several_optima(study: Study, rivals: Sequence[_Rival]) -> list[Notice]:
    """A search that has not settled shows no optimum, and whole neighbours that are tied count as one."""
    best, *rest = rivals
    for rival in rest:
        if rival.violation is not None or rival.found.warns("not_converged"):
            continue
        (gap,) = worse_by(rival.measured, best.measured).estimates()
        is_worse = gap.mean > _SIGNIFICANT * gap.stderr + 1e-9 * abs(best.measured.goals.means[0])
        if is_worse or not _agree(study, best.found, rival.found, whole_steps=1):
            there = f"is worse by {gap}" if is_worse else "cannot be told from the best"
            message = (
                f"the starts ended at {len(rivals)} different points; at {in_words(rival.found.values())} the "
                f"objective {there}. The best is given, and more starts may find a better one"
            )
            return [Notice("several_optima", message)]
    return []


def best_of_starts(gauge: Gauge, solve: Callable[[Study], Found], first: Found, count: int) -> Found:
    """The best of `count` searches, of which the `first` is done."""
    answers = [first]
    for values in spread(gauge, first.start, count - 1):
        with located(f"from the start {in_words(values)}"):
            answers.append(solve(gauge.study.set(values)))
    rivals = _rivals(gauge, _grouped(gauge.study, answers))
    best = rivals[0]
    optima = [
        LocalOptimum(
            values=rival.found.values(),
            objective=gauge.objective(rival.measured),
            difference=worse_by(rival.measured, best.measured).over(gauge.goals.sign).estimates()[0],
            starts=rival.starts,
            feasible=rival.violation is None,
        )
        for rival in rivals
    ]
    simulated = sum(cast(int, each.facts["simulated"]) for each in answers)
    return dataclasses.replace(
        best.found,
        start=first.start,
        optima=optima,
        warnings=[*best.found.warnings, *_several_optima(gauge.study, rivals)],
        facts={**best.found.facts, "starts": len(answers), "simulated": simulated},
    )
