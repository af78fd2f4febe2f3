"""What release bc10779 offered still works, its seeds give the same numbers, and its files still open.

Anything may be added. The files in `release/` are never written again to make a test pass.
"""

import json
import zipfile

import numpy as np
import pytest
from release import cases, large
from release.cases import HERE, recorded

import jaxpa as pa
from jaxpa.engine import histograms, tiles
from jaxpa.optimization.problem import Problem

ROUNDING = 1e-7  # other processors and compilers round differently, and a search passes that on
STATES = ["finished", "interrupted"]


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


def assert_same(found, released):
    for label, values in released.items():
        np.testing.assert_allclose(found[label], values, rtol=ROUNDING, atol=1e-12, err_msg=label)


def released_result(command):
    return (HERE / "results" / f"{command}.json").read_text("utf-8")


def leaves(document, path=()):
    """Each value of some JSON by its path."""
    if not isinstance(document, dict | list) or not document:
        return {path: document}
    items = document.items() if isinstance(document, dict) else enumerate(document)
    return {place: value for key, item in items for place, value in leaves(item, (*path, key)).items()}


def keys(text):
    """The paths of keys in some JSON. Places in lists are left out, and so are warnings, which come and go."""
    paths = [tuple(key for key in path if isinstance(key, str)) for path in leaves(json.loads(text))]
    return {path[:end] for path in paths for end in range(1, 2 if path[0] == "warnings" else len(path) + 1)}


def test_every_call_that_worked_still_does():
    today = cases.signatures()
    for name, released in recorded("signatures.json").items():
        assert name in today
        placed = [each for each in released if each[1].startswith("POSITIONAL")]
        assert today[name][: len(placed)] == placed, name
        required = [each for each in released if each[2] is None]  # it may since have gained a default
        assert [each for each in required if each[:2] not in [now[:2] for now in today[name]]] == [], name
        assert [each for each in released if each not in [*today[name], *required]] == [], name
        added = [each for each in today[name] if each not in released]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


def test_every_flag_is_still_there():
    today, released = cases.flags(), recorded("flags.json")
    assert {flag: today.get(flag) for flag in released} == released
    assert not [flag for flag, (_, required, _) in today.items() if required and flag not in released]


@pytest.mark.parametrize("name", cases.MODEL_FILES)
def test_a_model_file_means_what_it_did(name):
    assert cases.contents(name) == recorded("model_files.json")[name]


def test_a_seed_keeps_its_draws():
    assert_same(cases.draws(), recorded("draws.json"))


@pytest.mark.parametrize(
    "name",
    [
        *["queue", "line", "event_graph", "hedging", "network", "own"],
        *map(slow, ["chain", "loss", "exact", "quantile", "antithetic", "reverse"]),
    ],
)
def test_a_seed_keeps_its_values_and_gradients(name):
    assert_same(cases.numbers(cases.SEEDED[name]()), recorded("seeded.json")[name])


@pytest.mark.parametrize("command", cases.COMMANDS)
def test_a_result_opens_whole(command):
    text = released_result(command)
    result = pa.read_json(text)
    again = leaves(json.loads(result.to_json()))
    assert {path: again.get(path) for path in leaves(json.loads(text))} == leaves(json.loads(text))
    assert result.command == command and len(result.to_csv().splitlines()) == 1 + len(result.rows()) > 1


@pytest.mark.parametrize("command", ["run", "sweep", slow("compare")])
def test_a_command_keeps_its_keys_and_numbers(command):
    text, released = cases.command(command), released_result(command)
    assert keys(released) - keys(text) == set()
    assert_same(cases.numbers(pa.read_json(text)), cases.numbers(pa.read_json(released)))


def test_fit_keeps_its_keys_and_its_choice():
    text, released = cases.command("fit"), released_result("fit")
    assert keys(released) - keys(text) == set()
    best, then = (pa.read_json(each).fits[0] for each in (text, released))
    assert best["dist"] == then["dist"] and best["parameters"] == pytest.approx(then["parameters"], rel=1e-4)


def assert_same_search(found, but_for=()):
    """The search is pinned. What follows it may correct the optimum, within the interval that it gives."""
    released = pa.read_json(released_result("optimize"))
    assert keys(released.to_json()) - keys(found.to_json()) == set()
    assert found.history["iterations"] == released.history["iterations"]
    now, then = (np.delete(cases.history(each), but_for, axis=0) for each in (found, released))
    np.testing.assert_allclose(now, then, rtol=ROUNDING)
    new, old = found.optimum["mu"], released.optimum["mu"]
    assert abs(new.mean - old.mean) <= new.half_width + old.half_width < 0.5 * old.mean


@pytest.mark.slow
def test_optimize_keeps_its_keys_and_its_search():
    assert_same_search(pa.read_json(cases.command("optimize")))


def unpacked(name, state, folder):
    with zipfile.ZipFile(HERE / "checkpoints" / f"{name}-{state}.zip") as archive:
        archive.extractall(folder)
    return {path: dict(np.load(path)) for path in folder.glob("job-*.npz")}


@pytest.fixture
def steps_made(monkeypatch):
    """The steps that the tiles of a run of 192 replications make, one entry for each call."""
    made, run = [], tiles.Tiles.run

    def watch(self, firsts, carry, begin, end):
        if self.job.replications == 192:
            made.append(len(firsts) * self.width * (end - begin))
        return run(self, firsts, carry, begin, end)

    monkeypatch.setattr(tiles.Tiles, "run", watch)
    return made


@pytest.mark.parametrize("state", STATES)
def test_a_run_resumes(state, tmp_path, steps_made):
    stored = unpacked("run", state, tmp_path).values()
    (saved,) = (each for each in stored if each["reach"] > 64)
    assert_same(cases.numbers(cases.long_run(tmp_path)), recorded("resumed.json")["run"])
    done, reach, position = (int(saved[name]) for name in ("done", "reach", "position"))
    assert (done == 192) if state == "finished" else (done > 0 and position > 0)
    assert sum(steps_made) == (192 - done) * 3020 - (reach - done) * position


@pytest.mark.parametrize("state", STATES)
def test_a_quantile_resumes(state, tmp_path, monkeypatch):
    unpacked("quantile", state, tmp_path)
    begins, run = [], histograms._Lanes._run

    def watch(self, first, filler, state, begin, stop):
        begins.extend([begin] if stop else [])
        return run(self, first, filler, state, begin, stop)

    monkeypatch.setattr(histograms._Lanes, "_run", watch)
    found = cases.quantile_run(tmp_path).metrics["sojourn_time.p90"]
    value, stderr = recorded("resumed.json")["quantile"]["sojourn_time.p90 None None"]
    # Its bins are crowded, which the release's interval left out.
    assert found.mean == pytest.approx(value, rel=1e-9) and stderr * 0.999 < found.stderr < 1e-3
    assert set(begins) == (set() if state == "finished" else {2 * 4096})


@pytest.mark.parametrize("name", ["graph", slow("network")])
def test_a_run_resumes_whose_state_has_become_rows(name, tmp_path, steps_made):
    (saved,) = (each for each in unpacked(name, "interrupted", tmp_path).values() if each["reach"] > 64)
    assert_same(cases.numbers(large.CHECKPOINTED[name](tmp_path)), recorded("large.json")[name])
    done, reach, position = (int(saved[key]) for key in ("done", "reach", "position"))
    assert reach > done and position > 0
    assert sum(steps_made) == (192 - done) * 3020 - (reach - done) * position


@pytest.mark.slow
def test_a_search_resumes_whose_state_has_become_rows(tmp_path):
    stored = unpacked("graph_search", "interrupted", tmp_path)
    ((path, saved),) = ((path, each) for path, each in stored.items() if "snapshots" in each)
    saved["snapshots"][1, :, :, 0] = 0.725  # a mark in the history, which a new search would not make
    np.savez(path, **saved)
    found = large.graph_search(tmp_path)
    assert (cases.history(found)[1] == 0.725).all()
    released, _ = recorded("large.json")["graph_search"]["parameter mu"]
    assert found.optimum["mu"].mean == pytest.approx(released, rel=ROUNDING)


@pytest.mark.parametrize("state", STATES)
def test_a_run_of_ones_own_model_is_neither_refused_nor_lost(state, tmp_path):
    before = unpacked("own", state, tmp_path)
    assert_same(cases.numbers(cases.own_run(tmp_path)), recorded("resumed.json")["own"])
    assert before and all(path.exists() for path in before)


@pytest.mark.parametrize("state", [slow("finished"), "interrupted"])
def test_a_search_resumes(state, tmp_path):
    stored = unpacked("optimize", state, tmp_path)
    ((path, saved),) = ((path, each) for path, each in stored.items() if "snapshots" in each)
    assert saved["iterations"][-1] == (40 if state == "finished" else 15)
    saved["snapshots"][1, :, :, 0] = 7.25  # a mark in the history, which a new search would not make
    np.savez(path, **saved)
    found = cases.search(tmp_path)
    assert (cases.history(found)[1] == 7.25).all()
    assert_same_search(found, but_for=[1])


def test_a_field_with_a_plain_name_hides_no_later_hook():
    names = [
        "alarms",
        "closing_time",
        "completion",
        "cycles",
        "gaps",
        "patience",
        "periods",
        "staff",
        "timed",
    ]

    def step(self, state, draws):
        return pa.Queue.step(self, state, draws | {"service": sum(getattr(self, name) for name in names)})

    shop = type("Shop", (pa.Queue,), {"__annotations__": dict.fromkeys(names, float), "step": step})
    found = pa.estimate(shop(arrivals=10, service=1, **dict.fromkeys(names, 0.5)), method="none", length=64)
    assert found.metrics["sojourn_time"].mean == pytest.approx(4.5)


def test_a_parameter_keeps_its_meaning_beside_a_later_metric(tmp_path):
    (tmp_path / "queue.toml").write_text(
        """
        model = "queue"
        arrivals = { dist = "exponential", mean = 1 }
        service = { dist = "exponential", mean = "wip" }
        parameters = { wip = { value = 0.3, bounds = [0.1, 0.9] } }
        objective = { minimize = "sojourn_time + 1 / wip" }
        """
    )
    problem = Problem(pa.load(tmp_path / "queue.toml"), steady=True)
    assert problem.metrics == ["sojourn_time"]


def test_a_subclass_keeps_its_own_deadline():
    class Order(pa.EventGraph):
        deadline: pa.Distribution

    order = Order(arcs=[pa.Arc(source="a", target="b", time=3)], deadline=pa.Exponential(mean=2))
    assert pa.simulate(order, length=1) == {"makespan": 3}
