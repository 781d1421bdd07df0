"""The conjugate prior of a mixture's weights."""

from typing import Any, ClassVar

from jaxtyping import Array, Float

from emjax.core.posterior import Scalar
from emjax.core.prior import Prior, setting
from emjax.core.special import safe_log, times_log


class Dirichlet(Prior):
    """A prior for a mixture's weights that adds `concentration - 1` rows to each component.

    `concentration` is one number or one to a component. Below 1 there would be no mode.
    """

    is_conjugate: ClassVar[bool] = True

    concentration: Float[Array, "*k"] = setting("concentration", least=1, kw_only=False)

    def suits(self, holder: Any) -> bool:
        has_weights = hasattr(holder, "gate") and "weights" in holder.gate.parameter_names()
        return has_weights and self.concentration.shape in ((), (holder.n_components,))

    def log_density(self, holder: Any) -> Scalar:
        return times_log(self.concentration - 1, safe_log(holder.weights)).sum()
