"""A carry holds a state as a list of floats, so that any estimator can shift or differentiate it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Shaped

from ..core import tree
from ..core.arrays import Tree
from ..core.errors import InputError
from ..models.base import Draws, Model

Packed = list[Float[Array, "..."]]  # the leaves of a state


def _is_float(kind: DTypeLike) -> bool:
    return bool(jnp.issubdtype(kind, jnp.floating))


class Layout:
    """The form of a model's state, and the type of each leaf. `draws` is any example of a step's."""

    def __init__(self, model: Model, draws: Draws, dtype: DTypeLike) -> None:
        first = model.init()
        self.dtype, self.structure = dtype, tree.structure(first)
        leaves = jax.tree.leaves(first)
        self.kinds: list[DTypeLike] = [
            bool if isinstance(leaf, bool) else getattr(leaf, "dtype", dtype) for leaf in leaves
        ]
        # A leaf that starts as a whole number stays one only if the step keeps it so.
        while not all(map(_is_float, self.kinds)):
            after = self._kinds_after(model, first, draws)
            wider: list[DTypeLike] = list(map(jnp.promote_types, self.kinds, after))
            if wider == self.kinds:
                break
            self.kinds = wider

    def _kinds_after(self, model: Model, first: Tree, draws: Draws) -> list[DTypeLike]:
        def step() -> list[Shaped[Array, "..."]]:
            new, _ = model.step(self.unpack(self.pack(first)), draws)
            return [jnp.asarray(leaf) for leaf in self.structure.flatten_up_to(new)]

        with warnings.catch_warnings():
            warnings.filterwarnings("error", "scatter inputs have incompatible types")
            try:
                return [np.dtype(leaf.dtype) for leaf in jax.eval_shape(step)]
            except FutureWarning:
                raise InputError(
                    f"{type(model).__name__}.step writes a real number into a state of whole numbers, which would "
                    "cut off its fraction; let init return floats, such as 0.0"
                ) from None

    def pack(self, state: Tree) -> Packed:
        return [jnp.asarray(leaf, self.dtype) for leaf in self.structure.flatten_up_to(state)]

    def unpack(self, state: Packed) -> Tree:
        pairs = zip(state, self.kinds, strict=True)
        return self.structure.unflatten([x if _is_float(kind) else x.astype(kind) for x, kind in pairs])
