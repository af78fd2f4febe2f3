"""A model with the directions in which its derivatives are wanted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core import tree
from ..core.errors import Notice
from ..models.base import Model
from ..models.rebuilt import unwrapped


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
        """What a relative change is relative to. A parameter at zero has no size of its own, so the model is asked."""
        found = np.abs(np.asarray(self.values, float))
        if found.all():
            return found
        model, inputs = unwrapped(self.model), list(tree.inputs(self.model).items())
        for p in np.flatnonzero(found == 0):
            sizes = []
            for i in np.flatnonzero(self.tangents[p]):
                path, value = inputs[i]
                if size := model.size_of_input(path):
                    sizes.append(max(size, abs(float(value))) / abs(self.tangents[p, i]))
            found[p] = min(sizes, default=1.0)
        return found

    def scales_of_inputs(self) -> Float[np.ndarray, " parameter"]:
        """The least change that doubles an input, or 0. For a small offset, that is far more than its own size."""
        inputs = np.abs([float(value) for value in tree.inputs(self.model).values()])
        moved = [np.flatnonzero(row) for row in self.tangents]
        return np.array(
            [
                min(inputs[i] / np.abs(row[i]), default=0.0)
                for row, i in zip(self.tangents, moved, strict=True)
            ]
        )

    def parameters(self) -> dict[str, float]:
        return dict(zip(self.names, np.asarray(self.values).tolist(), strict=True))

    def moved(self, change: Float[np.ndarray, " parameter"]) -> Model:
        """The model after a small change in the parameters, unchecked."""
        values = np.array([float(value) for value in tree.inputs(self.model).values()])
        return tree.fill(self.model, (values + change @ self.tangents).tolist())
