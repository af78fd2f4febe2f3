"""Random plants with every feature mixed: paths against a plain event list, and estimates against solved chains."""

import dataclasses
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import jax

import jaxpa as pa
from jaxpa.models.line.events import LineEvents
from jaxpa.models.line.flow import Flow

from .common import quick_mode, table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import shared_paths
from plants import random_plant

Plants = Iterator[tuple[int, pa.Line]]
_LIMIT = 4.5  # standard errors, as a table holds about a thousand estimates


def plants(times: tuple[str, ...], suits: Callable[[pa.Line], bool], count: int) -> Plants:
    """The first that suit, by seed."""
    every = ((seed, random_plant(seed, times[seed % len(times)])) for seed in itertools.count())
    for seed, line in itertools.islice(((seed, line) for seed, line in every if suits(line)), count):
        yield seed, line
        jax.clear_caches()


def has_recursion(line: pa.Line) -> bool:
    return isinstance(line._form(), Flow)


def wears(line: pa.Line) -> bool:
    return any(station.time_to_failure is not None for station in line.stations)


def has_small_chain(line: pa.Line) -> bool:
    """An open line may be overloaded, so its queues must all be bounded."""
    later = line.cards is not None or all(station.buffer is not None for station in line.stations[1:])
    return later and (line.arrivals is None or line.stations[0].buffer is not None)


def with_constant_wear(line: pa.Line) -> pa.Line:
    """The recursion draws failures in a way that cannot be shared."""

    def changed(station: pa.Station) -> pa.Station:
        if station.time_to_failure is None:
            return station
        up, repair = float(station.time_to_failure.expectation()), float(station.repair.expectation())
        return dataclasses.replace(station, time_to_failure=up, repair=repair)

    return dataclasses.replace(line, stations=tuple(map(changed, line.stations)))


def paths(title: str, lines: Plants, check: Callable[[pa.Line], None]) -> bool:
    rows = []
    for seed, line in lines:
        try:
            check(line)
            verdict = "yes"
        except AssertionError as error:
            verdict = "NO: " + " ".join(str(error).split())[:200]
        rows.append([seed, len(line.stations), sum(station.servers for station in line.stations), verdict])
    table(title, ["plant", "stations", "machines", "agrees"], rows)
    return all(row[-1] == "yes" for row in rows)


def estimates_of(result: pa.Result) -> dict[str, pa.Estimate]:
    slopes = {f"{metric} in {name}": s for metric, row in result.gradients.items() for name, s in row.items()}
    return dict(result.metrics) | slopes


def misses(found: Mapping[str, pa.Estimate], truths: Mapping[str, pa.Estimate]) -> dict[str, float]:
    """In standard errors. The floor is for what is zero, or all but zero, on both sides."""
    return {
        name: abs(each.mean - truths[name].mean) / (math.hypot(each.stderr, truths[name].stderr) + 1e-6)
        for name, each in found.items()
        if name in truths
    }


def against_chain(line: pa.Line) -> dict[str, float]:
    paths = [f"stations.{station.name}.service.mean" for station in line.stations[-1:]]
    paths += [f"stations.{s.name}.scrap" for s in line.stations if s.scrap is not None][:1]
    paths += [
        f"stations.{s.name}.time_to_failure.mean" for s in line.stations if s.time_to_failure is not None
    ][:1]
    found = pa.estimate(line, parameters=paths, replications=256, threads=1)
    exact = pa.estimate(line, parameters=paths, method="exact")
    return misses(estimates_of(found), estimates_of(exact))


def against_events(line: pa.Line) -> dict[str, float]:
    """Over a shift, so that the start from new machines counts."""
    options = {"method": "none", "horizon": 40.0, "warmup": 4.0, "replications": 16384, "threads": 1}
    return misses(pa.estimate(line, **options).metrics, pa.estimate(LineEvents(line=line), **options).metrics)


def estimates(title: str, lines: Plants, compare: Callable[[pa.Line], dict[str, float]]) -> bool:
    rows = []
    for seed, line in lines:
        found = compare(line)
        worst = max(found, key=lambda name: math.inf if math.isnan(found[name]) else found[name])
        form = "recursion" if line._form() is None or has_recursion(line) else "events"
        rows.append(
            [seed, form, len(found), worst, f"{found[worst]:.1f}", "yes" if found[worst] < _LIMIT else "NO"]
        )
    table(title, ["plant", "form", "estimates", "the worst", "standard errors off", "agrees"], rows)
    return all(row[-1] == "yes" for row in rows)


def main(quick: bool) -> None:
    count, timings = 1 if quick else 40, ("mixed", "constant")
    agreed = [
        paths(
            "The event loop against an event list, on shared draws",
            plants(timings, lambda line: True, count),
            shared_paths.check_events,
        ),
        paths(
            "The recursion against an event list, on shared draws",
            plants(timings, has_recursion, count),
            lambda line: shared_paths.check_recursion(with_constant_wear(line)),
        ),
        quick
        or estimates(
            "The recursion against the event loop, with random times to failure",
            plants(("mixed",), lambda line: has_recursion(line) and wears(line), count // 4),
            against_events,
        ),
        quick
        or estimates(
            "Values and derivatives against solved chains",
            plants(("exponential",), has_small_chain, count // 2),
            against_chain,
        ),
    ]
    if not all(agreed):
        raise SystemExit("some plants disagree")


if __name__ == "__main__":
    main(quick_mode(__doc__))
