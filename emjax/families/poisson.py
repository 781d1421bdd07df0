"""The Poisson distribution."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from emjax.core.blocks import Profile
from emjax.core.constraints import NonNegative
from emjax.core.data import Data
from emjax.core.parameters import Fixed, parameter
from emjax.core.posterior import Counts, Posterior, Scalar
from emjax.core.prior import Prior, setting, with_conjugate_prior
from emjax.core.special import safe_log, times_log
from emjax.families.columnwise import Cells, MeanMatched


class Poisson(MeanMatched):
    """Independent Poisson counts. `rate` is `(k, columns)`. `prior` may be a `GammaPrior`."""

    rate: Cells = parameter(NonNegative(), "column")

    def log_density(self, y: Array) -> Array:
        return times_log(y, safe_log(self.rate)) - self.rate - gammaln(y + 1)

    def from_mean(self, mean: Cells, profile: Profile | None) -> dict[str, Cells]:
        return {"rate": mean}

    def _with_prior(self, statistics: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
        if not isinstance(self.prior, GammaPrior):
            return statistics
        return statistics[0] + self.prior.shape - 1, statistics[1] + self.prior.rate

    def maximize(self, statistics: tuple[Cells, Cells], posterior: Posterior, fixed: Fixed) -> Self:
        return super().maximize(self._with_prior(statistics), posterior, fixed)

    def for_posterior(self, data: Data, profile: Profile, fixed: Fixed) -> Self:
        return with_conjugate_prior(
            self, GammaPrior(shape=profile.spread**0, rate=1 / (profile.centre + profile.spread))
        )

    def draw_stack(self, key: PRNGKeyArray, statistics: Any, counts: Counts, fixed: Fixed) -> Self:
        total, exposure = self._with_prior(statistics)
        drawn = jax.random.gamma(key, total + 1, dtype=total.dtype) / exposure
        return self if "rate" in fixed else self.updated({"rate": drawn})

    def is_discrete(self) -> bool:
        return True

    def expected(self) -> Cells:
        return self.rate

    def simulate(self, key: PRNGKeyArray) -> Cells:
        return jax.random.poisson(key, self.rate)

    def straighten(self, y: Array) -> Array:
        return jnp.sqrt(y)

    def term_size(self, profile: Profile) -> Array:
        return 30 * (self.rate + 1).sum(-1)

    def bound(self, data: Data) -> Self:
        data.require_counts(self.describe())
        if isinstance(prior := self.prior, GammaPrior) and {prior.shape.shape, prior.rate.shape} - {
            (),
            (data.n_columns,),
        }:
            raise ValueError("the prior's shape and rate must be one number, or one to a column")
        return self


class GammaPrior(Prior):
    """The conjugate prior of each Poisson rate: `shape - 1` more events in `rate` more rows."""

    is_conjugate: ClassVar[bool] = True

    shape: Cells = setting("shape", least=1)
    rate: Cells = setting("rate", least=0)

    def suits(self, holder: Any) -> bool:
        return isinstance(holder, Poisson)

    def log_density(self, holder: Poisson) -> Scalar:
        return (times_log(self.shape - 1, safe_log(holder.rate)) - self.rate * holder.rate).sum()
