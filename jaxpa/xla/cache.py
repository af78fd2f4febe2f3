"""The command's cache of compiled programs.

The kernels of built-in models are kept under names that need no trace. All else goes through JAX's own cache,
in the same folder.
"""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax

from . import names


class _Cache(NamedTuple):
    folder: Path
    source: str  # the digest of the package's code, as it was imported


_in_use: _Cache | None = None


def _healing(read: Callable[..., tuple]) -> Callable[..., tuple]:
    """JAX never overwrites an entry, so one that a crash or a full disk cut short must be removed."""

    @functools.wraps(read)
    def read_or_remove(key: str, *arguments: object, **keywords: object) -> tuple:
        try:
            return read(key, *arguments, **keywords)
        except Exception:  # each layer of unpacking has errors of its own
            with contextlib.suppress(OSError):
                Path(jax.config.values["jax_compilation_cache_dir"], f"{key}-cache").unlink()
            return None, None

    return read_or_remove


def _heal_on_reading() -> None:
    """JAX has no public hook for this. If its reader has moved, a damaged entry only costs a warning."""
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time
        compilation_cache.get_executable_and_time = _healing(getattr(read, "__wrapped__", read))


def use_cache() -> None:
    """Cached programs are machine code that gets run, so a folder that others could write to is not used."""
    global _in_use
    chosen, _in_use = os.environ.get("JAXPA_CACHE_DIR"), None
    if chosen == "":
        return
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpa")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):
        return
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _heal_on_reading()
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")  # the run loses nothing
    with contextlib.suppress(OSError):
        _in_use = _Cache(folder, names.source_digest())


def path_for(label: str, *facts: object) -> Path | None:
    """Where a program is kept that depends on these alone. None without a cache, or with a user's code."""
    if _in_use is None:
        return None
    try:
        name = names.name_of(_in_use.source, *facts)
    except names.Unnameable:
        return None
    return _in_use.folder / f"{label}-{name}"


def source_is_unchanged() -> bool:
    """Modules load as they are needed, so after an upgrade in mid-run a program may mix old code and new."""
    with contextlib.suppress(OSError):
        return _in_use is not None and _in_use.source == names.source_digest()
    return False
