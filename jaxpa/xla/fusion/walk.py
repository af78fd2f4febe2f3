"""The loop that takes the place of a scan and of the equations that joined it."""

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Int

from ...core.arrays import Whole
from ..hints import once
from .cuts import Cut, direction, item_params, item_shape
from .program import Equation, Value, Values, Variable


class _Load(NamedTuple):
    row: Variable
    axis: int
    ahead: int = 0


class _Store(NamedTuple):
    """An array that the loop writes, from the items of `source`."""

    array: Variable
    source: Variable
    axis: int
    home: Variable | None  # the array that it overwrites
    corner: Sequence[Variable] = ()  # of an update, which writes only a part
    filler: Variable | None = None  # of a shift: items go one place behind, and this ends the row


class _Running(NamedTuple):
    carries: list[Value]  # of the scans
    arrays: list[Value]  # of the stores
    fetched: list[Value]  # the next items of the rows that get overwritten


def _item(row: Value, place: Whole, axis: int) -> Value:
    return lax.dynamic_slice_in_dim(row, place, 1, axis, allow_negative_indices=False)


def _carried(cut: Cut) -> slice:
    """A scan's operands are constants, carry and rows; its results are carry and rows."""
    return slice(cut.operands.count(None) - cut.results.count(None), cut.operands.count(None))


def _scan_once(scan: Equation, cut: Cut, operands: list[Value], carries: Iterator[Value]) -> list[Value]:
    carried = _carried(cut)
    carry = [next(carries) for _ in operands[carried]]
    items = [item[0] for item in operands[carried.stop :]]
    results = jaxpr_as_fun(scan.params["jaxpr"])(*operands[: carried.start], *carry, *items)
    return [x if axis is None else jnp.asarray(x)[None] for x, axis in zip(results, cut.results, strict=True)]


def _copy(item: Value, zero: Value) -> Value:
    """A bare copy would be left scalar. One that takes in a zero, hidden from XLA, is vectorized."""
    return item | zero if item.dtype == bool else item - zero


class Walk:
    """`needed` are the variables read after the loop, and `homes` the arguments that some may overwrite."""

    def __init__(
        self,
        scan: Equation,
        inside: dict[Equation, Cut],
        homes: dict[Variable, Variable],
        needed: Collection[Variable],
    ) -> None:
        self.inside, self.length, self.heading = inside, scan.params["length"], direction(scan)
        self.first = 0 if self.heading > 0 else self.length - 1
        scans = [(equation, cut) for equation, cut in inside.items() if equation.name == "scan"]
        self.carries_in = [x for each, cut in scans for x in each.operands[_carried(cut)]]
        self.carries_out = [x for each, cut in scans for x in each.results[: cut.results.count(None)]]
        self.stores = [store for store in self._stores(homes) if store.array in needed]
        self.tenants = {(store.home, store.axis): k for k, store in enumerate(self.stores)}
        self.early = [load for load in dict.fromkeys(self._loads()) if (load.row, load.axis) in self.tenants]

    def _stores(self, homes: dict[Variable, Variable]) -> Iterator[_Store]:
        for equation, cut in self.inside.items():
            operands, first = equation.operands, equation.results[0]
            if equation.name == "dynamic_update_slice":
                yield _Store(first, operands[1], cut.axis, operands[0], corner=operands[2:])
            elif equation.name == "pad" and cut.results[0] is None:
                yield _Store(first, operands[0], cut.axis, homes.get(first), filler=operands[1])
            else:
                rows = equation.results[cut.results.count(None) :]
                yield from (_Store(row, row, cut.axis, homes.get(row)) for row in rows)

    def _loads(self) -> Iterator[_Load]:
        for equation, cut in self.inside.items():
            pairs = zip(equation.operands, cut.operands, strict=True)
            yield from (_Load(row, axis) for row, axis in pairs if axis is not None)
            if equation.name == "pad" and cut.operands[0] is None:
                yield _Load(equation.operands[0], cut.axis, self.heading)

    def equation(self) -> Equation:
        made = {result for equation in self.inside for result in equation.results}
        read = [operand for equation in self.inside for operand in equation.operands if operand not in made]
        operands = list(dict.fromkeys([*read, *(store.home for store in self.stores if store.home)]))

        def run(*arrays: Value) -> list[Value]:
            return self._run(Values(zip(operands, arrays, strict=True)))

        results = [*self.carries_out, *(store.array for store in self.stores)]
        return Equation("walk", run, operands, results, {})

    def _run(self, values: Values) -> list[Value]:
        zeros = [once(jnp.zeros(item_shape(s.source.shape, s.axis), s.source.dtype)) for s in self.stores]
        arrays = [values[s.home] if s.home else jnp.zeros(s.array.shape, s.array.dtype) for s in self.stores]
        start = _Running([values[x] for x in self.carries_in], arrays, self._fetch(arrays, zeros, self.first))
        end = lax.fori_loop(0, self.length, functools.partial(self._visit, values, zeros), start)

        def filled(store: _Store, row: Value) -> Value:
            if store.filler is None:
                return row
            item = jnp.full(item_shape(row.shape, store.axis), values[store.filler])
            return once(lax.dynamic_update_slice_in_dim(row, item, self.length - 1 - self.first, store.axis))

        return [*end.carries, *map(filled, self.stores, end.arrays)]

    def _fetch(self, arrays: list[Value], zeros: list[Value], place: Whole) -> list[Value]:
        """A visit reads for the next one, after its writes. For a read before a write, XLA may copy the row."""
        homes = [self.tenants[load.row, load.axis] for load in self.early]
        pairs = zip(homes, self.early, strict=True)
        return [_copy(_item(arrays[k], place + load.ahead, load.axis), zeros[k]) for k, load in pairs]

    def _visit(
        self, values: Values, zeros: list[Value], count: Int[Array, ""], running: _Running
    ) -> _Running:
        place, carries = self.first + count * self.heading, iter(running.carries)
        fetched, items = dict(zip(self.early, running.fetched, strict=True)), dict[Variable, Value]()

        def load(row: Variable, axis: int | None, ahead: int = 0) -> Value:
            if axis is None:
                return values[row]
            found = items.get(row, fetched.get(_Load(row, axis, ahead)))
            return _item(values[row], place + ahead, axis) if found is None else found

        def write(store: _Store, array: Value, zero: Value) -> Value:
            corner: list[Whole] = [values[index] for index in store.corner] or [0] * array.ndim
            # The first write behind the walk is clamped into the row, and the second overwrites it.
            corner[store.axis] = place - self.heading if store.filler else place
            item = _copy(load(store.source, store.axis), zero)
            start = [jnp.asarray(x, int) for x in corner]
            return lax.dynamic_update_slice(array, item, start, allow_negative_indices=False)

        for equation, cut in self.inside.items():
            operands, result = list(map(load, equation.operands, cut.operands)), equation.results[0]
            if equation.name == "scan":
                items.update(zip(equation.results, _scan_once(equation, cut, operands, carries), strict=True))
            elif cut.results[0] is None:
                continue  # a shift or an update, which its store carries out
            elif equation.name == "pad":
                following = load(equation.operands[0], cut.axis, self.heading)
                items[result] = jnp.where(count + 1 < self.length, following, operands[1])
            else:
                (items[result],) = equation.apply(operands, **item_params(equation, cut.axis))
        arrays = list(map(write, self.stores, running.arrays, zeros))
        fetched_next = self._fetch(arrays, zeros, place + self.heading)
        return _Running([items[x] for x in self.carries_out], arrays, fetched_next)
