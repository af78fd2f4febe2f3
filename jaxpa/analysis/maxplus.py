"""Critical paths and state matrices, for any model that gives its `precedence`."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core import limits, tree, vectors
from ..core.errors import InputError
from ..core.results import Estimate
from ..core.streams import Streams
from ..engine import kernels
from ..engine.paths import Recorder, sample_paths
from ..engine.runner import host
from ..estimators.sampler import Sampler
from ..estimators.states import Layout
from ..estimators.validity import Validity
from ..models.base import Model
from ..models.rebuilt import unwrapped
from ..solvers.maxplus import Precedence, longest_path, transition_matrices, without_slack
from ..solvers.maxplus import maxplus_product as maxplus_product  # where version 0.1.0 had it
from .intervals import Sample
from .plan import Plan
from .study import Parameters, Subject, as_study

RANKED_STEPS = 1000


def precedence_of(model: Model) -> Precedence:
    graph = model.precedence() if isinstance(model, Model) else None
    if graph is None:
        raise InputError(
            f"only a line or an event graph has a critical path, not a {type(model).__name__}, unless it gives a "
            "`precedence`"
        )
    return graph


@host
def state_matrices(
    line: Model, *, length: int | None = None, seed: int = 0
) -> Float[np.ndarray, "step place place"]:
    """The matrices of replication 0 in x(k) = A(k) ⊗ x(k - 1), where x(0) = 0.

    x(k) starts with each station's k-th departure. With finite buffers the earlier departures that blocking
    looks back to follow, a step further back for each `len(stations)` places. With arrivals, the last place
    is the k-th arrival.

    Args:
        line: A line, or a model whose `precedence` has a `state`.
        length: The number of parts; by default 1,000, or all of a trace.
        seed: The seed of the draws.

    Returns:
        A(1) to A(length), stacked. -inf is the zero of this algebra.

    Example:
        >>> line = pa.Line(stations=[pa.Station(name="cut", service=2), pa.Station(name="weld", service=3)])
        >>> pa.state_matrices(line, length=4)[0].tolist()
        [[2.0, -inf], [5.0, 3.0]]
    """
    graph = line.precedence() if isinstance(line, Model) else None
    if graph is None or not graph.state:
        raise InputError(f"state matrices are those of a line, not of a {type(line).__name__}")
    times = graph.durations(sample_paths(line, length=length, seed=seed))[0]
    if len(times) * len(graph.state) ** 2 > limits.STORED_NUMBERS:
        raise InputError(
            f"{len(times):,} matrices of size {len(graph.state)} are too large to store; shorten the length"
        )
    return transition_matrices(graph, times)


def _path_gradients(
    model: Model, graph: Precedence, critical: Bool[np.ndarray, "replication step operation"], seed: int
) -> tuple[Float[np.ndarray, " replication"], Float[np.ndarray, "replication input"]]:
    """The path's length, and the sum of dp/dθ over its operations (Tu and Sun, eq. 23)."""
    inputs, sampler = kernels.inputs_for(model), Sampler(model, jnp.float64)
    layout, index = Layout(model, sampler.example(), jnp.float64), jnp.arange(critical.shape[1])

    def length(
        values: Float[Array, " input"],
        skeleton: Model,
        replication: Int[Array, ""],
        on_path: Bool[Array, "step operation"],
    ) -> Float[Array, ""]:
        moved = tree.fill(skeleton, vectors.scalars(values))
        streams = Streams(seed=seed, replications=replication[None])
        drawn = sampler.draw(sampler.stack(moved), sampler.uniforms(streams, sampler.keys(streams), index))

        def times(drawn: list[Float[Array, "..."]], step: Int[Array, ""]) -> Float[Array, " operation"]:
            _, outputs = moved.step(layout.unpack(layout.pack(moved.init())), sampler.assemble(drawn, step))
            return jnp.hstack([jnp.asarray(outputs[name]) for name in graph.times])

        return jnp.where(on_path, jax.vmap(times, (1, 0))([each[..., 0] for each in drawn], index), 0).sum()

    each_path = jax.jit(jax.vmap(jax.value_and_grad(length), (None, None, 0, 0)))
    return jax.device_get(each_path(inputs.values, inputs.skeleton, np.arange(len(critical)), critical))


def _shares(
    operations: Sequence[str], critical: Bool[np.ndarray, "replication step operation"]
) -> dict[str, Estimate]:
    return dict(zip(operations, Sample.of_values(critical.mean(axis=1)).estimates(), strict=True))


def ranked_paths(plan: Plan) -> tuple[int, int]:
    """The most replications, and the steps, on which a run's operations are ranked."""
    return plan.replications, min(plan.length.skipped + plan.length.steps, RANKED_STEPS)


def criticality(model: Model, seed: int, replications: int, steps: int) -> dict[str, Estimate]:
    """Each operation's chance of being critical, on the first replications."""
    model = unwrapped(model)
    graph = model.precedence()
    if graph is None or not graph.ranked:
        return {}
    replications = min(replications, max(2**21 // (steps * len(graph.operations)), 2))
    paths = Recorder(model, seed, replications, steps, graph.times).whole()
    times = graph.durations(paths)
    critical = (
        without_slack(graph.links, times) if graph.by_slack else longest_path(graph.links, times).critical
    )
    return _shares(graph.operations, critical)


@dataclass(frozen=True)
class CriticalPath:
    """The longest path through each replication, as `critical_path` gives it.

    Attributes:
        operations: The names of the stations or arcs, in the order of the arrays' last axis.
        starts: When each operation starts.
        times: How long it takes.
        critical: Whether it lies on the critical path.
        makespan: The length of that path.
        gradient: The makespan's derivative, by parameter.
    """

    operations: list[str]
    starts: Float[np.ndarray, "replication step operation"]
    times: Float[np.ndarray, "replication step operation"]
    critical: Bool[np.ndarray, "replication step operation"]
    makespan: Float[np.ndarray, " replication"]
    gradient: dict[str, Float[np.ndarray, " replication"]]

    @property
    def probability(self) -> Float[np.ndarray, "step operation"]:
        """Each operation's chance of lying on the critical path."""
        return self.critical.mean(axis=0)

    @property
    def criticality(self) -> dict[str, Estimate]:
        """For each station or arc, the chance that one of its operations, taken at random, is critical."""
        return _shares(self.operations, self.critical)

    @property
    def bottleneck(self) -> str:
        """The station or arc that takes up most of the critical path's time."""
        return self.operations[int((self.critical * self.times).sum(axis=(0, 1)).argmax())]


@host
def critical_path(
    model: Subject,
    *,
    parameters: Parameters = None,
    length: int | None = None,
    replications: int = 1,
    seed: int = 0,
) -> CriticalPath:
    """The longest path through each replication, and the gradient read from it.

    A chance of failure moves the path in jumps, so `gradient` leaves it out, as it does a parameter that moves
    observed data: use `estimate` for those.

    Args:
        model: A line, an event graph or a model with a `precedence`; or a study or a function that makes one.
        parameters: Those to take the gradient in, as in `estimate`.
        length: The number of parts or firings; by default 1,000, or all that the model has.
        replications: The number of paths.
        seed: The seed of the draws.

    Returns:
        A `CriticalPath`.

    Example:
        >>> line = pa.Line(stations=[pa.Station(name="cut", service=2), pa.Station(name="weld", service=3)])
        >>> path = pa.critical_path(line, length=4)
        >>> path.makespan.tolist(), path.bottleneck
        ([14.0], 'weld')
    """
    point = as_study(model, parameters).point()
    plain = unwrapped(point.model)
    graph = precedence_of(plain)
    times = graph.durations(sample_paths(plain, length=length, replications=replications, seed=seed))
    makespan, starts, critical = longest_path(graph.links, times)
    feeds = Validity(plain, trials=False).feeds
    smooth = {i for i, fed in enumerate(feeds) if not any(source.jumps_in(name) for source, name in fed)}
    point = point.only([p for p, support in enumerate(point.supports) if smooth.issuperset(support)])
    gradient = {}
    if point.names:
        lengths, by_input = _path_gradients(plain, graph, critical, seed)
        if not np.allclose(lengths, makespan, rtol=1e-6, atol=0):
            raise InputError(
                "the times in `precedence` depend on the state, so the path gives no gradient; use estimate"
            )
        gradient = dict(zip(point.names, point.tangents[:, : len(feeds)] @ by_input.T, strict=True))
    return CriticalPath(list(graph.operations), starts, times, critical, makespan, gradient)
