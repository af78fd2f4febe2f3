"""How a side is timed, and its answer checked."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxpa as pa

from ..common import table

Timed = Callable[[], tuple[float, list[float]]]  # returns millions of steps a second, and the answers


def ours(
    model: pa.Model,
    metric: str | list[str],
    parameters: list[str] | None,
    steps: float,
    whole_call: bool = False,
    **options: Any,
) -> Timed:
    """The path of `jaxpa run`: the main pass of a steady-state estimate, its warm-up counted as work.

    With `whole_call`, the same work is timed with all that `estimate` does around it: pilots, checks and intervals.
    """
    metrics = [metric] if isinstance(metric, str) else metric
    options = {"replications": 256, "threads": 1} | options
    options["length"] = steps // options["replications"] * float(model.step_duration() or 1)

    def run() -> tuple[float, list[float]]:
        began = time.perf_counter()
        result = pa.estimate(model, metrics=metrics, parameters=parameters, **options)
        facts = result.run
        seconds = time.perf_counter() - began if whole_call else facts["seconds"]
        made = facts["replications"] * (facts["warmup"] + facts["length"]) / float(model.step_duration() or 1)
        return made / seconds / 1e6, [
            *(result.metrics[name].mean for name in metrics),
            *(float(slope) for name in metrics for slope in result.gradients.get(name, {}).values()),
        ]

    return run


def theirs(function: Callable[[int], Any], steps: float) -> Timed:
    def run() -> tuple[float, list[float]]:
        began = time.perf_counter()
        answers = list(function(int(steps)))
        return steps / (time.perf_counter() - began) / 1e6, answers

    return run


class Laps(NamedTuple):
    speeds: np.ndarray  # in each round
    answers: list[float]
    compiling: float  # the extra seconds of the first call


def laps(sides: dict[Any, Timed], rounds: int) -> dict[Any, Laps]:
    speeds, answers, seconds = {name: [] for name in sides}, {}, {name: [] for name in sides}
    for _ in range(rounds + 1):
        for name, side in sides.items():
            began = time.perf_counter()
            speed, answers[name] = side()
            speeds[name].append(speed)
            seconds[name].append(time.perf_counter() - began)
    return {
        name: Laps(np.array(speeds[name]), answers[name], seconds[name][0] - min(seconds[name]))
        for name in sides
    }


def ratios(over: np.ndarray, under: np.ndarray, digits: int) -> list[str]:
    """Of the best rounds; and within each round, as the median and its quartiles."""
    found = over.max() / under.max(), *np.percentile(over / under, [25, 50, 75])
    best, low, middle, high = (f"{ratio:,.{digits * (ratio < 20)}f}" for ratio in found)
    return [best, f"{middle} ({low} to {high})"]


def shown(answers: list[float]) -> str:
    return ", ".join(f"{answer:.4g}" for answer in answers[:2])


def check(name: str, answers: list[float], truths: list[float], tolerance: float) -> None:
    if not np.allclose(answers[:2], truths[: len(answers[:2])], rtol=tolerance, atol=0):
        raise SystemExit(f"{name} gives {shown(answers)}, not {shown(truths)}")


def race(title: str, unit: str, sides: dict[str, Timed], truths: list[float] | None, rounds: int) -> None:
    found, rows = laps(sides, rounds), []
    first = found["jaxpa"]
    for name, (speeds, answers, compiling) in found.items():
        check(name, answers, truths or first.answers, 0.15 if name.startswith("Ciw") else 0.03)
        lead = ["", ""] if name == "jaxpa" else ratios(first.speeds, speeds, 2)
        rows.append([name, f"{speeds.max():.3g}", *lead, shown(answers), f"{compiling:.1f}"])
    table(
        title,
        ["program", f"million {unit}/s", "jaxpa over it", "round by round", "answers", "compile, s"],
        rows,
    )
