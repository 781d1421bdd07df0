"""The distribution of each cell before its row is seen: its two tails, and its quantiles."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.cutting import map_rows
from emjax.data.data import Data
from emjax.families.distribution import FollowsGroups, log_between, mixed_tails, tails_at
from emjax.models.checks import conform
from emjax.models.model import Model, block_rows_for
from emjax.models.row_model import Cells, RowModel
from emjax.numerics.special import log_sum
from emjax.runtime.aliases import ByComponent
from emjax.runtime.arguments import as_key
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call, epsilon
from emjax.runtime.trees import take

ByRowAndColumn = Float[Array, "rows columns"]


def predictive_tails(model: Model, data: Data, seed: int = 0) -> tuple[ByRowAndColumn, ...]:
    """Give the logs of `P(Y < y)`, `P(Y <= y)`, `P(Y >= y)` and `P(Y > y)` for prepared data.

    The components are mixed by their weights; in an HMM, given the steps before. A missing cell,
    or a step that is not observed, gives NaN. For a censored cell, "below" and "above" are of its
    whole range. A truncated row's distribution is the one within its limits. A mixed model's
    is given the row's group, which may take a draw.
    """
    if not isinstance(model, RowModel):
        raise TypeError(f"{model.describe()} has no distribution function")
    found = call(_predictive_tails, data.y, conform(model, data), data.unnamed(), as_key(seed))
    return tuple(found[:, i] for i in range(4))


@compiled()
def _predictive_tails(
    model: RowModel, data: Data, key: PRNGKeyArray
) -> Float[Array, "rows 4 columns"]:
    def of_block(block: Block) -> Array:
        low, high = just_below(block.y), block.y
        if (ranges := block.censoring) is not None:
            low, high = jnp.where(ranges.low < ranges.high, ranges.low, low), ranges.high
        lower, upper = jax.vmap(_tails_to_judge_by(model, block, key))(jnp.stack([low, high]))
        return jnp.where(is_seen(block), jnp.concatenate([lower, upper]), jnp.nan)

    if isinstance(model.stack, FollowsGroups):  # In one block, each group has a draw of its own.
        return jnp.moveaxis(of_block(Block.of(data)), -1, 0)
    return over_rows(of_block, model, data)


def _tails_to_judge_by(
    model: RowModel, block: Block, key: PRNGKeyArray
) -> Callable[[Cells], tuple[Cells, Cells]]:
    if isinstance(stack := model.stack, FollowsGroups):
        log_weights, each = stack.tails_given_group(block, model.row_responsibilities(block), key)
        return lambda y: mixed_tails(log_weights, each(y))
    tails = mixed_tails_at if block.truncation is None else _truncated_tails_at
    return partial(tails, model, model.row_log_weights(block), block)


def over_rows(function: Callable[[Block], Array], model: RowModel, data: Data) -> Array:
    """Apply a function that gives `(..., rows)` block by block, and return `(rows, ...)`."""
    return map_rows(function, data, block_rows_for(model, data.header()))


def is_seen(block: Block) -> Array:
    """Mark the cells that hold a value. A step without one was given another's, and no weight."""
    return block.observed if block.positions is None else block.observed & (block.weights > 0)


def just_below(y: Array) -> Array:
    """Step down by a rounding error, which is enough to pass a jump of a distribution function."""
    return y - jnp.maximum(jnp.abs(y) * epsilon(y), 2 * jnp.finfo(y.dtype).tiny)


def mixed_tails_at(
    model: RowModel, log_weights: ByComponent, block: Block, y: Cells
) -> tuple[Cells, Cells]:
    """Give `log P(Y <= y)` and `log P(Y > y)`, for the covariates of a block."""
    return mixed_tails(log_weights, tails_at(model.stack, block, y))


def _truncated_tails_at(
    model: RowModel, log_weights: ByComponent, block: Block, y: Cells
) -> tuple[Cells, Cells]:
    assert block.truncation is not None
    ends = jnp.stack([block.truncation.low, y, block.truncation.high])
    tails = jax.vmap(partial(tails_at, model.stack, block))(ends)
    low, at, high = (take(tails, i) for i in range(3))
    inside = log_between(low, high)
    log_weights = log_weights + inside.sum(1)
    inside = jnp.where(inside > -jnp.inf, inside, 0)
    within = log_between(low, at) - inside, log_between(at, high) - inside
    return mixed_tails(log_weights - log_sum(log_weights), within)


def can_draw_truncated(data: Data) -> bool:
    """Say whether the data are one truncated column of independent rows, and no more than that."""
    others = data.censoring, data.groups, data.positions, data.labels
    return bool(data.truncation) and data.n_columns == 1 and all(own is None for own in others)


def draw_truncated(model: RowModel, key: PRNGKeyArray, data: Data) -> Data:
    """Draw each row within its limits by inversion, which unlike rejection works in a far tail."""
    block = Block.of(data)
    p = jax.random.uniform(key, block.y.shape, block.y.dtype, minval=epsilon(block.y))
    tails = partial(_truncated_tails_at, model, model.row_log_weights(block), block)
    return data.with_y(quantiles(tails, p).T)


def quantiles(tails: Callable[[Cells], tuple[Cells, Cells]], p: Cells) -> Cells:
    """Invert a distribution function, given as its two log-tails. It may have jumps and gaps."""
    is_lower, eps = jnp.less_equal(p, 0.5), epsilon(p)
    target = jnp.where(is_lower, jnp.log(p), jnp.log1p(-p))

    def excess(y: Cells) -> Cells:
        """Compare in the smaller tail, which holds the digits. This rises with `y`."""
        lower, upper = tails(y)
        return jnp.where(is_lower, lower - target, target - upper)

    def solve(_: Callable, y: Cells) -> Cells:
        # A probability that came from `cdf` at a jump must not be rounded past that jump.
        slack: Any = jnp.where(p < 1, eps**0.8 + jnp.where(is_lower, 0, eps / (1 - p)), 0)

        def reaches(y: Cells, slack: Array | float = 0) -> Array:
            lower, upper = tails(y)
            is_enough = (lower >= target - slack) & (lower > -jnp.inf)
            return jnp.where(is_lower, is_enough, upper <= target + slack)

        exact, early = jax.vmap(lambda own: _least_that(lambda y: reaches(y, own), y))(
            jnp.stack([jnp.zeros_like(slack), slack])
        )
        return jnp.where(early == jnp.round(early), early, exact)

    def divide(linear: Callable[[Cells], Cells], change: Cells) -> Cells:
        slope = linear(jnp.ones_like(change))
        is_smooth = (slope > 0) & jnp.isfinite(slope)
        return change * jnp.where(is_smooth, 1 / jnp.where(is_smooth, slope, 1), 0)

    y: Array = jax.lax.custom_root(excess, jnp.zeros_like(p), solve, divide)
    return jnp.where(jnp.abs(y) < _farthest(y), y, jnp.copysign(jnp.inf, y))


def _farthest(like: Array) -> float:
    """Give the value that stands for infinity. Its square, in any usual unit, is still finite."""
    return 2.0 ** (np.finfo(like.dtype).maxexp * 3 // 8)


def _least_that(is_enough: Callable[[Cells], Array], like: Cells) -> Cells:
    """Find the least float that passes a monotone test, by bisecting the floats in their order."""
    bits = 8 * like.dtype.itemsize
    whole = np.dtype(f"int{bits}")

    def as_float(rank: Array) -> Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(rank), like.dtype)
        return jnp.where(size < jnp.finfo(like.dtype).tiny, 0, jnp.where(rank < 0, -size, size))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        passes = is_enough(as_float(middle))
        return jnp.where(passes, low, middle), jnp.where(passes, middle, high)

    top = jnp.full(like.shape, np.array(_farthest(like), like.dtype).view(whole))
    y = as_float(jax.lax.fori_loop(0, bits + 1, halve, (-top, top))[1])
    return jnp.where(jnp.abs(y) < 1 / _farthest(like) ** 2.5, 0, y)
