"""A function that is compiled for one processor in the background, or read from the command's cache."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from ..core.arrays import Tree
from . import cache, cpu, stored

_Call = Callable[[Sequence[Any]], Tree]  # of the leaves of the arguments


def _finished(call: _Call) -> Future[_Call]:
    future = Future[_Call]()
    future.set_result(call)
    return future


def _in_background(compile_it: Callable[[], _Call]) -> Future[_Call]:
    """XLA lets go of the interpreter's lock, so the next program can be traced meanwhile."""
    pool = ThreadPoolExecutor(1, "compile")
    future = pool.submit(compile_it)
    pool.shutdown(wait=False)
    return future


class Program:
    """A function of trees of arrays, on one CPU device. `depends_on` is all else that shapes its trace."""

    def __init__(self, device: jax.Device, function: Callable[..., Tree], depends_on: object) -> None:
        self.device, self.function, self.depends_on = device, function, depends_on
        self._calls: dict[Hashable, Future[_Call]] = {}
        self._tracing = threading.Lock()

    def prepare(self, *arguments: Tree) -> None:
        """Begin to compile it for arguments like these."""
        self._call_for(*jax.tree.flatten(arguments))

    def __call__(self, *arguments: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(arguments)
        return self._call_for(leaves, structure).result()(leaves)

    def _call_for(self, leaves: Sequence[Any], structure: Any) -> Future[_Call]:
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with self._tracing:
            if (structure, types) not in self._calls:
                self._calls[structure, types] = self._begin(structure, types)
            return self._calls[structure, types]

    def _begin(self, structure: Any, types: tuple[tuple[tuple[int, ...], Any], ...]) -> Future[_Call]:
        def of_leaves(leaves: Sequence[jax.Array]) -> Tree:
            return self.function(*structure.unflatten(leaves))

        of_leaves.__name__ = self.function.__name__
        path = cache.path_for(of_leaves.__name__, self.depends_on, structure, types, self.device.id)
        if path and (found := stored.read(path, self.device)):
            return _finished(found)
        options: dict[str, Any] = cpu.compiler_options()
        if path:
            with contextlib.suppress(ValueError):
                module, signature = stored.exported(
                    of_leaves, [jax.ShapeDtypeStruct(*each) for each in types]
                )

                def compile_and_keep() -> _Call:
                    executable = stored.compile_module(module, signature, self.device, options)
                    if cache.source_is_unchanged():
                        stored.write(path, executable)
                    return executable

                return _in_background(compile_and_keep)
        here = jax.device_put(0, self.device).sharding
        lowered = jax.jit(of_leaves).lower([jax.ShapeDtypeStruct(*each, sharding=here) for each in types])
        return _in_background(functools.partial(lowered.compile, options))
