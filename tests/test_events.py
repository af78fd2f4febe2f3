"""The event loop as a user's own model has it, and the draws that it counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_near, exp

import jaxpa as pa
from jaxpa.engine import shifts
from jaxpa.kit import Clock, counted


class Repairs(pa.kit.EventModel):
    """Three machines and one mechanic. With exponential repairs, only the mean time to failure matters."""

    up: pa.Distribution
    repair: pa.Distribution
    on_arrays: bool = pa.static(default=False)

    def clocks(self):
        return [Clock(self.up, most=3), Clock(self.repair)]

    def start(self):
        return 0.0

    def running(self, broken):
        copies = 3 - broken, jnp.minimum(broken, 1)
        return jnp.array(copies) if self.on_arrays else copies

    def fire(self, broken, clock, chance):
        return jnp.where(clock == 0, broken + 1, broken - 1), {"failures": clock == 0, "heads": chance < 0.25}

    def observe(self, broken):
        return {"broken": broken}

    def metrics(self):
        return {"broken": pa.Ratio("broken", "time"), "heads": pa.Ratio("heads", "failures")}


SHOP = Repairs(up=pa.Uniform(low=2, high=6), repair=exp(1.0))
SMALL = {"replications": 64, "length": 400, "warmup": 0}


def machines_down(up, repair):
    weights = np.cumprod([1, 3 * repair / up, 2 * repair / up, repair / up])
    return weights @ np.arange(4) / weights.sum()


def test_an_event_model_meets_the_formula_of_machine_interference():
    found = pa.estimate(SHOP, parameters=["repair.mean"], replications=256)
    assert_near(found.metrics["broken"], machines_down(4, 1), 0.002)
    assert_near(found.metrics["heads"], 0.5, 0.002)  # a quarter of the failures and of the repairs
    slope = found.gradients["broken"]["repair.mean"]
    assert_near(slope, (machines_down(4, 1.0001) - machines_down(4, 0.9999)) / 2e-4, 0.01)
    assert slope.method == "finite_difference"


def test_loops_give_the_paths_of_straight_code():
    short, long = (
        pa.estimate(model, method="none", **SMALL).metrics["broken"].mean
        for model in (SHOP, SHOP._with(on_arrays=True))
    )
    assert short == pytest.approx(long, rel=1e-12)


@pytest.mark.slow
def test_differences_run_apart_are_those_of_one_kernel(monkeypatch):
    def slopes():
        found = pa.estimate(SHOP, difference_step=0.05, **SMALL).gradients["broken"]
        return [(each.mean, each.stderr) for each in found.values()]

    apart = slopes()
    monkeypatch.setattr(shifts, "runs_apart", lambda job: False)
    assert np.array(apart) == pytest.approx(np.array(slopes()), rel=1e-9)


def test_an_event_loop_refuses_single_precision():
    with pytest.raises(pa.InputError, match="needs float64"):
        pa.estimate(SHOP, dtype="float32", **SMALL)


class Squared(pa.Distribution):
    def quantile(self, u, table=None):
        return u**2


@pytest.mark.slow
def test_each_replication_draws_from_the_source_that_it_picks():
    times = [
        *(pa.Gamma(shape=shape, scale=2.0) for shape in (0.5, 3.0)),
        *(pa.Empirical(values=[1.0, 5.0, 9.0][:size], scale=size) for size in (3, 2)),
        *(exp(1.0 + i) for i in range(9)),
        pa.Exponential(rate=4.0),
        Squared(),
        pa.Gamma(shape=7.0, scale=1.0),
    ]
    which, count = np.repeat(np.arange(float(len(times))), 8), np.tile(np.arange(8.0), len(times))
    with jax.enable_x64(True):
        found = jax.jit(lambda which: counted.draw(times, {"key": 0.3}, which, count))(which)
        uniforms = np.reshape(counted.uniform(0.3, which, count), (-1, 8))
        expected = [time.quantile(u) for time, u in zip(times, uniforms, strict=True)]
    assert np.reshape(found, (-1, 8)) == pytest.approx(np.array(expected), rel=1e-8)


def test_counted_uniforms_are_uniform_independent_and_mirrored():
    count = np.arange(2.0**16)
    with jax.enable_x64(True):
        first, mirrored = (np.array(counted.uniform(key, 0.0, count)) for key in (0.375, 0.625))
        others = counted.uniform(0.375, 1.0, count), counted.chance(0.375, 0.0, count), np.roll(first, 1)
        others += (counted.uniform(0.375 + 2.0**-52, 0.0, count),)
        correlations = np.corrcoef([first, *others])[0, 1:]
    assert (mirrored == 1 - first).all()
    assert abs(first.mean() - 0.5) < 4 * (12 * len(count)) ** -0.5
    assert np.abs(correlations).max() < 4 * len(count) ** -0.5
