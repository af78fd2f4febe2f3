import event_lists
import numpy as np
import pytest
from helpers import exp, line

import jaxpa as pa
from jaxpa.optimization import parmsr as algorithm

BOUNDS = (0.3, 0.9)


def series(a, b):
    return line([exp(a), exp(b)], arrivals=exp(1.0))


def two_servers(a):
    return pa.Queue(arrivals=exp(0.5), service=exp(a), servers=2)


def parmsr(model, names, **options):
    objective = "sojourn_time + " + " + ".join(f"2 / {name}" for name in names)
    options = {"replications": 2, "warmup": 0, "length": 100} | options
    return pa.optimize(
        model,
        parameters=dict.fromkeys(names, pa.Parameter(0.85, BOUNDS)),
        minimize=objective,
        single_run=True,
        **options,
    )


@pytest.mark.parametrize(
    ("model", "names", "every"), [(series, "ab", 1), (series, "ab", 7), (two_servers, "a", 3)]
)
def test_the_sequence_equals_an_event_list_simulation(model, names, every, x64, monkeypatch):
    if every == 7:
        monkeypatch.setattr(algorithm, "_PENDING", (2, 64))  # the first table overflows, and must be noticed
    result = parmsr(model, names, update_every=every, iterations=100, gain=0.3, runs=2)
    for run in range(2):
        units = -np.log1p(
            -np.array(
                [pa.uniforms(0, algorithm.FIRST_REPLICATION + run, s, np.arange(1000)) for s in range(3)]
            )
        ).T
        gaps, times, servers = (
            (units[:, 2], units[:, :2], 1) if model is series else (0.5 * units[:, 0], units[:, 1:2], 2)
        )
        arguments = (
            gaps,
            times,
            servers,
            [0.85] * len(names),
            BOUNDS,
            0.3,
            every,
            lambda theta: -2 / theta**2,
            100,
        )
        found = np.array([result.history["parameters"][name] for name in names])[:, :, run].T
        np.testing.assert_allclose(found, event_lists.parmsr(*arguments), rtol=1e-9)
        if model is series:
            assert np.abs(found - event_lists.parmsr(*arguments, late=False)).max() > 1e-3, (
                "the delay must matter here"
            )


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 10, 100])
def test_the_mean_squared_error_falls_as_one_over_n(every):
    best = 2**0.5 / (1 + 2**0.5)
    result = parmsr(series, "ab", update_every=every, iterations=40_000 // every, runs=256, check=False)
    customers = every * np.array(result.history["iterations"])
    errors = ((np.array(result.history["parameters"]["a"]) - best) ** 2).mean(axis=1)
    late = customers >= 4000
    assert np.polyfit(np.log(customers[late]), np.log(errors[late]), 1)[0] == pytest.approx(-1, abs=0.25)
    assert errors[-1] < 1e-4
