"""Decisions whose optima are known, searched with default options from starts that are not optimal.

Each problem runs in a new process, so its first seed shows the wait and the compilations from a cold cache. The truths
come from closed forms, and from enumeration on solved chains.
"""

import argparse
import functools
import itertools
import multiprocessing
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpa as pa

from .common import exp, table
from .day_chain import Day
from .line_checks import best_move

Verdict = tuple[bool, str]  # whether an answer is right, and how far off it is


class Decision(NamedTuple):
    keywords: Mapping[str, Any]  # of `pa.optimize`
    judge: Callable[[pa.Optimum], Verdict]
    optimum: Mapping[str, float] | None = None  # one of them, where that is known
    objective: float | None = None
    multiplier: float | None = None


def _whole(stem: str, starts: Sequence[int], low: int, high: int) -> dict[str, pa.Parameter]:
    return {f"{stem}{i}": pa.Parameter(n, (low, high), integer=True) for i, n in enumerate(starts, 1)}


def _named(stem: str, values: Mapping[str, Any]) -> tuple[Any, ...]:
    """The values of `stem`1, `stem`2 and so on."""
    return tuple(values[f"{stem}{i + 1}"] for i in range(sum(name.startswith(stem) for name in values)))


def _counts(best: pa.Optimum) -> dict[str, int]:
    return {name: round(value.mean) for name, value in best.optimum.items()}


def _budget(parameters: Mapping[str, Any], total: int) -> str:
    return f"{' + '.join(parameters)} == {total}"


def _line(
    means: Sequence[float], buffers: Sequence[int | None], servers: Sequence[int] = (), **keys: Any
) -> pa.Line:
    rows = zip(means, (None, *buffers), servers or [1] * len(means), strict=True)
    stations = [
        pa.Station(name=f"s{i}", service=exp(mean), buffer=buffer, servers=count)
        for i, (mean, buffer, count) in enumerate(rows, 1)
    ]
    return pa.Line(stations=tuple(stations), **keys)


def exact(model: pa.Model, metric: str) -> float:
    return pa.estimate(model, metrics=[metric], parameters=[], method="exact").metrics[metric].mean


def _most_throughput(
    build: Callable[..., pa.Line],
    groups: Sequence[tuple[dict[str, pa.Parameter], int]],
    optimum: Sequence[int],
    throughput: float,
    tolerance: float = 1e-6,
) -> Decision:
    """Each group of parameters shares a total."""
    parameters = {name: each for group, _ in groups for name, each in group.items()}

    def judge(best: pa.Optimum) -> Verdict:
        gap = 1 - exact(build(**_counts(best)), "throughput") / throughput
        return gap <= tolerance, f"{max(gap, 0):.3%} below the best"

    keywords = {"model": build, "parameters": parameters, "maximize": "throughput"}
    keywords["constraints"] = [_budget(*group) for group in groups]
    return Decision(keywords, judge, dict(zip(parameters, optimum, strict=True)), throughput)


def buffers() -> Decision:
    """Six places between five equal machines."""

    def build(**values: int) -> pa.Line:
        return _line([1.0] * 5, _named("buffer", values))

    return _most_throughput(build, [(_whole("buffer", (3, 1, 1, 1), 0, 6), 6)], (1, 2, 2, 1), 0.647957)


def rates_and_buffers() -> Decision:
    """Whole rates and places for three machines, after Pichitlamken, Nelson and Hong. Within 0.1% will do."""

    def build(**values: int) -> pa.Line:
        return _line([1 / rate for rate in _named("rate", values)], _named("buffer", values))

    groups = [(_whole("rate", (10, 5, 5), 1, 18), 20), (_whole("buffer", (3, 15), 0, 18), 18)]
    return _most_throughput(build, groups, (6, 7, 7, 11, 7), 5.776122, tolerance=1e-3)


def machines() -> Decision:
    """Eight machines over four stations."""

    def build(**values: int) -> pa.Line:
        return _line((1.0, 2.0, 3.0, 1.5), (1, 1, 1), _named("machines", values))

    return _most_throughput(build, [(_whole("machines", (2, 2, 2, 2), 1, 5), 8)], (1, 2, 3, 2), 0.720268)


def _fewest(
    build: Callable[..., pa.Model], name: str, start: pa.Parameter, target: str, least: int
) -> Decision:
    keywords = {"model": build, "parameters": {name: start}, "minimize": name, "constraints": [target]}
    return Decision(
        keywords, lambda best: (_counts(best)[name] == least, f"the least is {least}"), {name: least}, least
    )


def cards() -> Decision:
    """The fewest cards for a throughput, in Hopp and Spearman's Penny Fab Two."""

    def build(cards: int) -> pa.Line:
        return _line((2.0, 5.0, 10.0, 3.0), [None] * 3, (1, 2, 6, 2), cards=cards)

    return _fewest(build, "cards", pa.Parameter(20, (1, 30), integer=True), "throughput >= 0.35", 11)


def agents() -> Decision:
    """The fewest agents for a service level, where callers hang up."""

    def build(agents: int) -> pa.Queue:
        return pa.Queue(
            arrivals=exp(1 / 48), service=exp(1.0), servers=agents, patience=exp(2.0), wait_limit=1 / 3
        )

    return _fewest(build, "agents", pa.Parameter(60, (30, 80), integer=True), "service_level >= 0.8", 46)


def _cheapest(
    keywords: Mapping[str, Any], optimum: Sequence[float], objective: float, multiplier: float
) -> Decision:
    """Each parameter must be within 1% and inside its interval, and the multiplier within 10%."""
    truths = dict(zip(keywords["parameters"], optimum, strict=True))

    def judge(best: pa.Optimum) -> Verdict:
        off = max(abs(best.optimum[name].mean / truth - 1) for name, truth in truths.items())
        missed = [
            name for name, x in truths.items() if abs((e := best.optimum[name]).mean - x) > e.half_width
        ]
        price = best.constraints[keywords["constraints"][0]]["multiplier"].mean / multiplier - 1
        remark = f"{off:.2%} off, the multiplier {price:+.1%}" + "".join(f", {n} not covered" for n in missed)
        return off <= 0.01 and not missed and abs(price) <= 0.1, remark

    return Decision(keywords, judge, truths, objective, multiplier)


def lead_time() -> Decision:
    """The cheapest rates that hold an open line's mean lead time at 3."""

    def build(**values: float) -> pa.Line:
        return _line([1 / rate for rate in _named("rate", values)], [None] * 2, arrivals=exp(1.0))

    keywords = {
        "model": build,
        "parameters": {f"rate{i}": pa.Parameter(3.0, (1.1, 6)) for i in (1, 2, 3)},
        "minimize": "rate1 + 2 * rate2 + 4 * rate3",
        "constraints": ["sojourn_time <= 3"],
    }
    return _cheapest(keywords, (2.471405, 2.040440, 1.735702), 13.495094, 2.165031)


def _slowest_server(target: str, multiplier: float) -> Decision:
    def build(rate: float) -> pa.Queue:
        return pa.Queue(arrivals=exp(1.0), service=pa.Exponential(rate=rate), wait_limit=2.0)

    start = {"rate": pa.Parameter(3.0, (1.1, 6))}
    keywords = {"model": build, "parameters": start, "minimize": "rate", "constraints": [target]}
    return _cheapest(keywords, [2.121746], 2.121746, multiplier)


def long_waits() -> Decision:
    """The slowest server at which at most 5% wait for longer than 2."""
    return _slowest_server("late_probability <= 0.05", 8.092874)


def wait_quantile() -> Decision:
    """The same target as a quantile. At the optimum r, its multiplier is (r - 1) / (2 + 1 / r)."""
    return _slowest_server("waiting_time.p95 <= 2", 0.453908)


def _staffing(
    day: Day, start: Sequence[int], targets: Sequence[float], enough: Callable[[], int]
) -> Decision:
    """An answer must meet every target on exact values, with no more staff than are `enough`."""

    def build(**values: int) -> pa.Queue:
        shifts = zip(day.rates, _named("staff", values), strict=True)
        periods = tuple(pa.Period(duration=day.duration, arrival_rate=rate, servers=n) for rate, n in shifts)
        return pa.Queue(
            periods=periods, service=exp(day.service), patience=exp(day.patience), wait_limit=day.limit
        )

    def judge(best: pa.Optimum) -> Verdict:
        staff = _named("staff", _counts(best))
        margin = float(min(np.subtract([*day.levels(staff)], targets)))
        remark = f"{sum(staff)} staff against {enough()}, the least margin {margin:+.4f}"
        return margin >= 0 and sum(staff) <= enough(), remark

    parameters = _whole("staff", start, 1, day.most)
    keywords = {"model": build, "parameters": parameters, "minimize": " + ".join(parameters)}
    keywords["constraints"] = [f"service_level.{p} >= {target}" for p, target in enumerate(targets, 1)]
    return Decision(keywords, judge)


SHORT_DAY = Day((0.5, 1.5, 2.0, 0.8), duration=30.0, service=4.0, patience=5.0, limit=1 / 3, most=16)
SHORT_DAY_TARGETS = (0.7, 0.8, 0.9, 0.6)


def short_day() -> Decision:
    """The least staff for four periods, each with its own target. `SHORT_DAY.staffings` enumerates the optimum."""
    least = (3, 8, 12, 5)
    decision = _staffing(SHORT_DAY, (15, 2, 2, 15), SHORT_DAY_TARGETS, lambda: sum(least))
    optimum = dict(zip(decision.keywords["parameters"], least, strict=True))
    return decision._replace(optimum=optimum, objective=sum(least))


def long_day() -> Decision:
    """80% within 20 seconds in each of 24 half hours, with 3,849 calls, against Erlang-A period by period."""
    morning = (1.5, 2.4, 3.8, 5.4, 6.8, 7.8, 8.2, 8.0, 7.3, 6.4, 5.8, 5.9)
    afternoon = (6.5, 7.0, 7.2, 6.9, 6.3, 5.6, 4.9, 4.2, 3.5, 2.9, 2.3, 1.7)
    day = Day((*morning, *afternoon), duration=30.0, service=4.0, patience=3.0, limit=1 / 3, most=50)
    targets = [0.8] * 24

    def at_rest(rate: float) -> int:
        return next(n for n in itertools.count(1) if day.steady_level(rate, n) >= 0.8)

    by_erlang = functools.cache(lambda: sum(day.raised(tuple(map(at_rest, day.rates)), targets)))
    return _staffing(day, [25] * 24, targets, by_erlang)


def long_line() -> Decision:
    """Thirty places over 20 unequal stations."""
    means = (
        1.0,
        0.9,
        1.1,
        0.8,
        1.0,
        1.2,
        0.9,
        1.0,
        0.7,
        1.1,
        1.0,
        0.9,
        1.3,
        0.8,
        1.0,
        0.9,
        1.1,
        1.0,
        0.8,
        1.0,
    )

    def build(**values: int) -> pa.Line:
        return _line(means, _named("buffer", values))

    parameters = _whole("buffer", [2] * 11 + [1] * 8, 0, 30)
    keywords = {"model": build, "parameters": parameters, "maximize": "throughput"}
    keywords["constraints"] = [_budget(parameters, 30)]
    return Decision(keywords, lambda best: best_move(means, _named("buffer", _counts(best))))


SMALL = (buffers, rates_and_buffers, machines, cards, agents, lead_time, long_waits, wait_quantile, short_day)
PROBLEMS = {problem.__name__: problem for problem in (*SMALL, long_line, long_day)}


def _row(name: str, seeds: range, threads: int | None) -> list[Any]:
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    decision, hits, seconds, compilations = PROBLEMS[name](), 0, [], []
    for seed in seeds:
        events.clear()
        began = time.perf_counter()
        best = pa.optimize(**decision.keywords, seed=seed, threads=threads)
        seconds.append(time.perf_counter() - began)
        compilations.append(sum(event.endswith("backend_compile_duration") for event in events))
        right, remark = decision.judge(best)
        hits += right
        values = ", ".join(f"{value.mean:.5g}" for value in best.optimum.values())
        warned = "".join(f"; {warning.code}" for warning in best.warnings)
        line = f"{name}, seed {seed}: {'hit' if right else 'MISS'} in {seconds[-1]:.1f} s at ({values}); {remark}"
        print(line + warned, flush=True)
    later = [f"{statistics.median(seconds[1:]):.1f}", max(compilations[1:])] if len(seeds) > 1 else ["", ""]
    return [name, hits, len(seeds), f"{seconds[0]:.1f}", compilations[0], *later]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", help=", ".join(PROBLEMS))
    parser.add_argument("--seeds", type=int, help="how many; by default 20, and 1 for long_line and long_day")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--threads", type=int)
    asked = parser.parse_args()
    if unknown := set(asked.problems) - PROBLEMS.keys():
        parser.error(f"unknown problem {unknown.pop()!r}")
    if asked.seeds is not None and asked.seeds < 1:
        parser.error("--seeds must be at least 1")
    rows = []
    for name in asked.problems or PROBLEMS:
        seeds = range(asked.seed, asked.seed + (asked.seeds or (20 if PROBLEMS[name] in SMALL else 1)))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(_row, name, seeds, asked.threads).result())
    header = ["problem", "hits", "seeds", "first seed, s", "its compilations"]
    table("Decisions", [*header, "later seeds: median, s", "their most compilations"], rows)
    if failed := [name for name, hits, seeds, *_ in rows if hits < 0.95 * seeds]:
        raise SystemExit(f"\nNot met: {', '.join(failed)}")


if __name__ == "__main__":
    main()
