"""The Poisson distribution."""

from typing import Self

import jax
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.columnwise import Cells, MeanMatched
from emjax.families.counts import CountColumns, GammaPrior
from emjax.families.distribution import ByCell, HasTails
from emjax.numerics.special import ratio, safe_log, times_log
from emjax.numerics.tails import poisson_tails
from emjax.parameters.constraints import NonNegative
from emjax.parameters.parametrised import parameter
from emjax.parameters.prior import with_conjugate_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts


class Poisson(MeanMatched, CountColumns, HasTails):
    """Independent Poisson counts (Johnson, Kemp & Kotz 2005).

    A count `y` has probability `rate**y * exp(-rate) / y!`.

    Args:
        rate: The mean of each column, shape `(k, columns)`; alone, `(columns,)`.
        prior: A `GammaPrior`, or a log-prior as a function of the parameters.
        maximizer: The M-step where a prior leaves no closed form, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Poisson(rate=3.0)
        >>> round(float(model.log_prob([2])[0]), 3)
        -1.496
    """

    rate: Cells = parameter(NonNegative(), "column")

    def log_density(self, y: Array) -> Array:
        """Return `y log(rate) - rate - log(y!)` for each cell."""
        return times_log(y, safe_log(self.rate)) - self.rate - gammaln(y + 1)

    def statistics(self, block: Block, resp: ByComponent) -> tuple[Cells, Cells]:
        """E-step: count each component's expected events, and its expected rows."""
        events = resp @ block.filled(0).T
        rows = resp @ block.seen.T
        return events, rows

    def estimate(self, statistics: tuple[Cells, Cells], scales: Scales) -> dict[str, Cells]:
        """M-step: divide the events by the rows. An empty component keeps its rate."""
        events, rows = self.with_prior(*statistics)
        return {"rate": ratio(events, rows, otherwise=self.rate)}

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        return poisson_tails(block.y, safe_log(self.rate)[..., None])

    def expected(self) -> Cells:
        return self.rate

    def simulate(self, key: PRNGKeyArray) -> Cells:
        return jax.random.poisson(key, self.rate)

    # The conjugate prior

    def with_prior(self, events: Cells, rows: Cells) -> tuple[Cells, Cells]:
        """Add the imaginary events and rows of any `GammaPrior` to the real ones."""
        if not isinstance(self.prior, GammaPrior):
            return events, rows
        return events + self.prior.shape - 1, rows + self.prior.rate

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        weak = GammaPrior(shape=scales.std**0, rate=1 / (scales.centre + scales.std))
        return with_conjugate_prior(self, weak)

    def draw_stack(self, key: PRNGKeyArray, sums: PyTree, counts: Counts, fixed: Fixed) -> Self:
        events, rows = self.with_prior(*sums)
        drawn = jax.random.gamma(key, events + 1, dtype=events.dtype) / rows
        return self if "rate" in fixed else self.updated({"rate": drawn})
