"""Observations that a fit has made certain, which only a parameter at infinity can do."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emjax.data.blocks import Block
from emjax.data.inexact import Ranges
from emjax.data.responsibilities import Responsibilities
from emjax.families.distribution import ByCell, log_probabilities
from emjax.families.flags import Flag
from emjax.families.kernels import kernel_of
from emjax.families.status import Status
from emjax.parameters.prior import has_prior
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import ByComponent, Scalar
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import replace

if TYPE_CHECKING:
    from emjax.families.components import Components


def doubts(stack: "Components", block: Block, log_exact: ByCell | float = -jnp.inf) -> ByCell:
    """Give one minus each component's probability of what was observed in each cell.

    `log_exact` is the log-probability of a cell that is not censored.
    """
    log_chances = log_exact + jnp.zeros_like(block.y)[None]
    if (ranges := block.censoring) is not None:
        of_ranges = _log_chances_of(ranges, stack, block)
        log_chances = jnp.where(ranges.low < ranges.high, of_ranges, log_chances)
    if block.truncation is not None:
        log_chances -= log_probabilities(stack, block, block.truncation)
    return jnp.where(jnp.isnan(log_chances), 1, -jnp.expm1(jnp.minimum(log_chances, 0)))


def _log_chances_of(ranges: Ranges, stack: "Components", block: Block) -> ByCell:
    """Give the log-probability of each censored cell's range, given the rest of its row."""
    if len(block.y) == 1 or stack.has_independent_columns:
        return log_probabilities(stack, block, ranges)
    is_range, kernel = ranges.low < ranges.high, kernel_of(stack)
    low, high = jnp.where(is_range, -jnp.inf, ranges.low), jnp.where(is_range, jnp.inf, ranges.high)
    rest = replace(block, censoring=replace(ranges, low=low, high=high))
    return (kernel.log_densities(block) - kernel.log_densities(rest))[:, None]


def least_doubt(responsibilities: Responsibilities) -> Scalar:
    """Give the total doubt below which some rows bear on no estimate."""
    weight = responsibilities.scales.row_weight
    return max(1e-4, 1e4 * epsilon(weight)) * weight


def censoring_flags(stack: "Components", rows: Responsibilities, fixed: Fixed) -> list[Flag]:
    """Flag each component whose values in a column are all censored, and fitted with certainty."""
    if has_prior(stack) or set(stack.parameter_names()) <= fixed.at_least_partly_held:
        return []

    def totals(block: Block, resp: ByComponent) -> tuple[Array, Array]:
        is_censored = np.array(block.censoring.columns if block.censoring else False)
        seen = resp[:, None] * block.seen * is_censored[..., None]
        return seen.sum(-1), (seen * doubts(stack, block)).sum(-1)

    (seen, doubt), least = rows.sum(totals), least_doubt(rows)
    columns = (doubt < least) & (seen > 100 * least)
    message = (
        "every value of {columns} is censored, so the parameters for it have no finite estimate"
    )
    return [Flag(Status.CONVERGED, message, columns.any(-1), columns)]
