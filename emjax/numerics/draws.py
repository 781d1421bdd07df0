"""Small tools for random draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32


def pick(odds: Float[Array, "k #draws"], uniforms: Float[Array, " draws"]) -> Int[Array, " draws"]:
    """Draw classes in proportion to their odds."""
    totals = jnp.cumsum(odds, 0)
    return (totals < (1 - uniforms) * totals[-1]).sum(0, dtype=jnp.int32)


def hashed_uniforms(
    seed: UInt32[Array, ""], stream: Int[Array, ""] | int, shape: tuple[int, ...], dtype: DTypeLike
) -> Float[Array, "..."]:
    """Draw numbers between 0 and 1, neither included, by hashing a counter.

    They are good enough to steer a search, and JAX's own take far longer to compile and to run.
    """
    counter = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    bits = _mixed(counter * np.uint32(0x9E3779B9) ^ _mixed(seed + jnp.asarray(stream, np.uint32)))
    return ((bits >> 9).astype(np.int32).astype(dtype) + 0.5) / 2**23


def _mixed(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Scramble whole numbers, with the constants of MurmurHash3's last step."""
    bits = (bits ^ bits >> 16) * np.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 13) * np.uint32(0xC2B2AE35)
    return bits ^ bits >> 16


def split_raw(raw: UInt32[Array, "..."]) -> tuple[UInt32[Array, "..."], PRNGKeyArray]:
    """Split a key into one to keep, as plain numbers that NumPy can hold, and one to use."""
    kept, used = jax.random.split(jax.random.wrap_key_data(raw))
    return jax.random.key_data(kept), used
