"""One description of a system may be simulated in several forms, of which it takes the fastest that fits."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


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
