"""Sums of products in about twice the working precision, for terms that nearly cancel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Numbers = Float[Array, "*batch"]


def _halves(a: Array) -> tuple[Array, Array]:
    """Split numbers into two parts, so short that the product of any two parts is exact."""
    kind = jnp.finfo(a.dtype)
    high = jax.lax.reduce_precision(a, kind.nexp, (kind.nmant + 1) // 2 - 1)
    return high, a - high


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Add, and give what the rounding of the sum left out."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def accurate_dot(
    a: Float[Array, "*batch n"], b: Float[Array, "*batch n"]
) -> tuple[Numbers, Numbers]:
    """Give the inner products over a short last axis, and what their rounding leaves out.

    No product is rounded, so a compiler that fuses multiplications with additions changes nothing.
    """
    terms = jnp.concatenate([x * y for x in _halves(a) for y in _halves(b)], -1)

    def add(sums: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
        total, lost = _two_sum(sums[0], term)
        return (total, sums[1] + lost), None

    zeros = jnp.zeros_like(terms[..., 0])
    return _two_sum(*jax.lax.scan(add, (zeros, zeros), jnp.moveaxis(terms, -1, 0))[0])
