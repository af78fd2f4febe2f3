"""A model that adds up the effects of changing each parameter alone, and the points that look best to it.

It lets one round move many parameters, each by many units, for the price of a few simulations for each.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .lattice import Candidate, Lattice, moved
from .scores import Score, shortfalls

_BETWEEN = 400  # offsets between the probes, over all parameters, that are read off the line between them
_PAIRED = 300  # changes that are tried in pairs
_MOST_MOVES = 400

Goals = Float[np.ndarray, "*point goal"]


def probes(lattice: Lattice, centre: Candidate, reach: Sequence[int]) -> list[Candidate]:
    """Along each parameter, 1, 2, 4... units away. They keep to the bounds, but not to the linear constraints."""
    found = []
    for i, far in enumerate(reach):
        steps = [sign * 2**power for power in range(int(far).bit_length()) for sign in (-1, 1)]
        steps = np.clip(steps, lattice.low[i] - centre[i], lattice.high[i] - centre[i]).tolist()
        found += [moved(centre, i, step) for step in steps if step]
    return list(dict.fromkeys(found))


class Surrogate(NamedTuple):
    """An option is an offset of one parameter, 0 included."""

    lattice: Lattice
    centre: Candidate
    axes: Int[np.ndarray, " option"]
    offsets: Int[np.ndarray, " option"]
    effects: Float[np.ndarray, "option goal"]
    scales: Float[np.ndarray, " goal"]

    @classmethod
    def of(
        cls,
        lattice: Lattice,
        centre: Candidate,
        scores: Mapping[Candidate, Score],
        scales: Float[np.ndarray, " goal"],
    ) -> "Surrogate":
        """From the scores of the centre and of its probes."""
        seen: list[dict[int, Goals]] = [{0: 0 * scales} for _ in centre]
        for point, score in scores.items():
            effect = score.goals.minus(scores[centre].goals)
            # Noise would add up over the many targets that a parameter does not reach.
            real = np.append(True, (np.abs(effect.means) > 1.5 * effect.stderr())[1:])
            for i in np.flatnonzero(np.subtract(point, centre)).tolist():
                seen[i][point[i] - centre[i]] = np.where(real, effect.means, 0)
        axes, offsets, effects = list[int](), list[int](), []
        for i, profile in enumerate(seen):
            known, near = sorted(profile), _BETWEEN // (2 * len(centre))
            wanted = sorted({*known, *range(max(known[0], -near), min(known[-1], near) + 1)})
            columns = np.transpose([profile[offset] for offset in known])
            effects.append(np.transpose([np.interp(wanted, known, column) for column in columns]))
            axes, offsets = axes + [i] * len(wanted), offsets + wanted
        return cls(lattice, centre, np.array(axes), np.array(offsets), np.vstack(effects), scales)

    def within(self, radius: float) -> "Surrogate":
        kept = np.abs(self.offsets) <= radius
        return self._replace(axes=self.axes[kept], offsets=self.offsets[kept], effects=self.effects[kept])

    def change(self, point: Candidate) -> Goals:
        """From the centre. A parameter at an offset that is no option adds nothing."""
        return self.effects[self.offsets == np.subtract(point, self.centre)[self.axes]].sum(axis=0)

    def merit(self, goals: Goals) -> Float[np.ndarray, "*point"]:
        """Lower is better. Of equal costs it prefers even margins, which may make room for a later saving."""
        relative = goals / self.scales
        margins = 1e-7 * np.exp(20 * np.minimum(relative[..., 1:], 0)).sum(axis=-1)
        meets = (goals[..., 1:] <= 0).all(axis=-1)
        return np.where(meets, relative[..., 0] + margins, 1e4 + shortfalls(goals, self.scales))

    def ranked(self, points: Sequence[Candidate], goals: Goals) -> list[Candidate]:
        """Best first, if the centre has those goals."""
        return sorted(points, key=lambda point: float(self.merit(goals + self.change(point))))

    def path(self, goals: Goals) -> list[Candidate]:
        """The model's own descent from the centre, where the goals are as given, by one or two changes at a time."""
        chosen, path = np.flatnonzero(self.offsets == 0), [self.centre]
        for _ in range(_MOST_MOVES):
            if not (options := self._best_move(chosen, goals, path[-1])):
                break
            for option in options:
                goals = goals + self.effects[option] - self.effects[chosen[self.axes[option]]]
                chosen[self.axes[option]] = option
            path.append(tuple(np.add(self.centre, self.offsets[chosen]).tolist()))
        return path[1:]

    def _best_move(self, chosen: Int[np.ndarray, " whole"], goals: Goals, point: Candidate) -> list[int]:
        steps = self.offsets - self.offsets[chosen][self.axes]
        changes = self.effects - self.effects[chosen][self.axes]
        used, slack = steps[:, None] * self.lattice.rows.T[self.axes], self.lattice.slack(point)
        to_beat = self.merit(goals) - 1e-11
        merits = np.where((used <= slack).all(axis=-1), self.merit(goals + changes), np.inf)
        if merits.min() < to_beat:
            return [int(merits.argmin())]
        near, best = np.argsort(np.abs(steps), kind="stable")[len(chosen) :][:_PAIRED], []
        for first in near:
            others = near[
                (self.axes[near] > self.axes[first]) & (used[near] + used[first] <= slack).all(axis=-1)
            ]
            merits = self.merit(goals + changes[first] + changes[others])
            if merits.min(initial=np.inf) < to_beat:
                to_beat, best = merits.min(), [int(first), int(others[merits.argmin()])]
        return best

    def proposals(self, goals: Goals) -> list[Candidate]:
        """The ends of its descents at several radii, and points on the way, since far effects do not add up."""
        found, radius = [], int(np.abs(self.offsets).max())
        while radius:
            path = self.within(radius).path(goals)
            found += [
                path[(len(path) - 1) >> halvings] for halvings in range(len(path).bit_length() + bool(path))
            ]
            radius = max(radius // 4, radius > 1)
        return list(dict.fromkeys(found))
