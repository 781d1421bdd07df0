"""scikit-learn's variational iteration on emjax's engine.

It is `Variational`'s plain step only for full covariances without a ridge. For the other structures
scikit-learn has formulas of its own, which are followed here.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.data.responsibilities import Expectation
from emjax.engine.algorithms.algorithm import Evaluation, Proposal, Task
from emjax.engine.variational.dirichlet import Shares
from emjax.families.flags import Flag
from emjax.families.kernels import expect
from emjax.models import membership
from emjax.numerics.special import per_component
from emjax.runtime.aliases import ByComponent, Counts, Scalar
from emjax.runtime.trees import replace
from emjax.sklearn.ridged_em import LEAST_COUNT, Ridged, UntilSmallChange


class Posterior(Ridged):
    """Gaussian components with the other attributes of scikit-learn's posterior."""

    concentration: Float[Array, " k"] | Float[Array, "k 2"] = eqx.field(kw_only=True)
    """A Dirichlet's; or for a Dirichlet process, that of each stick's beta."""
    mean_precision: Counts = eqx.field(kw_only=True)
    df: Counts = eqx.field(kw_only=True)

    def shifts(self) -> Counts:
        """Give what a row's expected log joint density adds to each component's log-density."""
        logs, d = Shares(self.concentration, 0).expected_logs(), self.mean.shape[1]
        if logs.ndim == 2:
            logs = logs[:, 0] + jnp.pad(logs[:-1, 1].cumsum(), (1, 0))
        of_precision = digamma(self._halves()).sum(1) - d * jnp.log(self.df / 2)
        return logs + (of_precision - d / self.mean_precision) / 2

    def log_normaliser(self) -> Scalar:
        """Compute the posterior's log-normaliser, without the constants that scikit-learn drops."""
        d = self.mean.shape[1]
        log_scale = self.metric().log_determinant + d * jnp.log(self.df / 2)
        wisharts = gammaln(self._halves()).sum() - self.df @ log_scale / 2
        weights = Shares(self.concentration, 0).log_normaliser().sum()
        return wisharts + weights - d / 2 * jnp.log(self.mean_precision).sum()

    def _halves(self) -> Float[Array, "k d"]:
        return (self.df[:, None] - jnp.arange(self.mean.shape[1])) / 2


class BayesianSteps(UntilSmallChange):
    """Steps under these priors, until one changes scikit-learn's lower bound by under `change`."""

    concentration: Scalar
    mean_precision: Scalar
    mean: Float[Array, " d"]
    df: Scalar
    covariance: Array

    def e_step(self, proposal: Proposal, task: Task) -> Expectation:
        """Report the entropy of the responsibilities in place of a log-likelihood."""
        family = proposal.model.components
        shifts = family.shifts()[:, None]

        def weigh(log_densities: ByComponent, block: Block) -> tuple[ByComponent, Scalar]:
            log_joint = shifts + log_densities
            resp, total = membership.weigh(log_joint, block)
            return resp, total - (resp * log_joint).sum()

        return expect(family, task.blocks, weigh)

    def penalty(self, proposal: Proposal, expectation: Expectation, task: Task) -> Scalar:
        return self._stepped(proposal.model.components, expectation).log_normaliser()

    def flags(self, model: object, counts: Counts, task: Task) -> list[Flag]:
        return []

    def next(self, evaluation: Evaluation[Any], task: Task) -> Proposal[Any]:
        model, is_small = evaluation.proposal.model, jnp.abs(evaluation.gain) < self.change
        family = self._stepped(model.components, evaluation.expectation)
        return Proposal(replace(model, components=family), True, None, is_small)

    def _stepped(self, family: Posterior, expectation: Expectation) -> Posterior:
        sample, form = family.of_rows(expectation.statistics), family.form
        counts = expectation.counts + LEAST_COUNT
        concentration = self.concentration + counts
        if family.concentration.ndim == 2:
            later = jnp.pad(counts[:0:-1].cumsum()[::-1], (0, 1))
            concentration = jnp.stack([1 + counts, self.concentration + later], -1)

        mean_precision, offset = self.mean_precision + counts, sample.mean - self.mean
        pull, squares = self.mean_precision / mean_precision, form.metric.outer(offset, offset)
        squares = form.pool(per_component(pull, squares) * squares, counts)
        spread = sample.covariance + form.estimate(squares, counts, squares, None)
        size = counts.mean() if form.is_shared else per_component(counts, spread)
        return replace(
            family,
            mean=sample.mean - pull[:, None] * offset,
            covariance=(self.covariance + size * spread) / (self.df + size),
            concentration=concentration,
            mean_precision=mean_precision,
            df=jnp.broadcast_to(self.df + size.ravel(), counts.shape),
        )
