"""Generalised linear models, and regression with t errors."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.core.arguments import one_of
from emjax.core.blocks import Block, ByRow, Profile
from emjax.core.constraints import Constraint, Positive, Real
from emjax.core.data import Data, Header
from emjax.core.family import Family
from emjax.core.flags import Flag
from emjax.core.parameters import Fixed, Layout, parameter
from emjax.core.posterior import ByComponent, Posterior
from emjax.core.precision import epsilon
from emjax.core.status import Status
from emjax.families.columnwise import least_scale
from emjax.families.gamma import gamma_shapes
from emjax.families.negative_binomial import SHAPES
from emjax.families.regression import design
from emjax.families.regression.links import LINKS, Link
from emjax.families.regression.responses import RESPONSES, Law, Response
from emjax.families.student_t import FIRST_DF, MAX_DF, df_constraint


class GLM(Family):
    """A regression of one column on `Data(y, x=...)`, with an optional `offset`.

    Args:
        response: "gaussian", "poisson", "binomial" (with `trials` in the data), "gamma",
            "negative_binomial" or "student_t".
        link: By default "identity" for "gaussian" and "student_t", "logit" for "binomial", and
            otherwise "log". The others are "probit", "cloglog", "inverse" and "sqrt".
        intercept: Whether to add an intercept.
        coef: Shape `(k, terms)`, the intercept first.
        sigma: The scale of "gaussian" and "student_t" errors, shape `(k,)`.
        shape: Of "gamma" and "negative_binomial", as in those families; shape `(k,)`.
        df: The degrees of freedom of "student_t". To hold them, fit with `fixed="df"`.
        max_df: Where their estimate stops.

    Every parameter, `sigma` and `shape` too, is estimated by maximum likelihood.
    """

    response: str = eqx.field(static=True, default="gaussian")
    link: str | None = eqx.field(static=True, default=None, kw_only=True)
    intercept: bool = eqx.field(static=True, default=True, kw_only=True)
    max_df: float = eqx.field(static=True, default=MAX_DF, kw_only=True, repr=False)
    coef: Float[Array, "*k terms"] = parameter(Real())
    sigma: Float[Array, "*k"] = parameter(Positive())
    shape: Float[Array, "*k"] = parameter(Positive())
    df: Float[Array, "*k"] = parameter(Positive())

    def __check_init__(self) -> None:
        one_of("response", self.response, RESPONSES)
        if self.link is not None:
            one_of(f"the link of a {self.response} response", self.link, self._response.links)
        for name in {"sigma", "shape", "df"} - set(self._response.extras):
            if getattr(self, name) is not None:
                raise TypeError(f"{self.describe()} has no parameter {name}")

    @property
    def _response(self) -> Response:
        return RESPONSES[self.response]

    @property
    def _link(self) -> Link:
        return LINKS[self.link or self._response.links[0]]

    def _law(self, block: Block) -> Law:
        eta = design.linear_predictor(self.coef, block.x, self.intercept)
        eta = eta + (jnp.zeros_like(block.weights) if block.offset is None else block.offset)
        extras = {n: value[..., None] for n, value in self.parameters().items() if n != "coef"}
        return Law(eta, self._link, extras, block.trials)

    def log_densities(self, block: Block) -> ByComponent:
        return self._response.log_density(block.y[0], self._law(block))

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Float[Array, " 1"]:
        return self._response.draw(key, self._law(jax.tree.map(lambda a: a[..., None], row)))

    def _first_predictors(self, block: Block) -> ByRow:
        """Each row's own estimate of its linear predictor, less the offset."""
        means = self._response.first_means(block.y[0], block.trials)
        if self.link in ("log", "inverse") and "sigma" in self._response.extras:
            means = jnp.maximum(means, jnp.abs(means).mean() / 100)
        return self._link.predictor(means) - (0 if block.offset is None else block.offset)

    def guess(self, block: Block, weights: ByRow, profile: Profile) -> dict[str, Any]:
        """Least squares on the link's scale, or a constant if a slope could leave its range."""
        frame = design.Coefficients(profile.x, self.intercept)
        terms, target = frame.standardised_design(block.x, weights), self._first_predictors(block)
        if not (self._link.is_unbounded or "sigma" in self._response.extras):
            target = jnp.full_like(target, target @ weights)
        ridge = epsilon(weights) ** 0.7 * jnp.eye(len(terms), dtype=weights.dtype)
        gram = design.weighted_gram(terms, weights) + ridge
        coef = frame.unstandardised(jnp.linalg.solve(gram, terms * weights @ target))

        means = self.updated({"coef": coef})._law(block).mean
        sigma = jnp.sqrt((block.y[0] - means) ** 2 @ weights)
        if self.response == "gamma":
            shape = 1 / (jnp.log(block.y[0] / means) ** 2 @ weights) + 0.2
        else:
            shape = 5.0
        return {"coef": coef, "sigma": sigma, "shape": shape, "df": min(FIRST_DF, self.max_df)}

    def embed(self, block: Block, profile: Profile) -> Float[Array, "features rows"]:
        """The response beside the covariates, which together weigh half as much."""
        target = self._first_predictors(block)
        points = ((target - target.mean()) / jnp.where(target.std() > 0, target.std(), 1))[None]
        if block.x is None:
            return points
        terms = design.Coefficients(profile.x).standardised_design(block.x, target)[1:]
        return jnp.concatenate([points, terms / (2 * len(terms)) ** 0.5])

    def parameter_names(self) -> tuple[str, ...]:
        return ("coef", *self._response.extras)

    def constraints(self, profile: Profile | None) -> dict[str, Constraint]:
        unit, least = 1.0 if self._link.is_unbounded else None, least_scale(profile)
        if self.sigma is not None and self._link is LINKS["identity"]:
            unit = self.sigma[..., None]
        every = {
            "coef": design.Coefficients(profile and profile.x, self.intercept, unit),
            "sigma": Positive(lower=None if least is None else least[0], collapses=True),
            "shape": gamma_shapes(profile) if self.response == "gamma" else SHAPES,
            "df": df_constraint(self.max_df),
        }
        return {name: every[name] for name in self.parameter_names()}

    def layout(self, header: Header) -> Layout:
        return super().layout(header) | {"coef": (design.term_labels(header.x, self.intercept),)}

    def term_size(self, profile: Profile) -> Array:
        """Besides the density's own terms, those of the predictor cancel."""
        size = jnp.abs(self.coef[:, 0]) + 1
        if "sigma" in self._response.extras:
            return 50 + 10 * (size + profile.spread[0]) / self.sigma
        spread = profile.centre[0] + 1 if self._response.is_discrete else jnp.sqrt(self.shape) + 1
        return (30 + size) * spread

    def widths(self) -> dict[str, Array]:
        if self.response == "gamma":
            return {"shape": self.shape**-0.5}
        return {"sigma": self.sigma} if "sigma" in self._response.extras else {}

    def rows_to_fit_exactly(self) -> int:
        return self.coef.shape[-1]

    def component_data_flags(self, posterior: Posterior, fixed: Fixed) -> list[Flag]:
        if not self._response.is_discrete or "coef" in fixed or self.prior is not None:
            return []
        frame = design.Coefficients(posterior.profile.x, self.intercept)

        def gram(block: Block, weights: ByComponent) -> Array:
            terms = frame.standardised_design(block.x, block.weights)
            return design.weighted_gram(terms, weights * self._response.variance(self._law(block)))

        message = "the covariates separate the outcomes perfectly, so coef has no finite estimate"
        return [
            Flag(Status.CONVERGED, message, design.is_separated(posterior.sum(gram), posterior))
        ]

    def describe(self) -> str:
        return f"GLM({self.response!r}{f', link={self.link!r}' * (self.link is not None)})"

    def uses(self) -> set[str]:
        return {"x", "offset", *["trials"] * (self.response == "binomial")}

    def bound(self, data: Data) -> Self:
        if data.n_columns != 1:
            raise ValueError(
                f"{self.describe()} needs one response column, not {data.n_columns}; "
                "give covariates as Data(y, x=...)"
            )
        if data.x is None and not self.intercept:
            raise ValueError("a GLM without an intercept needs covariates: Data(y, x=...)")
        self._response.check(data, self.describe())
        return self

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if data.x is not None and "coef" not in fixed and self.prior is None:
            design.refuse_collinear(data.x, "x", data.names.x, self.intercept)
