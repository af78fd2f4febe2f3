"""What a model's step returns, read from its trace, and which of it can be summed."""

import dataclasses
import functools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from ..core import tree
from ..core.arrays import Real, Tree, Whole
from ..core.errors import InputError, unknown
from ..core.labels import Label
from ..core.tracing import primitives
from ..distributions import Distribution
from ..models.base import Draws, Model, Outputs, Ratio, as_named
from ..models.rebuilt import unwrapped
from ..models.words import usual_labels
from ..xla import cpu, ring
from .sampler import Sampler

_STEP = "jaxpa_step"  # marks the operations of `step`, in a trace that has those of `init` too


class Total(NamedTuple):
    """An output to sum: a number, one `place` of a row, or `size` places, from `place` or from the first."""

    output: str
    place: int | None = None
    size: int | None = None

    def columns(self) -> list[str]:
        places = [self.place] if self.size is None else range(self.place or 0, (self.place or 0) + self.size)
        return [self.output if place is None else f"{self.output}[{place}]" for place in places]

    def of(self, outputs: Outputs) -> Real:
        output = outputs[self.output]
        if self.place is None:
            return output
        return output[self.place if self.size is None else slice(self.place, self.place + self.size)]


class _Step(NamedTuple):
    outputs: Outputs
    state_size: int
    ring_size: int
    reversible: bool
    slow_operations: tuple[str, ...]


def output_shapes(model: Model) -> Outputs:
    return _inspect(model).outputs


def state_size(model: Model, rings: bool = True) -> int:
    """The numbers in a state. Without its ring buffers, they are those that every step writes anew."""
    step = _inspect(model)
    return step.state_size - (0 if rings else step.ring_size)


def reversible(model: Model) -> bool:
    """JAX cannot run a `while_loop` backwards."""
    return _inspect(model).reversible


def slow_operations(model: Model) -> list[str]:
    """The operations of its step that a CPU cannot run in one kernel with the rest."""
    return list(_inspect(model).slow_operations)


def _inspect(model: Model) -> _Step:
    return _trace_step(jax.tree.structure(model), tuple(map(np.shape, jax.tree.leaves(model))))


def _first_step(model: Model, state: Tree, draws: Draws) -> tuple[Tree, Outputs]:
    try:
        with jax.named_scope(_STEP):
            return model.step(state, draws)
    except KeyError as error:
        paths = [path for path, node in tree.walk(model) if isinstance(node, Distribution)]
        undrawn = {name for path in paths for name in (path, *path.split("."))} - draws.keys()
        if not undrawn.intersection(error.args):
            raise
        raise InputError(
            f"{error} is not drawn; a distribution in a tuple, a dict or a part must be named by `sources()`"
        ) from error


@functools.lru_cache(maxsize=256)
def _trace_step(structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> _Step:
    def first_step(leaves: list[Real], index: Whole) -> tuple[Tree, Outputs]:
        model = jax.tree.unflatten(structure, leaves)
        state, name = model.init(), type(model).__name__
        if "index" in model.sources():
            raise InputError(f"{name} has a source called 'index', which is the step's number; rename it")
        result = _first_step(
            model, state, Sampler(model, jnp.result_type(float)).example() | {"index": index}
        )
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise InputError(f"{name}.step must return the next state and a dict of outputs")
        new, outputs = result
        if tree.structure(new) != tree.structure(state):
            raise InputError(f"{name}.step must return a state of the same form as that of init")
        for before, after in zip(jax.tree.leaves(state), jax.tree.leaves(new), strict=True):
            if jnp.shape(before) != jnp.shape(after):
                raise InputError(
                    f"{name}.step returns a state of shape {jnp.shape(after)} where init has {jnp.shape(before)}; "
                    "give them one shape"
                )
        return new, outputs

    leaves = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    trace, (state, outputs) = jax.make_jaxpr(first_step, return_shape=True)(leaves, 0)
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(state))
    ring_size = min(ring.numbers_in(trace.jaxpr), size)
    in_step = [each for each in trace.jaxpr.eqns if str(each.source_info.name_stack).startswith(_STEP)]
    slow = tuple(cpu.slow_operations(trace.jaxpr.replace(eqns=in_step)))
    return _Step(outputs, size, ring_size, "while" not in primitives(trace.jaxpr), slow)


def possible_totals(model: Model) -> dict[str, Total]:
    """By column, each output that can be summed: a number, or a row of numbers."""
    totals = []
    for name, shape in output_shapes(model).items():
        if isinstance(shape, tuple | list):
            totals += [Total(name, i) for i, item in enumerate(shape) if getattr(item, "shape", None) == ()]
        elif (
            model.scored_by_rates and len(getattr(shape, "shape", ())) == 1
        ):  # a job is named alike in both forms
            totals += [Total(name, i) for i in range(shape.shape[0])]
        elif hasattr(shape, "shape") and len(shape.shape) < 2:
            totals.append(Total(name, size=shape.shape[0] if shape.shape else None))
    return {column: total for total in totals for column in total.columns()}


def metrics_of(model: Model) -> dict[str, Ratio]:
    """All that can be asked for."""
    return usual_metrics(model) | model.extra_metrics()


def usual_metrics(model: Model) -> dict[str, Ratio]:
    if declared := model.metrics():
        return declared
    possible = possible_totals(model)
    summed = {total.output for total in possible.values()}
    # An output that cannot be summed is listed too, so that it is refused by name and not left out.
    others = [
        name for name, shape in output_shapes(model).items() if name not in summed and jax.tree.leaves(shape)
    ]
    return {column: Ratio(column) for column in [*possible, *others] if column != "renewal"}


def totals_for(model: Model, ratios: Iterable[Ratio]) -> tuple[Total, ...]:
    possible, found = possible_totals(model), dict[Total, None]()
    for column in [*(column for ratio in ratios for column in ratio.columns()), *model.output_alarms()]:
        if column in ("steps", "runs"):
            if column in possible:
                raise InputError(f"the output {column!r} has the name of a count that jaxpa keeps; rename it")
        elif column in possible:
            found[possible[column]] = None
        elif column in output_shapes(model):
            raise InputError(
                f"the output {column!r} is no single number; a metric needs one, or a place in a row such as "
                f"'{column}[0]'. Flatten a matrix with ravel(), or name the other metrics"
            )
        else:
            raise unknown("output", column, possible)
    return tuple(found)


def in_runs(model: Model, totals: Sequence[Total]) -> list[Total]:
    """The same columns, with neighbouring places of an array summed as one."""
    shapes, runs = output_shapes(model), list[Total]()
    for total in totals:
        if runs and total.place is not None and hasattr(shapes[total.output], "shape"):
            output, first, size = runs[-1]
            if (output, first) == (total.output, total.place - (size or 1)):
                runs[-1] = Total(output, first, (size or 1) + 1)
                continue
        runs.append(total)
    return runs


def check_rule_covers(model: Model, derivatives: Outputs, totals: Iterable[Total]) -> None:
    for total in totals:
        if total.output not in derivatives:
            raise InputError(
                f"{type(model).__name__}.perturb returns no derivative of {total.output!r}; add it"
            )


def place_settings(model: Model) -> dict[str, dict[str, dict[str, float | str]]]:
    """The model's own, in plain numbers and text."""
    return {
        axis: {
            place: {
                key: value if isinstance(value, str | int) else float(value)
                for key, value in as_named("place_settings", row).items()
            }
            for place, row in as_named("place_settings", places).items()
        }
        for axis, places in as_named("place_settings", unwrapped(model).place_settings()).items()
    }


def labels_of(model: Model, metrics: Collection[str]) -> dict[str, Label]:
    """The model's own labels, and after them the usual ones. A quantile has the unit of its metric."""
    declared = as_named("metric_labels", unwrapped(model).metric_labels())
    for name, label in declared.items():
        if not isinstance(label, Label):
            raise InputError(f"metric_labels gives {label!r} for {name!r}; wrap it in Label(...)")
    found = {name: label for name, label in declared.items() if name in metrics}
    for name, label in usual_labels(metrics).items():
        mean = re.sub(r"\.p[\d.]+$", "", name)
        unit = declared[mean].unit if mean in declared else None
        found.setdefault(name, dataclasses.replace(label, unit=unit))
    return found
