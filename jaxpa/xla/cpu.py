"""All that is particular to XLA's CPU compiler. Without it the results are the same, only slower."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr
from jaxtyping import Array, Float, Int, Shaped

from ..core.arrays import Real, Tree, Whole
from ..core.tracing import primitives
from .rewriting import spelled_out

# What the one-kernel compiler is known to handle. Anything else would abort the process, not raise.
_PRIMITIVES = """
abs acos acosh add add_any and argmax argmin arrange_row asin asinh atan atan2 atanh bitcast_convert_type
broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy cos cosh cummax cummin cumprod cumsum
custom_jvp_call custom_vjp_call digamma div dynamic_slice dynamic_update_slice empty2 eq erf erf_inv erfc exp exp2
expm1 floor gather ge gt integer_pow iota is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg
not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem remat2 reshape rev ring_read
ring_write round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split
sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xla_metadata_call xor
"""
_SUPPORTED = frozenset(_PRIMITIVES.split()) | {"align_row", "follow_paths", "longest_paths"}
_SMALL = 16  # numbers in an operand that XLA may safely find to be constant; it aborts from 10,000 bytes on


@functools.cache
def compiler_options() -> dict[str, int | str]:
    """Options that this jaxlib accepts. They raise under an outer `jit`, so only the host level uses them."""
    options: dict[str, int | str] = {
        "xla_cpu_prefer_vector_width": 512,
        # The loops are vectorized all the same. Higher levels compile half as long again, and run no faster.
        "xla_backend_optimization_level": 1,
        # Threads share out whole tiles; XLA's own splitting of each small operation only costs time.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        # Leave sums to XLA's own loops: a library call cannot be part of the one kernel.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    }
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _metadata_call() -> Callable[..., Callable] | None:
    """The experimental way to shape kernels. None if it has moved. JAX 0.12 needs none, and 0.8.0 fails in it."""
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call
    except ImportError:
        return None
    return xla_metadata_call if (0, 8, 3) <= jax.__version_info__ < (0, 12) else None


def barrier(value: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
    """Stops fusion. Before JAX 0.12, `optimization_barrier` is gone by the time XLA fuses."""
    call = _metadata_call()
    return call(inlineable="false")(lambda x: x)(value) if call else lax.optimization_barrier(value)


def _opaque(operand: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
    """XLA moves a constant operand, such as a log, into the kernel, and then aborts on finding it unused."""
    return lax.optimization_barrier(operand) if operand.size > _SMALL else operand


def _adapted(jaxpr: Jaxpr) -> tuple[Jaxpr, set[str]]:
    """The trace as one kernel would have it, and the operations that still rule that out."""
    if _SUPPORTED.issuperset(primitives(jaxpr)):
        return jaxpr, set()
    jaxpr = spelled_out(jaxpr)
    return jaxpr, set(primitives(jaxpr)) - _SUPPORTED


def slow_operations(jaxpr: Jaxpr) -> list[str]:
    """The operations of a step that keep its loop from being one kernel, in a JAX that makes such kernels."""
    _, unsupported = _adapted(jaxpr)
    return sorted(unsupported) if _metadata_call() else []


def one_kernel(
    loop: Callable[..., Tree], *arguments: Tree, otherwise: Callable[..., Tree] | None = None
) -> Tree:
    """Call `loop`, compiled as one kernel. If it cannot be, call `otherwise`, which must give the same."""
    if not (xla_metadata_call := _metadata_call()):
        return loop(*arguments)
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)(*arguments)
    adapted, unsupported = _adapted(closed.jaxpr)

    def run(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(adapted, constants, *leaves)

    def run_and_touch(*operands: list[Array]) -> tuple[list[Array], Real]:
        results = run(*operands)
        # XLA aborts if it finds an operand of such a call unused, so read one element of each.
        touched = sum(x.ravel()[0].astype(jnp.float32) for x in jax.tree.leaves(operands) if x.size)
        return results, touched

    operands = [jnp.asarray(x) for x in closed.consts], [jnp.asarray(x) for x in jax.tree.leaves(arguments)]
    if compiler_options() and not unsupported:
        call = xla_metadata_call(xla_cpu_small_call="true", inlineable="false")(run_and_touch)
        results, _ = lax.optimization_barrier(call(*jax.tree.map(_opaque, operands)))
    elif otherwise is not None:
        return otherwise(*arguments)
    else:
        results = run(*operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def add_rows(
    table: Float[Array, "place column"], places: Int[Array, " row"], rows: Float[Array, "row column"]
) -> Float[Array, "place column"]:
    """`table.at[places].add(rows)`, in a form that one kernel can hold. The places must be in range."""
    if not (_metadata_call() and compiler_options()):
        return table.at[places].add(rows)
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def add(i: Whole, table: Float[Array, "place column"]) -> Float[Array, "place column"]:
        place = take(places, i)
        total = take(table, place) + take(rows, i)
        return lax.dynamic_update_index_in_dim(table, total, place, 0, allow_negative_indices=False)

    return lax.fori_loop(0, len(places), add, table)
