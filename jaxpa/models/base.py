"""The protocol that every model follows, built in or a user's own."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Float, Int

from ..core.arrays import Real, Tree, Truth
from ..core.errors import InputError, Notice, located
from ..core.inheritance import built_in
from ..core.labels import Label
from ..core.tree import Node, field_names, keeping_order
from ..distributions import Distribution, Trace, as_distribution
from ..distributions.base import mean_of, variance_of
from ..distributions.shifted import check_time
from ..solvers.maxplus import Precedence
from .completion import Completion
from .kinds import register
from .plots import Plot
from .words import usual_change

if TYPE_CHECKING:
    from .jump import JumpModel

T = TypeVar("T")
Draws = dict[str, Any]  # by source: a number or a row, as only the model knows
Outputs = dict[str, Any]  # likewise, by name
Sources = Mapping[str, Distribution | tuple[Distribution, ...]]
PathDraws = Mapping[str, Float[np.ndarray, " step *row"]]
PathWeights = Mapping[str, Float[np.ndarray, " step *row"] | Int[np.ndarray, " step *row"]]


class Ratio(NamedTuple):
    """A metric: one total of a step's outputs over another, both summed over steps and replications.

    Args:
        numerator: An output's name, `"name[i]"` for one place in a row, or a tuple of these to add up.
        denominator: The same, or `"steps"`, or `"runs"` for a total that only a finite run has.

    Example:
        >>> class Shop(pa.Model):
        ...     demand: pa.Distribution
        ...     def init(self):
        ...         return 0.0
        ...     def step(self, state, draws):
        ...         return state, {"sold": pa.earlier(draws["demand"], 3.0), "asked": draws["demand"]}
        ...     def metrics(self):
        ...         return {"fill_rate": pa.Ratio("sold", "asked")}
        >>> float(pa.simulate(Shop(demand=4), seed=0, length=2, replications=1)["fill_rate"])
        0.75
    """

    numerator: str | tuple[str, ...]
    denominator: str | tuple[str, ...] = "steps"

    def columns(self) -> list[str]:
        """The names on both sides."""
        return [column for side in self.sides() for column in side]

    def is_total(self) -> bool:
        """Whether only a finite run has it."""
        _, denominator = self.sides()
        return "runs" in denominator

    def sides(self) -> tuple[tuple[str, ...], ...]:
        """The numerator and the denominator, each as a tuple of names."""
        return tuple((side,) if isinstance(side, str) else side for side in self)


class Perturbation(NamedTuple):
    """Derivatives in one direction, each shaped like the thing that it is named after. `Model.perturb` gets one.

    Args:
        model: The model, with each input replaced by its derivative.
        state: The derivative of the state before the step.
        draws: The derivatives of the step's draws, by source.

    Example:
        The second customer waits for the first, and so inherits the perturbation of that service.

        >>> queue = pa.Queue(arrivals=1, service=3)
        >>> draws = {"arrivals": 1.0, "service": 3.0}
        >>> state = dstate = queue.init()
        >>> for customer in range(2):
        ...     d = pa.kit.Perturbation(None, dstate, {"arrivals": 0.0, "service": 1.0})
        ...     after, outputs = queue.step(state, draws)
        ...     dstate, doutputs = queue.perturb(state, draws, outputs, d)
        ...     state = after
        >>> float(doutputs["sojourn"])
        2.0
    """

    model: Tree
    state: Tree
    draws: Draws


class Cycle(NamedTuple):
    """Something that recurs, and that every replication begins together. `Model.regular_cycles` gives them.

    Args:
        steps: How many one round takes, roughly.
        spread: The variance of its duration over the square of its mean. From 0.5 on, it is as good as random.

    Example:
        >>> pa.kit.Cycle(steps=480, spread=0.0).steps_needed()
        96000.0
    """

    steps: float
    spread: float

    @classmethod
    def of(cls, steps: float, *times: Distribution) -> "Cycle":
        """One of so many `steps`, whose duration is the sum of some `times`."""
        mean, variance = (sum(float(moment(time)) for time in times) for moment in (mean_of, variance_of))
        return cls(steps, variance / mean**2)

    def steps_needed(self) -> float:
        """For a steady state: rounds enough that the replications fall out of step, or else very many.

        What a run's last, broken round adds to a mean is otherwise a bias, which no interval shows.
        """
        return self.steps * 2 / max(self.spread, 0.01) if self.spread < 0.5 else 0.0


class Part(Node):
    """A piece of a model, such as a station. Subclass it, and declare its fields and `check` as for a `Model`.

    A field annotated `Distribution` also takes a number, data or a SciPy one. A list becomes a tuple.

    A model's field `gates: tuple[Gate, ...]` is written in a model file as one `[[gates]]` table for each part,
    whose keys are the fields of `Gate`. An input's path has the part's `name`, if it has such a static field, as in
    `gates.north.flow`, and otherwise its number, from 1.

    Example:
        >>> class Gate(pa.Part):
        ...     name: str = pa.static()
        ...     flow: pa.Distribution
        >>> Gate(name="north", flow=2.5).flow.expectation()
        2.5
    """

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.type in _DISTRIBUTION_TYPES and (value is not None or field.default is not None):
                signed = not _is_built_in_field(self, field.name)
                with located(field.name):
                    self._set(field.name, as_distribution(value, signed=signed))
            elif isinstance(value, list):
                self._set(field.name, tuple(value))
        self._check_children()
        self.check()

    def _check_children(self) -> None:
        for name in field_names(type(self)):
            if isinstance(time := getattr(self, name), Distribution) and _is_built_in_field(self, name):
                with located(name):
                    check_time(time)

    def _child(self, field: str) -> Tree:
        value = getattr(self, field)
        return value if built_in(type(self)) else keeping_order(value)


def _is_built_in_field(part: Part, name: str) -> bool:
    return any(
        built_in(kind) and name in vars(kind).get("__dataclass_fields__", ()) for kind in type(part).__mro__
    )


_DISTRIBUTION_TYPES = (
    Distribution,
    Distribution | None,
    *(f"{module}Distribution{optional}" for module in ("", "pa.", "jaxpa.") for optional in ("", " | None")),
)


# A field of a user's model hides the method of its name, so a new hook needs a name that no field would have.
class Model(Part):
    """A recursion for one replication. Subclass it, declare the fields, and write `init` and `step`.

    The subclass becomes a frozen dataclass with keyword arguments, and a pytree. Its real fields, with those of its
    distributions and `Part`s, are the inputs in which gradients are taken. Mark structure, such as a count or a
    name, with `static()`. Each `Distribution` field is drawn once a step, and each output's mean is a metric.

    Write `step` with `jax.numpy`, and with `later` and `earlier` for a maximum and a minimum. An output is a number
    or a row of numbers, with any name but `steps` and `runs`. Keep the state bounded: a clock that only grows
    loses digits.

    `check` raises `InputError` if a field is wrong, and may tidy one with `self._set(name, value)`. It runs again
    on each copy, so convert units in a property. `self._with(**changes)` gives a changed copy, without the checks.

    A class declared as `class Dam(pa.Model, kind="dam")` also loads from a model file that says `model = "dam"`.
    The file's keys are its fields, each parsed from its type. Import the class first, or let its package offer it
    under the entry point group `jaxpa.models`.

    All the rest is optional:

    - What is drawn and reported: `sources`, `counted_sources`, `metrics`, `extra_metrics`, `quantiles`.
    - Gradients: `perturb`, `bias`, `finite_bias`, `smoothed`, `difference_step`, `size_of_input`,
      `is_usual_parameter`. An output `"renewal"`, true where the
      future no longer depends on the past but for the sources in `carried_over`, cuts the likelihood ratio's variance.
    - The steady state and warnings: `loads`, `bounded`, `congestion`, `rare_chances`, `true_zeros`,
      `structure_warnings`, `output_alarms`, `by_littles_law`.
    - The length of a run: `unit`, `usual_steps`, `least_warmup`, `regular_cycles`, `fixed_length`, and for a time
      `step_duration`, `between`, `finished`, `as_timed` and `fixed_horizon`.
    - Exact answers: `exact_metrics`, `as_chain`.
    - Words and charts: `metric_labels`, `change_label`, `change_is_reversed`, `place_settings`, `report_plots`.
    - Particular analyses: `precedence`, `as_completion`, `local_weights`, `most_in_service`.
    - Many candidates in one program: `under_maxima`.

    Example:
        >>> class Dam(pa.Model):
        ...     inflow: pa.Distribution
        ...     capacity: float
        ...     def check(self):
        ...         pa.kit.check_real("capacity", self.capacity, above=0)
        ...     def init(self):
        ...         return 0.0
        ...     def step(self, level, draws):
        ...         filled = level + draws["inflow"]
        ...         level = pa.earlier(filled, self.capacity)
        ...         return level, {"spill": filled - level}
        >>> dam = Dam(inflow=3, capacity=10.0)
        >>> spill, gradient = pa.value_and_gradient(dam, "spill", length=4, replications=1)
        >>> float(spill), float(gradient.capacity)
        (0.5, -0.25)
    """

    unit: ClassVar[str] = "steps"  # what `length` counts
    carried_over: ClassVar[tuple[str, ...]] = ()  # sources that belong to the cycle after a "renewal" output
    quantiles: ClassVar[dict[str, Ratio]] = {}  # metrics that average one observation for each step
    scored_by_rates: ClassVar[bool] = False  # a likelihood ratio's scores come from `rates`, not the draws
    _has_kind: ClassVar[bool] = False
    _solved_under_maxima: ClassVar[bool] = False  # what `under_maxima` gives has its `exact_metrics` too

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind is not None:
            for name in field_names(cls):
                if callable(getattr(Model, name, None)):
                    raise InputError(
                        f"the field {name!r} of {cls.__name__} hides a method of Model; rename it"
                    )
            register(kind, cls)
            cls._has_kind = True

    def _child(self, field: str) -> Tree:
        value = getattr(self, field)
        # Without a kind, a dict of distributions stays sorted by name: that fixes which draws a seed gives to each.
        drawn = isinstance(value, dict) and any(isinstance(each, Node) for each in value.values())
        return value if drawn and not self._has_kind else super()._child(field)

    def init(self) -> Tree:
        """The state before the first step."""
        raise NotImplementedError

    def step(self, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
        """What follows `state`, and this step's outputs. `draws` has each source's time, and the step's "index"."""
        raise NotImplementedError

    def perturb(self, state: Tree, draws: Draws, outputs: Outputs, d: Perturbation) -> tuple[Tree, Outputs]:
        """The hand-written IPA rule: the derivatives of what `step` returned, linear in `d`.

        Args:
            state: The state before the step.
            draws: The step's draws.
            outputs: What `step` gave for them.
            d: The derivatives of the model, the state and the draws.
        """
        raise NotImplementedError

    def sources(self) -> Sources:
        """What is drawn at each step; a tuple is drawn as a row. By default, each `Distribution` field."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        return {name: value for name, value in fields.items() if isinstance(value, Distribution)}

    def counted_sources(self) -> Mapping[str, Distribution]:
        """By name, what the step draws for itself, with `kit.counted`."""
        return {}

    def metrics(self) -> dict[str, Ratio] | None:
        """What is reported. By default, the mean of each output."""
        return None

    def extra_metrics(self) -> dict[str, Ratio]:
        """More metrics, which are computed only when they are asked for by name."""
        return {}

    def by_littles_law(self) -> Collection[str]:
        """The metrics that divide the time of all jobs, finished or not, by a count. A short run warns of them."""
        return ()

    def output_alarms(self) -> Mapping[str, Notice]:
        """By the name of an output that counts a mishap, the warning to give if one step in 100,000 has it."""
        return {}

    def loads(self) -> Mapping[str, Real]:
        """Each station's load. A steady state needs all of them below 1."""
        return {}

    def bounded(self) -> bool:
        """Whether the state cannot grow without limit, so that a long rise is no sign of instability."""
        return False

    def congestion(self, state: Tree) -> Real:
        """A number of `state` that must settle in the steady state, such as the work present.

        Metrics alone can mislead: while a large buffer fills, they stand still at the wrong value.
        """
        return 0.0

    def bias(self, method: str, metric: str, path: str) -> str | None:
        """Why `method` is biased for `metric` in the input at `path`, if the recursion makes it so."""
        return None

    def finite_bias(self, method: str, metric: str, path: str) -> str | None:
        """Why `method` is biased for `metric` in the input at `path` by where a finite run ends, if it is."""
        return None

    def size_of_input(self, path: str) -> float | None:
        """A large change of the input at `path`. A parameter at 0 takes its steps from that, or else from 1."""
        return None

    def is_usual_parameter(self, path: str) -> bool:
        """Whether the input at `path` gets a gradient even if no parameter is named."""
        return True

    def difference_step(self) -> float | None:
        """The first relative step of finite differences where the path jumps, if 1% is not the best."""
        return None

    def rare_chances(self) -> dict[str, float]:
        """The chance in a step of each event that the steady state may hinge on, such as a very long time.

        The search for a warm-up goes on until its pilots have had the time to see them.
        """
        return {f"a long draw of {name}": tail_chance(*s.tail_moments()) for name, s in all_sources(self)}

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

    def usual_steps(self) -> int:
        """How many steps are measured if no length is given."""
        return 10_000

    def least_warmup(self) -> int:
        """The steps in which so little happens that pilots would agree, and in which their search cannot begin."""
        return 0

    def regular_cycles(self) -> Mapping[str, Cycle]:
        """By a plural name, what recurs at regular times, so that a steady run must span many rounds."""
        return {}

    def as_timed(self) -> Self | None:
        """For the option `horizon`: the same model with a `step_duration`, so that its length is a time."""
        return None

    def fixed_horizon(self) -> Real | None:
        """For a model with a `step_duration` that runs once, to an end of its own: when that is."""
        return None

    def step_duration(self) -> Real | None:
        """A step's mean duration, for a model whose `length` is a time. It then needs `between` and `finished`."""
        return None

    def between(self, start: float, stop: float) -> Self:
        """The model whose outputs count only the time from `start` to `stop`."""
        raise NotImplementedError

    def finished(self, state: Tree) -> Truth:
        """Whether in `state` the clock has passed the `stop` that `between` was given."""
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

    def change_is_reversed(self, path: str) -> bool:
        """Whether a ranking instead takes 1% more of the distribution at `path`, or 1% less of that input."""
        return False

    def place_settings(self) -> Mapping[str, Mapping[str, Mapping[str, Real | str]]]:
        """By the `axis` of labels, place and heading: what a report shows of each place beside its metrics."""
        return {}

    def report_plots(self) -> Mapping[str, Plot]:
        """Charts for the report of a run, by name."""
        return {}

    def precedence(self) -> Precedence | None:
        """The model as events that wait for one another, for `critical_path` and `makespan_curve`."""
        return None

    def as_completion(self) -> Completion | None:
        """For a run that is one job: the total that is its finish time, with its deadline and its usual quantiles."""
        return None

    def local_weights(self, draws: PathDraws) -> PathWeights | None:
        """For `local_expression`: how often each of one path's `draws`, by source, counts in its total time."""
        return None

    def most_in_service(self) -> int:
        """How many customers can be served at once, if that may be dozens. It sizes a single run's table."""
        return 1

    def under_maxima(self, most: Mapping[str, int]) -> "Model | None":
        """A model with the same inputs and paths, in which the counts at the paths of `most` are data.

        Its structure depends only on those maxima, so the candidates of a search or a sweep share its program.
        With None, each compiles its own.
        """
        return None


def flat_sources(model: Model) -> list[tuple[str, Distribution]]:
    """Every source with its name. The place in this list is the number of its stream."""
    found: list[tuple[str, Distribution]] = []
    for name, source in model.sources().items():
        if isinstance(source, tuple):
            found += [(f"{name}[{i}]", item) for i, item in enumerate(source)]
        else:
            found.append((name, source))
    return found


def all_sources(model: Model) -> list[tuple[str, Distribution]]:
    """Every distribution that is drawn from, by the step's number or by its own."""
    by_step = [(name, source) for name, source in flat_sources(model) if not source.once_only]
    return [*by_step, *model.counted_sources().items()]


def tail_chance(second: float, fourth: float) -> float:
    """From two moments, the share of the draws that carry the second, on which waits depend.

    Args:
        second: The second moment of a time, as from `Distribution.tail_moments`.
        fourth: Its fourth moment.

    Returns:
        A chance for `Model.rare_chances`.

    Example:
        >>> round(pa.kit.tail_chance(0.01 * 50**2, 0.01 * 50**4), 3)  # a stop of 50, once in 100 steps
        0.01
    """
    return second * (second / fourth) if fourth > 0 else 1.0


def as_named(hook: str, returned: Mapping[str, T]) -> Mapping[str, T]:
    """What a user's method has returned, if it is a dict as it should be."""
    if not isinstance(returned, Mapping):
        raise InputError(f"{hook} must return a dict by name, not a {type(returned).__name__}")
    return returned


def runs_once(model: Model) -> bool:
    """Whether it has only one finite run, and no steady state."""
    return model.fixed_length() is not None or model.fixed_horizon() is not None


def has_rule(model: Model) -> bool:
    return type(model).perturb is not Model.perturb


def check_parts(key: str, parts: object, kind: type, limit: int) -> None:
    """Raise `InputError` unless a field holds at least one part, and not too many.

    Args:
        key: The field's name.
        parts: Its value, which must be a tuple.
        kind: The class of each part.
        limit: The most that there may be.

    Example:
        >>> try:
        ...     pa.kit.check_parts("stations", (), pa.Station, 100)
        ... except pa.InputError as error:
        ...     print(error)
        stations must be a list of at least one Station
    """
    if not isinstance(parts, tuple) or not parts or not all(isinstance(part, kind) for part in parts):
        raise InputError(f"{key} must be a list of at least one {kind.__name__}")
    if len(parts) > limit:
        raise InputError(f"{len(parts):,} {key} are above the limit of {limit:,}; merge or drop some")
