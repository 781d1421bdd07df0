"""What lies beyond a hurdle: a stack of components, given that a cell is not zero.

A continuous family sees the zeros as missing cells, so its own statistics and M-step serve. A
family of counts is truncated at zero instead.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.inexact import Ranges
from emjax.data.responsibilities import Responsibilities
from emjax.families.columnwise import Columnwise
from emjax.families.components import Components
from emjax.families.distribution import ByCell, tails_of
from emjax.families.flags import Flag
from emjax.families.poisson import Poisson
from emjax.families.status import Status
from emjax.numerics.special import log_one_minus_exp, ratio, times_log
from emjax.numerics.tails import Tails, within
from emjax.parameters.prior import log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts, Labels, Rows
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import replace

_RARE = 0.1
_NEWTON_STEPS = 6


class Rest:
    """A continuous family, columnwise or a regression, which simply never sees the zeros."""

    def __init__(self, family: Components):
        self.family, self.is_columnwise = family, isinstance(family, Columnwise)

    def without_zeros(self, block: Block, resp: Array) -> tuple[Block, Array]:
        """Make each zero a missing cell; or for a regression, a row of no weight."""
        is_zero = block.y == 0
        if self.is_columnwise:
            y = jnp.where(is_zero, jnp.nan, block.y)
            return replace(block, y=y, has_missing=True, has_one_pattern=False), resp
        y, weights = jnp.where(is_zero, 1, block.y), jnp.where(is_zero[0], 0, block.weights)
        return replace(block, y=y, weights=weights, is_masked=False), jnp.where(is_zero[0], 0, resp)

    def as_rows(self, block: Block, resp: Array) -> tuple[Block, Array]:
        """Restate rows so that the family alone has the likelihood that it has here."""
        return self.without_zeros(block, resp)

    def plain_log_densities(self, block: Block) -> ByCell:
        """Give the family's own log-density of each cell."""
        if not self.is_columnwise:
            return self.family.log_densities(block)[:, None]

        def of_column(values: dict[str, Array], y: Array) -> ByComponent:
            column = self.family.updated({name: value[:, None] for name, value in values.items()})
            return column.log_densities(replace(block, y=y[None]))

        return jax.vmap(of_column, (1, 0), 1)(self.family.parameters(), block.y)

    def log_densities(self, block: Block) -> ByCell:
        """Give each cell's log-density, given that it is not zero. A zero's is to be ignored."""
        return self.plain_log_densities(self.without_zeros(block, block.weights)[0])

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        """Add up what a closed-form M-step needs, over the cells that are not zero."""
        return self.family.statistics(*self.without_zeros(block, resp))

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Components:
        """Make the family's M-step."""
        return self.family.maximize(statistics, rows.through(self.without_zeros), fixed)

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        """Report the irregularities that the parameters show."""
        return self.family.component_flags(counts, scales, fixed)

    def means(self, block: Block) -> ByCell:
        """Give each cell's mean."""
        return self.family.cell_means(block)

    def log_tails(self, block: Block) -> Tails:
        """Give the logs of each cell's two tails."""
        return tails_of(self.family, block)

    def draw(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        """Draw one row from each of the labelled components."""
        return self.family.draw_components(key, labels, block).astype(block.y.dtype)


class ZeroTruncated(Rest):
    """A family of counts, whose other probabilities are scaled up to take the place of zero's."""

    def as_rows(self, block: Block, resp: Array) -> tuple[Block, Array]:
        zeros = jnp.zeros_like(block.y)
        ranges = block.truncation or Ranges((True,) * len(zeros), zeros, zeros + jnp.inf, True)
        ranges = replace(ranges, low=jnp.maximum(ranges.low, 0))
        return self.without_zeros(replace(block, truncation=ranges), resp)

    def _log_chances(self, block: Block) -> tuple[ByCell, ByCell]:
        """Give the family's log-probabilities of a zero, and of a positive count."""
        if self.is_columnwise and block.trials is None:  # They are then the same for every row.
            block = Block(block.y[:, :1], block.weights[:1])
        zero = self.plain_log_densities(replace(block, y=jnp.zeros_like(block.y)))
        # Where zero is certain a positive count stays impossible, and does not become NaN.
        zero = jnp.minimum(zero, -(float(jnp.finfo(zero.dtype).tiny) ** 0.4))
        return zero, log_one_minus_exp(zero)

    def log_densities(self, block: Block) -> ByCell:
        return super().log_densities(block) - self._log_chances(block)[1]

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return None

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Components:
        k, d = len(rows.counts), len(rows.scales.centre)
        has_prior = self.family.prior is not None

        def term(family: Components, block: Block, resp: ByComponent) -> Array:
            weights = resp[:, None] * (block.filled(0) != 0)
            by_cell = times_log(weights, ZeroTruncated(family).log_densities(block)).sum(-1)
            return by_cell.sum() if has_prior else by_cell

        penalty = partial(log_prior, dtype=rows.counts.dtype)
        problems, extra = (1, penalty) if has_prior else (k * d, None)
        objective = rows.objective(term, fixed, problems, extra)
        return self.family.maximizer.ascend(self.family, objective)

    def means(self, block: Block) -> ByCell:
        return super().means(block) * jnp.exp(-self._log_chances(block)[1])

    def log_tails(self, block: Block) -> Tails:
        (lower, upper), (zero, positive) = super().log_tails(block), self._log_chances(block)
        is_below, upper = block.y < 1, upper - positive
        # Subtract whichever is the smaller: the other tail from 1, or zero's chance from this one.
        is_high = ~is_below & (upper < -1)
        is_low = ~is_below & ~is_high
        taken = jnp.where(is_high, upper, jnp.where(is_low, zero - lower, -1))
        lower = log_one_minus_exp(taken) + jnp.where(is_low, lower - positive, 0)
        return within((lower, upper), is_below)

    def draw(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        block = replace(block, has_missing=False)

        def of_labels(cells: ByCell) -> Float[Array, "n d"]:
            cells = jnp.broadcast_to(cells, (len(cells), *block.y.shape))
            return cells[labels, :, jnp.arange(len(labels))].astype(block.y.dtype)

        def chances(count: Array) -> Float[Array, "n d"]:
            at_count = replace(block, y=jnp.full_like(block.y, count))
            return jnp.exp(of_labels(self.log_densities(at_count)))

        log_positive = of_labels(self._log_chances(block)[1])
        is_rare, (redraw_key, uniform_key) = ~(jnp.exp(log_positive) > _RARE), jax.random.split(key)

        def redraw(state: tuple) -> tuple:
            key, own = jax.random.split(state[0])
            return key, jnp.where(state[1] == 0, Rest.draw(self, own, labels, block), state[1])

        first = redraw_key, is_rare.astype(block.y.dtype)
        common = jax.lax.while_loop(lambda state: (state[1] == 0).any(), redraw, first)[1]
        # Redrawing could take for ever where a count is rare, so invert the distribution function.
        shares = 1 - jax.random.uniform(uniform_key, is_rare.shape, block.y.dtype)
        return jnp.where(is_rare, _quantiles(jnp.where(is_rare, shares, 0), chances), common)


class TruncatedPoisson(ZeroTruncated):
    """Positive Poisson counts, whose mean is sufficient for the rate."""

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return Rest.statistics(self, block, resp)

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Components:
        if "rate" in fixed:
            return self.family
        mean = ratio(*statistics, otherwise=0)
        rate = jnp.where(mean > 0, _poisson_rate(mean), self.family.rate)
        return self.family.updated({"rate": rate})

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        if "rate" in fixed:
            return []
        at_limit = self.family.rate <= _least_rate(counts)
        message = "no count in {columns} is above 1, so rate is on a boundary"
        return [Flag(Status.CONVERGED, message, at_limit.any(-1), at_limit, {"rate": at_limit})]


def rest_of(family: Components) -> Rest:
    """Take a family as it is given that a cell is not zero."""
    if type(family) is Poisson and family.prior is None:
        return TruncatedPoisson(family)
    return ZeroTruncated(family) if family.is_discrete else Rest(family)


def _least_rate(like: Array) -> float:
    """Give the rate that stands for 0, where a Poisson's only positive count is 1."""
    return epsilon(like) ** 0.5


def _poisson_rate(mean: Array) -> Array:
    """Find the rate of the Poisson distribution whose positive counts have this mean."""

    def improve(_: int, rate: Array) -> Array:
        fitted = rate / -jnp.expm1(-rate)
        slope = jnp.clip(fitted * (1 + rate - fitted) / rate, 0.5, 1)
        return jnp.maximum(rate - (fitted - mean) / slope, _least_rate(mean))

    # The mean is convex in the rate, so from above Newton's steps never overshoot.
    first = jnp.maximum(jnp.minimum(mean, 2 * (mean - 1)), _least_rate(mean))
    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, first)


def _quantiles(shares: Array, chances: Callable[[Array], Array]) -> Array:
    """Count up from 1, until the `chances` of the counts so far reach each cell's share."""

    def climb(state: tuple) -> tuple:
        count, found, left = state
        chance = chances(count)
        rest = jnp.where(chance > epsilon(left) ** 1.5, left - chance, 0)
        return count + 1, jnp.where(left > 0, count, found), rest

    first = jnp.ones((), shares.dtype), jnp.zeros_like(shares), shares
    return jax.lax.while_loop(lambda state: (state[2] > 0).any(), climb, first)[1]
