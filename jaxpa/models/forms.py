"""One description of a system may be simulated in several forms, of which it takes the fastest that fits."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp

from ..core import tree
from ..core.arrays import Real, Tree
from .base import Draws, Model, Outputs, Perturbation

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


def by_form(method: F) -> F:
    """Hand a method of a model on to the model that its `_form()` gives, unless that is None.

    `_form` may look only at structure, since the inputs may be traced. A form holds the model as a field, and so has
    its inputs.

    Args:
        method: What answers where there is no other form.

    Returns:
        The method, to use in its place.

    Example:
        >>> class Refill(pa.Model):
        ...     def init(self):
        ...         return 5.0
        >>> class Tank(pa.Model):
        ...     full: bool = pa.static()
        ...     def _form(self):
        ...         return Refill() if self.full else None
        ...     @pa.kit.by_form
        ...     def init(self):
        ...         return 0.0
        >>> Tank(full=True).init(), Tank(full=False).init()
        (5.0, 0.0)
    """

    @functools.wraps(method)
    def handed_on(model: Any, *arguments: Any, **keywords: Any) -> Any:
        if (form := model._form()) is None:
            return method(model, *arguments, **keywords)
        return getattr(form, method.__name__)(*arguments, **keywords)

    return cast(F, handed_on)


class FromForm(Generic[T]):
    """Likewise for a class attribute, such as `unit`.

    Args:
        usual: Its value where there is no other form, and on the class itself.

    Example:
        >>> class Tank(pa.Model):
        ...     unit = pa.kit.FromForm("days")
        ...     def _form(self):
        ...         return pa.Queue(arrivals=2, service=1)
        >>> Tank.unit, Tank().unit
        ('days', 'customers')
    """

    def __init__(self, usual: T) -> None:
        self.usual = usual

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type) -> T:
        form = None if model is None else model._form()
        return self.usual if form is None else getattr(form, self.name)


def perturb_by_autodiff(form: Model, state: Tree, draws: Draws, d: Perturbation) -> tuple[Tree, Outputs]:
    """What `perturb` would give, for a form without a rule of a model whose other forms have one.

    Args:
        form: The model whose `step` is differentiated.
        state: The state before the step.
        draws: The step's draws.
        d: The derivatives of the model, the state and the draws.

    Returns:
        Those of the next state and of the outputs.

    Example:
        >>> class Square(pa.Model):
        ...     side: pa.Distribution
        ...     def step(self, state, draws):
        ...         return state, {"area": draws["side"] ** 2}
        >>> d = pa.kit.Perturbation(Square(side=1), 0.0, {"side": 1.0})
        >>> float(pa.kit.perturb_by_autodiff(Square(side=3), 0.0, {"side": 3.0}, d)[1]["area"])
        6.0
    """

    def floats(values: Tree) -> Tree:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), values)

    def step(inputs: list[Real], state: Tree, moved: Draws) -> Tree:
        return floats(tree.fill(form, inputs).step(state, draws | moved))

    inputs, changes = (list(tree.inputs(model).values()) for model in (form, d.model))
    moved = {name: draws[name] for name in form.sources() if name in d.draws}
    dmoved = {name: d.draws[name] for name in moved}
    _, derivatives = jax.jvp(step, floats((inputs, state, moved)), floats((changes, d.state, dmoved)))
    return derivatives
