"""Other service times, and quantiles, against scalar Numba on one core."""

import numpy as np

import jaxpa as pa
from jaxpa.core import tree
from jaxpa.core.precision import enable_x64

from ..common import exp, mmm, table
from .timing import check, laps, ours, ratios, shown, theirs


@enable_x64(True)
def pollaczek_khinchine(service: pa.Distribution, parameter: str) -> list[float]:
    """The mean sojourn time at a mean gap of 1, and its derivative."""

    def stay(change: float) -> float:
        moved = tree.with_inputs(service, {parameter: getattr(service, parameter) + change})
        mean = float(moved.expectation())
        return mean + (float(moved.variance()) + mean**2) / (2 * (1 - mean))

    return [stay(0), (stay(1e-6) - stay(-1e-6)) / 2e-6]


def services(scale: float, rounds: int) -> None:
    from .peers import services as loops

    log = np.random.default_rng(0).gamma(2, 0.25, 1000)
    cases = [
        (exp(0.5), "mean", loops.exponential, 0.5),
        (pa.Lognormal(mean=0.5, sd=0.4), "mean", loops.lognormal, loops.lognormal_constants(0.5, 0.4)),
        (pa.Gamma(shape=2.5, scale=0.2), "scale", loops.gamma, (2.5, 0.2)),
        (pa.Weibull(shape=1.5, scale=0.55), "scale", loops.weibull, (1.5, 0.55)),
        (pa.Empirical(values=log), "scale", loops.empirical, log),
    ]
    rows = []
    for service, parameter, draw, constants in cases:
        name, truths = type(service).__name__, pollaczek_khinchine(service, parameter)
        asked = (
            pa.Queue(arrivals=exp(1.0), service=service),
            "sojourn_time",
            [f"service.{parameter}"],
            3e7 * scale,
        )
        sides = {
            "main": ours(*asked),
            "whole": ours(*asked, whole_call=True),
            "Numba": theirs(loops.single_server(draw, constants), 5e6 * scale),
        }
        main, whole, rival = laps(sides, rounds).values()
        for side in (main, rival):
            check(name, side.answers, truths, 0.02 / scale**0.5)
        speeds = [f"{side.speeds.max():.3g}" for side in (main, whole, rival)]
        answers = map(shown, (main.answers, rival.answers, truths))
        compiling = f"{main.compiling:.1f}, {rival.compiling:.1f}"
        rows.append([name, *speeds, *ratios(main.speeds, rival.speeds, 1), *answers, compiling])
    header = ["service", "jaxpa, million customers/s", "its whole call", "Numba", "ratio", "round by round"]
    header += ["jaxpa's answers", "Numba's", "Pollaczek-Khinchine", "compile, s"]
    table("M/G/1 with one derivative, against scalar Numba with NumPy's generator, one core", header, rows)


def quantiles(scale: float, rounds: int) -> None:
    """jaxpa's whole call finds the mean first, and so simulates twice. Numba keeps every time."""
    from .peers.services import stays

    sides = {
        "jaxpa": ours(
            mmm(0.5), "sojourn_time.p95", None, 3e7 * scale, whole_call=True, method="none", replications=1024
        ),
        "Numba": theirs(lambda n: [np.quantile(stays(n, np.random.default_rng(1), 0.5), 0.95)], 5e6 * scale),
    }
    found, rival = laps(sides, rounds).values()
    for side in (found, rival):
        check("the quantile", side.answers, [np.log(20)], 0.01 / scale**0.5)
    speeds = [f"{side.speeds.max():.3g}" for side in (found, rival)]
    row = ["p95", *speeds, *ratios(found.speeds, rival.speeds, 1), shown(found.answers), shown(rival.answers)]
    header = ["quantile", "jaxpa's whole call, million observations/s", "Numba and np.quantile", "ratio"]
    header += ["round by round", "jaxpa's answer (true: 2.996)", "Numba's"]
    table("A quantile of the sojourn time of M/M/1, one core", header, [row])
