"""Names a program without tracing it, by all that its trace and its machine code can depend on."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
from pathlib import Path
from types import FunctionType

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from ..core.inheritance import built_in

_PACKAGE = Path(__file__).parents[1]


class Unnameable(Exception):
    """A user's class or function, whose behaviour only a trace can show."""


def source_digest() -> str:
    """Of the package's code, since a checkout changes while its version number stays."""
    digest, paths = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    if not paths:
        raise OSError("the package has no source files")
    for path in paths:
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()


@functools.cache
def _processor() -> str:
    """Its instructions, since the nodes of a cluster share a home folder. Failing that, the machine's name."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.node()


def _surroundings() -> list[object]:
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    return [versions, platform.machine(), _processor(), os.environ.get("XLA_FLAGS"), sorted(settings.items())]


def _described(thing: object) -> object:
    """As nested lists of text. Only what is known to be told apart by that text is let through."""
    kind = type(thing)
    if thing is None or kind in (str, int, float, bool) or isinstance(thing, np.generic | np.dtype):
        return repr(thing)
    if isinstance(thing, PyTreeDef):
        return [_described(thing.node_data()), [_described(child) for child in thing.children()]]
    if isinstance(thing, type | FunctionType):
        is_ours = thing.__module__.partition(".")[0] == "jaxpa" and "<" not in thing.__qualname__
        if is_ours or thing in (tuple, list, dict, type(None)):
            return f"{thing.__module__}.{thing.__qualname__}"
    elif isinstance(thing, tuple | list):
        return [_described(kind), [_described(item) for item in thing]]
    elif built_in(kind) and dataclasses.is_dataclass(thing):
        return [_described(kind), [_described(getattr(thing, f.name)) for f in dataclasses.fields(thing)]]
    elif built_in(kind) and hasattr(thing, "__dict__"):
        return [_described(kind), _described(list(vars(thing).items()))]
    raise Unnameable(kind.__name__)


def name_of(*parts: object) -> str:
    """Alike in every process with the same libraries, settings and processor. Raises `Unnameable`."""
    return hashlib.sha256(repr([_described(parts), _surroundings()]).encode()).hexdigest()
