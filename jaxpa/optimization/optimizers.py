"""A user's Optax optimizer, tried before the search and fitted to its loop."""

import functools

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ..core.errors import InputError

_REMEDY = "use one such as optax.adam(0.05), or leave optimizer out"


def _is_key(leaf: object) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jax.dtypes.prng_key)


def _fault(error: Exception) -> str:
    text = (str(error).strip().splitlines() or [""])[0]
    if "value_fn" in text or "grad_fn" in text or "obj_fn" in text:
        return "needs the objective as an exact function, as line searches and lbfgs do, but a simulation is noisy"
    if isinstance(error, AttributeError) and text.rstrip("'").endswith(("fast", "slow")):
        return "keeps two sets of parameters, as lookahead does, but the search has one"
    return (
        f"fails on a vector of parameters with its gradient and value ({type(error).__name__}: {text[:200]})"
    )


def adapted(optimizer: optax.GradientTransformation, count: int) -> optax.GradientTransformationExtraArgs:
    """`optimizer`, taking the objective's `value`, with a state of plain arrays whose types never change."""
    has_methods = all(callable(getattr(optimizer, name, None)) for name in ("init", "update"))
    if isinstance(optimizer, type) or not has_methods:
        kind = "is a function, such as a schedule," if callable(optimizer) else f"= {optimizer!r} is"
        raise InputError(f"optimizer {kind} not an Optax transformation; {_REMEDY}")

    def trial(
        valued: bool, x: Float[Array, " parameter"]
    ) -> tuple[Float[Array, " parameter"], optax.OptState]:
        first = optimizer.init(x)
        change, state = optimizer.update(x, first, x, **({"value": x[0]} if valued else {}))
        return jnp.broadcast_to(change, x.shape), jax.tree.map(lambda _, new: new, first, state)

    faults = []
    for valued in (False, True):  # some that claim to take a value refuse it
        try:
            _, like = jax.eval_shape(functools.partial(trial, valued), jnp.zeros(count))
            break
        except Exception as error:
            faults.append(error)
    else:
        without_value, with_value = faults
        fault = without_value if "unexpected keyword argument 'value'" in str(with_value) else with_value
        raise InputError(f"this optimizer {_fault(fault)}; {_REMEDY}")

    def stored(state: optax.OptState) -> optax.OptState:
        def leaf(x: Array, shape: jax.ShapeDtypeStruct) -> Array:
            return jax.random.key_data(x) if _is_key(x) else jnp.full(shape.shape, x, shape.dtype)

        return jax.tree.map(leaf, state, like)

    def update(
        gradient: Float[Array, " parameter"],
        state: optax.OptState,
        params: Float[Array, " parameter"],
        **extra: Float[Array, ""],
    ) -> tuple[optax.Updates, optax.OptState]:
        def leaf(x: Array, first: Array) -> Array:
            return jax.random.wrap_key_data(x, impl=jax.random.key_impl(first)) if _is_key(first) else x

        state = jax.tree.map(leaf, state, optimizer.init(params))
        change, state = optimizer.update(gradient, state, params, **(extra if valued else {}))
        return change, stored(state)

    return optax.GradientTransformationExtraArgs(lambda x: stored(optimizer.init(x)), update)  # type: ignore[arg-type]
