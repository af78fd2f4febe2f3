"""Models that declare themselves: from a file, from a package, with their own exact answers, words and charts."""

import dataclasses
import importlib
import json
import math
import re
import sys
import tomllib
from typing import Literal

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_near, codes, exp, line
from scipy import optimize

import jaxpa as pa
from jaxpa.cli import main
from jaxpa.core.tree import inputs
from jaxpa.models import kinds
from jaxpa.report.text import as_text

MANUAL = (ROOT / "docs" / "new-system.md").read_text()
FILES = dict(re.findall(r"^```\w+\n# (\S+)\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE))
SMALL = {"replications": 256, "length": 2000}


def install(folder, package, entries):
    """What pip leaves of a package's entry points."""
    (info := folder / f"{package}-1.0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
    lines = [f"{kind} = {target}" for kind, target in entries.items()]
    (info / "entry_points.txt").write_text("\n".join(["[jaxpa.models]", *lines]))
    importlib.invalidate_caches()


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder on the path with the manual's files, and no kind declared by another test."""
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(kinds, "_declared", dict(kinds._declared))
    yield tmp_path
    sys.modules.pop("dam", None)


@pytest.fixture
def dam(site):
    return importlib.import_module("dam").Dam


def loaded(folder, text):
    (folder / "model.toml").write_text(text)
    return pa.load(folder / "model.toml")


def shortage(size):
    """The atom of a level whose density is that atom times λ exp((λ - μ) x), by quadrature."""
    levels = np.linspace(0, size, 20001)
    return 1 / (1 + np.trapezoid(np.exp((1 / 40 - 1 / 50) * levels) / 40, levels))


def test_the_manuals_system_is_one_short_file():
    assert len(FILES["dam.py"].splitlines()) < 100


def test_it_is_simulated_solved_and_reported(dam, site):
    study = pa.load("reservoir.toml")
    result, exact = pa.estimate(study, **SMALL), pa.estimate(study, method="exact")
    slope = shortage(200.5) - shortage(199.5)
    assert_near(result.metrics["shortage"], shortage(200), cap=0.02)
    assert_near(result.gradients["shortage"]["size"], slope, cap=0.02)
    assert exact.metrics["shortage"].mean == pytest.approx(shortage(200))
    assert exact.gradients["shortage"]["size"].mean == pytest.approx(slope, rel=1e-4)

    stored = pa.read_json(result.to_json())
    assert (
        stored == result
        and "less time without water" in as_text(stored)
        and "megalitres a day" in as_text(stored)
    )
    pa.write_report(result, "page.html", study)
    assert "<h2>The reservoir</h2>" in (site / "page.html").read_text()
    assert len(pa.plot(result, study)["level"].axes[0].lines[0].get_xdata()) == 80


@pytest.mark.slow
def test_it_is_optimized(dam):
    best = optimize.minimize_scalar(lambda size: 5000 * shortage(size) + size, bounds=(20, 1000))
    assert_near(pa.optimize(pa.load("reservoir.toml"), **SMALL).optimum["size"], best.x, cap=0.01)


def test_the_command_finds_an_installed_kind_and_no_other(site, capsys):
    command = ["run", "reservoir.toml", "--method", "exact", "--json"]
    assert (
        main(command) == 2 and "unknown model 'dam'" in capsys.readouterr().err and "dam" not in sys.modules
    )
    install(
        site, "jaxpa_dam", tomllib.loads(FILES["pyproject.toml"])["project"]["entry-points"]["jaxpa.models"]
    )
    assert pa.load("mm1").parameters and "dam" not in sys.modules
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out)["metrics"]["shortage"]["mean"] == pytest.approx(shortage(200))


@pytest.mark.parametrize("kind", ["dam:Dam", "dam.Dam", "dam.py"])
def test_a_file_cannot_say_what_to_import(site, kind):
    with pytest.raises(pa.InputError, match="unknown model"):
        loaded(site, f'model = "{kind}"')
    assert "dam" not in sys.modules


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (["absent:Lake"], "fails to import"),
        (["dam:Dam"], "declares no class"),
        (["a:A", "b:B"], "a:A and b:B"),
    ],
)
def test_a_faulty_package_is_named(site, targets, message):
    for number, target in enumerate(targets):
        install(site, f"package{number}", {"lake": target})
    with pytest.raises(pa.InputError, match=message):
        loaded(site, 'model = "lake"')


def test_a_kind_has_one_class(dam):
    for kind in ("dam", "queue"):
        with pytest.raises(pa.InputError, match="belongs to"):
            type("Other", (pa.Model,), {}, kind=kind)
    again = importlib.reload(sys.modules["dam"]).Dam  # as when a notebook's cell is run again
    assert type(pa.load("reservoir.toml").model) is again is not dam


def reservoir(kind):
    return kind(gap=exp(10.0), inflow=exp(50.0), draft=4.0, capacity=200.0)


@pytest.mark.parametrize("hook", ["step", "metrics"])
def test_a_subclass_that_changes_the_system_loses_the_formula(dam, hook):
    changed = type("Changed", (dam,), {hook: lambda self, *given: getattr(dam, hook)(self, *given)})
    with pytest.raises(pa.InputError, match="no exact solution"):
        pa.estimate(reservoir(changed), method="exact")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda self: {"shortage": math.exp(-self.draft)}, r"jax\.numpy"),
        (lambda self: {"shortge": 0.1}, "did you mean 'shortage'"),
        (lambda self: {"shortage": jnp.ones(2)}, "one number"),
    ],
)
def test_a_faulty_formula_is_refused(dam, formula, message):
    with pytest.raises(pa.InputError, match=message):
        pa.estimate(reservoir(type("Faulty", (dam,), {"exact_metrics": formula})), method="exact")


@pytest.mark.slow
def test_compare_tests_a_formula(dam):
    class Wrong(dam):
        def exact_metrics(self):
            return {name: 1.2 * value for name, value in super().exact_metrics().items()}

    right, wrong = (pa.compare(reservoir(kind), parameters=["capacity"], **SMALL) for kind in (dam, Wrong))
    assert right.verdict.ok and right.methods["exact"].verdict == "reference"
    assert wrong.verdict.code == "exact_mismatch" and "exact_mismatch" in codes(wrong)


def test_a_chain_of_ones_own_may_reach_the_inputs_in_any_way():
    class Shop(pa.Model):
        life: float
        price: float

        def init(self):
            return 0.0

        def step(self, state, draws):
            return state, {"cost": state}

        def as_chain(self):
            events = [
                pa.Event(name="fail", rate=1 / self.life, change={"down": 1}, when=lambda s: s["down"] == 0),
                pa.Event(name="mend", rate=1.0, change={"down": -1}, when=lambda s: s["down"] == 1),
            ]
            return pa.MarkovChain(initial={"down": 0}, events=events, cost=lambda s: self.price * s["down"])

    result = pa.estimate(Shop(life=4.0, price=10.0), method="exact")
    found = [result.metrics["cost"].mean, *(each.mean for each in result.gradients["cost"].values())]
    assert found == pytest.approx([10 / 5, -10 / 25, 1 / 5], rel=1e-6)


def test_a_precedence_of_ones_own_gives_the_critical_path():
    class Assembly(pa.Model):
        frame: pa.Distribution
        motor: pa.Distribution
        pace: float

        def init(self):
            return 0.0

        def step(self, state, draws):
            times = draws["frame"], draws["motor"] / self.pace
            return state, {"makespan": pa.later(*times), "times": times}

        def precedence(self):
            links = [pa.kit.Link("start", "end", 0, i) for i in range(2)]
            return pa.kit.Precedence(["frame", "motor"], links, ("times",))

    path = pa.critical_path(Assembly(frame=2.0, motor=6.0, pace=2.0), length=1)
    assert path.bottleneck == "motor"
    assert {name: float(slope[0]) for name, slope in path.gradient.items()} == {
        "frame": 0,
        "motor": 0.5,
        "pace": -1.5,
    }


class Gate(pa.Part):
    name: str = pa.static()
    flow: float
    source: str | None = pa.static(default=None, key="from")


class Delta(pa.Model, kind="test-delta"):
    gates: tuple[Gate, ...]
    tide: pa.Distribution | None = None
    rain: pa.Exponential | None = None
    main: Gate | None = None
    depths: tuple[float, ...] = ()
    ends: tuple[float, float] = (0.0, 1.0)
    prices: dict[str, float] = dataclasses.field(default_factory=dict)
    pumps: int | None = pa.static(default=1)
    slope: float = pa.static(default=0.0)
    salty: bool = pa.static(default=False)
    rule: Literal["fill", "spill"] = pa.static(default="fill")
    profile: np.ndarray | None = pa.kit.data(default=None)

    def init(self):
        return 0.0

    def step(self, state, draws):
        return state, {"flow": sum(gate.flow for gate in self.gates)}


DELTA = 'model = "test-delta"\ngates = [{ name = 7, flow = "2 * x", from = "sea" }]\nparameters = { x = 1.5, n = 2 }\n'


def test_fields_are_parsed_from_their_types(tmp_path):
    study = loaded(
        tmp_path,
        DELTA
        + """
        tide = "x"
        rain = { rate = 3 }
        main = { name = "lock", flow = 4 }
        depths = [1, "x + 1"]
        prices = { day = "x", night = 0.5 }
        pumps = "n + 1"
        slope = "n / 4"
        salty = true
        rule = "spill"
        profile = [1, 2.5]
        """,
    )
    model = study.model
    assert (list(study.parameters), study.fixed) == (["x"], {"n": 2})
    assert inputs(model) == {
        "gates.7.flow": 3,
        "tide": 1.5,
        "rain.rate": 3,
        "main.flow": 4,
        "depths.1": 1,
        "depths.2": 2.5,
        "ends.1": 0,
        "ends.2": 1,
        "prices.day": 1.5,
        "prices.night": 0.5,
    }
    assert (model.pumps, model.slope, model.salty, model.rule, model.gates[0].source) == (
        3,
        0.5,
        True,
        "spill",
        "sea",
    )
    assert type(model.pumps) is int and model.profile.tolist() == [1, 2.5]
    assert loaded(tmp_path, DELTA + "pumps = inf").model.pumps is None


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("pumps = 2.5", "whole number"),
        ("pumps = true", "whole number"),
        ('salty = "no"', "true or false"),
        ('rule = "spil"', "did you mean 'spill'"),
        ("depths = 3", "must be a list"),
        ("depths = [[1]]", "not a number"),
        ("depths = [true]", "not a number"),
        ("ends = [1]", "2 entries"),
        ("prices = [1]", "must be a table"),
        ("main = { name = 'a' }", "'flow' is missing"),
        ("main = { name = 'a', flow = [1, 2] }", "not a number"),
        ("main = { name = true, flow = 1 }", "must be text"),
        ("rain = { dist = 'gamma', rate = 1 }", "unknown dist"),
        ("profile = [1, 'two']", "not a number"),
        ("pump = 1", "did you mean 'pumps'"),
    ],
)
def test_a_value_of_the_wrong_type_is_refused(tmp_path, entry, message):
    with pytest.raises(pa.InputError, match=message):
        loaded(tmp_path, DELTA + entry)


@pytest.mark.parametrize("change", [{"pumps": 2.5}, {"rule": "spil"}, {"salty": "no"}])
def test_so_is_one_that_is_set_later(tmp_path, change):
    with pytest.raises(pa.InputError, match=next(iter(change))):
        pa.estimate(loaded(tmp_path, DELTA).set(change))


def test_text_that_is_not_static_is_explained(site):
    class Named(pa.Model, kind="named"):
        title: str

    with pytest.raises(pa.InputError, match=r"title: str = pa\.static\(\)"):
        loaded(site, 'model = "named"\ntitle = "a"')


def test_a_result_without_labels_is_worded_as_before():
    result = pa.estimate(line([exp(1.0), exp(0.8)], None, exp(2.0)), method="exact")
    document = json.loads(result.to_json())
    del document["labels"]
    old = as_text(pa.read_json(json.dumps(document)))
    assert old.partition("Shares of time")[2] == as_text(result).partition("Shares of time")[2] != ""
