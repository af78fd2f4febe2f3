import functools
import inspect

import numpy as np
import pytest
from helpers import exp
from plants import penny_fab, plant, several_machines, unreliable, with_scrap

import jaxpa as pa


def solve(build, metrics=None):
    """With derivatives in each argument of `build` that has a number as its default."""
    arguments = inspect.signature(build).parameters.values()
    parameters = {each.name: each.default for each in arguments if isinstance(each.default, float)}
    return pa.estimate(build, parameters=parameters, metrics=metrics, method="exact")


def values(line, metrics=None):
    result = pa.estimate(line, metrics=metrics, parameters=[], method="exact")
    assert not result.warnings
    return {name: value.mean for name, value in result.metrics.items()}


PENNY_FAB_OF_12 = {
    "throughput": (0.363227, -0.0363684, -0.0427481, -0.00494954, -0.00908468),
    "sojourn_time": (33.0372, 3.30788, 3.88814, 0.450184, 0.826294),
}
SOLVED = {
    "several machines": (
        several_machines,
        {
            "throughput": (0.778615, -0.144405, -0.112433, -0.169453),
            "wip": (6.56875, -1.46295, 0.0896857, 2.95205),
            "blocked.s1": (0.221385, -0.244903, 0.112433, 0.169453),
        },
    ),
    "scrap": (
        with_scrap,
        {
            "throughput": (0.597399, -0.166254, -0.2772, -0.170177, -0.147781, -0.531275),
            "scrap_rate": (0.232322, -0.0646543, -0.1078, -0.0661801, 0.864441, 0.830543),
        },
    ),
    "failures while working": (
        functools.partial(unreliable, "working"),
        {"throughput": (0.775542, -0.425567, -0.368431, 0.000524052, 0.00175978, -0.00571829, -0.0101599)},
    ),
    "failures by the clock": (
        functools.partial(unreliable, "clock"),
        {"throughput": (0.759485, -0.425797, None, None, None, -0.00644649, None)},
    ),
    "4 cards": (
        functools.partial(penny_fab, 4),
        {"throughput": (0.188183, -0.0146233, -0.0103799, -0.00803918, -0.00888183)},
    ),
    "12 cards": (functools.partial(penny_fab, 12), PENNY_FAB_OF_12),
    "12 cards, as a chain": (functools.partial(penny_fab, 12, buffer=12), PENNY_FAB_OF_12),
}


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=pytest.mark.slow if "cards" in case else ()) for case in SOLVED]
)
def test_values_and_derivatives_meet_those_of_chains_solved_elsewhere(case):
    build, truths = SOLVED[case]
    result = solve(build, list(truths))
    for metric, row in truths.items():
        for found, truth in zip(
            [result.metrics[metric], *result.gradients[metric].values()], row, strict=True
        ):
            assert truth is None or float(f"{found.mean:.6g}") == truth, metric


@pytest.mark.parametrize(("servers", "places"), [(3, 0), (2, 4)])
def test_a_first_buffer_loses_what_a_finite_queue_does(servers, places):
    offered, counts = 2.5, np.arange(servers + places + 1)
    weights = np.cumprod([1.0, *(offered / np.minimum(counts[1:], servers))])
    law = weights / weights.sum()
    found = values(plant({"service": offered, "servers": servers, "buffer": places}, arrivals=exp(1.0)))
    assert found["loss_probability"] == pytest.approx(law[-1])
    assert found["sojourn_time"] == pytest.approx(law @ counts / (1 - law[-1]))
    assert found["waiting_time.s1"] == pytest.approx(found["sojourn_time"] - offered, abs=1e-12)


@pytest.mark.slow
def test_one_card_makes_a_queue_whose_service_is_the_whole_line():
    line = plant({"service": 0.5, "scrap": 0.25}, {"service": 0.8, "servers": 2}, arrivals=exp(2.0), cards=1)
    mean, square = 0.5 + 0.75 * 0.8, 2 * 0.5**2 + 2 * 0.5 * 0.75 * 0.8 + 0.75 * 2 * 0.8**2
    wait = square / (2 * (2.0 - mean))  # Pollaczek and Khinchine
    found = values(line)
    assert found["waiting_time.s1"] == pytest.approx(wait, rel=2e-4)
    assert found["sojourn_time"] == pytest.approx(wait + 0.5 + 0.8, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"arrivals": exp(2.0)}, {"cards": 5}])
def test_the_product_forms_meet_the_chain_in_every_metric(keys):
    def build(mean=1.5, scrap=0.2):
        return plant({"service": mean, "servers": 2, "scrap": scrap}, {"service": 0.9, "scrap": 0.1}, **keys)

    formula = solve(build)
    chain = solve(lambda mean=1.5, scrap=0.2: build(mean, scrap).as_chain(), list(formula.metrics))
    assert "states" not in formula.run and not formula.warnings
    for metric, value in formula.metrics.items():
        found, truths = ([each.mean for each in r.gradients[metric].values()] for r in (formula, chain))
        np.testing.assert_allclose([value.mean, *found], [chain.metrics[metric].mean, *truths], 3e-4, 1e-6)


def test_a_line_of_single_machines_offers_its_waits_and_stocks_by_name():
    line = plant({"service": 0.5}, {"service": 1.0}, arrivals=exp(2.0))
    assert values(line, ["wip.s1", "waiting_time.s2"]) == pytest.approx(
        {"wip.s1": 1 / 3, "waiting_time.s2": 1.0}
    )
    # The parts past the first machine are a birth and death process on 0 to 3, with equal chances.
    blocked = plant({"service": 1.0}, {"service": 1.0, "buffer": 1})
    assert values(blocked, ["wip", "waiting_time.s2"]) == pytest.approx(
        {"wip": 2.25, "waiting_time.s2": 2 / 3}
    )


@pytest.mark.parametrize(
    "line",
    [
        plant({"service": 1.0, "servers": 2}, {"service": 1.0}),
        plant({"service": pa.Uniform(low=0, high=2)}, {"service": 1.0}, cards=2),
        plant({"service": 1.0, "time_to_failure": pa.Uniform(low=0, high=9), "repair": 1.0}),
        plant({"service": 1.0, "time_to_failure": 9.0, "repair": pa.Uniform(low=0, high=2)}),
        plant({"service": 1.0, "buffer": 1}, arrivals=2.0),
    ],
)
def test_a_line_that_is_no_chain_with_a_steady_state_is_declined(line):
    with pytest.raises(pa.InputError, match="no exact solution"):
        pa.estimate(line, method="exact")


@pytest.mark.parametrize(("stations", "servers"), [(30, 3), (2, 40)])
def test_a_large_plant_is_refused_before_anything_is_compiled(stations, servers, compilations):
    fields = {"service": 1.0, "servers": servers, "time_to_failure": 9.0, "repair": 1.0, "failures": "clock"}
    line = plant(fields, *[fields | {"buffer": 2}] * (stations - 1))
    before = compilations()
    with pytest.raises(pa.InputError, match="over 500,000 states"):
        line.as_chain()
    assert compilations() == before
