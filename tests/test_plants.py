"""A plant's recursion, against a plain simulation on the same draws, against autodiff, and against known values."""

import functools

import numpy as np
import plain_plant
import plants
import pytest
from helpers import assert_near, codes, exp, line
from plants import plant

import jaxpa as pa
from jaxpa.models.line.flow import Flow

UNIFORM = pa.Uniform(low=0.2, high=1.8)
WEARS = {"time_to_failure": pa.kit.Constant(value=0.83), "repair": pa.kit.Constant(value=0.31)}
BREAKS = {"failure_probability": 0.2, "repair": 1.5}


def long_plant(scrap, **keys):
    """Its rows are arrays, and so are the machines of its stations if there is scrap."""
    servers = [2, 1, 3, 1, 11 if scrap else 4, 2, 1, 1, 2, 3]
    buffers = [None, 0, 2, 7, 1, 0, 12, None, 1, 2]
    stations = [
        {"service": 0.9 * c, "servers": c, "buffer": b} for c, b in zip(servers, buffers, strict=True)
    ]
    stations[5] |= BREAKS
    if scrap:
        stations[2] |= {"scrap": 0.2, **WEARS}
        stations[4] |= {"scrap": 0.1}
    return plant(*stations, **keys)


PLANTS = {
    "scrap passes blocked parts": plant(
        {"service": 2.0, "servers": 3, "scrap": 0.3},
        {"service": 3.0, "servers": 2, "buffer": 1, "scrap": 0.2, **BREAKS},
        {"service": 2.0, "buffer": 10},
    ),
    "cards": plants.penny_fab(14, buffer=1),
    "cards and arrivals": plant(
        {"service": 1.0, "servers": 2}, {"service": 0.6, "buffer": 0}, arrivals=exp(1.0), cards=3
    ),
    "paused arrivals": plant(
        {"service": 2.0, "servers": 2, "buffer": 2, "scrap": 0.1}, {"service": 0.8}, arrivals=exp(0.8)
    ),
    "dropped arrivals, blocking before": plant(
        {"service": 0.8, "buffer": 0}, {"service": 1.0, "buffer": 1}, arrivals=UNIFORM, blocking="before"
    ),
    "dropped arrivals and wear": plant(
        {"service": 2.0, "servers": 2, "buffer": 9, **WEARS}, {"service": 1.0, "buffer": 0}, arrivals=UNIFORM
    ),
    "many machines": plant({"service": 9.0, "servers": 12, "scrap": 0.2}, {"service": 1.0, "buffer": 1}),
    "long, with scrap and wear": long_plant(scrap=True, arrivals=exp(1.2)),
    "long, with cards": long_plant(scrap=False, cards=25),
}
QUICK = ("scrap passes blocked parts", "cards and arrivals")
TIMED = ("cards and arrivals", "paused arrivals", "dropped arrivals and wear", "long, with scrap and wear")


def each_of(names):
    return [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in names]


def shared_draws(model, paths):
    """For the plain simulation. The n-th part to start at a station has the draws of the n-th visit."""
    visits = [np.flatnonzero(column) for column in paths["starts"].T]
    pauses = model.stations[0].buffer is not None and isinstance(model.arrivals, pa.Exponential)
    gaps = iter(paths.get("offered" if pauses else "draws.arrivals", ()))

    def draw(kind, j, machine, part):
        if kind == "arrivals":
            return next(gaps)
        if kind in WEARS and model.stations[j].time_to_failure is not None:
            return getattr(model.stations[j], kind).value
        source = {"breaks": "failures", "repair": "repairs"}.get(kind, kind)
        return paths[f"draws.{source}"][visits[j][part.turns[j]], j]

    return draw


def check_paths(model, timed, warmup=15.0, horizon=120.0):
    """Raise unless the good parts leave when they do in the plain simulation, and a `timed` run has its metrics."""
    assert isinstance(model._form(), Flow)
    paths = {key: rows[0] for key, rows in pa.sample_paths(model, length=512).items()}
    plain = plain_plant.simulate(model, shared_draws(model, paths), horizon, warmup)

    good = [part for part in plain.parts if len(part.leaves) == len(model.stations) and not part.scrapped]
    leaves, entered = np.transpose(sorted((part.leaves[-1], part.entered) for part in good))
    assert len(good) > 10
    ours = np.flatnonzero(paths["good"])[: len(good)]
    np.testing.assert_allclose(np.cumsum(paths["elapsed"])[ours], leaves, rtol=1e-10)
    if "sojourn" in paths:
        np.testing.assert_allclose(paths["sojourn"][ours], leaves - entered, rtol=1e-9)
    if timed:
        options = {"horizon": horizon, "warmup": warmup, "replications": 2, "per_replication": True}
        for metric, values in pa.estimate(model, method="none", **options).samples.items():
            if metric != "loss_probability" or not isinstance(
                model.arrivals, pa.Exponential
            ):  # it loses no part
                assert values[0] == pytest.approx(plain.metrics[metric], rel=1e-9, abs=1e-10), metric


@pytest.mark.parametrize("name", each_of(PLANTS))
def test_a_plant_follows_the_plain_simulation(name):
    check_paths(PLANTS[name], timed=name in TIMED)


def slopes(model, **options):
    result = pa.estimate(model, replications=4, **options)
    return [[each.mean for each in by_name.values()] for by_name in result.gradients.values()]


@pytest.mark.parametrize(
    ("name", "mode", "size"),
    [
        ("paused arrivals", "forward", {"length": 60}),
        pytest.param("cards and arrivals", "forward", {"horizon": 40.0}, marks=pytest.mark.slow),
        pytest.param("many machines", "reverse", {"length": 60}, marks=pytest.mark.slow),
    ],
)
def test_the_rule_equals_autodiff(name, mode, size):
    model = PLANTS[name]
    metrics = ["waiting_time.s2", "wip"] if model.arrivals is None else ["waiting_time.s1", "sojourn_time"]
    options = {"metrics": metrics, "parameters": ["stations.s1.service.mean"], "warmup": 5, **size}
    by_rule = slopes(model, method="ipa", mode=mode, **options)
    assert np.count_nonzero(by_rule) >= 2
    np.testing.assert_allclose(by_rule, slopes(model, method="autodiff", **options), rtol=1e-9, atol=1e-12)


def check_known(result, metric, value, derivatives, cap=0.02):
    assert_near(result.metrics[metric], value, 0.01)
    for path, truth in derivatives.items():
        assert_near(result.gradients[metric][f"stations.{path}"], truth, cap)


def in_means(*truths):
    return {f"s{j + 1}.service.mean": truth for j, truth in enumerate(truths)}


def test_several_machines_meet_a_solved_chain():
    result = pa.estimate(plants.several_machines(), metrics=["throughput", "wip"], replications=1024)
    check_known(result, "throughput", 0.778615, in_means(-0.144405, -0.112433, -0.169453))
    check_known(result, "wip", 6.56875, in_means(-1.46295, 0.0896857, 2.95205))
    assert codes(result) == []


@pytest.mark.slow
def test_a_loop_of_cards_meets_mean_value_analysis():
    result = pa.estimate(plants.penny_fab(12), metrics=["sojourn_time"], replications=256)
    check_known(result, "sojourn_time", 33.0372, in_means(3.30788, 3.88814, 0.450184, 0.826294))
    assert codes(result) == []


@pytest.mark.slow
def test_scrap_takes_ipa_in_the_times_and_differences_in_the_chances():
    """Scrap overtakes here, and arrivals are lost."""
    model = plant(
        {"service": 2.0, "servers": 2, "buffer": 1, "scrap": 0.3},
        {"service": 1.2, "buffer": 0},
        arrivals=exp(0.8),
    )
    options = {"metrics": ["scrap_rate", "loss_probability", "sojourn_time"]}
    options["parameters"] = ["stations.s1.service.mean", "stations.s1.scrap"]
    result, exact = (
        pa.estimate(model, replications=512, **options),
        pa.estimate(model, method="exact", **options),
    )
    for metric, by_name in result.gradients.items():
        assert_near(result.metrics[metric], exact.metrics[metric].mean, 0.01)
        assert [each.method for each in by_name.values()] == ["ipa", "finite_difference"]
        for name, slope in by_name.items():
            assert_near(slope, exact.gradients[metric][name].mean, 0.05)


@pytest.mark.slow
def test_failures_while_working_meet_a_solved_chain():
    truths = {
        "s1.service.mean": -0.425567,
        "s1.time_to_failure.mean": 0.000524052,
        "s2.repair.mean": -0.0101599,
    }
    names = [f"stations.{path}" for path in truths]
    result = pa.estimate(
        plants.unreliable("working"), metrics=["throughput"], parameters=names, replications=256
    )
    check_known(result, "throughput", 0.775542, truths, cap=0.05)


@pytest.mark.slow
def test_machines_that_age_fail_as_in_the_plain_simulation():
    """Most services hold several failures."""
    wear = {"time_to_failure": pa.Uniform(low=0.1, high=0.9), "repair": pa.Erlang(phases=2, mean=0.4)}
    model = plant({"service": 1.0, "servers": 2, **wear}, {"service": 0.7, "buffer": 0})
    result = pa.estimate(model, horizon=6.0, method="none", replications=8192)
    runs = [
        plain_plant.simulate(model, plain_plant.random_draws(model, seed), 6.0).metrics
        for seed in range(1500)
    ]
    for metric in ("completed", "down.s1", "blocked.s1"):
        values = [run[metric] for run in runs]
        assert_near(result.metrics[metric], np.mean(values), 0.02, np.std(values) / len(values) ** 0.5)


@pytest.mark.slow
def test_a_short_run_that_leaves_parts_on_machines_says_so():
    run = functools.partial(pa.estimate, plants.several_machines(), metrics=["wip"], warmup=0, method="none")
    assert (codes(run(length=250)), codes(run(length=350))) == (["unfinished"], [])


def test_a_shift_of_constant_times_counts_the_part_that_leaves_at_its_end():
    result = pa.estimate(line([0.1, 0.1], 0), horizon=3.0, method="none")
    assert result.metrics["completed"].mean == 29
    assert result.metrics["starved.s1"].mean == pytest.approx(1 / 30)


@pytest.mark.parametrize(
    ("model", "metric", "path", "steady", "finite"),
    [
        (plants.several_machines(), "throughput", "s1.service.mean", False, False),
        (plants.penny_fab(12), "sojourn_time", "s1.service.mean", False, True),
        (PLANTS["scrap passes blocked parts"], "throughput", "s3.service.mean", False, True),
        (plants.several_machines().as_timed(), "completed", "s1.service.mean", True, False),
        (plants.several_machines().as_timed(), "wip", "s1.service.mean", False, False),
        (plant({"service": 1.0, **WEARS}, {"service": 1.0}), "throughput", "s1.service.mean", True, False),
        (plant({"service": 1.0, **WEARS}, {"service": 1.0}), "throughput", "s2.service.mean", False, False),
        (
            plant({"service": 1.0, "servers": 2, **WEARS}, {"service": 1.0}),
            "wip.s1",
            "s2.service.mean",
            True,
            False,
        ),
        (PLANTS["dropped arrivals, blocking before"], "wip", "s2.service.mean", True, False),
    ],
)
def test_ipa_is_barred_where_the_path_jumps(model, metric, path, steady, finite):
    asked = "ipa", metric, f"stations.{path}"
    assert (bool(model.bias(*asked)), bool(model.finite_bias(*asked))) == (steady, finite)


def test_loads_allow_for_machines_scrap_downtime_and_lost_arrivals():
    unreliable = {"service": 3.0, "servers": 2, "time_to_failure": 10.0, "repair": 2.0}
    loads = plant({"service": 0.5, "scrap": 0.5}, unreliable, arrivals=exp(1.0)).loads()
    assert list(map(float, loads.values())) == pytest.approx([0.5, 0.9])
    # M/M/1/2 at load 2 lets in 3/7 of its arrivals.
    loads = plant({"service": 2.0, "buffer": 1}, {"service": 2.1}, arrivals=exp(1.0)).loads()
    assert {name: float(load) for name, load in loads.items()} == pytest.approx({"station 's2'": 0.9})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: plant({"service": 1.0, "servers": 0}), "servers"),
        (lambda: plant({"service": 1.0, "servers": 201}), "servers"),
        (lambda: plant(*[{"service": 1.0, "servers": 200}] * 11), "2,200 machines"),
        (lambda: plant({"service": 1.0, "scrap": 1.0}), "scrap = 1 must be below 1"),
        (lambda: plant({"service": 1.0, "time_to_failure": 5.0}), "needs a repair"),
        (lambda: plant({"service": 1.0, "time_to_failure": 1e-4, "repair": 1.0}), "at most 1,000 times"),
        (lambda: plant({"service": 1.0, "time_to_failure": 5.0, **BREAKS}), "not both"),
        (lambda: plant({"service": 1.0, "failures": "clock"}), "needs time_to_failure"),
        (lambda: plant({"service": 1.0, "buffer": 1}), "without arrivals"),
        (lambda: plant({"service": 1.0}, cards=0), "cards"),
        (lambda: plant(*[{"service": 0.8}] * 3, arrivals=exp(1.0), cards=2), "too few cards"),
        (lambda: plant({"service": 0.5, "buffer": 3}, {"service": 4.0}, arrivals=UNIFORM), "'s2' has load"),
        (lambda: plant({"service": 1.0, "servers": 2}, {"service": pa.Trace(values=[1.0, 2.0])}), "overtake"),
        (lambda: plants.several_machines().links(), "fixed graph of events only"),
    ],
)
def test_what_cannot_be_answered_is_refused_by_name(build, message):
    with pytest.raises(pa.InputError, match=message):
        pa.estimate(build())
