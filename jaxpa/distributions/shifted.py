"""The keyword `shift`, which adds a number to every draw of any distribution.

Given it, a family makes an instance of a subclass that has that one field more. The family itself is untouched, so
its inputs and its checkpoint keys are too, and a user's class may have a `shift` of its own.
"""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp

from ..core.arrays import Real, Tree
from ..core.errors import InputError, check_real, traced
from ..core.inheritance import Variant, own_paths
from .base import Constant, Distribution, as_float

Partials = Mapping[str, Real | tuple[Real, ...]]


class Shifted(Variant):
    """Comes before the family among the bases, and asks the family's own instance for everything."""

    shift: Real
    _family: ClassVar[type[Distribution]]
    powers: ClassVar[dict[str, int]] = {}  # a sum is proportional to nothing

    @property
    def _bare(self) -> Distribution:
        bare = object.__new__(self._family)
        vars(bare).update({name: value for name, value in vars(self).items() if name != "shift"})
        return bare

    def __post_init__(self) -> None:
        (bare := self._bare).__post_init__()
        vars(self).update(vars(bare))
        check_real("shift", self.shift)

    def check(self) -> None:
        (bare := self._bare).check()
        vars(self).update(vars(bare))  # what it has tidied
        check_real("shift", self.shift)

    def __reduce__(self) -> tuple[Any, ...]:
        return with_shift, (self._bare, self.shift)

    def _describe(self) -> str:
        family, _, keys = repr(self._bare).removesuffix(")").partition("(")
        return f"{family}({keys}{', ' if keys else ''}shift={self.shift!r})"

    def _lowest(self) -> tuple[str, Real]:
        bare = self._bare
        _, lowest = bare._lowest()
        if own_paths(bare) and self.shift < 0 and bare.random:
            lowest = float(bare.quantile(as_float(float(jnp.finfo(float).epsneg))))
        return "shift", lowest + self.shift

    def _typical(self) -> Real:
        return jnp.abs(self._bare._typical() + self.shift)

    def tabulate(self) -> Tree:
        return self._bare.tabulate()

    def quantile(self, u: Real, table: Tree = None) -> Real:
        return self._bare.quantile(u, table) + self.shift

    def _completed(self, found: Partials, x: Real) -> Partials:
        """With the shift's, and those that the family leaves to its `powers`. `x` is the draw before the shift."""
        powers = {
            name: power
            for name, power in self._family.powers.items()
            if getattr(self, name, None) is not None
        }
        implied = {name: x * (power / getattr(self, name)) for name, power in powers.items()}
        return {**implied, **found, "shift": jnp.ones_like(x)}

    def partials(self, u: Real, table: Tree = None) -> Partials:
        return self._completed(self._bare.partials(u, table), self._bare.quantile(u, table))

    def _partials_at(self, x: Real, u: Real, table: Tree) -> Partials:
        x = self._bare.quantile(u, table)  # taking the shift off again would lose a short draw's digits
        return self._completed(self._bare._partials_at(x, u, table), x)

    def cdf(self, x: Real) -> Real:
        return self._bare.cdf(self._before(x))

    def log_density(self, x: Real) -> Real:
        return self._bare.log_density(self._before(x))

    def _before(self, x: Real) -> Real:
        return self._bare._nearest_atom(
            x - self.shift, 4 * jnp.finfo(as_float(x).dtype).eps * (jnp.abs(x) + jnp.abs(self.shift))
        )

    def has_score(self, parameter: str) -> bool:
        return parameter != "shift" and self._bare.has_score(parameter)

    def jumps_in(self, parameter: str) -> bool:
        return parameter != "shift" and self._bare.jumps_in(parameter)

    def expectation(self) -> Real:
        return self._bare.expectation() + self.shift

    def variance(self) -> Real:
        return self._bare.variance()

    def tail_index(self) -> float:
        return self._bare.tail_index()

    def clipped_share(self) -> float:
        return self._bare.clipped_share()

    def stretch_rates(self) -> list[Real]:
        rates = self._bare.stretch_rates()
        return [
            *rates,
            self.shift if any(rates) else 0.0,
        ]  # the shift alone would stretch a part of each time

    def tail_moments(self) -> tuple[float, float]:
        (second, fourth), size = self._bare.tail_moments(), abs(float(self.shift))
        return (second**0.5 + size) ** 2, (fourth**0.25 + size) ** 4  # Minkowski's bound


def takes_shift(family: type) -> bool:
    """False if the name is taken, as by a user's own field."""
    return not hasattr(family, "shift") and "shift" not in inspect.signature(family.__init__).parameters  # type: ignore[misc]


_CLASSES: dict[type, type] = {}  # no `functools.cache`, since those are emptied with JAX's


def shifted_class(family: type[Distribution]) -> Any:
    if issubclass(family, Constant):
        raise InputError("a constant takes no shift; add it to the number")
    if family not in _CLASSES:
        members = {
            "__annotations__": {"shift": Real},
            "__module__": family.__module__,
            "__qualname__": f"Shifted{family.__qualname__}",
            "__doc__": family.__doc__,
            "__repr__": Shifted._describe,
            "_family": family,
        }
        _CLASSES.setdefault(family, type(family.__name__, (Shifted, family), members))
    return _CLASSES[family]


def with_shift(source: Distribution, shift: Real) -> Distribution:
    """It is not checked."""
    made = object.__new__(shifted_class(type(source)))
    vars(made).update(vars(source), shift=shift)
    return made


def unshifted(source: Distribution) -> Distribution:
    return source._bare if isinstance(source, Shifted) else source


def check_time(time: Distribution) -> None:
    """Raise `InputError` if a draw can be negative."""
    if traced(time):
        return
    key, lowest = time._lowest()
    if lowest >= 0:
        return
    if not isinstance(time, Shifted):
        raise InputError(f"{key} = {lowest:g} must be at least 0, since a time cannot be negative")
    raise InputError(
        f"with shift = {time.shift:g} a time could be as low as {lowest:g}; "
        f"the shift must be at least {time.shift - lowest:g}"
    )
