"""The whole numbers that shape a model, and the maxima under which several such models share a program."""

from collections.abc import Iterable

from ..core import tree
from .base import Model


def counts_of(model: Model) -> dict[str, int]:
    """Each static whole number by its path, such as `stations.paint.buffer`."""
    return {path: value for path, value in tree.statics(model).items() if type(value) is int}


def maxima(models: Iterable[Model]) -> dict[str, int]:
    """The largest of each count that differs between the models."""
    seen: dict[str, set[int]] = {}
    for model in models:
        for path, count in counts_of(model).items():
            seen.setdefault(path, set()).add(count)
    return {path: max(counts) for path, counts in seen.items() if len(counts) > 1}
