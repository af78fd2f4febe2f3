"""Small convex quadratic programs under linear inequalities, by Lawson and Hanson's least-distance programming."""

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "row column"]
Column = Float[np.ndarray, " row"]
Row = Float[np.ndarray, " column"]


def nonnegative(matrix: Matrix, target: Column) -> Row:
    """The least-squares solution with no negative entry."""
    from scipy.optimize import nnls  # slow to import, and only constraints need it

    return nnls(matrix, target, maxiter=30 * max(matrix.shape))[0]


def shortest(rows: Matrix, limits: Column) -> tuple[Row, Column]:
    """The shortest z with `rows` z ≤ `limits`, and the multipliers of the rows for |z|² / 2."""
    lengths, multipliers = np.linalg.norm(rows, axis=1), np.zeros(len(rows))
    used = lengths > 1e-9 * lengths.max(initial=0)
    system = -np.column_stack([rows, limits])[used].T / lengths[used]
    if not (system[-1] > 0).any():
        return np.zeros(rows.shape[1]), multipliers
    size, target = system[-1].max(), np.eye(len(system))[-1]
    system[-1] /= size
    weights = nonnegative(system, target)
    residual = system @ weights - target
    gap = min(residual[-1], -1e-12)
    multipliers[used] = -size * weights / gap / lengths[used]
    return -size * residual[:-1] / gap, multipliers


def least(curvature: Matrix, gradient: Row, rows: Matrix, limits: Column) -> tuple[Row, Column]:
    """The least of a parabola with a positive definite `curvature` where `rows` d ≤ `limits`, and the multipliers."""
    values, axes = np.linalg.eigh(curvature)
    whitened = axes / np.sqrt(values)
    free = -whitened @ (gradient @ whitened)
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    rows, limits = rows / lengths[:, None], np.clip(limits, -1e100 * lengths, 1e100 * lengths) / lengths
    z, multipliers = shortest(rows @ whitened, limits - rows @ free)
    return free + whitened @ z, multipliers / lengths
