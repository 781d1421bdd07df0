"""Families whose M-step is a formula in sums over the rows."""

from abc import abstractmethod
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.components import Components
from emjax.numerics.special import per_component, ratio
from emjax.parameters import dirichlet
from emjax.parameters.prior import with_conjugate_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts, Scalar


class ClosedForm(Components):
    """A family that writes `statistics`, its E-step, and `estimate`, its M-step.

    The statistics must not depend on the parameters, so that they can be kept between steps.
    """

    has_closed_form = True

    @abstractmethod
    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        """Add up the sufficient statistics over a block, weighted by the responsibilities."""

    @abstractmethod
    def estimate(self, statistics: PyTree, scales: Scales) -> dict[str, Array]:
        """Return every parameter's maximum-likelihood value, given the sums over all blocks."""

    def recentred(self, statistics: PyTree, earlier: Self) -> PyTree:
        return statistics

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        old, has_rows = self.parameters(), rows.counts > 0
        if old.keys() <= set(fixed):
            return self
        if old.keys() & set(fixed):  # A formula takes each other parameter at its new value.
            return super().maximize(statistics, rows, fixed)

        def unless_empty(name: str, new: Array) -> Array:
            is_known = per_component(has_rows, new) | jnp.isfinite(new)
            return new if name in self.shared() else jnp.where(is_known, new, old[name])

        estimates = self.estimate(statistics, rows.scales)
        return self.updated({name: unless_empty(name, new) for name, new in estimates.items()})


class Proportions(ClosedForm, dirichlet.DirichletHolder):
    """A family whose `probabilities` are estimated by dividing counts by their total."""

    def allowed(self) -> dirichlet.Allowed:
        """Mark the probabilities that may be above zero."""
        return True

    def _totals(self, statistics: Array) -> Array:
        return statistics.reshape(self.parameters()["probabilities"].shape)

    def estimate(self, statistics: Array, scales: Scales) -> dict[str, Array]:
        totals = self._totals(statistics) + dirichlet.pseudo_counts(self.prior, self.allowed())
        return {"probabilities": ratio(totals, totals.sum(-1), self.parameters()["probabilities"])}

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        return with_conjugate_prior(self, dirichlet.UNIFORM)

    def draw_stack(self, key: PRNGKeyArray, sums: PyTree, counts: Counts, fixed: Fixed) -> Self:
        drawn = dirichlet.draw_given(key, self._totals(sums), self.prior, self.allowed())
        return self if "probabilities" in fixed else self.updated({"probabilities": drawn})

    def dirichlet_log_density(self) -> Scalar:
        return dirichlet.log_kernel(self.prior, self.parameters()["probabilities"], self.allowed())
