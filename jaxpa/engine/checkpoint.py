"""Where unfinished and finished work is kept: in memory, or in a directory that survives a crash.

A directory holds `checkpoint.json`, which says whose it is, and one NumPy archive for each job.
"""

import json
import os
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from .. import tree
from ..errors import InputError
from ..tree import Tree

FORMAT = 1
_SECONDS_BETWEEN_SAVES = 1.0
Arrays = dict[str, np.ndarray]


def as_arrays(states: Tree) -> Arrays:
    return {f"leaf{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(states))}


def from_arrays(stored: Arrays, like: Tree) -> Tree:
    structure = tree.structure(like)
    return structure.unflatten([stored[f"leaf{i}"] for i in range(structure.num_leaves)])


class Store:
    """Keeps finished jobs for the length of one call, so that more replications extend them."""

    def __init__(self) -> None:
        self._finished: dict[str, Arrays] = {}

    def load(self, key: str) -> Arrays | None:
        return self._finished.get(key)

    def save(self, key: str, arrays: Arrays) -> None:
        self._finished[key] = arrays

    def due(self) -> bool:
        """Whether to save work in progress now."""
        return False


def write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    """A reader, or a crash, finds the old file or the new one, never a part."""
    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".partial-", delete=False) as file:
        try:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        except BaseException:
            os.unlink(file.name)
            raise
    os.replace(file.name, path)


class Checkpoint(Store):
    def __init__(self, directory: str | os.PathLike[str], owner: dict[str, Any]) -> None:
        super().__init__()
        self.directory, self._saved = Path(directory), time.monotonic()
        manifest = self.directory / "checkpoint.json"
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            if manifest.exists():
                self._check_owner(manifest, owner)
            for archive in self.directory.glob("job-*.npz"):
                self._read(archive)
            if not manifest.exists():
                write_atomically(
                    manifest, lambda file: file.write(json.dumps({"format": FORMAT, **owner}).encode())
                )
        except OSError as error:
            raise InputError(
                f"cannot use {directory} for a checkpoint: {error.strerror}; name another directory"
            ) from None

    def _check_owner(self, manifest: Path, owner: dict[str, Any]) -> None:
        try:
            stored = json.loads(manifest.read_bytes())
            version, theirs = stored["format"], {key: stored[key] for key in owner}
        except (ValueError, KeyError, TypeError):
            raise self._damaged(manifest) from None
        if version != FORMAT:
            raise InputError(f"checkpoint {self.directory} has format {version}, not {FORMAT}; upgrade jaxpa")
        for key, value in owner.items():
            if theirs[key] != value:
                raise InputError(
                    f"checkpoint {self.directory} belongs to another {key} ({theirs[key]}, not {value}) and was left "
                    "as it is; repeat the command that made it, or name another directory"
                )

    def _damaged(self, path: Path) -> InputError:
        return InputError(
            f"checkpoint file {path} is damaged and was left as it is; remove it or name another directory"
        )

    def _read(self, path: Path) -> Arrays:
        try:
            with (
                open(path, "rb") as file,
                np.load(file, allow_pickle=False) as archive,
            ):  # reading checks each CRC
                arrays = {name: archive[name] for name in archive.files}
            if f"job-{arrays.pop('key')}.npz" == path.name:
                return arrays
        except (zipfile.BadZipFile, ValueError, EOFError, KeyError, OSError, TypeError, NotImplementedError):
            pass
        raise self._damaged(path)

    def load(self, key: str) -> Arrays | None:
        path = self.directory / f"job-{key}.npz"
        return self._read(path) if path.exists() else None

    def save(self, key: str, arrays: Arrays) -> None:
        contents: dict[str, Any] = {"key": np.array(key), **arrays}
        write_atomically(self.directory / f"job-{key}.npz", lambda file: np.savez(file, **contents))
        self._saved = time.monotonic()

    def due(self) -> bool:
        return time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES
