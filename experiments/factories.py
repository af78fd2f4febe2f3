"""Factories whose answers are known, run with default options: every value and derivative against the truth.

An estimate passes if it is within four standard errors of the truth, and that error is under 1% of a value, 2% of a
derivative, or 5% of a derivative whose path jumps. The cap spares a derivative whose effect (times its parameter) is
under a tenth of the metric's largest. The truths come from closed forms and solved chains, to six digits.
"""

import functools

import jaxpa as pa
from jaxpa.core.traits import traits

from .common import exp
from .truths import Case, main


def erlang(mean: float) -> pa.Distribution:
    return pa.Erlang(phases=2, mean=mean)


def several_machines(m1: float, m2: float, m3: float) -> pa.Line:
    return pa.Line(
        stations=(
            pa.Station(name="first", service=exp(m1), servers=2),
            pa.Station(name="second", service=exp(m2), servers=3, buffer=1),
            pa.Station(name="third", service=exp(m3), buffer=2),
        )
    )


def scrap(m1: float, m2: float, m3: float, s1: float, s2: float) -> pa.Line:
    return pa.Line(
        stations=(
            pa.Station(name="first", service=exp(m1), scrap=s1),
            pa.Station(name="second", service=exp(m2), scrap=s2, buffer=2),
            pa.Station(name="third", service=exp(m3), buffer=1),
        )
    )


def unreliable(
    failures: str,
    m1: float,
    repair1: float,
    m2: float = 0.9,
    up1: float = 100.0,
    up2: float = 50.0,
    repair2: float = 10.0,
) -> pa.Line:
    machine = functools.partial(pa.Station, failures=failures)
    return pa.Line(
        stations=(
            machine(name="first", service=exp(m1), time_to_failure=exp(up1), repair=exp(repair1)),
            machine(name="second", service=exp(m2), time_to_failure=exp(up2), repair=exp(repair2), buffer=8),
        )
    )


def conwip(cards: int, m1: float, m2: float, m3: float, m4: float) -> pa.Line:
    """Hopp and Spearman's Penny Fab Two."""
    sizes = enumerate(zip((m1, m2, m3, m4), (1, 2, 6, 2), strict=True), 1)
    return pa.Line(
        stations=tuple(pa.Station(name=f"s{i}", service=exp(mean), servers=n) for i, (mean, n) in sizes),
        cards=cards,
    )


def closed_network(m1: float, m2: float, m3: float) -> pa.Network:
    return pa.Network(
        classes=(
            pa.JobClass(name="first", station="A", service=erlang(m1), next="second", jobs=6),
            pa.JobClass(name="second", station="B", service=erlang(m2), next="third"),
            pa.JobClass(name="third", station="A", service=erlang(m3), next="first"),
        ),
        stations=(pa.Workstation(name="A", servers=2),),
        policy="fcfs",
    )


def rework(rate: float, m1: float, m2: float, chance: float) -> pa.Network:
    return pa.Network(
        classes=(
            pa.JobClass(
                name="make", station="A", service=exp(m1), arrivals=pa.Exponential(rate=rate), next="test"
            ),
            pa.JobClass(name="test", station="B", service=exp(m2), next={"make": chance}),
        ),
        stations=(pa.Workstation(name="A", servers=2),),
    )


def priorities(preemptive: bool, rate1: float, rate2: float, m1: float, m2: float) -> pa.Network:
    return pa.Network(
        classes=(
            pa.JobClass(name="high", station="A", service=erlang(m1), arrivals=pa.Exponential(rate=rate1)),
            pa.JobClass(name="low", station="A", service=exp(m2), arrivals=pa.Exponential(rate=rate2)),
        ),
        policy="fbfs",
        preemptive=preemptive,
    )


_PENNY_FAB = {"m1": 2.0, "m2": 5.0, "m3": 10.0, "m4": 3.0}
_TWO_CLASSES = {"rate1": 0.4, "rate2": 0.2, "m1": 1.0, "m2": 2.0}
CASES = {
    "several machines": Case(
        several_machines,
        {"m1": 2.0, "m2": 3.0, "m3": 0.9},
        {
            "throughput": (0.778615, -0.144405, -0.112433, -0.169453),
            "wip": (6.56875, -1.46295, 0.0896857, 2.95205),
            "blocked.first": (0.221385, -0.244903, 0.112433, 0.169453),
        },
    ),
    "scrap": Case(
        scrap,
        {"m1": 0.8, "m2": 1.0, "m3": 1.1, "s1": 0.1, "s2": 0.2},
        {
            "throughput": (0.597399, -0.166254, -0.2772, -0.170177, -0.147781, -0.531275),
            "scrap_rate": (0.232322, -0.0646543, -0.1078, -0.0661801, 0.864441, 0.830543),
        },
    ),
    "failures while working": Case(
        functools.partial(unreliable, "working"),
        {"m1": 1.0, "m2": 0.9, "up1": 100.0, "up2": 50.0, "repair1": 10.0, "repair2": 10.0},
        {"throughput": (0.775542, -0.425567, -0.368431, 0.000524052, 0.00175978, -0.00571829, -0.0101599)},
    ),
    "failures by the clock": Case(
        functools.partial(unreliable, "clock"),
        {"m1": 1.0, "repair1": 10.0},
        {"throughput": (0.759485, -0.425797, -0.00644649)},
    ),
    "4 cards": Case(
        functools.partial(conwip, 4),
        _PENNY_FAB,
        {"throughput": (0.188183, -0.0146233, -0.0103799, -0.00803918, -0.00888183)},
    ),
    "12 cards": Case(
        functools.partial(conwip, 12),
        _PENNY_FAB,
        {
            "throughput": (0.363227, -0.0363684, -0.0427481, -0.00494954, -0.00908468),
            "sojourn_time": (33.0372, 3.30788, 3.88814, 0.450184, 0.826294),
        },
    ),
    "closed network": Case(
        closed_network,
        {"m1": 0.4, "m2": 1.0, "m3": 1.6},
        {
            "throughput": (0.871202, -0.169246, -0.420391, -0.239446),
            "wip.second": (2.80923, -2.0762, 3.94516, -1.94667),
        },
    ),
    "rework": Case(
        rework,
        {"rate": 1.0, "m1": 1.2, "m2": 0.5, "chance": 0.2},
        {"wip": (5.09524, 16.6893, 10.2041, 8.88889, 20.8617)},
    ),
    "priorities": Case(
        functools.partial(priorities, False),
        _TWO_CLASSES,
        {
            "sojourn_time.high": (2.83333, 4.30556, 6.66667, 3.22222, 1.33333),
            "sojourn_time.low": (11.1667, 67.3611, 125, 29.4444, 16.8333),
        },
    ),
    "preemption": Case(
        functools.partial(priorities, True),
        _TWO_CLASSES,
        {
            "sojourn_time.high": (1.5, 2.08333, 0, 2.33333, 0),
            "sojourn_time.low": (12.5, 72.9167, 125, 31.6667, 17.5),
        },
    ),
}


def _cap(metric: str, slope: pa.Estimate) -> float:
    return 0.02 if traits(slope.method).pathwise else 0.05


if __name__ == "__main__":
    main(__doc__, CASES, _cap)
