"""A warm command runs stored machine code, and never that of another model, setting or version."""

import jax
import numpy as np
import pytest
from scipy.special import stdtrit

import jaxpa as pa
from jaxpa.analysis.intervals import student_factor
from jaxpa.core import tree
from jaxpa.core.arithmetic import uncompiled
from jaxpa.engine import kernels
from jaxpa.estimators.base import KernelSpec
from jaxpa.estimators.methods import PREFERENCE, VALUES_ONLY
from jaxpa.xla import cache, devices, names, stored

RUN = {"replications": 64, "length": 200, "warmup": 0, "metrics": ["sojourn_time"]}


def queue(service=1.0, **more):
    return pa.Queue(arrivals=pa.Exponential(mean=2), service=pa.Exponential(mean=service), **more)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The command's cache, and a process that has compiled nothing."""
    monkeypatch.setattr(cache, "_in_use", cache._Cache(tmp_path, names.source_digest()))
    monkeypatch.setattr(devices, "_program", devices._program.__wrapped__)
    return tmp_path


def test_a_stored_kernel_gives_the_same_numbers_for_new_values_without_a_trace(tmp_path, monkeypatch):
    expected = pa.estimate(queue(1.5), seed=7, **RUN)
    monkeypatch.setattr(cache, "_in_use", cache._Cache(tmp_path, names.source_digest()))
    monkeypatch.setattr(devices, "_program", devices._program.__wrapped__)
    pa.estimate(queue(1.0), **RUN)
    assert sorted(path.name.partition("-")[0] for path in tmp_path.iterdir()) == ["advance", "start"]
    monkeypatch.setattr(KernelSpec, "estimator", None)  # any trace of a kernel would now fail
    found = pa.estimate(queue(1.5), seed=7, **RUN)
    assert (found.metrics, found.gradients) == (expected.metrics, expected.gradients)


def first_state(model, width=2):
    return devices.computed(
        kernels.start, KernelSpec(VALUES_ONLY, ()), width, inputs=kernels.inputs_for(model)
    )


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped"])
def test_a_damaged_entry_is_compiled_again_and_replaced(folder, damage, x64):
    first_state(queue(), width=3)
    (other,) = folder.iterdir()
    first_state(queue())
    (entry,) = set(folder.iterdir()) - {other}
    whole = entry.read_bytes()
    flipped = whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:]
    entry.write_bytes({"cut": whole[:-9], "flipped": flipped, "swapped": other.read_bytes()}[damage])
    cpu = jax.local_devices(backend="cpu")[0]
    assert stored.read(entry, cpu) is None
    assert first_state(queue())["state"][0].shape == (2,)
    assert stored.read(entry, cpu) is not None


def test_all_that_shapes_a_program_is_in_its_name(monkeypatch):
    def name(model=None, **spec):
        return names.name_of(
            tree.structure(model or queue()), KernelSpec(**{"method": VALUES_ONLY, "totals": ()} | spec)
        )

    found = [
        name(),
        name(queue(servers=2)),
        name(queue(capacity=2)),
        name(dtype="float32"),
        name(supports=((0,),)),
    ]
    found += [name(method=method) for method in PREFERENCE]
    found += [name(pa.Queue(arrivals=pa.Exponential(rate=1), service=pa.Exponential(mean=1)))]
    with jax.numpy_rank_promotion("warn"):
        found.append(name())
    assert name(queue(0.5)) == found[0]
    for target, attribute, value in [(names, "_processor", lambda: "avx9"), (jax, "__version__", "9")]:
        monkeypatch.setattr(target, attribute, value)
        found.append(name())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert len({*found, name()}) == len(found) + 1


def test_a_change_in_the_package_renames_its_programs_and_one_in_mid_run_stores_none(
    folder, monkeypatch, x64
):
    (code := folder / "package").mkdir()
    (code / "step.py").write_text("wait = 1")
    monkeypatch.setattr(names, "_PACKAGE", code)
    first_state(queue())
    assert list(folder.iterdir()) == [code]
    before = names.source_digest()
    (code / "step.py").write_text("wait = 2")
    paths = set()
    for source in (before, names.source_digest()):
        monkeypatch.setattr(cache, "_in_use", cache._Cache(folder, source))
        paths.add(cache.path_for("start"))
    assert len(paths) == 2


def test_a_users_code_is_not_stored_by_name(folder, x64):
    class Doubled(pa.Exponential):
        def quantile(self, u, table=None):
            return 2 * super().quantile(u, table)

    first_state(pa.Queue(arrivals=pa.Exponential(mean=4), service=Doubled(mean=1)))
    assert not list(folder.iterdir())
    for thing in (Doubled, lambda: 0, object(), {1}, np.ones(2)):
        with pytest.raises(names.Unnameable):
            names.name_of([thing])


def test_small_sums_keep_every_bit_and_compile_nothing(compilations, x64):
    def slopes(x):
        return jax.jvp(
            lambda x: [3 / (x - 0.1), jax.numpy.where(x > 1, -x * x, jax.numpy.sqrt(x))], (x,), (1.0,)
        )

    values, before = np.random.default_rng(0).uniform(0, 2, 20).tolist(), compilations()
    found = [uncompiled(lambda x=x: slopes(x)) for x in [0.1, *values]]
    assert compilations() == before
    assert jax.tree.leaves(found) == jax.tree.leaves([slopes(x) for x in [0.1, *values]])
    normal = pa.Normal(mean=1.3, sd=0.9)
    assert uncompiled(normal.expectation) == normal.expectation()
    assert uncompiled(lambda: 1 if jax.numpy.ones(()) > 0 else 2) == 1
    key = jax.random.key(0)
    assert uncompiled(lambda: jax.random.uniform(key)) == jax.random.uniform(key)


@pytest.mark.parametrize("freedom", [1, 249, 250, 4095, 10**9])
def test_the_series_for_students_t_agrees_with_scipy(freedom):
    assert student_factor(freedom) == pytest.approx(stdtrit(freedom, 0.975), rel=1e-12)
