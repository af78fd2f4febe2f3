"""One seed gives one answer, on any threads, devices and processes, and across a crash."""

import contextlib
import errno
import itertools
import json
import os
import signal
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT, exp, hedging, line, mmm

import jaxpa as pa
from jaxpa.engine import checkpoint, cluster, histograms, runner, tiles, waves

RUN = ["run", "mm5", "--metric", "sojourn_time", "--replications", "700", "--length", "3000", "--json"]
WITH_QUANTILE = [*RUN, "--metric", "sojourn_time.p90"]
SEARCH = ["optimize", "mm1", "--runs", "6", "--iterations", "60", "--replications", "64", "--json"]


def launch(*arguments, **environment):
    command = [sys.executable, "-m", "jaxpa", *map(str, arguments)]
    return subprocess.Popen(
        command,
        cwd=ROOT,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def numbers(source):
    if isinstance(source, subprocess.Popen):
        try:
            output, errors = source.communicate(timeout=300)
        finally:
            source.kill()
        assert source.returncode == 0, errors
        source = pa.read_json(output)
    return np.array([[row["mean"], row["stderr"]] for row in source.rows()])


def run_here(**options):
    return numbers(
        pa.estimate(
            pa.load("mm5"), **{"metrics": ["sojourn_time"], "replications": 700, "length": 3000} | options
        )
    )


def with_quantile_here(**options):
    return run_here(metrics=["sojourn_time", "sojourn_time.p90"], **options)


def search_here():
    return numbers(pa.optimize(pa.load("mm1"), runs=6, iterations=60, replications=64, threads=1))


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_threads_and_tiles():
    same(run_here(threads=2), run_here(threads=1))
    same(run_here(tile=48), run_here(threads=1))


@pytest.mark.parametrize(
    ("command", "here"),
    [(WITH_QUANTILE, with_quantile_here), pytest.param(SEARCH, search_here, marks=pytest.mark.slow)],
    ids=["run", "optimize"],
)
def test_four_devices(command, here):
    process = launch(*command, JAX_NUM_CPU_DEVICES="4")
    expected = here()
    output = process.communicate(timeout=300)[0]
    assert json.loads(output)["run"]["devices"] == 4
    same(numbers(pa.read_json(output)), expected)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextlib.contextmanager
def two_processes(first, second, **environment):
    """The second finds its place from Slurm, and has its own `environment`."""
    address = free_address()
    slurm = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_PROCID": "1",
        "SLURM_LOCALID": "0",
    }
    direct = {"no_proxy": "127.0.0.1", "no_grpc_proxy": "127.0.0.1"}
    processes = [
        launch(*first, "--coordinator", address, "--processes", 2, "--process-index", 0, **direct),
        launch(*second, "--coordinator", address, "--slurm", **slurm, **direct, **environment),
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "here"), [(WITH_QUANTILE, with_quantile_here), (SEARCH, search_here)], ids=["run", "optimize"]
)
def test_two_unequal_processes(command, here):
    with two_processes(command, [*command, "--threads", 3], JAX_NUM_CPU_DEVICES="3") as processes:
        expected = here()
        for process in processes:
            same(numbers(process), expected)


@pytest.mark.slow
def test_processes_with_their_own_tiles_and_one_report(tmp_path):
    command = [*RUN, "--sampling", "antithetic", "--method", "none", "--report", tmp_path / "r.html"]
    with two_processes([*command, "--tile", 21], command) as processes:
        expected = run_here(sampling="antithetic", method="none")
        for process in processes:
            same(numbers(process), expected)
    assert "data:image/svg" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"seed": 1}, r"seed \(0 and 1\)"),
        ({"precision": 0.1}, r"precision \(the default and 0.1\)"),
        ({"length": 2999}, r"length \(3000 and 2999\)"),
        ({"parameters": {"theta": 126}}, "model"),
        ({"metrics": ["waiting_time"]}, "metrics"),
    ],
)
def test_a_difference_between_processes_is_named(slip, message, monkeypatch):
    """The other process is played first, as far as the meeting before its first job."""
    theirs = []

    def overhear(array):
        theirs.append(array)
        if len(theirs) == 2:
            raise Crash
        return [array, array]

    monkeypatch.setattr(cluster, "position", lambda: (0, 2))
    monkeypatch.setattr(cluster, "gather", overhear)
    with pytest.raises(Crash):
        run_here(**slip)
    monkeypatch.setattr(cluster, "gather", lambda array: [array, theirs.pop(0)])
    with pytest.raises(pa.InputError, match=f"processes 0 and 1 differ in their {message}"):
        run_here()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slip", "message"),
    [(["--seed", 1], "differ in their seed"), (["--set", "theta=-1"], "process 1 ended before")],
    ids=["another seed", "bad input"],
)
def test_processes_that_were_given_different_work_stop(slip, message):
    with two_processes(RUN, [*RUN, *slip]) as processes:
        outputs, errors = zip(*(process.communicate(timeout=200) for process in processes), strict=True)
    assert [process.returncode for process in processes] == [2, 2] and outputs == ("", "")
    assert message in errors[0] and all(each.count("jaxpa: error") == 1 for each in errors)


def interrupt_when_saved(process, folder, how):
    deadline = time.monotonic() + 200
    while not list(folder.glob("job-*.npz")) and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)
    process.send_signal(how)
    return process.communicate(timeout=100)[1]


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes_within_a_replication(tmp_path, how):
    sizes = {"replications": 128, "length": 3_000_000, "warmup": 100}
    command = [
        *RUN,
        *(part for key, value in sizes.items() for part in (f"--{key}", value)),
        "--checkpoint",
        tmp_path,
    ]
    errors = interrupt_when_saved(launch(*command), tmp_path, how)
    assert "Traceback" not in errors
    with np.load(next(tmp_path.glob("job-*.npz"))) as saved:
        assert saved["done"] < 128 and (saved["position"] > 0 or saved["done"] > 0)
    same(run_here(**sizes, checkpoint=tmp_path), run_here(**sizes))


@pytest.mark.slow
def test_a_killed_search_resumes(tmp_path):
    command = [*SEARCH, "--iterations", 4000]
    interrupt_when_saved(launch(*command, "--checkpoint", tmp_path), tmp_path, signal.SIGKILL)
    with np.load(next(tmp_path.glob("job-*.npz"))) as saved:
        assert 0 < saved["iterations"][-1] < 4000
    resumed, fresh = launch(*command, "--checkpoint", tmp_path), launch(*command)
    same(numbers(resumed), numbers(fresh))


class Crash(Exception):
    pass


@pytest.mark.parametrize(
    ("sizes", "midway"),
    [
        ({"length": 20, "replications": 20_000}, lambda saved: 0 < saved["done"] < 20_000),
        ({"length": 9000, "replications": 300}, lambda saved: saved["position"] > 0),
        (
            {"length": 9000, "replications": 40, "metrics": ["sojourn_time.p90"]},
            lambda saved: saved["made"] == 2,
        ),
    ],
    ids=["between stacks", "within a replication", "within a quantile"],
)
def test_a_crash_after_a_save_loses_nothing(sizes, midway, tmp_path, monkeypatch):
    options, save, saved = sizes | {"warmup": 10}, checkpoint.Checkpoint.save, []
    monkeypatch.setattr(histograms, "_TURN_STEPS", 3 * 4096)
    expected = run_here(**options)

    def save_and_crash(self, key, arrays):
        save(self, key, arrays)
        if "metrics" not in sizes or "made" in arrays:
            saved.append(arrays)
        if len(saved) == 2:
            raise Crash

    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", -1)
    monkeypatch.setattr(waves, "_MOST_CALL_COST", 2**21)
    monkeypatch.setattr(waves, "_SLICE_COST", 1)
    monkeypatch.setattr(histograms, "_SLICE_STEPS", 1)
    monkeypatch.setattr(checkpoint.Checkpoint, "save", save_and_crash)
    with pytest.raises(Crash):
        run_here(**options, checkpoint=tmp_path, threads=2)
    assert midway(saved[-1])
    monkeypatch.setattr(checkpoint.Checkpoint, "save", lambda self, key, arrays: saved.append(arrays))
    same(run_here(**options, checkpoint=tmp_path, threads=1), expected)
    marks = [
        (int(each["made"]),) if "made" in each else (int(each["done"]), int(each["position"]))
        for each in saved[:3]
    ]
    assert marks[2] > marks[1]  # it went on, and did not start again


def test_short_replications_share_calls(monkeypatch):
    stacks, run = [], tiles.Tiles.run
    monkeypatch.setattr(
        tiles.Tiles, "run", lambda self, firsts, *rest: stacks.append(len(firsts)) or run(self, firsts, *rest)
    )
    options = {"warmup": 10, "length": 30, "replications": 2500, "sampling": "antithetic"}
    stacked = run_here(**options)
    assert max(stacks) >= 8
    monkeypatch.setattr(waves, "_LEAST_CALL_COST", 1)
    same(stacked, run_here(**options))


@pytest.mark.slow
def test_a_run_measured_in_time_does_not_depend_on_its_neighbours():
    options = {"metrics": ["cost"], "warmup": 0, "length": 300, "replications": 200, "control_variates": True}
    same(*(numbers(pa.estimate(hedging(1.7), tile=tile, **options)) for tile in (8, 64)))


def test_a_finished_run_is_extended_not_redone(tmp_path, monkeypatch):
    run_here(warmup=50, replications=300, checkpoint=tmp_path)
    firsts, run = [], tiles.Tiles.run

    def watch(self, stacked, *rest):
        firsts.extend(stacked * (self.job.replications == 700))
        return run(self, stacked, *rest)

    monkeypatch.setattr(tiles.Tiles, "run", watch)
    extended = run_here(warmup=50, checkpoint=tmp_path)
    assert min(firsts) == 256
    same(extended, run_here(warmup=50))
    same(run_here(warmup=50, replications=100, checkpoint=tmp_path), run_here(warmup=50, replications=100))


def test_seconds_count_the_work_that_is_reused(tmp_path, monkeypatch):
    tiles_run, run = [], tiles.Tiles.run

    def count(self, stacked, *rest):
        tiles_run.extend(stacked)
        return run(self, stacked, *rest)

    monkeypatch.setattr(tiles.Tiles, "run", count)
    monkeypatch.setattr(
        waves, "time", SimpleNamespace(perf_counter=lambda: len(tiles_run))
    )  # a second a tile
    options = {"warmup": 50, "length": 100, "tile": 64, "checkpoint": tmp_path}
    seconds = [
        pa.estimate(mmm(0.5), replications=replications, **options).run["seconds"]
        for replications in (256, 256, 640)
    ]
    assert seconds == [4, 4, 10]


def test_compile_seconds_add_up_over_pilots_and_quantiles(monkeypatch):
    for module in (tiles, histograms):  # a second to begin each program, and one to wait for it
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=itertools.count().__next__))
    runners, run = [], runner.Runner.run
    monkeypatch.setattr(runner.Runner, "run", lambda self, *rest: runners.append(self) or run(self, *rest))
    with_quantile_here(replications=64, length=100, method="none")
    assert len(runners) > 2 and runners[0].compile_seconds == 2 * len(runners) + 2


@pytest.mark.parametrize("failing", ["fsync", "replace"])
def test_a_full_disk_keeps_the_earlier_save(failing, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run_here(warmup=50, replications=300, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr(os, failing, full)
    with pytest.raises(pa.InputError, match=r"cannot save the checkpoint in .*No space left"):
        run_here(warmup=50, checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_foreign_or_damaged_checkpoint_is_refused_and_left_alone(tmp_path):
    def contents():
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    run_here(warmup=50, checkpoint=tmp_path)
    before = contents()
    with pytest.raises(pa.InputError, match="another seed"):
        run_here(warmup=50, seed=1, checkpoint=tmp_path)
    with pytest.raises(pa.InputError, match="another model"):
        run_here(warmup=50, parameters={"theta": 126}, checkpoint=tmp_path)
    assert contents() == before
    archive = max(tmp_path.glob("*.npz"), key=lambda path: path.stat().st_size)
    for path, damage in [
        (archive, lambda data: data[:999] + b"\1\2" + data[1001:]),
        (archive, lambda data: data[:99]),
        (tmp_path / "checkpoint.json", lambda data: b"{"),
    ]:
        path.write_bytes(damage(before[path.name]))
        damaged = contents()
        with pytest.raises(pa.InputError, match=f"{path.name} is damaged"):
            run_here(warmup=50, checkpoint=tmp_path)
        assert contents() == damaged


@pytest.mark.parametrize(
    "model",
    [mmm(0.8), pytest.param(line([exp(1.0)] * 3, [None, 6], exp(1.5)), marks=pytest.mark.slow)],
    ids=["queue", "line"],
)
def test_float32_holds_over_ten_million_customers(model):
    options = {"metrics": ["sojourn_time", "throughput"], "replications": 8, "length": 10**7, "warmup": 1000}
    narrow, wide = (numbers(pa.estimate(model, dtype=dtype, **options)) for dtype in ("float32", "float64"))
    assert (narrow[:, 0] != wide[:, 0]).any()
    assert (np.abs(narrow[:, 0] - wide[:, 0]) < wide[:, 1] + 1e-7).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pa.estimate(mmm(0.5), device="tpu:99"), "'tpu:99' is not available"),
        (lambda: mmm(0.5, 10**6), "above the limit of 10,000"),
        (lambda: line([1.0] * 1001), "above the limit of 1,000"),
        (lambda: line([1.0] * 2, 10**7), "above the limit"),
        (lambda: pa.sample_paths(mmm(0.5), length=10**7, replications=1000), "above the limit"),
        (lambda: pa.estimate(mmm(0.5), replications=10**8, per_replication=True), "stored numbers"),
        (lambda: pa.connect("127.0.0.1:1"), "needs all of"),
    ],
)
def test_limits_refuse_before_any_work(call, message):
    with pytest.raises(pa.InputError, match=message):
        call()
