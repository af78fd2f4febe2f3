"""The parts of results that are JSON objects. Each is a dict whose keys are also attributes."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .estimates import Estimate, Gradients


class Record(dict[str, Any]):
    """A dict whose keys are also attributes. A subclass lists them, for readers and for editors."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"this {type(self).__name__} has no {name!r}; it has: {', '.join(self)}")
        return self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]


class RunFacts(Record):
    """How a result was obtained. Each command has the facts that apply to it, and may have more."""

    model: str
    method: str
    replications: int
    value_replications: int  # of a day, if they are more than those of its gradients
    quantile_replications: int  # of a total's quantiles and a deadline's chance, likewise
    length: float
    warmup: float
    horizon: float  # the clock time at which each replication ended, if one was given
    unit: str  # of the length and the warm-up
    steady_state: bool
    # Its share of time working or down, and then those too close to tell from it.
    bottleneck: dict[str, float]
    places: dict[str, dict[str, dict[str, float | str]]]  # as `Model.place_settings` gave them
    whole: list[str]  # the parameters of an optimization that are whole numbers
    seed: int
    versions: dict[str, str]
    slow_operations: list[str]  # of the step, if any kept it off the fast path of a CPU


class MethodResult(Record):
    """One method in a comparison. It has a `reason` if its `verdict` is against it."""

    metrics: "dict[str, Estimate]"
    gradients: "Gradients"
    seconds: float
    compile_seconds: float
    verdict: str
    reason: str


class Verdict(Record):
    """The conclusion of a comparison."""

    ok: bool
    code: str
    message: str


class History(Record):
    """Where the searches stood after some of their `iterations`: `parameters[name][moment][run]`."""

    iterations: list[int]
    parameters: dict[str, list[list[float]]]


class Point(Record):
    """Something that was found at certain values of the parameters."""

    @property
    def at(self) -> dict[str, float]:
        """Those values. Their key is "values", which as an attribute is a dict's method."""
        return self["values"]


class Start(Point):
    """The values that a search was given. If they cannot be measured, `objective` is None and `metrics` empty."""

    objective: "Estimate | None"
    metrics: "dict[str, Estimate]"
    note: str  # why not, and where the search began if that was elsewhere


class ConstraintResult(Record):
    """A constraint, at the optimum and on fresh draws."""

    value: "Estimate"
    limit: float
    met: bool  # false only if the value misses the limit by more than its noise
    # How much the objective worsens for each unit by which the limit is tightened. Whole numbers have none.
    multiplier: "Estimate | None"
    meaning: str


class RunnerUp(Point):
    """A candidate in whole numbers that came close to the optimum."""

    difference: "Estimate"  # its objective less the optimum's
    feasible: bool | None  # None if it is too close to a limit to say
    tied: bool  # whether it cannot be told from the optimum


class LocalOptimum(Point):
    """Where some of several starts ended."""

    objective: "Estimate"
    difference: "Estimate"  # its objective less the optimum's
    starts: int
    feasible: bool


class TradeOffPoint(Point):
    """The best `objective` that was found with a constraint's metric at `value`."""

    objective: float
    value: float


class SweepPoint(Point):
    """One point of a sweep. If it is `unstable`, it has no steady state, and so none of the rest."""

    unstable: bool
    metrics: "dict[str, Estimate]"
    gradients: "Gradients"
    differences: "dict[str, Estimate]"


class FittedFamily(Record):
    """One family of distributions, fitted to a log."""

    dist: str
    parameters: dict[str, float | list[float]]
    aic: float
    ks: float
    p_value: float
    quantiles: list[float]
    toml: str

    @property
    def name(self) -> str:
        """As a report calls it, such as "shifted gamma"."""
        return f"shifted {self.dist}" if "shift" in self.parameters else self.dist


class LogSummary(Record):
    """The log behind a fit. `toml` is the line for a model file."""

    count: int
    mean: float
    sd: float
    quantiles: list[float]
    block_means: list[float]
    toml: str


class FittedPeriod(Record):
    """One period of a day. `observed` is its time in the log, summed over the days."""

    name: str
    start: float
    duration: float
    arrivals: int
    observed: float
    arrival_rate: "Estimate"


class ArrivalSummary(Record):
    """The log behind a day's periods. `unit` is None for plain numbers, and `toml` the tables for a model file."""

    count: int
    days: int
    unit: str | None
    first: str
    last: str
    toml: str
