"""One iteration of projected stochastic approximation, as a pure function of one run's state."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from .. import estimators
from ..core import tree
from ..core.streams import Streams, uniforms
from ..core.tree import Real, Tree
from ..engine import scan
from ..engine.jobs import Job
from ..engine.pure import sides
from ..estimators import Estimator, Inputs
from ..models.base import Ratio
from .problem import LOAD_LIMIT, WIDE_STEP, Problem
from .transforms import polyak_ruppert

_FIRST_REPLICATION = 2**40  # the search draws from streams that no estimate uses
_PERTURBATIONS = 2**20  # the source from which SPSA draws its signs


class Run(NamedTuple):
    x: Real  # the parameters, over their scale
    optimizer: Tree
    averaging: Tree
    carry: Tree  # in the steady state, the simulation goes on from one iteration to the next
    totals: Real  # a running mean of each metric's numerator and denominator
    trend: Real  # a running mean of the gradient
    failed: Real  # how many gradients were not finite


def _recency(k: Real) -> Real:
    """The weight of the newest batch in a running mean. Early on the past is no guide: too much has moved."""
    return jnp.clip(20 / (k + 1), 0.05, 1)


@dataclass(frozen=True, eq=False)
class Search:
    problem: Problem
    job: Job  # one iteration of one run
    ratios: list[Ratio]
    optimizer: optax.GradientTransformationExtraArgs
    scale: np.ndarray
    tuning: scan.Tuning
    spsa: float | None = None  # the first perturbation's relative size

    def _estimator(self, x: Real, direction: Real, size: Real) -> Estimator:
        values = x * self.scale
        tangents = jax.jacfwd(self.problem.inputs)(values).T
        steps: Real = 0.0
        if self.spsa:
            tangents, steps = direction[None] @ tangents, jnp.full((2, 1), size)
        elif self.job.steps is not None:
            reach = self._difference_steps(self.job.steps, x)
            room = jnp.stack([self.problem.region.high - values, values - self.problem.region.low])
            steps = jnp.clip(room, 0, reach)
            steps = jnp.where(steps.sum(axis=0) > 0, steps, reach)
        inputs = Inputs(
            tree.skeleton(self.job.model), self.problem.inputs(values), tangents, steps, self.job.window
        )
        return estimators.build(self.job.plan, inputs)

    def _difference_steps(self, first: np.ndarray, x: Real) -> Real:
        """Differences keep their relative size as the parameters move."""
        problem = self.problem
        relative = first.max(axis=0) / np.where(problem.start == 0, 1, np.abs(problem.start))
        if relative.max() <= WIDE_STEP:
            return relative * self._sizes(x)
        # Where the path jumps, a step that shrank with its parameter toward 0 would give only noise.
        sizes = jnp.maximum(self._sizes(x), 0.1 * problem.scale)
        return jnp.minimum(relative * sizes, problem.widest_steps(x * self.scale))

    def _sizes(self, x: Real) -> Real:
        return jnp.maximum(jnp.abs(x * self.scale), 0.01 * self.problem.scale)

    def start(self) -> Run:
        x = jnp.asarray(self.problem.start / self.scale)
        carry = (
            scan.start(self._estimator(x, jnp.ones_like(x), 1.0), self.job.replications)
            if self.problem.steady
            else ()
        )
        totals = jnp.zeros((len(self.ratios), 2))
        return Run(
            x,
            self.optimizer.init(x),
            polyak_ruppert().init(x),
            carry,
            totals,
            jnp.zeros_like(x),
            jnp.zeros(()),
        )

    def _simulate(
        self, estimator: Estimator, carry: Tree, seed: Real, run: Real, k: Real
    ) -> tuple[Tree, Real]:
        width, (_, skipped, stop) = self.job.replications, self.job.marks
        replications = _FIRST_REPLICATION + run * width + jnp.arange(width)
        if self.problem.steady:
            loop = scan.Loop(estimator, Streams(seed=seed, replications=replications), self.tuning)
            return loop.advance(carry, k * stop, (k + 1) * stop)
        loop = scan.Loop(estimator, Streams(seed=seed, replications=replications + k * 2**32), self.tuning)

        def onward(running: tuple) -> tuple:
            carry, table, first, end = running
            carry, more = loop.advance(carry, first, end)
            return carry, table + more * (end > skipped), end, jnp.maximum(stop, end + end // 8 + 1)

        def unfinished(running: tuple) -> Real:
            return (running[2] < stop) | ~estimator.finished(running[0]).all() & (
                running[2] < 1000 * stop + 10**6
            )

        table = jnp.zeros((self.job.columns(), 1 + len(self.job.plan.supports), width))
        return (), lax.while_loop(
            unfinished, onward, (scan.start(estimator, width), table, 0, skipped or stop)
        )[1]

    def _gradient(self, state: Run, seed: Real, run: Real, k: Real) -> tuple[Run, Real, Real]:
        """The objective and its gradient in x. Factors that are not linear in the totals come from the past."""
        values, count = state.x * self.scale, len(state.x)
        signs = jnp.where(
            uniforms(seed, _FIRST_REPLICATION + run, _PERTURBATIONS, k * count + jnp.arange(count)) < 0.5,
            -1,
            1,
        )
        direction = signs * self._sizes(state.x)
        estimator = self._estimator(state.x, direction, (self.spsa or 0) / (k + 1) ** 0.101)
        carry, table = self._simulate(estimator, state.carry, seed, run, k)
        length = self.job.marks[-1] - self.job.marks[1]
        now = jnp.array(
            [sides(ratio, self.job.plan.columns(), table.sum(axis=-1), length) for ratio in self.ratios]
        )
        weight = _recency(k)
        totals = state.totals + weight * (now[..., 0] - state.totals)
        top, bottom = jnp.where(weight < 0.2, state.totals, totals).T
        slopes = (now[:, 0, 1:] - (top / bottom)[:, None] * now[:, 1, 1:]) / bottom[:, None]
        value, (by_metric, direct) = jax.value_and_grad(self.problem.objective, (0, 1))(top / bottom, values)
        gradient = by_metric @ slopes + direct
        if self.spsa:  # the slope of the whole objective along the direction, which vanishes at the optimum
            gradient = (by_metric @ slopes + direct @ direction) / direction
        gradient *= self.problem.sign * self.scale
        sound = jnp.isfinite(gradient).all()
        state = state._replace(
            carry=carry, totals=jnp.where(sound, totals, state.totals), failed=state.failed + ~sound
        )
        return state, self.problem.sign * value, jnp.where(sound, gradient, 0)

    def iterate(self, state: Run, seed: Real, run: Real, k: Real) -> Run:
        state, value, gradient = self._gradient(state, seed, run, k)
        region, x = self.problem.scaled(self.scale), state.x
        # An optimizer that rescales each coordinate would stop at a wrong point of a constraint. So it sees,
        # and moves along, only the faces against which the recent gradients push.
        trend = state.trend + _recency(k) * (gradient - state.trend)
        push = trend / jnp.maximum(jnp.linalg.norm(trend), 1e-300)
        faces = region.nearest(x - 1e-7 * jnp.max(jnp.abs(x)) * push)[1]
        update, optimizer = self.optimizer.update(
            region.along(faces, gradient), state.optimizer, x, value=value
        )
        target = region.nearest(x + region.along(faces, update))[0]
        shares = jnp.array([1, 0.5, 0.25, 0.1, 0.01, 0])
        # A step may use at most half of the distance to full load, where the gradient explodes.
        allowed = jnp.minimum((1 + self.problem.load(x * self.scale)) / 2, LOAD_LIMIT)
        loads = jax.vmap(lambda share: self.problem.load((x + share * (target - x)) * self.scale))(shares)
        share = jnp.max(jnp.where(loads <= allowed, shares, 0))
        x = jnp.where(jnp.isfinite(target).all(), x + share * (target - x), x)
        _, averaging = polyak_ruppert().update(None, state.averaging, x)
        return state._replace(x=x, optimizer=optimizer, averaging=averaging, trend=trend)

    def advance(self, states: Run, seed: Real, runs: Real, first: Real, stop: Real) -> Run:
        """Iterations `first` to `stop` of several independent runs at once."""
        iterate = jax.vmap(self.iterate, (0, None, 0, None))
        return lax.fori_loop(first, stop, lambda k, states: iterate(states, seed, runs, k), states)
