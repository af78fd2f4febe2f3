"""The context in which JAX computes in 64 bits, on the calling thread alone."""

try:
    from jax import enable_x64
except ImportError:  # its place before JAX 0.8
    from jax.experimental import enable_x64  # type: ignore[attr-defined, no-redef]

__all__ = ["enable_x64"]
