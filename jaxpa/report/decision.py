"""What an optimization says: the decision, what it gains, its constraints, and its rivals."""

import math
from collections.abc import Mapping

from ..core.errors import InputError
from ..core.expressions import comparisons
from ..core.labels import shortened
from ..core.records import RunnerUp
from ..core.results import Estimate, Optimum
from .labelled import labels_in, value_section
from .section import Section

INFEASIBLE = "No setting was found that meets the constraints"
_MOST_CURVES = 6
_MOST_LISTED = 6  # in one cell or sentence
_MOST_METRICS = 12  # in a terminal


def is_infeasible(result: Optimum) -> bool:
    warned = any(each.code == "infeasible" for each in result.warnings)
    return warned or not all(each.met for each in result.constraints.values())


def answer_name(result: Optimum) -> str:
    return "nearest" if is_infeasible(result) else "optimum"


def whole_names(result: Optimum) -> list[str]:
    return [name for name in result.optimum if name in result.run.get("whole", ())]


def curves(result: Optimum) -> list[str]:
    """The constraints whose trade-off is shown. Those that bind come first."""
    drawable = [text for text, curve in result.trade_off.items() if len(curve) > 1]
    return sorted(drawable, key=lambda text: text not in result.active_constraints)[:_MOST_CURVES]


def _number(value: float | None, sign: str = "-") -> str:
    """Whole numbers in full, and others to four digits, or to the unit if they have more."""
    if value is None or not math.isfinite(value):
        return "undefined"
    return f"{value + 0.0:{sign}.0f}" if 1e3 <= abs(value) < 1e15 else f"{value + 0.0:{sign}.4g}"


def _signed(estimate: Estimate) -> str:
    return f"+{estimate}" if estimate.mean > 0 and str(estimate)[0].isdigit() else str(estimate)


def _listed(items: list[str], separator: str = ", ") -> str:
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED + 1 else ""
    return separator.join(items[:_MOST_LISTED] if more else items) + more


def _differences(result: Optimum, values: Mapping[str, float]) -> str:
    """Only the parameters in which a point is not the optimum. Whole ones come first, with their steps."""
    whole = whole_names(result)
    moved = [
        name
        for name, best in result.optimum.items()
        if name in values and abs(values[name] - best.mean) > max(best.half_width, 1e-9 * abs(best.mean))
    ]
    steps = {
        name: f" ({_number(values[name] - result.optimum[name].mean, '+')})"
        for name in moved
        if name in whole
    }
    moved.sort(key=lambda name: name not in whole)
    return _listed([f"{name} = {_number(values[name])}{steps.get(name, '')}" for name in moved])


def _misses(text: str, values: Mapping[str, float], metrics: Mapping[str, Estimate]) -> bool:
    """Whether the means fail an inequality. A constraint that reads what a result does not hold passes."""
    named = {**values, **{name: each.mean for name, each in metrics.items()}}
    try:
        sides = [(small(named), large(named)) for small, large, equal in comparisons(text) if not equal]
    except (KeyError, InputError):
        return False
    return any(small > large and not math.isclose(small, large, abs_tol=1e-12) for small, large in sides)


def _decision(result: Optimum) -> Section:
    answer, start = answer_name(result), result.start
    header, rows = ["parameter", answer], [[name, str(value)] for name, value in result.optimum.items()]
    if start is not None:
        header = ["parameter", "start", answer, "change"]
        for row, (name, value) in zip(rows, result.optimum.items(), strict=True):
            before = start.at.get(name, value.mean)
            change = "" if before == value.mean else _number(value.mean - before, "+")
            row[1:] = [_number(before), row[1], change]
    if is_infeasible(result):
        title, notes = INFEASIBLE, ["This is the nearest that was found, and is not a solution."]
    else:
        title, notes = "Optimum", _gain(result)
        notes += [start.note] if start is not None and start.note else []
        notes.append(f"Active constraints: {_listed(result.active_constraints, '; ') or 'none'}")
    return Section(title, header, rows, notes, "decision")


def _gain(result: Optimum) -> list[str]:
    start, gain = result.start, result.gain
    if start is None:
        return []
    if all(start.at.get(name, value.mean) == value.mean for name, value in result.optimum.items()):
        return ["The search found nothing better than its start."]
    if start.objective is None or gain is None or not math.isfinite(gain.mean + gain.half_width):
        return []
    missed = [text for text in result.constraints if _misses(text, start.at, start.metrics)]
    named = " and ".join(missed) if len(missed) <= 2 else f"{len(missed)} of the constraints"
    notes = [f"The start misses {named}."] if missed else []
    if abs(gain.mean) <= gain.half_width:
        same = (
            f"cannot be told from the start's: the gain is {gain}" if gain.stderr else "is that of the start"
        )
        return [*notes, f"The objective {same}."]
    size = gain if gain.mean > 0 else Estimate(-gain.mean, gain.stderr, (-gain.ci[1], -gain.ci[0]))
    share, base = "", abs(start.objective.mean)
    if base > 2 * start.objective.half_width:
        percent = 100 * size.mean / base
        share = f" ({percent:,.0f}%)" if percent >= 10 else f" ({percent:.2g}%)"
    word = "better" if gain.mean > 0 else "worse"
    return [*notes, f"The objective is {word} than at the start by {size}{share}."]


def _constraints(result: Optimum) -> list[Section]:
    if not result.constraints:
        return []
    values = {name: each.mean for name, each in result.optimum.items()}
    priced = any(each.multiplier is not None for each in result.constraints.values())
    rows = []
    for text, each in result.constraints.items():
        low, high = each.value.ci
        is_close = low < each.limit < high or _misses(text, values, result.metrics)
        met = ("yes, within noise" if is_close else "yes") if each.met else "NO"
        price = ["" if each.multiplier is None else str(each.multiplier)] if priced else []
        rows.append([text, str(each.value), _number(each.limit), met, *price])
    # Among many, only those that are missed or have a price need words.
    few = len(rows) <= _MOST_LISTED
    notes = [
        each.meaning
        for each in result.constraints.values()
        if each.meaning
        and (few or not each.met or (each.multiplier is not None and each.multiplier.mean > 0))
    ]
    header = ["constraint", "value", "limit", "met", *(["multiplier"] if priced else [])]
    return [Section("Constraints", header, rows, notes)]


def _performance(result: Optimum) -> list[Section]:
    run, start, answer = result.run, result.start, answer_name(result)
    goal = shortened(f"{run.goal} {run.objective}", 72)  # it may be a sum over all the periods of a day
    rows = [[name, str(value)] for name, value in [(goal, result.objective), *result.metrics.items()]]
    header = ["quantity", answer]
    if start is not None and start.objective is not None:
        header.insert(1, "start")
        for row, value in zip(rows, [start.objective, *map(start.metrics.get, result.metrics)], strict=True):
            row.insert(1, "" if value is None else str(value))
    title = f"At the {answer}, on new draws"
    placed = {name for name, label in labels_in(result, result.metrics).items() if label.axis}
    if len(rows) <= _MOST_METRICS or not placed or not result.constraints:
        return [value_section(title, result, header, rows)]
    note = "The metrics of each place are in the JSON, the CSV and a report."
    by_place = value_section("By place", result, header, [row for row in rows if row[0] in placed])
    return [
        value_section(title, result, header, [row for row in rows if row[0] not in placed], [note]),
        by_place._replace(page_only=True),
    ]


def _verdict(result: Optimum, rival: RunnerUp) -> str:
    if rival.feasible is False:
        return "misses a constraint"
    if rival.feasible is None:
        return "too close to a limit to call"
    if rival.difference.mean == rival.difference.half_width == 0:
        return "as good"
    if rival.tied:
        return "cannot be told apart"
    return "worse" if (rival.difference.mean > 0) == (result.run.goal == "minimize") else "no worse"


def _runners_up(result: Optimum) -> list[Section]:
    rows = [
        [_differences(result, each.at), _signed(each.difference), _verdict(result, each)]
        for each in result.runners_up
    ]
    header = [f"how it differs from the {answer_name(result)}", "change in the objective", "verdict"]
    return [Section("Runners-up, on common draws", header, rows)] if rows else []


def _optima(result: Optimum) -> list[Section]:
    total, answer = sum(each.starts for each in result.optima), answer_name(result)
    if len(result.optima) <= 1:
        return []
    rows = [
        [
            _differences(result, each.at) or f"the {answer}",
            str(each.objective),
            _signed(each.difference),
            f"{each.starts} of {total}",
            "yes" if each.feasible else "NO",
        ]
        for each in result.optima
    ]
    header = [
        f"how it differs from the {answer}",
        "objective",
        "change in the objective",
        "starts",
        "feasible",
    ]
    return [Section("Where the starts ended", header, rows)]


def _trade_offs(result: Optimum) -> list[Section]:
    found, shown = [], curves(result)
    header = ["value", "best objective", f"how it differs from the {answer_name(result)}"]
    note = "These are the search's own estimates, and are rougher than those above."
    if 0 < len(whole_names(result)) < len(result.optimum):
        note += " Only the real parameters move; other whole numbers may do better."
    for text in shown:
        points = sorted(result.trade_off[text], key=lambda each: each.value)
        rows = [
            [_number(each.value), _number(each.objective), _differences(result, each.at) or "the same"]
            for each in points
        ]
        title, figure = f"The trade-off with {text}", f"trade_off.{text}"
        found.append(Section(title, header, rows, [note], figure, page_only=len(shown) > 1))
    if len(shown) > 1:
        note = f"A report draws the best objective against each constraint, for up to {_MOST_CURVES}. The JSON has all."
        found.insert(0, Section("Trade-offs", notes=[note]))
    return found


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def _search(result: Optimum) -> Section:
    """Each solver has its own facts, and only those are told."""
    run = result.run
    text = f"From {run.runs} independent searches" if run.get("runs", 1) > 1 else "From one search"
    text += f" of {_count(run.iterations, 'iteration')}" if "iterations" in run else ""
    text += f", which simulated {_count(run.candidates, 'candidate')}" if "candidates" in run else ""
    notes = [f"{text} (method: {run.method})."]
    if len(result.optima) == 1 and (starts := result.optima[0].starts) > 1:
        notes.append(f"{'Both' if starts == 2 else f'All {starts}'} starts led to this point.")
    if "candidates" in run and len(result.optimum) > 1 and not result.optima:
        notes.append("It found nothing better nearby. To look for a better point far away, add --starts 4.")
    return Section("The search", notes=notes, figure="path")


def sections(result: Optimum) -> list[Section]:
    return [
        _decision(result),
        *_constraints(result),
        *_performance(result),
        *_runners_up(result),
        *_optima(result),
        *_trade_offs(result),
        _search(result),
    ]
