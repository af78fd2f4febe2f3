"""How the time to compile grows with the arcs of a graph and the classes of a network."""

import random
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import jaxpa as pa

from ..common import table

_FAMILIES = (
    'dist = "triangular", low = {low}, mode = {mean}, high = {high}',
    'dist = "exponential", mean = {mean}',
    'dist = "uniform", low = {low}, high = {high}',
    'dist = "lognormal", mean = {mean}, sd = 1',
)


def _arcs(count: int, families: int) -> list[str]:
    """Each node follows one of the four before it, and as many arcs again skip ahead by up to four."""
    chance, nodes = random.Random(count), count // 2 + 1
    ends = [(max(node - 1 - int(4 * chance.random()), 0), node) for node in range(1, nodes)]
    while len(ends) < count:
        source = int((nodes - 1) * chance.random())
        ends.append((source, min(source + 1 + int(4 * chance.random()), nodes - 1)))
    arcs = []
    for i, (source, target) in enumerate(ends):
        mean = 3 + int(7 * chance.random())
        time = _FAMILIES[i % families].format(low=mean - 2, mean=mean, high=mean + 4)
        arcs.append(f'name = "a{i}", from = "n{source}", to = "n{target}", time = {{ {time} }}')
    return arcs


def _graph_file(arcs: list[str]) -> str:
    return 'model = "event_graph"\n\narcs = [\n' + "".join(f"  {{ {arc} }},\n" for arc in arcs) + "]\n"


def project_file(activities: int, families: int = 1) -> str:
    """Like the example `project`: triangular times, or up to four families in turn, and a gradient in every input."""
    return _graph_file(_arcs(activities, families))


def plan_file(activities: int) -> str:
    """As a planner writes it: PERT times that all differ, each after up to three others, and a deadline."""
    chance, tables = np.random.default_rng(0), []
    for i in range(activities):
        low, mode, high = chance.uniform([1, 0.5, 1], [5, 3, 8]).cumsum().round(2)
        after = sorted({f"a{j}" for j in chance.integers(max(i - 40, 0), i, 3)}) if i > 5 else []
        time = f'{{ dist = "pert", low = {low}, mode = {mode}, high = {high} }}'
        tables.append(f'[[activities]]\nname = "a{i}"\ntime = {time}\nafter = {after}')
    return "\n".join([f'model = "project"\ndeadline = {0.8 * activities}', *tables])


def cyclic_file(arcs: int, families: int = 4) -> str:
    """A project that is repeated, with two in progress at a time."""
    back = f'name = "again", from = "n{(arcs - 1) // 2}", to = "n0", time = 1, tokens = 2'
    return _graph_file([*_arcs(arcs - 1, families), back])


def network_file(classes: int) -> str:
    """A re-entrant line that visits its stations in turn, each about twice. No load is above a half."""
    stations = (classes + 1) // 2
    tables = []
    for i in range(classes):
        lines = ["[[classes]]", f'name = "c{i}"', f'station = "s{i % stations}"']
        lines.append(f'service = {{ dist = "exponential", rate = {4 + i % 3} }}')
        if i == 0:
            lines.append('arrivals = { dist = "exponential", rate = 1 }')
        if i + 1 < classes:
            lines.append(f'next = "c{i + 1}"')
        tables.append("\n".join(lines))
    return 'model = "network"\npolicy = "lbfs"\n\n' + "\n\n".join(tables) + "\n"


def calls(text: str, **options: Any) -> tuple[float, float]:
    """The seconds of a run with every gradient: what the first call takes beyond the second, and the second."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.toml")).write_text(text)
        study = pa.load(path)
    seconds = []
    for _ in range(2):
        began = time.process_time()
        pa.estimate(study, replications=64, threads=1, **options)
        seconds.append(time.process_time() - began)
    first, second = seconds
    return first - second, second


def growth(scale: float, rounds: int) -> None:
    """Only a first call compiles, so there is one round."""
    run = {"length": 256, "max_warmup": 64}  # too short to settle, but the programs are the same
    cases = {
        "project": (project_file, [(12, 120), (30, 300)], {}),
        "project, four families": (lambda size: project_file(size, 4), [(12, 120), (30, 300)], {}),
        "cyclic graph, four families": (cyclic_file, [(12, 120), (30, 300)], run),
        "network": (network_file, [(5, 50), (10, 100)], run),
    }
    calls(project_file(9))  # imports, and the programs that every model needs
    rows = []
    for name, (write, pairs, options) in list(cases.items())[: None if scale == 1 else 1]:
        for sizes in pairs[: None if scale == 1 else 1]:
            (small, _), (large, rest) = (calls(write(size), **options) for size in sizes)
            rows.append([name, *sizes, *(f"{x:.2f}" for x in (small, large, large / small, rest))])
    header = ["model", "small", "large", "small, s", "large, s", "ratio", "the rest of the large run, s"]
    table("Compile time against size, in arcs or classes: tracing and compiling, one core", header, rows)
