"""A model with the directions in which its derivatives are wanted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core import tree
from ..core.errors import Notice
from ..models.base import Model


class Point(NamedTuple):
    """A study at its parameters' values: the model, and how each parameter moves the model's inputs."""

    model: Model
    names: list[str]
    values: Float[np.ndarray, " parameter"]
    tangents: Float[np.ndarray, "parameter input"]
    supports: tuple[tuple[int, ...], ...]
    warnings: tuple[Notice, ...] = ()  # about the study

    def only(self, indices: Sequence[int]) -> "Point":
        names, supports = [self.names[i] for i in indices], tuple(self.supports[i] for i in indices)
        values, tangents = self.values[list(indices)], self.tangents[list(indices)]
        return self._replace(names=names, values=values, tangents=tangents, supports=supports)

    def scales(self) -> Float[np.ndarray, " parameter"]:
        """What a relative change is relative to. A parameter at zero has no size of its own."""
        return np.where(self.values == 0, 1.0, np.abs(self.values))

    def parameters(self) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(self.values).tolist(), strict=True))

    def moved(self, change: Float[np.ndarray, " parameter"]) -> Model:
        """The model after a small change in the parameters, unchecked."""
        values = np.array([float(value) for value in tree.inputs(self.model).values()])
        return tree.fill(self.model, (values + change @ self.tangents).tolist())
