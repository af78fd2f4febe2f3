"""A queue with abandonment against Numba and Ciw, and the wait for a large day in periods."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxpa as pa

from ..common import table
from ..services import CASES
from .commands import COLD, _command
from .growth import calls
from .timing import ours, race, theirs

_METRICS = ["delay_probability", "abandon_probability", "waiting_time", "service_level", "utilization"]


def _in_ciw(queue: pa.Queue) -> Callable[[int], list[float]]:
    from .peers import with_ciw

    def run(count: int) -> list[float]:
        horizon = count * float(queue.arrivals.expectation())
        arrives, wait, leaves, served = with_ciw.queue_calls(queue, horizon)
        shares = np.mean([wait > 0, ~served, wait, served & (wait <= queue.wait_limit)], axis=1)
        return [*shares, (leaves - arrives - wait).sum() / queue.servers / horizon]

    return run


def abandonment(scale: float, rounds: int) -> None:
    from .peers.abandonment import erlang_a, in_heap, in_sorted_row

    case = CASES["exponential patience"]
    queue, truths = case.study().model, [case.truths[name][0] for name in _METRICS]
    means = (float(time.expectation()) for time in (queue.arrivals, queue.service, queue.patience))
    constants = *means, queue.servers, float(queue.wait_limit)
    asked, count = (queue, _METRICS, None, max(3e7 * scale, 5e6)), max(1e7 * scale, 5e6)
    sides = {
        "jaxpa": ours(*asked, method="none"),
        "jaxpa's whole call": ours(*asked, whole_call=True, method="none"),
        "Numba, sorted row": theirs(erlang_a(in_sorted_row, *constants), count),
        "Numba, heap": theirs(erlang_a(in_heap, *constants), count),
        "Ciw": theirs(_in_ciw(queue), 1e5),
    }
    title = "Erlang-A with 50 servers: five means, one core. The answers are the chances of delay and of abandoning"
    race(title, "customers", sides, truths, min(rounds, 8))  # Ciw takes seconds for each


def day_file(periods: int, arrivals: int, most_staff: int) -> str:
    """A day in minutes, with a peak in the morning and a lower one in the afternoon.

    Staff follow the square-root rule, and calls are as long as makes the peak need `most_staff`.
    """
    hours = (np.arange(periods) + 0.5) * 24 / periods
    shape = 0.05 + np.exp(-(((hours - 10.5) / 2.5) ** 2)) + 0.8 * np.exp(-(((hours - 15.5) / 3) ** 2))
    rates = shape / shape.mean() * arrivals / 1440
    most_load = (np.sqrt(most_staff + 1 / 16) - 1 / 4) ** 2
    service = most_load / rates.max()
    staff = np.rint(rates * service + np.sqrt(rates * service) / 2).astype(int)
    lines = [
        'model = "queue"',
        f'service = {{ dist = "lognormal", mean = {service:.2f}, sd = {service:.2f} }}',
        'patience = { dist = "exponential", mean = 5 }',
        "wait_limit = 0.333",
    ]
    for rate, servers in zip(rates, staff, strict=True):
        lines += ["", "[[periods]]", f"duration = {1440 / periods}", f"arrival_rate = {rate:.4f}"]
        lines.append(f"servers = {servers}")
    return "\n".join(lines) + "\n"


def day(scale: float, rounds: int) -> None:
    """With default options. Only a first call compiles, so there is one round."""
    count, arrivals, staff = (48, 20_000, 300) if scale == 1 else (12, 500, 12)
    sizes, rows = [] if scale == 1 else ["--replications", 64, "--threads", 1], []
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "day.toml")).write_text(day_file(count, arrivals, staff))
        for name, flags in {"values only": ["--method", "none"], "with its gradients": []}.items():
            seconds, peak, output = _command("-m", "jaxpa", "run", path, *flags, *sizes, "--json", **COLD)
            result = pa.read_json(output)
            widest = max(
                each.half_width for key, each in result.metrics.items() if key.startswith("service_level")
            )
            codes = ", ".join(sorted({warning.code for warning in result.warnings}))
            answers = [
                result.metrics["service_level"],
                f"± {widest:.2g}",
                len(result.gradients.get("service_level", ())),
            ]
            rows.append(
                [
                    name,
                    f"{seconds:.0f}",
                    f"{peak:.0f}",
                    result.run.get("value_replications", result.run["replications"]),
                    *answers,
                    codes,
                ]
            )
    header = [
        "run",
        "seconds",
        "peak MiB",
        "replications for values",
        "the day's service level",
        "widest of a period",
    ]
    table(
        f"A day of {count} periods, {staff} agents and {arrivals:,} calls, cold cache",
        [*header, "parameters", "warnings"],
        rows,
    )


def periods(scale: float, rounds: int) -> None:
    """The day is a small one, so that the run hides little. Differences need no program but that of the values."""
    calls(day_file(9, 500, 12), method="none")  # imports, and the programs that every model needs
    rows = []
    for count in (12, 48, 192) if scale == 1 else (12,):
        seconds = calls(day_file(count, 1000, 20), parameters=["service.mean"])
        rows.append([count, *(f"{each:.2f}" for each in seconds)])
    title = "Compile time against the periods of a day, with all metrics and their derivatives in one input, one core"
    table(title, ["periods", "tracing and compiling, s", "the rest of the run, s"], rows)
