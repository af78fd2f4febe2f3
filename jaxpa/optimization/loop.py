"""One iteration of projected stochastic approximation, as a pure function of one run's state."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from ..core import tree
from ..core.arrays import Tree, Whole
from ..core.streams import Streams, uniforms
from ..engine import scan
from ..engine.horizon import Advanced, Leg, run_to_end
from ..engine.jobs import Job
from ..estimators.base import Estimator, Inputs
from ..estimators.ratios import sides
from ..models.base import Ratio
from ..xla.shapes import Tuning
from .problem import LOAD_LIMIT, WIDE_STEP, Problem, Vector
from .transforms import polyak_ruppert

_FIRST_REPLICATION = 2**40  # the search draws from streams that no estimate uses
_PERTURBATIONS = 2**20  # the source from which SPSA draws its signs


class SearchState(NamedTuple):
    x: Float[Array, " parameter"]  # the parameters, over their scale
    optimizer: optax.OptState
    averaging: Tree
    carry: Tree  # in the steady state, the simulation goes on from one iteration to the next
    totals: Float[Array, "metric 2"]  # a running mean of each metric's numerator and denominator
    trend: Float[Array, " parameter"]  # a running mean of the gradient
    failed: Float[Array, ""]  # how many gradients were not finite


class Probe(NamedTuple):
    """The directions in which one iteration takes its slopes."""

    tangents: Float[Array, "direction input"]
    steps: Float[Array, "2 direction"] | float  # of differences, forward and backward
    direction: Float[Array, " parameter"] | None = None  # of the parameters, if there is only one


def _recency(k: Whole) -> Float[Array, ""]:
    """The weight of the newest batch in a running mean. Early on the past is no guide: too much has moved."""
    return jnp.clip(20 / (k + 1), 0.05, 1)


@dataclass(frozen=True, eq=False)
class Search:
    """Along the gradient that the job's method estimates."""

    problem: Problem
    job: Job  # one iteration of one run
    ratios: list[Ratio]
    optimizer: optax.GradientTransformationExtraArgs
    scale: Vector
    tuning: Tuning

    def first_perturbation(self) -> float | None:
        """Its relative size, if the search perturbs the parameters at random."""
        return None

    def _probe(self, x: Float[Array, " parameter"], seed: Whole, run: Whole, k: Whole) -> Probe:
        values = x * self.scale
        steps: Float[Array, "2 direction"] | float = 0.0
        if self.job.steps is not None:
            reach = self._difference_steps(self.job.steps, x)
            room = jnp.stack([self.problem.region.high - values, values - self.problem.region.low])
            within = jnp.clip(room, 0, reach)
            steps = jnp.where(within.sum(axis=0) > 0, within, reach)
        return Probe(jax.jacfwd(self.problem.inputs)(values).T, steps)

    def _from_slopes(
        self, probe: Probe, slopes: Float[Array, " direction"], direct: Float[Array, " parameter"]
    ) -> Float[Array, " parameter"]:
        """The gradient, from the metrics' part of the slopes along the probe and the objective's `direct` part."""
        return slopes + direct

    def _estimator(self, x: Float[Array, " parameter"], probe: Probe) -> Estimator:
        skeleton, values = tree.skeleton(self.job.model), self.problem.inputs(x * self.scale)
        return self.job.spec.estimator(Inputs(skeleton, values, probe.tangents, probe.steps, self.job.window))

    def _difference_steps(
        self, first: Float[np.ndarray, "2 parameter"], x: Float[Array, " parameter"]
    ) -> Float[Array, " parameter"]:
        """Differences keep their relative size as the parameters move."""
        problem = self.problem
        relative = first.max(axis=0) / np.where(problem.start == 0, 1, np.abs(problem.start))
        if relative.max() <= WIDE_STEP:
            return relative * self._sizes(x)
        # Where the path jumps, a step that shrank with its parameter toward 0 would give only noise.
        sizes = jnp.maximum(self._sizes(x), 0.1 * problem.scale)
        return jnp.minimum(relative * sizes, problem.widest_steps(x * self.scale))

    def _sizes(self, x: Float[Array, " parameter"]) -> Float[Array, " parameter"]:
        return jnp.maximum(jnp.abs(x * self.scale), 0.01 * self.problem.scale)

    def start(self) -> SearchState:
        x = jnp.asarray(self.problem.start / self.scale)
        carry: Tree = ()
        if self.problem.steady:
            carry = scan.start(self._estimator(x, self._probe(x, 0, 0, 0)), self.job.replications)
        return SearchState(
            x=x,
            optimizer=self.optimizer.init(x),
            averaging=polyak_ruppert().init(x),
            carry=carry,
            totals=jnp.zeros((len(self.ratios), 2)),
            trend=jnp.zeros_like(x),
            failed=jnp.zeros(()),
        )

    def _simulate(
        self, estimator: Estimator, carry: Tree, seed: Whole, run: Whole, k: Whole
    ) -> tuple[Tree, Float[Array, "column quantity replication"]]:
        width, (_, skipped, stop) = self.job.replications, self.job.marks
        replications = _FIRST_REPLICATION + run * width + jnp.arange(width)
        if self.problem.steady:
            loop = scan.Loop(estimator, Streams(seed=seed, replications=replications), self.tuning)
            return loop.advance(carry, k * stop, (k + 1) * stop)
        loop = scan.Loop(estimator, Streams(seed=seed, replications=replications + k * 2**32), self.tuning)

        is_output = np.zeros((self.job.columns(), 1, 1), bool)
        is_output[self.job.outputs()] = True

        def advance(leg: Leg) -> Advanced:
            carry, more = loop.advance(leg.carry, leg.first, leg.stop)
            counts = (leg.stop > skipped) & (is_output | (leg.stop <= stop))
            return Advanced(carry, leg.totals + jnp.where(counts, more, 0), estimator.finished(carry).all())

        totals = jnp.zeros((self.job.columns(), 1 + len(self.job.spec.supports), width))
        first = Leg(scan.start(estimator, width), totals, np.False_, np.int64(0), np.int64(skipped or stop))
        return (), run_to_end(advance, first, stop, compiled=True).totals

    def _gradient(
        self, state: SearchState, seed: Whole, run: Whole, k: Whole
    ) -> tuple[SearchState, Float[Array, ""], Float[Array, " parameter"]]:
        """The objective and its gradient in x. Factors that are not linear in the totals come from the past."""
        values, probe = state.x * self.scale, self._probe(state.x, seed, run, k)
        estimator = self._estimator(state.x, probe)
        carry, sums = self._simulate(estimator, state.carry, seed, run, k)
        length = self.job.marks[-1] - self.job.marks[1]
        now = jnp.array(
            [sides(ratio, self.job.spec.columns(), sums.sum(axis=-1), length) for ratio in self.ratios]
        )
        weight = _recency(k)
        totals = state.totals + weight * (now[..., 0] - state.totals)
        top, bottom = jnp.where(weight < 0.2, state.totals, totals).T
        slopes = (now[:, 0, 1:] - (top / bottom)[:, None] * now[:, 1, 1:]) / bottom[:, None]
        value, (by_metric, direct) = jax.value_and_grad(self.problem.objective, (0, 1))(top / bottom, values)
        gradient = self._from_slopes(probe, by_metric @ slopes, direct)
        gradient *= self.problem.sign * self.scale
        sound = jnp.isfinite(gradient).all()
        state = state._replace(
            carry=carry, totals=jnp.where(sound, totals, state.totals), failed=state.failed + ~sound
        )
        return state, self.problem.sign * value, jnp.where(sound, gradient, 0)

    def iterate(self, state: SearchState, seed: Whole, run: Whole, k: Whole) -> SearchState:
        state, value, gradient = self._gradient(state, seed, run, k)
        region, x = self.problem.scaled(self.scale), state.x
        # An optimizer that rescales each coordinate would stop at a wrong point of a constraint. So it sees,
        # and moves along, only the faces against which the recent gradients push.
        trend = state.trend + _recency(k) * (gradient - state.trend)
        push = trend / jnp.maximum(jnp.linalg.norm(trend), 1e-300)
        _, faces = region.nearest(x - 1e-7 * jnp.max(jnp.abs(x)) * push)
        update, optimizer = self.optimizer.update(
            region.along(faces, gradient), state.optimizer, x, value=value
        )
        target, _ = region.nearest(x + region.along(faces, update))
        shares = jnp.array([1, 0.5, 0.25, 0.1, 0.01, 0])
        # A step may use at most half of the distance to full load, where the gradient explodes.
        allowed = jnp.minimum((1 + self.problem.load(x * self.scale)) / 2, LOAD_LIMIT)
        loads = jax.vmap(lambda share: self.problem.load((x + share * (target - x)) * self.scale))(shares)
        share = jnp.max(jnp.where(loads <= allowed, shares, 0))
        x = jnp.where(jnp.isfinite(target).all(), x + share * (target - x), x)
        _, averaging = polyak_ruppert().update(None, state.averaging, x)
        return state._replace(x=x, optimizer=optimizer, averaging=averaging, trend=trend)

    def advance(
        self, states: SearchState, seed: Whole, runs: Int[Array, " run"], first: Whole, stop: Whole
    ) -> SearchState:
        """Iterations `first` to `stop` of several independent runs at once."""
        iterate = jax.vmap(self.iterate, (0, None, 0, None))
        return lax.fori_loop(first, stop, lambda k, states: iterate(states, seed, runs, k), states)


@dataclass(frozen=True, eq=False)
class SimultaneousSearch(Search):
    """Spall's SPSA: one difference in each iteration, along random signs of all the parameters."""

    perturbation: float

    def first_perturbation(self) -> float:
        return self.perturbation

    def _probe(self, x: Float[Array, " parameter"], seed: Whole, run: Whole, k: Whole) -> Probe:
        draws = uniforms(seed, _FIRST_REPLICATION + run, _PERTURBATIONS, k * len(x) + jnp.arange(len(x)))
        direction = jnp.where(draws < 0.5, -1, 1) * self._sizes(x)
        tangents = direction[None] @ jax.jacfwd(self.problem.inputs)(x * self.scale).T
        return Probe(tangents, jnp.full((2, 1), self.perturbation / (k + 1) ** 0.101), direction)

    def _from_slopes(
        self, probe: Probe, slopes: Float[Array, " direction"], direct: Float[Array, " parameter"]
    ) -> Float[Array, " parameter"]:
        assert probe.direction is not None
        # The slope of the whole objective along the direction, which vanishes at the optimum.
        return (slopes + direct @ probe.direction) / probe.direction
