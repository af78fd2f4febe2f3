"""Large constants in a compiled program. A fault here ends the process, so this file runs itself in another."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_near, exp, line
from scipy.optimize import minimize_scalar

import jaxpa as pa

TIMES = np.random.default_rng(0).uniform(5, 24, 6000)
SMALL = {"parameters": {"k": pa.Parameter(1.0, (0.5, 1.5))}, "runs": 8, "replications": 64, "length": 1000}


def sojourn(k):
    return k * TIMES.mean() + k**2 * np.mean(TIMES**2) / (2 * (30 - k * TIMES.mean()))


def best(cost):
    return minimize_scalar(lambda k: cost(k) + 20 / k, bounds=(0.5, 1.5)).x


def resampled(**options):
    def queue(k):
        return pa.Queue(arrivals=exp(30.0), service=pa.Empirical(values=TIMES, scale=k))

    result = pa.optimize(queue, minimize="sojourn_time + 20 / k", **SMALL, **options)
    assert_near(result.optimum["k"], best(sojourn), cap=0.01)


def single_run():
    resampled(single_run=True, iterations=20_000)


def replayed():
    """Nobody waits, so a sojourn is the two service times."""

    def stations(k):
        logs = [pa.Trace(values=TIMES[:2000], scale=k), pa.Empirical(values=TIMES / 10, scale=k)]
        return line(logs, arrivals=pa.Trace(values=TIMES[2000:4000] + 40))

    options = SMALL | {"length": None, "iterations": 200, "batch": 2, "runs": 4}
    result = pa.optimize(stations, minimize="sojourn_time + 20 / k", **options)
    assert_near(result.optimum["k"], (20 / (TIMES[:2000].mean() + TIMES.mean() / 10)) ** 0.5, cap=0.01)


def captured():
    class Lookup(pa.Model):
        place: pa.Distribution
        k: float

        def init(self):
            return 0.0

        def step(self, state, draws):
            return state, {"time": self.k * jnp.take(TIMES, draws["place"].astype(int), mode="clip")}

    def model(k):
        return Lookup(place=pa.Uniform(low=0, high=len(TIMES)), k=k)

    assert_near(
        pa.estimate(model(1.0), replications=64, parameters=["k"]).metrics["time"], TIMES.mean(), 0.01
    )
    result = pa.optimize(model, minimize="time + 20 / k", warmup=0, **SMALL | {"length": 100})
    assert_near(result.optimum["k"], (20 / TIMES.mean()) ** 0.5, cap=0.01)


@pytest.mark.slow
def test_a_long_log_does_not_abort_the_search():
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, __file__, "resampled", "single_run", "replayed", "captured"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
