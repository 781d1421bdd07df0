"""What the families of unbounded counts share, and the conjugate prior of their means."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from emjax.data.data import Data
from emjax.families.columnwise import Cells, Columnwise
from emjax.numerics.special import safe_log, times_log
from emjax.parameters.prior import Prior, setting
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Scalar
from emjax.runtime.refusals import RefusalError


class GammaPrior(Prior):
    """The conjugate gamma prior of each Poisson rate, which also serves a negative binomial's mean.

    For a Poisson it counts as `shape - 1` more events in `rate` more rows.

    Args:
        shape: The gamma's shape, at least 1: one number, or shape `(columns,)`.
        rate: The gamma's rate, at least 0: one number, or shape `(columns,)`.

    Examples:
        >>> import emjax as em
        >>> model = em.Poisson(prior=em.GammaPrior(shape=5, rate=1))
        >>> fit = em.fit(model, [1, 2, 3])
        >>> round(float(fit.model.rate[0]), 3)  # (6 + 4) events in (3 + 1) rows
        2.5
    """

    is_conjugate = True

    shape: Cells = setting("shape", least=1)
    rate: Cells = setting("rate", least=0)

    def suits(self, holder: object) -> bool:
        return isinstance(holder, CountColumns)

    def log_density(self, holder: "CountColumns") -> Scalar:
        return self.log_densities(holder.expected()).sum()

    def log_densities(self, means: Cells) -> Cells:
        """Evaluate the log-prior of each mean, up to a constant."""
        return times_log(self.shape - 1, safe_log(means)) - self.rate * means


class CountColumns(Columnwise):
    """A columnwise family of counts, whose M-step allows for a `GammaPrior` on their means."""

    is_discrete = True

    def straighten(self, y: Array) -> Array:
        return jnp.sqrt(y)

    def term_size(self, scales: Scales) -> Array:
        return 30 * (self.expected() + 1).sum(-1)

    def bind(self, data: Data) -> Self:
        data.require_counts(self.describe())
        prior, allowed = self.prior, {(), (data.n_columns,)}
        if isinstance(prior, GammaPrior) and {prior.shape.shape, prior.rate.shape} - allowed:
            raise RefusalError("the prior's shape and rate must be one number, or one to a column")
        return self
