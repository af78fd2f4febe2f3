"""Scores of candidates on common draws, each level with as many more as all those before it."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...analysis import rarity, warmup
from ...analysis.answer import Answer
from ...analysis.intervals import Sample
from ...analysis.length import Length, length_of
from ...analysis.plan import Plan
from ...analysis.settings import Settings
from ...core.errors import InputError
from ...core.numerics import power_of_two
from ...engine import kernels
from ...engine.jobs import InUnits, Job, Totals
from ...engine.runner import Runner
from ...estimators.outputs import metrics_of
from ...models.base import Model
from ..goals import Goals
from .candidates import Candidates, Values
from .scores import Score

_UNITS = 64
_FIRST_WORK = (
    2**20
)  # numbers that the first level touches. Less would cost as much, since a job must be set up
_SHORTEST = 256  # steps of a steady state
_SURVEYED = 1024  # replications, from which all surveys of a quantile share one program
_ROUGH_WARMUP = 2**11  # the start may be all but unstable, and the first moves need only a direction
_WARMED = 2048  # replications of the usual length, for which the warm-up is to be long enough
_LEVEL_SEED = 0xA24BAED4963EE407  # odd, and unlike what any other step adds to the seed


class _Setup(NamedTuple):
    """How one candidate is run."""

    model: Model
    kernel: Model  # under its maxima, if it can be
    plan: Plan  # of the first candidate that had the same program
    cost: int  # of one replication


class Simulator:
    """`stream` tells its draws from those of another, and its first level is sized for the candidate `like`.

    `skipped` has the warm-up by the model's unit, which tells its forms apart.
    """

    def __init__(
        self,
        candidates: Candidates,
        goals: Goals,
        settings: Settings,
        runner: Runner,
        stream: int,
        like: Values,
        skipped: Mapping[str, int],
    ) -> None:
        self.candidates, self.goals, self.runner, self.stream = candidates, goals, runner, stream
        self.settings = dataclasses.replace(
            settings,
            seed=(settings.seed + _LEVEL_SEED) % 2**64,
            replications=min(settings.max_replications, _WARMED),
            precision=None,
            sampling="independent",
            control_variates=False,
        )
        self.skipped = dict(skipped)
        self._plans: dict[Hashable, Plan] = {}
        self._setup = functools.lru_cache(maxsize=4096)(self._set_up)
        self._totals: dict[Values, list[Totals]] = {}  # each with those of the levels below
        self.known: dict[Values, dict[int, Score | None]] = {}
        setup = self._setup(like)
        assert setup is not None
        least = _SURVEYED if goals.quantiles else _UNITS
        self._first = power_of_two(_FIRST_WORK / setup.cost, least, 2**16) if setup.plan.random else 1
        self.last_level = (
            max(settings.max_replications // self._first, 1).bit_length() - 1 if setup.plan.random else 0
        )

    def replications(self, level: int) -> int:
        return self._first << min(level, self.last_level)

    def _plan(self, point: Values) -> Plan:
        return Plan.of(self.candidates.study_at(point).point(), self.settings, self.goals.metrics)

    def _under_maxima(self, model: Model) -> Runner:
        return self.runner.under(self.candidates.maxima(model))

    def warmup_at(self, point: Values, most: float = np.inf) -> dict[str, int] | None:
        """By its unit, the steps that a candidate needs, up to `most`. None if its pilots grow without end."""
        if not self.candidates.steady:
            return {}
        plan = self._plan(point)
        settings = dataclasses.replace(plan.settings, max_warmup=int(min(plan.settings.max_warmup, most)))
        found = warmup.find(plan.but(settings=settings), self._under_maxima(plan.model))
        is_unstable = any(warning.code == "unstable" for warning in found.settling.warnings)
        return None if is_unstable else {plan.model.unit: found.steps}

    def _length(self, point: Values, model: Model) -> Length:
        usual = length_of(model, self.settings)
        if not self.candidates.steady:
            return usual
        if model.unit not in self.skipped:
            self.skipped |= self.warmup_at(point, _ROUGH_WARMUP) or {model.unit: _ROUGH_WARMUP}
        skipped = self.skipped[model.unit]
        steps = usual.steps if self.settings.length or model.regular_cycles() else _SHORTEST
        return usual._replace(steps=max(steps, 4 * skipped)).after(skipped)

    def _set_up(self, point: Values) -> _Setup | None:
        model = self.candidates.model(point)
        if model is None or not self.candidates.runs(point):
            return None
        known = metrics_of(model)
        ratios = tuple(known.get(name) for name in self.goals.metrics if name not in self.goals.quantiles)
        if None in ratios:  # such as the utilization of a period without staff
            return None
        kernel = model.under_maxima(self.candidates.maxima(model)) or model
        key = jax.tree.structure(kernel), ratios
        if key not in self._plans:
            self._plans[key] = self._plan(point)
        plan = self._plans[key].but(length=self._length(point, model))
        job = plan.job(plan.passes[0])
        # Counted draws are made inside the step, where `step_cost` does not see them.
        cost = kernels.step_cost(kernel, job.spec) * (4 if model.counted_sources() else 1)
        return _Setup(model, kernel, plan, cost * job.length())

    def _seed(self, level: int) -> int:
        return (self.settings.seed + (64 * self.stream + level + 1) * _LEVEL_SEED) % 2**64

    def _job(self, setup: _Setup, level: int) -> Job:
        """What that level adds."""
        plan, horizon = setup.plan, setup.plan.length.horizon
        job = dataclasses.replace(
            plan.job(plan.passes[0]),
            model=setup.kernel.between(*horizon) if horizon else setup.kernel,
            replications=self.replications(max(level - 1, 0)),
            seed=self._seed(level),
        )
        return InUnits.of(job, _UNITS)

    def _simulate(self, setups: Mapping[Values, _Setup], level: int) -> None:
        for each in range(level + 1):
            missing = [point for point in setups if len(self._totals.setdefault(point, [])) == each]
            if not (jobs := [self._job(setups[point], each) for point in missing]):
                continue
            for point, more in zip(missing, self.runner.run_each(jobs, "comparing candidates"), strict=True):
                below = self._totals[point]
                below.append(more._replace(sums=more.sums + below[-1].sums) if below else more)

    def _means(self, point: Values, setup: _Setup, level: int) -> dict[str, Sample]:
        plan, totals = setup.plan.but(replications=self.replications(level)), self._totals[point][level]
        found = plan.samples(plan.passes[0], totals)
        # An event that was hardly seen must not pass for one that surely keeps below its limit.
        for metric in [*rarity.unseen(plan, found), *rarity.seldom_seen(found)]:
            doubt = (-1) ** np.arange(_UNITS)[:, None] * rarity.bound(plan, metric, totals) / 2 / _UNITS**0.5
            found[metric] = found[metric]._replace(influence=found[metric].influence + doubt)
        return found

    def _with_quantiles(self, point: Values, setup: _Setup, level: int) -> dict[str, Sample]:
        settings = dataclasses.replace(
            self.settings, seed=self._seed(0), replications=self.replications(level)
        )
        plan = self._plan(point).but(settings=settings, length=setup.plan.length).sized()
        return Answer(plan, self._under_maxima(setup.model)).values

    def _score(self, point: Values, setup: _Setup, level: int) -> Score | None:
        samples = (self._with_quantiles if self.goals.quantiles else self._means)(point, setup, level)
        values = self.candidates.named(point)
        goals, sizes = self.goals.sample(samples, values), self.goals.sizes(samples, values)
        if not np.isfinite(goals.means).all():
            return None
        return Score.of(goals, sizes, values, {name: float(each.means[0]) for name, each in samples.items()})

    def _wanted(self, points: Sequence[Values], level: int) -> dict[Values, _Setup]:
        new = [point for point in points if level not in self.known.get(point, ())]
        return {point: setup for point in new if (setup := self._setup(point))}

    def scores(self, points: Sequence[Values], level: int) -> list[Score | None]:
        level = min(level, self.last_level)
        setups = self._wanted(points, level)
        if not self.goals.quantiles:
            self._simulate(setups, level)
        for point, setup in setups.items():
            self.known.setdefault(point, {})[level] = self._score(point, setup, level)
        return [None if p in self.candidates.unstable else self.known.get(p, {}).get(level) for p in points]

    def known_cost(self, point: Values) -> float | None:
        if self.goals.in_objective:
            return None
        try:
            return self.goals.sign * float(self.goals.objective({}, self.candidates.named(point)))
        except InputError:
            return np.inf

    def work(self, points: Sequence[Values], level: int) -> float:
        found = 0
        for point, setup in self._wanted(points, min(level, self.last_level)).items():
            done = len(self._totals.get(point, ()))
            found += setup.cost * max(
                self.replications(level) - (self.replications(done - 1) if done else 0), 0
            )
        return found * (3 if self.goals.quantiles else 1)
