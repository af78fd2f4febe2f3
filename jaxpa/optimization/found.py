"""What any way of solving hands to `optimize`, which then assesses it on fresh draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..core.errors import Notice
from ..core.records import History
from ..core.results import Estimate


@dataclass(frozen=True, kw_only=True)
class Found:
    optimum: Mapping[str, Estimate]
    start: Mapping[str, float]  # where the search began, once within the constraints and stable
    history: History
    active: Sequence[str] = ()  # the bounds and constraints that the optimum lies on
    multipliers: Mapping[str, Estimate] = field(default_factory=dict)  # by the constraint's text
    runners_up: Sequence[Mapping[str, Any]] = ()
    trade_off: Mapping[str, Sequence[Mapping[str, Any]]] = field(default_factory=dict)
    warnings: Sequence[Notice] = ()
    facts: Mapping[str, object] = field(default_factory=dict)  # for `run`: `method`, `simulated` and more
