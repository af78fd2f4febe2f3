"""Random times, drawn by inversion so that they move smoothly with their parameters."""

from .base import Bernoulli, Constant, Distribution
from .bounded import Normal, Triangular, Uniform
from .conversion import as_distribution
from .gamma import Erlang, Gamma
from .observed import Empirical, Trace
from .positive import Exponential, Hyperexponential, Lognormal, Pareto, Weibull

FAMILIES: dict[str, type[Distribution]] = {
    family.__name__.lower(): family
    for family in (
        Exponential, Uniform, Triangular, Erlang, Gamma, Weibull, Lognormal, Normal, Hyperexponential,
        Pareto, Empirical, Trace,
    )
}  # fmt: skip

__all__ = [
    "FAMILIES", "Bernoulli", "Constant", "Distribution", "Empirical", "Erlang", "Exponential", "Gamma",
    "Hyperexponential", "Lognormal", "Normal", "Pareto", "Trace", "Triangular", "Uniform", "Weibull",
    "as_distribution",
]  # fmt: skip
