"""Betas, truncated normals and distributions on separate values, at ordinary and at extreme parameters."""

import itertools
import math

import jax
import numpy as np
import pytest
from helpers import assert_near, codes, exp
from scipy import integrate, stats

import jaxpa as pa
from jaxpa.core import tree
from jaxpa.core.precision import enable_x64
from jaxpa.distributions import as_distribution, selection

pytestmark = pytest.mark.usefixtures("x64")

TAIL = 2.0 ** -np.array([45, 33, 20, 10, 6])
U = np.concatenate([TAIL, np.linspace(0.02, 0.98, 150), 1 - TAIL[::-1]])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def quantiles(law, u=U):
    return np.where(u < 0.5, law.ppf(u), law.isf(1 - u))


@jax.jit
def drawn(distribution, u):
    return distribution.quantile(u, distribution.tabulate())


@jax.jit
def slopes(distribution):
    table = distribution.tabulate()
    by_autodiff = jax.jacfwd(lambda moved: moved.quantile(U, table))(distribution)
    return tree.inputs(distribution._with(**distribution.partials(U, table))), tree.inputs(by_autodiff)


@jax.jit
def described(distribution, x):
    return (
        distribution.cdf(x),
        distribution.log_density(x),
        distribution.expectation(),
        distribution.variance(),
    )


def assert_slopes(family, keys, inverse):
    by_hand, by_autodiff = slopes(family(**keys))
    for name, slope in by_hand.items():
        step = 1e-5 * (abs(keys[name]) or 1)
        ahead, back = (inverse(**keys | {name: keys[name] + change}) for change in (step, -step))
        truth = (ahead - back) / (2 * step)
        np.testing.assert_allclose(slope, truth, atol=2e-5 * np.abs(truth).max() + 1e-8, err_msg=name)
        np.testing.assert_allclose(by_autodiff[name], slope, rtol=1e-7, atol=1e-8, err_msg=name)


def beta(a, b, low, high):
    return stats.beta(a, b, low, high - low)


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b"), [(2.0, 5.0), (0.5, 0.5), (0.05, 0.08), (0.3, 40.0), (900.0, 0.2)])
def test_a_betas_derivatives_density_and_moments(a, b):
    keys = {"a": a, "b": b, "low": 0.0, "high": 3.0}
    assert_slopes(pa.Beta, keys, lambda **keys: quantiles(beta(**keys)))
    law = beta(**keys)
    x = np.clip(quantiles(law), 1e-200, 3 - 1e-7)
    cdf, density, *moments = described(as_distribution(law), x)
    np.testing.assert_allclose(cdf, law.cdf(x), rtol=1e-8)
    np.testing.assert_allclose(density, law.logpdf(x), rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(moments, law.stats(), rtol=1e-12)
    np.testing.assert_allclose(pa.Beta(**keys).tail_moments(), [law.moment(2), law.moment(4)], rtol=1e-9)


def test_a_betas_quantile_over_the_whole_range_of_shapes():
    for a, b in itertools.product([0.05, 0.1, 0.7, 1.0, 12.0, 1e3, 1e6], repeat=2):
        found = drawn(pa.Beta(a=a, b=b), U)
        np.testing.assert_allclose(
            found, quantiles(stats.beta(a, b)), rtol=2e-7, atol=1e-290, err_msg=f"{a} {b}"
        )


def truncated(mean, sd, low=0.0, high=math.inf, truncate=True):
    return stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)


def truncated_quantiles(mean, sd, low=0.0, high=math.inf, truncate=True):
    """The upper tail is mirrored, since SciPy has all the digits only in the lower."""
    return np.where(
        U < 0.5, truncated(mean, sd, low, high).ppf(U), -truncated(-mean, sd, -high, -low).ppf(1 - U)
    )


@pytest.mark.parametrize(
    "keys",
    [
        *[{"mean": mean, "sd": 2.0} for mean in (1.0, 0.0, -3.0, -90.0, 500.0)],
        *[slow({"mean": mean, "sd": 2.0, "low": 1.0, "high": 4.0}) for mean in (2.0, -20.0, 100.0)],
    ],
    ids=str,
)
def test_a_truncated_normal_however_far_out(keys):
    keys = keys | {"truncate": True}
    normal, law, x = pa.Normal(**keys), truncated(**keys), truncated_quantiles(**keys)
    np.testing.assert_allclose(drawn(normal, U), x, rtol=1e-9, atol=1e-8)
    assert drawn(normal, U).min() >= keys.get("low", 0)
    assert_slopes(pa.Normal, keys, truncated_quantiles)
    cdf, density, mean, variance = described(normal, x)
    np.testing.assert_allclose(cdf, U, atol=1e-9)
    np.testing.assert_allclose(density[2:-2], law.logpdf(x[2:-2]), atol=1e-8)
    first = integrate.quad(lambda t: t * law.pdf(t), x[0], x[-1])[0]
    second = integrate.quad(lambda t: (t - first) ** 2 * law.pdf(t), x[0], x[-1])[0]
    np.testing.assert_allclose([mean, variance], [first, second], rtol=1e-8)


@pytest.mark.parametrize("mean", [1e-6, 0.3, 4.0, 99.0, 130.0, 200.0, 201.0, 5e3, 1e9])
def test_a_poisson_count_of_any_size(mean):
    u, law = np.concatenate([U[1:-1], np.random.default_rng(0).random(20_000)]), stats.poisson(mean)
    x = np.asarray(drawn(as_distribution(law), u))
    assert (x == np.round(x)).all()
    if mean < 1e6:  # beyond, SciPy's own tails lose their digits
        assert ((law.cdf(x - 1) < u) & (u <= law.cdf(x))).all()
        cdf, density, *moments = described(pa.Poisson(mean=mean), x[:150])
        np.testing.assert_allclose([cdf, density], [law.cdf(x[:150]), law.logpmf(x[:150])], rtol=1e-8)
        np.testing.assert_allclose(moments, law.stats())
    else:
        np.testing.assert_allclose((x - mean) / mean**0.5, stats.norm.ppf(u), atol=1e-3)


@pytest.mark.parametrize("size", [slow(1), 5, slow(14)])
def test_discrete_values_in_any_order_with_some_that_never_come(size):
    rng = np.random.default_rng(size)
    values, weights = rng.permutation(size) * 0.7 - 1, rng.random(size) * (np.arange(size) % 3 != 1)
    source = pa.Discrete(values=values, probabilities=weights / weights.sum())
    law = stats.rv_discrete(values=(values[weights > 0], weights[weights > 0] / weights.sum()))
    np.testing.assert_array_equal(x := drawn(source, U), law.ppf(U))
    cdf, density, *moments = described(source, x)
    np.testing.assert_allclose([cdf, np.exp(density)], [law.cdf(x), law.pmf(x)])
    np.testing.assert_allclose(moments, law.stats(), atol=1e-15)
    assert as_distribution(law).expectation() == pytest.approx(law.mean())
    for found in slopes(source):
        np.testing.assert_array_equal([found[f"values.{i + 1}"] for i in range(size)], values[:, None] == x)


def test_a_bernoulli_draw():
    source, law = as_distribution(stats.bernoulli(0.3)), stats.bernoulli(0.3)
    np.testing.assert_array_equal(x := drawn(source, U), law.ppf(U))
    cdf, density, *moments = described(source, x)
    np.testing.assert_allclose([cdf, density], [law.cdf(x), law.logpmf(x)])
    np.testing.assert_allclose(moments, law.stats())


PAIRS = [
    (pa.Pert(low=1.0, mode=2.0, high=6.0), stats.beta(1.8, 4.2, 1, 5)),
    (pa.Pert(low=0.0, mode=3.0, high=3.0, shift=2.0), stats.beta(5, 1, 2, 3)),
    (pa.Beta(a=0.4, b=3.0), stats.beta(0.4, 3)),
    (pa.Beta(a=2e3, b=1.0), stats.beta(2e3, 1)),
    (pa.Normal(mean=1.0, sd=1.0, truncate=True), truncated(1, 1)),
    (pa.Normal(mean=-15.0, sd=1.0, truncate=True), truncated(-15, 1)),
    (pa.Poisson(mean=3.0), stats.poisson(3)),
    (pa.Poisson(mean=700.0), stats.poisson(700)),
    (pa.Discrete(values=[3, 1], probabilities=[0.3, 0.7]), stats.rv_discrete(values=([3, 1], [0.3, 0.7]))),
    (pa.Discrete(values=[2, 5], probabilities=[0.1, 0.9]), stats.rv_discrete(values=([2, 5], [0.1, 0.9]))),
    (pa.Empirical(values=[1, 2], shift=3.0), stats.randint(4, 6)),
]


@pytest.mark.slow
def test_the_event_loop_picks_each_members_own_table_in_single_precision():
    dtype, tolerance = "float32", 2e-5
    times, laws = zip(*PAIRS, strict=True)
    u = U[3:-3].astype(dtype)
    with enable_x64(False):
        which = jax.numpy.arange(len(times), dtype=dtype)[:, None]
        found = jax.jit(lambda times: selection.quantile(times, selection.tabulate(times), which, u))(times)
    assert found.dtype == dtype
    np.testing.assert_allclose(
        found, [law.ppf(u.astype(float)) for law in laws], rtol=tolerance, atol=tolerance
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("service", "methods"),
    [
        (pa.Poisson(mean=0.8, shift=0.2), {"mean": "likelihood_ratio", "shift": "ipa"}),
        (
            pa.Discrete(values=[2.0, 0.5], probabilities=[0.3, 0.7]),
            {"values.1": "ipa", "probabilities.1": "likelihood_ratio"},
        ),
    ],
)
def test_where_a_draw_jumps_auto_takes_the_score_and_ipa_warns(service, methods):
    queue, names = pa.Queue(arrivals=exp(2.0), service=service), [f"service.{name}" for name in methods]
    asked = {"metrics": ["waiting_time"], "replications": 512, "length": 4000, "warmup": 200}
    result = pa.estimate(queue, **asked)
    truth = pa.estimate(queue, metrics=["waiting_time"], method="exact").gradients["waiting_time"]
    for name, method in zip(names, methods.values(), strict=True):
        assert result.gradients["waiting_time"][name].method == method
        assert_near(result.gradients["waiting_time"][name], truth[name].mean, cap=0.03)
    assert not result.warnings
    assert "biased_estimator" in codes(pa.estimate(queue, method="ipa", **asked))


@pytest.mark.slow
def test_a_perts_gradients_meet_the_formula_for_the_wait():
    queue = pa.Queue(arrivals=exp(2.0), service=pa.Pert(low=0.2, mode=0.5, high=3.0))
    result = pa.estimate(queue, metrics=["waiting_time"], replications=512, length=4000, warmup=200)
    truth = pa.estimate(queue, metrics=["waiting_time"], method="exact").gradients["waiting_time"]
    for name, slope in result.gradients["waiting_time"].items():
        assert_near(slope, truth[name].mean, cap=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "keys", "law"),
    [
        (pa.Beta, {"a": 0.7, "b": 3.0, "low": 0.0, "high": 2.0}, beta),
        (pa.Normal, {"mean": -1.0, "sd": 2.0, "truncate": True}, truncated),
    ],
)
def test_the_derivatives_that_scores_and_smoothing_take(family, keys, law):
    x = np.array([0.01, 0.3, 1.1, 1.9])
    found = jax.jit(jax.jacfwd(lambda moved: jax.numpy.stack([moved.cdf(x), moved.log_density(x)])))(
        family(**keys)
    )
    for name, slope in tree.inputs(found).items():
        ahead, back = (law(**keys | {name: keys[name] + change}) for change in (1e-6, -1e-6))
        truth = np.array([ahead.cdf(x) - back.cdf(x), ahead.logpdf(x) - back.logpdf(x)]) / 2e-6
        np.testing.assert_allclose(slope, truth, rtol=1e-5, atol=1e-7, err_msg=name)


def test_the_warning_of_a_clipped_normal_names_the_remedy():
    def warnings(**keys):
        queue = pa.Queue(arrivals=exp(9.0), service=pa.Normal(mean=1.0, sd=1.0, **keys))
        return pa.estimate(queue, metrics=["utilization"], method="exact").warnings

    for (warning,) in (warnings(), warnings(shift=2.0)):
        assert warning.code == "clipped" and "16%" in warning.message and "truncate" in warning.message
    assert not warnings(truncate=True)


def test_a_stream_whose_gaps_are_all_zero_is_refused():
    with pytest.raises(pa.InputError, match="must be above 0"):
        pa.JobClass(
            name="a", station="s", service=1.0, arrivals=pa.Discrete(values=[0, 3], probabilities=[1, 0])
        )


@pytest.mark.slow
def test_the_derivative_in_a_probability_of_zero():
    service = pa.Discrete(values=[0.0, 1.0, 3.0], probabilities=[0.0, 0.5, 0.5])
    queue = pa.Queue(arrivals=10.0, service=service)
    result = pa.estimate(queue, metrics=["sojourn_time"], replications=64, length=4000, warmup=0)
    assert_near(result.gradients["sojourn_time"]["service.probabilities.1"], 0 - 2, cap=0.03)
