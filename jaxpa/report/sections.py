"""What each result says, as titled tables that the terminal and the page both show."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from ..core.results import (
    OVERLOAD,
    UNSETTLED,
    Comparison,
    Estimate,
    Fit,
    Outcome,
    PeriodFit,
    Result,
    Sweep,
)
from ..estimators.methods import DIFFERENCES, EXACT
from . import arrival_rates, decision, places, sweep
from .labelled import label_of, labels_in, value_section
from .section import Section

_RANKED = 8
_LISTED = 24
_MOST_SLOPES = 64
_RIVALS = 4


def describe(result: Outcome) -> str:
    """How the figures were obtained, in one line."""
    run = result.run
    if isinstance(result, Fit):
        return f"{result.data.count:,} times with mean {result.data.mean:.6g} and sd {result.data.sd:.6g}"
    if isinstance(result, PeriodFit):
        return arrival_rates.describe(result)
    if isinstance(result, Sweep) and not sweep.stable_points(result):
        return f"{run.model}: no point has a steady state"
    if run.get("method") == EXACT.name:
        solved = ""
        if "states" in run:
            most = "up to " if isinstance(result, Sweep) else ""
            solved = f" of {most}{run.states:,} states, truncation error {run.truncation_error:.1g}"
        return f"{run.model}: exact steady state{solved}"
    if "horizon" in run:
        measured = f"measured from {run.warmup:,.10g}" if run.warmup else "all measured"
        count = run.get("value_replications", run.replications)
        fewer = f" ({run.replications:,} for gradients)" if count != run.replications else ""
        return (
            f"{run.model}, finite run: {count:,} × to clock time {run.horizon:,.10g}{fewer}, {measured}, "
            f"seed {run.seed}; ± is a 95% interval"
        )
    kind = "steady state" if run.steady_state else "finite run"
    more = (
        f" ({run.quantile_replications:,} for quantiles and lateness)"
        if "quantile_replications" in run
        else ""
    )
    return (
        f"{run.model}, {kind}: {run.replications:,} × {run.length:,.0f} {run.unit}{more} after a warm-up of "
        f"{run.warmup:,.0f}, seed {run.seed}; ± is a 95% interval"
    )


class Shares(NamedTuple):
    """The shares of time that some places spend in each state."""

    axis: str  # what the places are
    states: dict[str, str]  # by the first part of the metrics' names, in the order shown
    places: dict[str, dict[str, Estimate]]

    def metrics(self) -> set[str]:
        return {f"{state}.{place}" for place, states in self.places.items() for state in states}


def shares(result: Result) -> Shares:
    labels = {
        name: label
        for name, label in labels_in(result, result.metrics).items()
        if label.share and "." in name
    }
    places: dict[str, dict[str, Estimate]] = {}
    for metric, value in result.metrics.items():
        if metric in labels:
            state, _, place = metric.partition(".")
            places.setdefault(place, {})[state] = value
    states = {name.partition(".")[0]: str(label.share) for name, label in labels.items()}
    return Shares(next((label.axis for label in labels.values() if label.axis), "place"), states, places)


def ranked_metrics(result: Result) -> list[str]:
    """The metrics worth a ranking: the main ones that some input clearly moves."""
    headlines = [name for name, label in labels_in(result, result.effects).items() if label.headline]

    def is_moved(metric: str) -> bool:
        return any(abs(each.mean) > max(each.half_width, 1e-3) for each in result.effects[metric].values())

    return list(filter(is_moved, headlines or result.effects))[:2]


def effect_sentence(cause: str, metric: str, effect: Estimate) -> str:
    """`metric` is in words."""
    size = abs(effect.mean)
    if effect.method == OVERLOAD:
        return f"{cause} overloads the system, which then has no steady state"
    if size <= max(effect.half_width, 5e-5):
        return f"{cause} has no clear effect on {metric}"
    about = {None: "about ", UNSETTLED: "at least "}.get(effect.method, "")  # None: from the slope alone
    direction = "more" if effect.mean > 0 else "less"
    return f"{cause} gives {about}{float(f'{size:.2g}'):g}% {direction} {metric}"


def _by_axes(result: Outcome, metrics: Collection[str]) -> str:
    axes = dict.fromkeys(label.axis for label in labels_in(result, metrics).values() if label.axis)
    return "by " + " and ".join(axes)


def _gradient_section(result: Result) -> Section:
    # Each station's shares in each input would bury the rest; they are listed when they are all there is.
    detail = {metric for metric, label in labels_in(result, result.gradients).items() if label.axis}
    total = sum(map(len, result.gradients.values()))
    listed = [m for m in result.gradients if m not in detail or total <= _LISTED] or list(result.gradients)
    slopes, notes = {metric: result.gradients[metric] for metric in listed}, []
    if len(listed) < len(result.gradients):
        notes.append(f"The gradients {_by_axes(result, detail)} are in the JSON, or name one as a metric.")
    if max(map(len, slopes.values())) > (most := max(_MOST_SLOPES // len(listed), _RANKED)):
        slopes = {metric: _largest(row, result.parameters, most) for metric, row in slopes.items()}
        notes.append(
            f"These are the {most} parameters that move each metric most. The JSON and the CSV have all."
        )
    rows = [
        [m, name, str(slope), slope.method or ""] for m, row in slopes.items() for name, slope in row.items()
    ]
    return Section("Gradients", ["metric", "parameter", "derivative", "method"], rows, notes)


def _largest(slopes: Mapping[str, Estimate], values: Mapping[str, float], most: int) -> dict[str, Estimate]:
    ranked = sorted(slopes, key=lambda name: -abs(slopes[name].mean * (values.get(name) or 1)))
    return {name: slopes[name] for name in ranked[:most]}


def _bottleneck_section(places: Mapping[str, float], breaks_down: bool) -> Section:
    (first, share), *rivals = places.items()
    state = "working or down" if breaks_down else "working"
    text = f"The bottleneck is {first}, which is {state} {share:.1%} of the time."
    if rivals:
        named = ", ".join(f"{place} ({share:.1%})" for place, share in rivals[:_RIVALS])
        more = f" and {len(rivals) - _RIVALS} more" if len(rivals) > _RIVALS else ""
        text += f" Too close to tell from it: {named}{more}."
    return Section("Bottleneck", notes=[text])


def _run(result: Result) -> list[Section]:
    time = shares(result)
    shared = time.metrics()
    labels = labels_in(result, result.metrics)
    placed = [m for m in result.metrics if labels[m].axis and "." in m and m not in shared]
    if len(placed) <= _RANKED and "places" not in result.run:  # a few read best beside the others
        placed = []
    apart = {*shared, *placed}
    overall = [[metric, str(value)] for metric, value in result.metrics.items() if metric not in apart]
    found = [value_section("Metrics", result, ["metric", "value"], overall)] if overall else []
    if busiest := result.run.get("bottleneck"):
        found.append(_bottleneck_section(busiest, "down" in time.states.values()))
    if shared:
        rows = [
            [name, *(str(each.get(state, "")) for state in time.states)] for name, each in time.places.items()
        ]
        header = [word if word == name else f"{word} ({name})" for name, word in time.states.items()]
        found.append(Section("Shares of time", [time.axis, *header], rows, figure="shares"))
    found += places.sections(result, {metric: labels[metric] for metric in placed})
    if result.criticality:
        ranked = sorted(result.criticality.items(), key=lambda item: -item[1].mean)
        rows = [[name, str(chance)] for name, chance in ranked]
        found.append(
            Section(
                "Chance of lying on the critical path", ["activity", "chance"], rows, figure="criticality"
            )
        )
    if result.gradients:
        found.append(_gradient_section(result))
    for metric in ranked_metrics(result):
        text = label_of(result, metric).text
        sentences = [effect_sentence(name, text, effect) for name, effect in result.effects[metric].items()]
        found.append(
            Section(f"What moves {text} most", notes=sentences[:_RANKED], figure=f"effects.{metric}")
        )
    return found


def _compare(result: Comparison) -> list[Section]:
    methods = result.methods.values()
    exact = result.methods[EXACT.name].metrics if EXACT.name in result.methods else {}
    header = ["metric", "simulated"]
    gradients = result.methods[DIFFERENCES.name].gradients
    listed = list(result.metrics)
    if sum(map(len, gradients.values())) > _LISTED:
        listed = [metric for metric in listed if not label_of(result, metric).axis] or listed
    values = [[metric, str(result.metrics[metric])] for metric in listed]
    if exact:
        header.append(EXACT.name)
        values = [[metric, value, str(exact.get(metric, ""))] for metric, value in values]
    rows = [
        [
            f"d {metric} / d {name}",
            *(str(each.gradients.get(metric, {}).get(name, "")) for each in methods),
        ]
        for metric in listed
        for name in gradients.get(metric, ())
    ]
    rows.append(["seconds", *(f"{each.seconds:.2f}" for each in methods)])
    rows.append(["verdict", *(each.verdict for each in methods)])
    gaps = {
        "IPA and autodiff": result.max_path_difference,
        "scores by hand and by autodiff": result.max_score_difference,
    }
    notes = [
        f"Largest relative gap on one path, {pair}: {gap:.1e}"
        for pair, gap in gaps.items()
        if gap is not None
    ]
    if len(listed) < len(result.metrics):
        notes.append(
            f"The metrics {_by_axes(result, result.metrics)} are in the JSON. The verdict covers them too."
        )
    if exact and not result.run.steady_state:
        notes.append("The exact column is the steady state, and this run is finite.")
    return [
        value_section("Metrics", result, header, values, notes),
        Section(
            "Gradients by each method",
            ["", *result.methods],
            rows,
            [f"Verdict: {result.verdict.message}"],
            "estimators",
        ),
    ]


def _fit(result: Fit) -> list[Section]:
    best = result.fits[0].aic
    rows = [[f.name, f"{f.aic - best:.1f}", f"{f.ks:.3f}", f"{f.p_value:.2g}", f.toml] for f in result.fits]
    key = "arrivals" if result.run.timestamps else "service"
    header = ["distribution", "AIC above best", "KS distance", "p-value", "for a model file"]
    return [
        Section("Fitted distributions, best first", header, rows, figure="quantiles"),
        Section("To paste into a model", notes=[f"{key} = {result.fits[0].toml}"]),
    ]


def sections(result: Outcome) -> list[Section]:
    by_command: dict[str, Callable[[Any], list[Section]]] = {
        "run": _run,
        "compare": _compare,
        "optimize": decision.sections,
        "sweep": sweep.sections,
        "fit": _fit,
        "fit_periods": arrival_rates.sections,
    }
    return by_command[result.command](result)
