"""Differences over a wide step, which is halved until its bias no longer shows.

Where the path jumps, a narrow step is noisy and a wide one is biased. Doubling a central step makes its bias four
times as large, so two steps on the same draws measure it.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from ..estimators.choice import Pair
from .intervals import Sample

K = TypeVar("K", bound=Hashable)

_HALVINGS = 6
_TOLERANCE = 0.25  # of the standard error
_SIGNIFICANT = 2.5


class Difference(NamedTuple):
    slope: Sample
    central: bool
    natural: float  # the metric over the parameter, beside which a slope is small
    kinked: bool = False  # its two halves have clearly different slopes
    factor: float = 1.0  # on the first step
    settled: bool = True
    grain: float = 0.0  # what the last, broken cycle of each run can add to it


def _unbiased(narrow: Difference, wide: Difference, significant: float = _SIGNIFICANT) -> bool:
    gap, growth = wide.slope.minus(narrow.slope), 3 if narrow.central else 1
    tolerated = (
        _TOLERANCE * narrow.slope.stderr()[0] + 1e-4 * abs(narrow.slope.means[0]) + 1e-9 * narrow.natural
    ) + narrow.grain
    return not (narrow.kinked or abs(gap.means[0]) > max(growth * tolerated, significant * gap.stderr()[0]))


def refine(at: Callable[[float], Mapping[K, Difference]]) -> dict[K, Difference]:
    """For each slope the widest step that will do. `at` takes them all, with a factor on the step."""
    wide, found = at(2.0), dict[K, Difference]()
    for halvings in range(_HALVINGS + 1):
        narrow = at(factor := 0.5**halvings)
        for key in narrow.keys() - found.keys():
            if (settled := _unbiased(narrow[key], wide[key])) or halvings == _HALVINGS:
                found[key] = narrow[key]._replace(factor=factor, settled=settled)
        if len(found) == len(narrow):
            break
        wide = narrow
    return {key: found[key] for key in narrow}


def refine_by_parameter(
    at: Callable[[float, Sequence[str]], Mapping[Pair, Difference]], first: Mapping[Pair, Difference]
) -> dict[Pair, Difference]:
    """As `refine`, where each parameter costs runs of its own. `at` takes those named, and `first` is its answer for 1.

    Of thousands of slopes some seem biased by chance, so the evidence for halving must allow for their number.
    """
    beyond_chance = max(_SIGNIFICANT, math.sqrt(2 * math.log(len(first))))
    names = list(dict.fromkeys(name for _, name in first))
    wide, narrow, found = at(2.0, names), first, dict[Pair, Difference]()
    for halvings in range(_HALVINGS + 1):
        doubtful = {key for key in narrow.keys() - found.keys() if not _unbiased(narrow[key], wide[key])}
        biased = {key[1] for key in doubtful if not _unbiased(narrow[key], wide[key], beyond_chance)}
        for key in narrow.keys() - found.keys():
            if (settled := key not in doubtful or key[1] not in biased) or halvings == _HALVINGS:
                found[key] = narrow[key]._replace(factor=0.5**halvings, settled=settled)
        if len(found) == len(first):
            break
        wide, narrow = narrow, at(0.5 ** (halvings + 1), [name for name in names if name in biased])
    return {key: found[key] for key in first}


def kinked(ahead: Sample, back: Sample) -> bool:
    """From the slopes on the two sides. A quantile that leaves an atom stands still on one of them."""
    one, other = ahead.means[0], back.means[0]
    if (one == 0) != (other == 0):
        return True
    return bool(abs(one - other) > max(0.25 * abs(one + other), 4 * ahead.minus(back).stderr()[0]))
