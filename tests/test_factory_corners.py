"""Corners of plants and networks in which a number could be wrong in silence."""

import pytest
from helpers import assert_near, codes, exp

import jaxpa as pa

FEW = {"replications": 256}


def covers(estimate, truth, cap):
    low, high = estimate.ci
    return low <= truth <= high and estimate.half_width <= cap


@pytest.mark.slow
def test_constant_times_to_failure_and_of_repair_have_derivatives():
    press = pa.Station(name="a", service=exp(1.0), time_to_failure=48.0, repair=12.0)
    knobs = {"stations.a.time_to_failure": 12 / 60**2, "stations.a.repair": -48 / 60**2}
    found = pa.estimate(pa.Line(stations=[press]), metrics=["throughput"], parameters=list(knobs), **FEW)
    for name, slope in knobs.items():
        assert_near(found.gradients["throughput"][name], slope, 0.2)


@pytest.mark.parametrize("form", ["queue", "recursion", "events"])
def test_a_part_that_leaves_makes_room_though_its_time_is_rounded(form):
    station = pa.Station(name="a", service=3.6, servers=3, buffer=0)
    model = pa.Line(stations=[station], arrivals=1.2, cards=9 if form == "events" else None)
    if form == "queue":
        model = pa.Queue(arrivals=1.2, service=3.6, servers=3, capacity=3)
    found = pa.estimate(model, metrics=["loss_probability"], method="none", warmup=0)
    assert found.metrics["loss_probability"].mean == 0


@pytest.mark.slow
@pytest.mark.parametrize("closed", [False, True])
def test_the_warm_up_outlasts_a_crowd_at_the_start(closed):
    first = {"jobs": 1000, "arrivals": None if closed else exp(1.5)}
    classes = [
        pa.JobClass(name="a", station="A", service=exp(1.0), next="b", **first),
        pa.JobClass(name="b", station="B", service=exp(1.1), next="a" if closed else None),
    ]
    found = pa.estimate(pa.Network(classes=classes), metrics=["throughput"], method="none", **FEW)
    assert_near(found.metrics["throughput"], 1 / 1.1 if closed else 1 / 1.5, 0.002)


@pytest.mark.slow
def test_the_warm_up_outlasts_a_slow_station_beside_a_fast_one():
    classes = [
        pa.JobClass(name="fast", station="A", service=exp(0.005), arrivals=exp(0.01)),
        pa.JobClass(name="slow", station="B", service=exp(0.9), arrivals=exp(1.0)),
    ]
    found = pa.estimate(
        pa.Network(classes=classes, policy="fcfs"), metrics=["wip.slow"], method="none", **FEW
    )
    assert_near(found.metrics["wip.slow"], 9.0, 0.08)


def test_two_circuits_keep_apart_and_their_intervals_allow_for_the_last_round():
    classes = [
        pa.JobClass(name=name, station=name, service=time, next=name, jobs=1)
        for name, time in (("a", 1.0), ("b", 3.0))
    ]
    found = pa.estimate(pa.Network(classes=classes), metrics=["sojourn_time", "throughput.b"])
    slopes = found.gradients["throughput.b"]
    assert covers(found.metrics["sojourn_time"], 1.0, 0.001)
    assert covers(slopes["classes.a.service"], 0.0, 0.006) and covers(
        slopes["classes.b.service"], -1 / 9, 0.002
    )


class Delay(pa.kit.EventModel):
    gap: pa.Distribution
    stay: pa.Distribution

    def clocks(self):
        return [pa.kit.Clock(self.gap), pa.kit.Clock(self.stay)]

    def start(self):
        return 0.0

    def running(self, present):
        return 1.0, present

    def fire(self, present, clock, chance):
        return present + (clock == 0) - (clock == 1), {}

    def observe(self, present):
        return {"present": present}

    def metrics(self):
        return {"wip": pa.Ratio("present", "time")}


def test_more_copies_than_a_clock_has_are_warned_of():
    found = pa.estimate(Delay(gap=exp(2.0), stay=exp(1.0)), method="none", warmup=0, replications=64)
    assert codes(found) == ["truncated"]


def test_a_fork_into_two_circuits_is_warned_of():
    loops = [pa.JobClass(name=name, station=name, service=1.0, next=name, jobs=1) for name in "ab"]
    fork = pa.JobClass(name="t", station="t", service=1.0, next={"a": 0.3, "b": 0.7}, jobs=1)
    assert not pa.Network(classes=loops).structure_warnings()
    assert "'t' stays for good" in str(pa.Network(classes=[*loops, fork]).structure_warnings())


def test_the_interval_of_constant_machines_allows_for_their_last_round():
    line = pa.Line(stations=[pa.Station(name="a", service=3.0, servers=7)])
    assert covers(
        pa.estimate(line, metrics=["throughput"], method="none").metrics["throughput"], 7 / 3, 0.002
    )


def test_a_replayed_arrival_finds_room_as_a_customer_leaves():
    queue = pa.Queue(arrivals=pa.Trace(values=[1.2] * 9), service=3.6, servers=3, capacity=3)
    assert pa.estimate(queue, method="none").metrics["loss_probability"].mean == 0


def test_two_constant_streams_have_the_cycle_of_their_beat():
    def longest(gap):
        classes = [
            pa.JobClass(name=f"c{i}", station="A", service=1.0, arrivals=g) for i, g in enumerate((4.0, gap))
        ]
        return max(cycle.steps for cycle in pa.Network(classes=classes).regular_cycles().values())

    # Four events in each gap, and 40,000 gaps until the streams meet again.
    assert (longest(4.0), longest(4.0001)) == pytest.approx((4, 160_000), rel=1e-3)


def test_a_yield_of_exactly_one_is_called_a_corner():
    first = pa.JobClass(name="a", station="A", service=exp(1.0), arrivals=exp(4.0), next={"b": 1.0})
    network = pa.Network(classes=[first, pa.JobClass(name="b", station="B", service=exp(1.0))])
    assert [warning.code for warning in network.structure_warnings()] == ["ties"]


@pytest.mark.slow
def test_a_pure_run_reaches_its_horizon_past_many_clocks(x64):
    job = pa.JobClass(name="a", station="A", service=1.0, arrivals=0.5)
    network = pa.Network(classes=[job], stations=[pa.Workstation(name="A", servers="infinite")])
    assert pa.simulate(network, horizon=3)["completed"] == 4
