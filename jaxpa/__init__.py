"""jaxpa: which knob of a queue, a production line or a factory to turn, and how far.

Names load on first use, so importing the package is quick and changes no JAX setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _moved

__version__ = "0.1.0"
_moved.install()

_HOMES = {
    "distributions": "Distribution Empirical Erlang Exponential Gamma Hyperexponential Lognormal Normal Pareto "
    "Trace Triangular Uniform Weibull Bernoulli Poisson Discrete Pert Beta",
    "models": "Arc Event EventGraph Hedging JobClass Line MarkovChain Model Network Part Period Queue Ratio Station "
    "Workstation",
    "models.project": "Activity Project",
    "models.plots": "Plot",
    "core.labels": "Label",
    "analysis.options": "Options",
    "optimization.batches": "GradientSearch SPSA",
    "optimization.single_run": "SingleRun",
    "solvers.maxplus": "maxplus_product",
    "core.tree": "static",
    "core.numerics": "earlier later",
    "core.errors": "InputError",
    "analysis.study": "Parameter Study",
    "core.results": "Comparison Estimate Fit Optimum PeriodFit Result Sweep read_json",
    "core.streams": "uniforms",
    "engine.pure": "simulate value_and_gradient",
    "engine.paths": "sample_paths",
    "engine.cluster": "connect",
    "analysis.estimate": "estimate",
    "analysis.compare": "compare",
    "analysis.sweep": "sweep",
    "analysis.maxplus": "critical_path state_matrices",
    "analysis.curves": "local_expression makespan_curve",
    "analysis.fit": "fit",
    "analysis.periods": "fit_periods",
    "analysis.exact": "potentials",
    "optimization.optimize": "optimize",
    "optimization.projection": "project",
    "optimization.transforms": "polyak_ruppert robbins_monro",
    "files.model_file": "load",
    "files.logs": "read_log",
    "files.arrivals": "read_arrivals",
    "report.figures": "plot",
    "report.page": "write_report",
}
_HOME = {name: module for module, names in _HOMES.items() for name in names.split()}

__all__ = [
    "SPSA", "Activity", "Arc", "Bernoulli", "Beta", "Comparison", "Discrete", "Distribution", "Empirical",
    "Erlang", "Estimate", "Event", "EventGraph", "Exponential", "Fit", "Gamma", "GradientSearch", "Hedging",
    "Hyperexponential", "InputError", "JobClass", "Label", "Line", "Lognormal", "MarkovChain", "Model",
    "Network", "Normal", "Optimum", "Options", "Parameter", "Pareto", "Part", "Period", "PeriodFit", "Pert",
    "Plot", "Poisson", "Project", "Queue", "Ratio", "Result", "SingleRun", "Station", "Study", "Sweep", "Trace",
    "Triangular", "Uniform", "Weibull", "Workstation", "compare", "connect", "critical_path", "earlier",
    "estimate", "fit", "fit_periods", "kit", "later", "load", "local_expression", "makespan_curve",
    "maxplus_product", "optimize", "plot", "polyak_ruppert", "potentials", "project", "read_arrivals",
    "read_json", "read_log", "robbins_monro", "sample_paths", "simulate", "state_matrices", "static", "sweep",
    "uniforms", "value_and_gradient", "write_report",
]  # fmt: skip

if TYPE_CHECKING:
    from . import kit
    from .analysis.compare import compare
    from .analysis.curves import local_expression, makespan_curve
    from .analysis.estimate import estimate
    from .analysis.exact import potentials
    from .analysis.fit import fit
    from .analysis.maxplus import critical_path, state_matrices
    from .analysis.options import Options
    from .analysis.periods import fit_periods
    from .analysis.study import Parameter, Study
    from .analysis.sweep import sweep
    from .core.errors import InputError
    from .core.labels import Label
    from .core.numerics import earlier, later
    from .core.results import Comparison, Estimate, Fit, Optimum, PeriodFit, Result, Sweep, read_json
    from .core.streams import uniforms
    from .core.tree import static
    from .distributions import (
        Bernoulli,
        Beta,
        Discrete,
        Distribution,
        Empirical,
        Erlang,
        Exponential,
        Gamma,
        Hyperexponential,
        Lognormal,
        Normal,
        Pareto,
        Pert,
        Poisson,
        Trace,
        Triangular,
        Uniform,
        Weibull,
    )
    from .engine.cluster import connect
    from .engine.paths import sample_paths
    from .engine.pure import simulate, value_and_gradient
    from .files.arrivals import read_arrivals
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
        Part,
        Period,
        Queue,
        Ratio,
        Station,
        Workstation,
    )
    from .models.plots import Plot
    from .models.project import Activity, Project
    from .optimization.batches import SPSA, GradientSearch
    from .optimization.optimize import optimize
    from .optimization.projection import project
    from .optimization.single_run import SingleRun
    from .optimization.transforms import polyak_ruppert, robbins_monro
    from .report.figures import plot
    from .report.page import write_report
    from .solvers.maxplus import maxplus_product


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        if name == "kit":
            return import_module(".kit", __name__)
        raise AttributeError(f"module 'jaxpa' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOME[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
