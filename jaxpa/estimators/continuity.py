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
from jaxtyping import Bool, Float, Int

from ..core import tree
from ..core.errors import InputError
from ..core.inheritance import outdated
from ..models.base import Model
from ..models.rebuilt import unwrapped
from . import trials
from .decisions import Decision
from .trials import Noise, Setup, Step, Watched

JUMPS = "the path jumps as it moves"
MAY_JUMP = "it moves a comparison, a rounding or a loop at which the path may jump"

_REPLICATIONS = 512
_HALVINGS = 46
_REACHES = (3, 1, 0.3, 0.1, 0.03, 0.01)  # in logarithms: far, so that distant thresholds are crossed too
_JUMP = 1e-8  # relative to the size of an output; the last bracket is 1e-13 wide
_ASIDE = 1e-6
_RAMP = 3e-5  # of the bracket: a rise as narrow as this is met too seldom for autodiff
_STRETCHES = 32
_EXPLOSIVE = ("exp", "exp2", "expm1", "pow", "div", "rsqrt", "integer_pow", "tan", "sinh", "cosh")


class _Crossings(NamedTuple):
    """What each replication of the trial met where its decision changed."""

    inputs: Int[np.ndarray, " replication"]
    decisions: Int[np.ndarray, " replication"]
    found: Bool[np.ndarray, " replication"]
    result_jumped: Bool[np.ndarray, " replication"]
    jumped: Bool[np.ndarray, "replication total"]
    bent: Bool[np.ndarray, "replication total"]
    steep: Bool[np.ndarray, "replication total"]


def _moved(value: Float[np.ndarray, "..."], by: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return np.where(value == 0, np.sinh(by), value * np.exp(by))


class Continuity:
    """Use it in 64-bit mode, outside any trace."""

    def __init__(self, model: Model) -> None:
        self.model, self.setup = model, Setup.of(model)
        self.values = np.array([float(value) for value in tree.inputs(model).values()])
        self.step = Step(self.setup, self.values)
        self._rule_faults: dict[tuple[str, ...], Bool[np.ndarray, " input"]] = {}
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
            if i in self._movers(decisions[d])
        ]
        seen = self._crossings if any(decisions[d].equation for _, d in suspects) else None
        if seen and any(self._jumped(seen, t, d, i) for t, d in suspects):
            return JUMPS
        plain = [(t, d) for t, d in suspects if not decisions[d].disguised]
        # A trial visits few dates, and a path may jump on only one of them.
        if plain and self.follows_calendar(columns):
            return MAY_JUMP
        return None if all(seen and self._cleared(seen, t, d, i) for t, d in plain) else MAY_JUMP

    def follows_calendar(self, columns: Iterable[str]) -> bool:
        """Whether these outputs read the step's number, or a part of the state that chance never moves."""
        states = enumerate(self.step.reading.origins[: len(self.step.first)], len(self.values))
        clocks = [place for place, origin in states if self.step.uniforms not in origin.arguments]
        if self.model.fixed_length() or not self.is_random(columns):  # then all of it is such a part
            return False
        return self.reads_index(columns) or any(self._reads(columns, place) for place in clocks)

    def _movers(self, decision: Decision) -> list[int]:
        """The inputs that can change a decision. A division by a mere parameter is none."""
        if decision.disguised and self.step.uniforms not in decision.arguments:
            return []
        return sorted(i for i in decision.arguments if i < len(self.values))

    def _jumped(self, seen: _Crossings, total: int, decision: int, i: int) -> bool:
        decisions, crossed = self.step.reading.decisions, seen.found & (seen.inputs == i)
        if decisions[decision].disguised:  # an honest quotient is steep now and then, too
            steep = seen.steep[crossed & (seen.decisions == decision), total]
            return bool(steep.sum() > 0.7 * len(steep))
        crossed &= ~np.array([each.disguised for each in decisions])[seen.decisions]
        return bool(seen.jumped[crossed, total].any())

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

    def _starts(self, watched: Int[np.ndarray, " replication"]) -> Noise:
        """Half of the paths start far into a run, since wear or a long queue may change what a decision does."""
        rng, noise = np.random.default_rng(1), Noise.of(_REPLICATIONS, self.step.sources)
        ages = rng.integers(1, _STRETCHES + 1, _REPLICATIONS) * rng.integers(0, 2, _REPLICATIONS)
        starts = [np.zeros((_REPLICATIONS, *leaf.shape)) for leaf in self.step.first]
        setup, ordinary = jax.device_put((self.setup, rng.random(noise.uniforms.shape)))
        values, state = np.tile(self.values, (_REPLICATIONS, 1)), starts
        for age in range(1, _STRETCHES + 1):
            stretch = Noise(ordinary, noise.first + (age - 1) * trials.STEPS, state)
            reached = trials.watch(setup, values, jax.device_put(stretch), watched).state or ()
            state = [np.roll(leaf, 1, axis=0) for leaf in reached]  # on to another path's draws
            for start, leaf in zip(starts, state, strict=True):
                start[ages == age] = leaf[ages == age]
        return Noise(noise.uniforms, ages * trials.STEPS, starts)

    @functools.cached_property
    def _crossings(self) -> _Crossings:
        decisions, rng = self.step.reading.decisions, np.random.default_rng(0)
        used = sorted(frozenset[int]().union(*(origin.decisions for origin in self.step.origins)))
        pairs = [(i, d) for d in used if decisions[d].equation for i in self._movers(decisions[d])]
        inputs, watched = np.resize(rng.permutation(pairs), (_REPLICATIONS, 2)).T
        reaches = {i: [self._reach(i, -1), self._reach(i, 1)] for i in set(inputs.tolist())}
        setup, noise = jax.device_put((self.setup, self._starts(watched)))

        def at(moves: Float[np.ndarray, " replication"]) -> Watched:
            values = np.tile(self.values, (_REPLICATIONS, 1))
            values[np.arange(_REPLICATIONS), inputs] = _moved(self.values[inputs], moves)
            return jax.device_get(trials.watch(setup, values, noise, watched)._replace(state=None))

        low, high = (np.array([reaches[i] for i in inputs]) * 0.02 ** rng.random((_REPLICATIONS, 1))).T
        aside, ramp = _ASIDE * (high - low), _RAMP * (high - low)
        lowest, highest = at(low), at(high)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            unchanged = at(middle).choice == lowest.choice
            low, high = np.where(unchanged, middle, low), np.where(unchanged, high, middle)
        left, right = at(low), at(high)
        # The outputs may be zero at the crossing itself, so their size comes from the whole bracket.
        size = lowest.sizes + highest.sizes + right.sizes
        result_size = lowest.result_size + highest.result_size + right.result_size
        with np.errstate(invalid="ignore"):
            before, after = left.outputs - at(low - aside).outputs, at(high + aside).outputs - right.outputs
            inner, outer = (at(high + k * ramp).outputs - at(low - k * ramp).outputs for k in (1, 2))
            return _Crossings(
                inputs,
                watched,
                found=np.not_equal(left.choice, right.choice) & np.isfinite(left.choice + right.choice),
                result_jumped=~(np.abs(left.result - right.result) <= _JUMP * result_size),
                jumped=np.abs(left.outputs - right.outputs) > _JUMP * size,
                bent=np.abs(before - after) > 1e-4 * (np.abs(before) + np.abs(after)) + 1e-13 * size,
                steep=np.abs(2 * inner - outer) > 10 * _JUMP * size,
            )

    def tail_index(self, columns: Iterable[str]) -> float:
        """The order from which these outputs have no moments, if they grow as a power of a draw's rarity."""
        return float(self._tail_indices[self._totals(columns)].min(initial=np.inf))

    @functools.cached_property
    def _tail_indices(self) -> Float[np.ndarray, " total"]:
        step = self.step
        if not step.sources or not any(each.primitive.name in _EXPLOSIVE for each in step.trace.jaxpr.eqns):
            return np.full(len(step.totals), np.inf)
        chances = np.array([1e-6, 1e-9, 1e-12])
        tails = np.stack([chances, 1 - chances], axis=1)[:, :, None, None]
        uniforms = np.where(np.eye(step.sources, dtype=bool), tails, 0.5).reshape(-1, step.sources)
        sizes = np.reshape(trials.extremes(self.setup, self.values, uniforms), (3, -1, len(step.totals)))
        with np.errstate(all="ignore"):
            growth = np.diff(np.log(sizes), axis=0).min(axis=0) / np.log(1e3)
            return 1 / np.where(growth > 0, growth, 0).max(axis=0)

    def rule_faults(self, columns: tuple[str, ...]) -> Bool[np.ndarray, " input"]:
        """For each input, whether the hand-written rule and autodiff differ on these outputs."""
        if columns not in self._rule_faults:
            self._rule_faults[columns] = self._check_rule(columns)
        return self._rule_faults[columns]

    def _check_rule(self, columns: tuple[str, ...]) -> Bool[np.ndarray, " input"]:
        try:
            slopes = trials.both_slopes(columns, self.setup, self.values, Noise.of(32, self.step.sources))
        except (KeyError, TypeError, ValueError):
            if not outdated(unwrapped(self.model), "perturb"):
                raise
            return np.ones(len(self.values), bool)  # it was written for another state, or other outputs
        size, by_autodiff, by_rule = np.moveaxis(np.asarray(slopes), -1, 0)
        scales = np.where(self.values == 0, 1, np.abs(self.values))
        allowed = 1e-6 * (np.abs(by_autodiff) + 1e-2 * size / scales)
        with np.errstate(invalid="ignore"):
            return (np.isfinite(by_autodiff) & ~(np.abs(by_autodiff - by_rule) <= allowed)).any(axis=0)
