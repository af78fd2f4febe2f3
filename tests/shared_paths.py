"""A line's forms beside the plain simulation, on the same draws."""

import functools
from collections import Counter

import jax
import numpy as np
import plain_plant

import jaxpa as pa
from jaxpa.core.precision import enable_x64
from jaxpa.models.line.events import LineEvents

_MOST_DRAWS = 2048  # of one clock


def draws_of_events(line, seed=0, replication=0):
    """The draws of the event loop, which gives each machine its own clocks."""
    stations = line.stations
    machines = [(j, k) for j, station in enumerate(stations) for k in range(station.servers)]
    kinds = ("service", "time_to_failure", "repair")
    clocks = [(kind, j, k) for kind in kinds for j, k in machines if getattr(stations[j], kind) is not None]
    clocks.append(("arrivals", None, None))

    @functools.cache
    def numbers(clock):
        kind, j, _ = clock
        time = line.arrivals if j is None else getattr(stations[j], kind)
        with enable_x64(True):
            address = (
                pa.uniforms(seed, replication, 0, 0),
                float(clocks.index(clock)),
                np.arange(1.0 * _MOST_DRAWS),
            )
            times = jax.numpy.broadcast_to(
                time.quantile(pa.kit.counted.uniform(*address), time.tabulate()), _MOST_DRAWS
            )
            return times.tolist(), pa.kit.counted.chance(*address).tolist()

    drawn, broken = Counter(), set()

    def last_chance(clock):
        return numbers(clock)[1][drawn[clock] - 1]

    def draw(kind, j, k, part):
        if kind == "breaks":
            breaks = last_chance(("service", j, k)) < stations[j].failure_probability
            broken.update([(part, j)] * breaks)
            return breaks
        if kind == "scrap" and (part, j) in broken:
            return 1 - last_chance(("repair", j, k)) < stations[j].scrap
        if kind == "scrap":  # the low end of this chance has decided whether the part broke the machine
            return 1 - last_chance(("service", j, k)) < stations[j].scrap * (
                1 - (stations[j].failure_probability or 0)
            )
        drawn[kind, j, k] += 1
        return numbers((kind, j, k))[0][drawn[kind, j, k] - 1]

    return draw


def check_events(line, warmup=20.0, horizon=150.0, events=4096, replications=2):
    """Raise unless all that the event loop sums over a stretch of time is as in the plain simulation."""
    paths = pa.sample_paths(
        LineEvents(line=line).between(warmup, horizon), length=events, replications=replications
    )
    stations, times = list(enumerate(line.stations)), [s.scrap or 0 for s in line.stations]
    yields = [np.prod(1 - np.array(times[j:])) for j in range(len(stations) + 1)]
    for r in range(replications):
        run = plain_plant.simulate(line, draws_of_events(line, 0, r), horizon, warmup)
        areas, counts = run.areas, run.counts
        expected = {
            "time": horizon - warmup,
            "good": counts["completed"],
            "scrapped": counts["scrapped"],
            "arrived": counts["arrivals"],
            "lost": counts["lost"],
            "started": [counts[f"starts[{j}]"] for j, _ in stations],
            "present": [areas[f"wip[{j}]"] for j, _ in stations],
            "waiting": [areas[f"waiting[{j}]"] for j, _ in stations],
            "wip": run.metrics["wip"] * (horizon - warmup),
            "to_be_good": sum(
                areas[f"wip[{j}]"] * yields[j] + areas[f"finished[{j}]"] * (yields[j + 1] - yields[j])
                for j, _ in stations
            ),
        }
        for share in ("utilization", "blocked", "starved", "down"):
            expected[share] = [areas[f"{share}[{j}]"] / station.servers for j, station in stations]
        assert counts["completed"] > 0
        for name, truth in expected.items():
            np.testing.assert_allclose(paths[name][r].sum(axis=0), truth, 1e-9, 1e-8, err_msg=name)


def draws_of_recursion(line, paths):
    """The n-th part to start at a station has the draws of the n-th visit. Wear and its repair must be constant."""
    visits = [np.flatnonzero(column) for column in paths["starts"].T]
    gaps = iter(paths.get("offered" if _pauses(line) else "draws.arrivals", ()))

    def draw(kind, j, machine, part):
        if kind == "arrivals":
            return next(gaps)
        if kind in ("time_to_failure", "repair") and line.stations[j].time_to_failure is not None:
            return getattr(line.stations[j], kind).value
        source = {"breaks": "failures", "repair": "repairs"}.get(kind, kind)
        return paths[f"draws.{source}"][visits[j][part.turns[j]], j]

    return draw


def _pauses(line):
    """Such a stream has no lost parts to count."""
    return line.stations[0].buffer is not None and isinstance(line.arrivals, pa.Exponential)


def check_recursion(line, warmup=20.0, horizon=150.0):
    """Raise unless each metric of a timed run is as in the plain simulation."""
    paths = {name: each[0] for name, each in pa.sample_paths(line, length=2048).items()}
    plain = plain_plant.simulate(line, draws_of_recursion(line, paths), horizon, warmup).metrics
    with enable_x64(True):
        found = pa.simulate(line, seed=0, horizon=horizon, warmup=warmup, replications=1)
    assert plain["completed"] > 0
    for name, value in found.items():
        if name != "loss_probability" or not _pauses(line):
            np.testing.assert_allclose(value, plain[name], 1e-9, 1e-9, err_msg=name)
