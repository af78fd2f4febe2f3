"""The projection on generated regions. Small whole coefficients make many of them degenerate."""

from typing import NamedTuple

import jax
import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from properties import seeded
from scipy import optimize

import jaxpa as pa
from jaxpa.core.precision import enable_x64

SIZE, ROWS = 4, 6  # one shape, so one program for each precision; a row of zeros stands for none
EQUALITIES = 2
TOLERANCES = {"float64": 1e-10, "float32": 3e-4}


class Case(NamedTuple):
    point: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: np.ndarray
    limits: np.ndarray


@jax.jit
def _project(point, low, high, rows, limits):
    equalities, inequalities = ((rows[at], limits[at]) for at in (np.s_[:EQUALITIES], np.s_[EQUALITIES:]))
    return pa.project(point, low, high, equalities=equalities, inequalities=inequalities)


def project(case, dtype):
    with enable_x64(dtype == "float64"):
        return np.asarray(_project(*(np.asarray(each, dtype) for each in case)), float)


def faces(case):
    """All constraints as unit normals and limits."""
    point, low, high, rows, limits = (np.asarray(each, float) for each in case)
    normals = np.vstack([-np.eye(len(point)), np.eye(len(point)), -rows[:EQUALITIES], rows])
    limits = np.concatenate([-low, high, -limits[:EQUALITIES], limits])
    lengths = np.where(normals.any(axis=1), np.linalg.norm(normals, axis=1), 1)
    return (normals / lengths[:, None])[np.isfinite(limits)], (limits / lengths)[np.isfinite(limits)]


def vectors(shape, elements):
    return arrays(float, shape, elements=elements, fill=st.nothing())


@st.composite
def cases(draw, rooms):
    """A region around a point, from which each face is one of `rooms` away. Powers of two scale it exactly."""
    inside = draw(vectors(SIZE, st.integers(-4, 4)))
    below, above = draw(vectors((2, SIZE), st.sampled_from([np.inf, np.inf, 0, 1, 3])))
    rows = draw(vectors((ROWS, SIZE), st.integers(-3, 3))) * draw(
        vectors((ROWS, 1), st.sampled_from([0, 1, 1]))
    )
    room = draw(vectors(ROWS, st.sampled_from(rooms)))
    room[:EQUALITIES] = np.minimum(room[:EQUALITIES], 0)
    point = draw(vectors(SIZE, st.integers(-100, 100))) / draw(st.sampled_from([1, 10, 1000]))
    weights, unit = 2.0 ** draw(vectors(ROWS, st.integers(-10, 10))), 2.0 ** draw(st.integers(-20, 20))
    return Case(
        unit * point,
        unit * (inside - below),
        unit * (inside + above),
        weights[:, None] * rows,
        unit * weights * (rows @ inside + room),
    )


def wedge(point, row, high):
    """0 ≤ x₀ ≤ `high`, and `row` x ≤ 0."""
    rows = np.vstack([np.zeros((ROWS - 1, SIZE)), row])
    free = [np.inf] * (SIZE - 1)
    return Case(np.array(point, float), -np.array([0, *free]), np.array([high, *free]), rows, np.zeros(ROWS))


def assert_nearest(case, dtype):
    (normals, limits), x = faces(case), project(case, dtype)
    tolerance = TOLERANCES[dtype] * max(np.abs(x).max(), np.abs(case.point).max())
    assert np.isfinite(x).all()
    assert (case.low <= x).all() and (x <= case.high).all()
    assert (normals @ x - limits <= tolerance).all()
    # Karush, Kuhn and Tucker: the way back to the point is a sum of the outward normals of the faces touched.
    touched = np.vstack([np.zeros(SIZE), normals[normals @ x - limits >= -tolerance]])
    assert optimize.nnls(touched.T, case.point - x)[1] <= tolerance
    np.testing.assert_allclose(project(case._replace(point=x), dtype), x, rtol=0, atol=tolerance)


@seeded(100)
@given(cases(rooms=[0, 0, 1, 5]), st.sampled_from(list(TOLERANCES)))
@example(wedge([0, 0, 0, -1], [1, 0, 0, -2], high=0), "float64")  # rounding crosses the opposite bound
@example(wedge([0, 0, 0, 1], [1000, 0, 0, 1], high=np.inf), "float32")  # two faces are nearly parallel
def test_the_projection_is_feasible_nearest_and_idempotent(case, dtype):
    assert_nearest(case, dtype)


@seeded(60)
@given(cases(rooms=[0, 1, -1, -5]), st.sampled_from(list(TOLERANCES)))
def test_the_projection_is_nan_just_if_no_point_is_feasible(case, dtype):
    normals, limits = faces(case)
    unit = np.abs(limits).max() or 1  # the solver's tolerance is absolute
    # The least distance by which all faces must move out to hold a point.
    gap = optimize.linprog(
        np.eye(SIZE + 1)[-1],
        np.column_stack([normals, -np.ones(len(limits))]),
        limits / unit,
        bounds=[(None, None)] * SIZE + [(0, None)],
    ).fun
    if gap < 1e-12:
        assert_nearest(case, dtype)
    elif gap * unit > TOLERANCES[dtype] * max(unit, np.abs(case.point).max()):
        assert np.isnan(project(case, dtype)).all()


@seeded(25)
@given(vectors((3, 2), st.integers(-3, 3)))
@example(np.array([[0, 0], [0, 0], [0, -1]], float))
def test_bounds_alone_clip_each_leaf(numbers):
    point, low, high = ({"a": a, "b": b} for a, b in numbers)
    found = list(jax.jit(pa.project)(point, low, high).values())
    feasible = (numbers[1] <= numbers[2]).all()
    np.testing.assert_array_equal(found, np.median(numbers, axis=0) if feasible else [np.nan] * 2)
