"""Whether the path of a user's model jumps as an input moves, which no pathwise derivative can see.

Reading the step clears whatever depends on no decision. For the rest, a trial moves an input until a decision
changes, closes in on that point by bisection, and looks at the outputs on its two sides. A decision that the trial
cannot clear counts as a jump, since differences are valid either way.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from .. import tree
from ..errors import InputError
from ..inheritance import outdated
from ..models.base import Model
from ..models.rebuilt import plain
from . import trials
from .trials import Noise, Setup, Step, Watched

JUMPS = "the path jumps as it moves"
MAY_JUMP = "it moves a comparison, a rounding or a loop at which the path may jump"

_REPLICATIONS = 512
_HALVINGS = 46
_REACHES = (3, 1, 0.3, 0.1, 0.03, 0.01)  # in logarithms: far, so that distant thresholds are crossed too
_JUMP = 1e-8  # relative to the size of an output; the last bracket is 1e-13 wide
_ASIDE = 1e-6


class _Crossings(NamedTuple):
    """What each replication of the trial met where its decision changed."""

    inputs: np.ndarray
    decisions: np.ndarray
    found: np.ndarray
    result_jumped: np.ndarray
    jumped: np.ndarray  # [replication, total]
    bent: np.ndarray


def _moved(value: np.ndarray, by: np.ndarray) -> np.ndarray:
    return np.where(value == 0, np.sinh(by), value * np.exp(by))


class Continuity:
    """Use it in 64-bit mode, outside any trace."""

    def __init__(self, model: Model) -> None:
        self.model, self.setup = model, Setup.of(model)
        self.values = np.array([float(value) for value in tree.inputs(model).values()])
        self.step = Step(self.setup, self.values)
        self._rule_faults: dict[tuple[str, ...], np.ndarray] = {}
        self._places = {column: t for t, total in enumerate(self.step.totals) for column in total.columns()}

    def _totals(self, columns: Iterable[str]) -> list[int]:
        return [self._places[column] for column in columns if column in self._places]

    def _reads(self, columns: Iterable[str], argument: int) -> bool:
        return any(argument in self.step.origins[t].arguments for t in self._totals(columns))

    def moves(self, columns: Iterable[str], i: int) -> bool:
        """Whether any of these outputs is computed from input `i`."""
        return self._reads(columns, i)

    def is_random(self, columns: Iterable[str]) -> bool:
        return self._reads(columns, self.step.uniforms)

    def reads_index(self, columns: Iterable[str]) -> bool:
        return self._reads(columns, self.step.uniforms + 1)

    def fault(self, columns: Iterable[str], i: int) -> str | None:
        """Why the pathwise derivative of these outputs in input `i` cannot be trusted, if it cannot."""
        decisions = self.step.reading.decisions
        suspects = [
            (t, d)
            for t in self._totals(columns)
            for d in self.step.origins[t].decisions
            if i in decisions[d].arguments
        ]
        seen = self._crossings if any(decisions[d].equation for _, d in suspects) else None
        if seen and any((seen.found & (seen.inputs == i) & seen.jumped[:, t]).any() for t, _ in suspects):
            return JUMPS
        return None if all(seen and self._cleared(seen, t, d, i) for t, d in suspects) else MAY_JUMP

    @staticmethod
    def _cleared(seen: _Crossings, total: int, decision: int, i: int) -> bool:
        crossed = seen.found & (seen.decisions == decision)
        if (crossed & (seen.inputs == i)).any():
            crossed &= seen.inputs == i
        if not crossed.any() or seen.jumped[crossed, total].any():
            return False
        # A jump that reached no output has either cancelled, which leaves a bend, or was masked by something rare.
        return not seen.result_jumped[crossed].any() or bool(seen.bent[crossed, total].any())

    def _reach(self, i: int, sign: int) -> float:
        """How far an input can move before the model is refused."""
        for reach in _REACHES:
            values = self.values.copy()
            values[i] = _moved(values[i], np.array(sign * reach))
            try:
                tree.validate(tree.fill(self.model, values.tolist()))
            except InputError:
                continue
            return sign * reach
        return 0.0

    @functools.cached_property
    def _crossings(self) -> _Crossings:
        decisions, rng = self.step.reading.decisions, np.random.default_rng(0)
        used = sorted(frozenset[int]().union(*(origin.decisions for origin in self.step.origins)))
        pairs = [
            (i, d)
            for d in used
            if decisions[d].equation
            for i in sorted(decisions[d].arguments)
            if i < len(self.values)
        ]
        inputs, watched = np.resize(rng.permutation(pairs), (_REPLICATIONS, 2)).T
        reaches = {i: [self._reach(i, -1), self._reach(i, 1)] for i in set(inputs.tolist())}
        noise = Noise.of(_REPLICATIONS, self.step.sources)
        setup, noise = jax.device_put((self.setup, noise))

        def at(moves: np.ndarray) -> Watched:
            values = np.tile(self.values, (_REPLICATIONS, 1))
            values[np.arange(_REPLICATIONS), inputs] = _moved(self.values[inputs], moves)
            return jax.device_get(trials.watch(setup, values, noise, watched))

        low, high = (np.array([reaches[i] for i in inputs]) * 0.02 ** rng.random((_REPLICATIONS, 1))).T
        aside, ends = _ASIDE * (high - low), [at(low), at(high)]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            unchanged = at(middle).choice == ends[0].choice
            low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
        left, right = at(low), at(high)
        # The outputs may be zero at the crossing itself, so their size comes from the whole bracket.
        size, result_size = (
            sum(each) for each in zip(*((w.sizes, w.result_size) for w in [*ends, right]), strict=True)
        )
        with np.errstate(invalid="ignore"):
            before, after = left.outputs - at(low - aside).outputs, at(high + aside).outputs - right.outputs
            return _Crossings(
                inputs,
                watched,
                found=(left.choice != right.choice) & np.isfinite(left.choice + right.choice),
                result_jumped=~(np.abs(left.result - right.result) <= _JUMP * result_size),
                jumped=np.abs(left.outputs - right.outputs) > _JUMP * size,
                bent=np.abs(before - after) > 1e-4 * (np.abs(before) + np.abs(after)) + 1e-13 * size,
            )

    def rule_faults(self, columns: tuple[str, ...]) -> np.ndarray:
        """For each input, whether the hand-written rule and autodiff differ on these outputs."""
        if columns not in self._rule_faults:
            self._rule_faults[columns] = self._check_rule(columns)
        return self._rule_faults[columns]

    def _check_rule(self, columns: tuple[str, ...]) -> np.ndarray:
        try:
            slopes = trials.both_slopes(columns, self.setup, self.values, Noise.of(32, self.step.sources))
        except (KeyError, TypeError, ValueError):
            if not outdated(plain(self.model), "perturb"):
                raise
            return np.ones(len(self.values), bool)  # it was written for another state, or other outputs
        size, by_autodiff, by_rule = np.moveaxis(np.asarray(slopes), -1, 0)
        allowed = 1e-6 * (
            np.abs(by_autodiff) + 1e-2 * size / np.where(self.values == 0, 1, np.abs(self.values))
        )
        with np.errstate(invalid="ignore"):
            return (np.isfinite(by_autodiff) & ~(np.abs(by_autodiff - by_rule) <= allowed)).any(axis=0)
