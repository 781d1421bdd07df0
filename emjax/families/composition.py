"""The Dirichlet distribution of shares that sum to one."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.closed_form import ClosedForm
from emjax.families.distribution import ByCell, HasTails
from emjax.families.flags import Flag
from emjax.families.status import Status
from emjax.numerics import shares
from emjax.numerics.special import ratio
from emjax.numerics.tails import beta_tails
from emjax.parameters.constraints import Positive
from emjax.parameters.parametrised import parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

_TOLERANCE = 1e-4


class Composition(ClosedForm, HasTails):
    """Rows of positive shares that sum to 1, with a Dirichlet distribution (Minka 2000).

    Args:
        concentration: Shape `(k, columns)`; alone, `(columns,)`. The expected shares are in
            proportion to it, and the greater its total, the less they vary.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The M-step under a prior, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Composition(concentration=[1.0, 1.0, 1.0])
        >>> round(float(model.log_prob([[0.2, 0.3, 0.5]])[0]), 3)
        0.693
    """

    has_independent_columns = False

    concentration: Float[Array, "*k columns"] = parameter(Positive(), "column")

    def log_densities(self, block: Block) -> ByComponent:
        kernel = (self.concentration - 1) @ shares.log_shares(block.y, 0)
        return kernel + shares.log_normaliser(self.concentration)[:, None]

    def statistics(self, block: Block, resp: ByComponent) -> tuple[Array, Counts]:
        """E-step: add up the logs of the shares, and count the rows."""
        return resp @ shares.log_shares(block.y, 0).T, resp.sum(-1)

    def estimate(self, statistics: tuple[Array, Counts], scales: Scales) -> dict[str, Array]:
        """M-step: match the expected logs to their means. An empty component is kept."""
        mean_logs = ratio(*statistics, otherwise=0)
        is_seen = mean_logs.any(-1, keepdims=True)
        found = shares.estimate(jnp.where(is_seen, mean_logs, -len(scales.centre)))
        return {"concentration": jnp.where(is_seen, found, self.concentration)}

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        return {"concentration": shares.estimate(shares.log_shares(block.y, 0) @ weights)}

    def embed(self, block: Block, scales: Scales) -> Float[Array, "columns rows"]:
        return jnp.sqrt(block.y)  # Under a Dirichlet, the roots all vary about equally.

    def cell_means(self, block: Block) -> ByCell:
        return jnp.exp(shares.log_shares(self.concentration))[..., None]

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        alpha = self.concentration[..., None]
        return beta_tails(block.y, alpha, alpha * jnp.expm1(-shares.log_shares(alpha, 1)))

    def simulate(self, key: PRNGKeyArray) -> Float[Array, " columns"]:
        drawn = jax.random.dirichlet(key, self.concentration, dtype=self.concentration.dtype)
        return jnp.maximum(drawn, jnp.finfo(drawn.dtype).tiny)

    def locations(self) -> Float[Array, " k"]:
        return self.concentration[:, 0] / self.concentration.sum(-1)

    def widths(self) -> dict[str, Array]:
        return {"concentration": (self.concentration.sum(-1) + 1) ** -0.5}

    def term_size(self, scales: Scales) -> Array:
        return 30 * len(scales.centre) + 4 * shares.cancelling_size(self.concentration)

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        if "concentration" in fixed:
            return []
        collapsed = shares.is_collapsed(self.concentration)
        entries = self.entries_of(collapsed)
        collapse = Flag(Status.COLLAPSED, "the shares do not vary", collapsed, entries=entries)
        return [*super().component_flags(counts, scales, fixed), collapse]

    def bind(self, data: Data) -> Self:
        name = self.describe()
        if data.n_columns < 2:
            raise RefusalError(f"{name} needs a column for each share; for one share, use Beta()")
        advice = "merge that column with another, or put a small share in place of each 0"
        data.require(lambda y: y != 0, f"{name} has no density at a share of exactly 0: {advice}")
        data.require(lambda y: y >= np.finfo(y.dtype).tiny, f"{name} needs positive shares")
        if not is_traced(data):
            totals = np.asarray(data.y).sum(1)
            if (rows := np.flatnonzero(np.abs(totals - 1) > _TOLERANCE)).size:
                raise RefusalError(
                    f"row {rows[0]} of y sums to {totals[rows[0]]:g}, but {name} needs shares "
                    "that sum to 1; divide each row by its sum"
                )
        return self
