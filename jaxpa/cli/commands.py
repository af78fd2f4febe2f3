"""What each command calls, and how its result is printed."""

import contextlib
import dataclasses
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import numpy as np

import jaxpa

from ..analysis.settings import Settings
from ..analysis.study import Study
from ..core import limits
from ..core.errors import InputError, check_real, check_whole, located, unknown
from ..core.expressions import Expression
from ..core.labels import printable
from ..core.results import Outcome
from ..engine import cluster
from ..files import model_file
from ..report.text import as_text, table_text
from ..xla.cache import use_cache
from .output import save_report, show

_SEARCH = (
    "minimize",
    "maximize",
    "starts",
    "iterations",
    "runs",
    "batch",
    "single_run",
    "update_every",
    "gain",
)
_DAY = ("day", "days", "origin", "opens", "closes", "weekdays")
_LOG = (
    "date",
    "sheet",
    "encoding",
    "decimal",
    "date_order",
    "clock",
    "serial_dates",
    "fill_down",
    "check_totals",
)


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise InputError(f"{flag} {text} must have the form NAME=VALUE")
    return {name.strip(): value.strip() for name, _, value in (text.rpartition("=") for text in texts)}


def _number(text: str) -> float:
    (expression := Expression(text)).check([])
    check_real(text, value := expression({}))
    return cast(float, value)  # it has no names, and so no arrays


def _setting(text: str) -> float | bool | str:
    """A number, or a word for a key such as `blocking`."""
    if text in ("true", "false"):
        return text == "true"
    return text if text.isidentifier() else _number(text)


def _grid(text: str) -> list[float]:
    if ":" not in text:
        return [_number(each) for each in text.split(",")]
    low, high, *rest = map(_number, text.split(":"))
    if len(rest) > 1 or not (rest or (low.is_integer() and high.is_integer())):
        raise InputError(f"{text} must be LOW:HIGH:COUNT, or LOW:HIGH for whole numbers")
    count = rest[0] if rest else abs(high - low) + 1
    return np.linspace(low, high, check_whole("count", count, 1, limits.SWEEP_POINTS)).tolist()


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name, None) is not None}


def _simulate(options: Namespace) -> tuple[Outcome, Study]:
    if options.slurm or _given(options, ("coordinator", "processes", "process_index")):
        cluster.connect(options.coordinator, options.processes, options.process_index)
    use_cache()
    with located("--set"):
        changes = {name: _setting(text) for name, text in _pairs("--set", options.set).items()}
    study = model_file.load(options.model).set(changes)
    keywords = _given(options, ["method", *(field.name for field in dataclasses.fields(Settings))])
    keywords |= {"parameters": options.parameter, "metrics": options.metric}
    if options.command == "optimize":
        if options.constraint:  # added, since a budget that was dropped would go unnoticed
            keywords["constraints"] = [*study.constraints, *options.constraint]
        return jaxpa.optimize(study, **keywords, **_given(options, _SEARCH)), study
    if options.command == "sweep":
        with located("--vary"):
            vary = {name: _grid(text) for name, text in _pairs("--vary", options.vary).items()}
        return jaxpa.sweep(study, vary, **keywords), study
    if options.command == "run":
        return jaxpa.estimate(study, **keywords), study
    return jaxpa.compare(study, **keywords), study


def _fit(options: Namespace) -> Outcome:
    where: dict[Any, str] = _pairs("--where", options.where)
    keys = {"where": where, **_given(options, _LOG)}
    if options.periods is not None:
        if options.start is not None:
            raise InputError(
                "--periods needs arrival times, and --start gives durations; leave one of them out"
            )
        times = jaxpa.read_arrivals(options.file, options.column, zone=options.zone, **keys)
        return jaxpa.fit_periods(times, options.periods, unit=options.unit, **_given(options, _DAY))
    for name in _given(options, (*_DAY, "zone")):
        raise InputError(f"--{name} describes a day; add --periods WIDTH, or leave it out")
    keys |= _given(options, ("start", "timestamps", "unit"))
    values = jaxpa.read_log(options.file, options.column, **keys)
    return jaxpa.fit(values, timestamps=options.timestamps)


def _examples(name: str | None) -> str:
    texts = {each: path.read_text("utf-8") for each, path in model_file.examples().items()}
    if name is None:
        return table_text(
            ["example", "what it is"],
            [[each, text.splitlines()[0].lstrip("# ")] for each, text in texts.items()],
        )
    if name not in texts:
        raise unknown("example", name, texts)
    return texts[name].rstrip("\n")


def _check_report(report: str, subject: str) -> None:
    """Before the run, so that a slip of the keyboard costs neither its time nor an input file."""
    path = Path(report)
    if (
        path.is_dir()
        or not path.parent.is_dir()
        or not os.access(path if path.exists() else path.parent, os.W_OK)
    ):
        raise InputError(f"--report {report} cannot be written; name a file in a folder that exists")
    if path.exists() and (
        path.suffix.lower() not in (".html", ".htm") or path.resolve() == Path(subject).resolve()
    ):
        raise InputError(
            f"--report {report} would overwrite a file that is no report; give a name that ends in .html"
        )


def _formatted(result: Outcome, options: Namespace) -> str:
    if options.json:
        return result.to_json()
    if options.csv:
        return result.to_csv().rstrip("\n")
    return as_text(result)


def _execute(options: Namespace, arguments: list[str]) -> None:
    if options.command == "examples":
        show(_examples(options.name), sys.stdout)
        return
    subject = options.file if options.command == "fit" else options.model
    if options.report:
        _check_report(options.report, subject)
    result, study = (_fit(options), None) if options.command == "fit" else _simulate(options)
    text = _formatted(result, options)
    try:
        for warning in result.warnings:
            show(printable(f"warning ({warning.code}): {warning.message}"), sys.stderr)
        show(text, sys.stdout)
    finally:  # the report may be all that is left of a long run
        process, _ = cluster.position()
        if options.report and process == 0:
            source = None if study is None else model_file.read_text(model_file.locate(subject))
            facts = {"command": shlex.join(["jaxpa", *arguments]), "source": source}
            save_report(options.report, lambda path: jaxpa.write_report(result, path, study, **facts))


def execute(options: Namespace, arguments: list[str]) -> int:
    try:
        _execute(options, arguments)
    except InputError as error:
        with contextlib.suppress(InputError):  # if this fails too, the status must say it
            show(printable(f"jaxpa: error: {error}"), sys.stderr)
        return 2
    return 0
