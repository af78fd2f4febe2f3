"""What a user waits for: whole commands, cold and warm, beside those of the first release. It needs a git checkout."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxpa as pa
from jaxpa.files.model_file import examples

from ..common import table
from . import phases
from .growth import plan_file, project_file

RELEASE = "bc10779"
_ROOT = Path(__file__).parents[2]
_PHASES = [name for name in phases.PATTERNS if name != "import jax"]
_ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}


class Wait(NamedTuple):
    seconds: float  # of the whole process
    phases: dict[str, float]
    answers: list[float]


@contextlib.contextmanager
def _release() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.run(
            ["git", "archive", RELEASE, "jaxpa"], cwd=_ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=files.stdout, check=True)
        for root in (Path(folder), _ROOT):  # as an installer would
            _timed(["-m", "compileall", "-q", str(root / "jaxpa")])
        yield Path(folder)


def _timed(arguments: list[str], **environment: str) -> tuple[float, str]:
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=_ENVIRONMENT | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(f"{arguments} failed: {done.stderr}")
    return time.perf_counter() - began, done.stdout


def _wait(root: Path, arguments: list[str], cache: str) -> Wait:
    with tempfile.NamedTemporaryFile("r") as file:
        command = ["-P", phases.__file__, file.name, *arguments, "--json"]
        seconds, output = _timed(command, PYTHONPATH=str(root), JAXPA_CACHE_DIR=cache)
        seen = json.load(file)
    if Path(seen["package"]).parent != root:
        raise SystemExit(f"{seen['package']} ran in place of {root}")
    return Wait(seconds, seen["seconds"], [each.mean for each in pa.read_json(output).metrics.values()])


def _round(release: Path, arguments: list[str], states: list[str]) -> dict[tuple[str, str], Wait]:
    """The sides take turns, so that a busy machine slows them alike."""
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
        sides = {"release": (release, old), "now": (_ROOT, new)}
        return {
            (state, side): _wait(root, arguments, cache)
            for state in states
            for side, (root, cache) in sides.items()
        }


def _rows(release: Path, label: str, arguments: list[str], rounds: int, states: list[str]) -> list[list[str]]:
    every, imports = [], []
    for _ in range(rounds):
        every.append(_round(release, arguments, states))
        imports += [_timed(["-c", "import jax"])[0] for _ in range(2)]
    rows = []
    for state in states:
        old, new = (
            min((each[state, side] for each in every), key=lambda one: one.seconds)
            for side in ("release", "now")
        )
        if arguments[0] == "run" and not np.allclose(new.answers, old.answers, rtol=1e-6, atol=1e-12):
            raise SystemExit(f"{label} gives {new.answers}, and the release {old.answers}")
        before, now = old.seconds - min(imports), new.seconds - min(imports)
        split = [f"{new.phases.get(name, 0):.2f}" for name in _PHASES]
        rows.append([label, state, f"{before:.2f}", f"{now:.2f}", f"{now / before:.0%}", *split])
    return rows


def _table(
    command: str, models: dict[str, str], rounds: int, states: tuple[str, ...] = ("cold", "warm")
) -> None:
    with _release() as release:
        rows = [
            row
            for label, model in models.items()
            for row in _rows(release, label, [command, model], rounds, list(states))
        ]
    header = ["model", "cache", f"{RELEASE}, s", "now, s", "share", *_PHASES]
    table(f"`jaxpa {command}`, less `import jax`; the best of {rounds}", header, rows)


def _examples(scale: float) -> dict[str, str]:
    """Those that the release can run too."""
    names = [name for name in examples() if name not in ("conwip", "deadline", "job_shop", "machining")]
    return {name: name for name in names if scale == 1 or name == "mm1"}


def run(scale: float, rounds: int) -> None:
    _table("run", _examples(scale), min(rounds, 3))


def compare(scale: float, rounds: int) -> None:
    _table("compare", _examples(scale), 1)


def optimize(scale: float, rounds: int) -> None:
    studies = {name: pa.load(name) for name in _examples(scale)}
    _table("optimize", {name: name for name, study in studies.items() if study.minimize or study.maximize}, 1)


def projects(scale: float, rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = {}
        for size in (50, 120) if scale == 1 else (10,):
            (path := Path(folder, f"{size}.toml")).write_text(project_file(size))
            files[f"{size} activities"] = str(path)
        _table("run", files, 1, states=("cold",))
        size = 500 if scale == 1 else 10
        (path := Path(folder, "plan.toml")).write_text(plan_file(size))
        before = os.times()
        seconds, output = _timed(
            ["-m", "jaxpa", "run", str(path), "--json"], JAXPA_CACHE_DIR=f"{folder}/cache"
        )
        after, result = os.times(), pa.read_json(output)
    if len(result.criticality) != size:
        raise SystemExit(f"only {len(result.criticality)} of {size} activities have a criticality")
    used = after.children_user + after.children_system - before.children_user - before.children_system
    answers = [result.metrics[name] for name in ("late_probability", "makespan.p80")]
    table(
        "`jaxpa run` of a project with a deadline, with all quantiles, criticalities and gradients; a cold cache",
        ["activities", "parameters", "seconds", "CPU seconds", "chance of being late", "P80"],
        [[size, len(result.parameters), f"{seconds:.1f}", f"{used:.1f}", *answers]],
    )
