"""The model at each candidate, whether it is valid and stable, and the maxima under which it is simulated."""

import dataclasses
import functools
import re
from collections.abc import Sequence

import jax
import numpy as np

from ...analysis.diagnostics import loads_of
from ...analysis.intervals import Sample
from ...analysis.study import Study
from ...core import tree
from ...core.errors import InputError
from ...models.base import Model
from ...models.counts import counts_of, maxima
from .lattice import Lattice, moved
from .scores import Score

Values = tuple[float, ...]  # the whole parameters, and then the real ones

_FULL_LOAD = 1 - 1e-9
_LEAST_MAXIMUM = 16
_DEAR = 64  # from this count on, idle places cost more than another program
_CHANCES = ("scrap", "probability", "failure_probability", "probabilities", "next")


class Candidates:
    def __init__(self, study: Study, lattice: Lattice, steady: bool) -> None:
        self.study, self.lattice, self.steady = study, lattice, steady
        self.reals = study._reals().parameters
        self.names = [*lattice.names, *self.reals]
        self._built = functools.lru_cache(maxsize=4096)(self._build)
        self.unstable: set[Values] = set()  # whatever their loads, as through blocking
        self._limits: dict[str, float] = {}

    def named(self, values: Values) -> dict[str, float]:
        return dict(zip(self.names, values, strict=True))

    def study_at(self, values: Values) -> Study:
        """Without parameters."""
        return dataclasses.replace(
            self.study, parameters={}, fixed={**self.study.fixed, **self.named(values)}
        )

    def _build(self, values: Values) -> tuple[Model, list[float]] | InputError:
        try:
            model = self.study_at(values).model
        except InputError as error:
            return error
        return model, list(loads_of(model).values()) if self.steady else []

    def fault(self, values: Values) -> InputError | None:
        return found if isinstance(found := self._built(values), InputError) else None

    def model(self, values: Values) -> Model | None:
        return None if isinstance(found := self._built(values), InputError) else found[0]

    def load(self, values: Values) -> float:
        return np.inf if isinstance(found := self._built(values), InputError) else max(found[1], default=0.0)

    def runs(self, values: Values) -> bool:
        return self.load(values) < _FULL_LOAD and values not in self.unstable

    def loads(self, values: Values) -> list[float]:
        return [] if isinstance(found := self._built(values), InputError) else found[1]

    def survey(self, start: Values) -> None:
        """Learn which counts the whole parameters move and how far, and refuse those that mean nothing."""
        lattice, model, near = self.lattice, self.model(start), []
        assert model is not None
        for i, name in enumerate(lattice.names):
            steps = [step for step in (-1, 1) if lattice.low[i] <= start[i] + step <= lattice.high[i]]
            points = [moved(start, i, step) for step in steps]
            others = [each for point in points if (each := self.model(point))]
            if points and not others:
                raise InputError(
                    f"{name} has integer = true, but the model takes no whole number next to {start[i]:g} "
                    f"({self.fault(points[-1])}); leave integer out, or let {name} count the steps themselves"
                )
            _check_is_no_chance(name, model, others)
            if others and not self._is_named(name) and all(_same(model, other) for other in others):
                raise InputError(
                    f"{name} has integer = true, but nothing depends on it; use it, or remove it"
                )
            near += others
        ends = [(*end.tolist(), *start[len(end) :]) for end in (lattice.low, lattice.high)]
        ends += [moved(start, i, end[i] - start[i]) for end in ends[:2] for i in range(len(lattice.names))]
        most = maxima([model, *near, *filter(None, map(self.model, ends))])
        self._limits = {path: most[path] for path in maxima([model, *near])}

    def _is_named(self, name: str) -> bool:
        """Whether the objective or a constraint may read it."""
        goals = self.study.minimize, self.study.maximize
        texts = [*(goal for goal in goals if isinstance(goal, str)), *self.study.constraints]
        return any(map(callable, goals)) or any(re.search(rf"\b{re.escape(name)}\b", text) for text in texts)

    def maxima(self, model: Model) -> dict[str, int]:
        """Counts of a kind share a tier, so that few programs serve all candidates and none pays for a far bound."""
        counts = {path: count for path, count in counts_of(model).items() if path in self._limits}
        tiers: dict[str, int] = {}
        for path, count in counts.items():
            tier = tiers.get(_kind(path), _LEAST_MAXIMUM)
            while tier < count:
                tier *= 4 if tier < _DEAR else 2
            tiers[_kind(path)] = tier
        found = {}
        for path, count in counts.items():
            limit, tier = int(self._limits[path]), tiers[_kind(path)]
            found[path] = limit if count <= limit <= 2 * tier else tier
        return found


def _kind(path: str) -> str:
    return path.rpartition(".")[2]


def _same(model: Model, other: Model) -> bool:
    leaves = zip(jax.tree.leaves(model), jax.tree.leaves(other), strict=True)
    return tree.structure(model) == tree.structure(other) and all(np.array_equal(*both) for both in leaves)


def _check_is_no_chance(name: str, model: Model, others: Sequence[Model]) -> None:
    inputs = tree.inputs(model)
    for other in others:
        for path, value in tree.inputs(other).items():
            parts = path.split(".")
            is_chance = parts[-1] in _CHANCES or parts[-2:-1] in (["probabilities"], ["next"])
            if is_chance and abs(value - inputs.get(path, value)) == 1:
                raise InputError(
                    f"{name} has integer = true, but it sets {path}, a chance; leave integer out"
                )


class Loads:
    """Judges candidates by their loads alone, to find a stable one near an unstable start."""

    def __init__(self, candidates: Candidates, start: Values, limit: float) -> None:
        self.candidates, self.start, self.limit = candidates, np.array(start), limit
        self.count = len(candidates.loads(start))

    def known_cost(self, point: Values) -> float:
        return float((((point - self.start) / np.maximum(np.abs(self.start), 1)) ** 2).sum())

    def scores(self, points: Sequence[Values], level: int) -> list[Score | None]:
        return [self._score(point) for point in points]

    def _score(self, point: Values) -> Score | None:
        if self.candidates.fault(point):
            return None
        loads = [*self.candidates.loads(point), *[0.0] * self.count][: self.count]
        goals = np.array([np.log1p(self.known_cost(point)), *np.log(np.clip(loads, 1e-9, 1e9) / self.limit)])
        return Score.of(
            Sample(goals, np.zeros((2, len(goals)))), 1 + 0 * goals, self.candidates.named(point), {}
        )

    def work(self, points: Sequence[Values], level: int) -> float:
        return 0.0
