"""The command, its JSON, and the reports."""

import base64
import csv
import io
import json
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from helpers import ROOT, shared_data

import jaxpa as pa
from jaxpa.cli import main

SMALL = ["--replications", "64", "--length", "500"]


@pytest.fixture
def jaxpa(capsys):
    def run(*arguments, code=0):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        captured = capsys.readouterr()
        assert status == code, captured.err
        return captured

    return run


def figures_in(page):
    """Each figure's text. Also checks that the page can ask the network for nothing and run nothing."""
    text = page.read_text()
    assert "default-src 'none'" in text and "<script" not in text
    assert all(target.startswith("data:") for target in re.findall(r'<[^>]*(?:src|href)="([^"]*)', text))
    images = re.findall(r"data:image/svg\+xml;base64,([^\"]+)", text)
    return [" ".join(ElementTree.fromstring(base64.b64decode(image)).itertext()) for image in images]


def test_run_prints_the_documented_json(jaxpa):
    output = jaxpa(
        "run", "mm5", "--set", "theta=100", "--metric", "sojourn_time", "--seed", 2**63, "--json", *SMALL
    )
    document = json.loads(output.out, parse_constant=pytest.fail)
    assert (document["format"], document["warnings"], output.err) == (1, [], "")
    assert document["gradients"]["sojourn_time"]["theta"].keys() == {"mean", "stderr", "ci", "method"}
    assert {"seed", "replications", "length", "warmup", "precision", "device", "versions"} <= document[
        "run"
    ].keys()
    direct = pa.estimate(
        pa.load("mm5"),
        parameters={"theta": 100},
        metrics=["sojourn_time"],
        seed=2**63,
        replications=64,
        length=500,
    )
    assert pa.read_json(output.out).metrics == direct.metrics
    assert (
        direct.to_frame().set_index("parameter").loc["theta", "mean"]
        == direct.gradients["sojourn_time"]["theta"].mean
    )


def test_compare_ends_with_the_methods_side_by_side(jaxpa, tmp_path):
    lines = jaxpa(
        "compare", "mm5", "--metric", "sojourn_time", "--report", tmp_path / "r.html", *SMALL
    ).out.splitlines()
    assert lines[-6].split() == ["ipa", "autodiff", "likelihood_ratio", "finite_difference", "exact"]
    assert (
        lines[-4].endswith("1.2800182")
        and lines[-3].startswith("seconds")
        and lines[-1].startswith("Verdict: No bias")
    )
    assert "finite_difference" in figures_in(tmp_path / "r.html")[0]


def test_optimize_and_sweep(jaxpa, tmp_path):
    found = json.loads(
        jaxpa(
            "optimize",
            "mm1",
            "--runs",
            4,
            "--iterations",
            200,
            "--json",
            "--report",
            tmp_path / "o.html",
            *SMALL,
        ).out
    )
    assert found["optimum"]["mu"]["mean"] == pytest.approx(2.829, rel=0.01) and "ci" in found["objective"]
    output = jaxpa(
        "sweep",
        "mm5",
        "--vary",
        "theta=50:150:3",
        "--metric",
        "sojourn_time",
        "--csv",
        "--report",
        tmp_path / "s.html",
        *SMALL,
    )
    assert [row["at theta"] for row in csv.DictReader(io.StringIO(output.out)) if row["kind"] == "value"] == [
        "50.0",
        "100.0",
        "150.0",
    ]
    assert [len(figures_in(tmp_path / page)) for page in ("o.html", "s.html")] == [2, 1]


def test_users_names_stay_text(jaxpa, tmp_path):
    name = "=<script>$x_{$\\u001b[2J"
    stations = f'[[stations]]\nname = "{name}"\nservice = {{ dist = "exponential", mean = 2 }}\n'
    stations += '[[stations]]\nname = "b"\nservice = 1\nbuffer = 0\n'
    (model := tmp_path / "m.toml").write_text(f'model = "line"\n{stations}')
    output = jaxpa("run", model, "--report", tmp_path / "r.html", *SMALL).out
    assert "\x1b" not in output and "1% faster at =<script>$x_{$\\x1b[2J gives about 0.8" in output
    assert sum("=<script>$x_{$" in figure for figure in figures_in(tmp_path / "r.html")) == 3
    result = pa.Result(metrics={"=<b>": pa.Estimate.exactly(-1)}, gradients={}, parameters={})
    assert result.to_csv().splitlines()[1].startswith("'=<b>,,,-1.0") and "<b>" not in result._repr_html_()


@pytest.mark.slow
def test_the_grill_goes_from_its_logs_to_a_report(jaxpa, tmp_path):
    gaps = jaxpa(
        "fit",
        shared_data("tylers_grill_arrivals.csv"),
        "--column",
        "arrivalTimes",
        "--timestamps",
        "--report",
        tmp_path / "f.html",
    )
    service = jaxpa("fit", shared_data("tylers_grill_service.csv"), "--column", "serviceTimes")
    assert "drifting_rate" in gaps.err and "observed quantile" in figures_in(tmp_path / "f.html")[0]
    (model := tmp_path / "grill.toml").write_text(
        "\n".join(['model = "queue"', "servers = 3", gaps.out.splitlines()[-1], service.out.splitlines()[-1]])
    )
    assert "1% faster service" in jaxpa("run", model, "--report", tmp_path / "r.html", *SMALL).out
    assert len(figures_in(tmp_path / "r.html")) == 2


def test_examples_print_as_model_files(jaxpa, tmp_path):
    assert "reentrant" in jaxpa("examples").out
    (tmp_path / "copy.toml").write_text(jaxpa("examples", "bowl").out)
    assert pa.load(tmp_path / "copy.toml").constraints == ["a + b + c == 3"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run gone.toml", "gone.toml: cannot read"),
        ("run mm6", "did you mean 'mm5'"),
        ("run mm5 --set theta=300", "load 1.2"),
        ("run mm5 --set theta=-1", "mean = -1"),
        ("run mm5 --set theta=abc", "not a number"),
        ("run mm5 --set thet=1", "did you mean 'theta'"),
        ("run mm5 --set theta", "NAME=VALUE"),
        ("run mm5 --set servers=0", "servers = 0"),
        ("run mm5 --metric wait", "unknown metric"),
        ("run mm5 --method magic", "unknown method"),
        ("run mm5 --replications 0", "replications = 0"),
        ("run mm5 --length 2.5", "whole number"),
        ("run mm5 --length many", "invalid"),
        ("run mm5 --device quantum", "not available"),
        ("run mm5 --sampling sobol", "short run"),
        ("run mm5 --report nowhere/r.html", "cannot be written"),
        ("run factory --method exact", "no exact solution"),
        ("run factory --metric makespan", "finite run"),
        ("run reentrant --method ipa", "perturb"),
        ("optimize loss", "minimize"),
        ("optimize bowl --minimize a --maximize b", "not allowed with"),
        ("optimize bowl --maximize thruput", "thruput"),
        ("optimize bowl --constraint a>=2 --constraint b>=2", "constraints"),  # with the file's sum of 3
        ("optimize mm1 --update-every 5", "single_run"),
        ("sweep mm5 --vary theta=1.5:3", "LOW:HIGH:COUNT"),
        ("sweep mm5 --vary theta=100,-4", "at theta = -4"),
        ("examples nothing", "unknown example"),
    ],
)
def test_bad_input_exits_with_one_message(jaxpa, arguments, message):
    output = jaxpa(*arguments.split(), code=2)
    assert output.out == "" and message in output.err and output.err.count("\n") == 1


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )


def test_a_run_imports_little_changes_no_setting_and_caches_privately(tmp_path):
    code = """
import os, sys, jaxpa
assert "jax" not in sys.modules
import jax
before = dict(os.environ), dict(jax.config.values)
jaxpa.estimate
assert before == (dict(os.environ), dict(jax.config.values))
from jaxpa.cli import main
main(["run", "mm1", "--replications", "256", "--length", "99", "--warmup", "0", "--method", "none"])
assert not {"pandas", "matplotlib", "optax", "scipy"} & set(sys.modules) and not jax.config.jax_enable_x64
"""
    assert python(code, JAXPA_CACHE_DIR=str(tmp_path / "cache")).stderr == ""
    assert (tmp_path / "cache").stat().st_mode & 0o777 == 0o700 and list((tmp_path / "cache").iterdir())
