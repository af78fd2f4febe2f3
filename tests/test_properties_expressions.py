"""Generated expressions against the trees that they were written from."""

import contextlib
import math
import operator
import warnings

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from properties import seeded

from jaxpa import InputError
from jaxpa.core.expressions import Expression, linear_constraint

# Python would read the micro sign as the Greek letter that follows it here.
VALUES = {
    "a": 1.5,
    "b": -2.0,
    "zero": 0.0,
    "\u00b5": 3.0,
    "\u03bc": 0.25,
    "wip.\u00b5": 7.0,
    "wip.bay #2": 0.5,
}
SPELLINGS = {"wip.bay #2": "wip['bay #2']"}
OPERATIONS = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "**": math.pow,
    "neg": operator.neg, "sqrt": math.sqrt, "exp": math.exp, "log": math.log, "abs": math.fabs,
    "min": min, "max": max,
}  # fmt: skip
BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "**": 4}

trees = st.recursive(
    st.integers(0, 9) | st.floats(0, 1e3).map(abs) | st.sampled_from([0.5, 1e308, *VALUES]),
    lambda parts: (
        st.tuples(st.sampled_from(["+", "-", "*", "/", "**", "min", "max"]), parts, parts)
        | st.tuples(st.sampled_from(["neg", "sqrt", "exp", "log", "abs"]), parts)
        | st.tuples(st.sampled_from(["min", "max"]), parts, parts, parts)
    ),
    max_leaves=10,
)


def write(tree, space, needed=0):
    """With no more brackets than precedence needs."""
    if not isinstance(tree, tuple):
        return SPELLINGS.get(tree, str(tree))
    name, *parts = tree
    if name not in BINDING:
        return f"{name}({f',{space}'.join(write(part, space) for part in parts)})"
    binding = BINDING[name]
    if name == "neg":
        text = "-" + write(parts[0], space, binding)
    else:
        left, right = (binding + 1, BINDING["neg"]) if name == "**" else (binding, binding + 1)
        text = space.join([write(parts[0], space, left), name, write(parts[1], space, right)])
    return f"({text})" if binding < needed else text


def evaluate(tree):
    if not isinstance(tree, tuple):
        return float(VALUES.get(tree, tree))
    value = OPERATIONS[tree[0]](*map(evaluate, tree[1:]))
    if not math.isfinite(value):
        raise OverflowError
    return value


@seeded(120)
@given(trees, st.sampled_from(["", " ", "\t", "\n", "  # a remark\n"]))
@example(("+", "a", "b"), "  # a remark\n")
@example(("-", "\u00b5", ("*", "\u03bc", "wip.\u00b5")), "")
@example(("abs", ("**", "b", 0.5)), "")
@example(("min", 1, ("*", 0, ("*", 1e308, 9))), "")
def test_arithmetic_has_the_value_of_its_tree(tree, space):
    expression = Expression(write(tree, space))
    try:
        expected = evaluate(tree)
    except (ArithmeticError, ValueError):
        with pytest.raises(InputError, match="no finite real value"):
            expression(VALUES)
    else:
        assert expression(VALUES) == expected


PIECES = [
    *"ab019.,()[]{}'\"+-*/%^<=~@:#\\ \n\0\ud800",
    *[
        "**",
        "<=",
        "==",
        "1e999",
        "1j",
        "0x",
        "9" * 400,
        "True",
        "None",
        "if ",
        "lambda",
        "min(",
        "log(",
        "wip",
    ],
]
texts = (
    st.text()
    | st.lists(st.sampled_from(PIECES), max_size=8).map("".join)
    | st.builds(
        lambda text, at, piece: text[:at] + piece + text[at:],
        trees.map(lambda tree: write(tree, "")),
        st.integers(0, 20),
        st.sampled_from(PIECES),
    )
    | st.builds(
        lambda ends, depth: ends[0] * depth + "a" + ends[1] * depth,
        st.sampled_from([("-", ""), ("a+", ""), ("1**", ""), ("abs(", ")"), ("", ".a")]),
        st.integers(0, 1500),
    )
)


@seeded(150)
@given(texts)
@example("1e999")
@example("1if a else 2")
@example(f"a[0x{'f' * 5000}]")
def test_any_text_gives_a_number_or_an_input_error(text):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with contextlib.suppress(InputError):
            expression = Expression(text)
            expression.check(VALUES)
            value = expression(VALUES)
            assert isinstance(value, float) and math.isfinite(value)
        with contextlib.suppress(InputError):
            for row, limit, _ in linear_constraint(f"{text} <= b", ["a", "b"], {"zero": 0.0}):
                assert all(map(math.isfinite, [*row, limit]))
    assert not caught


NAMES = ["x", "y", "z"]
TERMS = ["{c} * {x}", "{x} * {c}", "-({x} * -{c})", "{c} * {x} * m / 4", "{x} / sqrt(m) * (2 * {c})"]
coefficients = st.builds(lambda digits, power: digits * 10.0**power, st.integers(-99, 99), st.integers(-9, 9))
sides = st.tuples(st.tuples(*[coefficients] * len(NAMES)), coefficients, st.sampled_from(TERMS))


def write_side(slopes, constant, term):
    terms = [term.format(c=c, x=x) for c, x in zip(slopes, NAMES, strict=True) if c]
    return " + ".join([*terms, str(constant)])


@seeded(60)
@given(sides, st.lists(st.tuples(st.sampled_from(["<=", ">=", "=="]), sides), min_size=1, max_size=2))
@example(((1e-9, 0.1, 0), 1e9, TERMS[0]), [("<=", ((0, 0, 0), 2e9, TERMS[0]))])
def test_a_linear_constraint_gives_back_its_coefficients(left, chain):
    text = write_side(*left) + "".join(f" {comparison} {write_side(*side)}" for comparison, side in chain)
    rows = linear_constraint(text, NAMES, {"m": 4})
    for (row, limit, equal), (comparison, right) in zip(rows, chain, strict=True):
        small, large = (right, left) if comparison == ">=" else (left, right)
        expected = [*map(operator.sub, small[0], large[0]), large[1] - small[1]]
        assert [*row, limit] == pytest.approx(expected, rel=1e-12, abs=0)
        assert equal == (comparison == "==")
        left = right


@seeded(50)
@given(
    sides,
    st.sampled_from(["x * y", "x**2", "2**x", "1 / (x + {c})", "abs(x - {c})", "min(x, {c})", "max(y, {c})"]),
    coefficients,
)
@example(((0, 0, 0), 0, TERMS[0]), "1 / (x + {c})", 1e9)
@example(((0, 0, 0), 0, TERMS[0]), "min(x, {c})", 1e9)
def test_a_constraint_that_bends_is_refused(side, bend, place):
    with pytest.raises(InputError, match="not linear"):
        linear_constraint(f"{write_side(*side)} + {bend.format(c=place)} <= 1", NAMES, {"m": 4})
