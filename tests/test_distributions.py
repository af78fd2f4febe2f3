import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_near, exp
from scipy import integrate, optimize, stats

import jaxpa as pa
from jaxpa.core import numerics, tree
from jaxpa.core.precision import enable_x64
from jaxpa.distributions import as_distribution
from jaxpa.estimators import decisions

pytestmark = pytest.mark.usefixtures("x64")

TAIL = 2.0 ** -np.array([53, 45, 33, 20, 10, 4])
U = np.concatenate([TAIL, np.linspace(0.08, 0.92, 42), 1 - TAIL[::-1]])


def of_mean_and_sd(mean, sd):
    spread = np.log1p((sd / mean) ** 2)
    return stats.lognorm(np.sqrt(spread), scale=mean * np.exp(-spread / 2))


def pert(low, mode, high):
    return stats.beta(
        1 + 4 * (mode - low) / (high - low), 1 + 4 * (high - mode) / (high - low), low, high - low
    )


CASES = [
    (pa.Exponential, {"mean": 2.5}, lambda mean: stats.expon(scale=mean)),
    (pa.Exponential, {"rate": 2.5}, lambda rate: stats.expon(scale=1 / rate)),
    (pa.Uniform, {"low": 1.0, "high": 4.0}, lambda low, high: stats.uniform(low, high - low)),
    (
        pa.Triangular,
        {"low": 1.0, "mode": 2.0, "high": 5.0},
        lambda low, mode, high: stats.triang((mode - low) / (high - low), low, high - low),
    ),
    (pa.Erlang, {"phases": 3, "mean": 6.0}, lambda phases, mean: stats.gamma(phases, scale=mean / phases)),
    *[
        (pa.Gamma, {"shape": shape, "scale": 1.5}, lambda shape, scale: stats.gamma(shape, scale=scale))
        for shape in (0.06, 0.4, 1.0, 7.3, 2e3)
    ],
    *[
        (
            pa.Weibull,
            {"shape": shape, "scale": 3.0},
            lambda shape, scale: stats.weibull_min(shape, scale=scale),
        )
        for shape in (0.6, 2.0)
    ],
    (pa.Lognormal, {"mean": 5.0, "sd": 3.0}, of_mean_and_sd),
    (pa.Lognormal, {"mu": -1.0, "sigma": 0.7}, lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    (pa.Normal, {"mean": 20.0, "sd": 2.0}, lambda mean, sd: stats.norm(mean, sd)),
    (pa.Pareto, {"shape": 4.5, "scale": 2.0}, lambda shape, scale: stats.pareto(shape, scale=scale)),
    *[(pa.Pert, {"low": 1.0, "mode": mode, "high": 5.0}, pert) for mode in (1.0, 1.7, 3.0, 4.5, 5.0)],
    (pa.Exponential, {"mean": 2.5, "shift": 0.7}, lambda mean, shift: stats.expon(shift, mean)),
    (
        pa.Weibull,
        {"shape": 2.0, "scale": 3.0, "shift": 0.2},
        lambda shape, scale, shift: stats.weibull_min(shape, shift, scale),
    ),
]


def quantiles(law):
    return np.where(U < 0.5, law.ppf(U), law.isf(1 - U))


@jax.jit
def everything(distribution):
    """The quantile and its partials by hand and by autodiff, without and with the table that a run uses."""
    return [
        (
            distribution.quantile(U, table),
            tree.inputs(distribution._with(**distribution.partials(U, table))),
            tree.inputs(jax.jacfwd(lambda moved, table=table: moved.quantile(U, table))(distribution)),
        )
        for table in (None, distribution.tabulate())
    ]


@pytest.mark.parametrize(
    ("family", "keys", "law"), CASES, ids=lambda each: str(each) if isinstance(each, dict) else ""
)
def test_against_scipy_far_into_the_tails(family, keys, law):
    distribution, truth = family(**keys), quantiles(law(**keys))
    for x, by_hand, by_autodiff in everything(distribution):
        np.testing.assert_allclose(x, truth, rtol=2e-9)
        for name in tree.inputs(distribution):
            step = 1e-6 * abs(keys[name])
            ahead, back = (quantiles(law(**keys | {name: keys[name] + change})) for change in (step, -step))
            scale = truth / abs(keys[name])
            np.testing.assert_allclose(
                by_hand[name] / scale, (ahead - back) / (2 * step) / scale, rtol=1e-5, atol=1e-7
            )
            np.testing.assert_allclose(
                by_hand[name] / scale, by_autodiff[name] / scale, rtol=1e-9, atol=1e-10
            )
    middle, frozen = truth[5:-5], law(**keys)
    cdf, density, moments = jax.jit(
        lambda d: (d.cdf(middle), d.log_density(middle), (d.expectation(), d.variance()))
    )(distribution)
    np.testing.assert_allclose(cdf, frozen.cdf(middle), rtol=1e-9)
    np.testing.assert_allclose(density, frozen.logpdf(middle), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(moments, frozen.stats(), rtol=1e-10)
    np.testing.assert_allclose(as_distribution(frozen).expectation(), frozen.mean(), rtol=1e-10)


@jax.jit
def tabled(distribution, u):
    return distribution.quantile(u, distribution.tabulate())


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("float64", 2e-9), pytest.param("float32", 1e-4, marks=pytest.mark.slow)]
)
def test_every_cell_of_a_table_at_extreme_parameters(dtype, tolerance):
    """The points include the cells' edges, and the most extreme draws."""
    least = np.finfo(dtype).epsneg
    tails = np.outer(0.5 ** np.arange(2, 54), np.linspace(1, 2, 385)).ravel()
    tails = np.round(tails[tails >= least] / least) * least
    u = np.concatenate([tails, 1 - tails]).astype(dtype)
    wide = dtype == "float64"  # float32 cannot hold the widest
    cases = [(pa.Gamma(shape=a, scale=1.0), stats.gamma(a)) for a in (0.05 if wide else 0.3, 0.9, 30.0)]
    cases += [(pa.Lognormal(mu=0.0, sigma=s), stats.lognorm(s)) for s in (1e-3, 30.0 if wide else 3.0)]
    cases += [(pa.Weibull(shape=c, scale=1.0), stats.weibull_min(c)) for c in (0.06 if wide else 0.3, 500.0)]
    for distribution, law in cases:
        with enable_x64(wide):
            found = np.asarray(tabled(distribution, u))
        assert found.dtype == dtype
        truth = np.concatenate([law.ppf(tails), law.isf(tails)])
        np.testing.assert_allclose(found, truth, rtol=tolerance, atol=1e-300, err_msg=str(distribution))


def test_the_exponential_function_over_its_whole_range():
    sizes = np.geomspace(1e-300, 708, 4001)
    x = np.concatenate([-sizes, sizes, np.linspace(-2, 2, 4001)])
    for found, truth in zip(numerics.exp_and_expm1(x), (np.exp(x), np.expm1(x)), strict=True):
        assert (np.abs(found - truth) <= np.abs(truth) * (1e-14 + 2e-16 * np.abs(x))).all()
    ends = np.array([-np.inf, -1e300, -750, 710, 1e300, np.inf, np.nan])
    np.testing.assert_array_equal(numerics.exp(ends), [0, 0, 0, np.inf, np.inf, np.inf, np.nan])


@pytest.mark.parametrize(
    ("family", "keys"),
    [(pa.Lognormal, {"mu": 0.0, "sigma": 1.0}), (pa.Weibull, {"shape": 2.0, "scale": 1.0})],
)
def test_the_roundings_inside_a_quantile_are_not_taken_for_jumps(family, keys):
    """A user's subclass is searched for jumps, its parent's `quantile` included."""
    trace = jax.make_jaxpr(lambda source: source.quantile(0.3, source.tabulate()))(family(**keys))
    reading = decisions.Reading(decisions.flatten(trace), {})
    assert not [each for each in reading.decisions if each.arguments and not each.disguised]


def test_a_log_is_resampled_evenly_to_its_ends():
    u = np.concatenate([TAIL[:1], (np.arange(7000) + 0.5) / 7000, 1 - TAIL[:1]])
    drawn = pa.Empirical(values=np.arange(1000.0)).quantile(u)
    np.testing.assert_array_equal(drawn, [0, *np.repeat(np.arange(1000), 7), 999])


@pytest.mark.slow
def test_a_table_serves_one_precision_after_the_other():
    queue = pa.Queue(arrivals=100.0, service=pa.Gamma(shape=2.5, scale=0.4))
    double = pa.estimate(queue, length=64, warmup=0, replications=4, method="none").metrics["sojourn_time"]
    with enable_x64(False):
        single = pa.simulate(queue, length=64, replications=4)["sojourn_time"]
    assert single.dtype == "float32" and single == pytest.approx(double.mean, rel=1e-4)


def test_a_normal_is_clipped_not_drawn_again():
    clipped = pa.Normal(mean=2.0, sd=1.5, low=0.5, high=4.0)
    for x, by_hand, by_autodiff in everything(clipped):
        np.testing.assert_allclose(x, np.clip(stats.norm(2, 1.5).ppf(U), 0.5, 4), rtol=1e-11)
        assert all(np.allclose(by_hand[name], by_autodiff[name]) for name in by_hand)
    first, second = (
        integrate.quad(
            lambda x, k=k: np.clip(x, 0.5, 4) ** k * stats.norm.pdf(x, 2, 1.5), -20, 20, points=[0.5, 4]
        )[0]
        for k in (1, 2)
    )
    np.testing.assert_allclose([clipped.expectation(), clipped.variance()], [first, second - first**2])


def test_a_mixture_inverts_its_own_distribution_function():
    weights, means = np.array([0.9, 0.099, 0.001]), np.array([0.01, 2.0, 500.0])

    def root(u):
        tail = (
            (lambda x: weights @ -np.expm1(-x / means) - u)
            if u < 0.5
            else lambda x: 1 - u - weights @ np.exp(-x / means)
        )
        return optimize.brentq(tail, 0, 1e6, xtol=1e-300, maxiter=2000)

    x, by_hand, by_autodiff = everything(pa.Hyperexponential(probabilities=weights, means=means))[0]
    np.testing.assert_allclose(x, [root(u) for u in U], rtol=1e-10)
    for name in by_hand:
        np.testing.assert_allclose(by_hand[name] / x, by_autodiff[name] / x, rtol=1e-9, atol=1e-10)


def test_the_derivative_in_a_mixtures_weight_is_unbiased():
    def queue(p):
        return pa.Queue(
            arrivals=exp(2.0), service=pa.Hyperexponential(probabilities=[p, 1 - p], means=[0.5, 2.0])
        )

    def wait(p):
        return 0.5 * (p * 0.25 + (1 - p) * 4) / (1 - 0.5 * (p * 0.5 + (1 - p) * 2))

    result = pa.estimate(
        queue, parameters={"p": 0.7}, metrics=["waiting_time"], replications=256, length=4000
    )
    assert_near(result.gradients["waiting_time"]["p"], (wait(0.7001) - wait(0.6999)) / 0.0002, cap=0.02)
    assert not result.warnings


def test_observed_times_from_arrays_and_pandas():
    resampled = as_distribution(pd.Series([3.0, 1.0, 2.0]))
    assert resampled.quantile(np.array([0.1, 0.5, 0.99])).tolist() == [1, 2, 3]
    stamps = pd.Series(pd.to_datetime(["2026-01-01 08:00", "2026-01-01 08:01", "2026-01-01 08:04"]))
    for column in (stamps, stamps.dt.tz_localize("Europe/Oslo")):
        assert pa.Trace(values=column, timestamps=True).values.tolist() == [0, 60, 180]
    assert pa.Trace(values=stamps - stamps[0]).values.tolist() == [0, 60, 240]
    assert pa.Trace(values=[5, 7, 12], timestamps=True).values.tolist() == [5, 2, 5]
    assert pa.Trace(values=[1.7e9, 1.7e9 + 4], timestamps=True).values.tolist() == [0, 4]
    assert pa.Empirical(values=[500, 507, 512], timestamps=True).values.tolist() == [5, 7]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pa.Exponential(rate=-1), "rate = -1 must be above 0"),
        (lambda: pa.Exponential(mean=float("nan")), "finite"),
        (lambda: pa.Exponential(mean=1, rate=1), "exactly one"),
        (lambda: pa.Uniform(low=3, high=1), "low = 3 must be below high = 1"),
        (lambda: pa.Triangular(low=0, mode=5, high=1), "mode = 5"),
        (lambda: pa.Erlang(phases=2.5, mean=1), "whole"),
        (lambda: pa.Lognormal(mean=1, sigma=1), "mean and sd, or mu and sigma"),
        (lambda: pa.Hyperexponential(probabilities=[0.5, 0.6], means=[1, 2]), "sum to 1.1"),
        (lambda: pa.Trace(values=[1, -2]), "value number 2 = -2"),
        (lambda: pa.Trace(values=[1, None]), "value number 2"),
        (lambda: pa.Trace(values=[3, 2], timestamps=True), "number 2 is earlier"),
        (lambda: as_distribution(stats.expon(4)), "loc = 4"),
        (lambda: pa.Pert(low=2, mode=2, high=2), "for a constant time, give a bare number"),
        (lambda: pa.Pert(low=0, mode=5, high=1), "mode = 5"),
        (lambda: pa.Beta(a=0, b=1), "a = 0 must be at least 0.05"),
        (lambda: pa.Poisson(mean=0), "mean = 0 must be above 0"),
        (lambda: pa.Discrete(values=[1, 2], probabilities=[0.5, 0.4]), "sum to 0.9"),
        (lambda: pa.Discrete(values=[1, 2], probabilities=[1.5, -0.5]), "probabilities = -0.5"),
        (lambda: pa.Discrete(values=[1, 2], probabilities=[1]), "1 probabilities and 2 values"),
        (lambda: pa.Normal(mean=-500, sd=1, truncate=True), "500 standard deviations outside"),
        (lambda: pa.Normal(mean=1, sd=1, truncate=1), "true or false"),
        (lambda: pa.Exponential(mean=1, shift=float("inf")), "shift = inf must be a finite"),
        (lambda: pa.Exponential(mean=-1, shift=2), "mean = -1 must be above 0"),
        (lambda: pa.kit.Constant(value=1, shift=2), "add it to the number"),
        (lambda: as_distribution(stats.cauchy()), "not supported"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(pa.InputError, match=message):
        make()
