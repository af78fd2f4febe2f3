"""The GPU's form of each kernel, run on the CPU; and what goes to a GPU, at what size."""

import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from helpers import ROOT, exp, hedging, line, mmm, reentrant
from test_scale import free_address

import jaxpa as pa
from experiments import gpu as experiment
from experiments import launches
from jaxpa.analysis.plan import Plan
from jaxpa.analysis.settings import Settings
from jaxpa.analysis.study import as_study
from jaxpa.engine import cluster, kernels, paths, runner, tallies, tapes, tiles, waves
from jaxpa.engine.runner import Runner
from jaxpa.estimators.methods import AUTO
from jaxpa.optimization.problem import Problem
from jaxpa.xla import gpu
from jaxpa.xla.devices import Place
from jaxpa.xla.shapes import Tuning

slow = pytest.mark.slow
RUN = {"warmup": 11, "length": 139, "replications": 21}  # no multiple of a block, a lap or a tile


class Pretended(Place):
    on_cpu = False


@pytest.fixture
def pretend(monkeypatch):
    """A machine with a GPU, for which the CPU stands in."""
    cpu = tuple(jax.local_devices(backend="cpu"))
    for module in (runner, paths):
        monkeypatch.setattr(module, "find_devices", lambda name: (Place if name == "cpu" else Pretended)(cpu))


def watch(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: calls.append(given) or original(*given, **named))
    return calls


def numbers(result):
    return np.array([[row["mean"], row["stderr"]] for row in result.rows()])


def assert_same(question, model, **options):
    found, expected = (numbers(question(model, device=device, **options)) for device in ("gpu", "cpu"))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


def plan_of(model, **options):
    return Plan.of(as_study(model).point(), Settings(**options), ["sojourn_time"], AUTO)


@pytest.mark.parametrize("heading", [1, -1])
def test_laps_visit_each_step_once_and_in_order(heading):
    def visit(running, begin, count):
        seen, made = running
        steps = (begin + np.arange(count))[::heading]
        return jax.lax.dynamic_update_slice(seen, steps, [made]), made + count

    tuning = Tuning(4, lap=8)
    run = jax.jit(lambda stop: gpu.in_laps(visit, (np.zeros(40, np.int32), 0), 3, stop, tuning, heading))
    for stop in (3, 10, 11, 19, 34):
        seen, made = run(stop)
        assert seen[:made].tolist() == list(range(3, stop))[::heading]


def test_forward_mode_and_quantiles(pretend, short_blocks, monkeypatch):
    laps, tallied = watch(monkeypatch, gpu, "in_laps"), watch(monkeypatch, tallies.Tally, "advance")
    monkeypatch.setattr(paths, "power_of_two", lambda *_: 32)  # several chunks
    assert_same(pa.estimate, pa.load("mm1"), metrics=["waiting_time", "waiting_time.p90"], **RUN)
    assert laps and tallied


def test_reverse_mode_by_blocks(pretend, short_blocks, monkeypatch):
    taken = watch(monkeypatch, tapes.Tape, "_by_blocks")
    options = RUN | {"metrics": ["sojourn_time"]}
    found = pa.estimate(pa.load("mm1"), device="gpu", mode="reverse", **options)
    np.testing.assert_allclose(numbers(found), numbers(pa.estimate(pa.load("mm1"), **options)), rtol=1e-12)
    assert taken


@slow
def test_blocks_of_full_size(pretend):
    assert_same(pa.estimate, pa.load("mm1"), metrics=["sojourn_time"], **RUN | {"length": 333})


@slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (reentrant("AA", (1.0, 2.0), 0.3), {"metrics": ["wip"]}),
        (
            hedging(1.0, 15.0),
            {"metrics": ["cost"], "parameters": ["hedging_point"], "control_variates": True},
        ),
    ],
    ids=["scores", "to a clock time"],
)
def test_other_estimators(model, options, pretend, short_blocks):
    assert_same(pa.estimate, model, **RUN | options)


@slow
@pytest.mark.parametrize(("way", "kept_bytes"), [("_by_decisions", 2**26), ("_by_replay", 1)])
def test_reverse_mode_along_a_long_line(way, kept_bytes, pretend, short_blocks, monkeypatch):
    model, options = line([exp(1.0)] * 9, 4, exp(2.5)), RUN | {"metrics": ["wip"], "mode": "reverse"}
    expected = pa.estimate(model, device="cpu", **options)
    taken = watch(monkeypatch, tapes.Tape, way)
    monkeypatch.setattr(gpu, "kept_bytes", lambda place: kept_bytes)
    found = pa.estimate(model, device="gpu", **options)
    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=1e-12, atol=1e-14)
    assert taken


@slow
def test_recorded_paths(pretend, short_blocks, monkeypatch):
    model = line([exp(1.0), exp(0.8)], 5, exp(2.0))
    expected = pa.sample_paths(model, length=37, replications=3)
    monkeypatch.setattr(gpu, "FEWEST", 1)
    hoisted = watch(monkeypatch, gpu, "hoisted")
    for name, found in pa.sample_paths(model, length=37, replications=3).items():
        np.testing.assert_allclose(found, expected[name], rtol=1e-12, atol=1e-14)
    assert hoisted


def test_the_search(pretend, short_blocks, x64):
    problem, found = Problem(pa.load("mm1"), steady=True), []
    for device in ("gpu", "cpu"):
        plan = Plan.of(problem.study.point(), Settings(device=device), problem.metrics, AUTO)
        search = pa.GradientSearch(batch=5).loop(problem, plan, Runner(device))
        assert bool(search.tuning.lap) == (device == "gpu")

        def gradients(run, search=search):
            return search._gradient(search.start(), np.uint64(0), run, np.int64(1))[1:]

        found.append(np.column_stack(jax.jit(jax.vmap(gradients))(np.arange(2))))
    np.testing.assert_allclose(*found, rtol=1e-12)


@slow
@pytest.mark.parametrize(
    "solver",
    [pa.GradientSearch(iterations=8, runs=2, batch=3), pa.SingleRun(iterations=50, runs=2, gain=1.0)],
    ids=["batches", "single run"],
)
def test_optimize(solver, pretend, short_blocks):
    found, expected = (
        pa.optimize(pa.load("mm1"), solver=solver, check=False, device=device, replications=21, length=139)
        for device in ("gpu", "cpu")
    )
    np.testing.assert_allclose(found.history.parameters["mu"], expected.history.parameters["mu"], rtol=1e-12)


def test_narrow_work_stays_on_the_cpu_unless_a_device_is_named(pretend):
    assert Runner().suited(gpu.FEWEST - 1).place.on_cpu
    assert not Runner().suited(gpu.FEWEST).place.on_cpu
    assert not Runner("gpu").suited(1).place.on_cpu
    assert (Runner().threads, Runner().suited(1).threads) == (1, runner.cores())


def test_default_sizes_fill_a_gpu(pretend, x64, monkeypatch):
    def batch(solver, **options):
        problem, settings = Problem(pa.load("mm1"), steady=True), Settings(**options)
        plan = Plan.of(problem.study.point(), settings, problem.metrics, AUTO)
        return solver.loop(problem, plan, Runner(settings.device)).job.replications

    assert [plan_of(mmm(0.5), device=device).replications for device in (None, "cpu")] == [2**16, 4096]
    assert plan_of(mmm(0.5), length=10**9).replications == 64
    assert [batch(pa.GradientSearch()), batch(pa.GradientSearch(batch=32))] == [4096, 32]
    assert batch(pa.GradientSearch(), device="cpu") == 32
    monkeypatch.setattr(cluster, "position", lambda: (0, 2))
    assert plan_of(mmm(0.5)).replications == 4096


def test_reverse_mode_has_a_gpus_memory(pretend, x64):
    plan = plan_of(mmm(0.5), mode="reverse")
    job = plan.job(plan.passes[0])
    width, tuning = kernels.shape_for(job.model, job.spec, True, job.length(), on_cpu=False)
    strides, _ = tiles.strides_for(job, job.length(), tuning, width, gpu.kept_bytes(Runner().place))
    assert strides.steps == tuning.block and strides.number * strides.steps >= job.length()


@pytest.mark.parametrize(("replications", "processes"), [(2**16, 8), (2**16, 3), (5000, 7), (9, 8)])
def test_every_process_gets_a_tile(replications, processes, pretend, x64):
    plan = plan_of(mmm(0.5), replications=replications)
    job = plan.job(plan.passes[0])
    width = tiles.tile_width(job, job, Runner().place, None, processes)
    assert processes <= -(-replications // width) <= 2 * processes


def test_work_that_was_cut_as_the_first_release_did_is_resumed(pretend, short_blocks, tmp_path, monkeypatch):
    options = RUN | {"metrics": ["sojourn_time"], "device": "gpu", "checkpoint": tmp_path}
    with monkeypatch.context() as earlier:
        earlier.setattr(Runner, "_began_plainly", lambda *_: True)
        expected = pa.estimate(pa.load("mm1"), **options)
    ran = watch(monkeypatch, tiles.Tiles, "run")
    assert pa.estimate(pa.load("mm1"), **options).gradients == expected.gradients
    assert not ran


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [3]),
        ({"CUDA_VISIBLE_DEVICES": "6,7", "SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "3", "JAX_LOCAL_DEVICE_IDS": "0"}, None),
        ({}, None),
    ],
)
def test_a_slurm_task_takes_gpus_that_it_can_see(environment, expected, monkeypatch):
    given = []
    monkeypatch.setattr(cluster.os, "environ", {"SLURM_PROCID": "3", "SLURM_LOCALID": "3"} | environment)
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *ours, **_: given.append(ours[3]))
    monkeypatch.setattr(cluster.atexit, "register", lambda function: None)
    pa.connect()
    assert given == [expected]


@slow
@pytest.mark.parametrize("prelude", ["", "cluster._PREEMPTION = 'absent'"], ids=["switch", "no switch"])
def test_sigterm_ends_a_process_of_a_cluster(prelude):
    script = f"""
import signal, time
from jaxpa.engine import cluster
{prelude}
cluster.connect("{free_address()}", 1, 0)
signal.raise_signal(signal.SIGTERM)
time.sleep(1)
"""
    direct = os.environ | {"no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
    ended = subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=direct, timeout=120)
    assert ended.returncode == -signal.SIGTERM


def test_launches_and_waits_are_counted_through_nested_loops():
    program = """
%block (p: f64[8]) -> f64[8] {
  %p = f64[8]{0} parameter(0)
  %a = f64[8]{0} fusion(%p), kind=kLoop, calls=%fused
  ROOT %b = f64[8]{0} copy(%a)
}
%test (p: f64[8]) -> pred[] {
  ROOT %c = pred[] fusion(%p), kind=kLoop, calls=%fused
}
%lap (p: f64[8]) -> f64[8] {
  ROOT %w = (s64[], f64[8]{0}) while(%p), condition=%test, body=%block, backend_config={"known_trip_count":{"n":"4"}}
}
ENTRY %main (p: f64[8]) -> f64[8] {
  ROOT %w = (s64[], f64[8]{0}) while(%p), condition=%test, body=%lap, metadata={op_name="jit(f)/laps/while"}
}
"""
    assert launches.count(program, calls=2, turns={"laps": 10}) == (10 * 4 * 2 + 12, 12 + 2)
    with pytest.raises(KeyError):
        launches.count(program, calls=2, turns={})


def test_slices_of_time_leave_no_more_single_steps_than_the_marks_do(x64):
    plan, tuning, ends = plan_of(mmm(0.5)), Tuning(16, lap=64), [0]
    job = plan.job(plan.passes[0])
    while ends[-1] < job.marks[-1]:
        ends.append(waves.slice_end(job, tuning, ends[-1], 640))
    assert sum(np.diff(sorted({*ends, *job.marks})) % 64) == sum(np.diff(job.marks) % 64)


@slow
def test_the_experiment_compares_a_gpu_with_the_cpu(pretend, short_blocks, capsys):
    assert experiment.against_cpu(["queue, quantiles"], replications=32, length=50)
    assert "| queue, quantiles |" in capsys.readouterr().out
