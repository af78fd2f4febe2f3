"""Whole sample paths, brought to the host in chunks."""

import jax
import numpy as np
from jaxtyping import Array, Shaped

from ..core import limits
from ..core.arrays import Tree
from ..core.errors import InputError, check_whole
from ..core.numerics import power_of_two
from ..core.streams import Streams
from ..core.tidying import check_repeatable
from ..core.tree import validate
from ..estimators.base import KernelSpec
from ..estimators.methods import VALUES_ONLY
from ..estimators.outputs import output_shapes
from ..estimators.states import Packed
from ..models.base import Model, flat_sources
from ..xla import gpu
from ..xla.devices import compiled, computed, find_devices
from ..xla.shapes import Tuning
from . import kernels
from .identity import model_identity
from .runner import host

Paths = dict[str, Shaped[np.ndarray, "replication step ..."]]


def _as_array(
    output: Shaped[Array, "step ... replication"] | tuple[Tree, ...], width: int
) -> Shaped[np.ndarray, "replication step ..."]:
    """A tuple is a row, whose places become the last axis."""
    if not isinstance(output, tuple):
        return np.moveaxis(np.asarray(output), -1, 0)
    if not output:
        return np.zeros((width, 0))
    return np.stack([_as_array(item, width) for item in output], axis=-1)


def chunk_tuning(model: Model, width: int, steps: int, on_cpu: bool) -> Tuning:
    """A chunk is one block on a CPU, and one lap on a GPU."""
    draws = 2**19 if on_cpu else 2**25
    size = power_of_two(min(2 * steps - 1, draws / (width * len(flat_sources(model)) + 1)), 1, 4096)
    if on_cpu:
        return Tuning(size, one_kernel=True)
    _, tuning = kernels.shape_for(model, KernelSpec(VALUES_ONLY, ()), False, steps, on_cpu)
    return Tuning(min(tuning.block, size), lap=size)


class Recorder:
    """Records the outputs `names` (by default all, and the draws) of `width` replications over `steps` steps."""

    def __init__(
        self,
        model: Model,
        seed: int,
        width: int,
        steps: int,
        names: tuple[str, ...] | None = None,
    ) -> None:
        model_identity(model)  # drops programs of code that has changed
        self.seed, self.width, self.steps = np.uint64(seed), width, steps
        usual = gpu.suited(find_devices(None), width)
        self.place = usual._replace(devices=usual.devices[:1])
        spec, inputs = KernelSpec(VALUES_ONLY, ()), self.place.put(kernels.inputs_for(model))
        tuning = chunk_tuning(model, width, steps, self.place.on_cpu)
        self.size = tuning.lap or tuning.block
        self._record = compiled(self.place, kernels.record, spec, tuning, names, inputs=inputs)
        self.start = self.place.put(computed(kernels.start, spec, width, inputs=inputs)["state"], split=True)
        self._record.prepare(np.int64(0), self._streams(0), self.start)

    def _streams(self, first: int) -> Streams:
        streams = Streams(seed=self.seed, replications=np.arange(first, first + self.width))
        return self.place.put(streams, split=True)

    def chunk(self, first: int, state: Packed, begin: int) -> tuple[Packed, Paths]:
        """At most `size` steps from `begin`, of the replications from `first`; and the state after them."""
        state, outputs = self._record(np.int64(begin), self._streams(first), state)
        return state, {
            name: _as_array(each, self.width)[:, : self.steps - begin] for name, each in outputs.items()
        }

    def whole(self) -> Paths:
        """All steps of the first replications."""
        state, parts = self.start, []
        for begin in range(0, self.steps, self.size):
            state, part = self.chunk(0, state, begin)
            parts.append(part)
        return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}


@host
def sample_paths(model: Model, *, length: int | None = None, replications: int = 1, seed: int = 0) -> Paths:
    """Every step's outputs and draws, from an empty start.

    These are the paths that `estimate` averages with the same seed.

    Args:
        model: The model to run.
        length: The number of steps, which for hedging are cycles; by default 1,000, or the model's fixed length.
        replications: The number of paths.
        seed: The seed of the random numbers.

    Returns:
        A NumPy array for each output by its name, and for each source's draws as `draws.SOURCE`. Each is
        [replication, step], with a last axis for a row of stations or arcs.

    Example:
        >>> paths = pa.sample_paths(pa.Queue(arrivals=2, service=3), length=4, replications=2)
        >>> paths["draws.service"].shape
        (2, 4)
        >>> paths["wait"][0].tolist()
        [0.0, 1.0, 2.0, 3.0]
    """
    validate(model)
    check_repeatable(model)
    fixed = model.fixed_length()
    steps = check_whole("length", (fixed or 1000) if length is None else length, 1, fixed or limits.LENGTH)
    replications = check_whole("replications", replications, 1, limits.REPLICATIONS)
    outputs = sum(int(np.prod(leaf.shape)) for leaf in jax.tree.leaves(output_shapes(model)))
    each = outputs + len(flat_sources(model))
    if steps * replications * each > limits.STORED_NUMBERS:
        raise InputError(
            f"{replications:,} paths of {steps:,} steps hold {steps * replications * each:,} numbers, above the "
            f"limit of {limits.STORED_NUMBERS:,}; ask for fewer or shorter ones"
        )
    return Recorder(model, check_whole("seed", seed, 0, 2**64 - 1), replications, steps).whole()
