"""A queue's formulas, against a chain that is solved state by state, known values, and their own limits."""

import jax
import numpy as np
import pytest
from helpers import codes, exp
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply
from scipy.special import softmax

import jaxpa as pa
from experiments.services import CASES

BY_NAME = ["delay_probability", "service_level", "queue_length", "wip"]


def markovian(servers, capacity, rate, service, limit, patience=None):
    return pa.Queue(
        arrivals=pa.Exponential(rate=rate),
        service=exp(service),
        servers=servers,
        capacity=capacity,
        wait_limit=limit,
        patience=patience and exp(patience),
    )


def exact(queue, **options):
    names = list(queue.metrics() | queue.extra_metrics())
    result = pa.estimate(queue, method="exact", **{"metrics": names} | options)
    assert not result.warnings
    return result


def values(queue):
    return {name: each.mean for name, each in exact(queue).metrics.items()}


def by_chain(servers, capacity, rate, service, limit, patience=np.inf):
    """The balance equations, and a second chain that follows one customer from its place in the queue to its end."""
    present = np.arange((capacity or servers + 3000) + 1)
    busy, waiting = np.minimum(present, servers), np.maximum(present - servers, 0)
    chances = softmax(np.append(0, np.cumsum(np.log(rate / (busy / service + waiting / patience)[1:]))))
    assert capacity or chances[-1] < 1e-30
    at_once, seen, admitted = chances[:servers].sum(), chances[servers:-1], chances[:-1].sum()
    seen = seen[: 1 + np.flatnonzero(seen > 1e-40).max(initial=-1)]
    advance = np.append(0, servers / service + np.arange(len(seen)) / patience)  # place 0 is in service
    leave = advance + np.sign(advance) / patience
    moves = sparse.diags_array([-leave, advance[1:]], offsets=[0, 1]) if len(seen) else np.zeros((1, 1))
    places = expm_multiply(moves * limit, np.append(at_once, seen))
    return {
        "waiting_time": chances @ waiting / rate / admitted,
        "sojourn_time": chances @ present / rate / admitted,
        "utilization": chances @ busy / servers,
        "throughput": chances @ busy / service,
        "queue_length": chances @ waiting,
        "wip": chances @ present,
        "loss_probability": chances[-1],
        "abandon_probability": chances @ waiting / patience / rate,
        "delay_probability": seen.sum(),
        "late_probability": places[1:].sum() / admitted,
        "service_level": places[0],
    }


@pytest.mark.parametrize(
    ("servers", "capacity", "inputs"),
    [
        (3, None, (2.0, 1.2, 0.5)),
        (3, 7, (4.0, 1.2, 0.5)),
        (3, None, (2.0, 1.2, 0.5, 0.7)),
        (3, None, (2.5, 1.2, 0.5, 40.0)),  # a load of just 1
        (3, None, (50.0, 1.2, 0.5, 0.3)),
        (3, None, (0.01, 1.2, 0.5, 1e4)),
        (3, None, (4.0, 1.2, 2e-4, 1e-4)),
        (3, 7, (4.0, 1.2, 0.5, 0.7)),
        pytest.param(3, 3, (4.0, 1.2, 0.5, 0.7), marks=pytest.mark.slow),
        pytest.param(5000, None, (5200.0, 1.0, 0.1, 3.0), marks=pytest.mark.slow),
        pytest.param(5000, 5600, (5200.0, 1.0, 0.1, 3.0), marks=pytest.mark.slow),
    ],
)
def test_every_metric_and_derivative_is_the_chains(servers, capacity, inputs):
    result, truths = exact(markovian(servers, capacity, *inputs)), by_chain(servers, capacity, *inputs)
    assert len(result.metrics) == 9 + (capacity is not None) + (len(inputs) == 4)
    for name, value in result.metrics.items():
        assert value.mean == pytest.approx(truths[name], rel=1e-8, abs=1e-20), name
    paths = ["arrivals.rate", "service.mean", "wait_limit", "patience.mean"]
    for path, size, step in zip(paths, inputs, 1e-5 * np.diag(inputs), strict=False):
        above, below = (by_chain(servers, capacity, *(inputs + each)) for each in (step, -step))
        for name, slopes in result.gradients.items():
            effect = (above[name] - below[name]) / 2e-5
            assert slopes[path].mean * size == pytest.approx(
                effect, rel=1e-5, abs=1e-6 * truths[name] + 1e-15
            )


@pytest.mark.slow
def test_fifty_servers_have_their_known_values():
    case = CASES["exponential patience"]
    truths = {name: row for name, row in case.truths.items() if "." not in name}
    result = pa.estimate(case.study(), metrics=list(truths), method="exact")
    for name, row in truths.items():
        assert [result.metrics[name].mean, *map(float, result.gradients[name].values())] == pytest.approx(
            row, 5e-6
        )


@pytest.mark.parametrize("rate", [0.5, 3.0, 1e4, 1e9])
def test_patience_as_long_as_service_makes_the_number_present_poisson(rate):
    found = values(markovian(3, None, rate, 1.0, 0.5, 1.0))
    assert found["wip"] == pytest.approx(rate, rel=1e-10)
    assert found["delay_probability"] == pytest.approx(stats.poisson.sf(2, rate), rel=1e-10)
    assert found["utilization"] == pytest.approx(stats.poisson.sf([0, 1, 2], rate).mean(), rel=1e-9)


def test_extreme_patience_gives_erlangs_other_formulas_and_the_fluid_limit():
    endless, none = (values(markovian(3, None, 2.0, 1.2, 0.5, patience)) for patience in (1e12, 1e-12))
    for name, truth in values(markovian(3, None, 2.0, 1.2, 0.5)).items():
        assert endless[name] == pytest.approx(truth, 1e-9)
    assert none["abandon_probability"] == pytest.approx(
        by_chain(3, 3, 2.0, 1.2, 0.5)["loss_probability"], 1e-9
    )
    crowded = exact(markovian(3, None, 10.0, 1.2, 0.5, 1e12))  # with trillions in the queue
    assert crowded.metrics["abandon_probability"].mean == pytest.approx(0.75, 1e-9)
    assert crowded.gradients["abandon_probability"]["arrivals.rate"].mean == pytest.approx(0.025, 1e-6)


@pytest.mark.parametrize("capacity", [None, 7])
def test_a_wait_limit_of_zero_has_the_derivative_from_above(capacity):
    inputs = (4.0, 1.2)
    result = exact(markovian(3, capacity, *inputs, 0.0, 0.7))
    above, at = (by_chain(3, capacity, *inputs, limit, 0.7) for limit in (1e-7, 0.0))
    for name in ("service_level", "late_probability"):
        assert result.metrics[name].mean == pytest.approx(at[name], 1e-10)
        assert result.gradients[name]["wait_limit"].mean == pytest.approx(
            (above[name] - at[name]) / 1e-7, 1e-5
        )


def test_infinite_servers_take_any_times():
    times = {"arrivals": pa.Uniform(low=0, high=0.5), "service": pa.Lognormal(mean=3, sd=5), "patience": 0.1}
    result = exact(pa.Queue(**times, servers="infinite", wait_limit=0))
    found = {name: each.mean for name, each in result.metrics.items() if each.mean}
    assert found == pytest.approx({"sojourn_time": 3, "throughput": 4, "wip": 12, "service_level": 1})
    slopes = result.gradients["wip"]
    assert [slopes[path].mean for path in ("arrivals.high", "service.mean", "service.sd")] == pytest.approx(
        [-24, 4, 0]
    )


def test_one_server_has_no_formula_for_the_service_level():
    queue = pa.Queue(arrivals=exp(2.0), service=1.5, wait_limit=1.0)
    result = pa.estimate(queue, metrics=BY_NAME, method="exact")
    found = {name: each.mean for name, each in result.metrics.items()}
    assert found == pytest.approx({"delay_probability": 0.75, "queue_length": 1.125, "wip": 1.875})
    assert codes(result) == ["undefined"]


class Doubled(pa.Exponential):
    def quantile(self, u, table=None):
        return 2 * super().quantile(u, table)


@pytest.mark.parametrize(
    "keys",
    [
        {"patience": 1.0},
        {"patience": 1.0, "capacity": 3},
        {"patience": Doubled(mean=1.0)},
        {"patience": exp(1.0), "service": 0.5},
        {"patience": exp(1.0), "arrivals": 1.0},
        {"servers": "infinite", "service": Doubled(mean=1.0)},
        {"arrivals": None, "periods": [pa.Period(duration=10, arrival_rate=1)]},
        {"arrivals": None, "periods": [pa.Period(duration=10, arrival_rate=1)], "servers": "infinite"},
    ],
)
def test_no_formula_answers_for_another_queue(keys):
    queue = pa.Queue(**{"arrivals": exp(1.0), "service": exp(0.5)} | keys)
    assert queue.exact_metrics() is None
    with pytest.raises(pa.InputError, match="exact"):
        pa.estimate(queue, method="exact")


def test_a_subclass_keeps_the_meaning_of_its_own_metric():
    class Busy(pa.Queue):
        def extra_metrics(self):
            return {"wip": pa.Ratio("busy", "elapsed")}

    found = jax.eval_shape(lambda: Busy(arrivals=exp(1.0), service=exp(0.5)).exact_metrics())
    assert "waiting_time" in found and "wip" not in found
