"""Programs and stored work are reused only for the same computation."""

import os
import subprocess
import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ROOT, exp, mmm
from jax import lax
from own_models import Inventory, InventoryWithRule, inventory

import jaxpa as pa
from jaxpa.core.precision import enable_x64
from jaxpa.engine import identity, tiles
from jaxpa.engine.fingerprints import fingerprint
from jaxpa.engine.identity import model_identity, trace_digest

FEE = 1.0
TABLE = np.ones(2000)
SMALL = {"replications": 64, "length": 40, "warmup": 0}


@pytest.fixture
def set_fee(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "FEE", value)


@pytest.fixture
def programs_stay(monkeypatch):
    """For tests that only read digests: the programs that other tests share need not be dropped."""
    monkeypatch.setattr(identity, "_forget_programs", lambda: None)


class Toll(pa.Model):
    time: pa.Distribution
    quantiles: ClassVar = {"toll": pa.Ratio("toll")}

    def init(self):
        return 0.0

    def step(self, state, draws):
        return state, {"toll": charge(draws["time"])}


@jax.jit
def charge(x):
    return FEE * x


@jax.custom_jvp
def with_rule(x):
    return x


with_rule.defjvp(lambda primals, tangents: (primals[0], FEE * tangents[0]))


@jax.custom_vjp
def with_backward_rule(x):
    return x


with_backward_rule.defvjp(lambda x: (x, None), lambda _, change: (FEE * change,))


def branch(x):
    return x + FEE


FUNCTIONS = {
    "global": lambda x: FEE * x,
    "jitted helper": charge,
    "branch": lambda x: lax.cond(x > 0, branch, jnp.sin, x),
    "loop": lambda x: lax.while_loop(lambda y: y < 9, branch, x),
    "derivative rule": with_rule,
    "backward rule": with_backward_rule,
    "one entry of an array": lambda x: jnp.sum(x * np.where(np.arange(2000) == 1000, FEE, TABLE)),
    "random key": lambda x: x + jax.random.normal(jax.random.key(int(FEE))),
    "name of a result": lambda x: {f"at {FEE}": x},
    "late in a schedule": lambda x: optax.piecewise_constant_schedule(0.1, {500: FEE})(x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_digest_follows_what_is_computed(name, set_fee, programs_stay):
    before = trace_digest(FUNCTIONS[name], 1.0)
    assert trace_digest(FUNCTIONS[name], 5.0) == before
    set_fee(2.0)
    assert trace_digest(FUNCTIONS[name], 1.0) != before


def test_a_digest_ignores_how_the_code_is_written():
    def twice(value, factor=2.0):
        return value * factor

    assert trace_digest(jax.jit(twice), 1.0) == trace_digest(jax.jit(lambda x: x * 2.0), 1.0)


def test_code_behind_a_callback_is_never_taken_for_the_same():
    def hidden(x):
        return jax.pure_callback(np.sin, x, x)

    assert trace_digest(hidden, 1.0) != trace_digest(hidden, 1.0)


class Scaled(pa.Exponential):
    def quantile(self, u, table=None):
        return FEE * super().quantile(u, table)


class Scored(pa.Exponential):
    def log_density(self, x):
        return FEE * super().log_density(x)


class Started(Inventory):
    def init(self):
        return FEE


class Whole(Inventory):
    def init(self):
        return jnp.array(0)

    def step(self, shortfall, draws):
        return super().step(shortfall + jnp.asarray(FEE / 4, shortfall.dtype), draws)


class Ruled(InventoryWithRule):
    def perturb(self, shortfall, draws, outputs, d):
        return super().perturb(shortfall, draws, outputs, d._replace(state=FEE * d.state))


class Sourced(Inventory):
    def sources(self):
        return {"demand": pa.Erlang(phases=int(FEE), mean=self.demand.mean)}


class Heir(Toll):
    pass


def with_default():
    class Priced(Inventory):
        price: float = FEE

    return inventory(Priced)


def holding(state):
    return FEE * state["n"]


def has_jobs(state):
    return state["n"] > 0


def has_room(state):
    return state["n"] < 2


def room(when=has_room, rate=0.9):
    come = pa.Event(name="come", rate=rate, change={"n": 1}, when=when)
    go = pa.Event(name="go", rate=1.0, change={"n": -1}, when=has_jobs)
    return pa.MarkovChain(initial={"n": 0}, events=[come, go], cost=holding)


def mean_in_room(places, load=0.9):
    return np.average(np.arange(places + 1), weights=load ** np.arange(places + 1))


def rebuilt(build):
    return pa.Study(build, {"k": pa.Parameter(1.0)}).at({})


MODELS = {
    "inherited step": lambda: Heir(time=exp(1.0)),
    "init": lambda: inventory(Started),
    "perturb": lambda: inventory(Ruled),
    "sources": lambda: inventory(Sourced),
    "default of a field": with_default,
    "quantile": lambda: pa.Queue(arrivals=exp(1.0), service=Scaled(mean=0.2)),
    "density": lambda: pa.Queue(arrivals=exp(1.0), service=Scored(mean=0.2)),
    "chain": room,
    "state that starts whole": lambda: inventory(Whole),
    "parameter in a closure": lambda: rebuilt(lambda v: room(lambda s: (s["n"] < 2) * v["k"])),
    "parameter in data": lambda: rebuilt(
        lambda v: pa.Queue(arrivals=exp(9.0), service=v["k"] ** FEE * np.array([0.2, 0.5]))
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_known_by_all_its_code(name, set_fee, programs_stay):
    before = fingerprint(MODELS[name]())
    assert fingerprint(MODELS[name]()) == before
    set_fee(2.0)
    assert fingerprint(MODELS[name]()) != before


def test_a_built_in_model_is_not_traced_for_this(monkeypatch):
    monkeypatch.setattr(identity, "digest", pytest.fail)
    assert [model_identity(pa.load(name).model) for name in ("factory", "reentrant", "plant")] == [None] * 3


def names():
    functions = [trace_digest(function, 1.0) for function in FUNCTIONS.values()]
    return [*functions, *(fingerprint(model()) for model in MODELS.values())]


@pytest.mark.slow
def test_another_process_finds_the_same_names(programs_stay):
    other = subprocess.run(
        [sys.executable, "-c", "import test_reuse; print(*test_reuse.names())"],
        cwd=ROOT / "tests",
        env=os.environ | {"PYTHONPATH": str(ROOT), "PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert other.stdout.split() == names()


@pytest.fixture
def tiles_run(monkeypatch):
    found, run = [], tiles.Tiles.run
    monkeypatch.setattr(
        tiles.Tiles, "run", lambda self, firsts, *rest: found.extend(firsts) or run(self, firsts, *rest)
    )
    return found


def test_a_changed_global_gives_the_new_answer(tmp_path, set_fee, tiles_run, compilations):
    def tolls():
        found = pa.estimate(
            Heir(time=exp(1.0)), metrics=["toll.p50"], method="none", checkpoint=tmp_path, **SMALL
        )
        return np.array([found.metrics[name].mean for name in ("toll", "toll.p50")])

    first, compiled = tolls(), compilations()
    tiles_run.clear()
    assert (tolls() == first).all() and not tiles_run and compilations() == compiled
    set_fee(4.0)
    np.testing.assert_allclose(tolls(), 4 * first, rtol=1e-9)
    assert tiles_run


def test_a_changed_global_gives_the_new_exact_answer(set_fee):
    for fee, subject, parameters in [(1.0, room(), None), (3.0, room, {"rate": 0.9})]:
        set_fee(fee)
        found = pa.estimate(subject, parameters=parameters, method="exact")
        assert found.metrics["cost"].mean == pytest.approx(fee * mean_in_room(2))


def test_a_helper_that_jax_traced_earlier_is_traced_again(set_fee):
    class Unseen(Toll):
        pass

    with enable_x64(True):
        charge(jnp.ones(()))
    set_fee(5.0)
    paths = pa.sample_paths(Unseen(time=exp(1.0)), length=4)
    np.testing.assert_allclose(paths["toll"], 5 * paths["draws.time"])


def test_the_points_of_a_sweep_differ_by_a_default_argument():
    study = pa.Study(lambda v: room(lambda s, k=v["K"]: s["n"] < k), {}, fixed={"K": 2})
    found = pa.sweep(study, {"K": [2, 8]}, method="none", warmup=400, length=2000, replications=64)
    for point, places in zip(found.points, (2, 8), strict=True):
        assert point["metrics"]["cost"].mean == pytest.approx(mean_in_room(places), rel=0.05)


def test_an_own_models_folder_is_still_refused_to_other_values(tmp_path):
    pa.estimate(Heir(time=exp(1.0)), method="none", checkpoint=tmp_path, **SMALL)
    with pytest.raises(pa.InputError, match="another model"):
        pa.estimate(Heir(time=exp(2.0)), method="none", checkpoint=tmp_path, **SMALL)


@pytest.mark.slow
def test_a_checkpoint_tells_apart_every_option_that_changes_the_numbers(tmp_path):
    def numbers(**options):
        options = SMALL | {"metrics": ["sojourn_time"], "parameters": ["service.mean"]} | options
        return tuple((row["mean"], row["stderr"]) for row in pa.estimate(mmm(0.5), **options).rows())

    changes = [
        {},
        {"method": "none", "metrics": ["sojourn_time.p50"], "dtype": "float32"},
        {"length": 41},
        {"warmup": 1},
        {"sampling": "antithetic"},
        {"control_variates": True},
        {"method": "finite_difference"},
        {"method": "finite_difference", "difference_step": 0.1},
        {"method": "none", "metrics": ["sojourn_time.p90"]},
        {"method": "none", "metrics": ["sojourn_time.p50"]},
    ]
    stored = [numbers(checkpoint=tmp_path, **change) for change in changes]
    assert stored == [numbers(**change) for change in changes] and len(set(stored)) == len(changes)
