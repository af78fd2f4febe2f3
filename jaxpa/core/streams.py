"""Uniform numbers addressed by (seed, replication, source, index).

The generator is SplitMix64 (Steele, Lea and Flood, 2014), whose n-th output is a hash of
`key + n * GAMMA` and so needs no state. A stream's key hashes the seed, the replication and the source.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, Key, UInt32, UInt64

from .arrays import Whole
from .errors import InputError, check_whole, traced
from .tree import Node, static

GAMMA = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


class _Halves(NamedTuple):
    """A 64-bit word as two uint32, for callers who leave JAX in 32-bit mode."""

    high: UInt32[Array, "..."]
    low: UInt32[Array, "..."]


Word = UInt64[Array, "..."] | np.uint64 | _Halves  # JAX's mode decides which, for all words alike


def _has_64_bits() -> bool:
    return jnp.result_type(int) == jnp.int64


def _halved(whole: int) -> _Halves:
    return _Halves(jnp.asarray(np.uint32(whole >> 32)), jnp.asarray(np.uint32(whole & 0xFFFFFFFF)))


def _word(value: Whole | Word) -> Word:
    if isinstance(value, _Halves):
        return value
    if isinstance(value, int | np.integer):
        return np.uint64(int(value)) if _has_64_bits() else _halved(int(value))
    if _has_64_bits():
        return jnp.asarray(value).astype(jnp.uint64)
    low = jnp.asarray(value).astype(jnp.uint32)
    return _Halves(jnp.zeros_like(low), low)


def as_seed(seed: Whole | Key[Array, ""]) -> Whole | Word:
    """A whole number, or a JAX key, which stands for the number that it was made from."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if np.ndim(seed) == 0 and not traced(seed):
        return check_whole("seed", seed.item() if hasattr(seed, "item") else seed, 0, 2**64 - 1)
    if np.shape(seed) == (2,) and getattr(seed, "dtype", None) == jnp.uint32:
        high, low = jnp.asarray(seed)
        if not _has_64_bits():
            return _Halves(high, low)
        return high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
    if np.ndim(seed) or not jnp.issubdtype(jnp.result_type(seed), jnp.integer):
        raise InputError("seed must be one whole number or one default JAX key; use jax.vmap for several")
    return seed


def _add(a: Word, b: Word) -> Word:
    if not isinstance(a, _Halves):
        assert not isinstance(b, _Halves)
        return jnp.add(a, b)
    assert isinstance(b, _Halves)
    low = a.low + b.low
    return _Halves(a.high + b.high + (low < a.low).astype(jnp.uint32), low)


def _times(a: Word, factor: int) -> Word:
    if not isinstance(a, _Halves):
        return jnp.multiply(a, np.uint64(factor))
    b = _halved(factor)
    a0, a1, b0, b1 = a.low & 0xFFFF, a.low >> 16, b.low & 0xFFFF, b.low >> 16
    middle = a1 * b0 + (a0 * b0 >> 16)
    carry = a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)
    return _Halves(carry + a.high * b.low + a.low * b.high, a.low * b.low)


def _xorshift(a: Word, bits: int) -> Word:
    if not isinstance(a, _Halves):
        return a ^ (a >> bits)
    return _Halves(a.high ^ (a.high >> bits), a.low ^ (a.low >> bits | a.high << (32 - bits)))


def splitmix(key: Whole | Word, index: Whole) -> Word:
    """Output number `index`, from 0, of SplitMix64 seeded with `key`."""
    word = _add(_word(key), _times(_add(_word(index), _word(1)), GAMMA))
    for bits, factor in _ROUNDS:
        word = _times(_xorshift(word, bits), factor)
    return _xorshift(word, 31)


def to_unit(word: Word, dtype: DTypeLike) -> Float[Array, "..."]:
    """The middle of one of 2⁵² (float32: 2²³) equal cells, so never 0 or 1, and 1 - u is exact."""
    if dtype == jnp.float64:
        assert not isinstance(word, _Halves)
        return lax.bitcast_convert_type(word >> 12 | np.uint64(0x3FF << 52), jnp.float64) - (1 - 2.0**-53)
    high = word.high if isinstance(word, _Halves) else (word >> 32).astype(jnp.uint32)
    return ((high >> 9).astype(jnp.int32) * 2 + 1).astype(jnp.float32) * 2.0**-24


class Streams(Node):
    """The uniform numbers of some replications. With `antithetic`, 2k + 1 mirrors 2k.

    `points` stands in for the generator in quasi-Monte Carlo.
    """

    seed: Whole | Word
    replications: Int[Array, " replication"] | Int[np.ndarray, " replication"]
    points: Float[np.ndarray, "source index replication"] | None = None
    antithetic: bool = static(default=False)

    def keys(self, sources: Sequence[int]) -> Word:
        """One key for each source and replication."""
        replications = self.replications // 2 if self.antithetic else self.replications
        roots = splitmix(splitmix(self.seed, 0), replications[None, :])
        return splitmix(roots, np.asarray(sources)[:, None])

    def uniforms(
        self, sources: Sequence[int], keys: Word, index: Int[Array, " index"], dtype: DTypeLike
    ) -> Float[Array, "source index replication"]:
        if self.points is not None:
            points = jnp.asarray(self.points)[np.asarray(sources)]
            u = jnp.take(points, index, axis=1, mode="clip").astype(dtype)
            margin = jnp.finfo(dtype).epsneg
            return jnp.clip(u, margin, 1 - margin)
        u = to_unit(splitmix(jax.tree.map(lambda key: key[:, None, :], keys), index[None, :, None]), dtype)
        return jnp.where(self.replications[None, None, :] % 2 == 1, 1 - u, u) if self.antithetic else u


def uniforms(
    seed: Whole | Key[Array, ""], replication: Whole, source: int, index: Whole
) -> Float[Array, "..."]:
    """The uniform numbers behind the draws of one source in one replication. It is a pure function.

    Args:
        seed: The run's seed: a whole number, or a JAX key.
        replication: Which one, from 0.
        source: Which one, from 0 in the order of `Model.sources`.
        index: The step, from 0, or an array of steps.

    Returns:
        Numbers strictly between 0 and 1, in the shape of `index` and in the caller's precision.

    Example:
        >>> import numpy as np
        >>> u = pa.uniforms(seed=7, replication=0, source=1, index=np.arange(1000))
        >>> round(float(u.mean()), 1)
        0.5
        >>> float(pa.uniforms(7, 0, 1, 999)) == float(u[999])
        True
    """
    streams = Streams(seed=as_seed(seed), replications=jnp.reshape(replication, 1))
    block = streams.uniforms(
        [source], streams.keys([source]), jnp.ravel(jnp.asarray(index)), jnp.result_type(float)
    )
    return block.reshape(np.shape(index))
