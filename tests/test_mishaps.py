"""The command meets Ctrl-C, a closed pipe, a full disk and a damaged cache."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

from jaxpa.cli import main

TINY = ["run", "mm1", "--replications", "8", "--length", "99", "--warmup", "0", "--method", "none"]

# Each sends Ctrl-C to its own process at one moment.
WHILE_IMPORTING = """
class Finder:
    def find_spec(self, name, *_):
        if name == "jaxlib":
            try:
                interrupt()
                time.sleep(100)
            except BaseException:  # as some libraries do
                pass
sys.meta_path.insert(0, Finder())
"""
WHILE_COMPILING = """
from jax._src import compiler
compile = compiler.backend_compile_and_load
def interrupted(backend, module, *rest, **keywords):
    if "advance" in str(module.operation.attributes["sym_name"]):
        threading.Timer(0.02, interrupt).start()
    return compile(backend, module, *rest, **keywords)
compiler.backend_compile_and_load = interrupted
"""
WHILE_SAVING = """
flush = os.fsync
def interrupted(file):
    if "checkpoint.json" in os.listdir(sys.argv[-1]):
        interrupt()
        time.sleep(100)
    flush(file)
os.fsync = interrupted
"""
PROGRAM = """
import os, signal, sys, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt():
    os.kill(os.getpid(), signal.SIGINT)
{}
from jaxpa.cli import main
sys.exit(main())
"""


def command(*arguments, before="", **options):
    return subprocess.run(
        [sys.executable, "-c", PROGRAM.format(before), *map(str, arguments)],
        **{"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options,
    )


@pytest.mark.parametrize(
    ("moment", "files"),
    [
        (WHILE_IMPORTING, []),
        pytest.param(WHILE_COMPILING, ["checkpoint.json"], marks=pytest.mark.slow),
        pytest.param(WHILE_SAVING, ["checkpoint.json"], marks=pytest.mark.slow),
    ],
    ids=["importing", "compiling", "saving"],
)
def test_ctrl_c_exits_with_130_and_leaves_no_part_of_a_file(moment, files, tmp_path):
    ended = command(*TINY, "--checkpoint", tmp_path, before=moment)
    assert (ended.returncode, ended.stdout) == (130, "")
    assert ended.stderr == "jaxpa: interrupted; the same command resumes it\n"
    assert os.listdir(tmp_path) == files


@pytest.mark.slow
def test_a_truncated_entry_of_the_cache_heals(tmp_path):
    environment = os.environ | {"JAXPA_CACHE_DIR": str(tmp_path / "cache")}
    first = command(*TINY, "--csv", env=environment)
    (entry,) = (tmp_path / "cache").glob("advance-*")
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    second = command(*TINY, "--csv", env=environment)
    assert (second.returncode, second.stdout, second.stderr) == (0, first.stdout, "")
    assert entry.stat().st_size == pytest.approx(size, rel=0.1)


def test_the_report_is_written_though_nobody_reads_the_output(tmp_path, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, open(os.dup(writer), "w") as errors:
        monkeypatch.setattr(sys, "stdout", pipe)
        monkeypatch.setattr(sys, "stderr", errors)
        assert main([*TINY, "--set", "mu=1", "--report", str(tmp_path / "r.html")]) == 0  # with a warning
    assert "unstable" in (tmp_path / "r.html").read_text()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_under_the_output_is_one_message(tmp_path, capsys, monkeypatch):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr(sys, "stdout", full)
        assert main([*TINY, "--report", str(tmp_path / "r.html")]) == 2
    assert capsys.readouterr().err.splitlines() == [
        "jaxpa: error: cannot write the output: No space left on device; send it somewhere else"
    ]
    assert "</html>" in (tmp_path / "r.html").read_text()


def test_a_full_disk_keeps_the_earlier_report(tmp_path, capsys, monkeypatch):
    def write_a_part(path, text, *_, **__):
        path.write_bytes(text[:100].encode())
        raise OSError(errno.ENOSPC, "No space left on device")

    (report := tmp_path / "r.html").write_text("earlier")
    monkeypatch.setattr(Path, "write_text", write_a_part)
    assert main([*TINY, "--report", str(report)]) == 2
    assert f"cannot write the report {report}: No space left" in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["r.html"] and report.read_text() == "earlier"
