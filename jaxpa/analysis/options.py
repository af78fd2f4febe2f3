"""The keyword options that `estimate`, `compare`, `sweep` and `optimize` share."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Literal, TypedDict, TypeVar, cast

from ..core.errors import unknown

F = TypeVar("F", bound=Callable[..., object])


class Options(TypedDict, total=False):
    """The options of a run. One that is left out, or None, comes from the model file, or else has its default.

    Args:
        replications: Independent runs; by default 4,096, or 65,536 on a GPU, and fewer for a very large model.
        length: What is measured in each, in the model's unit; by default 10,000 steps.
        warmup: What is dropped first. Given, even 0, the answer is that finite run's; else the steady state's.
        horizon: The clock time at which each run ends, in place of `length`. It adds the metric `completed`, and
            `warmup` is then a clock time too, by default 0.
        seed: A whole number from 0, the default, to 2⁶⁴ - 1.
        precision: Add replications until each interval's half-width is this share of its estimate.
        max_replications: Where `precision` gives up; by default 2²⁰.
        max_warmup: The most steps that the search for a warm-up may choose; by default 2¹⁹.
        sampling: `independent`, the default, `antithetic` or `sobol`.
        control_variates: Whether to regress on the draws' known means; by default not.
        mode: For IPA and autodiff: `forward`, `reverse`, or the default `auto`, which takes the cheaper.
        difference_step: The relative step of finite differences; by default chosen to suit the path.
        dtype: `float64`, the default, or `float32`.
        device: `cpu`, `gpu`, or one device such as `gpu:1`; by default the GPUs, if there are any and work enough.
        threads: By default one for each core.
        tile: How many replications advance together on a device; by default what suits it.
        checkpoint: A directory in which work is saved and from which it resumes.
        progress: Whether to show a bar; by default only on a terminal.

    Example:
        >>> quick = pa.Options(replications=64, length=100, warmup=0)
        >>> pa.estimate(pa.load("mm1"), method="none", **quick).run.replications
        64
    """

    replications: int | None
    length: float | None
    warmup: float | None
    seed: int | None
    precision: float | None
    max_replications: int | None
    max_warmup: int | None
    sampling: Literal["independent", "antithetic", "sobol"] | None
    control_variates: bool | None
    mode: Literal["auto", "forward", "reverse"] | None
    difference_step: float | None
    dtype: Literal["float64", "float32"] | None
    device: str | None
    threads: int | None
    tile: int | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None
    horizon: float | None


def takes_options(function: F) -> F:
    """Spell out `**options: Unpack[Options]` for `help` and for notebooks, which do not read types as editors do."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in Options.__annotations__.items()
    ]
    spelt_out = signature.replace(parameters=[*own, *options, rest])
    names = [each.name for each in (*own, *options)]

    @functools.wraps(function)
    def checked(*arguments: object, **keywords: object) -> object:
        for name in keywords:
            if name not in names:
                raise unknown("option", name, names)
        return function(*arguments, **keywords)

    checked.__signature__ = spelt_out  # type: ignore[attr-defined]
    _, _, from_arguments = (inspect.getdoc(Options) or "").partition("Args:\n")
    described, _, _ = from_arguments.partition("\n\n")
    checked.__doc__ = (inspect.getdoc(function) or "").replace(
        "\n\nReturns:", f"\n{described}\n\nReturns:", 1
    )
    return cast(F, checked)
