"""What a user's subclass has changed, and so which of the methods that it inherits may no longer hold."""

import inspect

# These describe a model or a distribution. Overriding them changes no path.
_DESCRIPTIVE = {
    "as_chain", "as_completion", "bias", "bounded", "by_littles_law", "cdf", "change_is_reversed", "change_label",
    "check", "clipped_share", "congestion", "difference_step", "exact_metrics", "expectation", "extra_metrics",
    "finite_bias", "has_score", "is_usual_parameter", "jumps_in", "least_warmup", "loads", "local_weights",
    "log_density", "metric_labels", "metrics", "most_in_service", "output_alarms", "partials", "perturb",
    "place_settings", "precedence", "rare_chances", "regular_cycles", "report_plots", "size_of_input", "smoothed",
    "stretch_rates", "structure_warnings", "tail_index", "tail_moments", "true_zeros", "under_maxima", "usual_steps",
    "variance",
}  # fmt: skip


class Variant:
    """Marks a class that is made from another, and passes each method on to it."""


def _lineage(thing: object) -> list[type]:
    return [kind for kind in type(thing).__mro__ if not issubclass(kind, Variant)]


def built_in(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxpa"


def _changes_paths(kind: type) -> bool:
    return (
        kind is not object
        and not built_in(kind)
        and any(
            (inspect.isroutine(member) or isinstance(member, property))
            and not name.startswith("__")
            and name not in _DESCRIPTIVE
            for name, member in vars(kind).items()
        )
    )


def redeclared(thing: object, field: str) -> bool:
    """Whether a user's subclass has a field of its own by that name, which then keeps its own meaning.

    Args:
        thing: A model or a part.
        field: The field's name.

    Returns:
        False for a built-in class, and for a subclass that only inherits the field.

    Example:
        >>> class Shop(pa.Queue):
        ...     patience: float
        >>> pa.kit.redeclared(Shop(arrivals=2, service=1, patience=0.5), "patience")
        True
    """
    return any(not built_in(kind) and field in inspect.get_annotations(kind) for kind in type(thing).__mro__)


def own_paths(thing: object) -> bool:
    """Whether a user's code has a say in this model's step, or in this distribution's draws."""
    return any(map(_changes_paths, _lineage(thing)))


def outdated(thing: object, method: str, rests_on: str | None = None) -> bool:
    """Whether an inherited method may no longer hold, because a user's subclass has changed the paths.

    Args:
        thing: A model or a distribution.
        method: The name of the method in doubt.
        rests_on: The name of another method, whose overriding also puts it in doubt.

    Returns:
        True if `method` comes from a class above one that has changed the step, the draws or `rests_on`.

    Example:
        >>> class Delayed(pa.Exponential):
        ...     def quantile(self, u, table=None):
        ...         return 1 + super().quantile(u, table)
        >>> pa.kit.outdated(Delayed(mean=2), "expectation")
        True
    """
    for kind in _lineage(thing):
        if method in vars(kind):
            return False
        if _changes_paths(kind) or rests_on in vars(kind):
            return True
    return False
