"""The protocol that every model follows, built in or a user's own."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from ..core.arrays import Real, Tree
from ..core.errors import InputError, Notice, located
from ..core.inheritance import built_in
from ..core.labels import Label
from ..core.tree import Node
from ..distributions import Distribution, Trace, as_distribution
from ..solvers.maxplus import Precedence
from .kinds import register
from .plots import Plot
from .words import usual_change

if TYPE_CHECKING:
    from .jump import JumpModel

Draws = dict[str, Any]
Outputs = dict[str, Any]
Sources = dict[str, Distribution | tuple[Distribution, ...]]


class Ratio(NamedTuple):
    """A metric: one total of a step's outputs over another, both summed over steps and replications.

    Each side names an output, `"name[i]"` for one place in a row, or a tuple of these to add up. The
    denominator may also be `"steps"`, or `"runs"` for a total that only a finite run has.
    """

    numerator: str | tuple[str, ...]
    denominator: str | tuple[str, ...] = "steps"

    def columns(self) -> list[str]:
        return [column for side in self.sides() for column in side]

    def is_total(self) -> bool:
        """Whether only a finite run has it."""
        return "runs" in self.sides()[1]

    def sides(self) -> tuple[tuple[str, ...], ...]:
        return tuple((side,) if isinstance(side, str) else side for side in self)


class Perturbation(NamedTuple):
    """Derivatives in one direction, each shaped like the thing that it is named after."""

    model: Any
    state: Tree
    draws: Draws


class Part(Node):
    """A piece of a model. A field annotated `Distribution` also takes a number, data or a SciPy one."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type in _DISTRIBUTION_TYPES and (value is not None or field.default is not None):
                with located(field.name):
                    self._set(
                        field.name, as_distribution(value, signed=not _is_built_in_field(self, field.name))
                    )
            elif isinstance(value, list):
                self._set(field.name, tuple(value))
        self.check()


def _is_built_in_field(part: Part, name: str) -> bool:
    return any(
        built_in(kind) and name in vars(kind).get("__dataclass_fields__", ()) for kind in type(part).__mro__
    )


_DISTRIBUTION_TYPES = (
    Distribution,
    Distribution | None,
    *(f"{module}Distribution{optional}" for module in ("", "pa.", "jaxpa.") for optional in ("", " | None")),
)


class Model(Part):
    """A recursion for one replication. Subclass it, declare the fields, and write `init` and `step`.

    The subclass becomes a frozen dataclass and a pytree. Its real fields are the inputs in which
    gradients are taken. Every other method is optional.
    """

    unit: ClassVar[str] = "steps"  # what `length` counts
    carried_over: ClassVar[tuple[str, ...]] = ()  # sources that belong to the cycle after a "renewal" output
    quantiles: ClassVar[dict[str, Ratio]] = {}  # metrics that average one observation for each step
    scored_by_rates: ClassVar[bool] = (
        False  # a likelihood ratio takes its scores from `rates`, not from the draws
    )

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind is not None:
            register(kind, cls)

    def init(self) -> Tree:
        """The state before the first step."""
        raise NotImplementedError

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        """The next state and this step's outputs. `draws` has each source's time, and the step's "index"."""
        raise NotImplementedError

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        """The hand-written IPA rule: the derivatives of what `step` returned, linear in `d`."""
        raise NotImplementedError

    def sources(self) -> Sources:
        """What is drawn at each step; a tuple is drawn as a row. By default, each `Distribution` field."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        return {name: value for name, value in fields.items() if isinstance(value, Distribution)}

    def metrics(self) -> dict[str, Ratio] | None:
        """What is reported. By default, the mean of each output."""
        return None

    def loads(self) -> dict[str, Real]:
        """Each station's load. A steady state needs all of them below 1."""
        return {}

    def bounded(self) -> bool:
        """Whether the state cannot grow without limit, so that a long rise is no sign of instability."""
        return False

    def congestion(self, state: Tree) -> Real:
        """A number that must settle in the steady state, such as the work present.

        Metrics alone can mislead: while a large buffer fills, they stand still at the wrong value.
        """
        return 0.0

    def bias(self, method: str, metric: str, path: str) -> str | None:
        """Why `method` is biased for `metric` in the input at `path`, if the recursion makes it so."""
        return None

    def rare_chances(self) -> dict[str, float]:
        """The chance in a step of each event that the steady state may hinge on, such as a very long time.

        The search for a warm-up goes on until its pilots have had the time to see them.
        """
        return {f"a long draw of {name}": tail_chance(*s.tail_moments()) for name, s in flat_sources(self)}

    def true_zeros(self) -> set[str]:
        """The metrics that are zero by construction, and not for want of a rare event."""
        return set()

    def structure_warnings(self) -> list[Notice]:
        """Signs that the model is not the one that was meant."""
        return []

    def smoothed(self) -> Self | None:
        """The same model, with its indicators replaced by their conditional expectations."""
        return None

    def fixed_length(self) -> int | None:
        """The length of the only run that there is, as with traces."""
        lengths = {
            name: len(source.values) for name, source in flat_sources(self) if isinstance(source, Trace)
        }
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{name} has {length} values" for name, length in lengths.items())
            raise InputError(
                f"traces must be equally long, but {listed}; cut them to one length or use empirical"
            )
        return next(iter(lengths.values()), None)

    def step_duration(self) -> Real:
        """A step's mean duration, for a model whose `length` is a time. It then needs the next two."""
        return None

    def between(self, start: float, stop: float) -> Self:
        """The model whose outputs count only the time from `start` to `stop`."""
        raise NotImplementedError

    def finished(self, state: Tree) -> Real:
        """Whether the clock has passed that `stop`."""
        return True

    def exact_metrics(self) -> Mapping[str, Real] | None:
        """The steady state's metrics by formula, or None where there is none.

        Write it with `jax.numpy`, and its gradients come free. It may give only some of the metrics.
        """
        return None

    def as_chain(self) -> "JumpModel | None":
        """A Markov chain with the same metrics, which is solved where there is no formula."""
        return None

    def metric_labels(self) -> Mapping[str, Label]:
        """The words and units of the metrics. One that is left out is called by its name."""
        return {}

    def change_label(self, path: str, is_time: bool) -> str:
        """What a ranking calls 1% less of the distribution at `path` (`is_time`), or 1% more of that parameter."""
        return usual_change(path, is_time)

    def report_plots(self) -> Mapping[str, Plot]:
        """Charts for the report of a run, by name."""
        return {}

    def precedence(self) -> Precedence | None:
        """The model as events that wait for one another, for `critical_path` and `makespan_curve`."""
        return None

    def local_weights(self, draws: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray] | None:
        """For `local_expression`: how often each of one path's `draws`, by source, counts in its total time."""
        return None

    def most_in_service(self) -> int:
        """How many customers can be served at once, if that may be dozens. It sizes a single run's table."""
        return 1


def flat_sources(model: Model) -> list[tuple[str, Distribution]]:
    """Every source with its name. The place in this list is the number of its stream."""
    found: list[tuple[str, Distribution]] = []
    for name, source in model.sources().items():
        found += (
            [(f"{name}[{i}]", s) for i, s in enumerate(source)]
            if isinstance(source, tuple)
            else [(name, source)]
        )
    return found


def tail_chance(second: float, fourth: float) -> float:
    """From two moments, the share of the draws that carry the second, on which waits depend."""
    return second * (second / fourth) if fourth > 0 else 1.0


def has_rule(model: Model) -> bool:
    return type(model).perturb is not Model.perturb


def check_parts(key: str, parts: Any, kind: type, limit: int) -> None:
    if not isinstance(parts, tuple) or not parts or not all(isinstance(part, kind) for part in parts):
        raise InputError(f"{key} must be a list of at least one {kind.__name__}")
    if len(parts) > limit:
        raise InputError(f"{len(parts):,} {key} are above the limit of {limit:,}; merge or drop some")
