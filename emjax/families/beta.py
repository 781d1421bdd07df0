"""The beta distribution."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.closed_form import ClosedForm
from emjax.families.columnwise import Cells, Columnwise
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


class Beta(ClosedForm, Columnwise, HasTails):
    """Independent proportions, strictly between 0 and 1 (Johnson, Kotz & Balakrishnan 1995).

    The density is proportional to `y**(alpha - 1) * (1 - y)**(beta - 1)`.

    Args:
        alpha: SciPy's `a`, shape `(k, columns)`; alone, `(columns,)`.
        beta: SciPy's `b`, with the axes of `alpha`. The mean is `alpha / (alpha + beta)`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The M-step under a prior or with one parameter fixed, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Beta(alpha=2.0, beta=2.0)
        >>> round(float(model.log_prob([0.5])[0]), 3)
        0.405
    """

    filler = 0.5

    alpha: Cells = parameter(Positive(), "column")
    beta: Cells = parameter(Positive(), "column")

    def _pair(self) -> Float[Array, "*k columns 2"]:
        return jnp.stack([self.alpha, self.beta], -1)

    def log_density(self, y: Array) -> Array:
        kernel = (self.alpha - 1) * jnp.log(y) + (self.beta - 1) * jnp.log1p(-y)
        return kernel + shares.log_normaliser(self._pair())

    def statistics(self, block: Block, resp: ByComponent) -> tuple[Array, Cells]:
        """E-step: add up `log(y)` and `log(1 - y)`, and count the cells."""
        y = block.filled(0.5)
        sums = [resp @ (block.seen * logs).T for logs in (jnp.log(y), jnp.log1p(-y))]
        return jnp.stack(sums, -1), resp @ block.seen.T

    def estimate(self, statistics: tuple[Array, Cells], scales: Scales) -> dict[str, Cells]:
        """M-step: match the expected logs to their means. A column with no cells is kept."""
        mean_logs = ratio(*statistics, otherwise=0)
        is_seen = mean_logs.any(-1, keepdims=True)
        pair = jnp.where(is_seen, shares.estimate(jnp.where(is_seen, mean_logs, -1)), self._pair())
        return {"alpha": pair[..., 0], "beta": pair[..., 1]}

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Cells]:
        pair = shares.estimate(ratio(*self.statistics(block, weights), otherwise=-1))
        return {"alpha": pair[..., 0], "beta": pair[..., 1]}

    def straighten(self, y: Array) -> Array:
        return jnp.arcsin(jnp.sqrt(y))

    def expected(self) -> Cells:
        return self.alpha / (self.alpha + self.beta)

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        return beta_tails(block.filled(0.5), self.alpha[..., None], self.beta[..., None])

    def simulate(self, key: PRNGKeyArray) -> Cells:
        limits = jnp.finfo(self.alpha.dtype)
        drawn = jax.random.beta(key, self.alpha, self.beta, dtype=self.alpha.dtype)
        return jnp.clip(drawn, limits.tiny, 1 - limits.epsneg)

    def locations(self) -> Float[Array, " k"]:
        return self.expected()[:, 0]

    def widths(self) -> dict[str, Array]:
        return {"alpha": (self.alpha + self.beta + 1) ** -0.5}

    def term_size(self, scales: Scales) -> Array:
        return (50 + 4 * shares.cancelling_size(self._pair())).sum(-1)

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        flags = super().component_flags(counts, scales, fixed)
        if {"alpha", "beta"} & set(fixed):
            return flags
        columns, message = shares.is_collapsed(self._pair()), "there is no spread in {columns}"
        entries = self.entries_of(columns.any(-1))
        return [*flags, Flag(Status.COLLAPSED, message, columns.any(-1), columns, entries)]

    def bind(self, data: Data) -> Self:
        rule = f"{self.describe()} needs values strictly between 0 and 1"
        data.require(lambda y: y != 0, f"{rule}; for exact zeros, use Hurdle(Beta())")
        data.require(lambda y: (y >= np.finfo(y.dtype).tiny) & (y < 1), rule)
        return self
