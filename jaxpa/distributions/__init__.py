"""Random times, drawn by inversion so that they move smoothly with their parameters."""

from .base import Constant, Distribution
from .beta import Beta
from .bounded import Triangular, Uniform
from .conversion import as_distribution
from .discrete import Bernoulli, Discrete, Poisson
from .gamma import Erlang, Gamma
from .mixture import Hyperexponential
from .normal import Normal
from .observed import Empirical, Trace
from .pert import Pert
from .positive import Exponential, Lognormal, Pareto, Weibull

FAMILIES: dict[str, type[Distribution]] = {
    family.__name__.lower(): family
    for family in (
        Exponential, Uniform, Triangular, Erlang, Gamma, Weibull, Lognormal, Normal, Hyperexponential,
        Pareto, Empirical, Trace, Pert, Beta, Bernoulli, Poisson, Discrete,
    )
}  # fmt: skip

__all__ = [
    "FAMILIES", "Bernoulli", "Beta", "Constant", "Discrete", "Distribution", "Empirical", "Erlang",
    "Exponential", "Gamma", "Hyperexponential", "Lognormal", "Normal", "Pareto", "Pert", "Poisson", "Trace",
    "Triangular", "Uniform", "Weibull", "as_distribution",
]  # fmt: skip
