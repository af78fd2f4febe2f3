"""The shape that docs/architecture.md describes."""

import ast
import importlib
import inspect
import re
import typing
from importlib.util import resolve_name

import pytest
from helpers import ROOT

import jaxpa as pa
from jaxpa.estimators.methods import AUTODIFF_SCORES, EXACT, PREFERENCE
from jaxpa.models import JumpModel
from jaxpa.models.rebuilt import Rebuilt, RebuiltChain

LAYERS = [
    "core", "xla", "distributions", "solvers", "models", "estimators", "engine", "analysis", "optimization", "files",
    "report", "cli",
]  # fmt: skip
PACKAGE = ROOT / "jaxpa"
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.glob("*/**/*.py"))
}
SYSTEMS = ("queue/", "line/", "event_graph.py", "project.py", "network/", "hedging.py", "chain.py")


def outside(*folders):
    return {path: source for path, source in SOURCES.items() if not path.startswith(folders)}


def imports(path):
    """(module, name) for all that a file imports, in functions and for type checkers too."""
    package = ".".join(["jaxpa", *path.split("/")[:-1]])
    for node in ast.walk(SOURCES[path]):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((module, alias.name) for alias in node.names)


def test_the_folders_are_the_layers_of_the_manual():
    assert {path.partition("/")[0] for path in SOURCES} == set(LAYERS)
    assert (
        re.findall(r"^\| `(\w+)/`", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
        == LAYERS[::-1]
    )


def test_imports_run_one_way():
    upward = []
    for path in outside("cli/"):  # it is the top, and uses the flat names
        allowed = [*LAYERS[: LAYERS.index(path.partition("/")[0]) + 1], "__version__"]
        for module, name in imports(path):
            package, layer, *_ = f"{module}.{name}".split(".")
            if package == "jaxpa" and layer not in allowed:
                upward.append((path, module, name))
    assert upward == []


def test_only_models_knows_the_kinds():
    built_in = [getattr(pa, name) for name in pa.__all__] + [JumpModel, Rebuilt, RebuiltChain]
    kinds = {each.__name__ for each in built_in if inspect.isclass(each) and issubclass(each, pa.Part)}
    kinds -= {"Model", "Part"}
    words = {*kinds, "queue", "line", "event_graph", "network", "hedging"}
    found = []
    for path, source in outside("models/").items():
        # The type of `as_chain` is part of the protocol, and may be named in an annotation.
        found += [(path, name) for _, name in imports(path) if name in kinds - {"JumpModel"}]
        for node in ast.walk(source):
            if isinstance(node, ast.Constant) and node.value in words:
                found.append((path, node.value))
            if isinstance(node, ast.Call) and (call := ast.unparse(node)):
                asks = r"(isinstance|issubclass)\(.*JumpModel|(hasattr|getattr)\([\w.]*model, '"
                found += [(path, call)] if re.match(asks, call) else []
    assert found == []


def test_no_method_is_known_by_its_name():
    names = {method.name for method in (*PREFERENCE, AUTODIFF_SCORES, EXACT)}
    found = []
    for path, source in outside("estimators/", "core/traits.py").items():  # that one parses a name
        for node in ast.walk(source):
            if isinstance(node, ast.Constant) and node.value in names and path != "core/inheritance.py":
                found.append((path, node.value))  # inheritance lists hooks, of which one is called `smoothed`
            if isinstance(node, ast.Compare) and re.search(
                r"method\S* (==|!=|in|not in) \(?'", ast.unparse(node)
            ):
                found.append((path, ast.unparse(node)))
    assert found == []


def test_what_is_particular_to_xla_stands_in_one_place():
    particular = re.compile(
        r"jax\.interpreters|jax\.sharding|compiler_options|xla_(cpu|gpu|meta)|optimization_barrier|shard_map"
    )
    assert [path for path, source in outside("xla/").items() if particular.search(ast.unparse(source))] == []


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if path.removeprefix("models/").startswith(SYSTEMS)]
)
def test_a_built_in_model_uses_only_what_a_user_can(path):
    public = [getattr(pa, name) for name in pa.__all__] + [getattr(pa.kit, name) for name in pa.kit.__all__]
    own_folder, private = "jaxpa." + path.rpartition("/")[0].replace("/", "."), []
    for module, name in imports(path):
        is_own = module.startswith(own_folder) and own_folder != "jaxpa.models"
        if module.startswith("jaxpa") and not is_own:
            thing = getattr(importlib.import_module(module), name)
            is_alias = module == "jaxpa.core.arrays" or typing.get_origin(thing)  # for annotations alone
            private += [] if is_alias or any(thing is each for each in public) else [name]
    assert private == []


@pytest.mark.parametrize(
    ("module", "names"),
    {
        "errors": "InputError",
        "exact": "potentials",
        "numerics": "earlier later",
        "results": "Comparison Estimate Fit Optimum Result Sweep read_json",
        "streams": "uniforms",
        "study": "Parameter Study",
        "tree": "static",
        "analysis.maxplus": "critical_path maxplus_product state_matrices",
        "models.line": "Line Station",
        "models.queue": "Queue",
    }.items(),
)
def test_a_public_name_is_still_found_where_the_release_had_it(module, names):
    home = importlib.import_module(f"jaxpa.{module}")
    assert all(getattr(home, name) is getattr(pa, name) for name in names.split())
