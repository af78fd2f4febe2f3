"""The curvature of a Lagrangian, from how the gradients changed over the steps taken so far."""

import numpy as np
from jaxtyping import Float

from .quadratic import Matrix, Row

_SPREAD = 20  # the most by which one coordinate's first guess may differ from that of all


class Secants:
    """Keeps each function's gradients apart, so that old steps count with the newest multipliers."""

    def __init__(self, known: Matrix | None) -> None:
        self._known = known
        self._steps: list[tuple[Row, Matrix]] = []

    def add(self, change: Row, turns: Matrix) -> None:
        self._steps = [*self._steps[-len(change) - 2 :], (change, turns)]

    def curvature(self, weights: Float[np.ndarray, " function"], gradient: Row) -> Matrix:
        """Positive definite, for the sum of the functions with these weights. `gradient` is the objective's."""
        size = float(np.linalg.norm(gradient))
        pairs = [(change, weights @ turns) for change, turns in self._steps if change.any()]
        if self._known is not None:
            found = self._known
        else:
            found = np.diag(_diagonal(pairs)) if pairs else np.eye(len(gradient)) * (size or 1)
        found = definite(found, size)
        for change, turn in pairs:
            found = _updated(found, change, turn)
        return definite(found, size)


def _diagonal(pairs: list[tuple[Row, Row]]) -> Row:
    """Each coordinate's own curvature, mostly from the last steps. Parameters often act almost apart."""
    changes, turns = np.moveaxis(np.array(pairs), 1, 0)
    weights = 0.3 ** np.arange(len(pairs))[::-1] / (changes**2).sum(axis=1)
    products, squares = weights @ (changes * turns), weights @ changes**2
    usual, prior = max(products.sum() / squares.sum(), 0), 0.02 * squares.mean()
    return np.clip((products + prior * usual) / (squares + prior), usual / _SPREAD, usual * _SPREAD)


def definite(curvature: Matrix, size: float) -> Matrix:
    values, axes = np.linalg.eigh(curvature)
    floor = max(1e-4 * size, 1e-8 * np.abs(values).max(), 1e-100)
    return axes * np.maximum(np.abs(values), floor) @ axes.T


def _updated(curvature: Matrix, change: Row, turn: Row) -> Matrix:
    """By Powell's damped BFGS."""
    pushed = curvature @ change
    expected, met = change @ pushed, change @ turn
    if not expected > 0:
        return curvature
    if met < 0.2 * expected:
        share = 0.8 * expected / (expected - met)
        turn = share * turn + (1 - share) * pushed
    return curvature - np.outer(pushed, pushed) / expected + np.outer(turn, turn) / (change @ turn)
