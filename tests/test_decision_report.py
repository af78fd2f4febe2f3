"""What the terminal and the page say of a decision."""

import dataclasses
import re

import pytest
from decisions_by_hand import TARGET, about, day, staffing
from helpers import ROOT
from test_cli import figures_in

import jaxpa as pa
from jaxpa.core.errors import Notice
from jaxpa.report.text import as_text


def cells(result):
    """Each line of the text, in its columns."""
    return [re.split(r" {2,}", line.strip()) for line in as_text(result).splitlines()]


def target(value, met=True, multiplier=None, meaning=""):
    return {TARGET: {"value": value, "limit": 0.8, "met": met, "multiplier": multiplier, "meaning": meaning}}


def test_a_whole_decision_is_told_before_and_after():
    best = staffing()
    lines = cells(best)
    assert ["agents", "60", "46", "-14"] in lines
    assert ["The objective is better than at the start by 14 (23%)."] in lines
    assert [TARGET, "0.8176 ± 0.0020", "0.8", "yes"] in lines
    assert ["agents = 45 (-1)", "-1", "misses a constraint"] in lines
    assert not re.search("independent|multiplier|misses service_level", as_text(best))


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints": target(about(0.6, 0.01), met=False)},
        {"warnings": [Notice("infeasible", "no point meets them")]},
    ],
    ids=["missed", "warned"],
)
def test_an_infeasible_answer_is_never_called_best(changes):
    text = as_text(staffing(**changes))
    assert "is not a solution" in text
    assert not re.search("optimum|better", text, re.IGNORECASE)


def test_nor_is_it_on_its_page(tmp_path):
    pa.write_report(staffing(constraints=target(about(0.6, 0.01), met=False)), page := tmp_path / "page.html")
    assert "<h1>No setting was found" in page.read_text() and "<td>NO<" in page.read_text()
    figures = figures_in(page)
    assert len(figures) == 3 and not any("optimum" in each for each in figures)


@pytest.mark.parametrize("level", [about(0.801, 0.002), about(0.797, 0.002)], ids=["covers", "just under"])
def test_a_constraint_at_its_limit_is_met_within_noise_and_has_a_price(level):
    best = staffing(
        metrics={"service_level": level}, constraints=target(level, True, about(9, 1), "It costs 9.")
    )
    assert [TARGET, str(level), "0.8", "yes, within noise", "9.0 ± 1.0"] in cells(best)
    assert ["It costs 9."] in cells(best)


def start(agents, objective, level):
    return {
        "values": {"agents": agents},
        "objective": objective,
        "metrics": {"service_level": about(level, 0.01)},
        "note": "",
    }


@pytest.mark.parametrize(
    ("start", "gain", "words"),
    [
        (start(40, about(40, 0), 0.5), about(-6, 0), f"{TARGET}.\nThe objective is worse than at the start by 6 (15%)"),
        (start(47, about(46.1, 1), 0.9), about(0.1, 0.2), "cannot be told from the start's: the gain is 0.10 ± 0.20"),
        (start(47, about(0.1, 1), 0.9), about(3, 0.2), "by 3.00 ± 0.20.\n"),
        (start(46, about(46, 0), 0.82), about(0, 0), "nothing better than its start"),
        ({"values": {"agents": 30}, "objective": None, "metrics": {}, "note": "Unstable."}, None, "Unstable."),
    ],
)  # fmt: skip
def test_the_gain_in_words(start, gain, words):
    assert words in as_text(staffing(start=start, gain=gain))


@pytest.mark.parametrize(
    ("goal", "difference", "feasible", "tied", "verdict"),
    [
        ("minimize", about(1, 0.1), True, False, "worse"),
        ("maximize", about(-1, 0.1), True, False, "worse"),
        ("maximize", about(-0.1, 0.2), True, True, "cannot be told apart"),
        ("minimize", about(0, 0), True, True, "as good"),
        ("minimize", about(-1, 0), None, False, "too close to a limit to call"),
    ],
)
def test_a_runner_up_gets_a_verdict(goal, difference, feasible, tied, verdict):
    rival = {"values": {"agents": 45}, "difference": difference, "feasible": feasible, "tied": tied}
    best = staffing(runners_up=[rival], trade_off={}, run={**staffing().run, "goal": goal})
    assert [line[-1] for line in cells(best) if line[0] == "agents = 45 (-1)"] == [verdict]


def test_several_optima_are_listed():
    optima = [
        {
            "values": {"agents": x},
            "objective": about(x, 0),
            "difference": about(x - 46, 0),
            "starts": starts,
            "feasible": x == 46,
        }
        for x, starts in ((46, 3), (40, 1))
    ]
    lines = cells(staffing(optima=optima))
    assert ["the optimum", "46", "0", "3 of 4", "yes"] in lines
    assert ["agents = 40 (-6)", "40", "-6", "1 of 4", "NO"] in lines
    assert ["All 3 starts led to this point."] in cells(staffing(optima=optima[:1]))


def test_a_day_of_24_periods_stays_short_and_its_names_stay_text(tmp_path):
    names = ["<script>$x^$", "\x1b[2J", *(f"staff_{hour}" for hour in range(22))]
    best = day(names)
    text = as_text(best)
    assert len(text.splitlines()) < 80 and max(map(len, text.splitlines())) <= 120 and "\x1b" not in text
    assert "<script>$x^$ = 10 (+1), \\x1b[2J = 8 (-1)  " in text  # a runner-up shows only how it differs
    pa.write_report(best, page := tmp_path / "day.html")
    assert [all(name in each for name in (names[0], names[-1])) for each in figures_in(page)] == [True, True]


def test_parameters_of_unlike_size_get_axes_of_their_own():
    values = {"agents": 46.0, "rate": 30.0, "share": 0.02, "scrap": 0.03}
    best = dataclasses.replace(
        staffing(),
        optimum={name: about(x, 0) for name, x in values.items()},
        start={"values": values, "objective": None, "metrics": {}},
        history={
            "iterations": [0],
            "parameters": {"agents": [[46]]},
        },  # a mixed search follows its whole numbers
    )
    groups = [[each.get_text() for each in axes.get_xticklabels()] for axes in pa.plot(best)["decision"].axes]
    assert groups == [["agents"], ["rate"], ["share", "scrap"]]


def test_a_result_of_the_first_release_is_still_shown():
    old = pa.read_json((ROOT / "tests/release/results/optimize.json").read_text("utf-8"))
    assert "From 4 independent searches of 40 iterations" in as_text(old) and "start" not in as_text(old)
    assert list(pa.plot(old)) == ["path"]
