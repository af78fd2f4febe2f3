"""jaxpa against other programs, on one core."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxpa as pa

from ..common import exp, hedging, line, means_of, mmm, reentrant, table
from .peers import single_server
from .timing import check, laps, ours, ratios, shown, theirs

_MAIN, _WHOLE = "jaxpa, main pass", "jaxpa, whole call"


def peers(scale: float, rounds: int) -> None:
    asked = mmm(0.5), "sojourn_time", ["service.mean"], 3e7 * scale
    sides = {_MAIN: ours(*asked), _WHOLE: ours(*asked, whole_call=True)}
    makers = {
        "C, vectorized by hand": (single_server.vectorized_c, 3e7),
        "Numba over 64 lanes": (_over_lanes, 3e7),
        "Numba": (_with_numba, 5e6),
        "plain vmap(scan)": (single_server.plain_jax, 2**21),
        "Cimba (values only)": (single_server.with_cimba, 5e5),
        "SimPy (values only)": (single_server.with_simpy, 1e4),
        "Ciw (values only)": (single_server.with_ciw, 1e4),
    }
    for name, (make, steps) in makers.items():
        try:
            sides[name] = theirs(make(0.5), max(steps * scale, 1e4))
        except ImportError as error:
            print(f"{name} is left out: {error}")
    found, rows = laps(sides, rounds), []
    for name, (speeds, answers, compiling) in found.items():
        check(name, answers, [1, 4], 0.12)
        (whole, _), main = (ratios(found[side].speeds, speeds, 2) for side in (_WHOLE, _MAIN))
        lead = ["", "", ""] if name in (_MAIN, _WHOLE) else [*main, whole]
        rows.append([name, f"{speeds.max():.3g}", *lead, shown(answers), f"{compiling:.1f}"])
    header = ["program", "million customers/s", "main pass over it", "round by round", "whole call over it"]
    table("M/M/1 with one derivative, one core", [*header, "answers (true: 1, 4)", "compile, s"], rows)


def _numba() -> Any:
    from .peers import compiled

    return compiled


def _with_numba(mean: float) -> Callable[[int], Any]:
    loop = _numba().single_server
    return lambda count: loop(count, 1.0, mean)


def _over_lanes(mean: float) -> Callable[[int], Any]:
    from .peers import lanes

    return lambda count: lanes.single_server(count, 1.0, mean)


def _plant(means: list[float], servers: list[int], buffers: list[int]) -> pa.Line:
    return pa.Line(
        stations=[
            pa.Station(
                name=f"s{j}", service=exp(means[j]), servers=servers[j], buffer=buffers[j] if j else None
            )
            for j in range(len(means))
        ]
    )


def _plant_with_numba(*columns: list[Any]) -> Callable[[int], Any]:
    from .peers import plant

    return lambda count: plant.several_machines(count, *map(np.array, columns))


def models(scale: float, rounds: int) -> None:
    loops, rates = _numba(), np.array([1.0, 3, 3, 3, 3]) / 13
    by_rate = ["classes.c1.arrivals.rate", *(f"classes.c{i}.service.rate" for i in range(1, 5))]
    plant = [2.0, 3.0, 0.9], [2, 3, 1], [0, 1, 2]
    cases = {
        "M/M/5, 1 derivative": (
            mmm(0.7, 5),
            "sojourn_time",
            ["service.mean"],
            2e7,
            lambda n: loops.multi_server(n, 1.0, 3.5, 5),
        ),
        "open line of 5, 5 derivatives": (
            line([1.0] * 5, gap=2.0),
            "sojourn_time",
            means_of(5),
            6e6,
            lambda n: loops.open_line(n, 2.0, np.ones(5)),
        ),
        "blocked line of 5, 5 derivatives": (
            line([1.0] * 5, 1),
            "throughput",
            None,
            5e6,
            lambda n: loops.blocked_line(n, np.ones(5)),
        ),
        "line with 2, 3 and 1 machines, 3 derivatives": (
            _plant(*plant),
            "throughput",
            None,
            1e7,
            _plant_with_numba(*plant),
        ),
        "re-entrant network, 5 derivatives": (
            reentrant(),
            "wip",
            by_rate,
            2e7,
            lambda n: loops.reentrant(n, rates),
        ),
        "preventive hedging, 2 derivatives": (
            hedging(1.7, 15.0),
            "cost",
            ["hedging_point", "switch_time"],
            1e7,
            lambda n: loops.hedging(n, 10.0, 2.0, 1.7, 15.0, 1.0, 5.0),
        ),
    }
    rows = []
    for name, (model, metric, parameters, steps, loop) in cases.items():
        sides = {
            "jaxpa": ours(model, metric, parameters, steps * scale),
            "Numba": theirs(loop, steps * scale / 3),
        }
        (speeds, answers, compiling), (rival, checks, rival_compiling) = laps(sides, rounds).values()
        check(name, answers, checks, 0.1 / scale**0.5)
        rows.append(
            [
                name,
                f"{speeds.max():.3g}",
                f"{rival.max():.3g}",
                *ratios(speeds, rival, 1),
                shown(answers),
                shown(checks),
                f"{compiling:.1f}, {rival_compiling:.1f}",
            ]
        )
    header = ["model", "jaxpa, million steps/s", "Numba", "ratio", "round by round", "jaxpa's answers"]
    table("Against scalar Numba, one core", [*header, "Numba's", "compile, s"], rows)
