"""All that the built-in models are written with, beyond the flat names. A model of your own may use any of it."""

from .core import limits
from .core.errors import (
    Notice,
    check_flag,
    check_names,
    check_real,
    check_whole,
    located,
    some_of,
    traced,
    unknown,
)
from .core.inheritance import outdated, redeclared
from .core.numerics import wins
from .core.traits import traits
from .core.tree import data
from .distributions.base import Constant, mean_of, tie_slack
from .distributions.discrete import Bernoulli
from .distributions.positive import all_exponential
from .distributions.selection import pick
from .models import counted, rows, window
from .models.base import Cycle, Perturbation, check_parts, tail_chance
from .models.clocks import Clock
from .models.completion import Completion, is_late
from .models.events import EventModel
from .models.firing import Firing
from .models.forms import FromForm, by_form, perturb_by_autodiff
from .models.jump import JumpModel
from .models.names import look_alike
from .models.plots import gantt, stairs
from .models.words import RATE, TIME, with_units
from .solvers.maxplus import Link, Precedence, firing_order, last_nodes
from .solvers.product_form import closed_network, open_jobs
from .xla import ring
from .xla.hints import once

__all__ = [
    "RATE", "TIME", "Bernoulli", "Clock", "Completion", "Constant", "Cycle", "EventModel", "Firing", "FromForm",
    "JumpModel", "Link", "Notice", "Perturbation", "Precedence", "all_exponential", "by_form", "check_flag",
    "check_names", "check_parts", "check_real", "check_whole", "closed_network", "counted", "data", "firing_order",
    "gantt", "is_late", "last_nodes", "limits", "located", "look_alike", "mean_of", "once", "open_jobs", "outdated",
    "perturb_by_autodiff", "pick", "redeclared", "ring", "rows", "some_of", "stairs", "tail_chance", "tie_slack",
    "traced", "traits", "unknown", "window", "wins", "with_units",
]  # fmt: skip
