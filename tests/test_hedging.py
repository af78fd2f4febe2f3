import event_lists
import jax
import numpy as np
import pytest
from helpers import HEDGING_TIMES, assert_near, codes, exp, hedging

import jaxpa as pa

PAPER = {"warmup": 0, "length": 360, "metrics": ["cost"]}


def estimates(example, s, h, **options):
    names = ["hedging_point", "switch_time"][: 1 if s is None else 2]
    result = pa.estimate(hedging(h, s, *HEDGING_TIMES[example]), parameters=names, **PAPER, **options)
    return result, [result.metrics["cost"], *result.gradients["cost"].values()]


@pytest.mark.parametrize(
    ("s", "h", "truth"), [(8.33, 0.0, [0.2770, 0.6755, -0.0079]), (None, 1.0, [1.1625, 0.0139])]
)
def test_the_constant_example(s, h, truth):
    result, found = estimates(1, s, h)
    assert [each.mean for each in found] == pytest.approx(truth, abs=5e-5)
    assert codes(result) == ["ties"] * (h == 0)


@pytest.mark.parametrize(
    ("example", "s", "h", "truth"),
    [
        (2, 16.5, 1.0, [1.8175, -0.0340, -0.0041]),
        (2, None, 1.3, [1.8603, 0.0204]),
        (3, 7.85, 0.0, [0.7817, 0.5286, 0.0118]),
        (3, None, 1.1, [1.5101, 0.0238]),
        (4, None, 1.7, [3.347, 0.006]),
    ],
)
def test_the_random_examples(example, s, h, truth):
    for i, (found, expected) in enumerate(
        zip(estimates(example, s, h, replications=100_000)[1], truth, strict=True)
    ):
        error = 0.005 if (example, i) == (4, 0) else 0.001  # the reference's own
        assert found.stderr < 1.8 * error
        assert abs(found.mean - expected) < 4 * np.hypot(found.stderr, error)


def test_the_long_run_meets_bielecki_and_kumar():
    best = pa.estimate(hedging(1.7329), method="exact")
    assert best.metrics["cost"].mean == pytest.approx(3.3995, abs=5e-5)
    assert best.gradients["cost"]["hedging_point"].mean == pytest.approx(0, abs=2e-5)
    for h in (-1.0, 3.0):
        result, exact = (
            pa.estimate(hedging(h), metrics=["cost"], method=method, replications=512)
            for method in ("auto", "exact")
        )
        assert_near(result.metrics["cost"], exact.metrics["cost"].mean, cap=0.003)
        for name, slope in exact.gradients["cost"].items():
            found = result.gradients["cost"][name]
            assert found.mean == pytest.approx(slope.mean, abs=4 * found.stderr + 1e-9)
            assert found.stderr <= 0.01 * abs(slope.mean) + 1e-9


def test_exact_integration_equals_small_time_steps():
    model = hedging(1.0, 6.0)
    paths = pa.sample_paths(model, length=60, replications=2)
    result = pa.estimate(model, warmup=7.5, length=80, replications=2, method="none", per_replication=True)
    for r in range(2):
        stepped = event_lists.hedging_cost(paths["draws.up"][r], paths["draws.down"][r], 1.0, 6.0, 7.5, 87.5)
        assert result.samples["cost"][r, 0] == pytest.approx(stepped, rel=2e-3)


def test_a_horizon_is_never_cut_short_in_silence():
    """Most cycles are tiny, so many paths need far more of them than the mean suggests."""
    model = hedging(50.0, None, pa.Lognormal(mean=10, sd=300), exp(0.01))
    found = pa.estimate(model, warmup=0, length=40, replications=64, method="none", per_replication=True)
    assert found.samples["inventory"][:, 0] == pytest.approx(20, rel=0.1)  # it climbs at nearly 1 for all 40
    assert np.isnan(
        jax.jit(lambda model: pa.simulate(model, length=40, replications=64, steps=4))(model)["cost"]
    )


def test_traces_run_once_whole():
    model = hedging(0.0, None, pa.Trace(values=[4, 4]), pa.Trace(values=[2, 1]))
    assert pa.estimate(model, method="none").metrics["backlog"].mean == pytest.approx((2 + 2 + 0.5) / 11)
