"""Real parameters under constraints on metrics, or with quantiles: retrospective approximation.

A fixed sample of draws makes the problem a deterministic one. Each sample is solved from the answer of the one before
and is larger, so the long way is gone on few replications, and the last steps on many.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..analysis.settings import Settings
from ..analysis.study import Study
from ..core.errors import InputError, Notice, some_of
from ..core.records import History
from ..core.results import Estimate
from ..engine import cluster
from ..engine.runner import Runner
from .bending import Bending
from .convergence import choice_missed_at
from .found import Found
from .problem import LOAD_LIMIT, Problem, Vector, without_pinned
from .quadratic import Matrix
from .sqp import Local, Solution, descend
from .surface import Measured, Sampler, Surface
from .trade_off import trade_off
from .verdict import Verdict, judge

_PRECISION = 0.003  # by default, of each parameter's interval
_MULTIPLIER_PRECISION = 0.03
_GROWTH = 16
_FIRST_WARMUP = 2048  # at the most, since the start may be near full load, where the search will not stay
_FAR = 0.1  # of a unit: after such a move, the warm-up and the methods are found again
_VAGUE = 0.1  # of a unit: an interval this wide is beyond the delta method
_REACHES = 3
_SIGNIFICANT = 3.0  # standard errors


class _Search:
    """Holds the latest sample, and what was found on it."""

    surface: Surface
    solution: Solution
    verdict: Verdict
    bending: Bending | None = None  # the last that was measured

    def __init__(self, problem: Problem, settings: Settings, runner: Runner) -> None:
        self.problem, self.settings = problem, settings
        self.sampler = Sampler(problem, settings, runner)
        self.path, self.size = [problem.start], self.sampler.first
        self.surface = self.sampler.surface(problem.start, self.size, _FIRST_WARMUP, hasty=True)
        self.sizes = self._sizes_of_excesses(self.surface.measure(problem.start))

    def _sizes_of_excesses(self, measured: Measured) -> Vector:
        """A miss is relative to its limit, or where that is 0, to the excess at the start."""
        problem, goals = self.problem, self.problem.goals
        texts = [f"the objective ({goals.text})", *(f"constraint {t.text!r}" for t in goals.targets)]
        if undefined := [
            text for text, row in zip(texts, measured.means, strict=True) if not np.isfinite(row).all()
        ]:
            raise InputError(
                f"{undefined[0]} or its gradient is NaN or infinite at the start; start elsewhere"
            )
        named = {**problem.study.fixed, **problem.named(problem.start.tolist())}
        pairs = zip(goals.targets, measured.means[1:, 0], strict=True)
        return np.array([abs(float(target.limit(named))) or abs(excess) or 1.0 for target, excess in pairs])

    def _descend(
        self,
        local: Callable[[Vector], Local | None],
        start: Vector,
        tolerance: float,
        steps: int,
        curvature: Matrix | None,
        units: Vector | None = None,
    ) -> Solution | None:
        low, high, rows, limits = map(np.asarray, self.problem.region)
        return descend(
            local,
            start,
            low,
            high,
            rows,
            limits,
            self.sampler.units(start) if units is None else units,
            [i for i, target in enumerate(self.problem.goals.targets) if target.equal],
            tolerance,
            steps,
            sizes=self.sizes,
            curvature=curvature,
        )

    def _solve_sample(self, tolerance: float, steps: int, curvature: Matrix | None) -> bool:
        """Whether it ended near where the sample's warm-up was found."""
        start = self.path[-1]
        found = self._descend(self.surface.local, start, tolerance, steps, curvature)
        if found is None:
            raise InputError(
                f"the objective or a constraint is NaN or infinite at {self.problem.named(start.tolist())}; "
                "narrow the bounds"
            )
        self.solution = found
        self.path += found.path[1:]
        idle, now_idle = (1 - self.sampler.load(values) for values in (start, found.values))
        near = (np.abs(found.values - start) <= _FAR * self.sampler.units(found.values)).all()
        return bool(near and now_idle > 0.8 * idle)

    def _solve_larger(self, size: float, tolerance: float, curvature: Matrix | None) -> None:
        self.size = size
        for _ in range(2):
            # At the limit on the load, a longer warm-up need only show whether the search stays there.
            brief = (_GROWTH * _FIRST_WARMUP,) if self._at_full_load() else ()
            self.surface = self.sampler.surface(self.path[-1], size, *brief)
            if self._solve_sample(tolerance, 6, curvature) and bool(brief) == self._at_full_load():
                break
        self.verdict = judge(self.surface, size, self.solution, self.sizes, self.bending)
        self.bending = self.verdict.bending

    def run(self) -> None:
        sampler, count = self.sampler, len(self.problem.names)
        for _ in range(4):
            if self._solve_sample(3e-3, 30 + 2 * count, None):
                break
            self.surface = sampler.surface(self.path[-1], self.size, _FIRST_WARMUP, hasty=True)
        size = min(_GROWTH * self.size, max(self.settings.replications or sampler.most, self.size))
        self._solve_larger(size, 1e-3 if self.surface.plan.random else 1e-5, self.solution.curvature)
        while (size := self._next_size()) > self.size:
            verdict = self.verdict
            errors = (verdict.noise / sampler.units(verdict.values))[verdict.noise > 0]
            expected = np.median(errors) * np.sqrt(self.size / size) if errors.size else 0
            tolerance = float(np.clip(expected / 4, 2e-5, 1e-2))
            if sampler.allows(verdict.values):
                self.path.append(verdict.values)
            self._solve_larger(size, tolerance, verdict.curvature)

    def _widths(self) -> Vector:
        """Each parameter's interval over the one wanted."""
        verdict, precision = self.verdict, self.settings.precision
        units = self.sampler.units(verdict.values)
        sizes = np.maximum(np.abs(verdict.values), 0.05 * units if precision else units)
        return verdict.halves / sizes / (precision or _PRECISION)

    def _next_size(self) -> float:
        """The present one, if that will do."""
        settings, verdict, plan = self.settings, self.verdict, self.surface.plan
        if not plan.random or plan.has_warning("unstable") or self._at_full_load():
            return self.size
        if settings.replications and (self.size < settings.replications or not settings.precision):
            return settings.replications if settings.precision else self.sampler.most
        if not verdict.feasible:
            sure = self._is_nearest() and self._missed(2 * _SIGNIFICANT)
            return self.size if sure else min(_GROWTH * self.size, self.sampler.most)
        excess = self._widths().max()
        if not settings.precision:
            prices = [each for each in verdict.multipliers.values() if abs(each.mean) > each.half_width]
            excess = max(
                [excess, *(each.half_width / abs(each.mean) / _MULTIPLIER_PRECISION for each in prices)]
            )
        if excess <= 1:
            return self.size
        size = self.size * np.clip(1.5 * excess**2, 2, 4 * _GROWTH)
        return self.sampler.most if size > self.sampler.most / 2 else float(size)

    def _is_nearest(self) -> bool:
        """A descent that begins at the least violation uses up its steps on finding none that is short enough."""
        units = self.sampler.units(self.verdict.values)
        return self.solution.converged or bool((np.abs(self.verdict.remaining) <= _PRECISION * units).all())

    def surely_missed(self) -> list[str]:
        return [] if self.verdict.feasible else self._missed(_SIGNIFICANT)

    def _at_full_load(self) -> bool:
        return self.sampler.load(self.solution.values) > LOAD_LIMIT - 0.005

    def _missed(self, errors: float) -> list[str]:
        """The constraints that the last point misses by more than so many standard errors."""
        found = self.surface.measure(self.solution.values).values()
        return [
            target.text
            for target, excess, error in zip(
                self.problem.goals.targets, found.means[1:], found.stderr()[1:], strict=True
            )
            if (abs(excess) if target.equal else excess) > errors * error
        ]

    def ran_off(self) -> list[str]:
        """The limits that stand in for missing bounds, and that it has reached."""
        faces = zip(self.problem.labels, self.problem.runaway, strict=False)
        return [label for label, runaway in faces if runaway and label in self.verdict.active]

    def _unsettled(self) -> Iterator[str]:
        problem, verdict = self.problem, self.verdict
        units, names = self.sampler.units(verdict.values), np.array(problem.names)
        if self._at_full_load():
            yield f"the search stopped at its limit on the load, {LOAD_LIMIT}; add a cost of waiting, or bounds"
            return
        for label in self.ran_off():
            yield f"it ran off to {label}; give that parameter bounds"
        if missed := choice_missed_at(problem, verdict.values):
            yield missed
        flat = verdict.flat > 0.2 * _VAGUE * units
        moving = ~flat & (np.abs(verdict.remaining) > np.maximum(2 * verdict.noise, 0.01 * units))
        if moving.any():
            yield (
                f"the gradients do not balance in {some_of(names[moving].tolist())}, as at a corner or a step of a "
                "metric, so the multipliers are rough; a sweep shows both sides"
            )
        elif (vague := flat | (verdict.halves > _VAGUE * units)).any():
            yield (
                f"the objective is too flat or too noisy in {some_of(names[vague].tolist())} to place the optimum, "
                "which may lie outside the interval; other values do about as well, or more replications will tell"
            )

    def warnings(self) -> list[Notice]:
        verdict, found = self.verdict, list[Notice]()
        if verdict.feasible:
            found += [
                Notice("not_converged", f"the search has not settled: {why}") for why in self._unsettled()
            ]
        elif missed := self.surely_missed():
            message = (
                f"no values were found that meet {some_of(list(dict.fromkeys(missed)))}, so these are the nearest; "
                "loosen the constraints, widen the bounds, or try another start"
            )
            found.append(Notice("infeasible", message))
            if not self._is_nearest():
                message = "the search has not settled: it was still coming nearer; start again from here"
                found.append(Notice("not_converged", message))
        else:
            message = (
                f"the nearest values found miss {some_of(list(dict.fromkeys(self._missed(0))))} by less than the "
                "noise, so it is open whether any meet the constraints; raise replications, or widen the bounds"
            )
            found.append(Notice("too_close", message))
        if verdict.feasible and self.settings.precision and (widths := self._widths()).max() > 1:
            message = (
                f"after {self.surface.plan.replications:,} replications the interval of the best "
                f"{self.problem.names[np.argmax(widths)]} is still {widths.max():.2g} times too wide; raise "
                "max_replications or length"
            )
            found.append(Notice("precision_not_met", message))
        return found

    def trade_off(self) -> dict[str, list[dict[str, Any]]]:
        if not self.verdict.feasible or any(self._unsettled()):
            return {}
        small = self.surface.part(max(self.sampler.first, self.size / _GROWTH))
        units = self.sampler.units(self.verdict.values)
        solve = functools.partial(
            self._descend, tolerance=1e-2, steps=6, curvature=self.verdict.curvature, units=units
        )
        return trade_off(small, self.verdict, self.solution.values, self.solution.local, solve)


def _searched(problem: Problem, settings: Settings, runner: Runner) -> tuple[_Search, list[Vector]]:
    """With its path. A parameter without bounds has a reach that is relative to its start, and may need more."""
    visited = []
    for _ in range(_REACHES):
        search = _Search(problem, settings, runner)
        search.run()
        visited += search.path
        if search.verdict.feasible or not search.ran_off():
            break
        problem = Problem(problem.study.set(problem.named(search.verdict.values.tolist())), problem.steady)
    return search, visited


def solve(study: Study, settings: Settings, runner: Runner) -> Found:
    names, (study, pinned) = list(study.parameters), without_pinned(study)
    problem = Problem(study, steady=settings.is_steady(study.model))
    cluster.check_same({"bounds or constraints": problem.region})
    before, (search, visited) = runner.simulated(), _searched(problem, settings, runner)
    verdict, plan, curves = search.verdict, search.surface.plan, search.trade_off()
    doubts = search.surface.measure(search.solution.values).answer.warnings()

    def in_order(values: Mapping[str, float]) -> dict[str, float]:
        return {name: {**values, **pinned}[name] for name in names}

    optimum = problem.named(verdict.optimum()) | {name: Estimate.exactly(x) for name, x in pinned.items()}
    path = [in_order(problem.named(values.tolist())) for values in (*visited, verdict.values)]
    for points in curves.values():
        for point in points:
            point["values"] = in_order(point["values"])
    return Found(
        optimum={name: optimum[name] for name in names},
        start=path[0],
        history=History(
            iterations=list(range(len(path))),
            parameters={name: [[at[name]] for at in path] for name in names},
        ),
        active=list(dict.fromkeys(verdict.active)),
        multipliers=verdict.multipliers,
        missed=search.surely_missed(),
        trade_off=curves,
        warnings=search.warnings(),
        doubts=doubts,
        facts={
            "method": "sqp",
            "iterations": len(path) - 1,
            "simulated": runner.simulated() - before,
            "search_replications": plan.replications,
            "search_length": plan.length.measured,
        },
    )
