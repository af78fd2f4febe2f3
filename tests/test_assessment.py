"""What `optimize` says of an answer. Most answers are made by hand, on M/M/1 with a sojourn time of 1 / (mu - 1)."""

import dataclasses
import math

import pytest
from helpers import assert_near, codes, exp, line

import jaxpa as pa
from jaxpa.analysis.settings import Settings
from jaxpa.core.precision import enable_x64
from jaxpa.engine.runner import Runner
from jaxpa.optimization.assessment import assess
from jaxpa.optimization.found import Found
from jaxpa.optimization.goals import Goals
from jaxpa.optimization.measured import Gauge
from jaxpa.optimization.starts import best_of_starts, spread


@pytest.fixture(autouse=True)
def in_64_bits():
    with enable_x64(True):
        yield


def queue(values):
    return pa.Queue(arrivals=exp(1.0), service=pa.Exponential(rate=values["mu"]), wait_limit=1.0)


def gauge(start=3.0, others=None, **keys):
    keys = keys if "maximize" in keys else {"minimize": "sojourn_time + mu"} | keys
    study = pa.Study(queue, {"mu": pa.Parameter(start, (0.2, 9)), **(others or {})}, **keys)
    return Gauge(
        study,
        Goals(study),
        ["sojourn_time", "late_probability"],
        Settings(replications=512),
        Runner(threads=1),
    )


def answer(mu, error=0.0, began=3.0, **keys):
    optimum = {"mu": pa.Estimate(mu, error, (mu - 2 * error, mu + 2 * error))}
    history = {"iterations": [], "parameters": {}}
    return Found(optimum=optimum, start={"mu": began}, history=history, facts={"simulated": 10}, **keys)


@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
def test_the_gain_is_far_sharper_than_either_objective(goal, sign):
    best = assess(gauge(2.05, **{goal: f"{sign} * (sojourn_time + mu)"}), answer(2.0, began=2.05))
    assert_near(best.start.objective, sign * (1 / 1.05 + 2.05), cap=0.001)
    assert_near(best.gain, 1 / 1.05 + 2.05 - 3, cap=0.06)
    assert best.gain.stderr < best.objective.stderr / 5
    assert (best.start.at, best.start.note, best.warnings) == ({"mu": 2.05}, "", [])
    assert pa.read_json(best.to_json()) == best


def test_a_loaded_start_gets_its_own_warm_up_and_leaves_the_optimums_figures_alone(compilations):
    usual, loaded = assess(gauge(), answer(2.0)), gauge(1.15)
    before = compilations()
    best = assess(loaded, answer(2.0, began=1.15))
    assert compilations() - before <= 1  # the objective's own derivative
    assert_near(best.start.metrics["sojourn_time"], 1 / 0.15, cap=0.01)
    assert_near(best.gain, 1 / 0.15 + 1.15 - 3, cap=0.015)
    assert (best.objective, best.run["warmup"]) == (usual.objective, usual.run["warmup"])


@pytest.mark.parametrize(
    ("start", "words"), [(0.5, "is unstable"), (1.002, "had not settled after 8,192 steps")]
)
def test_a_start_with_no_steady_state_in_reach_has_no_gain(start, words):
    best = assess(gauge(start), answer(2.0, began=1.25))
    assert (best.start.objective, best.start.metrics, best.gain, best.warnings) == (None, {}, None, [])
    assert words in best.start.note and "began with mu = 1.25" in best.start.note


def test_doubts_about_the_start_alone_go_in_its_note():
    finite = dataclasses.replace(gauge(0.5), settings=Settings(replications=512, warmup=0, length=2000))
    best = assess(finite, answer(2.0, began=0.5))
    assert "hold for this length of run only" in best.start.note and not best.warnings
    assert_near(best.start.metrics["sojourn_time"], 1003.5, cap=0.004, truth_error=1)


def test_a_constraint_is_missed_only_beyond_its_noise_and_the_optimums():
    target = "sojourn_time <= 1"
    on, off, vague = (
        assess(gauge(constraints=[target]), each) for each in (answer(2.0), answer(1.98), answer(1.98, 0.015))
    )
    assert [each.constraints[target].met for each in (on, off, vague)] == [True, False, True]
    assert [codes(each) for each in (on, off, vague)] == [[], ["infeasible"], []]
    assert_near(off.constraints[target].value, 1 / 0.98, cap=0.003)
    assert "is missed by 0.02" in off.constraints[target].meaning


@pytest.mark.parametrize(
    ("text", "value", "limit", "met"),
    [
        ("3 <= 2 * sojourn_time + mu", 4, 3, True),
        ("0.5 <= sojourn_time <= 1.1", 1, 1.1, True),
        ("1.2 <= sojourn_time <= 5", 1, 1.2, False),
        ("sojourn_time == 1.1", 1, 1.1, False),
        ("sojourn_time <= 4 * late_probability", 1 - 2 / math.e, 0, False),
        ("7 >= 3 * mu", 6, 7, True),
        ("mu == 2.5", 2, 2.5, False),
    ],
)
def test_the_value_and_the_limit_of_each_form_of_constraint(text, value, limit, met):
    found = assess(gauge(2.0, constraints=[text]), answer(2.0, began=2.0)).constraints[text]
    assert abs(found.value.mean - value) <= 4 * found.value.stderr < 0.01
    assert (found.limit, found.met) == (limit, met)


@pytest.mark.parametrize(
    ("text", "multiplier", "words"),
    [
        (
            "late_probability <= 0.184",
            8,
            "lowering the limit of {} raises the objective by 0.08 for each percentage",
        ),
        ("sojourn_time >= 1", 3, "raising the limit of {} raises the objective by 3 for each unit"),
        ("mu == 2", -3, "raising the limit of {} raises the objective by 3 for each unit"),
        ("2 == mu", -3, "lowering the limit of {} raises the objective by 3 for each unit"),
        ("sojourn_time <= 2", 0, "{} does not bind"),
    ],
)
def test_a_multiplier_in_words(text, multiplier, words):
    given = {text: pa.Estimate.exactly(multiplier)} if multiplier else {}
    found = assess(gauge(2.0, constraints=[text]), answer(2.0, began=2.0, multipliers=given)).constraints[
        text
    ]
    assert found.multiplier.mean == abs(multiplier) and words.format(text) in found.meaning


def test_a_miss_that_only_the_search_could_see_is_still_a_miss():
    text = "sojourn_time <= 0.9999"
    asked = gauge(2.0, constraints=[text])
    met = [assess(asked, answer(2.0, missed=missed)).constraints[text].met for missed in ([], [text])]
    assert met == [True, False]


def test_a_cost_with_no_metric_is_as_uncertain_as_the_target_that_sets_it():
    target = "sojourn_time <= 1"
    priced = answer(2.003, 0.002, multipliers={target: pa.Estimate.exactly(1)})
    best = assess(gauge(minimize="mu", constraints=[target]), priced)
    assert_near(best.objective, 2, cap=0.003)
    assert_near(best.gain, 1, cap=0.006)


def test_starts_are_spread_feasible_stable_and_whole_where_they_must_be():
    others = {"n": pa.Parameter(1, (0, 10), integer=True), "m": pa.Parameter(9, (0, math.inf), integer=True)}
    starts = spread(gauge(others=others, constraints=["n + m == 10"]), {"mu": 3.0, "n": 1, "m": 9}, 6)
    assert len(starts) == 6
    assert all(1 < each["mu"] < 9 and each["n"] % 1 == 0 and each["n"] + each["m"] == 10 for each in starts)
    assert max(each["mu"] for each in starts) > 7 and max(each["n"] for each in starts) > 5


def two_valleys(low, high, **keys):
    """The best of five searches, each of which ends at the answer on its side of 4.5."""
    asked = gauge(**keys)

    def solve(study):
        return low if study.parameters["mu"].value < 4.5 else high

    return best_of_starts(asked, solve, low, 5)


def test_the_best_of_several_answers_is_feasible_first():
    free = two_valleys(answer(2.0), answer(6.0), minimize="sojourn_time + mu / 10")
    assert [each.at["mu"] for each in free.optima] == [6, 2] and codes(free) == ["several_optima"]
    assert_near(free.optima[1].difference, 0.4, cap=0.01)
    assert (sum(each.starts for each in free.optima), free.facts["simulated"]) == (5, 50)
    held = two_valleys(answer(2.0), answer(6.0), constraints=["sojourn_time <= 0.5"])
    assert [(each.at["mu"], each.feasible) for each in held.optima] == [(6, True), (2, False)] and not codes(
        held
    )
    agreed = two_valleys(answer(2.0, 0.01), answer(2.04, 0.01))
    assert [each.starts for each in agreed.optima] == [5] and not codes(agreed)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"starts": 0}, "starts"), ({"starts": 2.5}, "starts"), ({"metrics": ["makespan"]}, "finite run")],
)
def test_what_would_fail_later_is_refused_before_the_search(keys, words):
    def build(mu):
        return line([pa.Exponential(rate=mu)], arrivals=exp(1.0))

    with pytest.raises(pa.InputError, match=words):
        pa.optimize(build, parameters={"mu": 0.5}, minimize="sojourn_time + mu", **keys)


@pytest.mark.slow
def test_several_starts_find_the_deeper_of_two_valleys():
    """The exact objective has its minima at 3.05565 and 6.00878, where it is 0.49318 and 0.19982."""
    study = gauge(minimize="sojourn_time + (mu - 3)**2 * (mu - 6)**2 / 4").study
    best = pa.optimize(study, starts=2, replications=256, threads=1)
    assert best.optimum["mu"].mean == pytest.approx(6.00878, rel=0.001) and codes(best) == ["several_optima"]
    assert [each.at["mu"] for each in best.optima] == pytest.approx([6.00878, 3.05565], rel=0.002)
    assert_near(best.optima[1].difference, 0.49318 - 0.19982, cap=0.005)
    assert_near(best.gain, 0.5 - 0.19982, cap=0.005)
    assert pa.read_json(best.to_json()) == best


@pytest.mark.slow
def test_the_multipliers_of_linear_constraints_are_the_closed_forms():
    """With a held at 2.5 by its bound, b is 2 and the sojourn time is 1 / 1.5 + 1 / (b - 1)."""

    def plant(a, b):
        return line([pa.Exponential(rate=a), pa.Exponential(rate=b)], arrivals=exp(1.0))

    rates = {"a": pa.Parameter(2.0, (1.2, 2.5)), "b": pa.Parameter(2.0, (1.2, 9))}
    budget, slack = "10.5 == a + 4 * b", "a + b <= 20"
    best = pa.optimize(
        plant,
        parameters=rates,
        minimize="sojourn_time",
        constraints=[budget, slack],
        replications=256,
        threads=1,
    )
    assert_near(best.constraints[budget].multiplier, 0.25, cap=0.005)
    assert "lowering the limit" in best.constraints[budget].meaning
    assert best.constraints[slack].multiplier.mean == 0
