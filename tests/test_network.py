import numpy as np
import pytest
from helpers import assert_near, codes, exp, reentrant, repair_shop

import jaxpa as pa
from jaxpa.core import limits
from jaxpa.solvers.chain import Chain

# η, then its derivatives in μ1, λ, μ2, μ3 and μ4, from the chain cut off at 48 jobs.
TABLE = [
    ("ABAB", "fbfs", [4.6882, -20.285, 196.53, -17.933, -12.470, -14.822]),
    ("ABAB", "lbfs", [3.6425, -9.730, 137.39, -10.986, -13.168, -11.912]),
    ("ABBA", "fbfs", [4.7939, -17.851, 201.92, -21.290, -13.534, -14.631]),
    ("ABBA", "lbfs", [3.5434, -10.120, 133.12, -10.691, -10.691, -12.869]),
]


@pytest.mark.parametrize(
    ("stations", "policy", "truth"),
    [pytest.param(*row, marks=[pytest.mark.slow] * (i != 1)) for i, row in enumerate(TABLE)],
)
def test_the_papers_networks_by_simulation(stations, policy, truth):
    result = pa.estimate(
        reentrant(stations, policy=policy), metrics=["wip"], replications=2048, length=50_000
    )
    assert_near(result.metrics["wip"], truth[0], cap=0.003)
    for slope, expected in zip(result.gradients["wip"].values(), truth[1:], strict=True):
        assert_near(slope, expected, cap=0.03)
    assert (result.run["score_memory"], result.warnings) == ("regenerative", [])


@pytest.mark.slow
@pytest.mark.parametrize(("stations", "policy", "truth"), TABLE)
def test_the_papers_networks_by_the_exact_solver(stations, policy, truth, x64):
    found = Chain(reentrant(stations, policy=policy), 48).means(["wip"], np.eye(5))[0]
    np.testing.assert_allclose(found, truth, rtol=6e-5)


def test_the_truncation_error_is_honest():
    """Two stations in series, whose answer is Jackson's."""
    result = pa.estimate(reentrant("AB", (1.2, 1.5), 1.0), method="exact")
    errors = [
        result.metrics["wip"].mean / 7 - 1,
        result.gradients["wip"]["classes.c0.service.rate"].mean / -25 - 1,
    ]
    assert 0 < max(map(abs, errors)) <= result.run["truncation_error"] <= 1e-4


def test_a_large_chain_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "EXACT_STATES", 2000)
    with pytest.raises(pa.InputError, match="over 2,000 states"):
        pa.estimate(reentrant("ABCDEF", (1.0,) * 6, 0.5), method="exact")


def routed(rng, **keys):
    def rate(low, high):
        return pa.Exponential(rate=rng.uniform(low, high))

    classes = [
        pa.JobClass(
            name="a",
            station="A",
            service=rate(2, 3),
            arrivals=rate(0.2, 0.3),
            next={"b": rng.uniform(0.2, 0.5), "c": 0.3},
        ),
        pa.JobClass(name="b", station="B", service=rate(1.5, 2), arrivals=rate(0.1, 0.2), next="c"),
        pa.JobClass(name="c", station="A", service=rate(2, 3), next={"a": rng.uniform(0.1, 0.2)}),
    ]
    return pa.Network(classes=classes, policy=["c", "b", "a"], **keys)


@pytest.mark.parametrize("preemptive", [True, False])
@pytest.mark.slow
def test_random_networks_meet_the_solver_and_the_scaling_identity(preemptive):
    for seed in range(3):
        model = routed(np.random.default_rng(seed), preemptive=preemptive)
        options = {"metrics": ["wip", "sojourn_time.c", "throughput"], "replications": 256, "seed": seed}
        result, exact = (pa.estimate(model, method=method, **options) for method in ("auto", "exact"))
        for found in (result, exact):
            terms = [
                found.parameters[name] * slope.mean
                for name, slope in found.gradients["wip"].items()
                if name.endswith("rate")
            ]
            assert abs(sum(terms)) < 1e-8 * max(terms)
        for metric, value in exact.metrics.items():
            assert_near(result.metrics[metric], value.mean, cap=0.01)
            for name, slope in exact.gradients[metric].items():
                found = result.gradients[metric][name]
                assert (
                    abs(found.mean - slope.mean)
                    < 4 * found.stderr
                    < 0.1 * value.mean / exact.parameters[name]
                )


@pytest.mark.parametrize(
    ("preemptive", "high", "low"),
    [(True, 1 / 0.7, 1 / 0.7 / 0.5), (False, 1 + 0.5 / 0.7, 1 + 0.5 / 0.7 / 0.5)],
)
def test_priorities_meet_cobhams_formulas(preemptive, high, low):
    classes = [
        pa.JobClass(name=n, station="A", service=exp(1), arrivals=pa.Exponential(rate=r))
        for n, r in (("high", 0.3), ("low", 0.2))
    ]
    metrics = pa.estimate(
        pa.Network(classes=classes, policy="fbfs", preemptive=preemptive), method="exact"
    ).metrics
    assert (metrics["sojourn_time.high"].mean, metrics["sojourn_time.low"].mean) == pytest.approx(
        (high, low), rel=1e-4
    )


def test_feedback_meets_its_formula():
    job = pa.JobClass(name="a", station="A", service=exp(1.0), arrivals=exp(4.0), next={"a": 0.5})
    result = pa.estimate(pa.Network(classes=[job]), metrics=["wip"], replications=512)
    assert_near(result.gradients["wip"]["classes.a.next.a"], 0.25 / (0.75 - 0.5) ** 2, cap=0.02)


def test_runs_shorter_than_a_cycle_are_not_biased():
    result = pa.estimate(reentrant("A", (1.0,), 0.7), metrics=["wip"], length=4, replications=2**16)
    assert_near(result.gradients["wip"]["classes.c0.arrivals.rate"], 1 / 0.09, cap=0.04)


def test_a_finite_run_gets_the_gradient_of_that_run():
    result = pa.estimate(reentrant("A", (1.0,), 0.7), metrics=["wip"], warmup=0, length=2, replications=2**16)

    def wip(rate):
        p = rate / (1 + rate)
        return (p + 2 * p * p + (1 - p) * p) / 2

    assert_near(
        result.gradients["wip"]["classes.c0.arrivals.rate"], (wip(0.7001) - wip(0.6999)) / 2e-4, cap=0.01
    )


@pytest.mark.slow
def test_a_network_that_seldom_empties_uses_a_window():
    result = pa.estimate(
        reentrant("ABCDEFGH", (1.0,) * 8, 0.6),
        metrics=["wip"],
        parameters=["classes.c0.arrivals.rate"],
        replications=1024,
        length=40_000,
    )
    assert codes(result) == ["few_cycles"]
    assert result.run["score_memory"].startswith("window")
    assert_near(result.gradients["wip"]["classes.c0.arrivals.rate"], 8 / 0.16, cap=0.04)


@pytest.mark.slow
def test_compare_checks_the_scores_and_shows_the_pathwise_zero():
    result = pa.compare(reentrant("AA", (1.0, 1.0), 0.2), metrics=["wip"], replications=256)
    assert result.max_score_difference < 1e-9
    assert [slope.mean for slope in result.methods["autodiff"]["gradients"]["wip"].values()] == [0, 0, 0]
    assert [result.methods[method]["verdict"] for method in ("autodiff", "likelihood_ratio")] == [
        "biased",
        "agrees",
    ]
    assert "zero" in result.verdict["message"] and "exact" in result.methods


def test_a_users_chain_and_its_potentials():
    def law(repair):
        weights = np.cumprod([1, *(0.5 * (1 - np.arange(5) / 5) / repair)])
        return weights / weights.sum()

    shop, states = repair_shop(), np.arange(6)
    slope = states @ (law(1.0001) - law(0.9999)) / 2e-4
    assert_near(pa.estimate(shop, replications=256).gradients["cost"]["events.repair.rate"], slope, cap=0.02)
    assert pa.estimate(shop, method="exact").gradients["cost"]["events.repair.rate"].mean == pytest.approx(
        slope
    )
    g = np.array([pa.potentials(shop)[n,] for n in states])
    drift = 0.5 * (1 - states / 5) * np.append(np.diff(g), 0) - np.append(0, np.diff(g))
    np.testing.assert_allclose(states + drift / 1.5, states @ law(1))


def test_refusals():
    with pytest.raises(pa.InputError, match="jobs of a can never leave"):
        pa.Network(classes=[pa.JobClass(name="a", station="A", service=exp(1), arrivals=exp(2), next="a")])
    with pytest.raises(pa.InputError, match=r"station 'A' has load 1.2"):
        pa.estimate(reentrant("ABA", (1.0, 1.0, 1.0), 0.6))


@pytest.mark.parametrize("name", ["fired", "renewal", "runs", "steps"])
def test_a_cost_cannot_hide_behind_an_output_of_the_chain(name):
    with pytest.raises(pa.InputError, match=f"cost returns '{name}'"):
        pa.MarkovChain(initial={"broken": 0}, events=repair_shop().events, cost=lambda s: {name: s["broken"]})


@pytest.mark.parametrize("streams", [1, 20])
def test_few_and_many_events_meet_the_formula_of_mm1(streams):
    events = [pa.Event(name=f"in{i}", rate=0.5 / streams, change={"n": 1}) for i in range(streams)]
    events.append(pa.Event(name="out", rate=1.0, change={"n": -1}, when=lambda s: s["n"] > 0))
    queue = pa.MarkovChain(initial={"n": 0}, events=events, cost=lambda s: s["n"])
    result = pa.estimate(queue, parameters=["events.in0.rate"], replications=256, length=20_000)
    assert_near(result.metrics["cost"], 1.0, 0.01)
    assert_near(result.gradients["cost"]["events.in0.rate"], 4.0, 0.05)


@pytest.mark.parametrize("share", [0.0, pytest.param(0.3, marks=pytest.mark.slow)])
def test_differences_keep_a_routing_table_that_sums_to_one(share):
    routes = {"b": share, "c": 1 - share}
    classes = [
        pa.JobClass(name="a", station="A", service=exp(1.0), arrivals=exp(4.0), next=routes),
        pa.JobClass(name="b", station="B", service=exp(2.0)),
        pa.JobClass(name="c", station="C", service=exp(0.4)),
    ]
    asked = {"metrics": ["wip"], "parameters": ["classes.a.next.b"], "method": "finite_difference"}
    found = pa.estimate(pa.Network(classes=classes), replications=1024, **asked)
    # Jackson's stations are M/M/1, and b gains the 1 - share that c loses.
    at_b, at_c = 0.5 / (1 - 0.5 * share) ** 2, 0.1 / (1 - 0.1 * (1 - share)) ** 2
    assert_near(found.gradients["wip"]["classes.a.next.b"], (1 - share) * (at_b - at_c), cap=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 14])
def test_a_chain_has_costs_and_utilizations(size):
    """A tandem of M/M/1 queues at load 0.5, each with one job on average."""
    classes = [
        pa.JobClass(
            name=f"c{i}",
            station=f"s{i}",
            service=exp(1.0),
            arrivals=None if i else exp(2.0),
            next=f"c{i + 1}" if i + 1 < size else None,
            holding_cost=None if i else 3.0,
        )
        for i in range(size)
    ]
    knobs = ["classes.c0.holding_cost", "classes.c0.service.mean"]
    asked = {"metrics": ["cost", "utilization.s0", "throughput.c1"], "parameters": knobs}
    found = pa.estimate(pa.Network(classes=classes), replications=128 * size + 256, **asked)
    assert found.run["unit"] == "transitions"
    for metric, value in zip(asked["metrics"], (size + 2, 0.5, 0.5), strict=True):
        assert_near(found.metrics[metric], value, 0.01)
    assert_near(found.gradients["cost"][knobs[0]], 1.0, 0.02)
    assert_near(found.gradients["cost"][knobs[1]], 6.0, 0.1)
    assert_near(found.gradients["utilization.s0"][knobs[1]], 0.5, 0.1)


def delay(mean, **station):
    job = pa.JobClass(name="a", station="oven", service=pa.Uniform(low=0, high=2 * mean), arrivals=exp(1.0))
    return pa.Network(classes=[job], stations=[pa.Workstation(name="oven", servers="infinite", **station)])


def test_too_little_room_is_refused_or_warned_of():
    with pytest.raises(pa.InputError, match=r"'oven' has 100 jobs .* room = 160"):
        delay(100.0)
    for mean, expected in (1.0, ["truncated"]), (0.05, []):
        found = pa.estimate(delay(mean, room=4), method="none", replications=64, warmup=0)
        assert codes(found) == expected


@pytest.mark.slow
def test_a_queue_longer_than_its_room_warns_and_loses_no_job():
    """Alike but for their names, the classes make one M/M/1 queue at load 0.95."""
    classes = [pa.JobClass(name=name, station="A", service=exp(0.95), arrivals=exp(2.0)) for name in "ab"]
    network = pa.Network(classes=classes, policy="fcfs", stations=[pa.Workstation(name="A", room=52)])
    found = pa.estimate(network, method="none", replications=256, length=50_000)
    assert_near(found.metrics["wip"], 19.0, 0.03)
    assert codes(found) == ["truncated"]


@pytest.mark.parametrize(
    ("job", "stations", "message"),
    [
        ({"next": "a"}, [], r"none has jobs.*'a'"),
        ({"jobs": 2, "next": {"a": 0.9}}, [], "closed, yet jobs leave it from a"),
        ({"arrivals": exp(2)}, [{"name": "B"}], "unknown station 'B'"),
        ({"arrivals": exp(2)}, [{"name": "A", "policy": ["b"]}], "must name each class once: a"),
        ({"arrivals": exp(2)}, [{"name": "A", "servers": "many"}], 'or "infinite"'),
        ({"arrivals": exp(2)}, [{"name": "A", "servers": 5000}], "above the limit of 2,000"),
        ({"arrivals": pa.Trace(values=[1, 2])}, [], "arrivals of a is a trace"),
        ({"arrivals": exp(0.4)}, [{"name": "A", "servers": 2}], r"station 'A' has load 1\.25"),
    ],
)
def test_a_general_network_says_what_is_wrong(job, stations, message):
    with pytest.raises(pa.InputError, match=message):
        classes = [pa.JobClass(name="a", station="A", service=1.0, **job)]
        pa.estimate(pa.Network(classes=classes, stations=[pa.Workstation(**each) for each in stations]))


@pytest.mark.slow
def test_a_run_spans_many_planned_stops_or_warns():
    """A stop of 400 in every 2,000 takes the server from jobs that keep it a tenth busy."""
    work = pa.JobClass(name="work", station="A", service=exp(0.1), arrivals=exp(1.0))
    network = pa.Network(
        classes=[work, pa.JobClass(name="stop", station="A", service=400.0, arrivals=2000.0)]
    )
    asked = {"metrics": ["utilization.A"], "method": "none", "replications": 64}
    found = pa.estimate(network, **asked)
    assert found.metrics["utilization.A"].mean == pytest.approx(0.3, rel=3e-3)
    short = pa.estimate(network, length=10_000, max_warmup=4096, **asked)
    assert ["long and regular" in str(each.warnings) for each in (found, short)] == [False, True]


def test_littles_law_warns_in_a_short_run():
    short, long = (
        pa.estimate(delay(0.05, room=4), method="none", replications=64, warmup=0, length=length)
        for length in (12, 10_000)
    )
    assert (codes(short), codes(long)) == (["unfinished"], [])


def test_the_classes_keep_their_released_attributes():
    assert (pa.Network.unit, pa.Line.unit, list(pa.Line.quantiles)) == (
        "transitions",
        "customers",
        ["sojourn_time"],
    )


@pytest.mark.slow
def test_the_warm_up_outlasts_the_setting_of_many_clocks():
    """An oven that holds 100 jobs on average, whose 160 clocks take as many steps to set."""
    found = pa.estimate(delay(100.0, room=160), metrics=["wip"], method="none", replications=256)
    assert_near(found.metrics["wip"], 100.0, 0.002)


def test_a_rare_route_is_foreseen_and_a_quick_class_makes_nothing_rare():
    def rarest_in(chance):
        first = pa.JobClass(name="a", station="A", service=1e-6, arrivals=exp(1.0), next={"b": chance})
        network = pa.Network(classes=[first, pa.JobClass(name="b", station="B", service=0.5)])
        return min(network.rare_chances().items(), key=lambda item: item[1])

    assert rarest_in(1e-6)[1] == pytest.approx(1e-6, rel=1e-3)
    assert rarest_in(0.5) == ("a long gap before a", pytest.approx(1 / 6 / 1.5))
