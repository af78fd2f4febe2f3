import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import mmm
from scipy import stats

import jaxpa as pa
from jaxpa.core import numerics, streams
from jaxpa.core.precision import enable_x64

# The first outputs of SplitMix64 for the seed 1234567, as published with it.
KNOWN = [
    6457827717110365317,
    3203168211198807973,
    9817491932198370423,
    4593380528125082431,
    16408922859458223821,
]


def test_known_answers_in_64_bit_mode(x64):
    assert streams.splitmix(1234567, jnp.arange(5)).tolist() == KNOWN


def test_known_answers_in_32_bit_mode():
    high, low = streams.splitmix(1234567, jnp.arange(5))
    assert [a << 32 | b for a, b in zip(high.tolist(), low.tolist(), strict=True)] == KNOWN


@pytest.mark.parametrize("seed", [0, 2**32, 2**64 - 1])
def test_both_precisions_see_the_same_numbers_for_any_seed(seed):
    narrow = pa.uniforms(seed, 3, 1, np.arange(1000))
    with enable_x64(True):
        wide = pa.uniforms(seed, 3, 1, np.arange(1000))
        assert not np.allclose(wide, pa.uniforms(seed ^ 2**40, 3, 1, np.arange(1000)))
    assert (narrow.dtype, wide.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(np.asarray(narrow), np.asarray(wide), atol=2.0**-23)


def test_neighbouring_addresses_are_uniform_and_uncorrelated(x64):
    addresses = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0, 1, 1)]
    draws = np.array([pa.uniforms(*address, np.arange(40_000)) for address in addresses])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]]))
    assert np.abs(correlations - np.eye(12)).max() < 4 / 200


def test_a_draw_depends_on_its_address_alone(x64):
    short = pa.sample_paths(mmm(0.5), length=50, replications=3, seed=9)
    long = pa.sample_paths(mmm(0.9), length=5000, replications=70, seed=9)
    np.testing.assert_array_equal(short["draws.arrivals"], long["draws.arrivals"][:3, :50])
    np.testing.assert_allclose(
        short["draws.service"][2], -0.5 * np.log1p(-pa.uniforms(9, 2, 1, np.arange(50))), rtol=1e-14
    )


def test_the_fast_logarithm_is_within_four_ulps(x64):
    rng = np.random.default_rng(0)
    u = np.concatenate([rng.random(200_000), np.logspace(-300, -1, 999), 1 - np.logspace(-15.9, -1, 999)])
    for found, truth in [
        (jax.jit(numerics.unit_exponential)(u), -np.log1p(-u.astype(np.longdouble))),
        (jax.jit(numerics.log)(40 * u), np.log((40 * u).astype(np.longdouble))),
    ]:
        assert np.max(np.abs(np.asarray(found) - truth) / np.spacing(np.abs(truth).astype(float))) <= 4


def test_the_first_argument_takes_the_whole_derivative_at_a_tie():
    for choose in (pa.later, pa.earlier):
        assert jax.grad(choose, (0, 1))(2.0, 2.0) == (1, 0)
