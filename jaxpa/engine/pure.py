"""Simulation as pure functions, for use under the caller's own `jit`, `vmap` and `grad`."""

import math
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from ..core import tree
from ..core.arrays import Whole
from ..core.errors import InputError, check_real, check_whole, traced, unknown
from ..core.limits import LENGTH, REPLICATIONS
from ..core.precision import enable_x64
from ..core.streams import Streams, as_seed
from ..estimators.base import Inputs, KernelSpec
from ..estimators.continuity import JUMPS
from ..estimators.methods import AUTO, ONE_PATH, RULE_DIFFERS, VALUES_ONLY, Method, method_named
from ..estimators.outputs import metrics_of, totals_for, usual_metrics
from ..estimators.ratios import quotient, sides
from ..estimators.validity import Validity, is_own
from ..models.base import Model, Ratio
from ..models.timing import check_needs_no_horizon, fixed_horizon, timed
from . import scan

M = TypeVar("M", bound=Model)


class _Size(NamedTuple):
    length: float | None
    warmup: float
    steps: int | None


def _sized(model: M, size: _Size, horizon: float | None) -> tuple[M, _Size]:
    """With a horizon, the timed model and the length that ends there."""
    if horizon is None:
        return model, size
    if size.length is not None:
        raise InputError("horizon and length both say where a run ends; give one of them")
    check_real("warmup", size.warmup, at_least=0)
    check_real("horizon", horizon, above=size.warmup)
    if jnp.result_type(float) != jnp.float64:
        raise InputError("a clock in float32 loses too many digits to end a run by; turn on jax_enable_x64")
    return timed(model), size._replace(length=horizon - size.warmup)


def _run(
    model: Model,
    ratios: Mapping[str, Ratio],
    method: Method,
    seed: Whole | Key[Array, ""],
    replications: Whole,
    size: _Size,
) -> dict[str, tuple[Float[Array, ""], Float[Array, " input"]]]:
    length, warmup, steps = size
    if completion := model.as_completion():
        completion.check_warmup(ratios, warmup)
    fixed, duration = model.fixed_length(), model.step_duration()
    closing = fixed_horizon(model, length, warmup)
    length = (fixed or cast(float, closing)) if length is None else length
    if duration is None or fixed:
        warmup = check_whole("warmup", warmup, 0, LENGTH)
        steps = warmup + check_whole("length", length, 1, (fixed or LENGTH) - warmup)
    else:
        check_real("length", length, above=0)
        assert length is not None
        if steps is None and traced(duration):
            raise InputError(
                "this model runs for a time; under a transformation give `steps`, the most that it may take"
            )
        if not steps:  # an event loop first sets its clocks, and grows busier as it fills
            usual = (warmup + length) / duration * max(len(model.counted_sources()), 1)
            steps = math.ceil(1.5 * usual) + 64 + (0 if traced(model) else model.least_warmup())
        model, warmup = model.between(warmup, warmup + length), 0
    if np.ndim(replications) == 0 and not traced(replications):
        replications = jnp.arange(check_whole("replications", int(replications), 1, REPLICATIONS))
    values = jnp.asarray(list(tree.inputs(model).values()), jnp.result_type(float))
    supports = () if method is VALUES_ONLY else tuple((i,) for i in range(len(values)))
    spec = KernelSpec(method, totals_for(model, ratios.values()), supports, values.dtype.name)
    estimator = spec.estimator(Inputs(tree.skeleton(model), values, np.eye(len(supports), len(values))))
    streams = Streams(seed=as_seed(seed), replications=jnp.ravel(replications))
    loop = scan.Loop(estimator, streams, scan.Tuning())
    carry = scan.start(estimator, loop.width)
    if warmup:
        carry, _ = loop.advance_fixed(carry, 0, warmup)
    carry, totals = loop.advance_fixed(carry, warmup, steps)
    totals = totals.sum(axis=-1) * jnp.where(estimator.finished(carry).all(), 1, jnp.nan)
    return {
        name: quotient(*sides(ratio, spec.columns(), totals, steps - warmup))
        for name, ratio in ratios.items()
    }


def simulate(
    model: Model,
    seed: Whole | Key[Array, ""] = 0,
    *,
    length: float | None = None,
    replications: Whole = 1,
    warmup: float = 0,
    steps: int | None = None,
    horizon: float | None = None,
) -> dict[str, Float[Array, ""]]:
    """The metrics of a finite run. A pure function, for use under `jit`, `vmap` and `grad`.

    `jax.grad` of this is the pathwise derivative, whether or not that is unbiased: see `value_and_gradient`.
    Second derivatives, as from `jax.hessian`, are wrong: a path's slope jumps, so they miss the curvature.

    Args:
        model: The model, whose inputs may be traced.
        seed: A whole number or a JAX key.
        length: How much of each replication is measured, in the model's unit. Only a model with a fixed length,
            as with traces, can do without it. Sizes are static.
        replications: Their number, or an array of their indices (which may be traced).
        warmup: How much is run before that, and not measured.
        steps: The most steps that a model measured in time may take; if they do not reach the end, it gives NaN.
            It is needed when the duration of a step is traced.
        horizon: The clock time at which each replication ends, in place of `length`. It needs float64.

    Returns:
        Each metric by name, over all replications, as a JAX scalar in the caller's precision.

    Example:
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=2), service=pa.Exponential(mean=1))
        >>> metrics = pa.simulate(queue, length=2000, warmup=100, replications=64)
        >>> round(float(metrics["sojourn_time"]), 1)
        2.0
    """
    model, size = _sized(model, _Size(length, warmup, steps), horizon)
    results = _run(model, usual_metrics(model), VALUES_ONLY, seed, replications, size)
    return {name: value for name, (value, _) in results.items()}


def _tried(model: Model, metric: str, methods: Sequence[Method]) -> dict[Method, str]:
    """What trials hold against each method, for a user's model. A new thread is outside the caller's trace."""
    if not is_own(model):
        return {}
    known = jax.tree.map(lambda leaf: np.ones(np.shape(leaf)) if traced(leaf) else leaf, model)

    def findings() -> dict[Method, str]:
        with enable_x64(True):
            validity, everything = Validity(known), tuple(range(len(tree.inputs(known))))
            return {m: found for m in methods if (found := m.found_by_trial(validity, metric, everything))}

    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(findings).result()
        except (jax.errors.UnexpectedTracerError, jax.errors.JAXTypeError):
            return {}  # a closure holds a traced value, which has no stand-in


def _unbiased_method(model: Model, metric: str, asked: Method) -> Method:
    """The first that holds in every input. One that is only in doubt comes last, with a warning."""
    validity = Validity(model, trials=False, finite=True)
    everything = tuple(range(len(validity.paths)))

    def fault_of(method: Method) -> str | None:
        if method.lacks(validity):
            return "the model does not provide it"
        return method.bias(validity, metric, everything)

    faults = {each: fault_of(each) for each in (ONE_PATH if asked is AUTO else [asked])}
    doubts = _tried(model, metric, [each for each, fault in faults.items() if not fault])
    if not traced(model):  # else the trial ran on stand-in values, and its findings are not certain
        faults |= {each: doubt for each, doubt in doubts.items() if doubt in (JUMPS, RULE_DIFFERS)}
    if all(faults.values()):
        reasons = "; ".join(f"{each.name}: {fault}" for each, fault in faults.items())
        raise InputError(f"no unbiased gradient of {metric} in every input ({reasons}); use `estimate`")
    method = min((each for each, fault in faults.items() if not fault), key=lambda each: each in doubts)
    if method in doubts:
        warnings.warn(
            f"{method.name} may be biased for {metric} in some input: {doubts[method]}", stacklevel=3
        )
    return method


def value_and_gradient(
    model: M,
    metric: str,
    seed: Whole | Key[Array, ""] = 0,
    *,
    method: str = "auto",
    length: float | None = None,
    replications: Whole = 1,
    warmup: float = 0,
    steps: int | None = None,
    horizon: float | None = None,
) -> tuple[Float[Array, ""], M]:
    """One metric of a finite run, and its gradient in the shape of the model. A pure function.

    Args:
        model: The model, whose inputs may be traced.
        metric: The name of the metric.
        seed: A whole number or a JAX key.
        method: `ipa`, `autodiff`, `smoothed` or `likelihood_ratio`; `auto` takes the first that is unbiased in
            every input. A biased one is refused, and one in doubt gets a Python warning.
        length: How much of each replication is measured, as in `simulate`.
        replications: Their number, or an array of their indices (which may be traced).
        warmup: How much is run before measuring starts.
        steps: The most steps that a model measured in time may take, as in `simulate`.
        horizon: The clock time at which each replication ends, as in `simulate`.

    Returns:
        The metric as a JAX scalar, and a copy of the model with the derivative in each input in that input's place.

    Example:
        >>> queue = pa.Queue(arrivals=pa.Exponential(mean=2), service=pa.Exponential(mean=1))
        >>> value, gradient = pa.value_and_gradient(queue, "sojourn_time", length=2000, replications=64)
        >>> round(float(value), 1), round(float(gradient.service.mean)), round(float(gradient.arrivals.mean))
        (2.0, 4, -1)
    """
    running, size = _sized(model, _Size(length, warmup, steps), horizon)
    ratios = metrics_of(running)
    if metric not in ratios:
        check_needs_no_horizon(model, [metric], ratios)
        raise unknown("metric", metric, ratios)
    used = _unbiased_method(running, metric, method_named(method, (AUTO, *ONE_PATH)))
    found = _run(used.runs(running), {metric: ratios[metric]}, used, seed, replications, size)
    value, gradient = found[metric]
    return value, tree.fill(model, list(gradient))
