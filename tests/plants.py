"""Plants with known answers, and random ones."""

import numpy as np
from helpers import exp

import jaxpa as pa


def plant(*stations, **keys):
    """Each station is a dict of its fields, in which a number for a time is the mean of an exponential one."""
    times = ("service", "time_to_failure", "repair")

    def station(name, fields):
        drawn = {k: exp(v) for k, v in fields.items() if k in times and not isinstance(v, pa.Distribution)}
        return pa.Station(name=name, **fields | drawn)

    return pa.Line(stations=[station(f"s{j + 1}", fields) for j, fields in enumerate(stations)], **keys)


def several_machines(m1=2.0, m2=3.0, m3=0.9):
    return plant(
        {"service": m1, "servers": 2},
        {"service": m2, "servers": 3, "buffer": 1},
        {"service": m3, "buffer": 2},
    )


def with_scrap(m1=0.8, m2=1.0, m3=1.1, s1=0.1, s2=0.2):
    return plant(
        {"service": m1, "scrap": s1}, {"service": m2, "scrap": s2, "buffer": 2}, {"service": m3, "buffer": 1}
    )


def unreliable(failures, m1=1.0, m2=0.9, up1=100.0, up2=50.0, rep1=10.0, rep2=10.0):
    return plant(
        {"service": m1, "time_to_failure": up1, "repair": rep1, "failures": failures},
        {"service": m2, "time_to_failure": up2, "repair": rep2, "failures": failures, "buffer": 8},
    )


def penny_fab(cards, m1=2.0, m2=5.0, m3=10.0, m4=3.0, buffer=None):
    """Hopp and Spearman's Penny Fab Two."""
    later = [{"service": m, "servers": c, "buffer": buffer} for m, c in ((m2, 2), (m3, 6), (m4, 2))]
    return plant({"service": m1}, *later, cards=cards)


def random_plant(seed, times="mixed", most_stations=4):
    """All features, mixed. The `times` are "exponential", "constant" (eighths, so that events tie) or "mixed"."""
    generator = np.random.default_rng(seed)

    def one_of(*options):
        return options[generator.integers(len(options))]

    def time(low, high):
        mean = float(generator.uniform(low, high))
        if times != "mixed":
            return exp(mean) if times == "exponential" else max(round(8 * mean), 1) / 8
        return one_of(exp(mean), pa.Uniform(low=0.2 * mean, high=1.8 * mean), pa.Erlang(phases=2, mean=mean))

    is_open, stations = one_of(True, False), []
    for j in range(generator.integers(1, most_stations + 1)):
        servers = one_of(1, 1, 2, 3)
        breakdowns = one_of(
            {},
            {},
            {"failure_probability": 0.15, "repair": time(0.5, 2)},
            {"time_to_failure": time(3, 9), "repair": time(0.5, 3)},
            {"time_to_failure": time(3, 9), "repair": time(0.5, 3), "failures": "clock"},
        )
        station = pa.Station(
            name=f"s{j + 1}",
            service=time(0.5 * servers, 1.2 * servers),
            servers=servers,
            buffer=one_of(None, 0, 0, 1, 2) if j or is_open else None,
            scrap=one_of(None, None, 0.1, 0.3),
            **breakdowns,
        )
        stations.append(station)
    return pa.Line(
        stations=stations,
        arrivals=time(2.5, 4) if is_open and stations[0].buffer is None else time(1, 2) if is_open else None,
        blocking=one_of("after", "after", "before"),
        cards=one_of(None, None, int(generator.integers(1, 8))),
    )
