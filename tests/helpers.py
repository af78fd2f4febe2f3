"""Models and checks that several test files use."""

from pathlib import Path

import pytest

import jaxpa as pa

ROOT = Path(__file__).parents[1]


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("the public data sets are not beside this checkout")
    return path


def assert_near(estimate, truth, cap, truth_error=0.0):
    """Within four standard errors, of which one may be at most `cap` times the true value."""
    assert 0 < estimate.stderr <= cap * abs(truth), f"{estimate} is too wide"
    assert abs(estimate.mean - truth) <= 4 * (estimate.stderr**2 + truth_error**2) ** 0.5, (
        f"{estimate} misses {truth}"
    )


def codes(result):
    return [warning.code for warning in result.warnings]


def exp(mean):
    return pa.Exponential(mean=mean)


def mmm(load, servers=1, **keys):
    return pa.Queue(arrivals=exp(1.0), service=exp(load * servers), servers=servers, **keys)


def line(times, buffers=None, arrivals=None, **keys):
    buffers = buffers if isinstance(buffers, list) else [buffers] * (len(times) - 1)
    pairs = enumerate(zip(times, [None, *buffers], strict=True))
    return pa.Line(
        stations=[pa.Station(name=f"s{i}", service=t, buffer=b) for i, (t, b) in pairs],
        arrivals=arrivals,
        **keys,
    )


def reentrant(stations="ABAB", rates=(3 / 13,) * 4, arrival=1 / 13, **keys):
    classes = [
        pa.JobClass(
            name=f"c{i}",
            station=station,
            service=pa.Exponential(rate=rate),
            arrivals=None if i else pa.Exponential(rate=arrival),
            next=f"c{i + 1}" if i + 1 < len(stations) else None,
        )
        for i, (station, rate) in enumerate(zip(stations, rates, strict=True))
    ]
    return pa.Network(classes=classes, **keys)


def hedging(h, s=None, up=None, down=None, **keys):
    keys = {"max_rate": 2.0, "demand": 1.0, "holding_cost": 1.0, "backlog_cost": 5.0} | keys
    return pa.Hedging(up=up or exp(10.0), down=down or exp(2.0), hedging_point=h, switch_time=s, **keys)


HEDGING_TIMES = {
    1: (10.0, 2.0),
    2: (pa.Uniform(low=0, high=20), pa.Uniform(low=0, high=4)),
    3: (pa.Normal(mean=10, sd=1, high=20), pa.Normal(mean=2, sd=1, high=4)),
    4: (exp(10.0), exp(2.0)),
}


def repair_shop():
    return pa.MarkovChain(
        initial={"broken": 0},
        events=[
            pa.Event(name="failure", rate=0.5, change={"broken": 1}, when=lambda s: 1 - s["broken"] / 5),
            pa.Event(name="repair", rate=1.0, change={"broken": -1}, when=lambda s: s["broken"] > 0),
        ],
        cost=lambda s: s["broken"],
    )
