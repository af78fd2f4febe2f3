"""Where programs run, and how one is compiled for those devices."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core import tree
from ..core.arrays import Tree, Whole
from ..core.errors import InputError
from . import cpu
from .programs import Program


def _along_last(arrays: Tree) -> Tree:
    def spec(array: jax.Array) -> PartitionSpec:
        if not array.ndim:
            return PartitionSpec()
        whole_axes = [None] * (array.ndim - 1)
        return PartitionSpec(*whole_axes, "tile")

    return jax.tree.map(spec, arrays)


class Place(NamedTuple):
    """The local devices that share each tile."""

    devices: tuple[jax.Device, ...]

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("tile",))

    def first_axis(self) -> "NamedSharding | jax.Device":
        """For `jax.device_put`, so that each device gets its share of the first axis."""
        return NamedSharding(self.mesh(), PartitionSpec("tile")) if len(self.devices) > 1 else self.devices[0]

    def jit(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        return jax.jit(function, compiler_options=cpu.compiler_options() if self.on_cpu else None)

    def put(self, arrays: Tree, split: bool = False) -> Tree:
        """Copy to the devices; with `split`, each gets its share of the last axis."""
        if len(self.devices) == 1:
            return jax.device_put(arrays, self.devices[0])
        specs = _along_last(arrays) if split else PartitionSpec()
        return jax.device_put(arrays, jax.tree.map(lambda spec: NamedSharding(self.mesh(), spec), specs))


class Kernel(NamedTuple):
    """A compiled kernel with its inputs. It is called with the steps, the streams and a carry."""

    program: Callable[..., Tree]
    inputs: list[jax.Array]

    def prepare(self, *arguments: Tree) -> None:
        """Begin to compile it for arguments like these, if that can be done in the background."""
        if isinstance(self.program, Program):
            self.program.prepare(self.inputs, *arguments)

    def __call__(self, *arguments: Tree) -> Tree:
        return self.program(self.inputs, *arguments)


def compiled(place: Place, kernel: Callable[..., Tree], *fixed: Hashable, inputs: Tree) -> Kernel:
    """`kernel(*fixed, inputs, steps, streams, carry)` as a function of its last three arguments.

    The last two are split over the devices. The inputs are flattened here and not in each call, where a large
    model would hold the interpreter's lock for milliseconds.
    """
    return Kernel(_program(place, kernel, tree.structure(inputs), *fixed), place.put(jax.tree.leaves(inputs)))


def computed(function: Callable[..., Tree], *fixed: Hashable, inputs: Tree) -> Tree:
    """`function(*fixed, inputs)` as arrays of the host. It is for small work, so the CPU does it."""
    place = Place(tuple(jax.local_devices(backend="cpu")[:1]))
    return jax.device_get(compiled(place, function, *fixed, inputs=inputs)())


@functools.lru_cache(maxsize=256)
def _program(
    place: Place, kernel: Callable[..., Tree], structure: Any, *fixed: Hashable
) -> Callable[..., Tree]:
    def function(inputs: list[jax.Array], *rest: Tree) -> Tree:
        return kernel(*fixed, structure.unflatten(inputs), *rest)

    function.__name__ = kernel.__name__
    if place.on_cpu and len(place.devices) == 1:
        return Program(place.devices[0], function, depends_on=(kernel, structure, fixed))

    def sharded(inputs: Tree, steps: Whole, *split: Tree) -> Tree:
        return jax.shard_map(
            function,
            mesh=place.mesh(),
            in_specs=(PartitionSpec(), PartitionSpec(), *_along_last(split)),
            out_specs=_along_last(jax.eval_shape(function, inputs, steps, *split)),
            check_vma=False,
        )(inputs, steps, *split)

    return place.jit(function if len(place.devices) == 1 else sharded)


def compiled_by_first_axis(
    place: Place, function: Callable[..., Tree], split: Sequence[bool]
) -> Callable[..., Tree]:
    """The devices share the first axis of the result, and of each argument that is `split`."""
    if len(place.devices) > 1:
        shared = PartitionSpec("tile")
        specs = tuple(shared if each else PartitionSpec() for each in split)
        function = jax.shard_map(
            function, mesh=place.mesh(), in_specs=specs, out_specs=shared, check_vma=False
        )
    return place.jit(function)


def find_devices(device: str | None) -> Place:
    """All local devices of a kind, or the one that `kind:index` names."""
    kind, _, index = (device or "").partition(":")
    try:
        found = jax.local_devices(backend=kind or None)
        return Place((found[int(index)],) if index else tuple(found))
    except (RuntimeError, IndexError, ValueError):
        present = ", ".join(f"{each.platform}:{i}" for i, each in enumerate(jax.local_devices()))
        raise InputError(
            f"device = {device!r} is not available; this machine has {present}. For an NVIDIA GPU, install "
            "jaxpa with its cuda extra"
        ) from None
