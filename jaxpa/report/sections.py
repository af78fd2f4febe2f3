"""What each result says, as titled tables that the terminal and the page both show."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from ..core.results import Comparison, Estimate, Fit, Optimum, Outcome, Result, Sweep

SHARES = {"utilization": "busy", "down": "down", "blocked": "blocked", "starved": "starved"}
_HEADLINES = ("cost", "makespan", "cycle_time", "sojourn_time", "loss_probability", "late_probability")
_RANKED = 8
_LISTED = 24


class Section(NamedTuple):
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    figure: str | None = None  # the name of the figure that goes with it


def plain(text: object) -> str:
    """A user's name with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c for c in str(text))


def words(metric: str) -> str:
    return {"wip": "work in progress"}.get(metric, metric.replace("_", " "))


def describe(result: Outcome) -> str:
    """How the figures were obtained, in one line."""
    run = result.run
    if isinstance(result, Fit):
        return f"{result.data['count']:,} times with mean {result.data['mean']:.6g} and sd {result.data['sd']:.6g}"
    if run.get("method") == "exact":
        solved = (
            f" of {run['states']:,} states, truncation error {run['truncation_error']:.1g}"
            if "states" in run
            else ""
        )
        return f"{run['model']}: exact steady state{solved}"
    kind = "steady state" if run["steady_state"] else "finite run"
    return (
        f"{run['model']}, {kind}: {run['replications']:,} × {run['length']:,.0f} {run['unit']} after a warm-up of "
        f"{run['warmup']:,.0f}, seed {run['seed']}; ± is a 95% interval"
    )


def shares(result: Result) -> dict[str, dict[str, Estimate]]:
    """By station, its busy, down, blocked and starved shares."""
    found: dict[str, dict[str, Estimate]] = {}
    for metric, value in result.metrics.items():
        kind, _, station = metric.partition(".")
        if kind in SHARES and station:
            found.setdefault(station, {})[kind] = value
    return found


def ranked_metrics(result: Result) -> list[str]:
    """The metrics worth a ranking: the main ones that some input clearly moves."""
    # With arrivals, a sojourn time is reported, and the throughput is merely their rate.
    main = _HEADLINES if "sojourn_time" in result.effects else ("throughput", *_HEADLINES)
    order = [m for m in main if m in result.effects] or list(result.effects)
    return [
        m for m in order if any(abs(e.mean) > max(e.half_width, 1e-3) for e in result.effects[m].values())
    ][:2]


def effect_sentence(cause: str, metric: str, effect: Estimate) -> str:
    size = abs(effect.mean)
    if effect.method == "overload":
        return f"{cause} overloads the system, which then has no steady state"
    if size <= max(effect.half_width, 5e-5):
        return f"{cause} has no clear effect on {words(metric)}"
    about = "about " if effect.method is None else ""  # from the slope alone
    direction = "more" if effect.mean > 0 else "less"
    return f"{cause} gives {about}{float(f'{size:.2g}'):g}% {direction} {words(metric)}"


def _gradient_section(result: Result) -> Section:
    # Each station's shares in each input would bury the rest; they are listed when they are all there is.
    detail = {f"{kind}.{station}" for station, kinds in shares(result).items() for kind in kinds}
    detail |= {metric for metric in result.gradients if re.match(r"(wip|sojourn_time)\.(?!p\d)", metric)}
    total = sum(map(len, result.gradients.values()))
    listed = [m for m in result.gradients if m not in detail or total <= _LISTED] or list(result.gradients)
    rows = [
        [m, name, str(slope), slope.method or ""]
        for m in listed
        for name, slope in result.gradients[m].items()
    ]
    notes = ["The gradients of single stations are in the JSON, or name one as a metric."] * (
        len(rows) < total
    )
    return Section("Gradients", ["metric", "parameter", "derivative", "method"], rows, notes)


def _run(result: Result) -> list[Section]:
    stations = shares(result)
    kinds = [kind for kind in SHARES if any(kind in each for each in stations.values())]
    overall = [
        [m, str(value)]
        for m, value in result.metrics.items()
        if not (stations and m.partition(".")[0] in kinds)
    ]
    found = [Section("Metrics", ["metric", "value"], overall)] if overall else []
    if stations:
        rows = [[name, *(str(each.get(kind, "")) for kind in kinds)] for name, each in stations.items()]
        found.append(Section("Shares of time", ["station", *kinds], rows, figure="shares"))
    if result.criticality:
        ranked = sorted(result.criticality.items(), key=lambda item: -item[1].mean)
        found.append(
            Section(
                "Chance of lying on the critical path", ["arc", "chance"], [[a, str(c)] for a, c in ranked]
            )
        )
    if result.gradients:
        found.append(_gradient_section(result))
    for metric in ranked_metrics(result):
        sentences = [effect_sentence(name, metric, effect) for name, effect in result.effects[metric].items()]
        found.append(
            Section(f"What moves {words(metric)} most", notes=sentences[:_RANKED], figure=f"effects.{metric}")
        )
    return found


def _compare(result: Comparison) -> list[Section]:
    methods = result.methods.values()
    exact = result.methods.get("exact", {}).get("metrics", {})
    values = [
        [m, str(value), *([str(exact.get(m, ""))] if exact else [])] for m, value in result.metrics.items()
    ]
    rows = [
        [
            f"d {metric} / d {name}",
            *(str(each["gradients"].get(metric, {}).get(name, "")) for each in methods),
        ]
        for metric, slopes in result.methods["finite_difference"]["gradients"].items()
        for name in slopes
    ]
    rows.append(["seconds", *(f"{each['seconds']:.2f}" for each in methods)])
    rows.append(["verdict", *(each["verdict"] for each in methods)])
    gaps = {
        "IPA and autodiff": result.max_path_difference,
        "scores by hand and by autodiff": result.max_score_difference,
    }
    notes = [
        f"Largest relative gap on one path, {pair}: {gap:.1e}"
        for pair, gap in gaps.items()
        if gap is not None
    ]
    notes += ["The exact column is the steady state, and this run is finite."] * (
        bool(exact) and not result.run["steady_state"]
    )
    return [
        Section("Metrics", ["metric", "simulated", *(["exact"] if exact else [])], values, notes),
        Section(
            "Gradients by each method",
            ["", *result.methods],
            rows,
            [f"Verdict: {result.verdict['message']}"],
            "estimators",
        ),
    ]


def _optimize(result: Optimum) -> list[Section]:
    run = result.run
    notes = [
        f"Active constraints: {'; '.join(result.active_constraints) or 'none'}",
        f"From {run['runs']} independent searches of {run['iterations']:,} iterations by {run['method']}",
    ]
    values = [
        [f"{run['goal']} {run['objective']}", str(result.objective)],
        *([m, str(v)] for m, v in result.metrics.items()),
    ]
    return [
        Section(
            "Optimum",
            ["parameter", "value"],
            [[name, str(v)] for name, v in result.optimum.items()],
            notes,
            "path",
        ),
        Section("At the optimum, on new draws", ["quantity", "value"], values),
    ]


def swept_metrics(result: Sweep) -> list[str]:
    metrics = list(result.points[0]["metrics"])
    return metrics if len(metrics) <= 8 else [metric for metric in metrics if "." not in metric] or metrics


def _sweep(result: Sweep) -> list[Section]:
    found = []
    for metric in swept_metrics(result):
        first = result.points[0]
        slopes = list(first["gradients"].get(metric, {}))
        rows = [
            [
                *(f"{value:.6g}" for value in point["values"].values()),
                str(point["metrics"][metric]),
                str(point["differences"].get(metric, "")),
                *(str(point["gradients"][metric][name]) for name in slopes),
            ]
            for point in result.points
        ]
        header = [
            *first["values"],
            metric,
            "change from the row above",
            *(f"slope in {name}" for name in slopes),
        ]
        found.append(Section(words(metric).capitalize(), header, rows, figure=f"sweep.{metric}"))
    return found


def _fit(result: Fit) -> list[Section]:
    best = result.fits[0]["aic"]
    rows = [
        [f["dist"], f"{f['aic'] - best:.1f}", f"{f['ks']:.3f}", f"{f['p_value']:.2g}", f["toml"]]
        for f in result.fits
    ]
    key = "arrivals" if result.run["timestamps"] else "service"
    header = ["distribution", "AIC above best", "KS distance", "p-value", "for a model file"]
    return [
        Section("Fitted distributions, best first", header, rows, figure="quantiles"),
        Section("To paste into a model", notes=[f"{key} = {result.fits[0]['toml']}"]),
    ]


def sections(result: Outcome) -> list[Section]:
    return {"run": _run, "compare": _compare, "optimize": _optimize, "sweep": _sweep, "fit": _fit}[
        result.command
    ](result)  # type: ignore[operator]


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text
    )


def table_text(header: Sequence[object], rows: Sequence[Sequence[object]]) -> str:
    lines = [[plain(cell) for cell in line] for line in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(c + " " * (w - _width(c)) for c, w in zip(line, widths, strict=True)).rstrip()
        for line in lines
    )


def as_text(result: Outcome) -> str:
    blocks = [describe(result)]
    for section in sections(result):
        table = [table_text(section.header, section.rows)] if section.rows else []
        notes = [plain(note) if table else f"  {plain(note)}" for note in section.notes]
        blocks.append("\n".join([plain(section.title), *table, *notes]))
    return "\n\n".join(blocks)
