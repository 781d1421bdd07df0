"""Gamma posteriors, for the rates of Poisson counts and of exponential times."""

from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from emjax.engine.variational.factor import Expected, Factor
from emjax.families.columnwise import Cells
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import add, is_traced

Tallies = tuple[Cells, Cells]
"""The events, and the exposure in which they came: a gamma's shape and rate."""


class _Rates(Factor):
    @abstractmethod
    def prior(self) -> tuple[Array, Array]:
        """Give the shape and the rate of the gamma prior."""

    def posterior(self, sums: Tallies) -> Tallies:
        """Give the shape and the rate of the gamma posterior."""
        return add(sums, self.prior())

    def means(self, sums: Tallies) -> dict[str, Array]:
        shape, rate = self.posterior(sums)
        return {"rate": shape / rate}

    def divergence(self, sums: Tallies) -> Scalar:
        (events, exposure), (shape, rate) = sums, self.posterior(sums)
        prior_shape, prior_rate = self.prior()
        of_shape = events * digamma(shape) - gammaln(shape) + gammaln(prior_shape)
        return (of_shape + prior_shape * jnp.log(rate / prior_rate) - shape * exposure / rate).sum()

    def log_evidence(self, sums: Tallies) -> Float[Array, " k"]:
        shape, rate = self.posterior(sums)
        return (gammaln(shape) - shape * jnp.log(rate)).sum(-1)

    def noise(self, sums: Tallies) -> Tallies:
        shape, rate = self.posterior(sums)
        return jnp.sqrt(shape), rate / jnp.sqrt(shape)


class PoissonFactor(_Rates):
    """The posterior of Poisson rates."""

    @classmethod
    def check(cls, family: Any, n_columns: int) -> None:
        prior = family.prior
        if prior is not None and not is_traced(prior) and not (prior.rate > 0).all():
            raise RefusalError(
                "Variational needs a proper prior: give the GammaPrior a rate above 0"
            )

    def prior(self) -> tuple[Array, Array]:
        if (prior := self.family.prior) is not None:
            return prior.shape, prior.rate
        return jnp.ones_like(self.scales.std), 1 / (self.scales.centre + self.scales.std)

    def imagined(self, counts: Counts) -> Tallies:
        rows = jnp.broadcast_to(counts[:, None], self.family.rate.shape)
        return rows * self.family.rate, rows

    def expected(self, sums: Tallies) -> Expected:
        shape, rate = self.posterior(sums)
        geometric_mean = jnp.exp(digamma(shape)) / rate
        shortfall = geometric_mean - shape / rate
        return self.family.updated({"rate": geometric_mean}), lambda block: shortfall @ block.seen


class ExponentialFactor(_Rates):
    """The posterior of exponential rates."""

    def prior(self) -> tuple[Array, Array]:
        # A whole row of the usual length would swamp a component of short times.
        return jnp.ones_like(self.scales.std), (self.scales.centre + self.scales.std) / 100

    def imagined(self, counts: Counts) -> Tallies:
        rows = jnp.broadcast_to(counts[:, None], self.family.rate.shape)
        return rows, rows / self.family.rate

    def observed(self, statistics: Tallies, before: Tallies) -> Tallies:
        time, rows = statistics
        return rows, time

    def expected(self, sums: Tallies) -> Expected:
        shape, _ = self.posterior(sums)
        shortfall = digamma(shape) - jnp.log(shape)
        return self.family, lambda block: shortfall @ block.seen
