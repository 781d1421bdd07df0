"""The multinomial distribution: a row counts how often each category came up."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.core.blocks import Block, ByRow, Profile
from emjax.core.constraints import Simplex
from emjax.core.data import Data
from emjax.core.dirichlet import (
    UNIFORM,
    Dirichlet,
    check_shape,
    draw_given,
    log_kernel,
    pseudo_counts,
)
from emjax.core.family import Family
from emjax.core.parameters import Fixed, parameter
from emjax.core.posterior import ByComponent, Counts, Posterior, Scalar, ratio
from emjax.core.prior import with_conjugate_prior
from emjax.core.special import dot_logs


class CountVectors(Family):
    """Rows of counts by category, given their totals. `sample` needs the totals as `trials`."""

    def log_arrangements(self, block: Block) -> ByRow:
        return gammaln(block.y.sum(0) + 1) - gammaln(block.y + 1).sum(0)

    def shares(self, block: Block, weights: ByRow) -> Float[Array, " columns"]:
        totals = block.y @ weights + 1e-6
        return totals / totals.sum()

    def draw_counts(self, key: PRNGKeyArray, row: Block, probabilities: Array) -> Array:
        trials = row.y.sum() if row.trials is None else row.trials
        return jax.random.multinomial(key, trials.astype(float), probabilities.astype(float))

    def embed(self, block: Block, profile: Profile) -> Float[Array, "columns rows"]:
        return jnp.sqrt(block.y / jnp.maximum(block.y.sum(0), 1))

    def term_size(self, profile: Profile) -> Array:
        return 30 * (profile.centre + 2).sum()

    def uses(self) -> set[str]:
        return {"trials"}

    def bound(self, data: Data) -> Self:
        if data.n_columns < 2:
            raise ValueError(f"{self.describe()} needs a column of counts for each category")
        data.require_counts(self.describe())
        if data.trials is None and len(data.unseen_columns()) == data.n_columns:
            raise ValueError(f"sampling {self.describe()} needs trials, the total of each row")
        if data.trials is not None:
            rule = "its row does not add up to its trials"
            data.require(lambda y: (y.sum(1) == np.asarray(data.trials))[:, None], rule)
        return self


class Multinomial(CountVectors):
    """Counts by category, with any total in each row. `probabilities` is `(k, columns)`."""

    probabilities: Float[Array, "*k columns"] = parameter(Simplex(), "column")

    def log_densities(self, block: Block) -> ByComponent:
        return dot_logs(self.probabilities, block.y) + self.log_arrangements(block)

    def statistics(self, block: Block, weights: ByComponent) -> Float[Array, "k columns"]:
        return weights @ block.y.T

    def has_cheap_steps(self) -> bool:
        return True

    def maximize(self, statistics: Array, posterior: Posterior, fixed: Fixed) -> Self:
        if "probabilities" in fixed:
            return self
        tallies = statistics + pseudo_counts(self.prior)
        return self.updated({"probabilities": ratio(tallies, tallies.sum(-1), self.probabilities)})

    def restated(self, statistics: Any, earlier: Any) -> Any:
        return statistics

    def for_posterior(self, data: Data, profile: Profile, fixed: Fixed) -> Self:
        return with_conjugate_prior(self, UNIFORM)

    def draw_stack(
        self, key: PRNGKeyArray, statistics: Array, counts: Counts, fixed: Fixed
    ) -> Self:
        tallies = statistics.reshape(self.probabilities.shape)
        drawn = draw_given(key, tallies, self.prior)
        return self if "probabilities" in fixed else self.updated({"probabilities": drawn})

    def takes_dirichlet(self, prior: Dirichlet) -> bool:
        return prior.concentration.ndim <= 1

    def dirichlet_log_density(self) -> Scalar:
        return log_kernel(self.prior, self.probabilities)

    def bound(self, data: Data) -> Self:
        check_shape(self.prior, (data.n_columns,))
        return super().bound(data)

    def guess(self, block: Block, weights: ByRow, profile: Profile) -> dict[str, Any]:
        return {"probabilities": self.shares(block, weights)}

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Float[Array, " columns"]:
        return self.draw_counts(key, row, self.probabilities)
