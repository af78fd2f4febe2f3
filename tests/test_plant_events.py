"""A line's event loop: against a plain simulation on the same draws, and against solved chains."""

import functools

import numpy as np
import plain_plant
import pytest
import shared_paths
from helpers import assert_near, codes, exp
from plants import plant, random_plant, unreliable

import jaxpa as pa

CLOCK = {"time_to_failure": 3.0, "repair": 2.0, "failures": "clock"}
MIXED = {
    "after": plant(
        {"service": 1.8, "servers": 3, "buffer": 1, "scrap": 0.2, **CLOCK},
        {"service": 1.2, "buffer": 0, "scrap": 0.3, "failure_probability": 0.2, "repair": 2.0},
        arrivals=exp(1.0),
        cards=4,
    ),
    "before": plant(
        {"service": 2.0, "servers": 3, "scrap": 0.3, **CLOCK},
        {"service": 2.0, "servers": 2, "buffer": 0, "time_to_failure": 4.0, "repair": 2.0},
        blocking="before",
    ),
}
EACH_MIXED = pytest.mark.parametrize("case", ["after", pytest.param("before", marks=pytest.mark.slow)])


@EACH_MIXED
def test_paths_equal_those_of_a_plain_simulation(case):
    shared_paths.check_events(MIXED[case])


@pytest.mark.parametrize(
    ("seed", "times"),
    [
        (1, "constant"),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [(0, "mixed"), (9, "constant")]),
    ],
)
def test_random_plants_follow_a_plain_simulation(seed, times):
    """Constant times make events tie. The last plant is large enough to be kept in arrays."""
    shared_paths.check_events(random_plant(seed, times, most_stations=5))


@EACH_MIXED
def test_every_metric_meets_the_solved_chain(case):
    found = pa.estimate(MIXED[case], method="none", replications=256, threads=1)
    exact = pa.estimate(MIXED[case], method="exact", parameters=[])
    assert found.run["unit"] == "events" and found.metrics.keys() == exact.metrics.keys()
    for name, truth in exact.metrics.items():
        assert found.metrics[name].stderr < 0.005 * truth.mean + 1e-9, name
        assert found.metrics[name].mean == pytest.approx(
            truth.mean, abs=4 * found.metrics[name].stderr + 1e-9
        ), name


def test_a_shift_counts_what_a_plain_simulation_does_and_offers_no_times_of_parts():
    line = unreliable("clock")
    options = {"horizon": 480, "warmup": 30, "replications": 2, "per_replication": True}
    found = pa.estimate(line, method="none", **options).samples
    assert "completed" in found and not any("time" in name for name in found)
    for r in range(2):
        plain = plain_plant.simulate(line, shared_paths.draws_of_events(line, 0, r), 480, 30).metrics
        for name, sample in found.items():
            np.testing.assert_allclose(sample[r, 0], plain[name], 1e-9, 1e-12, err_msg=name)


@pytest.mark.slow
def test_failures_by_the_clock_meet_their_derivatives_with_default_options():
    build = functools.partial(unreliable, "clock")
    result = pa.estimate(build, parameters={"m1": 1.0, "rep1": 10.0}, metrics=["throughput"])
    assert_near(result.metrics["throughput"], 0.759485, cap=0.001)
    assert_near(result.gradients["throughput"]["m1"], -0.425797, cap=0.01)
    assert_near(result.gradients["throughput"]["rep1"], -0.00644649, cap=0.03)


@pytest.mark.slow
def test_plain_ipa_runs_and_is_shown_to_be_biased():
    options = {"parameters": {"m1": 1.0}, "metrics": ["throughput"], "replications": 256}
    result = pa.estimate(functools.partial(unreliable, "clock"), method="ipa", **options)
    slope = result.gradients["throughput"]["m1"]
    assert 0 < slope.stderr < 0.01 and slope.mean > -0.425797 + 0.03
    assert "biased_estimator" in codes(result)


def test_too_many_machines_that_fail_by_the_clock_are_refused():
    with pytest.raises(pa.InputError, match="2,400 are above the limit of 2,000"):
        pa.estimate(plant(*[{"service": 1.0, "servers": 200, **CLOCK}] * 4))


@pytest.mark.parametrize("failures", ["clock", "working"])
def test_a_run_spans_many_planned_stops_or_warns(failures):
    def line(up):
        station = pa.Station(name="press", service=1.0, time_to_failure=up, repair=up / 5, failures=failures)
        return pa.Line(stations=[station])

    near, far = (pa.estimate(line(up), metrics=["throughput"], method="none") for up in (3100.0, 16000.0))
    assert near.metrics["throughput"].mean == pytest.approx(5 / 6, rel=1e-3) and not near.warnings
    assert codes(far) == ["initial_bias"]
