import numpy as np
import pytest
from helpers import codes
from scipy import stats

import jaxpa as pa

LAWS = {
    "gamma": (stats.gamma(2.5, scale=4), {"shape": 2.5, "scale": 4}),
    "weibull": (stats.weibull_min(2.2, scale=30), {"shape": 2.2, "scale": 30}),
    "lognormal": (stats.lognorm(0.5, scale=np.exp(-0.125)), {"mean": 1, "sd": np.expm1(0.25) ** 0.5}),
    "triangular": (stats.triang(0.25, 2, 8), {"low": 2, "mode": 4, "high": 10}),
    "pareto": (stats.pareto(3, scale=2), {"shape": 3, "scale": 2}),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_true_family_ranks_first_and_every_line_loads(name, tmp_path):
    law, truth = LAWS[name]
    result = pa.fit(law.rvs(5000, random_state=0))
    assert (result.fits[0]["dist"], result.warnings) == (name, [])
    assert result.fits[0]["parameters"] == pytest.approx(truth, rel=0.08)  # four standard errors of the worst
    for each in result.fits:
        (tmp_path / "m.toml").write_text(f'model = "queue"\narrivals = 1\nservice = {each["toml"]}')
        assert type(pa.load(tmp_path / "m.toml").model.service).__name__.lower() == each["dist"]


SHIFTED = {
    "exponential": (stats.expon(3, 2), {"mean": 2, "shift": 3}),
    "gamma": (
        stats.gamma(0.6, 5, 4),
        {"shape": 0.6, "scale": 4, "shift": 5},
    ),  # whose likelihood has no maximum
    "weibull": (stats.weibull_min(1.8, 20, 10), {"shape": 1.8, "scale": 10, "shift": 20}),
    "lognormal": (stats.lognorm(0.8, 3, np.exp(-0.32)), {"mean": 1, "sd": np.expm1(0.64) ** 0.5, "shift": 3}),
}


@pytest.mark.parametrize("name", SHIFTED)
def test_a_shift_is_found_and_its_line_loads(name, tmp_path):
    law, truth = SHIFTED[name]
    result = pa.read_json(pa.fit(times := law.rvs(3000, random_state=0)).to_json())
    (found,) = (each for each in result.fits if each.name == f"shifted {name}")
    assert found.parameters == pytest.approx(truth, rel=0.13)  # four standard errors of the worst
    assert 0.98 * truth["shift"] < found.parameters["shift"] < times.min()
    assert result.fits[0].name.startswith("shifted") and not result.warnings
    assert wait(found.toml, tmp_path) == pytest.approx((times**2).mean() / (200 - 2 * times.mean()), rel=0.01)


def test_rounding_is_not_taken_for_a_spike_at_the_shift():
    best = pa.fit(stats.expon(9.5, 6).rvs(2000, random_state=0).round()).fits[0]
    assert best.parameters["shift"] <= 9.5 and best.parameters.get("shape", 1) == pytest.approx(1, abs=0.1)


def test_zero_gaps_from_a_coarse_clock():
    result = pa.fit(np.cumsum(stats.expon(scale=5).rvs(4000, random_state=1)).round(), timestamps=True)
    fitted = next(each for each in result.fits if each["dist"] == "exponential")
    assert fitted["parameters"]["mean"] == pytest.approx(5, abs=4 * 5 / 4000**0.5)
    assert codes(result) == ["zeros"] and fitted["p_value"] > 0.01


def test_drift_and_correlation_are_warned_of():
    rng = np.random.default_rng(0)
    assert "drifting_rate" in codes(pa.fit(rng.exponential(np.linspace(1, 2, 1000))))
    noise = rng.normal(size=1001)
    assert "correlated" in codes(pa.fit(np.exp(noise[1:] - 0.5 * noise[:-1])))


def test_data_that_cannot_be_fitted():
    for values, message in (([1, 2], "too few"), ([3] * 9, "every time is 3")):
        with pytest.raises(pa.InputError, match=message):
            pa.fit(values)


def wait(line, tmp_path):
    """Pollaczek and Khinchine's, at a mean gap of 100."""
    (tmp_path / "m.toml").write_text(f'model = "queue"\narrivals = 100\nservice = {line}')
    service = pa.load(tmp_path / "m.toml").model.service
    return (service.variance() + service.expectation() ** 2) / (2 * (100 - service.expectation()))


RNG = np.random.default_rng(0)
LUMPY = {
    "two values": np.repeat([45.0, 700.0], [288, 12]),
    "three values": np.repeat([30.0, 60.0, 600.0], [150, 45, 5]),
    "a few rows": np.repeat([7.0, 13.0, 29.0], 4),
    "clusters": np.repeat([49.0, 50.0, 51.0, 400.0, 401.0], [30, 130, 30, 5, 5]),
    "rare spikes": np.append(RNG.gamma(4, 12, 997), [2500.0] * 3),
}


@pytest.mark.parametrize("times", LUMPY.values(), ids=LUMPY)
def test_lumpy_times_fit_poorly_and_are_offered_as_they_are(times, tmp_path):
    result = pa.fit(np.random.default_rng(0).permutation(times))
    assert codes(result) == ["poor_fit"]
    right = (times**2).mean() / (2 * (100 - times.mean()))
    assert wait(result.data["toml"], tmp_path) == pytest.approx(right, rel=0.005)


@pytest.mark.parametrize(
    ("law", "step"),
    [(stats.gamma(4, scale=0.75), 1), (stats.norm(60, 8), 10), (stats.lognorm(0.5, scale=40), 1 / 6)],
)
def test_rounded_times_fit_well(law, step, tmp_path):
    result = pa.fit((law.rvs(500, random_state=0) / step).round() * step)
    assert "poor_fit" not in codes(result) and result.data["toml"] == result.fits[0]["toml"]
    right = law.moment(2) / (2 * (100 - law.mean()))
    assert wait(result.data["toml"], tmp_path) == pytest.approx(right, rel=0.12)


def test_a_short_log_does_not_pass_with_a_wait_far_from_its_own(tmp_path):
    times = np.array([4.1, 5.3, 4.6, 61.0, 5.9, 4.4, 6.8, 5.0, 4.2, 7.5, 5.6, 4.8])
    result = pa.fit(times)
    assert result.fits[0]["dist"] == "pareto" and codes(result) == ["poor_fit"]
    assert "0.21 times the wait" in result.warnings[0].message
    right = (times**2).mean() / (2 * (100 - times.mean()))
    assert wait(result.data["toml"], tmp_path) == pytest.approx(right, rel=0.005)
