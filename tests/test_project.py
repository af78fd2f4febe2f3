"""Projects: the finish date's quantiles, the chance of being late, their gradients, and criticality."""

import numpy as np
import pytest
from helpers import assert_near, codes, exp, line
from scipy import optimize, stats

import jaxpa as pa
from experiments.projects import FORK, fork, project

LATE = "late_probability"


def test_a_small_project_matches_its_closed_form():
    result = pa.estimate(fork(**FORK.values))
    assert list(result.metrics) == ["makespan", "late_probability", *(f"makespan.p{p}" for p in (50, 80, 95))]
    assert_near(result.metrics["makespan"], 2 + (3 + 1.5 - 1) + 1, cap=0.002)
    paths = {name: f"activities.{name}.time.mean" for name in ("dig", "walls", "pipes")}
    exact = {"check": "activities.check.time", "deadline": "deadline"}
    for metric, names in (("late_probability", paths | exact), ("makespan.p80", paths)):
        assert_near(result.metrics[metric], FORK.truth(metric), cap=0.005)
        for name, path in names.items():
            cap = 0.04 if name == "pipes" else 0.02
            assert_near(result.gradients[metric][path], FORK.slope(metric, name), cap)
    assert [result.gradients["makespan.p80"][path].mean for path in exact.values()] == pytest.approx([1, 0])
    assert_near(result.criticality["walls"], 2 / 3, cap=0.005)
    assert not result.warnings
    assert pa.read_json(result.to_json()) == result


def test_a_deadline_that_no_run_misses_and_a_far_quantile_are_called_rare():
    result = pa.estimate(
        fork(**FORK.values | {"deadline": 90.0}), metrics=["late_probability", "makespan.p99.999"]
    )
    late = result.gradients[LATE]["deadline"]
    rare = " ".join(each.message for each in result.warnings if each.code == "rare_event")
    assert "moved late_probability" in rare and "beyond makespan.p99.999" in rare
    assert late.ci[0] < (FORK.truth(LATE, deadline=90.1) - FORK.truth(LATE, deadline=90)) / 0.1 < late.ci[1]


def test_constant_times_are_exact_and_all_tied_paths_are_critical():
    def run(deadline):
        return pa.estimate(
            project(deadline, a=(0.1,), b=(0.2, "a"), c=(0.3,), d=(0.25,), end=(0, "b", "c", "d")),
            parameters=["deadline", "activities.end.time"],
        )

    on_the_day, sooner = run(0.3), run(0.29)
    assert on_the_day.metrics[LATE].mean == 0 and codes(on_the_day) == ["ties"]
    assert sooner.metrics[LATE].mean == 1 and not sooner.warnings
    assert sooner.gradients[LATE]["deadline"].mean == 0
    assert sooner.metrics["makespan.p95"].ci == pytest.approx((0.3, 0.3))
    assert sooner.gradients["makespan.p95"]["activities.end.time"].mean == 1
    assert [each.mean for each in sooner.criticality.values()] == [1, 1, 1, 0, 1]


def test_a_finish_that_has_an_atom():
    def run(deadline, fixed=6.0):
        return pa.estimate(project(deadline, fixed=(fixed,), free=(pa.Uniform(low=0, high=10),)))

    beside = run(6.05)
    assert beside.metrics["makespan.p50"].ci == (6, 6) and not beside.warnings
    assert [each.mean for each in beside.gradients["makespan.p50"].values()] == [1, 0, 0, 0]
    assert_near(beside.gradients["makespan.p80"]["activities.free.time.high"], 0.8, cap=0.002)
    assert_near(beside.gradients[LATE]["deadline"], -0.1, cap=0.04)
    assert beside.gradients[LATE]["activities.fixed.time"].mean == 0
    on_it = run(6.0)
    assert_near(on_it.metrics[LATE], 0.4, cap=0.005)
    for result, metric in ((on_it, "late_probability"), (run(9.0, fixed=5.0), "makespan.p50")):
        assert any(each.code == "ties" and metric in each.message for each in result.warnings)


@pytest.mark.slow
def test_the_chance_of_a_risk_has_its_slopes():
    """With a chance p of 3 more, late is (1 + 3 p) / 8 and P80 is 8.4 + 3 p."""
    delay = pa.Discrete(values=[0, 3], probabilities=[0.7, 0.3])
    path = "activities.risk.time.probabilities.2"  # a weight, which moves p by 0.7
    result = pa.estimate(
        project(9, work=(pa.Uniform(low=2, high=10),), risk=(delay, "work")), parameters=[path]
    )
    assert_near(result.gradients[LATE][path], 0.7 * 3 / 8, cap=0.01)
    assert_near(result.gradients["makespan.p80"][path], 0.7 * 3, cap=0.02)
    assert not result.warnings


@pytest.mark.parametrize(
    ("activities", "message"),
    [
        ({"a": (1, "c"), "b": (1, "a"), "c": (1, "b"), "d": (1,)}, "cycle.*'b' after 'a'"),
        ({"a": (1, "a")}, "cycle.*'a' after 'a'"),
        ({"walls": (1,), "roof": (1, "wals")}, "roof: after: unknown activity 'wals'; did you mean 'walls'"),
        ({"a": (1, 7)}, "must be a list of names"),
        ({"a": (1,), "deadline": -1}, "deadline = -1 must be at least 0"),
    ],
)
def test_a_wrong_plan_is_refused_by_name(activities, message):
    with pytest.raises(pa.InputError, match=message):
        project(**activities)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ('name = "dig"', "'dig' is used twice"),
        ('name = "walls"\nafter = "dig"', "walls: after.*must be a list"),
    ],
)
def test_a_wrong_file_is_refused_by_name(tmp_path, second, message):
    text = f'model = "project"\n[[activities]]\nname = "dig"\ntime = 1\n[[activities]]\ntime = 2\n{second}\n'
    (tmp_path / "plan.toml").write_text(text)
    with pytest.raises(pa.InputError, match=message):
        pa.estimate(pa.load(tmp_path / "plan.toml"))


@pytest.mark.slow
def test_sixty_activities_against_a_plain_longest_path():
    random, size, runs = np.random.default_rng(1), 60, 400_000
    after = [set(random.integers(max(i - 12, 0), i, 3)) if i > 3 else set() for i in range(size)]
    lows, modes, highs = random.uniform(1, 4, (3, size)).cumsum(axis=0)
    times = random.triangular(lows, modes, highs, (runs, size)).T

    def ends(times):
        found = np.empty_like(times)
        for i, earlier in enumerate(after):
            found[i] = times[i] + found[list(earlier)].max(axis=0, initial=0)
        return found.max(axis=0)

    finish = ends(times)
    deadline = float(np.quantile(finish, 0.7).round())
    plan = {
        f"a{i}": (pa.Triangular(low=lows[i], mode=modes[i], high=highs[i]), *(f"a{j}" for j in after[i]))
        for i in random.permutation(size)
    }
    result = pa.estimate(project(deadline, **plan))
    assert_near(result.metrics[LATE], (finish > deadline).mean(), 0.005, truth_error=0.0008)
    for p in (50, 80, 95):
        assert_near(result.metrics[f"makespan.p{p}"], np.percentile(finish, p), 0.001, truth_error=0.015)
    for i, delay in enumerate(np.eye(size)[:, :, None]):
        chance = (ends(times[:, :20_000] + 1e-9 * delay) > finish[:20_000]).mean()
        error = np.sqrt(chance * (1 - chance) / 10_000)
        assert result.criticality[f"a{i}"].mean == pytest.approx(chance, abs=4 * error + 2e-4)
    i = min(range(size), key=lambda i: abs(result.criticality[f"a{i}"].mean - 0.7))
    above, below = (
        ends(np.vstack([times[:i], moved, times[i + 1 :]]))
        for law in [stats.triang((modes[i] - lows[i]) / (highs[i] - lows[i]), lows[i], highs[i] - lows[i])]
        for width in highs[i] - lows[i] + np.array([0.5, -0.5])
        for moved in [stats.triang.ppf(law.cdf(times[i]), (modes[i] - lows[i]) / width, lows[i], width)]
    )
    late, p80 = (
        result.gradients[m][f"activities.a{i}.time.high"] for m in ("late_probability", "makespan.p80")
    )
    truth = (above > deadline).mean() - (below > deadline).mean()
    assert_near(late, truth, cap=0.025, truth_error=np.sqrt(truth / runs))
    assert_near(p80, np.quantile(above, 0.8) - np.quantile(below, 0.8), cap=0.025, truth_error=0.004)
    assert not result.warnings


@pytest.mark.slow
def test_a_graph_with_tokens_and_a_line_give_the_quantiles_of_an_erlang_total():
    graph = pa.EventGraph(
        arcs=[pa.Arc(name="lap", source="a", target="a", time=exp(2.0), tokens=1)], deadline=24
    )
    total, run = stats.gamma(10, scale=2), {"warmup": 0, "length": 10}
    result = pa.estimate(graph, metrics=["late_probability", "makespan.p80"], sampling="antithetic", **run)
    assert_near(result.metrics[LATE], total.sf(24), cap=0.005)
    assert_near(result.gradients[LATE]["deadline"], -total.pdf(24), cap=0.02)
    assert_near(result.gradients[LATE]["arcs.lap.time.mean"], 12 * total.pdf(24), cap=0.02)
    counted = pa.estimate(graph, method="none", **run)
    assert list(counted.metrics) == ["makespan", "cycle_time", LATE]
    assert_near(counted.metrics[LATE], total.sf(24), cap=0.005)
    of_line = pa.estimate(line([exp(2.0)]), metrics=["makespan.p80"], sampling="sobol", **run)
    for found in (result, of_line):
        assert_near(found.metrics["makespan.p80"], total.ppf(0.8), cap=0.002)
        assert_near(next(iter(found.gradients["makespan.p80"].values())), total.ppf(0.8) / 2, cap=0.002)
    with pytest.raises(pa.InputError, match="takes no warmup"):
        pa.estimate(graph, warmup=5, length=10)
    with pytest.raises(pa.InputError, match="belongs to a finite run"):
        pa.estimate(graph, metrics=["makespan.p80"])


@pytest.mark.slow
def test_a_sweep_a_comparison_and_a_search_take_the_chance_of_being_late():
    model = fork(**FORK.values)
    for point in pa.sweep(model, {"deadline": [6, 12]}).points:
        there = FORK._replace(values=FORK.values | point.at)
        assert_near(point.metrics[LATE], there.truth(LATE), cap=0.007)
        assert_near(point.gradients[LATE]["deadline"], there.slope(LATE, "deadline"), cap=0.02)
    comparison = pa.compare(model, parameters=["activities.walls.time.mean", "deadline"])
    assert comparison.verdict.ok and comparison.methods["conditional"].verdict == "agrees"
    assert comparison.methods["ipa"].verdict == "biased"
    best = pa.optimize(
        lambda **values: fork(**FORK.values | values),
        parameters={
            "walls": pa.Parameter(3.0, bounds=(0.5, 6)),
            "deadline": pa.Parameter(9.0, bounds=(5, 30)),
        },
        minimize="40 * late_probability + deadline + 6 / walls",
    )
    truth = optimize.minimize(
        lambda x: 40 * FORK.truth(LATE, walls=x[0], deadline=x[1]) + x[1] + 6 / x[0], [1.8, 10]
    )
    for found, value in zip(best.optimum.values(), truth.x, strict=True):
        assert_near(found, value, cap=0.02)


@pytest.mark.slow
def test_whole_days_with_a_little_noise_and_an_unseen_risk_are_warned_of():
    def warned(sd):
        plan = project(215.0, a=(pa.Poisson(mean=200),), b=(pa.Normal(mean=5, sd=sd), "a"))
        return codes(pa.estimate(plan, metrics=[LATE], parameters=["deadline"]))

    assert (warned(0.3), warned(1.0)) == (["ties"], [])
    risky = project(10.3, a=(pa.Bernoulli(probability=1e-6),), b=(pa.Normal(mean=10, sd=0.3), "a"))
    assert "rare_event" in codes(pa.estimate(risky, method="none"))


@pytest.mark.slow
def test_the_slope_of_a_quantile_of_whole_numbers_is_warned_of():
    whole = line([pa.Poisson(mean=2, shift=1)])
    result = pa.estimate(whole, metrics=["makespan.p80"], warmup=0, length=20, replications=2**15)
    assert "ties" in codes(result)


@pytest.mark.slow
def test_a_search_for_days_saved_is_not_held_back_by_a_small_start():
    def plan(x):
        return project(15.0, a=(pa.Triangular(low=8 - x, mode=10 - x, high=20 - x),))

    start = {"x": pa.Parameter(1e-6, bounds=(0, 7))}
    best = pa.optimize(plan, parameters=start, minimize="100 * late_probability + 2 * x")
    assert_near(best.optimum["x"], 3.8, cap=0.05)  # the chance is (5 - x)² / 120
    blind = pa.estimate(plan, parameters=start, metrics=[LATE], method="finite_difference", replications=4096)
    assert blind.gradients[LATE]["x"].mean == 0 and "rare_event" in codes(blind)
