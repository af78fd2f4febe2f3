"""The types of numbers and arrays. They are for readers and type checkers, and nothing checks them at run time.

An array of a known form is written out instead, as in `Float[Array, "step replication"]`.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

# Each may be a Python number, or an array or a tracer on which the code works entry by entry.
if TYPE_CHECKING:
    Real = Float[Array, "..."] | Float[np.ndarray, "..."] | float
    Whole = Int[Array, "..."] | Int[np.ndarray, "..."] | np.integer | int
    Truth = Bool[Array, "..."] | Bool[np.ndarray, "..."] | np.bool_ | bool
else:  # `help` would spell the unions out in every signature
    Real, Whole, Truth = float, int, bool

Tree = Any  # a pytree whose form is its owner's affair, such as a model's state
