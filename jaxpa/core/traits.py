"""What the name of a gradient method says about it, for the models that must judge one."""

from typing import NamedTuple


class Traits(NamedTuple):
    """What kind of estimator a method is.

    Args:
        pathwise: It differentiates the sample path, and so is blind to jumps.
        by_hand: It takes every derivative from the model's `perturb` and the distributions' `partials`.
        smoothed: It runs the model that `Model.smoothed` gives.
        scored: It weights the outputs by the scores of the draws or the rates.
        shifted: It runs the model again at shifted inputs.
    """

    pathwise: bool = False
    by_hand: bool = False
    smoothed: bool = False
    scored: bool = False
    shifted: bool = False


_TRAITS = {
    "ipa": Traits(pathwise=True, by_hand=True),
    "autodiff": Traits(pathwise=True),
    "smoothed": Traits(pathwise=True, smoothed=True),
    "likelihood_ratio": Traits(scored=True),
    "autodiff_score": Traits(scored=True),
    "finite_difference": Traits(shifted=True),
}


def traits(method: str) -> Traits:
    """What kind of estimator a method is, so that `Model.bias` need not list names.

    Args:
        method: Its name, such as `"ipa"`.

    Returns:
        Its `Traits`. A name that is no estimator has none of them.

    Example:
        >>> pa.kit.traits("autodiff").pathwise
        True
    """
    return _TRAITS.get(method, Traits())
