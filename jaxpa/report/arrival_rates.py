"""The report of a day's periods that were fitted to a log."""

from typing import TYPE_CHECKING

from ..core.results import PeriodFit
from ..models.plots import stairs
from .section import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _rate_title(result: PeriodFit) -> str:
    return f"arrivals per {(result.data.unit or 'time unit').removesuffix('s')}"


def describe(result: PeriodFit) -> str:
    data = result.data
    days = "one day" if data.days == 1 else f"{data.days:,} days"
    return (
        f"{data.count:,} arrivals on {days}, from {data.first} to {data.last}, in periods of "
        f"{result.run.width:g} {data.unit or 'time units of the log'}"
    )


def sections(result: PeriodFit) -> list[Section]:
    rows = [
        [
            each.name,
            f"{each.start:.10g}",
            f"{each.duration:.6g}",
            f"{each.arrivals:,}",
            f"{each.arrival_rate.mean:.4g}",
            "{:.4g} to {:.4g}".format(*each.arrival_rate.ci),
        ]
        for each in result.periods
    ]
    header = ["period", "start", "duration", "arrivals", _rate_title(result), "95% interval"]
    if ":" in result.periods[0].name:  # the name is the start
        header, *rows = ([name, *rest] for name, _, *rest in (header, *rows))
    return [
        Section("Arrival rates", header, rows, figure="rates"),
        Section("To paste into a model", code=result.data.toml),
    ]


def draw(axes: "Axes", result: PeriodFit) -> None:
    durations, names, rates = (
        [each[key] for each in result.periods] for key in ("duration", "name", "arrival_rate")
    )
    stairs(axes, durations, names, rates)
    axes.set(xlabel="period; the band is a 95% interval", ylabel=_rate_title(result), ylim=(0, None))
