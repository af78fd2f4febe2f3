"""What any way of solving hands to `optimize`, which then assesses it on fresh draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..core.errors import Notice
from ..core.records import History, LocalOptimum
from ..core.results import Estimate


@dataclass(frozen=True, kw_only=True)
class Found:
    optimum: Mapping[str, Estimate]
    start: Mapping[str, float]  # where the search began, once within the constraints and stable
    history: History
    active: Sequence[str] = ()  # the bounds and constraints that the optimum lies on
    multipliers: Mapping[str, Estimate] = field(default_factory=dict)  # by text; an equality's has a sign
    missed: Sequence[str] = ()  # constraints, as shown by a sample that may be larger than the assessment's
    runners_up: Sequence[Mapping[str, Any]] = ()
    trade_off: Mapping[str, Sequence[Mapping[str, Any]]] = field(default_factory=dict)
    optima: Sequence[LocalOptimum] = ()
    warnings: Sequence[Notice] = ()
    doubts: Sequence[Notice] = ()  # warnings that give way to any other with the same code
    maxima: Mapping[str, int] = field(default_factory=dict)  # under which its program simulates the optimum
    facts: Mapping[str, object] = field(default_factory=dict)  # for `run`: `method`, `simulated` and more

    def values(self) -> dict[str, float]:
        return {name: each.mean for name, each in self.optimum.items()}

    def warns(self, code: str) -> bool:
        return any(each.code == code for each in (*self.warnings, *self.doubts))
