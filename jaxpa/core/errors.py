"""Errors for bad input, warnings about results, and the checks that raise them."""

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

import jax
import numpy as np


class InputError(ValueError):
    """Bad input. The message names the key, the value and the remedy."""


@dataclass(frozen=True)
class Notice:
    """A warning about a result: a stable `code` for scripts and a `message` for people."""

    code: str
    message: str


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    choices = list(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    listed = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    return InputError(
        f"unknown {kind} {name!r}; {hint}" + (f"choose from: {listed}" if choices else "there is none")
    )


def some_of(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def traced(*values: Any) -> bool:
    """Under a JAX transformation a value cannot be inspected, so checks pass over it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def check_real(
    key: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> None:
    if traced(value):
        return
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{key} = {value!r} is not a number")
    number = float(value) if -1e308 < cast(float, value) < 1e308 else math.nan
    if not math.isfinite(number):
        raise InputError(f"{key} = {value} must be a finite number")
    if above is not None and number <= above:
        raise InputError(f"{key} = {number:g} must be above {above:g}")
    if at_least is not None and number < at_least:
        raise InputError(f"{key} = {number:g} must be at least {at_least:g}")
    if at_most is not None and number > at_most:
        raise InputError(f"{key} = {number:g} must be at most {at_most:g}")


def check_whole(key: str, value: Any, low: int, high: int) -> int:
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise InputError(f"{key} = {value!r} must be a whole number")
    if value < low:
        raise InputError(f"{key} = {int(value)} must be at least {low}")
    if value > high:
        raise InputError(f"{key} = {int(value)} is above the limit of {high:,}; use a smaller value")
    return int(value)


def check_flag(key: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{key} = {value!r} must be true or false")


def check_names(kind: str, names: Iterable[Any]) -> None:
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{kind} name {name!r} must be text that is not empty")
        if name in seen:
            raise InputError(f"{kind} name {name!r} is used twice; give each its own")
        seen.add(name)
