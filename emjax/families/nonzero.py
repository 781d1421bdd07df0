"""What lies beyond a hurdle: a stack of components, given that a cell is not zero."""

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
from emjax.numerics import positive_counts
from emjax.numerics.special import log_one_minus_exp, ratio, times_log
from emjax.numerics.tails import Tails, within
from emjax.parameters.prior import log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts, Labels, Rows
from emjax.runtime.trees import replace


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

        def penalty(family: Components) -> Array:
            return log_prior(family, rows.counts.dtype)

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
        return positive_counts.draw_positive(
            key, lambda key: Rest.draw(self, key, labels, block), chances, log_positive
        )


class TruncatedPoisson(ZeroTruncated):
    """Positive Poisson counts, whose mean is sufficient for the rate."""

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return Rest.statistics(self, block, resp)

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Components:
        if "rate" in fixed:
            return self.family
        mean = ratio(*statistics, otherwise=0)
        rate = jnp.where(mean > 0, positive_counts.poisson_rate(mean), self.family.rate)
        return self.family.updated({"rate": rate})

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        if "rate" in fixed:
            return []
        at_limit = self.family.rate <= positive_counts.least_rate(counts)
        message = "no count in {columns} is above 1, so rate is on a boundary"
        return [Flag(Status.CONVERGED, message, at_limit.any(-1), at_limit, {"rate": at_limit})]


def rest_of(family: Components) -> Rest:
    """Take a family as it is given that a cell is not zero."""
    if type(family) is Poisson and family.prior is None:
        return TruncatedPoisson(family)
    return ZeroTruncated(family) if family.is_discrete else Rest(family)
