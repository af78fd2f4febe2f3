"""Where unfinished and finished work is kept: in memory, or in a directory that survives a crash.

A directory holds `checkpoint.json`, which says whose it is, and one NumPy archive for each job.
"""

import io
import itertools
import json
import math
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Shaped

from ..core import tree
from ..core.arrays import Tree
from ..core.atomic import replacing
from ..core.errors import InputError

FORMAT = 1
_SECONDS_BETWEEN_SAVES = 1.0
Arrays = dict[str, Shaped[np.ndarray, "..."]]


def as_arrays(states: Tree) -> Arrays:
    return {f"leaf{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(states))}


def from_arrays(stored: Arrays, like: Tree, name: str = "leaf") -> Tree:
    """Each leaf has the shape of that of `like`, but for its first axis.

    Version 0.1.0 had a leaf for each node or class, where a large model now has one row. Those are joined.
    """
    parts, leaves = (stored[f"{name}{i}"] for i in itertools.count()), []
    for shape in (np.shape(leaf)[1:] for leaf in jax.tree.leaves(like)):
        leaf = next(parts)
        while math.prod(leaf.shape[1:]) < math.prod(shape):
            leaf = np.hstack([part.reshape(len(part), -1) for part in (leaf, next(parts))])
        leaves.append(leaf.reshape(leaf.shape[:1] + shape))
    return tree.structure(like).unflatten(leaves)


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


def _write(path: Path, contents: bytes) -> None:
    with replacing(path, 0o600) as partial, open(partial, "wb") as file:
        file.write(contents)
        file.flush()
        os.fsync(file.fileno())


class Checkpoint(Store):
    """Jobs are named by all that they compute, so `owner` only keeps a slip from filling another run's folder."""

    def __init__(
        self, directory: str | os.PathLike[str], owner: Mapping[str, object], own_code: bool = False
    ) -> None:
        super().__init__()
        self.directory, self._saved = Path(directory), time.monotonic()
        manifest = self.directory / "checkpoint.json"
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            if manifest.exists():
                self._check_owner(manifest, owner, own_code)
            for archive in self.directory.glob("job-*.npz"):
                self._read(archive)
            if not manifest.exists():
                _write(manifest, json.dumps({"format": FORMAT, **owner, "code": "traced"}).encode())
        except OSError as error:
            raise InputError(
                f"cannot use {directory} for a checkpoint: {error.strerror}; name another directory"
            ) from None

    def _check_owner(self, manifest: Path, owner: Mapping[str, object], own_code: bool) -> None:
        try:
            stored = json.loads(manifest.read_bytes())
            version, theirs = stored["format"], {key: stored[key] for key in owner}
        except (ValueError, KeyError, TypeError):
            raise self._damaged(manifest) from None
        if version != FORMAT:
            raise InputError(f"checkpoint {self.directory} has format {version}, not {FORMAT}; upgrade jaxpa")
        if own_code and "code" not in stored:
            # Version 0.1.0 knew such a model by its bytecode, which proves nothing. Its jobs stay, unused.
            theirs["model"] = owner["model"]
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
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}  # reading checks each CRC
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
        np.savez(archive := io.BytesIO(), **contents)
        try:
            _write(self.directory / f"job-{key}.npz", archive.getvalue())
        except OSError as error:
            raise InputError(
                f"cannot save the checkpoint in {self.directory}: {error.strerror or error}; what was saved before "
                "is kept, so make room or mend the folder, and the same command resumes from there"
            ) from None
        self._saved = time.monotonic()

    def due(self) -> bool:
        return time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES
