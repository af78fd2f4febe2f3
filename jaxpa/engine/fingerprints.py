"""Short names for models, jobs and options, under which work is stored and compared."""

import dataclasses
import hashlib
import inspect
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.inheritance import built_in
from ..core.tree import is_unused_addition
from ..estimators.base import KernelSpec
from ..estimators.methods import Method
from ..models.base import Model
from .identity import has_own_code, model_identity, visible_code


class _Describer(NamedTuple):
    """Turns anything into JSON. Checkpoints are named by it, so a built-in model's must never change."""

    code_of: Callable[[Model], str | None]
    real: type = np.float64
    own: bool = False  # inside a model with a user's code

    def __call__(self, thing: object) -> object:
        if thing is None or isinstance(thing, str | bool):
            return thing
        if isinstance(thing, Method):
            return thing.name
        if isinstance(thing, float):
            return float(self.real(thing))
        if isinstance(thing, int):
            exact = abs(thing) < 2**53 and float(self.real(thing)) == thing
            return float(thing) if exact else thing  # 125 and 125.0 are one model
        if isinstance(thing, np.ndarray | jax.Array) and thing.ndim:
            return hashlib.sha256(np.ascontiguousarray(thing, self.real).tobytes()).hexdigest()
        if isinstance(thing, np.generic | np.ndarray | jax.Array):
            return self(thing.item())
        if isinstance(thing, Model) and not self.own and has_own_code(thing):
            return [self._replace(own=True)([thing, jax.tree.leaves(thing)]), self.code_of(thing)]
        if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
            name = "Plan" if isinstance(thing, KernelSpec) else type(thing).__name__  # as format 1 has it
            return [name, self(self._values_of(thing)), []]
        if isinstance(thing, dict):
            return {str(key): self(value) for key, value in thing.items()}
        if isinstance(thing, tuple | list):
            return [self(item) for item in thing]
        if inspect.isfunction(thing) and not self.own:
            # This misses globals and much else, so a key needs the function's `trace_digest` too.
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            constants = [c for c in (*thing.__code__.co_consts, *cells) if isinstance(c, int | float | str)]
            return [thing.__qualname__, thing.__code__.co_code.hex(), thing.__code__.co_names, constants]
        return type(thing).__name__

    def _values_of(self, thing: Any) -> dict[str, object]:
        """Defaults are left out, so that a release which adds a field keeps old checkpoints.

        A user's own defaults may change, so they stay.
        """
        users = self.own and not built_in(type(thing))
        pairs = [
            (field, getattr(thing, field.name))
            for field in dataclasses.fields(thing)
            if not is_unused_addition(thing, field)
        ]
        return {field.name: value for field, value in pairs if users or value is not field.default}


def _hashed(description: object) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:24]


def fingerprint(thing: object) -> str:
    """Of all the values in `thing`, and of what the user's code in its models computes."""
    return _hashed(_Describer(model_identity)(thing))


def fingerprint_of_values(thing: object) -> str:
    """The same after a change in the code."""
    return _hashed(_Describer(lambda model: None)(thing))


def likeness(thing: object) -> str:
    """A fingerprint to compare between machines, whose processors may round the last digits differently."""
    with np.errstate(over="ignore"):
        return _hashed(_Describer(visible_code, np.float32)(thing))
