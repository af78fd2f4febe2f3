"""A plant's recursion, against a plain simulation on the same draws, against autodiff, and against known values."""

import jax
import numpy as np
import plain_plant
import plants
import pytest
from helpers import assert_near, codes, exp, line
from plants import plant

import jaxpa as pa
from jaxpa.core.precision import enable_x64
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
QUICK = ("scrap passes blocked parts", "cards and arrivals", "dropped arrivals and wear")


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
            return WEARS[kind].value
        source = {"breaks": "failures", "repair": "repairs"}.get(kind, kind)
        return paths[f"draws.{source}"][visits[j][part.turns[j]], j]

    return draw


@pytest.mark.parametrize("name", each_of(PLANTS))
def test_a_plant_follows_the_plain_simulation(name):
    model, warmup, horizon = PLANTS[name], 15.0, 120.0
    assert isinstance(model._form(), Flow)
    paths = {key: rows[0] for key, rows in pa.sample_paths(model, length=512).items()}
    plain = plain_plant.simulate(model, shared_draws(model, paths), horizon, warmup)

    good = sorted(
        (p.leaves[-1], p.entered)
        for p in plain.parts
        if len(p.leaves) == len(model.stations) and not p.scrapped
    )
    leaves, entered = np.transpose(good)
    assert len(good) > 20
    ours = np.flatnonzero(paths["good"])[: len(good)]
    np.testing.assert_allclose(np.cumsum(paths["elapsed"])[ours], leaves, rtol=1e-10)
    if "sojourn" in paths:
        np.testing.assert_allclose(paths["sojourn"][ours], leaves - entered, rtol=1e-9)

    options = {"horizon": horizon, "warmup": warmup, "replications": 2, "per_replication": True}
    for metric, (value, _) in pa.estimate(model, method="none", **options).samples.items():
        if (
            metric != "loss_probability" or model.arrivals is UNIFORM
        ):  # a paused stream has no lost parts to count
            assert value == pytest.approx(plain.metrics[metric], rel=1e-9, abs=1e-10), metric
