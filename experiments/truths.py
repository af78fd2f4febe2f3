"""A table of estimates against known values, each judged by its distance and by a cap on its standard error."""

import argparse
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jaxpa as pa
from jaxpa.analysis.study import as_study

from .common import table

Cap = Callable[[str, pa.Estimate], float]  # on the relative standard error of a metric's derivative


class Case(NamedTuple):
    build: Callable[..., pa.Model]
    parameters: Mapping[str, float]
    truths: Mapping[
        str, tuple[float, ...]
    ]  # by metric: its value, then perhaps its derivative in each parameter
    quick: Mapping[str, int] = {"replications": 64, "length": 2000}  # the sizes of `--quick`

    def study(self) -> pa.Study:
        return as_study(self.build, dict(self.parameters))


def _judged(found: pa.Estimate, truth: float, cap: float | None) -> list[Any]:
    """A truth has six digits, and a truth of 0 may come with the rounding of a difference."""
    miss = found.mean - truth
    near = abs(miss) <= 4 * found.stderr + 5e-6 * abs(truth) + 1e-9
    narrow = cap is None or found.stderr < cap * abs(truth)
    distance = f"{miss / found.stderr:+.1f}" if found.stderr else ""
    error = f"{found.stderr / abs(truth):.2%}" if truth else ""
    verdict = "yes" if near and narrow else "NO: too wide" if near else "NO: off"
    return [
        found,
        f"{truth:g}",
        found.method or "",
        distance,
        error,
        f"{cap:.0%}" if cap else "none",
        verdict,
    ]


def _rows(case: Case, result: pa.Result, metric: str, cap_of: Cap) -> list[list[Any]]:
    value, *slopes = case.truths[metric]
    rows = [[metric, "", *_judged(result.metrics[metric], value, 0.01)]]
    if not slopes:
        return rows
    effects = [abs(slope * size) for slope, size in zip(slopes, case.parameters.values(), strict=True)]
    for name, slope, effect in zip(case.parameters, slopes, effects, strict=True):
        found = result.gradients[metric][name]
        cap = None if effect < max(effects) / 10 else cap_of(metric, found)
        rows.append([metric, name, *_judged(found, slope, cap)])
    return rows


def check(name: str, case: Case, cap_of: Cap, **options: Any) -> bool:
    """Print the case's table, and say whether all of it passes."""
    began = time.perf_counter()
    result = pa.estimate(case.study(), metrics=list(case.truths), **options)
    rows = [row for metric in case.truths for row in _rows(case, result, metric, cap_of)]
    header = ["metric", "derivative in", "estimate", "truth", "method", "off, in standard errors"]
    title = f"{name.capitalize()} ({time.perf_counter() - began:.0f} s)"
    table(title, [*header, "relative standard error", "cap", "passes"], rows)
    for warning in result.warnings:
        print(f"\nWarning ({warning.code}): {warning.message}")
    return all(row[-1] == "yes" for row in rows)


def main(description: str | None, cases: Mapping[str, Case], cap_of: Cap) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(f"'{name}'" for name in cases))
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--method", default="auto", help="another method, to see its bias")
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    if unknown := set(asked.cases) - cases.keys():
        parser.error(f"unknown case {unknown.pop()!r}")
    failed = []
    for name in asked.cases or cases:
        sizes = {**cases[name].quick, "threads": 1} if asked.quick else {}
        if not check(name, cases[name], cap_of, method=asked.method, seed=asked.seed, **sizes):
            failed.append(name)
    if failed and not asked.quick:
        raise SystemExit(f"\nNot met: {', '.join(failed)}")
