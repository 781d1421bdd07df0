"""Generalised linear models, and regressions for t errors, lifetimes, levels and many columns.

A `GLM` whose response is one number delegates to a `Response`. Levels and several columns change
the shapes of the parameters, so they are subclasses. `GLM.__new__` picks one from the arguments,
and `bind` turns a normal regression into the multivariate one when it meets several columns.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.kernels import Kernel, ReadsScales
from emjax.families.regression import design, least_squares
from emjax.families.regression.base import Linear
from emjax.families.regression.choices import Choice, Ordered, Unordered
from emjax.families.regression.multivariate import Multivariate
from emjax.families.regression.responses import LINKS
from emjax.families.student_t import FIRST_DF
from emjax.numerics.newton import Newton
from emjax.numerics.special import ratio
from emjax.parameters.constraints import Constraint
from emjax.parameters.parametrised import Layout
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByRow
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import recast


class GLM(Linear, ReadsScales):
    """A generalised linear model (McCullagh & Nelder 1989), or one of its near relatives.

    It regresses `y` on `Data(y, x=...)`, with an optional `offset`. Every parameter, `sigma` and
    `shape` too, is estimated by maximum likelihood. Outside a mixture they have no `k` axis.

    Args:
        response: "gaussian", which alone may have several columns; "student_t", "gamma",
            "poisson", "negative_binomial" or "binomial" (with `trials` in the data); "weibull",
            "lognormal" or "loglogistic", in which the log of a time is the predictor plus `sigma`
            times an error, as in R's `survreg`; or, for codes or text, "multinomial" or "ordinal".
        link: By default "identity" for "gaussian" and "student_t", "logit" for "binomial" and for
            levels, and otherwise "log". The others are "probit", "cloglog", "inverse" and "sqrt".
        intercept: Whether to add an intercept. For "ordinal", the thresholds take its place.
        coef: Shape `(k, terms)`, the intercept first. For several columns, `(k, columns, terms)`.
            For "multinomial", `(k, levels - 1, terms)`: the log-odds against the first level.
        sigma: The scale of "gaussian" and "student_t" errors, or of a log time, shape `(k,)`.
        covariance: In place of `sigma` for several columns, shape `(k, columns, columns)`.
        thresholds: For "ordinal", shape `(k, levels - 1)` and increasing. The link of the chance
            of a level or a lower one is its threshold less `x @ coef`.
        levels: The codes or texts of a "multinomial" or "ordinal" response, in order, or their
            number. By default those seen: in a category's order, and otherwise ascending.
        shape: The `shape` of a "gamma" or "negative_binomial" response, shape `(k,)`.
        df: The degrees of freedom of "student_t", shape `(k,)`. To hold them, use `fixed="df"`.
        max_df: The upper limit of the estimate of `df`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step, by default `Newton()`. With that, a linear normal
            regression takes least squares instead.

    Examples:
        >>> import emjax as em
        >>> model = em.GLM("gaussian", coef=[1.0, 2.0], sigma=1.0)
        >>> round(float(model.log_prob(em.Data([3.0], x=[[1.0]]))[0]), 3)
        -0.919
    """

    def __new__(cls, response: str = "gaussian", **arguments: object) -> "GLM":
        """Pick the subclass for a response that is more than one number."""
        plain = GLM if arguments.get("covariance") is None else MultivariateGLM
        kind: Any = MultinomialGLM if response == "multinomial" else plain
        kind = OrdinalGLM if response == "ordinal" else kind
        return super().__new__(kind if cls is GLM else cls)

    def __check_init__(self) -> None:
        if self.thresholds is not None and self.response != "ordinal":
            raise TypeError(f"{self.describe()} has no parameter thresholds")
        if self.levels is not None and not isinstance(self, Choice):
            raise TypeError(f"{self.describe()} has no levels")
        if self.covariance is not None and not self._takes_several_columns():
            raise TypeError(
                "covariance is for GLM('gaussian') with the identity link, in place of sigma"
            )

    def _takes_several_columns(self) -> bool:
        is_linear = self.response == "gaussian" and self._link is LINKS["identity"]
        return is_linear and self.sigma is None

    @property
    def has_closed_form(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether the M-step is least squares."""
        is_linear = self.response == "gaussian" and self._link is LINKS["identity"]
        return is_linear and self.maximizer == Newton()

    def kernel_in(self, scales: Scales | None) -> Kernel:
        if scales is None or not self.has_closed_form:
            return self.kernel()
        return least_squares.LeastSquares(self, scales)

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        if not self.has_closed_form:
            return super().maximize(statistics, rows, fixed)
        coef, after, before = least_squares.solved(self, statistics, rows, fixed)
        if "sigma" in fixed:
            return self.updated({"coef": coef})
        # A sum that cancellation has eaten is unknown, not zero: stay wide for one more step.
        squares = jnp.maximum(after, epsilon(after) ** 0.5 * before)[:, 0, 0]
        growth = ratio(squares / self.sigma**2, rows.counts, 1)
        step = jnp.log(jnp.maximum(growth, epsilon(growth) ** 2)) / 2
        sigma = self.extra_constraints(rows.scales)["sigma"].displace(self.sigma, step)
        return self.updated({"coef": coef, "sigma": sigma})

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Any]:
        """Fit least squares on the link's scale, or a constant if slopes could leave its range."""
        target = self.first_predictors(block)
        if not (self._link.is_unbounded or "sigma" in self._response.extras):
            target = jnp.full_like(target, target @ weights)
        coef = self.least_squares(target, block, weights, scales)

        y, means = block.y[0], self.updated({"coef": coef})._law(block).mean
        residuals = jnp.log(y / means) if self._response.is_lifetime else y - means
        sigma = jnp.sqrt(residuals**2 @ weights)
        shape = 1 / (jnp.log(y / means) ** 2 @ weights) + 0.2 if self.response == "gamma" else 5.0
        return {"coef": coef, "sigma": sigma, "shape": shape, "df": min(FIRST_DF, self.max_df)}

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        unit = 1.0 if scales is None else self._predictor_unit(scales)
        own = design.Coefficients(None if scales is None else scales.x, self.intercept, unit)
        return {"coef": own, **self.extra_constraints(scales)}

    def _predictor_unit(self, scales: Scales) -> Array | float:
        """Give about the change in the predictor that one row can resolve: `()` or `(k, 1)`."""
        is_additive = self._link is LINKS["identity"] or self._response.is_lifetime
        if self.sigma is not None and is_additive:
            return self.sigma[..., None]
        if self._link.is_unbounded and self.sigma is None:
            return 1.0
        mean = jnp.hypot(scales.centre[0], scales.std[0])
        spread = jnp.sqrt(mean) if self._response.is_discrete else mean
        spread = spread if self.sigma is None else self.sigma[..., None]
        return spread * jnp.abs(jax.grad(self._link.predictor)(mean))

    def layout(self, header: Header) -> Layout:
        return super().layout(header) | {"coef": (self.terms(header, self.intercept),)}

    def term_size(self, scales: Scales) -> Array:
        """Estimate the size of the terms that cancel, in the density and in the predictor."""
        size = design.cancelling(self.coef, scales.x, scales)
        if self._response.is_lifetime:
            return 50 + (10 + size) / self.sigma
        size /= jnp.ravel(self._predictor_unit(scales))
        if "sigma" in self._response.extras:
            level = 0 if self._link is LINKS["identity"] else jnp.abs(scales.centre[0])
            return 50 + size + 10 * (level + scales.std[0]) / self.sigma
        factor = scales.centre[0] + 1 if self._response.is_discrete else jnp.sqrt(self.shape) + 1
        return (35 + size) * factor

    def rows_to_fit_exactly(self) -> int:
        return self.coef.shape[-1]

    def describe(self) -> str:
        name = "GLM" if isinstance(self, Choice | Multivariate) else type(self).__name__
        return name + super().describe().removeprefix(type(self).__name__)

    def bind(self, data: Data) -> Self:
        if data.n_columns > 1 and type(self) is GLM and self._takes_several_columns():
            return several_columns(self).bind(data)
        if data.n_columns > 1 and self.response == "gaussian" and self.sigma is not None:
            raise RefusalError(
                f"with sigma, {self.describe()} needs one response column, not {data.n_columns}; "
                "for several, give covariance"
            )
        return super().bind(data).with_intercept_of(data)


class MultivariateGLM(Multivariate, GLM):
    """What `GLM("gaussian")` is for several columns."""


class MultinomialGLM(Unordered, GLM):
    """What `GLM("multinomial")` makes."""


class OrdinalGLM(Ordered, GLM):
    """What `GLM("ordinal")` makes."""


def several_columns(glm: GLM) -> GLM:
    """Make a normal regression into one of several columns."""
    return recast(glm, MultivariateGLM)
