"""What the report says of lines and networks: the bottleneck, the shares of time, and the words of the ranking."""

import dataclasses

import pytest
from helpers import exp, line, reentrant

import jaxpa as pa
from jaxpa.analysis.bottleneck import bottleneck
from jaxpa.analysis.plan import Plan
from jaxpa.analysis.settings import Settings
from jaxpa.analysis.study import as_study
from jaxpa.core.precision import enable_x64
from jaxpa.estimators.methods import EXACT
from jaxpa.report.sections import ranked_metrics
from jaxpa.report.text import as_text


def pair(scrap=0.1, uptime=4.0, **keys):
    """The second machine works less than the first, but with its repairs takes longer."""
    first = pa.Station(name="cut", service=exp(1.0))
    second = pa.Station(
        name="weld", service=exp(0.9), buffer=1, scrap=scrap, time_to_failure=exp(uptime), repair=exp(2.0)
    )
    return pa.Line(stations=[first, second], **keys)


@pytest.fixture(scope="module")
def solved():
    return pa.estimate(pair(), method="exact")


def test_downtime_counts_towards_the_bottleneck(solved):
    metrics = {name: value.mean for name, value in solved.metrics.items()}
    assert metrics["utilization.cut"] > metrics["utilization.weld"]
    share = metrics["throughput"] / 0.9 * 0.9 * (1 + 2 / 4)  # parts started, times work and repairs for each
    assert solved.run.bottleneck == {"weld": pytest.approx(share)}
    text = as_text(pa.read_json(solved.to_json()))
    assert f"The bottleneck is weld, which is working or down {share:.1%} of the time.\n" in text
    assert ["station", "working", "(utilization)", "down", "blocked", "starved"] in map(
        str.split, text.splitlines()
    )


def test_the_ranking_moves_each_new_knob_the_way_that_its_words_say(solved):
    effects, before = solved.effects["throughput"], solved.metrics["throughput"].mean
    longer = pa.estimate(pair(uptime=4.04), method="exact", metrics=["throughput"], parameters=[])
    gain = 100 * (longer.metrics["throughput"].mean / before - 1)
    assert effects["1% longer between failures at weld"].mean == pytest.approx(gain, rel=0.02)
    assert effects["1% less scrap at weld"].mean == pytest.approx(0.1 / 0.9)
    assert effects["1% faster repair at weld"].mean > 0


@pytest.mark.slow
def test_a_parameter_is_named_by_its_knob_only_if_it_scales_it():
    def effects(build):
        return pa.estimate(build, parameters={"x": 0.1}, method="exact").effects["throughput"]

    assert effects(lambda x: pair(scrap=x))["1% less scrap at weld"].mean == pytest.approx(0.1 / 0.9)
    assert effects(lambda x: pair(scrap=0.2 - x))["1% more x"].mean == pytest.approx(0.1 / 0.9)


def test_a_network_has_words_for_routes_and_holding_costs():
    classes = [
        pa.JobClass(name="make", station="A", service=exp(0.4), arrivals=exp(1.0), next={"mend": 0.2}),
        pa.JobClass(name="mend", station="B", service=exp(2.5), holding_cost=3.0),
    ]
    result = pa.estimate(pa.Network(classes=classes, policy="fcfs"), method="exact")
    effects, cost = result.effects["cost"], 0.4 / 0.6 + 3 * 1  # the loads are 0.4 and 0.5
    assert effects["1% lower holding cost at mend"].mean == pytest.approx(-3 / cost)
    assert effects["1% higher chance of going from make to mend"].mean == pytest.approx(3 * 2 / cost)
    assert result.run.bottleneck == {"B": pytest.approx(0.5)}


def places(model, metrics=None, **options):
    with enable_x64(True):
        return bottleneck(Plan.of(as_study(model).point(), Settings(**options), None, EXACT), metrics or {})


def working(*shares, error=0.001):
    return {
        f"utilization.s{i}": pa.Estimate(share, error / 2, (share - error, share + error))
        for i, share in enumerate(shares)
    }


def test_stations_within_the_error_of_the_bottleneck_are_named_with_it():
    three = line([exp(1.0)] * 3, 1)
    assert list(places(three, working(0.7, 0.801, 0.8))) == ["s1", "s2"]
    assert list(places(three, working(0.7, 0.801, 0.8, error=0.0005))) == ["s1"]


def test_a_station_that_only_fills_an_unlimited_buffer_is_not_put_first():
    three = line([exp(0.5), exp(1.0), exp(0.5)])
    assert list(places(three, working(1.0, 0.999, 0.5, error=1e-5))) == ["s1", "s0"]
    assert list(places(three, working(1.0, 0.97, 0.5), warmup=0)) == ["s0", "s1"]


def test_the_busiest_of_some_stations_is_no_bottleneck():
    assert places(line([exp(1.0)] * 3, 1), working(0.7, 0.8)) == {}


def test_a_network_that_measures_no_shares_is_judged_by_its_loads():
    assert places(reentrant(rates=(0.5, 0.25, 0.5, 0.25), arrival=0.1)) == {"B": pytest.approx(0.8)}


def headlines(model):
    return [name for name, label in model.metric_labels().items() if label.headline]


def test_the_headline_is_what_the_system_is_judged_by():
    times = [exp(1.0), exp(0.8)]
    assert headlines(line(times, cards=3))[0] == "throughput"
    assert "sojourn_time" not in headlines(line(times, cards=3))
    assert headlines(line(times, arrivals=exp(2.0), cards=3))[0] != "throughput"
    loop = [
        pa.JobClass(name="out", station="A", service=exp(1.0), next="back", jobs=2),
        pa.JobClass(name="back", station="B", service=exp(1.0), next="out"),
    ]
    assert headlines(pa.Network(classes=loop))[0] == "throughput"
    assert {headlines(model.as_timed())[0] for model in (line(times), reentrant())} == {"completed"}


def test_a_long_line_stays_short_to_read(solved, tmp_path):
    names, one = [f"s{i}" for i in range(30)], pa.Estimate(0.25, 0.001, (0.248, 0.252))
    model = pa.Line(stations=[pa.Station(name=name, service=exp(1.0), servers=2) for name in names], cards=90)
    labels, knobs = model.metric_labels(), {f"{name}.{i}": 1.0 + i for name in names for i in range(3)}
    result = dataclasses.replace(
        solved,
        metrics=dict.fromkeys(labels, one),
        gradients={metric: dict.fromkeys(knobs, one) for metric in labels},
        parameters=knobs,
        labels=labels,
    )
    lines = as_text(result).splitlines()
    assert len(lines) < 180 and max(map(len, lines)) <= 120
    assert sum(line.startswith("s29 ") for line in lines) == 2  # its shares, and its parts and waits
    assert all(
        line.split()[1].endswith(".2") for line in lines if line.startswith("throughput ") and " s" in line
    )
    pa.write_report(result, tmp_path / "long.html")
    assert ranked_metrics(result) == ["throughput"] and "By station" in (tmp_path / "long.html").read_text()
