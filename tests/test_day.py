"""A queue's day in periods, against a plain event list and known values."""

import jax.numpy as jnp
import numpy as np
import plain_queue
import pytest
from helpers import assert_near, codes, exp
from test_large_models import operations

import jaxpa as pa
from experiments.services import CASES
from jaxpa.core.precision import enable_x64
from jaxpa.estimators.methods import VALUES_ONLY

slow = pytest.mark.slow
_MOST = 128  # arrivals in one period


def day(shifts, unit=1.0, **keys):
    """`shifts` are (duration, arrival rate, servers), in a time that has that `unit`."""
    periods = [pa.Period(duration=unit * t, arrival_rate=rate / unit, servers=n) for t, rate, n in shifts]
    return pa.Queue(periods=periods, **{"service": exp(2.0), "wait_limit": unit} | keys)


def own_draws(queue, replication):
    """The arrival times, service times and patiences of one of jaxpa's days. Each period numbers its own."""
    counts = 2.0**29 * np.arange(len(queue.periods))[:, None] + np.arange(_MOST)
    with enable_x64(True):
        key = pa.uniforms(0, replication, 0, 0)
        *chances, gaps = (np.asarray(pa.kit.counted.uniform(key, float(i), counts)) for i in range(3))
        times = [
            np.full(counts.shape, np.inf) if time is None else np.asarray(time.quantile(jnp.asarray(u)))
            for time, u in zip((queue.service, queue.patience), chances, strict=True)
        ]
    edges, rates = plain_queue.edges_of(queue), np.array([[each.arrival_rate] for each in queue.periods])
    with np.errstate(divide="ignore"):
        arrives = edges[:-1, None] - np.log1p(-gaps).cumsum(axis=1) / rates
    came = arrives < edges[1:, None]
    assert not came[:, -1].any()
    return [each[came] for each in (arrives, *times)]


def assert_same_days(queue, twin=None, unit=1.0, days=16):
    """A `twin` is the same day in another `unit` of time."""
    result = pa.estimate(twin or queue, method="none", replications=days, threads=1)
    plain = [plain_queue.day(queue, plain_queue.run_day(queue, *own_draws(queue, r))) for r in range(days)]
    totals = {name: np.sum([sides[name] for sides in plain], axis=0) for name in plain[0]}
    lacks = {"loss_probability": queue.capacity is None, "abandon_probability": queue.patience is None}
    expected = {}
    for name, (top, bottom) in totals.items():
        metric, dot, period = name.partition(".")
        no_arrivals = metric == "throughput" and not totals[f"waiting_time{dot}{period}"][1]
        if 0 < bottom < np.inf and not lacks.get(metric) and not no_arrivals:
            expected[name] = top / bottom * unit ** (metric.endswith("time") - (metric == "throughput"))
    assert {name: each.mean for name, each in result.metrics.items()} == pytest.approx(expected, 1e-9, 1e-11)


RISES_AND_CUTS = [(4, 1.0, 0), (6, 2.0, 3), (5, 3.0, 7), (1, 0.0, 1), (3, 2.0, 0), (6, 1.5, 4), (4, 1.0, 2)]
MANY = [(3, 1.0 + i % 5, (5 * i + 3) % 13) for i in range(14)]


@pytest.mark.parametrize(
    ("shifts", "keys"),
    [
        pytest.param(
            RISES_AND_CUTS, {"patience": pa.Uniform(low=0, high=5)}, id="rises and cuts", marks=slow
        ),
        pytest.param(MANY, {"patience": exp(3.0), "capacity": 14}, id="long rows and a capacity"),
        pytest.param(RISES_AND_CUTS, {}, id="no patience", marks=slow),
        pytest.param(
            [(5, 2.0, 1), (5, 2.0, 3), (5, 1.0, 0)], {"patience": exp(9.0)}, id="no staff last", marks=slow
        ),
        pytest.param(
            [(4, 3.0, 1), (3, 9.0, "infinite"), (4, 2.0, 2)], {}, id="a cut from infinite", marks=slow
        ),
        pytest.param([(9, 1.0, None)], {"capacity": 3}, id="one period", marks=slow),
    ],
)
def test_every_metric_is_that_of_the_event_list_on_the_same_draws(shifts, keys):
    assert_same_days(day(shifts, **keys))


@slow
@pytest.mark.parametrize("unit", [1.0, 0.1, 1 / 3])
def test_a_service_that_ends_with_the_shift_is_followed_by_none(unit):
    """Those who wait for the opening start together, and so finish just as the staff changes."""
    shifts = [(3, 3.0, 0), (3, 1.0, 2), (2, 1.0, 0), (4, 1.0, 3), (3, 1.0, 1)]
    queue, twin = (day(shifts, u, service=u, patience=5 * u, wait_limit=5 * u) for u in (1.0, unit))
    assert_same_days(queue, twin, unit)


@slow
def test_lognormal_service_and_uniform_patience_agree_with_the_event_list_on_its_own_draws():
    queue = day(RISES_AND_CUTS, service=pa.Lognormal(mean=2, sd=2), patience=pa.Uniform(low=0.5, high=5))
    rng, plain = np.random.default_rng(0), []
    for _ in range(3000):
        arrives = plain_queue.poisson_arrivals(queue, rng)
        services = rng.lognormal(np.log(2) / 2, np.log(2) ** 0.5, len(arrives))
        run = plain_queue.run_day(queue, arrives, services, rng.uniform(0.5, 5, len(arrives)))
        plain.append(plain_queue.day(queue, run))
    found = pa.estimate(queue, method="none", threads=1).metrics
    assert len(found) > 60
    for name, value in found.items():
        truth, error = plain_queue.pooled([sides[name] for sides in plain])
        if error:
            assert error < 0.1 * truth
            assert_near(value, truth, 0.02, error)
        else:
            assert value.mean == pytest.approx(truth)


@slow
def test_a_markovian_day_meets_its_forward_equations_with_default_options():
    case = CASES["a day"]
    result = pa.estimate(case.study(), metrics=list(case.truths), threads=1)
    for metric, (value, *slopes) in case.truths.items():
        assert_near(result.metrics[metric], value, 0.01)
        for slope, truth in zip(result.gradients[metric].values(), slopes, strict=False):
            if abs(truth) > 0.01:
                assert_near(slope, truth, 0.05)
            else:
                assert abs(slope.mean - truth) <= 4 * slope.stderr < 0.02
    assert set(codes(result)) <= {"finite_difference"}


@slow
def test_infinite_servers_have_the_closed_form_in_each_rate_and_duration():
    def wip(rate, duration, service):
        """In a second period, of length 3 and with no arrivals."""
        return rate * service**2 * np.expm1(-duration / service) * np.expm1(-3 / service) / 3

    names, at = ["periods.1.arrival_rate", "periods.1.duration", "service.mean"], np.array([4.0, 2.5, 2.0])
    queue = day([(2.5, 4.0, None), (3, 0.0, None)], servers="infinite")
    result = pa.estimate(queue, metrics=["wip.2"], parameters=names, threads=1)
    assert_near(result.metrics["wip.2"], wip(*at), 0.01)
    for name, step in zip(names, 1e-6 * np.eye(3), strict=True):
        assert_near(result.gradients["wip.2"][name], (wip(*at + step) - wip(*at - step)) / 2e-6, 0.05)


@slow
def test_a_quantile_of_the_wait_pools_all_days():
    """Everybody waits for the opening at 10, so the waits are uniform, for the day and for each period."""
    queue = day([(6, 0.5, 0), (4, 0.5, 0), (1, 0.0, "infinite")])
    truths = {
        "waiting_time.p80": (8.0, 0.8),
        "waiting_time.1.p50": (7.0, 1.0),
        "waiting_time.2.p75": (3.0, 0.75),
    }
    result = pa.estimate(
        queue, metrics=list(truths), parameters=["periods.2.duration"], replications=8192, threads=1
    )
    for name, (value, slope) in truths.items():
        assert_near(result.metrics[name], value, 0.01)
        assert_near(result.gradients[name]["periods.2.duration"], slope, 0.05)


def test_the_program_does_not_grow_with_the_periods(x64):
    small, large = (
        day([(1, 1.0 + i % 3, 1 + i % 12) for i in range(n)], patience=exp(1.0)) for n in (20, 80)
    )
    more = operations(large, VALUES_ONLY, derivatives=False) - operations(
        small, VALUES_ONLY, derivatives=False
    )
    assert more <= 2 * 120  # each input is sliced from the vector and reshaped, for nothing that is compiled


def test_a_day_reads_from_a_file(tmp_path):
    periods = '[[periods]]\nname = "07:30"\nduration = 4\narrival_rate = 1\n[[periods]]\nduration = 2\narrival_rate = 0'
    (path := tmp_path / "day.toml").write_text(
        f'model = "queue"\nservice = 1\nservers = 2\n{periods}\nservers = 1\n'
    )
    metrics = pa.load(path).model.metrics()
    assert {
        "overtime",
        "waiting_time.07:30",
        "utilization.2",
    } < metrics.keys() and "waiting_time.2" not in metrics


@pytest.mark.parametrize(
    ("shifts", "keys", "message"),
    [
        ([(0, 1.0, 1)], {}, "duration"),
        ([(np.inf, 1.0, 1)], {}, "duration"),
        ([(1, -1.0, 1)], {}, "arrival_rate"),
        ([(1, np.nan, 1)], {}, "arrival_rate"),
        ([(1, 0.0, 1)], {}, "arrival_rate"),
        ([(1e6, 1e6, 1)], {}, "arrival_rate"),
        ([(1, 1.0, -1)], {}, "servers"),
        ([(1, 1.0, 1.5)], {}, "servers"),
        ([(1, 1.0, "all")], {}, "servers"),
        ([(1, 1.0, 1), (1, 0.0, 0)], {}, "'2'.*no staff"),
        ([(1, 1.0, 1)], {"arrivals": 1.0}, "arrivals and periods"),
    ],
)
def test_a_bad_day_is_refused_by_name(shifts, keys, message):
    with pytest.raises(pa.InputError, match=message):
        day(shifts, **keys)


def test_two_periods_may_not_share_a_name():
    periods = [pa.Period(name="2", duration=1, arrival_rate=1), pa.Period(duration=1, arrival_rate=1)]
    with pytest.raises(pa.InputError, match="'2'"):
        pa.Queue(periods=periods, service=1)


@pytest.mark.parametrize("option", ["length", "warmup", "horizon"])
def test_a_day_has_its_own_length(option):
    with pytest.raises(pa.InputError, match=option):
        pa.estimate(day(RISES_AND_CUTS), **{option: 10})


@slow
def test_the_slope_at_a_rate_of_zero_does_not_depend_on_the_unit():
    def slope(unit):
        periods = [(10, 1.0, 3), (5, 0.0, 1), (10, 1.5, 4)]
        queue = day(periods, unit, service=exp(3.0 * unit), patience=exp(5.0 * unit))
        asked = {"metrics": ["delay_probability.3"], "parameters": ["periods.2.arrival_rate"]}
        result = pa.estimate(queue, **asked, replications=2**15, threads=1)
        return result.gradients["delay_probability.3"]["periods.2.arrival_rate"]

    in_minutes, in_seconds = slope(1.0), slope(60.0)
    assert in_seconds.mean == pytest.approx(60 * in_minutes.mean)
    assert_near(in_seconds, 9.216, cap=0.1)  # from the forward equations


def test_a_description_that_misleads_is_warned_of():
    def doubts(queue):
        return [each.code for each in queue.structure_warnings()]

    assert doubts(day([(10, 1.0, 3)], patience=1.0)) == ["ties"]
    assert doubts(day([(10, 1.0, 3)], patience=1.5)) == []
    assert doubts(day([(10, 1.0, 3)], servers=9)) == ["unused_parameter"]
    assert doubts(day([(10, 1.0, 3), (10, 1.0, None)], servers=9)) == []
