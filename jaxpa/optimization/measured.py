"""Values of the parameters on draws that no search has used, alone or side by side."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..analysis import settling
from ..analysis.answer import Answer
from ..analysis.estimate import answer, second_thoughts
from ..analysis.intervals import Sample
from ..analysis.plan import Plan
from ..analysis.settings import Settings
from ..analysis.study import Study
from ..core.errors import Notice
from ..core.results import Estimate
from ..engine.runner import Runner
from ..models.counts import counts_of, maxima
from .goals import Goals, combined

Values = Mapping[str, float]
_FEWEST = 256  # replications, to which a long warm-up may cut a comparison


class Measured(NamedTuple):
    values: Values
    answer: Answer
    goals: Sample  # the signed objective, and then each target's excess
    shortfall: Sequence[Notice] = ()


@dataclasses.dataclass(frozen=True)
class Gauge:
    """Measures a study's goals, and `others` among its metrics."""

    study: Study
    goals: Goals
    others: Sequence[str]
    settings: Settings
    runner: Runner

    def sharing(self, places: Sequence[Values], most: Mapping[str, int]) -> "Gauge":
        """Its like, with one program for all these places: that of the maxima `most`, if they are within them."""
        if not self.study._wholes():
            return self
        models = [self.study.set(values).model for values in places]
        most = {
            path: max(most.get(path, 0), *(counts_of(model).get(path, 0) for model in models))
            for path in (*most, *maxima(models))
        }
        return dataclasses.replace(self, runner=self.runner.under(most))

    def plan(self, values: Values, settings: Settings) -> Plan:
        point = self.study.set(values).point().only([])
        return Plan.of(point, settings, [*self.goals.metrics, *self.others])

    def measured(self, values: Values, found: Answer, shortfall: Sequence[Notice] = ()) -> Measured:
        return Measured(values, found, self.goals.sample(found.values, values), shortfall)

    def measure(self, values: Values) -> Measured:
        """As `estimate` would."""
        return self.measured(values, *answer(self.plan(values, self.settings), self.runner))

    def together(
        self, places: Sequence[tuple[Values, Plan]], known: Measured | None = None
    ) -> list[Measured]:
        """Settled plans on common draws, which takes one warm-up and one size. The first sets the work of each.

        `known` is not run again if its plan is among them and needs no change.
        """
        plans = [plan for _, plan in places]
        while True:
            plans = _alike(plans)
            answers = [
                known.answer if known and plan is known.answer.plan else Answer(plan, self.runner)
                for plan in plans
            ]
            thoughts = [second_thoughts(found) for found in answers]
            if not any(thoughts):
                return [
                    self.measured(values, found) for (values, _), found in zip(places, answers, strict=True)
                ]
            plans = [
                settling.settled(better, self.runner) if better else plan
                for plan, better in zip(plans, thoughts, strict=True)
            ]

    def objective(self, at: Measured) -> Estimate:
        return at.goals.over(self.goals.sign).estimates()[0]


def _alike(plans: Sequence[Plan]) -> list[Plan]:
    first, skipped = plans[0], max(plan.length.skipped for plan in plans)
    steps, replications = max(plan.length.steps for plan in plans), first.replications
    if first.steady:
        share = (first.length.skipped + first.length.steps) / (skipped + steps)
        while share <= 0.5 and replications >= 2 * _FEWEST:
            share, replications = 2 * share, replications // 2

    def fitted(plan: Plan) -> Plan:
        if plan.steady and (plan.length.skipped, plan.length.steps) != (skipped, steps):
            plan = plan.but(length=plan.length._replace(steps=steps).after(skipped))
        return plan if plan.replications == replications else plan.sized(replications)

    return list(map(fitted, plans))


def worse_by(one: Measured, other: Measured) -> Sample:
    """By how much the objective is worse at `one` than at the `other`."""
    both = one.goals.take(slice(1)), other.goals.take(slice(1))
    influence = combined(both, np.array([[1.0, -1.0]]))
    return Sample(both[0].means - both[1].means, influence, max(each.fitted for each in both))


def in_words(values: Values) -> str:
    shown = [f"{name} = {value:.4g}" for name, value in values.items()]
    return ", ".join(shown if len(shown) <= 6 else [*shown[:5], f"and {len(shown) - 5} more"])
