"""Dirichlet posteriors: of a family's probabilities, and of a mixture's weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.engine.variational.factor import Expected, Factor
from emjax.numerics.special import per_component
from emjax.parameters.dirichlet import Allowed
from emjax.runtime.aliases import Counts, Scalar


class Shares(NamedTuple):
    """The posterior of probabilities that sum to one along the last axis."""

    counts: Array
    prior: Array | float
    """The prior's concentration."""
    allowed: Allowed | Array = True
    """Which probabilities may be above zero."""

    def concentration(self) -> Array:
        """Give the posterior's concentration, with 0 where a probability is not allowed."""
        return (self.counts + self.prior) * self.allowed

    def mean(self) -> Array:
        """Give the expected probabilities."""
        concentration = self.concentration()
        return concentration / concentration.sum(-1, keepdims=True)

    def expected_logs(self) -> Array:
        """Give the expected logarithms of the probabilities."""
        both = digamma(self._with_total())
        return jnp.where(self.allowed, both[..., :-1] - both[..., -1:], -jnp.inf)

    def log_normaliser(self) -> Array:
        """Compute the log of the multivariate beta function of the concentration."""
        both = gammaln(self._with_total())
        return both[..., :-1].sum(-1) - both[..., -1]

    def divergence(self) -> Scalar:
        """Compute the Kullback-Leibler divergence from the prior."""
        pair = self._replace(counts=jnp.stack([jnp.zeros_like(self.counts), self.counts]))
        before, after = pair.log_normaliser()
        logs = jnp.where(self.allowed, self.expected_logs(), 0)
        return ((self.counts * logs).sum(-1) + before - after).sum()

    def _with_total(self) -> Array:
        """Append the total, since each call of a special function is slow to compile."""
        own = self.concentration()
        return jnp.concatenate([jnp.where(self.allowed, own, 1), own.sum(-1, keepdims=True)], -1)


class Sticks:
    """The posterior of a Dirichlet process's first weights (Blei & Jordan 2006).

    The sticks beyond these keep their prior, so the bound is one on the whole process. The
    components take the sticks in order of size, where the bound is highest (Kurihara, Welling &
    Teh 2007). So it does not depend on how they are numbered.
    """

    def __init__(self, counts: Counts, concentration: Scalar):
        numbers = jnp.arange(len(counts))
        is_tied = (counts[:, None] == counts) & (numbers[:, None] > numbers)
        self.follows = ((counts[:, None] < counts) | is_tied).astype(counts.dtype)
        """Whether the row's component has a later stick than the column's."""
        prior = jnp.stack([jnp.ones_like(concentration), concentration])
        self.breaks = Shares(jnp.stack([counts, counts @ self.follows], -1), prior)

    def mean(self) -> Counts:
        """Give the expected weights, scaled to sum to one."""
        taken, left = jnp.log(self.breaks.mean()).T
        weights = jnp.exp(taken + self.follows @ left)
        return weights / weights.sum()

    def expected_logs(self) -> Counts:
        """Give the expected logarithms of the weights."""
        taken, left = self.breaks.expected_logs().T
        return taken + self.follows @ left

    def divergence(self) -> Scalar:
        """Compute the Kullback-Leibler divergence from the prior."""
        return self.breaks.divergence()


class _Probabilities(Factor):
    def shares(self, sums: Array) -> Shares:
        """Give the posterior, under a uniform prior if there is no other."""
        prior = 1.0 if self.family.prior is None else self.family.prior.concentration
        return Shares(sums, prior, self.allowed())

    def allowed(self) -> Allowed:
        """Mark the probabilities that may be above zero."""
        return True

    def divergence(self, sums: Array) -> Scalar:
        return self.shares(sums).divergence()

    def log_evidence(self, sums: Array) -> Float[Array, " k"]:
        return self.shares(sums).log_normaliser().reshape(len(sums), -1).sum(-1)

    def noise(self, sums: Array) -> Array:
        return jnp.sqrt(sums + 1)


class CategoricalFactor(_Probabilities):
    """The posterior of the probabilities of each column's levels."""

    def allowed(self) -> Allowed:
        return self.family.allowed()

    def imagined(self, counts: Counts) -> Array:
        return per_component(counts, self.family.probabilities) * self.family.probabilities

    def observed(self, statistics: Array, before: Array) -> Array:
        return statistics.reshape(self.family.probabilities.shape)

    def means(self, sums: Array) -> dict[str, Array]:
        return {"probabilities": self.shares(sums).mean()}

    def expected(self, sums: Array) -> Expected:
        geometric_means = jnp.exp(self.shares(sums).expected_logs())
        return self.family.updated({"probabilities": geometric_means}), lambda block: 0.0


class MultinomialFactor(CategoricalFactor):
    """The posterior of the probabilities of the categories that a row counts."""

    def imagined(self, counts: Counts) -> Array:
        return super().imagined(counts * self.scales.centre.sum())


class BinomialFactor(_Probabilities):
    """The posterior of each column's chances of failure and success, in that order."""

    def imagined(self, counts: Counts) -> Array:
        chance = self.family.probability
        usual_chance = (counts @ chance).sum() / counts.sum()
        trials = self.scales.centre.sum() / jnp.maximum(usual_chance, 1e-6)
        trials = jnp.maximum(trials, 1) if "trials" in self.family.uses() else 1
        return trials * counts[:, None, None] * jnp.stack([1 - chance, chance], -1)

    def observed(self, statistics: tuple[Array, Array], before: Array) -> Array:
        successes, trials = statistics
        return jnp.stack([trials - successes, successes], -1)

    def means(self, sums: Array) -> dict[str, Array]:
        return {"probability": self.shares(sums).mean()[..., 1]}

    def expected(self, sums: Array) -> Expected:
        logs = self.shares(sums).expected_logs()
        shortfall = jnp.logaddexp(logs[..., 0], logs[..., 1])
        # A chance that rounded to 1 would rule out every failure.
        chance = jnp.minimum(jnp.exp(logs[..., 1] - shortfall), 1 - jnp.finfo(logs.dtype).epsneg)

        def offsets(block: Block) -> Float[Array, "k rows"]:
            return shortfall @ (block.seen if block.trials is None else block.seen * block.trials)

        return self.family.updated({"probability": chance}), offsets
