"""The two steps of variational Bayes for a mixture, and the bound that they raise.

A conjugate family's expected log-density is an ordinary log-density plus an offset, so the E-step
uses the family's own kernel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.responsibilities import Expectation
from emjax.engine.algorithms.algorithm import Task
from emjax.engine.variational.catalogue import factor_of
from emjax.engine.variational.dirichlet import Shares, Sticks
from emjax.engine.variational.factor import Sums
from emjax.families.kernels import Kernel, with_kernel
from emjax.models import membership
from emjax.numerics.special import per_component, safe_log
from emjax.parameters.dirichlet import DirichletProcess
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.trees import replace


class Posterior(NamedTuple):
    """An approximate posterior of a mixture's parameters, as what the rows add to their priors."""

    counts: Counts
    sums: Sums

    def unless(self, chosen: Array, other: "Posterior") -> "Posterior":
        """Take the `chosen` components from another posterior."""
        return jax.tree.map(lambda a, b: jnp.where(per_component(chosen, a), b, a), self, other)


class MeanField:
    """Posteriors of one mixture, under which its labels and its parameters are independent.

    The steps and `divergence` are for the posterior whose means the mixture holds.
    """

    def __init__(self, model: Any, task: Task):
        self.model, self.scales, self.fixed = model, task.blocks.scales, task.fixed
        self.factor = factor_of(model.components, self.scales, self.fixed)
        self.unit = jnp.maximum(self.scales.row_weight, 1)
        """How many rows each stands for, in a sample of large data.

        A sample's posterior is that of its own rows. Counted as all the rows, each chance
        pattern in it would be worth a component.
        """

    def imagined(self) -> Posterior:
        """Give the posterior after rows whose statistics are just what the mixture expects."""
        weights = self.model.weights
        counts = weights / weights.sum() * self.scales.total_weight / self.unit
        return Posterior(counts, self.factor.imagined(counts))

    def mean(self, posterior: Posterior) -> Any:
        """Make the mixture that has the posterior means as its parameters."""
        values = self.factor.means(posterior.sums)
        if "weights" not in self.fixed:
            weights = jnp.where(self.model.in_use(), self._weights(posterior).mean(), 0)
            values = values | {"weights": weights}
        return self.model.updated(values)

    def e_step(self, posterior: Posterior, blocks: Blocks) -> Expectation:
        """Make an E-step on expected log-densities. Its `extra` is the components' overlaps."""
        family, offsets = self.factor.expected(posterior.sums)
        if "weights" in self.fixed:
            log_weights = safe_log(self.model.weights / self.model.weights.sum())
        else:
            log_weights = self._weights(posterior).expected_logs()

        def run(kernel: Kernel) -> Expectation:
            def block_sums(block: Block) -> tuple[PyTree, Scalar, Float[Array, "k k"]]:
                shifts = log_weights[:, None] + offsets(block)
                log_joint = membership.log_joint(shifts, kernel.log_densities(block), block)
                resp, total = membership.weigh(log_joint, block)
                return kernel.statistics(block, resp), total, resp @ resp.T

            sums, total, overlaps = blocks.sum(block_sums)
            return replace(kernel.finish(sums, total, blocks.scales), extra=overlaps)

        return with_kernel(family, run, blocks)

    def m_step(self, posterior: Posterior, expectation: Expectation) -> Posterior:
        """Give the posterior that is best for the responsibilities of an E-step."""
        found = expectation.counts, expectation.statistics
        counts, statistics = jax.tree.map(lambda total: total / self.unit, found)
        return Posterior(counts, self.factor.observed(statistics, posterior.sums))

    def divergence(self, posterior: Posterior) -> Scalar:
        """Compute how far the bound lies below the log-likelihood that `e_step` reports."""
        total = self.factor.divergence(posterior.sums)
        if "weights" not in self.fixed:
            total += self._weights(posterior).divergence()
        return self.unit * total

    def _weights(self, posterior: Posterior) -> Shares | Sticks:
        prior, counts = self.model.prior, posterior.counts
        if isinstance(prior, DirichletProcess):
            return Sticks(counts, prior.concentration)
        weak = jnp.ones((), counts.dtype) / self.model.n_in_use()
        return Shares(counts, weak if prior is None else prior.concentration, self.model.in_use())
