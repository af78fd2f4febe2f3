"""Machine code on disk, which a later command runs without tracing, lowering or compiling.

JAX's own cache is keyed by the lowered program, so it spares only the compiler. Its exported programs load
SciPy when they are called, and its serialized ones are pickles. So this goes to the runtime itself.
"""

import ast
import contextlib
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax import export
from jax.extend.backend import get_compile_options

from ..core import atomic
from ..core.arrays import Tree

_CHECKSUM = hashlib.sha256().digest_size


class Signature(NamedTuple):
    used: Sequence[int]  # the leaves of the arguments that the machine code takes
    results: Tree  # of tuples, lists and dicts, with 0 for each array


class Executable:
    """Takes the leaves of the arguments, and returns a tree."""

    def __init__(self, code: Any, signature: Signature, device: jax.Device) -> None:
        self.code, self.signature, self.device = code, signature, device
        self._results: Any = jax.tree.structure(signature.results)

    def _on_device(self, leaf: Any) -> jax.Array:
        is_there = isinstance(leaf, jax.Array) and leaf.device == self.device
        return leaf if is_there else jax.device_put(leaf, self.device)

    def __call__(self, leaves: Sequence[Any]) -> Tree:
        arrays = [self._on_device(leaves[i]) for i in self.signature.used]
        return self._results.unflatten(self.code.execute(arrays))


def exported(
    function: Callable[..., Tree], shapes: Sequence[jax.ShapeDtypeStruct]
) -> tuple[bytes, Signature]:
    """The program as StableHLO, with its constants inside. Raises `ValueError` if it could not be stored."""
    program: Any = export.export(jax.jit(function), platforms=["cpu"])(shapes)
    module, results = program.mlir_module_serialized, program.out_tree.unflatten([0] * len(program.out_avals))
    if b"custom_call" in module:
        raise ValueError("it calls a library, which another process may not have loaded")
    if jax.tree.structure(ast.literal_eval(repr(results))) != program.out_tree:
        raise ValueError("its results are not plain containers")
    return module, Signature(tuple(program.module_kept_var_idx), results)


def compile_module(
    module: bytes, signature: Signature, device: jax.Device, options: dict[str, Any]
) -> Executable:
    """Past JAX's cache, because what comes out of that loses its kernels when it is written again."""
    settings = get_compile_options(1, 1, device_assignment=[[device.id]], env_options_overrides=options)
    return Executable(device.client.compile_and_load(module, [device], settings), signature, device)


def write(path: Path, executable: Executable) -> None:
    """A checksum, the signature on one line, and the code. The run loses nothing if this fails."""
    code = executable.device.client.serialize_executable(executable.code)
    content = repr(tuple(executable.signature)).encode() + b"\n" + code
    with contextlib.suppress(OSError), atomic.replacing(path, 0o600) as partial:
        partial.write_bytes(hashlib.sha256(path.name.encode() + content).digest() + content)


def read(path: Path, device: jax.Device) -> Executable | None:
    """None if it is missing or damaged. It is then compiled again, and replaced."""
    try:
        stored = path.read_bytes()
        checksum, content = stored[:_CHECKSUM], stored[_CHECKSUM:]
        if checksum != hashlib.sha256(path.name.encode() + content).digest():
            return None
        signature, _, code = content.partition(b"\n")
        loaded = device.client.deserialize_executable(code, executable_devices=[device])
    except (OSError, jax.errors.JaxRuntimeError):
        return None
    return Executable(loaded, Signature(*ast.literal_eval(signature.decode())), device)
