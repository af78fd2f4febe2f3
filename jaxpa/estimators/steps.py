"""How far finite differences step."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core import tree
from ..core.errors import InputError
from .point import Point

_WIDEST = 0.05


class StepRule(NamedTuple):
    given: float | None = None  # by the user, relative to each parameter
    single_precision: bool = False
    jumpy: bool = False  # the path is discontinuous, so differences need a wide step
    wide: bool = False  # a trial found the jumps, and differences are all that there is
    factor: float = 1.0
    declared: float | None = None  # by the model, for where its path jumps
    hasty: bool = False  # for a slope that only steers a search

    def is_checked(self) -> bool:
        """Whether the step's bias is measured, by doubling it."""
        return self.jumpy and self.given is None and not self.hasty

    def _relative(self, warmup: int) -> float:
        if self.given:
            return self.given
        if self.jumpy and self.declared:
            return self.declared
        if self.wide:  # a system with a memory of W steps is about 1/√W from instability
            return float(np.clip(0.4 / np.sqrt(max(warmup, 1)), 2e-3, _WIDEST))
        return 1e-2 if self.jumpy or self.single_precision else 1e-3

    def sizes(
        self, point: Point, to_full_load: Float[np.ndarray, " parameter"], warmup: int
    ) -> Float[np.ndarray, "2 parameter"]:
        """Forward and backward. A side on which the model would be invalid gets 0."""
        sizes = self._relative(warmup) * point.scales()
        if self.given is None:
            sizes = np.minimum(sizes, to_full_load / 8)
        changes = np.diag(2 * sizes if self.is_checked() else sizes)
        usable = np.array([[_is_valid(point, sign * change) for change in changes] for sign in (1, -1)])
        # Where neither side is valid, weights have ceased to sum to 1; the model divides by their sum.
        return self.factor * (sizes * (usable | ~usable.any(axis=0)))


def distances_to_full_load(point: Point) -> Float[np.ndarray, " parameter"]:
    def loads(change: Float[np.ndarray, " parameter"]) -> Float[np.ndarray, " station"]:
        return np.array([float(load) for load in point.moved(change).loads().values()])

    nudges = 1e-6 * point.scales()
    now = loads(0 * nudges)
    if not now.size or not now.max() < 1:
        return np.full(len(nudges), np.inf)
    rates = np.array([np.abs(loads(change) - now) / (1 - now) for change in np.diag(nudges)])
    return nudges / np.maximum(rates.max(axis=1), 1e-100)


def _is_valid(point: Point, change: Float[np.ndarray, " parameter"]) -> bool:
    try:
        tree.validate_step(point.model, point.moved(change))
    except InputError:
        return False
    return True
