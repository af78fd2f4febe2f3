"""The decisions in a traced step: the places where a path could jump as an input moves.

A decision is an operation that makes a real number from a truth value, an index or a rounding. Taking the larger
or the smaller of two numbers is none. A quotient or a huge factor may be one in disguise, as in z / |z| or
min(1, 1e9 z). What depends on no decision is continuous for certain; the rest needs a trial.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from ..core.tracing import SMOOTH

_CALLS = dict.fromkeys(["jit", "remat2", "checkpoint"], "jaxpr") | dict.fromkeys(
    ["closed_call", "custom_jvp_call"], "call_jaxpr"
)
_ROUNDINGS = ("floor", "ceil", "round", "sign", "rem")
_ORDERINGS = ("lt", "le", "gt", "ge")
_HUGE = 1e4
_COPIES = ("convert_element_type", "broadcast_in_dim", "copy")
# Forward autodiff cannot see through these, whatever the path does.
_OPAQUE = ("stop_gradient", "custom_vjp_call", "pure_callback", "io_callback")

Atom = Var | Literal
Reader = Callable[[Atom], ArrayLike]  # gives the value of a variable of a trace that has been run


def opened(inner: Jaxpr | ClosedJaxpr) -> tuple[Jaxpr, Sequence[ArrayLike]]:
    """A trace's program and its constants."""
    return (inner.jaxpr, inner.consts) if isinstance(inner, ClosedJaxpr) else (inner, ())


def _form(variable: Atom) -> ShapedArray:
    return cast(ShapedArray, variable.aval)


def evaluate(inner: Jaxpr | ClosedJaxpr, operands: Sequence[ArrayLike]) -> Reader:
    """Run a trace with its calls inlined and its branches selected. Returns the value of any of its variables."""
    jaxpr, constants = opened(inner)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

    def read(variable: Atom) -> ArrayLike:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        name, params, given = equation.primitive.name, equation.params, list(map(read, equation.invars))
        if name in _CALLS and params.get("name") != SMOOTH:
            results = _results(params[_CALLS[name]], given)
        elif name == "custom_vjp_call":
            results = list(map(lax.stop_gradient, _results(params["call_jaxpr"], given)))
        elif name == "cond":
            branches = [_results(branch, given[1:]) for branch in params["branches"]]
            results = [lax.select_n(given[0], *cases) for cases in zip(*branches, strict=True)]
        elif not equation.outvars:  # such as a print
            continue
        else:
            results = equation.primitive.bind(*given, **params)
            results = results if equation.primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return read


def _results(inner: Jaxpr | ClosedJaxpr, operands: Sequence[ArrayLike]) -> list[ArrayLike]:
    jaxpr, _ = opened(inner)
    return list(map(evaluate(inner, operands), jaxpr.outvars))


def flatten(inner: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    """The same trace without calls and branches. Loops stay whole."""
    jaxpr, _ = opened(inner)
    shapes = [jax.ShapeDtypeStruct(_form(each).shape, _form(each).dtype) for each in jaxpr.invars]
    return jax.make_jaxpr(lambda *operands: _results(inner, operands))(*shapes)


class Origin(NamedTuple):
    """The arguments that a value is computed from, and the decisions on the way."""

    arguments: frozenset[int] = frozenset()
    decisions: frozenset[int] = frozenset()


def _union(origins: Iterable[Origin]) -> Origin:
    origins = list(origins)
    return Origin(
        frozenset[int]().union(*(each.arguments for each in origins)),
        frozenset[int]().union(*(each.decisions for each in origins)),
    )


class Decision(NamedTuple):
    equation: JaxprEqn | None  # None if no trial could watch it, as inside a loop
    arguments: frozenset[int]  # what it is decided by
    disguised: bool = False  # mere arithmetic, which counts only if a trial shows a jump

    def choices(self, read: Reader) -> list[ArrayLike]:
        """What was decided: values that change only when the decision does."""
        equation = self.equation
        assert equation is not None
        if self.disguised:
            return [jnp.sign(read(each)) for each in equation.invars]
        if equation.primitive.name == "rem":
            return [jnp.trunc(jnp.divide(*map(read, equation.invars)))]
        if equation.primitive.name in _ROUNDINGS:
            return list(map(read, equation.outvars))
        return [read(each) for each in equation.invars if not _is_real(each)]


def _is_real(variable: Atom) -> bool:
    return bool(jnp.issubdtype(_form(variable).dtype, jnp.floating))


def _same_rank(inside: Sequence[Atom], outside: Sequence[Atom]) -> int:
    """How many of a loop's variables have as many axes in its body as outside it."""
    return sum(_form(inner).ndim == _form(outer).ndim for inner, outer in zip(inside, outside, strict=True))


class Reading:
    """The decisions of a flat trace, and the `origins` of its results.

    `feedback` maps each argument that is carried from one step to the next to the result that becomes it.
    """

    def __init__(self, trace: ClosedJaxpr, feedback: Mapping[int, int]) -> None:
        self.decisions: list[Decision] = []
        self._origins = {each: Origin(frozenset([i])) for i, each in enumerate(trace.jaxpr.invars)}
        self._makers: dict[Var, JaxprEqn] = {}
        for equation in trace.jaxpr.eqns:
            self._origins.update(zip(equation.outvars, self._follow(equation), strict=True))
            self._makers.update(dict.fromkeys(equation.outvars, equation))
        results = list(map(self._origin, trace.jaxpr.outvars))

        def over_time(origin: Origin) -> Origin:
            while True:
                wider = _union([origin, *(results[feedback[i]] for i in origin.arguments if i in feedback)])
                if wider == origin:
                    return origin
                origin = wider

        self.origins = list(map(over_time, results))
        self.decisions = [
            each._replace(arguments=over_time(Origin(each.arguments)).arguments) for each in self.decisions
        ]

    def _origin(self, variable: Atom) -> Origin:
        return Origin() if isinstance(variable, Literal) else self._origins.get(variable, Origin())

    def _decide(self, equation: JaxprEqn | None, deciding: Origin, disguised: bool = False) -> Origin:
        self.decisions.append(Decision(equation, deciding.arguments, disguised))
        return Origin(deciding.arguments, deciding.decisions | {len(self.decisions) - 1})

    def _follow(self, equation: JaxprEqn) -> list[Origin]:
        name, operands = equation.primitive.name, equation.invars
        origin = _union(map(self._origin, operands))
        if name in ("scan", "while"):
            return self._through_loop(equation)
        if self._only_guards(equation):
            origin = Origin()
        elif not any(map(_is_real, equation.outvars)) or equation.params.get("name") == SMOOTH:
            pass
        elif name in _ROUNDINGS:
            origin = self._decide(equation, origin)
        elif self._is_opaque(equation):
            origin = self._decide(None, origin)
        elif (magnified := _union(map(self._origin, self._magnified(equation)))).arguments:
            origin = _union([origin, self._decide(equation, magnified, disguised=True)])
        elif not self._is_extremum(equation):
            deciding = _union(self._origin(each) for each in operands if not _is_real(each))
            if deciding.arguments:
                origin = _union([origin, self._decide(equation, deciding)])
        return [origin] * len(equation.outvars)

    def _through_loop(self, equation: JaxprEqn) -> list[Origin]:
        params, outside = equation.params, list(map(self._origin, equation.invars))
        tested = params.get("cond_nconsts", 0)
        body, given = flatten(params.get("body_jaxpr") or params["jaxpr"]), outside[tested:]
        # What a scan runs along, and what it stacks, has one more axis outside than inside.
        held = _same_rank(body.jaxpr.invars, equation.invars[tested:])
        carried = _same_rank(body.jaxpr.outvars, equation.outvars)
        inside = Reading(body, {held - carried + i: i for i in range(carried)})

        def translate(reading: Reading, origin: Origin, operands: list[Origin]) -> Origin:
            plain = [reading.decisions[d] for d in origin.decisions if not reading.decisions[d].disguised]
            decided = [_union(operands[i] for i in decision.arguments) for decision in plain]
            return _union(
                [*(operands[i] for i in origin.arguments), *(self._decide(None, each) for each in decided)]
            )

        results = [translate(inside, origin, given) for origin in inside.origins]
        results[:carried] = map(_union, zip(results, given[held - carried : held], strict=False))
        if "cond_jaxpr" not in params:
            return results
        test = Reading(flatten(params["cond_jaxpr"]), {})
        turns = self._decide(None, translate(test, test.origins[0], [*outside[:tested], *results]))
        return [_union([each, turns]) for each in results]

    def _maker(self, variable: Atom) -> JaxprEqn | None:
        return None if isinstance(variable, Literal) else self._makers.get(variable)

    def _same(self, variable: Atom) -> Var | float:
        """One name for a value and its copies in other types and shapes."""
        if isinstance(variable, Literal):
            return float(variable.val) if np.ndim(variable.val) == 0 else id(variable)
        maker = self._maker(variable)
        if maker is None or maker.primitive.name not in _COPIES or not _is_real(variable):
            return variable
        source = maker.invars[0]
        return self._same(source) if _form(source).shape in ((), _form(variable).shape) else variable

    def _magnified(self, equation: JaxprEqn) -> Sequence[Atom]:
        """The operands whose slightest change about zero can move the result a long way."""
        name, operands = equation.primitive.name, equation.invars
        if name not in ("mul", "div"):
            return operands if name == "atan2" else ()
        values = list(map(self._same, operands))
        if name == "mul":
            return operands if any(isinstance(x, float) and abs(x) >= _HUGE for x in values) else ()
        return operands if isinstance(values[1], float) and abs(values[1]) <= 1 / _HUGE else operands[1:]

    def _is_extremum(self, equation: JaxprEqn) -> bool:
        """Whether it selects between the very two numbers that it compares."""
        test = self._maker(equation.invars[0]) if equation.primitive.name == "select_n" else None
        if test is None or test.primitive.name not in _ORDERINGS:
            return False
        return set(map(self._same, test.invars)) == set(map(self._same, equation.invars[1:]))

    def _only_guards(self, equation: JaxprEqn) -> bool:
        """A test for NaN or infinity, which no small move changes."""
        if equation.primitive.name not in ("eq", "ne"):
            return equation.primitive.name == "is_finite"
        one, other = map(self._same, equation.invars)
        return one is other or any(isinstance(each, float) and np.isinf(each) for each in (one, other))

    def _is_opaque(self, equation: JaxprEqn) -> bool:
        """Whether no trial could watch what it decides."""
        name, operands = equation.primitive.name, equation.invars
        if name == "sort":
            return len(operands) > 1
        return name in _OPAQUE and not self._is_largest(operands[0])

    def _is_largest(self, variable: Atom) -> bool:
        """A softmax subtracts the largest entry, which cancels, and so stops its gradient."""
        maker = self._maker(variable)
        if maker is None or maker.primitive.name not in (*_COPIES, "max", "select_n"):
            return maker is not None and maker.primitive.name == "reduce_max"
        return any(map(self._is_largest, maker.invars))
