"""The conjugate prior of Poisson rates."""

from typing import Any, ClassVar, Self

import jax
from jaxtyping import PRNGKeyArray

from emjax.data.data import Data
from emjax.families.abilities import Conjugate
from emjax.families.columnwise import Cells
from emjax.families.components import Components
from emjax.numerics.special import safe_log, times_log
from emjax.parameters.prior import Prior, setting, with_conjugate_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Scalar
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

    is_conjugate: ClassVar[bool] = True

    shape: Cells = setting("shape", least=1)
    rate: Cells = setting("rate", least=0)

    def suits(self, holder: Any) -> bool:
        return isinstance(holder, GammaHolder)

    def log_density(self, holder: Any) -> Scalar:
        return self.log_densities(holder.expected()).sum()

    def log_densities(self, means: Cells) -> Cells:
        """Evaluate the log-prior of each mean, up to a constant."""
        return times_log(self.shape - 1, safe_log(means)) - self.rate * means


class GammaHolder(Components):
    """A family of counts whose M-step allows for a `GammaPrior` on the `expected` counts."""

    def bind(self, data: Data) -> Self:
        prior, allowed = self.prior, {(), (data.n_columns,)}
        if isinstance(prior, GammaPrior) and {prior.shape.shape, prior.rate.shape} - allowed:
            raise RefusalError("the prior's shape and rate must be one number, or one to a column")
        return self


class GammaConjugate(GammaHolder, Conjugate):
    """A family whose one parameter is a Poisson `rate`, and so takes a `GammaPrior`."""

    def with_prior(self, events: Cells, rows: Cells) -> tuple[Cells, Cells]:
        """Add the imaginary events and rows of any `GammaPrior` to the real ones."""
        if not isinstance(self.prior, GammaPrior):
            return events, rows
        return events + self.prior.shape - 1, rows + self.prior.rate

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        weak = GammaPrior(shape=scales.std**0, rate=1 / (scales.centre + scales.std))
        return with_conjugate_prior(self, weak)

    def draw_stack(self, key: PRNGKeyArray, statistics: Any, counts: Counts, fixed: Fixed) -> Self:
        events, rows = self.with_prior(*statistics)
        drawn = jax.random.gamma(key, events + 1, dtype=events.dtype) / rows
        return self if "rate" in fixed else self.updated({"rate": drawn})
