"""All that is particular to a GPU. Its form of a loop gives the same results on any device.

The host drives a GPU's loops. Each fused group of operations is a launch, and before each turn of a loop whose
length the compiler does not know, the host waits for the device. So steps are unrolled into blocks, which fuse,
and blocks are run in laps of a fixed length.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from ..core.arrays import Tree, Whole
from ..core.numerics import power_of_two
from .devices import Place
from .fusion.program import Program, Values, evaluate, flatten
from .hints import honoured
from .shapes import Tuning

R = TypeVar("R")

FEWEST = 4096  # replications that a process must have for a GPU to be chosen
SPEED = 64  # how many cores' work a GPU is given in the same time. A guess, which sets only sizes
LAPS, REST = "laps", "rest"  # the two loops' names in a compiled program
_USUAL_MEMORY = 2**34
_SMALL = 1024  # numbers; a larger constant is a broadcast, which costs less to make again than to read


def hoisted(function: Callable[..., Tree], *examples: Tree) -> Callable[..., Tree]:
    """`function`, with the small values that no argument changes computed now, outside the loop that calls it.

    XLA would leave them inside, where each reciprocal of a rate is a launch in every turn.
    """
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    if trace.effects:
        return function
    program, known, inside = flatten(trace), Values(), []
    for equation in program.equations:
        fixed = all(x in known or x.constant is not None for x in equation.operands)
        if fixed and all(x.size <= _SMALL for x in equation.results):
            found = equation.apply([known[x] for x in equation.operands])
            known.update(zip(equation.results, found, strict=True))
        else:
            inside.append(equation)
    rest = Program([*known, *program.arguments], inside, program.results)

    def remainder(*arguments: Tree) -> Tree:
        with honoured(lax.optimization_barrier):  # a flat program holds its fences as hints
            results = evaluate(rest, [*known.values(), *jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return remainder


def fenced(running: R, step: int, tuning: Tuning) -> R:
    """What that `step` of a block starts from."""
    return (
        lax.optimization_barrier(running) if step and tuning.fenced and not step % tuning.fenced else running
    )


def _laps(
    function: Callable[[R, Whole, int], R],
    running: R,
    first: Whole,
    laps: Whole,
    tuning: Tuning,
    heading: int,
) -> R:
    one_block = hoisted(lambda running, begin: function(running, begin, tuning.block), running, first)
    blocks = tuning.lap // tuning.block

    def one_lap(lap: Whole, running: R) -> R:
        def turn(k: Whole, running: R) -> R:
            number = lap * blocks + k if heading > 0 else (laps - lap) * blocks - 1 - k
            return one_block(running, first + number * tuning.block)

        return lax.fori_loop(0, blocks, turn, running)

    with jax.named_scope(LAPS):
        return lax.fori_loop(0, laps, one_lap, running)


def in_laps(
    function: Callable[[R, Whole, int], R],
    running: R,
    first: Whole,
    stop: Whole,
    tuning: Tuning,
    heading: int = 1,
) -> R:
    """Fold `function(running, begin, count)` over the steps from `first` to `stop`. `count` is never traced.

    Whole laps go by blocks, and the rest step by step: masking steps instead would copy a ring in each. With a
    `heading` of -1 the same pieces come from the last to the first.
    """
    laps, rest = divmod(stop - first, tuning.lap)

    def single_steps(running: R) -> R:
        def turn(k: Whole, running: R) -> R:
            return function(running, stop - rest + k if heading > 0 else stop - 1 - k, 1)

        with jax.named_scope(REST):
            return lax.fori_loop(0, rest, turn, running)

    if heading > 0:
        return single_steps(_laps(function, running, first, laps, tuning, heading))
    return _laps(function, single_steps(running), first, laps, tuning, heading)


def kept_bytes(place: Place) -> int:
    """For the states or the decisions that reverse mode keeps. It holds a few times as much in all."""
    memory = (place.devices[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return power_of_two(memory / 8, 2**26, 2**40)


def suited(place: Place, replications: float) -> Place:
    """The CPU instead, if so few replications would leave most of a GPU idle."""
    if place.on_cpu or replications >= FEWEST:
        return place
    try:
        return Place(tuple(jax.local_devices(backend="cpu")))
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return place
