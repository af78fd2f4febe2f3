"""Random times, drawn by inversion so that they move smoothly with their parameters."""

from .base import Bernoulli, Constant, Distribution
from .beta import Beta
from .bounded import Normal, Triangular, Uniform
from .conversion import as_distribution
from .gamma import Erlang, Gamma
from .observed import Empirical, Trace
from .pert import Pert
from .positive import Exponential, Hyperexponential, Lognormal, Pareto, Weibull

FAMILIES: dict[str, type[Distribution]] = {
    family.__name__.lower(): family
    for family in (
        Exponential, Uniform, Triangular, Erlang, Gamma, Weibull, Lognormal, Normal, Hyperexponential,
        Pareto, Empirical, Trace, Pert, Beta,
    )
}  # fmt: skip

__all__ = [
    "FAMILIES",
    "Bernoulli",
    "Beta",
    "Constant",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "Lognormal",
    "Normal",
    "Pareto",
    "Pert",
    "Trace",
    "Triangular",
    "Uniform",
    "Weibull",
    "as_distribution",
]  # fmt: skip
