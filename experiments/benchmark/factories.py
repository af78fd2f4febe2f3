"""Networks and lines with several servers against Numba and Ciw, and the wait for a large plant or network."""

import json
import sys
from collections.abc import Callable

import numpy as np

import jaxpa as pa

from ..common import exp, table
from ..factories import CASES, erlang
from .commands import COLD, _command
from .timing import Timed, ours, race, theirs

_MEANS = (0.7, 1.0, 0.3, 0.9, 0.6, 0.45)  # the loads are 0.8, 0.8 and 0.75
_SERVERS = (2, 2, 1)


def six_classes() -> pa.Network:
    """Jobs pass three stations twice. The second pass goes first, without preemption."""
    classes = [
        pa.JobClass(
            name=f"c{i}",
            station="ABC"[i % 3],
            service=erlang(mean),
            arrivals=None if i else exp(1.0),
            next=f"c{i + 1}" if i < 5 else None,
        )
        for i, mean in enumerate(_MEANS)
    ]
    stations = [pa.Workstation(name=name, servers=count) for name, count in zip("ABC", _SERVERS, strict=True)]
    return pa.Network(classes=tuple(classes), stations=tuple(stations), policy="lbfs", preemptive=False)


def _events(network: pa.Network, count: float) -> Timed:
    """As `ours`, for the two metrics that the peers keep."""

    def run() -> tuple[float, list[float]]:
        options = {"replications": 256, "length": int(count // 256), "threads": 1}
        result = pa.estimate(network, metrics=["wip", "throughput"], method="none", **options)
        made = result.run["replications"] * (result.run["warmup"] + result.run["length"])
        return made / result.run["seconds"] / 1e6, [each.mean for each in result.metrics.values()]

    return run


def _network_peers(scale: float) -> dict[str, Timed]:
    from .peers import network, with_ciw

    places = tuple(station for station, count in enumerate(_SERVERS) for _ in range(count))

    def in_numba(events: int) -> np.ndarray:
        return network.reentrant(events, np.random.default_rng(1), 1.0, np.array(_MEANS), places)

    def in_ciw(events: int) -> list[float]:
        horizon = events / (len(_MEANS) + 1)
        visits = with_ciw.network_visits(six_classes(), horizon)
        return [(visits.ended - visits.began).sum() / horizon, (visits.name == "c5").sum() / horizon]

    return {
        "Numba": theirs(in_numba, 1e7 * scale),
        "Ciw": theirs(in_ciw, max(1e5 * scale, 3e4)),
    }


def _line_in_ciw(line: pa.Line, throughput: float) -> Callable[[int], list[float]]:
    from .peers import with_ciw

    def run(parts: int) -> list[float]:
        visits = with_ciw.line_visits(line, parts / throughput)
        return [(visits.name == line.stations[-1].name).sum() / (parts / throughput)]

    return run


def factories(scale: float, rounds: int) -> None:
    rounds = min(rounds, 8)  # Ciw takes seconds for each
    sides = {"jaxpa": _events(six_classes(), 2e7 * scale)} | _network_peers(scale)
    race("Six classes with Erlang times: wip and throughput, one core", "events", sides, None, rounds)

    case = CASES["several machines"]
    line, truths = case.study().model, list(case.truths["throughput"])
    sides = {
        "jaxpa": ours(line, "throughput", None, 1e7 * scale),
        "Ciw (values only)": theirs(_line_in_ciw(line, truths[0]), max(2e4 * scale, 5e3)),
    }
    title = "A line of six machines: throughput and 3 derivatives, one core. A part is 3 events"
    race(title, "parts", sides, truths, rounds)


def plant(mishaps: bool) -> pa.Line:
    """Thirty stations, of three or four machines, that are nearly balanced."""
    stations = []
    for i in range(30):
        machines = 4 if i % 3 == 0 else 3
        keys = {"scrap": 0.01, "time_to_failure": exp(100.0), "repair": erlang(5.0)} if mishaps else {}
        service = erlang(machines * (0.9 + 0.02 * (i % 5)))
        stations.append(
            pa.Station(name=f"s{i}", service=service, servers=machines, buffer=3 if i else None, **keys)
        )
    return pa.Line(stations=tuple(stations))


def loop() -> pa.Network:
    """Forty jobs pass twenty stations, of one or two servers, three times in a cycle."""
    stations = [pa.Workstation(name=f"s{i}", servers=1 + i % 2) for i in range(20)]
    classes = [
        pa.JobClass(
            name=f"c{i}",
            station=f"s{i % 20}",
            service=erlang(stations[i % 20].servers * (0.8 + 0.05 * (i % 7))),
            next=f"c{(i + 1) % 60}",
            jobs=int(i % 3 > 0),
        )
        for i in range(60)
    ]
    return pa.Network(classes=tuple(classes), stations=tuple(stations), policy="fcfs")


_STATIONS = [f"stations.s{i}.service.mean" for i in range(0, 30, 3)]
LARGE = {
    "plant": (lambda: plant(False), _STATIONS),
    "plant with scrap and breakdowns": (lambda: plant(True), _STATIONS),
    "closed network": (loop, [f"classes.c{i}.service.mean" for i in range(0, 60, 6)]),
}


def _answer(name: str, options: str) -> None:
    build, parameters = LARGE[name]
    print(
        pa.estimate(build(), metrics=["throughput"], parameters=parameters, **json.loads(options)).to_json()
    )


def large(scale: float, rounds: int) -> None:
    """With default options. Only a first call compiles, so there is one round."""
    options, rows = {} if scale == 1 else {"replications": 64, "length": 500, "warmup": 100, "threads": 1}, []
    for name in LARGE:
        seconds, peak, output = _command("-m", __name__, name, json.dumps(options), **COLD)
        result = pa.read_json(output)
        steepest = max(result.gradients["throughput"].values(), key=lambda slope: abs(slope.mean))
        codes = ", ".join(sorted({warning.code for warning in result.warnings}))
        answers = [result.metrics["throughput"], steepest, steepest.method, codes]
        rows.append([name, f"{seconds:.0f}", f"{peak:.0f}", *answers])
    header = ["model", "seconds", "peak MiB", "throughput", "largest derivative", "method", "warnings"]
    title = "30 stations and 100 machines, or 20 stations and 60 classes: throughput and 10 derivatives, cold cache"
    table(title, header, rows)


if __name__ == "__main__":
    _answer(*sys.argv[1:])
