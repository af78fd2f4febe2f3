"""Errors for bad input, warnings about results, and the checks that raise them."""

import difflib
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

import jax
import numpy as np

from .arrays import Real, Tree


class InputError(ValueError):
    """Bad input. The message names the key, the value and the remedy.

    Example:
        >>> try:
        ...     pa.Exponential(mean=-1)
        ... except pa.InputError as error:
        ...     print(error)
        mean = -1 must be above 0
    """


class Unstable(InputError):
    """A steady state was asked of a model that has none. `reason` says in a few words how that is known."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(frozen=True)
class Notice:
    """A warning about a result, as found in its `warnings`.

    Args:
        code: A stable name for scripts, such as `"unstable"`.
        message: The words for people.

    Example:
        >>> pa.kit.Notice("overflow", "the tank is often full; raise its capacity").code
        'overflow'
    """

    code: str
    message: str


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say where any `InputError` that is raised inside a `with` block comes from.

    Args:
        place: What to put in front of the message.

    Returns:
        A context manager. They may be nested.

    Example:
        >>> with pa.kit.located("station 'paint'"):
        ...     pa.Exponential(mean=0)
        Traceback (most recent call last):
        jaxpa.core.errors.InputError: station 'paint': mean = 0 must be above 0
    """
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the choices.

    Args:
        kind: What was being named, such as `"station"`.
        name: The name that was given.
        known: The choices. The message suggests the nearest, and lists the first 20.

    Returns:
        An `InputError` for the caller to raise.

    Example:
        >>> print(pa.kit.unknown("station", "pant", ["cut", "paint"]))
        unknown station 'pant'; did you mean 'paint'? choose from: cut, paint
    """
    choices = list(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    listed = ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
    remedy = f"choose from: {listed}" if choices else "there is none"
    return InputError(f"unknown {kind} {name!r}; {hint}{remedy}")


def some_of(names: Sequence[str]) -> str:
    """A list of names that is short enough for a message.

    Args:
        names: All of them.

    Returns:
        The first three, and a count of the rest.

    Example:
        >>> pa.kit.some_of(["cut", "weld", "paint", "dry", "pack"])
        'cut, weld, paint and 2 more'
    """
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def traced(*values: Tree) -> bool:
    """Whether a JAX transformation hides a value. It cannot then be inspected, so checks pass over it.

    Args:
        *values: Numbers, arrays, or pytrees such as models.

    Returns:
        True if any of their leaves is a tracer.

    Example:
        >>> import jax
        >>> pa.kit.traced(1.0), bool(jax.jit(pa.kit.traced)(1.0))
        (False, True)
    """
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def check_real(
    key: str,
    value: object,
    *,
    above: Real | None = None,
    at_least: Real | None = None,
    at_most: Real | None = None,
) -> None:
    """Raise `InputError` unless a value is a finite number within bounds. A traced value passes.

    Args:
        key: What the message calls it.
        value: What was given. True and False are no numbers.
        above: A lower bound that it may not equal.
        at_least: A lower bound that it may equal.
        at_most: An upper bound that it may equal.

    Example:
        >>> pa.kit.check_real("share", 1.5, at_least=0, at_most=1)
        Traceback (most recent call last):
        jaxpa.core.errors.InputError: share = 1.5 must be at most 1
    """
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


def check_whole(key: str, value: object, low: int, high: int) -> int:
    """Raise `InputError` unless a value is a whole number within bounds.

    Args:
        key: What the message calls it.
        value: What was given. A float such as 3.0 will do, but not True or False.
        low: The least that it may be.
        high: The most that it may be.

    Returns:
        The value as an `int`.

    Example:
        >>> pa.kit.check_whole("servers", 3.0, 1, pa.kit.limits.SERVERS)
        3
    """
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    ):
        raise InputError(f"{key} = {value!r} must be a whole number")
    whole = int(value)
    if whole < low:
        raise InputError(f"{key} = {whole} must be at least {low}")
    if whole > high:
        raise InputError(f"{key} = {whole} is above the limit of {high:,}; use a smaller value")
    return whole


def check_flag(key: str, value: object) -> None:
    """Raise `InputError` unless a value is True or False.

    Args:
        key: What the message calls it.
        value: What was given.

    Example:
        >>> pa.kit.check_flag("preemptive", "yes")
        Traceback (most recent call last):
        jaxpa.core.errors.InputError: preemptive = 'yes' must be true or false
    """
    if not isinstance(value, bool):
        raise InputError(f"{key} = {value!r} must be true or false")


def check_names(kind: str, names: Iterable[object]) -> None:
    """Raise `InputError` unless each name is text that is not blank, and no two are the same.

    Args:
        kind: What they name, such as `"station"`.
        names: What was given.

    Example:
        >>> pa.kit.check_names("station", ["cut", "cut"])
        Traceback (most recent call last):
        jaxpa.core.errors.InputError: station name 'cut' is used twice; give each its own
    """
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{kind} name {name!r} must be text that is not empty")
        if name in seen:
            raise InputError(f"{kind} name {name!r} is used twice; give each its own")
        seen.add(name)
