"""The command's cache of compiled programs."""

import os
from pathlib import Path

import jax


def use_cache() -> None:
    """Cached programs are machine code that gets run, so a folder that others could write to is not used."""
    chosen = os.environ.get("JAXPA_CACHE_DIR")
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
