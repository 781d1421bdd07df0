"""The restricted likelihood of a normal mixed model (Patterson & Thompson 1971; Harville 1977).

It is the likelihood integrated over the coefficients. At their generalised least squares estimate,
that is the likelihood itself less half the log-determinant of their information over 2 pi. So this
adds that term, and keeps the coefficients as parameters: the maximum is then the REML estimate.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.families.components import StandsAlone
from emjax.families.kernels import DensityKernel, Kernel, ReadsScales
from emjax.families.mixed_effects import steps
from emjax.families.mixed_effects.normal import Normal
from emjax.numerics.linalg import diagonal, factorize
from emjax.numerics.special import HALF_LOG_TWO_PI
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_USE_ML = "fit both with reml=False to compare them"


class Residual(Normal, StandsAlone, ReadsScales):
    """A normal mixed model whose criterion is the restricted likelihood."""

    has_closed_form = False

    def kernel_in(self, scales: Scales | None) -> Kernel:
        return self.kernel() if scales is None else _Kernel(self, scales)

    def information(self, block: Block, resp: ByComponent, scales: Scales) -> Array:
        """Add up the information about the coefficients of the standardised terms."""
        variance = self.sigma[:, None, None] ** 2
        relative = self._standardised_covariance(scales) / variance
        groups, zeros = self._standardised(block, scales), jnp.zeros_like(self.coef)
        return steps.normal_equations(groups, resp, zeros, relative)[..., :-1] / variance

    def reason_to_stand_alone(self) -> str:
        return (
            "reml=True is for one mixed model alone: the restricted likelihood is no sum over "
            "groups, so it cannot be part of a mixture, or ranked by select. Leave reml out"
        )

    def require_comparable(self, data: Data, other: object, others_data: Data) -> None:
        if not isinstance(other, Residual):
            raise RefusalError(f"only one of the two fits is by REML; {_USE_ML}")
        if any(
            _sorted(getattr(data, n)) != _sorted(getattr(others_data, n)) for n in ("x", "offset")
        ):
            raise RefusalError(
                f"REML likelihoods of different fixed effects are of different data; {_USE_ML}"
            )

    def bind(self, data: Data) -> Self:
        if data.design is not None:
            raise RefusalError("REML has no form for a survey's design; use reml=False")
        return super().bind(data)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if "coef" in fixed or "coef" in fixed.restrictions:
            raise RefusalError(
                "REML integrates every entry of coef out, so none can be fixed; use reml=False"
            )
        super().check_estimable(data, fixed)


def _sorted(columns: Any) -> list[bytes]:
    """List some columns in an order that does not depend on how they were given."""
    if columns is None:
        return []
    return sorted(own.tobytes() for own in np.reshape(columns, (len(columns), -1)).T)


class _Kernel(DensityKernel):
    """Adds up the information about the coefficients, and ends the pass with its determinant."""

    def __init__(self, family: Residual, scales: Scales):
        super().__init__(family)
        self.information, self.scales = family.information, scales

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return resp.sum(-1), self.information(block, resp, self.scales)

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        information: Float[Array, "terms terms"] = sums[1][0]
        log_volume = (HALF_LOG_TWO_PI - jnp.log(diagonal(factorize(information)[0]))).sum()
        log_volume -= 0 if scales.x is None else jnp.log(scales.x.std).sum()
        return replace(super().finish(sums, log_likelihood + log_volume, scales), statistics=None)
