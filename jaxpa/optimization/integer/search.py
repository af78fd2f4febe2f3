"""From a start to a `Found`: a stable point, the descent, the selection, and then any real parameters."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ...analysis.settings import Settings
from ...analysis.study import Study
from ...core.errors import InputError, Notice
from ...core.records import History
from ...core.results import Estimate
from ...engine.runner import Runner
from .. import constrained
from ..found import Found
from ..goals import Goals
from .candidates import Candidates, Loads, Values
from .descent import Descent
from .lattice import Candidate, Lattice
from .mixed import Mixed
from .race import Finish, Rules, race
from .scores import Judge, Score
from .selection import Selection, binding, finalists, trade_off
from .simulator import Simulator

_INDIFFERENCE = 2e-4
_WORK = 2**33  # numbers that one race may touch for every five parameters: some seconds of one core
_MOST_UNSTABLE = 24
_START_LOADS = (0.95, 1 - 1e-6)
_SEARCH, _SELECTION = 0, 1  # streams of draws


class _Recording:
    """A judge that keeps the sharpest score of each candidate that the constraints allow."""

    def __init__(self, judge: Judge, lattice: Lattice) -> None:
        self._judge, self._lattice = judge, lattice
        self.known_cost, self.work = judge.known_cost, judge.work
        self.seen: dict[Candidate, Score] = {}
        self._levels: dict[Candidate, int] = {}

    def scores(self, points: Sequence[Candidate], level: int) -> list[Score | None]:
        found = self._judge.scores(points, level)
        for point, score in zip(points, found, strict=True):
            if score and level > self._levels.get(point, -1) and self._lattice.contains(point):
                self.seen[point], self._levels[point] = score, level
        return found


class _Search:
    def __init__(self, study: Study, settings: Settings, runner: Runner) -> None:
        self.study, self.settings, self.runner, self.goals = study, settings, runner, Goals(study)
        self.lattice = Lattice(study, self.goals.linear)
        self.candidates = Candidates(study, self.lattice, settings.is_steady(study.model))
        self._equal = [i for i, target in enumerate(self.goals.targets) if target.equal]
        if self._equal and not self.candidates.reals:
            text = self.goals.targets[self._equal[0]].text
            raise InputError(f"whole numbers cannot meet {text!r} exactly; compare with <= or >=")
        reals = [np.clip(each.value, *each.bounds) for each in self.candidates.reals.values()]
        self._reals = {self.lattice.given: np.array(reals)}
        self.visited: list[Candidate] = []
        self.simulated: list[int] = []
        self._before = runner.simulated()

    def note(self, point: Candidate) -> None:
        self.visited.append(point)
        self.simulated.append(self.runner.simulated() - self._before)

    def _judge(self, judge: Judge, equal: Sequence[int] = ()) -> _Recording:
        if self.candidates.reals:
            judge = Mixed(judge, self.candidates, self._reals, equal)
        return _Recording(judge, self.lattice)

    def _values(self, score: Score) -> Values:
        return tuple(score.values[name] for name in self.candidates.names)

    def start(self) -> Values:
        """Within the constraints and, for a steady state, stable."""
        point = self.lattice.nearest(self.lattice.given)
        values: Values = (*point, *self._reals[self.lattice.given].tolist())
        if fault := self.candidates.fault(values):
            raise InputError(
                f"the nearest start within the constraints is no valid model: {fault}; give another"
            )
        self.candidates.survey(values)
        for limit in _START_LOADS:
            if self.candidates.runs(values):
                return values
            judge = self._judge(Loads(self.candidates, values, limit))
            if (score := judge.scores([point], 0)[0]) is None:
                raise InputError(
                    "no values satisfy the bounds and the constraints together; loosen one of them"
                )
            descent = Descent(judge, self.lattice, point, Rules(score.sizes, 0.0, 0), lambda point: None)
            descent.roughly()
            values = self._values(descent.to_the_end().score)
            point = descent.best
        if self.candidates.runs(values):
            return values
        raise InputError(
            "the model is unstable within these bounds and constraints: the lowest load found is "
            f"{self.candidates.load(values):.4g}; widen them, or give a warmup to optimize a finite run"
        )

    def _simulator(self, stream: int, like: Values, skipped: Mapping[str, int]) -> Simulator:
        return Simulator(self.candidates, self.goals, self.settings, self.runner, stream, like, skipped)

    def _rules(self, simulator: Simulator, score: Score) -> Rules:
        named = {**self.goals.given, **score.values, **score.metrics}
        limits = np.array([0.0, *(abs(float(target.limit(named))) for target in self.goals.targets)])
        scales = np.where(limits > 0, limits, np.where(score.sizes > 0, score.sizes, 1))
        scales[0] = max(scales[0], abs(score.objective))
        if (precision := self.settings.precision) and precision < _INDIFFERENCE:
            return Rules(scales, precision, simulator.last_level)
        return Rules(scales, _INDIFFERENCE, simulator.last_level, _WORK * max(len(self.lattice.names) / 5, 1))

    def _descent(self, simulator: Simulator, point: Candidate) -> tuple[Descent, _Recording]:
        judge = self._judge(simulator, self._equal)
        if (score := judge.scores([point], 0)[0]) is None:
            raise InputError(
                f"the objective or a constraint has no value at {self.lattice.named(point)}, or no real parameters "
                "there meet the linear constraints; start elsewhere"
            )
        return Descent(judge, self.lattice, point, self._rules(simulator, score), self.note), judge

    def _next_stable(self, descent: Descent, judge: _Recording) -> Candidate:
        """The best of the others, once a long run has shown the best to be unstable."""
        self.candidates.unstable.add(descent.best)
        del judge.seen[descent.best]
        others = [point for point in judge.seen if point not in self.candidates.unstable]
        if not others or len(self.candidates.unstable) > _MOST_UNSTABLE:
            raise InputError(
                f"work piles up without end at {self.lattice.named(descent.best)} and at the other candidates that "
                "seemed best; narrow the bounds, limit a wait, or give a warmup to optimize a finite run"
            )
        return race(judge, others, 0, descent.rules._replace(last_level=0)).winner

    def descend(self, start: Values) -> tuple[Descent, _Recording, Finish, Simulator]:
        """Again from where it ends, for as long as that point needs a longer warm-up than it had."""
        self.note(tuple(map(int, start[: len(self.lattice.names)])))
        simulator, finish = self._simulator(_SEARCH, start, {}), None
        descent, judge = self._descent(simulator, self.visited[0])
        descent.roughly()
        while True:
            values = self._values(judge.seen[descent.best])
            needed, had = simulator.warmup_at(values), simulator.skipped
            # With real parameters, the whole ones may not be to blame. The assessment then warns.
            if needed is None and not self.candidates.reals:
                descent, judge = self._descent(simulator, self._next_stable(descent, judge))
                descent.roughly()
                finish = None
                continue
            # At first a shorter one is taken too, since the start's may be far too long.
            if any(n > had[unit] or (not finish and 4 * n < had[unit]) for unit, n in (needed or {}).items()):
                simulator = self._simulator(_SEARCH, values, had | (needed or {}))
                descent, judge = self._descent(simulator, descent.best)
                descent.roughly(far=2)
            elif finish:
                return descent, judge, finish, simulator
            finish = descent.to_the_end()

    def _for_selection(self, searched: Simulator, close: Sequence[Values]) -> Simulator:
        """With the longest warm-up that the winner, who comes first, and those close to it need."""
        skipped = dict(searched.skipped)
        for values in close[1:]:
            if (needed := searched.warmup_at(values)) is None:
                self.candidates.unstable.add(values)
            skipped |= {unit: max(n, skipped[unit]) for unit, n in (needed or {}).items()}
        return self._simulator(_SELECTION, close[0], skipped)

    def found(self) -> Found:
        start = self.start()
        descent, judge, finish, searched = self.descend(start)
        points = [descent.best, *finalists(finish, judge.seen)]
        close = dict.fromkeys([descent.best, finish.winner, *finish.open][:3])
        simulator = self._for_selection(searched, [self._values(judge.seen[point]) for point in close])
        fresh = self._judge(simulator, self._equal)
        selection = Selection(fresh, points, descent.rules, self.goals)
        winner, lattice = selection.winner, self.lattice
        places = binding(self.goals.targets, judge.seen[winner], judge.seen, winner)
        curves = {} if self.candidates.reals else trade_off(fresh, self.goals, places, judge.seen, winner)
        self.note(winner)
        warnings = selection.warnings(lattice)
        if doubt := self._unsettled(descent, winner):
            warnings.append(Notice("not_converged", f"the search has not settled: {doubt}"))
        history = np.transpose(self.visited)[..., None].tolist()
        found = Found(
            optimum={name: Estimate.exactly(x) for name, x in selection.score.values.items()},
            start=self.candidates.named(start),
            history=History(
                iterations=list(range(len(self.visited))),
                parameters=dict(zip(lattice.names, history, strict=True)),
            ),
            active=[*lattice.active(winner), *dict.fromkeys(self.goals.targets[i].text for i in places)],
            missed=selection.missed(),
            runners_up=selection.runners_up(),
            trade_off=curves,
            warnings=warnings,
            maxima=self.candidates.maxima(self.candidates.study_at(self._values(selection.score)).model),
            facts={
                "method": "integer",
                "whole": lattice.names,
                "iterations": len(self.visited) - 1,
                "candidates": len({point[: len(winner)] for point in searched.known}),
                "selection_replications": simulator.replications(selection.finish.level),
                "simulated": self.simulated[-1],
                "simulated_by_iteration": self.simulated,
            },
        )
        return self._with_reals(found, selection.score) if self.candidates.reals else found

    def _unsettled(self, descent: Descent, winner: Candidate) -> str | None:
        ends = np.column_stack([self.lattice.low, self.lattice.high])
        for i, _ in np.argwhere((ends == np.array(winner)[:, None]) & ~self.lattice.bounded):
            return f"{self.lattice.names[i]} ran off to {winner[i]:,}; give it bounds"
        return "it was still moving after many rounds; start nearer" if descent.cut_short() else None

    def _with_reals(self, found: Found, score: Score) -> Found:
        """Their intervals and multipliers, with the whole parameters as chosen."""
        study = self.study.set(score.values)._reals()
        reals = constrained.solve(study, self.settings, self.runner)
        told = {warning.code for warning in found.warnings} & {"infeasible"}
        return dataclasses.replace(
            found,
            optimum={**found.optimum, **reals.optimum},
            active=list(dict.fromkeys([*found.active, *reals.active])),
            multipliers=reals.multipliers,
            missed=[*found.missed, *reals.missed],
            trade_off=reals.trade_off,
            warnings=[*found.warnings, *(each for each in reals.warnings if each.code not in told)],
            facts={**found.facts, "simulated": self.runner.simulated() - self._before},
        )


def solve(study: Study, settings: Settings, runner: Runner) -> Found:
    reals = study._reals().parameters
    pinned = {name: low for name, each in reals.items() for low, high in [each.bounds] if low == high}
    free = {name: each for name, each in study.parameters.items() if name not in pinned}
    found = _Search(
        dataclasses.replace(study, parameters=free, fixed={**study.fixed, **pinned}), settings, runner
    ).found()
    optimum = {**found.optimum, **{name: Estimate.exactly(x) for name, x in pinned.items()}}
    return dataclasses.replace(
        found, optimum={name: optimum[name] for name in study.parameters}, start={**found.start, **pinned}
    )
