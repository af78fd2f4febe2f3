"""How the time for a customer changes with the size of the model, and with the cores."""

import jaxpa as pa

from ..common import line, means_of, mmm, table
from .timing import Timed, check, laps, ours, ratios, shown

_METHODS = {"value": "none", "all derivatives": "auto"}


def _line_side(model: pa.Line, method: str, scale: float) -> Timed:
    count, metric = len(model.stations), "throughput" if model.arrivals is None else "sojourn_time"
    steps = (1.2e8 if method == "none" else 4e7) * scale / count  # so that every side runs about as long
    return ours(model, metric, means_of(count), steps, method=method, replications=64, warmup=100)


def size(scale: float, rounds: int) -> None:
    sides, truths = {}, {}
    for label, method in _METHODS.items():
        for count in (5, 10, 100):
            sides[f"open line, {label}", count] = _line_side(line([1.0] * count, gap=2.0), method, scale)
            truths[f"open line, {label}", count] = [2 * count, 4]
        for count in (10, 100):
            sides[f"blocked line, {label}", count] = _line_side(line([1.0] * count, 1), method, scale)
    for count in (10, 100, 500):
        model, steps = mmm(0.5, count), 2.5e8 * scale / count
        sides["queue, 1 derivative", count] = ours(
            model, "sojourn_time", ["service.mean"], steps, replications=64, warmup=5 * count
        )
        exact = pa.estimate(model, metrics=["sojourn_time"], parameters=["service.mean"], method="exact")
        truths["queue, 1 derivative", count] = [row["mean"] for row in exact.rows()][:2]
    found, rows = laps(sides, rounds), []
    for (name, count), (speeds, answers, compiling) in sorted(found.items()):
        if (name, count) in truths:
            check(f"{name} of {count}", answers, truths[name, count], 0.03 / scale)
        growth = ratios(found[name, 10].speeds, speeds, 1)
        time = f"{1e3 / speeds.max():.0f}"
        rows.append(
            [name, count, time, *(growth if count == 100 else ["", ""]), shown(answers), f"{compiling:.1f}"]
        )
    header = ["model", "size", "ns a customer", "over size 10", "round by round", "answers", "compile, s"]
    table("Size, one core", header, rows)


def cores(scale: float, rounds: int) -> None:
    """Runs of the default size: 4,096 replications of 10,000."""
    cases = {
        "M/M/1": (mmm(0.5), ["service.mean"], [1, 4]),
        "open line of 5": (line([1.0] * 5, gap=2.0), means_of(5), [10, 4]),
    }
    rows = []
    for name, (model, parameters, truths) in cases.items():
        sides = {
            threads: ours(
                model, "sojourn_time", parameters, 4096e4 * scale, replications=4096, threads=threads
            )
            for threads in (1, 2)
        }
        (one, alone, _), (two, shared, _) = laps(sides, rounds).values()
        check(name, alone, truths, 0.02)
        check(f"{name} on two threads", shared, alone, 1e-12)
        rows.append([name, f"{one.max():.3g}", f"{two.max():.3g}", *ratios(two, one, 2), shown(shared)])
    header = ["model", "one, million customers/s", "two", "ratio", "round by round", "answers"]
    table("Threads, one to a core", header, rows)
