"""The multinomial distribution: a row counts how often each category came up."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.closed_form import Proportions
from emjax.families.components import Components
from emjax.families.distribution import ByCell, HasTails
from emjax.families.support import Support, from_counts
from emjax.numerics.special import dot_logs, safe_log
from emjax.numerics.tails import binomial_tails
from emjax.parameters.constraints import Simplex
from emjax.parameters.dirichlet import check_shape
from emjax.parameters.parametrised import parameter
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow
from emjax.runtime.arguments import whole_number
from emjax.runtime.refusals import RefusalError


class CountVectors(Components):
    """Rows of counts by category, given their totals. `sample` needs the totals as `trials`."""

    is_discrete = True

    def log_arrangements(self, block: Block) -> ByRow:
        """Return the log of each row's multinomial coefficient."""
        return gammaln(block.y.sum(0) + 1) - gammaln(block.y + 1).sum(0)

    def proportions(self, block: Block, weights: ByRow) -> Float[Array, " columns"]:
        """Return each category's proportion of the weighted counts, kept above zero."""
        totals = block.y @ weights + 1e-6
        return totals / totals.sum()

    def usual_total(self) -> int | None:
        """Return the total to draw for a row that has none, if the family knows one."""
        return None

    def totals(self, block: Block) -> ByRow:
        """Give each row's total: its trials, or else its own sum, or else the usual total."""
        if block.trials is not None:
            return block.trials
        own = jnp.round(block.y.sum(0))
        return jnp.where(own > 0, own, self.usual_total() or 0)

    def draw_counts(self, key: PRNGKeyArray, row: Block, probabilities: Array) -> Array:
        """Draw multinomial counts that add up to the row's trials, or else to its own total."""
        trials = row.y.sum() if row.trials is None else row.trials
        if (usual := self.usual_total()) is not None:
            trials = jnp.where(jnp.isnan(trials), usual, trials)
        return jax.random.multinomial(key, trials.astype(float), probabilities.astype(float))

    def embed(self, block: Block, scales: Scales) -> Float[Array, "columns rows"]:
        return jnp.sqrt(block.y / jnp.maximum(block.y.sum(0), 1))

    def term_size(self, scales: Scales) -> Array:
        return 30 * (scales.centre + 2).sum()

    def uses(self) -> set[str]:
        return {"trials"}

    def bind(self, data: Data) -> Self:
        check_shape(self.prior, (data.n_columns,))
        if data.n_columns < 2:
            raise RefusalError(f"{self.describe()} needs a column of counts for each category")
        data.require_counts(self.describe())
        has_totals = data.trials is not None or self.usual_total() is not None
        if not has_totals and len(data.unseen_columns()) == data.n_columns:
            raise RefusalError(f"sampling {self.describe()} needs trials, the total of each row")
        if data.trials is not None:
            rule = "its row does not add up to its trials"
            data.require(lambda y: (y.sum(1) == np.asarray(data.trials))[:, None], rule)
        return self


def _read_total(total: object) -> int | None:
    return None if total is None else whole_number("n_trials", total, 0)


class Multinomial(Proportions, CountVectors, HasTails):
    """Counts by category, with any total in each row (Johnson, Kotz & Balakrishnan 1997).

    To `sample`, give the totals as `trials`, or one for all rows as `n_trials`.

    Args:
        probabilities: The chance of each category, shape `(k, columns)`; alone, `(columns,)`.
        n_trials: The total of a row that is drawn without `trials`. Data may have any totals.
        prior: A `Dirichlet`, or a log-prior as a function of the parameters.
        maximizer: The M-step where a prior leaves no closed form, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Multinomial(probabilities=[0.5, 0.5])
        >>> round(float(model.log_prob([[1, 3]])[0]), 3)
        -1.386
    """

    has_independent_columns = False

    probabilities: Float[Array, "*k columns"] = parameter(Simplex(), "column")
    n_trials: int | None = eqx.field(static=True, default=None, kw_only=True, converter=_read_total)

    def usual_total(self) -> int | None:
        return self.n_trials

    def log_densities(self, block: Block) -> ByComponent:
        return dot_logs(self.probabilities, block.y) + self.log_arrangements(block)

    def support(self, block: Block) -> Support:
        n_outside, ordered = from_counts(self.probabilities, block.y)
        kept = (self.probabilities > 0).astype(ordered.dtype)
        arrangements = gammaln(kept @ block.y + 1) - kept @ gammaln(block.y + 1)
        return Support(n_outside, ordered + arrangements)

    def statistics(self, block: Block, resp: ByComponent) -> Float[Array, "k columns"]:
        return resp @ block.y.T

    def cell_means(self, block: Block) -> ByCell:
        return self.probabilities[..., None] * self.totals(block)

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        chance = self.probabilities[..., None]
        trials = self.n_trials if block.trials is None else block.trials
        trials = self.totals(block) if trials is None else trials
        return binomial_tails(block.y, trials, safe_log(chance) - safe_log(1 - chance))

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        return {"probabilities": self.proportions(block, weights)}

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Float[Array, " columns"]:
        return self.draw_counts(key, row, self.probabilities)
