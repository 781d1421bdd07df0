"""The binomial distribution, with its own number of trials in each row, and Bernoulli's."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.columnwise import Cells, MeanMatched
from emjax.families.distribution import ByCell, HasTails
from emjax.families.support import Support, from_counts
from emjax.families.text import TakesText, TextLevels, require_two_levels, two_levels
from emjax.numerics.special import dot_logs, ratio, safe_log
from emjax.numerics.tails import binomial_tails
from emjax.parameters import dirichlet
from emjax.parameters.constraints import Probability
from emjax.parameters.parametrised import Layout, parameter
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Scalar


def log_choose(trials: Array, successes: Array) -> Array:
    """Return the log of the binomial coefficient."""
    return gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)


def require_successes(data: Data, owner: str) -> None:
    """Raise unless each cell is a count no greater than its trials, or than 1 without them."""
    data.require_counts(owner)
    data.require_whole_trials()
    if data.trials is None:
        data.require(lambda y: y <= 1, f"{owner} needs 0 or 1, unless Data has trials")
    else:
        data.require(lambda y: y <= np.asarray(data.trials)[:, None], "that exceeds its trials")


def draw_successes(key: PRNGKeyArray, trials: Array | None, probability: Array) -> Array:
    """Draw binomial counts, or Bernoulli outcomes if there are no trials."""
    if trials is None:
        return jax.random.bernoulli(key, probability)
    # JAX's sampler mixes precisions unless it is given the widest.
    return jax.random.binomial(key, trials.astype(float), probability.astype(float))


class Binomial(MeanMatched, dirichlet.DirichletHolder, HasTails):
    """Independent counts of successes out of `Data(y, trials=...)` (Rennie 2004).

    Args:
        probability: The chance of a success, shape `(k, columns)`; alone, `(columns,)`.
        prior: A `Dirichlet` for the chances of failure and success, in that order; or a log-prior
            as a function of the parameters.
        maximizer: The M-step where a prior leaves no closed form, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Binomial(probability=0.5)
        >>> round(float(model.log_prob(em.Data([1], trials=[4]))[0]), 3)
        -1.386
    """

    is_discrete = True
    dirichlet_axes = 2

    probability: Cells = parameter(Probability(), "column")

    def _trials(self, block: Block) -> Float[Array, "columns rows"]:
        return block.seen * (1 if block.trials is None else block.trials)

    def _outcomes(self, block: Block) -> tuple[Array, Array]:
        """Return the chances and the counts of each column's successes, then of its failures."""
        successes = block.filled(0)
        chances = jnp.concatenate([self.probability, 1 - self.probability], axis=1)
        return chances, jnp.concatenate([successes, self._trials(block) - successes])

    def log_densities(self, block: Block) -> ByComponent:
        ordered = dot_logs(*self._outcomes(block))
        if block.trials is None:
            return ordered
        return ordered + log_choose(self._trials(block), block.filled(0)).sum(0)

    def support(self, block: Block) -> Support:
        n_outside, ordered = from_counts(*self._outcomes(block))
        if block.trials is None:
            return Support(n_outside, ordered)
        # Where the outcome is certain, a cell has one order or is left out.
        is_open = ((self.probability > 0) & (self.probability < 1)).astype(ordered.dtype)
        orders = is_open @ log_choose(self._trials(block), block.filled(0))
        return Support(n_outside, ordered + orders)

    def statistics(self, block: Block, resp: ByComponent) -> tuple[Cells, Cells]:
        # Summed apart, so that a column without failures gets a probability of exactly 1.
        successes = resp @ block.filled(0).T
        return successes, successes + resp @ (self._trials(block) - block.filled(0)).T

    def estimate(self, statistics: tuple[Cells, Cells], scales: Scales) -> dict[str, Cells]:
        successes, trials = statistics
        if isinstance(self.prior, dirichlet.Dirichlet):
            extra = dirichlet.pseudo_counts(self.prior) + jnp.zeros(2, trials.dtype)
            successes, trials = successes + extra[..., 1], trials + extra.sum(-1)
        return {"probability": jnp.minimum(ratio(successes, trials, self.probability), 1)}

    def dirichlet_log_density(self) -> Scalar:
        chances = jnp.stack([1 - self.probability, self.probability], axis=-1)
        return dirichlet.log_kernel(self.prior, chances)

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        chance = self.probability[..., None]
        trials = jnp.ones_like(block.weights) if block.trials is None else block.trials
        return binomial_tails(block.y, trials, safe_log(chance) - safe_log(1 - chance))

    def cell_means(self, block: Block) -> ByCell:
        return self.probability[..., None] * (1 if block.trials is None else block.trials)

    def expected(self) -> Cells:
        return self.probability

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Cells:
        return draw_successes(key, row.trials, self.probability)

    def embed(self, block: Block, scales: Scales) -> Float[Array, "columns rows"]:
        fractions = block.y if block.trials is None else block.y / jnp.maximum(block.trials, 1)
        return jnp.where(block.observed, fractions, 0.5)

    def term_size(self, scales: Scales) -> Array:
        return 30 * (scales.centre + 1).sum()

    def uses(self) -> set[str]:
        return {"trials"}

    def bind(self, data: Data) -> Self:
        require_successes(data, self.describe())
        dirichlet.check_shape(self.prior, (data.n_columns, 2))
        return self


class Bernoulli(Binomial, TakesText):
    """Independent yes-or-no items, coded 1 and 0 (Johnson, Kemp & Kotz 2005).

    In a column of text with two levels, the second is the 1.

    Args:
        probability: The chance of a 1, shape `(k, columns)`; alone, `(columns,)`.
        prior: A `Dirichlet` for the chances of failure and success, in that order; or a log-prior
            as a function of the parameters.
        maximizer: The M-step where a prior leaves no closed form, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Bernoulli(probability=[0.25, 0.5])
        >>> round(float(model.log_prob([[1, 0]])[0]), 3)
        -2.079
    """

    def uses(self) -> set[str]:
        return set()

    def text_levels(self, data: Data) -> TextLevels:
        return {column: two_levels(data, column) for column in range(data.n_columns)}

    def layout(self, header: Header) -> Layout:
        def name(c: int) -> str:
            return f"{header.y[c]}={header.level(c, 1)}" if header.levels_of(c) else header.y[c]

        return {"probability": (tuple(map(name, range(len(header.y)))),)}

    def bind(self, data: Data) -> Self:
        require_two_levels(data, self.describe())
        data.require(lambda y: (y == 0) | (y == 1), f"{self.describe()} needs 0 or 1")
        dirichlet.check_shape(self.prior, (data.n_columns, 2))
        return self
