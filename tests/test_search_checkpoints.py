"""A stored search is taken up only by the same computation, and unequal processes share one."""

import socket
import zipfile

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import exp
from release import cases
from release.cases import HERE
from test_scale import SEARCH, launch, numbers, same, search_here

import jaxpa as pa
from jaxpa.optimization import driver

WEIGHT = 1.0


class Named(Exception):
    pass


@pytest.fixture
def name_of(tmp_path, monkeypatch):
    """The name under which a search would be stored. It stops there, before anything is compiled."""

    def stop(self, runner, runs, size, advance, start, keys):
        raise Named(keys.traced)

    def name(rate=lambda mu: mu, fixed=1.0, **options):
        def build(values):
            return pa.Queue(arrivals=exp(1.0), service=pa.Exponential(rate=rate(values["mu"])))

        study = pa.Study(build, {"mu": pa.Parameter(3.0, (1.5, 9))}, fixed={"price": fixed})
        with pytest.raises(Named) as named:
            pa.optimize(study, checkpoint=tmp_path, **{"minimize": "sojourn_time + price * mu"} | options)
        return named.value.args[0]

    monkeypatch.setattr(driver.Groups, "__init__", stop)
    return name


def test_any_change_in_a_search_changes_its_name(name_of, monkeypatch):
    def late(factor):
        return optax.sgd(optax.piecewise_constant_schedule(0.1, {50: factor}))

    def weighed(m, p):
        return WEIGHT * m["sojourn_time"] + p["mu"]

    names = [name_of(), name_of(minimize=weighed), name_of(optimizer=late(0.5))]
    assert names[1:] == [name_of(minimize=weighed), name_of(optimizer=late(0.5))]
    monkeypatch.setitem(globals(), "WEIGHT", 2.0)
    names += [name_of(minimize=weighed), name_of(optimizer=late(0.1)), name_of(fixed=2.0), name_of(batch=8)]
    names.append(name_of(rate=lambda mu: jnp.maximum(mu, 2.0)))
    names += [name_of(single_run=True, gain=1.0, fixed=price) for price in (1.0, 2.0)]
    assert len(set(names)) == len(names)


@pytest.mark.slow
def test_a_search_of_the_first_release_that_began_otherwise_is_redone(tmp_path):
    with zipfile.ZipFile(HERE / "checkpoints" / "optimize-finished.zip") as archive:
        archive.extractall(tmp_path)
    stored = {path: dict(np.load(path)) for path in tmp_path.glob("job-*.npz")}
    ((path, saved),) = ((path, each) for path, each in stored.items() if "snapshots" in each)
    saved["snapshots"][1:] *= 1.001
    np.savez(path, **saved)
    before, released = path.read_bytes(), pa.read_json((HERE / "results" / "optimize.json").read_text())
    np.testing.assert_allclose(cases.history(cases.search(tmp_path)), cases.history(released), rtol=1e-7)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_processes_with_unequal_devices_find_one_optimum():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    direct = {"no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
    processes = [
        launch(*SEARCH, *cluster, "--process-index", i, JAX_NUM_CPU_DEVICES=str(1 + i), **direct)
        for i in range(2)
    ]
    try:
        expected = search_here()
        for process in processes:
            same(numbers(process), expected)
    finally:
        for process in processes:
            process.kill()
