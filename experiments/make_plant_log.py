"""Writes the synthetic log of the `plant` example: 200 parts through a simulated line of three stations."""

from datetime import datetime, timedelta
from pathlib import Path

import jaxpa as pa


def main() -> None:
    line = pa.Line(
        stations=(
            pa.Station(name="cut", service=pa.Gamma(shape=6, scale=7)),
            pa.Station(name="paint", service=pa.Lognormal(mean=55, sd=22), buffer=1),
            pa.Station(name="pack", service=pa.Weibull(shape=4, scale=50), buffer=1),
        )
    )
    path, opening = pa.critical_path(line, length=200, seed=7), datetime(2026, 3, 2, 6)
    rows = ["part,station,start,end"]
    for part, (starts, times) in enumerate(zip(path.starts[0], path.times[0], strict=True), 1):
        for station, start, time in zip(path.operations, starts, times, strict=True):
            moments = [str(opening + timedelta(seconds=round(at))) for at in (start, start + time)]
            rows.append(",".join([str(part), station, *moments]))
    (Path(__file__).parents[1] / "jaxpa/examples/plant_log.csv").write_text("\n".join(rows) + "\n")


if __name__ == "__main__":
    main()
