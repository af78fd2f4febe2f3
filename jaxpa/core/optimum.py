"""The result of an optimization."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from .estimates import Estimate
from .outcome import Outcome, row
from .records import ConstraintResult, History, LocalOptimum, RunnerUp, Start, TradeOffPoint

# The rows of one kind, by name. What is None has no row.
_Group = tuple[str, Mapping[str, Estimate | float | None]]


@dataclass(frozen=True, kw_only=True)
class Optimum(Outcome):
    """What `optimize` returns: the best parameters, and how the model does there on new draws.

    Args:
        optimum: Each parameter's best value, as an `Estimate`.
        objective: The objective there.
        metrics: The metrics there.
        active_constraints: The bounds and constraints that it lies on.
        history: Where the searches stood after some of their `iterations`, as `parameters[name][moment][run]`.
        start: The values that were given (`at`), with the `objective` and `metrics` there, and any `note` on them.
        gain: By how much the objective is better than at the start, on common draws. None if the start is unstable.
        constraints: For each, its `value`, its `limit`, whether it is `met`, and its `multiplier`,
            whose `meaning` is a sentence.
        runners_up: With whole numbers, the next best candidates (`at`), each with its objective's `difference` from
            the optimum's, whether it is `feasible`, and whether it is `tied`.
        optima: With several starts, where they ended (`at`), each with its `objective`, its `difference` from the
            optimum's, the number of `starts` that led there, and whether it is `feasible`.
        trade_off: For a constraint, the best `objective` at several of its `value`s, and where that is (`at`).
        warnings: `Notice`s of what may make the numbers mislead.
        run: How it was obtained: `replications`, `length`, `warmup`, `seed` and more, as keys or attributes.
        labels: Each metric's `Label`, by which reports word it.

    Example:
        >>> best = pa.Optimum(
        ...     optimum={"speed": pa.Estimate(1.5, 0.01, (1.48, 1.52))},
        ...     objective=pa.Estimate(4.0, 0.1, (3.8, 4.2)),
        ...     metrics={},
        ...     active_constraints=[],
        ...     history={"iterations": [0, 100], "parameters": {"speed": [[1.0, 1.0], [1.49, 1.51]]}},
        ... )
        >>> print(best.optimum["speed"], "from", best.history.parameters["speed"][-1])
        1.500 ± 0.020 from [1.49, 1.51]
    """

    optimum: dict[str, Estimate]
    objective: Estimate
    metrics: dict[str, Estimate]
    active_constraints: list[str]
    history: History = field(repr=False)
    start: Start | None = field(default=None, repr=False)
    gain: Estimate | None = None
    constraints: dict[str, ConstraintResult] = field(default_factory=dict)
    runners_up: list[RunnerUp] = field(default_factory=list, repr=False)
    optima: list[LocalOptimum] = field(default_factory=list, repr=False)
    trade_off: dict[str, list[TradeOffPoint]] = field(default_factory=dict, repr=False)
    command: ClassVar[str] = "optimize"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("history", History(self.history))
        self._set("start", None if self.start is None else Start(self.start))
        self._set("constraints", {text: ConstraintResult(each) for text, each in self.constraints.items()})
        self._set("runners_up", [RunnerUp(each) for each in self.runners_up])
        self._set("optima", [LocalOptimum(each) for each in self.optima])
        curves = {text: [TradeOffPoint(each) for each in curve] for text, curve in self.trade_off.items()}
        self._set("trade_off", curves)

    def rows(self) -> list[dict[str, Any]]:
        """One dict for each number but those of `history` and `trade_off`. Yes and no are 1 and 0."""
        return [
            row(each if isinstance(each, Estimate) else Estimate.exactly(each), kind=kind, name=name)
            for kind, group in self._groups()
            for name, each in group.items()
            if each is not None
        ]

    def _groups(self) -> Iterator[_Group]:
        yield "parameter", self.optimum
        yield "objective", {"objective": self.objective}
        yield "metric", self.metrics
        if self.start is not None:
            yield "start parameter", self.start.at
            yield "start objective", {"objective": self.start.objective}
            yield "start metric", self.start.metrics
        yield "gain", {"objective": self.gain}
        for key in ("value", "limit", "met", "multiplier"):
            yield f"constraint {key}", {text: each[key] for text, each in self.constraints.items()}
        for rank, runner_up in enumerate(self.runners_up, 1):
            yield f"runner-up {rank} parameter", runner_up.at
            yield f"runner-up {rank}", {key: runner_up[key] for key in ("difference", "feasible", "tied")}
        for rank, local in enumerate(self.optima, 1):
            yield f"optimum {rank} parameter", local.at
            yield (
                f"optimum {rank}",
                {key: local[key] for key in ("objective", "difference", "starts", "feasible")},
            )
