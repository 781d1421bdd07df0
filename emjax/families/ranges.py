"""The probability that a component gives to a range of values, from its two tails."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.data.inexact import Ranges
from emjax.families.distribution import ByCell, tails_of
from emjax.numerics.special import log_one_minus_exp
from emjax.numerics.tails import Tails, within
from emjax.runtime.trees import replace, take


def tails_at(stack: Any, block: Block, y: Float[Array, "columns rows"]) -> Tails:
    """Give each component's log-tails for a block's covariates, at values that may be infinite."""
    finite = jnp.where(jnp.isfinite(y), y, block.filled(1))
    tails = tails_of(stack, replace(block, y=finite, has_missing=False))
    return within(tails, y == -jnp.inf, y == jnp.inf)


def log_between(low: Tails, high: Tails) -> Array:
    """Give the log-probability between two values, as a difference of their smaller tails."""
    is_lower = high[0] < low[1]
    whole, beyond = jnp.where(is_lower, high[0], low[1]), jnp.where(is_lower, low[0], high[1])
    is_empty = beyond >= whole
    rest = log_one_minus_exp(jnp.where(is_empty, -1, beyond - whole))
    return jnp.where(is_empty, -jnp.inf, whole + rest)


def log_probabilities(stack: Any, block: Block, ranges: Ranges) -> ByCell:
    """Give each component's log-probability of each cell's range, and 0 for an exact cell."""
    block = replace(block, truncation=None)  # These tails are the population's.
    if ranges.is_common and not stack.uses():  # One row then answers for all.
        block, ranges = take((block, ranges), np.s_[..., :1])
    is_range = ranges.low < ranges.high
    low = jnp.where(is_range, ranges.low, -jnp.inf)
    if ranges.is_open_above:
        return tails_at(stack, block, low)[1]
    ends = jnp.stack([low, jnp.where(is_range, ranges.high, jnp.inf)])
    tails = jax.vmap(lambda end: tails_at(stack, block, end))(ends)
    return log_between(take(tails, 0), take(tails, 1))
