"""The objective's gradient and curvature with the parameters at rest, by the machinery of `estimate`."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..analysis import settling
from ..analysis.answer import Answer
from ..analysis.estimate import answer
from ..analysis.intervals import Sample
from ..analysis.length import length_of
from ..analysis.plan import Plan
from ..analysis.settings import Settings
from ..core import limits, tree
from ..core.errors import Notice
from ..core.results import Estimate
from ..engine.runner import Runner
from ..estimators.choice import Choice, Pass
from ..estimators.methods import Method
from ..estimators.point import Point
from .problem import WIDE_STEP, Problem, Vector

# Added to the seed, so that neither search nor assessment shares these draws.
OTHER_SEED = 0x9E3779B97F4A7C15
_TILE = 64
_REPLICATIONS = 256  # the fewest; a steady state takes few and long ones, since each pays for a warm-up
_LENGTH = 2**16
_ATTEMPTS = 4


class Bend(NamedTuple):
    """How the gradient changes along one direction."""

    change: Vector
    error: Vector
    reach: float  # how far to each side it was measured


class _Local(NamedTuple):
    """The model at some values of the parameters."""

    inputs: Float[Array, " input"]
    tangents: Float[Array, "parameter input"]
    load: Float[Array, ""]
    widest_steps: Float[Array, " parameter"]


class Slopes:
    """Gradients of the objective to be minimized, all on the same draws, for about `effort` steps each."""

    def __init__(
        self, problem: Problem, start: Point, settings: Settings, method: Method, effort: int, runner: Runner
    ) -> None:
        self.problem, self.effort, self.runner = problem, effort, runner
        self.settings = dataclasses.replace(
            settings,
            seed=(settings.seed + OTHER_SEED) % 2**64,
            warmup=None if problem.steady else settings.warmup,
            precision=None,
            sampling="independent",
            control_variates=False,
        )
        self._start = start
        (self._pass,) = Plan.of(start, self.settings, problem.metrics, method).passes
        self._step = relative_step(self._pass) if method.traits.shifted else 0.0
        self._narrowed = np.ones(len(problem.names))
        self._noisy = method.traits.scored or self._step > WIDE_STEP
        self._local = jax.jit(self._trace_local)
        self._combined = jax.jit(lambda *both: (self._combine(*both), jax.jacfwd(self._combine)(*both)[:-1]))

    def _trace_local(self, values: Float[Array, " parameter"]) -> _Local:
        problem = self.problem
        tangents = jax.jacfwd(problem.inputs)(values).T
        return _Local(problem.inputs(values), tangents, problem.load(values), problem.widest_steps(values))

    def _combine(
        self, means: Float[Array, "metric quantity"], values: Float[Array, " parameter"]
    ) -> Float[Array, " entry"]:
        """From the metrics and their derivatives: the gradient, and last the metrics' part of the objective."""
        weights, direct = jax.grad(self.problem.objective, (0, 1))(means[:, 0], values)
        gradient = self.problem.sign * (weights @ means[:, 1:] + direct)
        return jnp.append(gradient, jnp.abs(weights * means[:, 0]).sum())

    def load(self, values: Vector) -> float:
        return float(self._local(values).load)

    def _point(self, values: Vector) -> Point:
        inputs, tangents, _, widest = map(np.asarray, self._local(values))
        if self._step:  # a pass takes its differences relative to the point's `values`
            sizes = np.minimum(self.problem.sizes(values), widest / self._step)
            values = self._narrowed * sizes
        model = tree.fill(self._start.model, inputs.tolist())
        return self._start._replace(model=model, values=values, tangents=tangents)

    def _run(self, plan: Plan, point: Point, values: Vector, factor: float = 1.0) -> tuple[Sample, float]:
        each = dataclasses.replace(self._pass, point=point).scaled(factor)
        found = plan.samples(each, self.runner.run(plan.job(each), "checking the optimum"))
        samples = [found[metric] for metric in self.problem.metrics]
        means, weights = map(np.asarray, self._combined(np.array([s.means for s in samples]), values))
        influence = np.einsum("pmq,muq->up", weights, np.array([s.influence for s in samples]))
        return Sample(means[:-1], influence), float(means[-1])

    def _plan(self, point: Point, least: int = 0) -> Plan:
        """A steady state is measured for at least `least` steps."""
        usual = length_of(point.model, self.settings)
        steps = _LENGTH if self.problem.steady else usual.skipped + usual.steps
        replications = max(_TILE * math.ceil(self.effort / steps / _TILE), _REPLICATIONS)
        replications = min(replications, limits.REPLICATIONS)
        settings = dataclasses.replace(self.settings, replications=replications)
        if self.problem.steady:
            length = usual.of_steps(max(self.effort // replications, least, 256))
            settings = dataclasses.replace(settings, length=length)
        methods = {
            (metric, name): self._pass.method for metric in self.problem.metrics for name in point.names
        }
        choice = Choice([dataclasses.replace(self._pass, point=point)], methods)
        if self._step and point.model.difference_step():
            # `at` checks the step itself. An answer would do so again, with several runs of the whole effort.
            choice = Choice([choice.passes[0].values_only()])
        return Plan.of(point, settings, self.problem.metrics).but(choice=choice)

    def _warmed(self, point: Point) -> Answer:
        plan = settling.settled(self._plan(point), self.runner)
        # Averages over less than the system's memory are skewed, so a long memory gets a longer run.
        if plan.steady and not _unsteady(plan):
            plan = self._plan(point, 2 * plan.length.skipped)
        found, _ = answer(plan, self.runner)
        return found

    def at(self, values: Vector) -> Sample:
        """The gradient, after a warm-up found here. What follows is about this point."""
        for _ in range(_ATTEMPTS):
            self._answer = self._warmed(point := self._point(values))
            plan = self._answer.plan
            gradient, self.size = self._run(plan, point, values)
            if self._step <= WIDE_STEP:
                break
            # Richardson's extrapolation removes the bias of a wide difference, if that is mild.
            half, _ = self._run(plan, point, values, 0.5)
            central = dataclasses.replace(self._pass, point=point).steps(plan.length.skipped).all(axis=0)
            gap, factor = half.minus(gradient), np.where(central, 1 / 3, 1)
            gradient = Sample(half.means + factor * gap.means, half.influence + factor * gap.influence)
            gross = np.abs(gap.means) > np.maximum(4 * gap.stderr(), 3 * gradient.stderr())
            if not gross.any():
                break
            self._narrowed = np.where(gross, self._narrowed / 2, self._narrowed)
        return gradient

    def unsteady(self) -> bool:
        return _unsteady(self._answer.plan)

    def warnings(self) -> list[Notice]:
        return self._answer.warnings()

    def _smaller(self, share: float) -> Plan:
        full = self._answer.plan
        part = full.sized(min(_TILE * math.ceil(share * full.replications / _TILE), full.replications))
        if not full.steady:
            return part
        length = full.length
        steps = int(share * length.steps * full.replications / part.replications)
        return part.but(length=length._replace(steps=min(max(steps, length.skipped, 256), length.steps)))

    def _room(self, values: Vector, direction: Vector, reach: float) -> float:
        """How much of `reach` is within the bounds, and takes at most a fifth of the way to full load."""
        region, load = self.problem.region, self.load(values)
        moving = np.abs(direction) > 1e-9 * self.problem.sizes(values)
        ends = np.where(direction > 0, region.high, region.low)
        reach = max(min(reach, *((ends - values)[moving] / direction[moving])), 0)
        while reach > 1e-9 and not self.load(values + reach * direction) <= load + (1 - load) / 5:
            reach *= 0.7
        return reach

    def bend(self, values: Vector, direction: Vector, share: float) -> Bend:
        """Differences of the gradient, first with a `share` of the effort, and as wide as its noise needs."""
        reach = 0.08 if self._noisy else 0.02
        widest = 0.25
        for _ in range(_ATTEMPTS):
            ahead, back = (self._room(values, sign * direction, reach) for sign in (1, -1))
            if not (reach := max(ahead, back)):
                return Bend(0 * values, 0 * values, 0.0)
            if min(ahead, back) > reach / 4:
                ahead = back = reach = min(ahead, back)
            part = self._smaller(share)
            places = [values + t * direction for t in (-back, (ahead - back) / 2, ahead)]
            (low, _), (middle, _), (high, _) = (
                self._run(part, self._point(place), place) for place in places
            )
            change = high.minus(low)
            found = Bend(change.means / (ahead + back), change.stderr() / (ahead + back), reach)
            rise = along(change, direction)
            skew = along(high.minus(middle).minus(middle.minus(low)), direction)
            if abs(skew.mean) - 3 * skew.stderr > 0.35 * abs(rise.mean) + 1e-9 * self.size:
                reach = widest = reach / 4  # no parabola: full load is near, or a corner
            elif rise.stderr > 0.15 * abs(rise.mean) and share < 1:
                reach, share = min(2 * reach, widest), min(4 * share, 1)
            else:
                break
        return found


def along(gradient: Sample, direction: Vector) -> Estimate:
    return Sample(gradient.means[None] @ direction, gradient.influence @ direction[:, None]).estimates()[0]


def relative_step(each: Pass) -> float:
    return float((each.steps() / each.point.scales()).max())


def _unsteady(plan: Plan) -> bool:
    return any(warning.code in ("initial_bias", "unstable") for warning in plan.settling.warnings)
