"""Sweeps: one program for many counts, exact points, and unstable ones."""

import csv
import io
import math
import threading

import numpy as np
import pytest
from helpers import assert_near, codes, exp, line

import jaxpa as pa
from jaxpa.analysis import tiers
from jaxpa.analysis.plan import Plan
from jaxpa.analysis.settings import Settings
from jaxpa.analysis.study import as_study
from jaxpa.engine import checkpoint, histograms, tiles, waves
from jaxpa.engine.runner import Runner
from jaxpa.report.text import as_text

QUEUE = pa.Queue(arrivals=exp(1.0), service=exp(2.5), servers=3)
SMALL = {"metrics": ["waiting_time"], "method": "none", "replications": 64, "length": 2000}


def erlang_wait(servers, load=2.5):
    """With arrivals at rate 1."""
    waiting = load**servers / math.factorial(servers) / (1 - load / servers)
    delayed = waiting / (waiting + sum(load**k / math.factorial(k) for k in range(servers)))
    return delayed * load / (servers - load)


def means(result):
    return np.array([row["mean"] for row in result.rows()], float)


def unstable(result):
    return [point.unstable for point in result.points]


def test_more_counts_compile_nothing_more(compilations):
    pa.sweep(QUEUE, {"servers": [3, 6]}, **SMALL)
    before = compilations()
    found = pa.sweep(QUEUE, {"servers": [3, 4, 2, 5, 6]}, **SMALL)
    assert compilations() == before
    assert unstable(found) == [False, False, True, False, False]
    assert [bool(point.differences) for point in found.points] == [False, True, False, False, True]
    for point in found.points[1::2]:
        assert_near(point.metrics["waiting_time"], erlang_wait(point.at["servers"]), 0.05)


def test_small_points_run_side_by_side(monkeypatch):
    run, threads = tiles.Tiles.run, []
    monkeypatch.setattr(tiles.Tiles, "run", lambda *each: threads.append(threading.get_ident()) or run(*each))
    alone, beside = (pa.sweep(QUEUE, {"servers": [3, 4, 6]}, warmup=9, threads=n, **SMALL) for n in (1, 2))
    assert [each == threading.get_ident() for each in threads] == [True] * 4 + [False] * 2
    assert alone.rows() == beside.rows()


def test_a_point_pays_for_few_idle_servers(x64):
    base = Plan.of(as_study(QUEUE).point(), Settings(replications=64), None)
    counts = range(1, 1001)
    plans = [base.but(point=base.point._replace(model=QUEUE._with(servers=n))) for n in counts]
    most = [each.stand_in(QUEUE._with(servers=1)).servers for each in tiers.runners_for(plans, Runner())]
    assert len(set(most)) == 4 and all(n <= m <= 4 * max(n, 8) for n, m in zip(counts, most, strict=True))
    runner = Runner()
    assert tiers.runners_for([plan.sized(10**7) for plan in plans[:3]], runner) == [runner] * 3


@pytest.mark.slow
def test_a_checkpoint_serves_with_or_without_a_shared_program(tmp_path, monkeypatch):
    def run(folder, shared=True, saves=math.inf, servers=(3, 6)):
        """The result, unless it is cut off after so many `saves`; and the calls of the kernels."""
        save, saved, calls = checkpoint.Checkpoint.save, [], []

        def counted(function):
            return lambda *arguments: calls.append(True) or function(*arguments)

        def save_or_crash(*arguments):
            save(*arguments)
            saved.append(True)
            if len(saved) >= saves:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(waves, "slice_length", lambda *_: 1005)
            patch.setattr(histograms, "_TURN_STEPS", 4 * 1005)
            patch.setattr(histograms, "_SLICE_STEPS", 1)
            patch.setattr(checkpoint.Checkpoint, "due", lambda _: True)
            patch.setattr(checkpoint.Checkpoint, "save", save_or_crash)
            patch.setattr(tiles.Tiles, "run", counted(tiles.Tiles.run))
            patch.setattr(histograms._Lanes, "advance", counted(histograms._Lanes.advance))
            if not shared:
                patch.setattr(pa.Queue, "under_maxima", lambda *_: None)
            options = SMALL | {"metrics": ["sojourn_time.p90"], "warmup": 10, "threads": 1}
            try:
                return pa.sweep(QUEUE, {"servers": servers}, checkpoint=tmp_path / folder, **options), len(
                    calls
                )
            except KeyboardInterrupt:
                return None, len(calls)

    whole, work = run("whole", shared=False)
    for shared in (False, True):
        for saves in (1, 3, 5):  # within a pass, within a survey, and after a point
            _, done = run(f"{shared}{saves}", shared, saves)
            resumed, rest = run(f"{shared}{saves}")
            assert done + rest == work
            np.testing.assert_allclose(means(resumed), means(whole), rtol=1e-9)
    assert run("True1", shared=False)[1] == 0
    assert run("True1", servers=(3, 4, 6))[1] == work / 2


@pytest.fixture(scope="module")
def solved():
    return pa.sweep(QUEUE, {"service.mean": [2.0, 3.5, 2.5, 2.8]}, method="exact", metrics=["waiting_time"])


def test_exact_values_slopes_and_differences(solved):
    assert unstable(solved) == [False, True, False, False] and codes(solved) == ["unstable"]
    assert "service.mean = 3.5 (the queue has load 1.167)" in solved.warnings[0].message
    _, overloaded, after, last = solved.points
    assert overloaded.metrics == overloaded.gradients == overloaded.differences == after.differences == {}
    assert last.metrics["waiting_time"].mean == pytest.approx(erlang_wait(3, 2.8))
    assert last.differences["waiting_time"].mean == pytest.approx(erlang_wait(3, 2.8) - erlang_wait(3))
    slope = (erlang_wait(3, 2.50001) - erlang_wait(3, 2.49999)) / 2e-5
    assert after.gradients["waiting_time"]["service.mean"].mean == pytest.approx(slope)


@pytest.mark.parametrize("patient", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_exact_counts_share_a_formula(patient, compilations):
    queue = QUEUE._with(capacity=7, patience=None if patient else exp(2.0))
    pa.sweep(queue, {"servers": [1, 4], "capacity": [4, 7]}, method="exact")
    before = compilations()
    found = pa.sweep(queue, {"servers": [1, 2, 4], "capacity": [4, 5, 7]}, method="exact")
    assert compilations() == before
    for point in found.points:
        present = np.arange(point.at["capacity"] + 1)
        busy = np.minimum(present, point.at["servers"])
        deaths = busy / 2.5 + (0 if patient else (present - busy) / 2)
        law = np.append(1, np.cumprod(1 / deaths[1:]))
        law /= law.sum()
        assert point.metrics["loss_probability"].mean == pytest.approx(law[-1])
        assert point.metrics["utilization"].mean == pytest.approx(law @ busy / busy[-1])
        assert point.metrics["sojourn_time"].mean == pytest.approx(law @ present / (1 - law[-1]))


def test_an_unstable_point_shows_in_every_form(solved):
    assert unstable(pa.read_json(solved.to_json())) == unstable(solved)
    assert ["3.5", "unstable"] in [each.split() for each in as_text(solved).splitlines()]
    (row,) = (row for row in csv.DictReader(io.StringIO(solved.to_csv())) if row["at service.mean"] == "3.5")
    assert (row["kind"], row["mean"]) == ("unstable", "")
    (axes,) = pa.plot(solved)["sweep.waiting_time"].axes
    assert np.isnan(np.array(axes.lines[0].get_ydata(), float)).tolist() == unstable(solved)
    assert [3.5] in [list(each.get_xdata()) for each in axes.lines]


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_all_points_may_be_unstable(method, tmp_path):
    found = pa.sweep(QUEUE, {"servers": [1, 2]}, method=method)
    assert unstable(found) == [True, True] and codes(found) == ["unstable"]
    pa.write_report(found, tmp_path / "page.html")
    assert "no point has a steady state" in (tmp_path / "page.html").read_text("utf-8")


def test_a_finite_run_may_be_overloaded():
    found = pa.sweep(QUEUE, {"servers": [2, 6]}, warmup=0, **SMALL)
    assert unstable(found) == [False, False] and codes(found) == ["unstable"]
    # Each customer finds a quarter of a time unit more work for each server than the one before.
    assert_near(found.points[0].metrics["waiting_time"], 0.25 * 2000 / 2, 0.03, truth_error=2)
    with pytest.raises(pa.InputError, match="finite run"):
        pa.sweep(QUEUE, {"servers": [3]}, method="exact", warmup=0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["none", "exact"])
def test_blocking_makes_a_point_unstable_below_a_load_of_one(method):
    """Two equal stations with no buffer make at most two thirds of a part in a mean service time."""
    model = line([exp(1.0), exp(1.0)], 0, arrivals=exp(3.0))
    options = SMALL | {"metrics": ["throughput"], "method": method}
    found = pa.sweep(model, {"arrivals.mean": [1.2, 3.0]}, **options)
    assert unstable(found) == [True, False] and codes(found) == ["unstable"]
    assert found.points[1].metrics["throughput"].mean == pytest.approx(1 / 3, rel=0.02)
    assert found.run.get("warmup", 0) < 2000
