"""What a family can say of each column alone: its mean, tails, ranges and marginal.

A family with `HasTails` gives both tails of each cell in logs. `cdf`, `quantile`, censoring and
truncation are all built on those.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.inexact import Ranges
from emjax.numerics.special import log_one_minus_exp, log_sum, times_log
from emjax.numerics.tails import Tails, within
from emjax.runtime.aliases import ByComponent
from emjax.runtime.trees import Module, replace, take

if TYPE_CHECKING:
    from emjax.families.components import Components

ByCell = Float[Array, "k columns #rows"]
Row = Float[Array, " columns"]
Positions = tuple[int, ...]


class HasTails(Module):
    """A family whose columns each have a distribution function."""

    has_independent_columns: ClassVar[bool] = True
    """Whether a component's columns are independent, so that their tails multiply."""

    @abstractmethod
    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        """Give `log P(Y <= y)` and `log P(Y > y)` for each cell, by its column's own distribution.

        `y` may be any finite number, in the support or not. Each result keeps its digits far into
        its tail, and has finite first and second derivatives by the parameters where it is finite.
        """

    def censored_log_densities(
        self, block: Block, ranges: Ranges, exact: Callable[[Block], ByComponent]
    ) -> ByComponent:
        """Give each censored cell the probability of its range, and the others their density."""
        is_range = jnp.less(ranges.low, ranges.high)
        of_ranges = log_probabilities(self, block, ranges).sum(1)
        if len(block.y) == 1:
            return jnp.asarray(jnp.where(is_range, of_ranges, exact(block)))
        y = jnp.where(is_range, jnp.nan, block.y)
        return of_ranges + exact(replace(block, y=y, has_missing=True, has_one_pattern=False))


class FollowsGroups(HasTails):
    """A family in which a group's other rows say more of a row than which component it is in."""

    @abstractmethod
    def fitted_values(self, block: Block) -> ByComponent:
        """Compute each row's expected response under each component, given its group's rows."""

    @abstractmethod
    def tails_given_group(
        self, block: Block, posterior: ByComponent, key: PRNGKeyArray
    ) -> tuple[ByComponent, Callable[[Array], Tails]]:
        """Give log mixing weights, and the components' tails as a function of `y`, for residuals.

        They allow for each row's group, in a way that leaves the probability of `y` uniform.
        `posterior` has the responsibilities, given the whole group.
        """


def means_of(stack: "Components", block: Block) -> ByCell:
    """Give each component's mean of each cell. Raise if the family has none."""
    return _in_full(stack.cell_means(block), block)


def tails_of(stack: Any, block: Block) -> tuple[ByCell, ByCell]:
    """Give each component's two log-tails of each cell. Raise if the family has none."""
    if not isinstance(stack, HasTails):
        raise TypeError(f"{stack.describe()} has no distribution function")
    if block.truncation and len(block.y) > 1 and not stack.has_independent_columns:
        raise TypeError(
            f"truncating one column of {stack.describe()} changes the distribution of the others, "
            "which then has no closed form"
        )
    lower, upper = stack.log_tails(block)
    return _in_full(lower, block), _in_full(upper, block)


def _in_full(cells: Array, block: Block) -> Array:
    return jnp.broadcast_to(cells, (len(cells), *block.y.shape))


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


def marginal_of(family: "Components", columns: Positions, n_columns: int) -> "Components":
    """Give the family of some of its `n_columns` columns. Raise if it has no such form."""
    if columns == tuple(range(n_columns)):
        return family
    return replace(family, prior=None).of_columns(columns)  # A prior is for all the columns.


def conditional_of(
    family: "Components", columns: Positions, given: Positions, row: Row
) -> "Components":
    """Give the family of some columns, when the `given` ones are as in `row`."""
    return replace(family, prior=None).given_columns(columns, given, row) if given else family


def mixed_means(log_weights: ByComponent, means: ByCell) -> Float[Array, "columns rows"]:
    """Average the components' means. One that is infinite counts only if it has weight."""
    return times_log(jnp.exp(log_weights)[:, None], means).sum(0)


def mixed_tails(log_weights: ByComponent, tails: tuple[ByCell, ByCell]) -> tuple[Array, Array]:
    """Give the two log-tails of a mixture, from those of its components."""
    lower, upper = (log_sum(log_weights[:, None] + tail) for tail in tails)
    # The larger tail's log is near zero, and only the smaller tail holds its digits.
    is_lower = lower < upper
    other = log_one_minus_exp(jnp.where(is_lower, lower, upper))
    return jnp.where(is_lower, lower, other), jnp.where(is_lower, other, upper)
