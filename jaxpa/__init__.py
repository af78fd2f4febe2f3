"""jaxpa: which knob of a queue, a production line or a factory to turn, and how far.

Names load on first use, so importing the package is quick and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "distributions": "Distribution Empirical Erlang Exponential Gamma Hyperexponential Lognormal Normal Pareto "
    "Trace Triangular Uniform Weibull",
    "models": "Arc Event EventGraph Hedging JobClass Line MarkovChain Model Network Queue Ratio Station",
    "core.tree": "static",
    "core.numerics": "earlier later",
    "core.errors": "InputError",
    "analysis.study": "Parameter Study",
    "core.results": "Estimate Result read_json",
    "core.streams": "uniforms",
    "engine.pure": "simulate value_and_gradient",
    "engine.paths": "sample_paths",
    "engine.cluster": "connect",
    "analysis.estimate": "estimate",
    "analysis.compare": "compare",
    "analysis.sweep": "sweep",
    "analysis.maxplus": "critical_path maxplus_product state_matrices",
    "analysis.curves": "local_expression makespan_curve",
    "analysis.fit": "fit",
    "analysis.exact": "potentials",
    "optimization.optimize": "optimize",
    "optimization.projection": "project",
    "optimization.transforms": "polyak_ruppert robbins_monro",
    "files.model_file": "load",
    "files.logs": "read_log",
    "report.figures": "plot",
    "report.page": "write_report",
}
_HOME = {name: module for module, names in _HOMES.items() for name in names.split()}

__all__ = [
    "Arc", "Distribution", "Empirical", "Erlang", "Estimate", "Event", "EventGraph", "Exponential",
    "Gamma", "Hedging", "Hyperexponential", "InputError", "JobClass", "Line", "Lognormal", "MarkovChain",
    "Model", "Network", "Normal", "Parameter", "Pareto", "Queue", "Ratio", "Result", "Station", "Study",
    "Trace", "Triangular", "Uniform", "Weibull", "compare", "connect", "critical_path", "earlier",
    "estimate", "fit", "later", "load", "local_expression", "makespan_curve", "maxplus_product",
    "optimize", "plot", "polyak_ruppert", "potentials", "project", "read_json", "read_log",
    "robbins_monro", "sample_paths", "simulate", "state_matrices", "static", "sweep", "uniforms",
    "value_and_gradient", "write_report",
]  # fmt: skip

if TYPE_CHECKING:
    from .analysis.compare import compare
    from .analysis.curves import local_expression, makespan_curve
    from .analysis.estimate import estimate
    from .analysis.exact import potentials
    from .analysis.fit import fit
    from .analysis.maxplus import critical_path, maxplus_product, state_matrices
    from .analysis.study import Parameter, Study
    from .analysis.sweep import sweep
    from .core.errors import InputError
    from .core.numerics import earlier, later
    from .core.results import Estimate, Result, read_json
    from .core.streams import uniforms
    from .core.tree import static
    from .distributions import (
        Distribution,
        Empirical,
        Erlang,
        Exponential,
        Gamma,
        Hyperexponential,
        Lognormal,
        Normal,
        Pareto,
        Trace,
        Triangular,
        Uniform,
        Weibull,
    )
    from .engine.cluster import connect
    from .engine.paths import sample_paths
    from .engine.pure import simulate, value_and_gradient
    from .files.logs import read_log
    from .files.model_file import load
    from .models import (
        Arc,
        Event,
        EventGraph,
        Hedging,
        JobClass,
        Line,
        MarkovChain,
        Model,
        Network,
        Queue,
        Ratio,
        Station,
    )
    from .optimization.optimize import optimize
    from .optimization.projection import project
    from .optimization.transforms import polyak_ruppert, robbins_monro
    from .report.figures import plot
    from .report.page import write_report


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'jaxpa' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOME[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
