"""Which of several plans share a program, by running under the same maxima of their counts.

A step costs as much as the maxima ask, so only counts of a like size go together.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

from ..core import tree
from ..engine.runner import Runner
from ..models.counts import counts_of, maxima
from .plan import Plan

_RATIO = 4  # of the largest count in a tier to the smallest
_SMALL = 8  # counts below this cost much the same
_COMPILING = 2**32  # the numbers that a core touches in the time that it compiles a program


def _tier(plan: Plan, largest: Mapping[str, int]) -> Hashable:
    steps = plan.replications * (plan.length.skipped + plan.length.steps)
    counts, found = counts_of(plan.model), []
    for path, top in largest.items():
        count = counts.get(path, top)
        by_ratio = math.log(max(top, _SMALL) / max(count, _SMALL), _RATIO)
        # In a long run, idle places soon cost more than another program.
        found.append((int(by_ratio), (top - count) * steps // _COMPILING))
    return tuple(found)


def runners_for(plans: Sequence[Plan], runner: Runner) -> list[Runner]:
    """For each plan, that of its tier; or `runner` itself, if no other structure would share its program."""
    largest, tiers = maxima(plan.model for plan in plans), defaultdict[Hashable, list[int]](list)
    for i, plan in enumerate(plans):
        tiers[_tier(plan, largest)].append(i)
    found = [runner] * len(plans)
    for members in tiers.values():
        shared = runner.under(maxima(plans[i].model for i in members))
        forms = defaultdict[Hashable, list[int]](list)
        for i in members:
            if (stand_in := shared.stand_in(plans[i].model)) is not None:
                forms[tree.structure(stand_in)].append(i)
        for form in forms.values():
            if len({tree.structure(plans[i].model) for i in form}) > 1:
                for i in form:
                    found[i] = shared
    return found
