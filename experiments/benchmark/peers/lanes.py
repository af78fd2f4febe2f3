"""M/M/1 in Numba over 64 replications at once, with jaxpa's generator and logarithm, so that LLVM vectorizes it."""

import numba
import numpy as np
from numba.extending import intrinsic

from jaxpa.core.numerics import _SERIES

LANES = 64
C0, C1, C2, C3, C4, C5, C6 = _SERIES
GAMMA, ONE, ROOT_HALF = map(np.uint64, (0x9E3779B97F4A7C15, 0x3FF0000000000000, 0x3FE6A09E667F3BCD))

# Without reassociation, which would undo the sums that turn integers into floats.
jit = numba.njit(fastmath={"contract", "nnan", "ninf", "nsz"}, error_model="numpy")


def _reinterpret(source: numba.types.Type, target: numba.types.Type) -> object:
    def emit(context, builder, signature, arguments):
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda context, x: (target(source), emit))


as_float, as_bits = _reinterpret(numba.uint64, numba.float64), _reinterpret(numba.float64, numba.uint64)


@jit
def uniforms(states: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        z = states[i] = states[i] + GAMMA
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = as_float((z ^ (z >> np.uint64(31))) >> np.uint64(12) | ONE) - (1 - 2.0**-53)


@jit
def negative_logs(x: np.ndarray) -> None:
    for i in range(len(x)):
        bits = as_bits(x[i])
        biased = (bits + (ONE - ROOT_HALF)) >> np.uint64(52)
        exponent = as_float(biased | np.uint64(0x4330000000000000)) - (2.0**52 + 1023)
        shortfall = 1 - as_float(bits + ONE - (biased << np.uint64(52)))
        s = shortfall / (2 - shortfall)
        z = s * s
        z2 = z * z
        series = (2 + C0 * z) + z2 * (C1 + C2 * z) + z2 * z2 * ((C3 + C4 * z) + z2 * (C5 + C6 * z))
        x[i] = s * series - exponent * np.log(2.0)


@jit
def single_server(count: int, gap: float, mean: float) -> np.ndarray:
    states = np.arange(1, 2 * LANES + 1).astype(np.uint64) * np.uint64(0xD1342543DE82EF95)
    draws, stay, dstay = np.empty(2 * LANES), np.zeros(LANES), np.zeros(LANES)
    total, dtotal = np.zeros(LANES), np.zeros(LANES)
    for _ in range(count // LANES):
        uniforms(states, draws)
        negative_logs(draws)
        for i in range(len(stay)):
            wait, unit = stay[i] - gap * draws[i], draws[LANES + i]
            new, dnew = max(wait, 0.0) + mean * unit, dstay[i] * (wait > 0) + unit
            stay[i], dstay[i] = new, dnew
            total[i] += new
            dtotal[i] += dnew
    return np.array([total.mean(), dtotal.mean()]) / (count // LANES)
