"""How wide a tile is and how deep a block: on a CPU, what stays in cache; on a GPU, what fits."""

from typing import NamedTuple

from ..core.numerics import power_of_two

_CACHED_STATE = 40  # with more numbers than this, a tile's state outgrows the fastest cache
_UNROLLED_STATE = (
    32  # with more, a step fills a GPU's launches by itself, and a long block only compiles slowly
)
GPU_WIDTH = 2**16


class Footprint(NamedTuple):
    """What one replication needs."""

    numbers: int  # held in a step
    draws: int  # made in a step
    state: int  # numbers that each step writes anew
    long_row: bool  # whether some sources are drawn as an array
    steps: int
    scored: bool = False  # whether each total is weighted by scores


class Tuning(NamedTuple):
    block: int = 32
    one_kernel: bool = False  # for the CPU, at the host level only
    in_pairs: bool = False  # XLA copies a state that shifts after every turn of a loop; this halves the turns
    lap: int = 0  # for a GPU: blocks are unrolled, and the host looks in only after this many steps
    fenced: int = 0  # for a GPU: within a block, nothing is fused across each so many steps


class Shape(NamedTuple):
    width: int
    tuning: Tuning


def for_cpu(needs: Footprint) -> Shape:
    # LLVM unrolls narrower loops whole, and leaves them scalar.
    width = power_of_two(2**23 / needs.numbers, 1, 64)
    if needs.steps <= 16:  # a project network fires once: spend the cache on replications instead
        return Shape(width * power_of_two(2**15 / (width * needs.draws), 1, 16), Tuning(1, one_kernel=True))
    if needs.long_row:  # it is drawn place by place, on the way along it
        return Shape(width, Tuning(1, one_kernel=True))
    block = power_of_two(2**14 / (width * needs.draws), 4, 32)
    return Shape(width, Tuning(block, one_kernel=True, in_pairs=needs.state > _CACHED_STATE))


def for_gpu(needs: Footprint) -> Shape:
    width = power_of_two(2**25 / (needs.numbers + 16 * needs.draws), 1, GPU_WIDTH)
    if needs.steps <= 16:
        return Shape(width, Tuning(1, lap=power_of_two(needs.steps, 1, 16)))
    if needs.long_row:  # the step is itself a loop along the row, which no unrolling fuses
        return Shape(width, Tuning(1, lap=32))
    if needs.state > _UNROLLED_STATE:
        return Shape(width, Tuning(4, lap=64))
    # A launch takes at most 96 arrays, and the scores of more than six steps need more.
    return Shape(width, Tuning(32, lap=64, fenced=6) if needs.scored else Tuning(16, lap=64))
