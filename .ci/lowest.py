"""Runs the part of the tests that is repeated at the lower bounds. With --pins, prints those bounds as pins.

It fails unless jaxpa's own code imports every declared dependency in that part.
"""

import builtins
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

PROJECT = tomllib.loads(Path("pyproject.toml").read_text())["project"]
PART = """
tests/test_cli.py::test_run_prints_the_documented_json
tests/test_cli.py::test_compare_ends_with_the_methods_side_by_side
tests/test_cli.py::test_optimize_and_sweep
tests/test_cli.py::test_a_run_imports_little_changes_no_setting_and_caches_privately
tests/test_dependencies.py
tests/test_fit.py::test_the_true_family_ranks_first_and_every_line_loads
tests/test_fusion.py::test_a_long_line_and_its_gradient_pass_over_the_stations_once
tests/test_log_sheets.py
tests/test_log_times.py
tests/test_logs.py
tests/test_release.py::test_a_seed_keeps_its_values_and_gradients
tests/test_reuse.py::test_a_digest_follows_what_is_computed
tests/test_reuse.py::test_a_changed_global_gives_the_new_answer
"""


def bounds(requirements: list[str]) -> dict[str, str]:
    """From each name to its lower bound. A requirement without one is an error."""
    return dict(requirement.split(">=") for requirement in requirements)


def watch_imports() -> set[str]:
    """The packages that jaxpa imports from now on. `sys.modules` would also hold what they import in turn."""
    packages, plain_import = set(), builtins.__import__

    def noting_import(name, globals=None, locals=None, fromlist=(), level=0):
        if level == 0 and (globals or {}).get("__name__", "").startswith("jaxpa."):
            packages.add(name.partition(".")[0])
        return plain_import(name, globals, locals, fromlist, level)

    builtins.__import__ = noting_import
    return packages


def run_part() -> None:
    import pytest  # the pins are needed before it is installed

    imported = watch_imports()
    if status := pytest.main(["-q", *PART.split()]):
        sys.exit(status)
    owners = packages_distributions()
    used = {re.sub(r"[_.]", "-", owner).lower() for package in imported for owner in owners.get(package, ())}
    if unused := bounds(PROJECT["dependencies"]).keys() - used - {"jaxlib"}:  # which only JAX imports
        sys.exit(f"No test in .ci/lowest.py uses {', '.join(sorted(unused))}")


if "--pins" in sys.argv:
    for name, version in bounds(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["test"]).items():
        print(f"{name}=={version}")
else:
    run_part()
