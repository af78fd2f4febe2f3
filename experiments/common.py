"""What the experiments share: their models, tables in Markdown, and figures in `output/`."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jaxpa as pa


def quick_mode(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    return parser.parse_args().quick


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(
            "| " + " | ".join(f"{cell:.5g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )


def figure(columns: int = 1, rows: int = 1) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(5.2 * columns, 3.5 * rows), layout="constrained")
    return drawing, drawing.subplots(rows, columns)


def save(drawing: Any, name: str) -> None:
    (folder := Path(__file__).parent / "output").mkdir(exist_ok=True)
    drawing.savefig(folder / f"{name}.png", dpi=110)
    print(f"\nFigure: experiments/output/{name}.png")


def exp(mean: float) -> pa.Distribution:
    return pa.Exponential(mean=mean)


def mmm(load: float, servers: int = 1) -> pa.Queue:
    return pa.Queue(arrivals=exp(1.0), service=exp(load * servers), servers=servers)


def line(means: Sequence[float], buffer: int | None = None, gap: float | None = None) -> pa.Line:
    stations = [
        pa.Station(name=f"s{i}", service=exp(mean), buffer=buffer if i else None)
        for i, mean in enumerate(means)
    ]
    return pa.Line(stations=tuple(stations), arrivals=None if gap is None else exp(gap))


def means_of(size: int) -> list[str]:
    return [f"stations.s{i}.service.mean" for i in range(size)]


def reentrant(stations: str = "ABAB", policy: str = "lbfs") -> pa.Network:
    classes = [
        pa.JobClass(
            name=f"c{i}",
            station=station,
            service=pa.Exponential(rate=3 / 13),
            arrivals=pa.Exponential(rate=1 / 13) if i == 1 else None,
            next=f"c{i + 1}" if i < 4 else None,
        )
        for i, station in enumerate(stations, 1)
    ]
    return pa.Network(classes=tuple(classes), policy=policy)


def hedging(h: float, s: float | None = None, times: tuple[Any, Any] | None = None) -> pa.Hedging:
    up, down = times or (exp(10.0), exp(2.0))
    return pa.Hedging(
        up=up,
        down=down,
        max_rate=2.0,
        demand=1.0,
        holding_cost=1.0,
        backlog_cost=5.0,
        hedging_point=h,
        switch_time=s,
    )
