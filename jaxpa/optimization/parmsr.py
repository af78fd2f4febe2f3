"""PARMSR (Tang, Chen and Han): optimizing along one unbroken path.

θ_k is issued when the kL-th customer leaves, and a customer is served with the newest θ issued by the time
its service begins. A scan in customer order knows departures that are still in the future, so they wait in
a table. Each step either releases the earliest of them, or, if none is due, starts the next customer.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..analysis.answer import Answer
from ..analysis.plan import Plan
from ..core import tree
from ..core.arrays import Real, Tree
from ..core.errors import InputError
from ..core.streams import Streams
from ..engine.runner import Runner
from ..estimators.base import Inputs, KernelSpec
from ..estimators.methods import BY_RULE
from ..estimators.outputs import Total, output_shapes
from ..estimators.pathwise import Pathwise
from ..estimators.validity import Validity
from ..models.base import runs_once
from ..models.rebuilt import unwrapped
from ..xla import cpu
from .driver import Groups, Journal, Trajectory, moments
from .keys import Keys, of_single_run
from .problem import Problem, Vector

FIRST_REPLICATION = 2**41  # run r draws replication FIRST_REPLICATION + r
_LAP = 64
_PENDING = (64, 256, 2048, 16384)  # sizes of the table to try; a larger one is slower
_OUTPUTS = {"sojourn_time": "sojourn", "waiting_time": "wait"}


class _Path(NamedTuple):
    values: Float[Array, " parameter"]
    carry: Tree
    started: Int[Array, ""]
    departed: Int[Array, ""]
    due: Float[
        Array, " place"
    ]  # when each pending customer leaves, from the last arrival; inf marks a free place
    slopes: Float[Array, "parameter place"]  # the derivative of each one's cost
    total: Float[Array, " parameter"]  # their sum over the departures since the last update
    overflowed: Bool[Array, ""]


def _first(mask: Bool[Array, " place"]) -> Bool[Array, " place"]:
    """Only the first true entry of a mask. `argmax` and indexing by it are several times slower here."""
    places = jnp.arange(len(mask), dtype=jnp.int32)
    return places == jnp.where(mask, places, len(mask)).min()


class Parmsr:
    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        every: int,
        gain: float | Sequence[float] | None,
        runner: Runner,
    ) -> None:
        self.problem, self.plan, self.every, self.runner = problem, plan, every, runner
        self._check()
        metric = problem.metrics[0]
        self.spec = KernelSpec(
            BY_RULE,
            (Total(_OUTPUTS[metric]), Total("gap"), Total("wait"), Total("sojourn")),
            plan.point.supports,
        )
        if gain is not None and np.size(gain) not in (1, len(problem.names)):
            raise InputError(
                f"gain has {np.size(gain)} values; give one, or one for each of {', '.join(problem.names)}"
            )
        if gain is None:
            self.gain = self._default_gain()
        else:
            self.gain = np.broadcast_to(np.asarray(gain, float), len(problem.names))
        if len(problem.region.rows):  # the projection is Euclidean, so the steps must be too
            self.gain = np.full(len(self.gain), self.gain.max())

    def _check(self) -> None:
        problem, point, model = self.problem, self.plan.point, self.plan.model
        if (
            not {"gap", "wait", "sojourn"} <= output_shapes(model).keys()
            or model.bounded()
            or not model.loads()
            or runs_once(model)
        ):
            raise InputError(
                "the single-run algorithm serves open lines, and queues without a capacity, a patience or a trace"
            )
        if len(problem.metrics) > 1 or problem.metrics[0] not in _OUTPUTS:
            raise InputError(
                "the single-run algorithm needs sojourn_time, or waiting_time, as the objective's one metric"
            )
        trials = (0.5, 1.0), (7e3, 1.0), (0.5, 1.01)  # the metric's level, and a factor on the parameters
        weights = [jax.grad(problem.objective)(jnp.array([m]), f * problem.start) for m, f in trials]
        if not np.allclose(weights, weights[0], atol=0):
            raise InputError(
                "the single-run algorithm needs an objective of the form constant * metric + cost(parameters)"
            )
        validity = Validity(model)
        for name, support in zip(point.names, point.supports, strict=True):
            if any(validity.paths[i].startswith("arrivals") for i in support):
                raise InputError(
                    f"{name} moves the arrivals, but the single-run algorithm sets service times only"
                )
            if reason := BY_RULE.bias(validity, problem.metrics[0], support):
                raise InputError(f"IPA is biased in {name}: {reason}; optimize without single_run")
        if not all(np.isfinite(p.bounds).all() for p in problem.study.parameters.values()):
            raise InputError("the single-run algorithm needs bounds on every parameter")
        for corner in self._corners():
            if not (load := float(problem.load(corner.tolist()))) < 1:
                where = ", ".join(f"{name} = {value:g}" for name, value in problem.named(corner).items())
                raise InputError(
                    f"the model is unstable at {where} (load {load:.4g}), but the single-run algorithm needs it stable "
                    "within all its bounds; narrow them, or optimize without single_run"
                )

    def _corners(self) -> list[Vector]:
        """For each station, the corner of the region toward which its load rises."""
        problem, region = self.problem, self.problem.region

        def loads(values: Float[Array, " parameter"]) -> list[Real]:
            return list(problem.study.at(problem.named(values)).loads().values())

        slopes = jax.jacfwd(loads)(jnp.asarray(problem.start))
        corners = [
            np.where(slope > 0, region.high, np.where(slope < 0, region.low, problem.start))
            for slope in slopes
        ]
        return [np.asarray(region.nearest(jnp.asarray(corner)).point) for corner in corners]

    def _slope(self, values: Vector) -> Vector:
        problem, metric = self.problem, self.problem.metrics[0]
        sizes: dict[str, Any] = {"replications": 64, "warmup": 1000, "length": 2000}
        settings = dataclasses.replace(self.plan.settings, **sizes, precision=None, sampling="independent")
        pilot = Plan.of(problem.point_at(values), settings, [metric], BY_RULE)
        found = Answer(pilot, self.runner).gradients()[metric]
        weight, direct = jax.grad(problem.objective, (0, 1))(jnp.ones(1), jnp.asarray(values))
        return problem.sign * np.asarray(weight * np.array([slope.mean for slope in found.values()]) + direct)

    def _default_gain(self) -> Vector:
        """Steps c / k converge at the best rate for c = 1 / curvature, and slowly below half of that."""
        region, gains = self.problem.region, []
        for p, (low, high) in enumerate(zip(region.low, region.high, strict=True)):
            grid = np.linspace(low, high, 9)
            moves = np.arange(len(region.low)) == p
            slopes = np.array([self._slope(np.where(moves, value, self.problem.start))[p] for value in grid])
            turn = int(np.clip(np.argmax(np.append(slopes, 1) > 0), 1, len(grid) - 1))
            change = max(
                slopes[turn] - slopes[turn - 1], 0.05 * np.abs(slopes[turn - 1 : turn + 1]).max(), 1e-300
            )
            gains.append(1.5 * (grid[1] - grid[0]) / change or 1.0)
        return np.array(gains)

    def _estimator(self, values: Float[Array, " parameter"]) -> Pathwise:
        inputs, tangents = self.problem.inputs(values), jax.jacfwd(self.problem.inputs)(values).T
        estimator = BY_RULE.estimator(self.spec, Inputs(tree.skeleton(self.plan.model), inputs, tangents))
        # The parameters change from one draw to the next, so a table of quantiles would not pay.
        estimator.stacked = [stacked._replace(table=None) for stacked in estimator.stacked]
        return estimator

    def _start(self, pending: int) -> _Path:
        values = jnp.asarray(self.problem.start)
        carry = jax.tree.map(lambda leaf: leaf[..., None], self._estimator(values).init())
        count, slopes = jnp.zeros((), int), jnp.zeros((len(values), pending))
        return _Path(
            values=values,
            carry=carry,
            started=count,
            departed=count,
            due=jnp.full(pending, jnp.inf),
            slopes=slopes,
            total=slopes[:, 0],
            overflowed=jnp.array(False),
        )

    def _step(self, path: _Path, seed: Int[Array, ""], run: Int[Array, ""], stop: Int[Array, ""]) -> _Path:
        problem, estimator = self.problem, self._estimator(path.values)
        streams = Streams(seed=seed, replications=FIRST_REPLICATION + run[None])
        drawn = estimator.draw(
            estimator.sampler.uniforms(streams, estimator.sampler.keys(streams), path.started[None])
        )
        carry, terms = estimator.step(
            path.carry, jax.tree.map(lambda leaf: leaf[..., 0, :], drawn), path.started
        )
        _, cost, gap, wait, sojourn = estimator.table(terms, jnp.ones(1))[..., 0]
        earliest, free = _first(path.due == path.due.min()), _first(jnp.isinf(path.due))
        going = (path.departed < stop * self.every) & ~path.overflowed
        # A start that a departure sets off is at the same instant but for rounding, and sees the new θ.
        leaves = going & (path.due.min() <= (gap[0] + wait[0]) + 1e-11 * (gap[0] + sojourn[0]))
        starts = going & ~leaves
        departed = path.departed + leaves
        total = path.total + jnp.where(leaves & earliest[None], path.slopes, 0).sum(axis=1)
        updates = leaves & (departed % self.every == 0)
        weight, direct = jax.grad(problem.objective, (0, 1))(jnp.ones(1), path.values)
        rate = self.gain / jnp.maximum(departed // self.every, 1)
        step = rate * problem.sign * (weight * total / self.every + direct)
        place = jnp.where(starts, free, earliest)
        due = jnp.where(
            starts,
            jnp.where(place, sojourn[0], path.due - gap[0]),
            jnp.where(place & leaves, jnp.inf, path.due),
        )
        return _Path(
            values=jnp.where(updates, problem.region.nearest(path.values - step).point, path.values),
            carry=jax.tree.map(lambda new, old: jnp.where(starts, new, old), carry, path.carry),
            started=path.started + starts,
            departed=departed,
            due=due,
            slopes=jnp.where(starts & free[None], cost[1:, None], path.slopes),
            total=jnp.where(updates, 0, total),
            overflowed=path.overflowed | starts & ~free.any(),
        )

    def _advance(
        self,
        paths: _Path,
        seed: Int[Array, ""],
        runs: Int[Array, " run"],
        first: Int[Array, ""],
        stop: Int[Array, ""],
    ) -> _Path:
        def loop(paths: _Path, seed: Int[Array, ""], runs: Int[Array, " run"], stop: Int[Array, ""]) -> _Path:
            def step(paths: _Path) -> _Path:
                return jax.vmap(self._step, (-1, None, 0, None), -1)(paths, seed, runs, stop)

            def lap(paths: _Path) -> _Path:
                """A path that has arrived stands still, so the host need not look after each step."""
                return lax.fori_loop(0, _LAP, lambda _, paths: step(paths), paths)

            return lax.while_loop(
                lambda paths: jnp.any((paths.departed < stop * self.every) & ~paths.overflowed),
                step if self.runner.place.on_cpu else lap,
                paths,
            )

        # The runs go last, so that the processor's vectors lie along them.
        arguments = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), paths), seed, runs, stop
        paths = cpu.one_kernel(loop, *arguments) if self.runner.place.on_cpu else loop(*arguments)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), paths)

    def run(self, runs: int, updates: int) -> Trajectory:
        """The answer is the last θ, as in the paper. A table that overflows is enlarged, and the run redone."""
        problem, seed = self.problem, self.plan.settings.seed
        marks = sorted({*moments(0, updates), *np.geomspace(1, updates, 60).astype(int).tolist()})

        def snapshot(path: _Path) -> Float[np.ndarray, "run column"]:
            return np.column_stack([path.values, path.overflowed])

        in_service = unwrapped(self.plan.model).most_in_service()
        for pending in (size for size in _PENDING if size > in_service):
            keys = Keys(f"unsaved, from {problem.start.tolist()}, with {pending} places")
            if self.plan.settings.checkpoint is not None:
                keys = of_single_run(problem, self.gain, self.every, updates, pending)
            start = jax.device_get(jax.jit(self._start, static_argnums=0)(pending))
            groups = Groups(self.runner, runs, 64, self._advance, start, keys)
            journal = Journal(groups, seed, snapshot)
            taken = journal.extend(marks)
            history, overflowed = taken[..., :-1], taken[..., -1]
            if not overflowed.any():
                early = history[journal.iterations.index(3 * updates // 4)]
                return Trajectory(
                    journal.iterations, history, history[-1], early, history[-1], np.zeros(runs)
                )
        raise InputError(
            f"over {pending:,} customers were in the line at once, which overflows the queue of pending parameters; "
            "the line is unstable or nearly so: narrow the bounds"
        )
