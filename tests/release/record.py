"""Writes the pinned files. They stand for the release, so run this only against a copy of it:

git worktree add ../released bc10779
cd tests && PYTHONPATH=../../released JAXPA_CACHE_DIR= python -m release.record
"""

import contextlib
import json
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

from jaxpa.engine import checkpoint, histograms, waves

from . import cases, large
from .cases import HERE


class Crash(Exception):
    pass


def write(name, entries):
    """One entry a line, so that a difference can be read."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


@contextlib.contextmanager
def crash_when(midway):
    """Work goes in small slices with a save after each, until one satisfies `midway`."""
    save = checkpoint.Checkpoint.save

    def save_and_crash(self, key, arrays):
        save(self, key, arrays)
        if midway(arrays):
            raise Crash

    with (
        mock.patch.object(checkpoint.Checkpoint, "save", save_and_crash),
        mock.patch.object(checkpoint, "_SECONDS_BETWEEN_SAVES", -1),
        mock.patch.multiple(waves, _MOST_CALL_COST=2**15, _LEAST_CALL_COST=1, _SLICE_COST=1),
        mock.patch.object(histograms, "_SLICE_STEPS", 1),
        contextlib.suppress(Crash),
    ):
        yield


def midway(arrays):
    if "iterations" in arrays:
        return arrays["iterations"][-1] >= 15
    if "made" in arrays:
        return arrays["made"] >= 2
    return arrays["done"] > 0 and arrays["position"] > 100


def record_checkpoint(name, state):
    """The folder's files, byte for byte, in an archive that squeezes out their zeros."""
    with tempfile.TemporaryDirectory() as folder:
        with crash_when(midway) if state == "interrupted" else contextlib.nullcontext():
            result = (cases.CHECKPOINTED | large.CHECKPOINTED)[name](folder)
            assert state == "finished"
        with zipfile.ZipFile(HERE / "checkpoints" / f"{name}-{state}.zip", "w", zipfile.ZIP_DEFLATED) as kept:
            for path in sorted(Path(folder).iterdir()):
                kept.write(path, path.name)
    return cases.numbers(result) if state == "finished" else None


def record_large():
    with tempfile.TemporaryDirectory() as folder:
        found = {name: cases.numbers(run(Path(folder, name))) for name, run in large.CHECKPOINTED.items()}
    write("large.json", found)
    for name in large.CHECKPOINTED:
        record_checkpoint(name, "interrupted")


def main():
    for folder in ("results", "checkpoints"):
        (HERE / folder).mkdir(exist_ok=True)
    write("signatures.json", cases.signatures())
    write("flags.json", cases.flags())
    write("model_files.json", {name: cases.contents(name) for name in cases.MODEL_FILES})
    write("draws.json", cases.draws())
    write("seeded.json", {name: cases.numbers(case()) for name, case in cases.SEEDED.items()})
    for name in cases.COMMANDS:
        (HERE / "results" / f"{name}.json").write_text(cases.command(name), "utf-8")
    write("resumed.json", {name: record_checkpoint(name, "finished") for name in cases.CHECKPOINTED})
    for name in cases.CHECKPOINTED:
        record_checkpoint(name, "interrupted")
    record_large()


if __name__ == "__main__":
    main()
