"""What a family can say of each column alone: its mean, its tails and its marginal."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.families.abilities import Discrete
from emjax.numerics.special import log_one_minus_exp, safe_log, times_log
from emjax.runtime.aliases import ByComponent
from emjax.runtime.trees import Module, replace

ByCell = Float[Array, "k columns #rows"]
Positions = tuple[int, ...]


class HasMeans(Module):
    """A family whose columns have expected values."""

    @abstractmethod
    def cell_means(self, block: Block) -> ByCell:
        """Give each component's mean of each column, for the rows' covariates and trials."""


class HasTails(Module):
    """A family whose columns each have a distribution function."""

    @abstractmethod
    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        """Give `log P(Y <= y)` and `log P(Y > y)` for each cell, by its column's own distribution.

        `y` may be any finite number, in the support or not. Each result keeps its digits far into
        its tail, and has finite first and second derivatives by the parameters where it is finite.
        """

    def has_whole_values(self) -> bool:
        """Say whether the distribution function jumps at whole numbers, and is flat between."""
        return isinstance(self, Discrete)

    def has_independent_columns(self) -> bool:
        """Say whether a component's columns are independent, so that their tails multiply."""
        return True


class HasMarginals(Module):
    """A family that gives the distribution of some of its columns.

    Both methods index only the last axes of the parameters, so they serve a stack of any depth.
    """

    @abstractmethod
    def of_columns(self, columns: Positions) -> Any:
        """Give the family of these columns, in this order."""

    def given_columns(self, columns: Positions, given: Positions, row: Any) -> Any:
        """Give the family of `columns` when the `given` ones are as in `row`, which has them all.

        This default is for independent columns.
        """
        return self.of_columns(columns)


def means_of(stack: Any, block: Block) -> ByCell:
    """Give each component's mean of each cell. Raise if the family has none."""
    if not isinstance(stack, HasMeans):
        raise TypeError(f"{stack.describe()} gives no expected values")
    return _in_full(stack.cell_means(block), block)


def tails_of(stack: Any, block: Block) -> tuple[ByCell, ByCell]:
    """Give each component's two log-tails of each cell. Raise if the family has none."""
    if not isinstance(stack, HasTails):
        raise TypeError(f"{stack.describe()} has no distribution function")
    if block.truncation and len(block.y) > 1 and not stack.has_independent_columns():
        raise TypeError(
            f"truncating one column of {stack.describe()} changes the distribution of the others, "
            "which then has no closed form"
        )
    lower, upper = stack.log_tails(block)
    return _in_full(lower, block), _in_full(upper, block)


def _in_full(cells: Array, block: Block) -> Array:
    return jnp.broadcast_to(cells, (len(cells), *block.y.shape))


def marginal_of(family: Any, columns: Positions, n_columns: int) -> Any:
    """Give the family of some of its `n_columns` columns. Raise if it has no such form."""
    if columns == tuple(range(n_columns)):
        return family
    return _having_marginals(family).of_columns(columns)


def conditional_of(family: Any, columns: Positions, given: Positions, row: Any) -> Any:
    """Give the family of some columns, when the `given` ones are as in `row`."""
    return _having_marginals(family).given_columns(columns, given, row) if given else family


def _having_marginals(family: Any) -> Any:
    if not isinstance(family, HasMarginals):
        raise TypeError(f"{family.describe()} gives no distribution of only some of its columns")
    return replace(family, prior=None)  # It was for the parameters of all the columns.


def log_sum(logs: Array) -> Array:
    """Add along the first axis, in logs. Where the sum is zero, so are its derivatives."""
    peak = jax.lax.stop_gradient(logs.max(0))
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    return safe_log(jnp.exp(logs - peak).sum(0)) + peak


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
