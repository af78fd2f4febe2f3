"""Uniform numbers addressed by (seed, replication, source, index).

The generator is SplitMix64 (Steele, Lea and Flood, 2014), whose n-th output is a hash of
`key + n * GAMMA` and so needs no state. A stream's key hashes the seed, the replication and the source.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Real
from .errors import InputError, check_whole, traced
from .tree import Node, static

GAMMA = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


class _Halves(NamedTuple):
    """A 64-bit word as two uint32, for callers who leave JAX in 32-bit mode."""

    high: Any
    low: Any


Word = Any  # uint64, or `_Halves`


def _has_64_bits() -> bool:
    return jnp.result_type(int) == jnp.int64


def _word(value: Real) -> Word:
    if isinstance(value, _Halves):
        return value
    if isinstance(value, int | np.integer):
        whole = int(value)
        if _has_64_bits():
            return np.uint64(whole)
        return _Halves(jnp.asarray(np.uint32(whole >> 32)), jnp.asarray(np.uint32(whole & 0xFFFFFFFF)))
    if _has_64_bits():
        return jnp.asarray(value).astype(jnp.uint64)
    low = jnp.asarray(value).astype(jnp.uint32)
    return _Halves(jnp.zeros_like(low), low)


def as_seed(seed: Real) -> Real:
    """A whole number, or a JAX key, which stands for the number that it was made from."""
    if hasattr(seed, "dtype") and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if np.ndim(seed) == 0 and not traced(seed):
        return check_whole("seed", seed.item() if hasattr(seed, "item") else seed, 0, 2**64 - 1)
    if np.shape(seed) == (2,) and getattr(seed, "dtype", None) == jnp.uint32:
        high, low = jnp.asarray(seed)
        return _word(high) << 32 | _word(low) if _has_64_bits() else _Halves(high, low)
    if np.ndim(seed) or not jnp.issubdtype(seed.dtype, jnp.integer):
        raise InputError("seed must be one whole number or one default JAX key; use jax.vmap for several")
    return seed


def _add(a: Word, b: Word) -> Word:
    if not isinstance(a, _Halves):
        return jnp.add(a, b)
    low = a.low + b.low
    return _Halves(a.high + b.high + (low < a.low).astype(jnp.uint32), low)


def _times(a: Word, factor: int) -> Word:
    b = _word(factor)
    if not isinstance(a, _Halves):
        return jnp.multiply(a, b)
    a0, a1, b0, b1 = a.low & 0xFFFF, a.low >> 16, b.low & 0xFFFF, b.low >> 16
    middle = a1 * b0 + (a0 * b0 >> 16)
    carry = a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)
    return _Halves(carry + a.high * b.low + a.low * b.high, a.low * b.low)


def _xorshift(a: Word, bits: int) -> Word:
    if not isinstance(a, _Halves):
        return a ^ (a >> bits)
    return _Halves(a.high ^ (a.high >> bits), a.low ^ (a.low >> bits | a.high << (32 - bits)))


def splitmix(key: Real, index: Real) -> Word:
    """Output number `index`, from 0, of SplitMix64 seeded with `key`."""
    word = _add(_word(key), _times(_add(_word(index), _word(1)), GAMMA))
    for bits, factor in _ROUNDS:
        word = _times(_xorshift(word, bits), factor)
    return _xorshift(word, 31)


def _to_unit(word: Word, dtype: Any) -> jax.Array:
    """The middle of one of 2⁵² (float32: 2²³) equal cells, so never 0 or 1, and 1 - u is exact."""
    if dtype == jnp.float64:
        return lax.bitcast_convert_type(word >> 12 | np.uint64(0x3FF << 52), jnp.float64) - (1 - 2.0**-53)
    high = word.high if isinstance(word, _Halves) else (word >> 32).astype(jnp.uint32)
    return ((high >> 9).astype(jnp.int32) * 2 + 1).astype(jnp.float32) * 2.0**-24


class Streams(Node):
    """The uniform numbers of some replications. With `antithetic`, 2k + 1 mirrors 2k.

    `points`, of shape [source, index, replication], stands in for the generator in quasi-Monte Carlo.
    """

    seed: Real
    replications: Real
    points: Real = None
    antithetic: bool = static(default=False)

    def keys(self, sources: Sequence[int]) -> Word:
        """One key for each source and replication."""
        replications = self.replications // 2 if self.antithetic else self.replications
        roots = splitmix(splitmix(self.seed, 0), replications[None, :])
        return splitmix(roots, np.asarray(sources)[:, None])

    def uniforms(self, sources: Sequence[int], keys: Word, index: jax.Array, dtype: Any) -> jax.Array:
        """An array [source, index, replication]."""
        if self.points is not None:
            u = jnp.take(jnp.asarray(self.points)[np.asarray(sources)], index, axis=1, mode="clip").astype(
                dtype
            )
            margin = jnp.finfo(dtype).epsneg
            return jnp.clip(u, margin, 1 - margin)
        u = _to_unit(splitmix(jax.tree.map(lambda key: key[:, None, :], keys), index[None, :, None]), dtype)
        return jnp.where(self.replications[None, None, :] % 2 == 1, 1 - u, u) if self.antithetic else u


def uniforms(seed: Real, replication: Real, source: int, index: Real) -> jax.Array:
    """The uniform numbers that `source` draws at the steps `index` of one replication.

    A pure function, in the caller's precision. Sources count from 0 in the order of `Model.sources`.
    """
    streams = Streams(seed=as_seed(seed), replications=jnp.reshape(replication, 1))
    block = streams.uniforms(
        [source], streams.keys([source]), jnp.ravel(jnp.asarray(index)), jnp.result_type(float)
    )
    return block.reshape(np.shape(index))
