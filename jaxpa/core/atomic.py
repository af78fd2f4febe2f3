"""Writing a file so that a reader, a crash or a full disk finds the old one or the new one, never a part."""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

_partials: set[Path] = set()
_lock = threading.Lock()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[Path]:
    """Yields a file to fill, which then takes the place of `path`. After any error it is removed."""
    partial = path.with_name(f".partial-{os.urandom(8).hex()}")
    try:
        with _lock:
            _partials.add(partial)
            partial.touch(mode, exist_ok=False)
        yield partial
        with _lock:
            os.replace(partial, path)
    finally:
        _remove(partial)
        _partials.discard(partial)


def abandon() -> None:
    """For a process that is about to end at once: remove the unfinished files, and let no other begin."""
    _lock.acquire(timeout=1)
    for partial in list(_partials):
        _remove(partial)
