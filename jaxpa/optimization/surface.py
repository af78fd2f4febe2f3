"""The objective and the excesses as functions of the parameters, on one fixed sample of draws."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis import settling
from ..analysis.answer import Answer
from ..analysis.estimate import second_thoughts
from ..analysis.intervals import Sample
from ..analysis.length import length_of
from ..analysis.plan import Plan
from ..analysis.settings import Settings
from ..core import limits
from ..core.errors import InputError
from ..engine import kernels
from ..engine.runner import Runner
from ..estimators.methods import AUTO
from ..estimators.point import Point
from .problem import LOAD_LIMIT, Problem, Vector
from .slopes import OTHER_SEED
from .sqp import Local

_TILE = 64
_FEWEST = 16  # replications, since their spread gives the intervals
_SHORTEST = 1024  # steps of a steady state
_UNITS = 256
_WORK = 2**34  # numbers touched at one point by the largest sample, unless the options ask for more
_FIRST_STEPS, _FIRST_REPLICATIONS = 2**19, 2**13  # the most of each in the first sample
# What these cost, in numbers touched.
_BINNING, _PER_REPLICATION, _SORTING = 50, 200, 3000


class Measured(NamedTuple):
    """For the objective and then each excess: its value, and then its derivatives."""

    means: Float[np.ndarray, "function quantity"]
    influence: Float[np.ndarray, "unit function quantity"]
    fitted: int
    answer: Answer

    def local(self) -> Local:
        return Local(self.means[:, 0], self.means[:, 1:])

    def values(self) -> Sample:
        return Sample(self.means[:, 0], self.influence[:, :, 0], self.fitted)

    def gradient(self, weights: Float[np.ndarray, " function"]) -> Sample:
        """Of a weighted sum of the functions."""
        return Sample(weights @ self.means[:, 1:], weights @ self.influence[:, :, 1:], self.fitted)


class Sampler:
    """Makes the surfaces of one problem. Their size is in replications of the usual length, and may be a fraction."""

    def __init__(self, problem: Problem, settings: Settings, runner: Runner) -> None:
        self.problem, self.runner = problem, runner
        seed = (settings.seed + OTHER_SEED) % 2**64
        self.settings = dataclasses.replace(settings, seed=seed, precision=None)
        self.combined = jax.jit(lambda *both: (self._combine(*both), jax.jacfwd(self._combine)(*both)))
        plan = self._plan(self.point(problem.start), _TILE)
        self._steps = plan.length.steps
        # Only a steady state may be run for less than its usual length.
        self._may_shorten = plan.steady and not settings.length
        self.least = _TILE * min(_SHORTEST / self._steps, 1) if self._may_shorten else _TILE
        affordable = _WORK / _work(plan)
        if settings.precision:
            self.most = float(max(settings.max_replications, settings.replications or 0, _FEWEST))
        elif settings.replications:
            self.most = float(max(settings.replications, _FEWEST))
        else:
            self.most = max(min(max(affordable, _TILE), settings.max_replications), _FEWEST)
        self.least = min(self.least, self.most)
        first = min(max(_FIRST_STEPS / self._steps, _TILE), _FIRST_REPLICATIONS, affordable / 32, self.most)
        self.first = max(first, self.least)

    def _combine(
        self, means: Float[Array, "metric quantity"], values: Float[Array, " parameter"]
    ) -> Float[Array, "function quantity"]:
        problem = self.problem

        def goals(metrics: Float[Array, " metric"], values: Float[Array, " parameter"]) -> Array:
            named = dict(zip(problem.metrics, metrics, strict=True))
            return problem.goals.vector(named, problem.named(values))

        weights, direct = jax.jacfwd(goals, (0, 1))(means[:, 0], values)
        return jnp.column_stack([goals(means[:, 0], values), weights @ means[:, 1:] + direct])

    def load(self, values: Vector) -> float:
        problem = self.problem
        loads = problem.study.at(problem.named(values.tolist())).loads() if problem.steady else {}
        return max(map(float, loads.values()), default=0.0)

    def allows(self, values: Vector) -> bool:
        """Whether the model is valid there, and stable."""
        try:
            self.problem.point_at(values)
        except InputError:
            return False
        return self.load(values) < LOAD_LIMIT

    def _units(self, point: Point, values: Vector) -> Vector:
        problem, natural = self.problem, point.scales_of_inputs()
        near_zero = np.clip(np.where(natural > 0, natural, np.inf), 1e-3 * problem.scale, problem.scale)
        return np.maximum(np.abs(values), near_zero)

    def units(self, values: Vector) -> Vector:
        """What counts as a large move of each parameter from here, however far off the start was."""
        width = self.problem.region.high - self.problem.region.low
        return np.minimum(
            self._units(self.problem.point_at(values), values), np.where(width > 0, width, np.inf)
        )

    def point(self, values: Vector) -> Point:
        """Differences are relative to a point's `values`, which must not shrink with an offset that nears 0."""
        point = self.problem.point_at(values)
        return point._replace(values=np.maximum(point.scales(), self._units(point, values) / 2))

    def _plan(self, point: Point, replications: int, **changes: object) -> Plan:
        settings = dataclasses.replace(self.settings, replications=replications, **changes)  # type: ignore[arg-type]
        return Plan.of(point, settings, self.problem.metrics, AUTO)

    def sized(self, plan: Plan, size: float) -> Plan:
        """Whole tiles, so that all sizes share a program. A long warm-up makes the runs longer and fewer."""
        size, steps = max(size, self.least), plan.length.steps
        if self._may_shorten:
            wanted = size * self._steps
            steps = max(min(self._steps, math.ceil(wanted / _TILE)), 2 * plan.length.skipped)
            if not (self.settings.replications and size >= self.settings.replications):
                size = max(wanted / steps, min(_TILE, self.most))
            elif size < _TILE:
                steps = max(steps, self._steps)
            plan = plan.but(length=plan.length._replace(steps=steps, measured=plan.length.of_steps(steps)))
        if size not in (self.most, self.settings.replications):
            size = _TILE * math.ceil(size / _TILE)
        return plan.sized(min(math.ceil(size), limits.REPLICATIONS))

    def surface(
        self, values: Vector, size: float, most_warmup: int = limits.LENGTH, hasty: bool = False
    ) -> "Surface":
        """With the methods and the warm-up that suit these values."""
        budget = min(self.settings.max_warmup, most_warmup)
        plan = self.sized(self._plan(self.point(values), _TILE, max_warmup=budget), size)
        while True:
            surface = Surface(self, self.sized(settling.settled(plan, self.runner), size), hasty)
            if not (better := second_thoughts(surface.measure(values).answer)):
                return surface
            plan = better


class Surface:
    """One plan at any values, so that all points share their draws, their methods and their programs."""

    def __init__(self, sampler: Sampler, plan: Plan, hasty: bool) -> None:
        """If `hasty`, the steps of its differences go unchecked, which halves their cost."""
        self.sampler, self.plan, self._hasty = sampler, plan, hasty
        self._known: dict[tuple[str, ...], Measured] = {}

    def part(self, size: float) -> "Surface":
        """A hasty one with the same warm-up."""
        return Surface(self.sampler, self.sampler.sized(self.plan, size), hasty=True)

    def _moved(self, point: Point) -> Plan:
        plan = self.plan
        passes = [
            dataclasses.replace(
                each,
                point=point.only([point.names.index(name) for name in each.point.names]),
                rule=each.rule._replace(hasty=self._hasty),
            )
            for each in plan.passes
        ]
        length = plan.length if plan.steady else length_of(point.model, plan.settings)
        return plan.but(point=point, length=length).only(passes)

    def measure(self, values: Vector) -> Measured:
        """At values where the model is valid."""
        key = tuple(f"{value:.12g}" for value in values)  # a descent's scaling rounds its start
        if known := self._known.get(key):
            return known
        sampler, problem = self.sampler, self.sampler.problem
        answer = Answer(plan := self._moved(sampler.point(values)), sampler.runner)
        rows = [
            [answer.values[metric], *(answer.slopes[metric][name].sample for name in problem.names)]
            for metric in problem.metrics
        ]
        means = np.array([[sample.means[0] for sample in row] for row in rows])
        found, weights = map(np.asarray, sampler.combined(means, values))
        samples = [sample for row in rows for sample in row]
        influence = _side_by_side(samples) @ weights.reshape(found.size, means.size).T
        # Histograms cut the replications differently, so their covariance with a mean is taken at its worst.
        binned = _binned(plan)
        if len({metric in binned for metric in problem.metrics}) > 1:
            influence *= np.sqrt(2)
        fitted = max(sample.fitted for sample in samples)
        self._known[key] = Measured(found, influence.reshape(-1, *found.shape), fitted, answer)
        return self._known[key]

    def at(self, values: Vector) -> Measured | None:
        """None where the model is invalid or unstable, or a goal is undefined."""
        if not self.sampler.allows(values):
            return None
        found = self.measure(values)
        return found if np.isfinite(found.means).all() else None

    def local(self, values: Vector) -> Local | None:
        found = self.at(values)
        return found.local() if found else None


def _side_by_side(samples: list[Sample]) -> Float[np.ndarray, "unit sample"]:
    """The influences, dealt round into as many units as the coarsest has."""
    units = min(_UNITS, *(len(sample.influence) for sample in samples))
    return np.transpose(
        [np.bincount(np.arange(len(each.influence)) % units, each.influence[:, 0]) for each in samples]
    )


def _binned(plan: Plan) -> dict[str, str]:
    """The quantiles that come from histograms, with their metrics."""
    return {name: q.metric for name, q in plan.quantiles.items() if q.metric not in plan.spread_totals()}


def _work(plan: Plan) -> float:
    """About how many numbers one replication touches at one point, with its gradients."""
    count, jobs = len(plan.point.names), [plan.job(each) for each in plan.passes]
    step = sum(
        kernels.step_cost(job.model, job.spec, job.backward) * (3 if each.checks_its_step() else 1)
        for each, job in zip(plan.passes, jobs, strict=True)
    )
    plain = plan.job(plan.passes[0].values_only())
    surveys = len(set(_binned(plan).values())) * (1 + 4 * count)
    step += surveys * (_BINNING + kernels.step_cost(plain.model, plain.spec))
    once = _PER_REPLICATION + _SORTING * len(plan.spread_totals())
    return step * (plan.length.skipped + plan.length.steps) + once
