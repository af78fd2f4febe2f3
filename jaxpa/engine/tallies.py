"""Histograms on a GPU. One wide tile spans the sections, and only the bins come back to the host."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..core.arrays import Truth, Whole
from ..core.numerics import power_of_two
from ..core.streams import Streams
from ..estimators.base import Inputs, KernelSpec
from ..estimators.methods import VALUES_ONLY
from ..estimators.states import Packed
from ..models.base import Outputs
from ..xla import gpu
from ..xla.devices import Place, compiled, computed
from ..xla.shapes import Tuning
from . import cluster, kernels
from .checkpoint import Arrays, as_arrays, from_arrays
from .paths import chunk_tuning

if TYPE_CHECKING:
    from .histograms import Histograms, Survey

_SLICE_STEPS = 2**24 * gpu.SPEED  # over all replications, between two looks at progress and checkpoints


Weight = (
    str | tuple[str, ...]
)  # outputs or columns that are all positive where an observation counts; or `steps`


def output_names(value: str, weight: Weight) -> tuple[str, ...]:
    return value, *(each.partition("[")[0] for each in ((weight,) if isinstance(weight, str) else weight))


def counted(outputs: Outputs, weight: Weight) -> Truth:
    """Which observations of one step count. The replication is the last axis."""
    if isinstance(weight, tuple):
        return functools.reduce(jnp.logical_and, (counted(outputs, each) for each in weight))
    name, _, place = weight.removesuffix("]").partition("[")
    return (outputs[name][int(place)] if place else outputs.get(name, 1)) > 0


class Bins(NamedTuple):
    shift: int  # the bits of a float64 that are dropped
    below: int  # how many lie below the mean's
    number: int


class Chunk(NamedTuple):
    begin: Whole
    measured: Whole  # the first step that counts
    stop: Whole
    middle: Whole  # the bin of the mean
    sign: Whole


class Tallied(NamedTuple):
    state: Packed
    sections: Int[Array | np.ndarray, " replication"]  # one past the last for those that only fill the tile
    moments: Float[Array | np.ndarray, "section bin 3 device"]


def tally(
    spec: KernelSpec,
    tuning: Tuning,
    names: tuple[str, Weight],
    bins: Bins,
    inputs: Inputs,
    chunk: Chunk,
    streams: Streams,
    before: Tallied,
) -> Tallied:
    """One lap of steps, binned. `names` are those of the value and of its weight."""
    value, weight = names
    state, outputs = kernels.record(
        spec, tuning, output_names(*names), inputs, chunk.begin, streams, before.state
    )

    def observed(outputs: Outputs, index: Whole) -> tuple[Array, Array]:
        used = (index >= chunk.measured) & (index < chunk.stop) & counted(outputs, weight)
        return outputs[value].astype(jnp.float64) * chunk.sign, jnp.broadcast_to(used, outputs[value].shape)

    x, used = jax.vmap(observed)(outputs, chunk.begin + jnp.arange(tuning.lap))
    places = (lax.bitcast_convert_type(x, jnp.int64) >> bins.shift) - chunk.middle + bins.below
    where = jnp.where(used, before.sections, len(before.moments)), jnp.clip(places, 0, bins.number - 1)
    # From zero, or a long run's small terms would be lost on its large sums.
    empty = jnp.zeros(before.moments.shape[:-1])
    more = empty.at[where].add(jnp.stack([jnp.ones_like(x), x, x * x], axis=-1), mode="drop")
    return Tallied(state, before.sections, before.moments + more[..., None])


class Tally:
    """This process's sections of a survey of many replications. A turn is a chunk of time of one tile."""

    def __init__(self, survey: "Survey", place: Place, bins: Bins) -> None:
        self.survey, self.place, model = survey, place, survey.model
        (index, count), devices, sections = cluster.position(), len(place.devices), survey.sections()
        ours = np.arange(sections)[index::count]
        self._lows = ours * survey.replications // sections
        self._edges = np.cumsum([0, *((ours + 1) * survey.replications // sections - self._lows)])
        spec, length = KernelSpec(VALUES_ONLY, (), dtype=survey.dtype), survey.skipped + survey.steps
        widest, _ = kernels.shape_for(model, spec, False, length, on_cpu=False)
        each = power_of_two(2 * -(-int(self._edges[-1]) // devices) - 1, 1, widest)
        tuning, inputs = chunk_tuning(model, each, length, on_cpu=False), place.put(kernels.inputs_for(model))
        self.width, self.size = devices * each, tuning.lap
        self._tally = compiled(place, tally, spec, tuning, (survey.value, survey.weight), bins, inputs=inputs)
        start = computed(kernels.start, spec, self.width, inputs=inputs)["state"]
        self._start = self.state = place.put(start, split=True)
        self._chunks = -(-length // self.size)
        self.turns, self.made = self._chunks * -(-int(self._edges[-1]) // self.width), 0
        self.moments = np.zeros((len(ours), 3, 1, bins.number))
        self._empty = place.put(np.zeros((len(ours), bins.number, 3, devices)), split=True)

    def compile(self) -> None:
        if self.turns:
            jax.block_until_ready(self._run(0, 1))

    def amount(self) -> int:
        return self.turns

    def amount_done(self) -> int:
        return self.made

    def _tile(self, number: int) -> tuple[Streams, Int[Array, " replication"]]:
        """Its streams, and the section of each."""
        lanes = number * self.width + np.arange(self.width)
        sections = np.searchsorted(self._edges, lanes, side="right") - 1
        replications = lanes + (self._lows - self._edges[:-1]).take(sections, mode="clip")
        streams = Streams(seed=np.uint64(self.survey.seed), replications=replications)
        return self.place.put((streams, sections), split=True)

    def _run(self, first: int, stop: int) -> Tallied:
        """Some turns of one tile. Nothing in between waits for the device."""
        survey, (tile, chunk) = self.survey, divmod(first, self._chunks)
        streams, sections = self._tile(tile)
        running = Tallied(self.state if chunk else self._start, sections, self._empty)
        for begin in self.size * np.arange(chunk, chunk + stop - first):
            marks = np.array(
                [begin, survey.skipped, survey.skipped + survey.steps, survey.middle, survey.sign]
            )
            running = self._tally(Chunk(*marks), streams, running)
        return running

    def advance(self, report: Callable[[float], object]) -> None:
        turns = min(max(_SLICE_STEPS // (self.width * self.size), 1), self._chunks - self.made % self._chunks)
        self.state, _, moments = self._run(self.made, self.made + turns)
        self.moments[:, :, 0] += np.asarray(moments).sum(axis=-1).transpose(0, 2, 1)
        report(turns)
        self.made += turns

    def arrays(self) -> Arrays:
        return {"made": np.array(self.made), "moments": self.moments, **as_arrays(self.state)}

    def resume(self, stored: Arrays) -> None:
        self.state = self.place.put(from_arrays(stored, self.state), split=True)
        self.made, self.moments = int(stored["made"]), stored["moments"].copy()

    def pooled(self) -> "Histograms":
        shares, sections = cluster.gather(self.moments), range(self.survey.sections())
        return np.concatenate([shares[i % len(shares)][i // len(shares)] for i in sections], axis=1)
