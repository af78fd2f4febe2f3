"""A `shift` is added to every draw, and nothing takes the sum for the distribution that was shifted."""

import copy
import dataclasses
import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_near, codes, exp, line

import jaxpa as pa
from jaxpa.core import tree
from jaxpa.distributions import FAMILIES
from jaxpa.engine.fingerprints import fingerprint

pytestmark = pytest.mark.usefixtures("x64")

KEYS = {
    "exponential": "rate = 2",
    "uniform": "low = 1, high = 2",
    "triangular": "low = 1, mode = 2, high = 4",
    "pert": "low = 1, mode = 2, high = 4",
    "beta": "a = 2, b = 3",
    "erlang": "phases = 2, mean = 1",
    "gamma": "shape = 2, scale = 1",
    "weibull": "shape = 2, scale = 1",
    "pareto": "shape = 5, scale = 1",
    "lognormal": "mean = 1, sd = 1",
    "normal": "mean = 1, sd = 1, truncate = true",
    "hyperexponential": "probabilities = [0.5, 0.5], means = [1, 2]",
    "bernoulli": "probability = 0.3",
    "poisson": "mean = 2",
    "discrete": 'values = [1, "2 * 2"], probabilities = ["1/3", "2/3"]',
    "empirical": "values = [1, 3, 7], timestamps = true",
    "trace": "values = [1, 3, 7]",
}
DELAYED = pa.Exponential(mean=0.5, shift=0.5)


def service_in_a_file(folder, table):
    path = folder / "queue.toml"
    path.write_text(f'model = "queue"\narrivals = 100\nservice = {{ {table} }}\n')
    return pa.load(path).point().model.service


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_takes_a_shift_in_a_file(name, tmp_path):
    plain, moved = (
        service_in_a_file(tmp_path, f'dist = "{name}", {KEYS[name]}{more}') for more in ("", ", shift = 0.25")
    )
    assert isinstance(moved, FAMILIES[name]) and tree.inputs(moved) == tree.inputs(plain) | {"shift": 0.25}
    assert moved.expectation() == plain.expectation() + 0.25 and moved.variance() == plain.variance()
    assert fingerprint(moved) != fingerprint(plain)


def test_it_is_copied_pickled_and_shown_as_it_was_written():
    made = dataclasses.replace(pa.Exponential(mean=0.5), shift=0.5)
    for each in (
        made,
        copy.deepcopy(DELAYED),
        pickle.loads(pickle.dumps(DELAYED)),
        dataclasses.replace(DELAYED),
    ):
        assert type(each) is type(DELAYED) and repr(each) == "Exponential(mean=0.5, rate=None, shift=0.5)"


def test_a_shifted_value_keeps_its_probability_despite_rounding():
    source = pa.Discrete(values=[0.1, 0.7], probabilities=[0.25, 0.75], shift=0.3)
    x = source.quantile(np.array([0.1, 0.9]))
    np.testing.assert_allclose([np.exp(source.log_density(x)), source.cdf(x)], [[0.25, 0.75], [0.25, 1]])


def one_class(service, servers=1):
    job = pa.JobClass(name="a", station="s", service=service, arrivals=exp(2.0))
    return pa.Network(classes=[job], stations=[pa.Workstation(name="s", servers=servers)])


@pytest.mark.parametrize(
    "model",
    [
        pa.Queue(arrivals=DELAYED, service=exp(0.5)),
        pa.Queue(arrivals=exp(2.0), service=DELAYED, servers=2),
        pa.Queue(arrivals=exp(2.0), service=exp(1.0), patience=DELAYED),
        line([DELAYED, exp(1.0)], buffers=2),
        one_class(DELAYED, servers=2),
        pa.Hedging(
            up=exp(9.0), down=DELAYED, max_rate=2, demand=1, holding_cost=1, backlog_cost=5, hedging_point=1
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_no_formula_for_exponential_times_is_used(model):
    with pytest.raises(pa.InputError, match="exact"):
        pa.estimate(model, method="exact")


WAIT = 0.5 * 1.25 / (2 * 0.5)  # Pollaczek and Khinchine's, with gaps of 2 and DELAYED
WAIT_BY_SHIFT = 0.5 * 2 / (2 * 0.5) + WAIT * 0.5 / 0.5


@pytest.mark.slow
def test_a_queue_has_the_derivative_in_the_shift_and_shortens_the_whole_time():
    queue = pa.Queue(arrivals=exp(2.0), service=DELAYED)
    asked = {"metrics": ["waiting_time", "utilization"], "replications": 256, "length": 4000, "warmup": 200}
    result = pa.estimate(queue, **asked)
    assert_near(result.metrics["waiting_time"], WAIT, cap=0.01)
    assert_near(result.gradients["waiting_time"]["service.shift"], WAIT_BY_SHIFT, cap=0.01)
    (effect,) = (each for label, each in result.effects["utilization"].items() if "service" in label)
    assert effect.mean == pytest.approx(-1, rel=1e-3)
    assert "biased_estimator" in codes(pa.estimate(queue, method="likelihood_ratio", **asked))


@pytest.mark.slow
def test_a_network_is_no_chain_once_a_time_is_shifted():
    result = pa.estimate(one_class(DELAYED), metrics=["wip"], method="none", replications=128)
    assert_near(result.metrics["wip"], (WAIT + 1) / 2, cap=0.01)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (lambda: pa.Exponential(mean=1, shift=-0.1), "service: with shift = -0.1 .* at least 0"),
        (lambda: pa.Normal(mean=50, sd=1, shift=-1), "as low as -1"),
        (lambda: pa.Empirical(values=[2, 3], scale=2, shift=-5), "at least -4"),
        (lambda: pa.Uniform(low=-1, high=1), "service: low = -1 must be at least 0"),
        (lambda: pa.Pert(low=-1, mode=0, high=1), "low = -1"),
        (lambda: pa.Normal(mean=5, sd=1, low=-math.inf), "low = -inf"),
        (lambda: pa.Discrete(values=[-2, 3], probabilities=[0.5, 0.5]), "values = -2"),
        (lambda: Squared(scale=1.0, shift=-0.5), "as low as -0.5"),
    ],
)
def test_only_a_users_model_may_draw_below_zero(time, message):
    Noise(source=time())
    with pytest.raises(pa.InputError, match=message):
        pa.Queue(arrivals=9.0, service=time())


def test_a_negative_shift_is_allowed_down_to_the_shortest_time():
    queue = pa.Queue(arrivals=9.0, service=pa.Pareto(shape=3, scale=2, shift=-2))
    with pytest.raises(pa.InputError, match="at least -2"):  # as a sweep or a search would
        tree.validate(tree.replace(queue, "service.shift", -2.1))


class Noise(pa.Model):
    source: pa.Distribution

    def init(self):
        return 0.0

    def step(self, state, draws):
        return state, {"square": draws["source"] ** 2}


class Squared(pa.Distribution):
    scale: float

    def quantile(self, u, table=None):
        return self.scale * u**2


class OwnShift(pa.Exponential):
    shift: float = 1.0

    def quantile(self, u, table=None):
        return self.shift - self.mean * jnp.log1p(-u)


def test_a_users_class_takes_a_shift_or_keeps_its_own():
    assert type(OwnShift(mean=1, shift=2)) is OwnShift
    assert OwnShift(mean=1, shift=2).quantile(0.5) == pytest.approx(2 + math.log(2))
    assert pa.kit.outdated(Squared(scale=3.0, shift=1.0), "expectation")
    assert pa.kit.mean_of(Squared(scale=3.0, shift=1.0)) == pytest.approx(2, rel=1e-5)


@pytest.mark.slow
def test_a_users_model_and_distribution_below_zero():
    result = pa.estimate(Noise(source=Squared(scale=3.0, shift=-2.0)), replications=64, length=1000, warmup=0)
    assert_near(result.metrics["square"], 9 / 5 - 4 + 4, cap=0.01)
    assert_near(result.gradients["square"]["source.shift"], 2 * (1 - 2), cap=0.01)
