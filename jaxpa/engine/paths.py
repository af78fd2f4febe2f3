"""Whole sample paths, brought to the host in chunks."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .. import limits
from ..errors import InputError, check_whole
from ..estimators import Plan
from ..estimators.base import output_shapes
from ..models.base import Model, flat_sources
from ..streams import Streams
from ..tree import validate
from . import kernels
from .runner import find_devices, host

Paths = dict[str, np.ndarray]


def _as_array(output: Any, width: int) -> np.ndarray:
    """From [step, place, replication], or a tuple of places, to [replication, step, place]."""
    if isinstance(output, tuple):
        return (
            np.stack([_as_array(item, width) for item in output], axis=-1) if output else np.zeros((width, 0))
        )
    return np.moveaxis(np.asarray(output), -1, 0)


def chunks(
    model: Model, seed: int, first: int, width: int, steps: int, names: tuple[str, ...] | None = None
) -> Iterator[tuple[int, Paths]]:
    """The outputs `names` (by default all, and the draws) of `width` replications, with each chunk's first step."""
    plan, inputs = Plan("none", ()), kernels.inputs_for(model)
    size = kernels.power_of_two(min(2 * steps - 1, 2**19 / (width * len(flat_sources(model)) + 1)), 1, 4096)
    record = kernels.compiled(
        kernels.Place(find_devices(None).devices[:1]), kernels.record, plan, size, names
    )
    streams = Streams(seed=np.uint64(seed), replications=np.arange(first, first + width))
    state = kernels.start(plan, width, inputs)["state"]
    for begin in range(0, steps, size):
        state, outputs = record(inputs, np.int64(begin), streams, state)
        yield begin, {name: _as_array(output, width)[:, : steps - begin] for name, output in outputs.items()}


@host
def sample_paths(model: Model, *, length: int | None = None, replications: int = 1, seed: int = 0) -> Paths:
    """Every step's outputs, and its draws as `draws.SOURCE`, from an empty start.

    Each array is [replication, step], with a last axis for a row of stations or arcs. `length` counts
    steps, which for hedging are cycles. These are the paths that `estimate` averages with the same seed.
    """
    validate(model)
    fixed = model.fixed_length()
    steps = check_whole("length", (fixed or 1000) if length is None else length, 1, fixed or limits.LENGTH)
    replications = check_whole("replications", replications, 1, limits.REPLICATIONS)
    each = sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(output_shapes(model))) + len(
        flat_sources(model)
    )
    if steps * replications * each > limits.STORED_NUMBERS:
        raise InputError(
            f"{replications:,} paths of {steps:,} steps hold {steps * replications * each:,} numbers, above the "
            f"limit of {limits.STORED_NUMBERS:,}; ask for fewer or shorter ones"
        )
    parts = [
        part for _, part in chunks(model, check_whole("seed", seed, 0, 2**64 - 1), 0, replications, steps)
    ]
    return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}
