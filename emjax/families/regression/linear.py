"""What every kind of `GLM` has: its fields, and a linear predictor."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.categorical import Categorical
from emjax.families.regression import design
from emjax.families.regression.base import Regression
from emjax.families.regression.responses import KINDS
from emjax.parameters.constraints import PositiveDefinite, Real
from emjax.parameters.increasing import Increasing
from emjax.parameters.parametrised import parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByRow, UserData
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace


def _read_levels(levels: UserData) -> tuple | None:
    if levels is None:
        return None
    return (Categorical([list(levels)] if np.ndim(levels) else levels).levels or ((),))[0]


class Linear(Regression):
    """A regression whose predictor is linear in the covariates."""

    _responses = tuple(KINDS)

    intercept: bool = eqx.field(static=True, default=True, kw_only=True)
    coef: Float[Array, "*k terms"] = parameter(Real())
    thresholds: Float[Array, "*k cuts"] = parameter(Increasing())
    covariance: Float[Array, "*k columns columns"] = parameter(PositiveDefinite())
    levels: tuple | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_read_levels
    )

    def predictor(self, block: Block) -> Array:
        return design.linear_predictor(self.coef, block.x, self.intercept)

    def least_squares(
        self, targets: Float[Array, "*columns rows"], block: Block, weights: ByRow, scales: Scales
    ) -> Float[Array, "*columns terms"]:
        """Regress targets on the covariates, with a slight ridge, for a start."""
        coordinates = design.Coefficients(scales.x, self.intercept)
        terms = coordinates.standardised_design(block.x, weights)
        ridge = epsilon(weights) ** 0.7 * jnp.eye(len(terms), dtype=weights.dtype)
        gram = design.weighted_gram(terms, weights) + ridge
        return coordinates.unstandardised(jnp.linalg.solve(gram, terms * weights @ targets.T).T)

    def parameter_names(self) -> tuple[str, ...]:
        return ("coef", *KINDS[self.response].extras)

    def with_intercept_of(self, data: Data) -> Self:
        """Leave out the intercept if the data's formula does, and raise if no term is then left."""
        if data.coding is not None and self.intercept and not data.coding.has_intercept:
            return replace(self, intercept=False).with_intercept_of(data)
        if data.x is None and not self.intercept:
            raise RefusalError("a GLM without an intercept needs covariates: Data(y, x=...)")
        return self

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if data.x is not None and "coef" not in fixed and self.prior is None:
            design.refuse_collinear(data.x, "x", data.names.x, self.intercept)
