"""Service systems whose answers are known, run with default options: every value and derivative against the truth.

An estimate passes if it is within four standard errors of the truth, and that error is under 1% of a value, 2% of a
derivative, or 5% of a quantile's or a period's derivative. The cap spares a derivative whose effect (times its
parameter) is under a tenth of the metric's largest. The truths come from closed forms and forward equations.
"""

import jaxpa as pa

from .common import exp
from .truths import Case, main


def erlang_a(rate: float, service: float, patience: float) -> pa.Queue:
    return pa.Queue(
        arrivals=pa.Exponential(rate=rate),
        service=exp(service),
        servers=50,
        patience=exp(patience),
        wait_limit=1 / 3,
    )


def constant_patience(rate: float, service: float, patience: float) -> pa.Queue:
    return pa.Queue(
        arrivals=pa.Exponential(rate=rate),
        service=exp(service),
        servers=5,
        patience=patience,
        wait_limit=0.25,
    )


def day(rate2: float, service: float) -> pa.Queue:
    shifts = zip((0.5, rate2, 2.0, 0.8), (3, 7, 9, 4), strict=True)
    periods = tuple(pa.Period(duration=30.0, arrival_rate=rate, servers=staff) for rate, staff in shifts)
    return pa.Queue(periods=periods, service=exp(service), patience=exp(5.0), wait_limit=1 / 3)


CASES = {
    "exponential patience": Case(
        erlang_a,
        {"rate": 48.0, "service": 1.0, "patience": 2.0},
        {
            "delay_probability": (0.467774, 0.0668551, 3.12161, 0.043716),
            "abandon_probability": (0.0309122, 0.00685771, 0.341093, -0.00596149),
            "waiting_time": (0.0618245, 0.0137154, 0.682186, 0.0189893),
            "service_level": (0.943019, -0.0168216, -0.870057, -0.0182848),
            "utilization": (0.930324, 0.0127984, 0.602875, 0.00572304),
            "waiting_time.p90": (0.207411, 0.0315648, 1.6134, 0.0545622),
        },
    ),
    "constant patience": Case(
        constant_patience,
        {"rate": 5.0, "service": 1.0, "patience": 0.5},
        {
            "abandon_probability": (0.166378, 0.0797289, 0.467849, -0.138409),
            "waiting_time": (0.187176, 0.072364, 0.335688, 0.426614),
            "service_level": (0.625649, -0.153393, -0.714704, -0.520472),
        },
    ),
    "a day": Case(
        day,
        {"rate2": 1.5, "service": 4.0},
        {
            "abandon_probability.1": (0.073626,),
            "abandon_probability.2": (0.0665519,),
            "abandon_probability.3": (0.0784417,),
            "abandon_probability.4": (0.168219,),
            "service_level.1": (0.770231, 0, -0.0921723),
            "service_level.2": (0.732744, -0.500934, -0.17812),
            "service_level.3": (0.691893, -0.0679051, -0.242783),
            "service_level.4": (0.526004, -0.0000788, -0.198848),
        },
        quick={"replications": 256},
    ),
}


def _cap(metric: str, slope: pa.Estimate) -> float:
    return 0.05 if "." in metric else 0.02


if __name__ == "__main__":
    main(__doc__, CASES, _cap)
