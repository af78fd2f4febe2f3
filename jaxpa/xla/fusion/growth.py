"""Chooses the equations that join a scan in its loop."""

from collections import Counter
from collections.abc import Collection

from .cuts import Cut, cuts, scan_cut
from .program import Equation, Variable


def _ancestors(equations: list[Equation]) -> dict[Equation, set[Equation]]:
    makers = {result: equation for equation in equations for result in equation.results}
    found: dict[Equation, set[Equation]] = {}
    for equation in equations:
        parents = {makers[operand] for operand in equation.operands if operand in makers}
        found[equation] = parents.union(*(found[parent] for parent in parents))
    return found


class _Loop:
    def __init__(self, ancestors: dict[Equation, set[Equation]]) -> None:
        self.members: dict[Equation, Cut] = {}
        self._ancestors, self._earlier = ancestors, set[Equation]()
        self._made: dict[Variable, int | None] = {}
        self._read: dict[Variable, set[int | None]] = {}

    def add(self, equation: Equation, cut: Cut) -> None:
        self.members[equation] = cut
        self._earlier |= self._ancestors[equation]
        self._made.update(zip(equation.results, cut.results, strict=True))
        for operand, axis in zip(equation.operands, cut.operands, strict=True):
            self._read.setdefault(operand, set()).add(axis)

    def fits(self, equation: Equation, cut: Cut) -> bool:
        """It shares a row with the loop, nothing made there is read whole, and no path leaves and returns."""
        operands = list(zip(equation.operands, cut.operands, strict=True))
        results = zip(equation.results, cut.results, strict=True)
        links = [(axis, {self._made[operand]}) for operand, axis in operands if operand in self._made]
        links += [(axis, self._read[result]) for result, axis in results if result in self._read]
        if any(axis is None or theirs != {axis} for axis, theirs in links):
            return False
        if not links and not any(axis in self._read.get(x, ()) for x, axis in operands if axis is not None):
            return False
        members = {equation, *self.members}
        outside = (self._earlier | self._ancestors[equation]) - members
        return all(members.isdisjoint(self._ancestors[other]) for other in outside)


def _options(
    equations: list[Equation], scan: Equation, ancestors: dict[Equation, set[Equation]]
) -> list[tuple[Equation, Cut]]:
    """The cuts that could pay."""
    found, length = {equation: cuts(equation, scan) for equation in equations}, scan.params["length"]
    readers = Counter(operand for equation in equations for operand in equation.operands)
    lookups = {
        e for e in equations if not found[e] and any(length in x.shape and x.size > length for x in e.results)
    }

    def pays(equation: Equation) -> bool:
        if equation.name == "dynamic_update_slice":
            return readers[equation.operands[0]] == 1  # else XLA would copy the array
        # Until it meets the scan's results, what follows a table lookup stays with it, or XLA stores each row found.
        return scan in ancestors[equation] or lookups.isdisjoint(ancestors[equation])

    return [(equation, cut) for equation in filter(pays, equations) for cut in found[equation]]


def grow(
    equations: list[Equation], scan: Equation, wanted: Collection[Variable]
) -> tuple[list[Equation], dict[Equation, Cut], list[Equation]]:
    """The equations before the loop, in it and after it. Those in it lead to a scan or to a `wanted` variable."""
    ancestors = _ancestors(equations)
    options, loop, size = _options(equations, scan, ancestors), _Loop(ancestors), 0
    loop.add(scan, scan_cut(scan))
    while size < len(loop.members):
        size = len(loop.members)
        for equation, cut in options[::-1] + options:
            if equation not in loop.members and loop.fits(equation, cut):
                loop.add(equation, cut)
    # XLA does better with the other members: it fuses them into their readers, where the loop would store them.
    ends = {e for e in loop.members if e.name == "scan" or e.results[0] in wanted}
    inside = ends.union(*(ancestors[end] for end in ends)) & loop.members.keys()
    outside = [e for e in equations if e not in inside]
    return (
        [e for e in outside if inside.isdisjoint(ancestors[e])],
        {e: loop.members[e] for e in equations if e in inside},
        [e for e in outside if not inside.isdisjoint(ancestors[e])],
    )
