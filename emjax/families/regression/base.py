"""A response whose distribution depends on one predictor: any predictor, or a linear one."""

from abc import abstractmethod
from collections.abc import Collection
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.categorical import Categorical
from emjax.families.certainty import doubts
from emjax.families.columnwise import least_relative_scale, least_scale
from emjax.families.components import Components
from emjax.families.distribution import ByCell, HasTails
from emjax.families.flags import Flag
from emjax.families.gamma import gamma_shapes
from emjax.families.negative_binomial import SHAPES
from emjax.families.regression import design, separation
from emjax.families.regression.responses import KINDS, LINKS, RESPONSES, Law, Link, Response
from emjax.families.student_t import MAX_DF, df_constraint
from emjax.families.text import TakesText, TextLevels, require_two_levels, two_levels
from emjax.parameters.constraints import Constraint, Positive, PositiveDefinite, Real
from emjax.parameters.parametrised import TermAxis, parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, ByRow, UserData
from emjax.runtime.arguments import one_of
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace


class Regression(Components, HasTails, TakesText):
    """A family of one response column, whose mean is a link's inverse of a predictor."""

    _responses: ClassVar[Collection[str]] = tuple(RESPONSES)

    response: str = eqx.field(static=True, default="gaussian")
    link: str | None = eqx.field(static=True, default=None, kw_only=True)
    max_df: float = eqx.field(static=True, default=MAX_DF, kw_only=True, repr=False)
    sigma: Float[Array, "*k"] = parameter(Positive())
    shape: Float[Array, "*k"] = parameter(Positive())
    df: Float[Array, "*k"] = parameter(Positive())

    def __check_init__(self) -> None:
        kind = KINDS[one_of("response", self.response, self._responses)]
        if self.link is not None:
            one_of(f"the link of a {self.response} response", self.link, kind.links)
        for name in {"sigma", "shape", "df"} - set(kind.extras):
            if getattr(self, name) is not None:
                raise TypeError(f"{self.describe()} has no parameter {name}")

    @property
    def _response(self) -> Response:
        return RESPONSES[self.response]

    @property
    def _link_name(self) -> str:
        return self.link or KINDS[self.response].links[0]

    @property
    def _link(self) -> Link:
        return LINKS[self._link_name]

    @abstractmethod
    def predictor(self, block: Block) -> Array:
        """Return each component's predictor for each row, before any offset is added."""

    def _law(self, block: Block) -> Law:
        offset = jnp.zeros_like(block.weights) if block.offset is None else block.offset
        names = self._response.extras
        extras = {n: value[..., None] for n, value in self.parameters().items() if n in names}
        return Law(self.predictor(block) + offset, self._link, extras, block.trials)

    def log_densities(self, block: Block) -> ByComponent:
        return self._response.log_density(block.y[0], self._law(block))

    def cell_means(self, block: Block) -> ByCell:
        return self._response.expected(self._law(block))[:, None]

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        lower, upper = self._response.log_tails(block.y[0], self._law(block))
        return lower[:, None], upper[:, None]

    @property
    def is_discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether the response is a count or a level."""
        return KINDS[self.response].is_discrete

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Float[Array, " 1"]:
        return self._response.draw(key, self._law(jax.tree.map(lambda a: a[..., None], row)))

    def first_predictors(self, block: Block) -> ByRow:
        """Estimate each row's predictor from its own response alone, less the offset."""
        means = self._response.first_means(block.y[0], block.trials)
        if self.link in ("log", "inverse") and self.response in ("gaussian", "student_t"):
            means = jnp.maximum(means, jnp.abs(means).mean() / 100)
        return self._link.predictor(means) - (0 if block.offset is None else block.offset)

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        """Place the response beside the covariates, which together weigh half as much."""
        target = self.first_predictors(block)
        points = ((target - target.mean()) / jnp.where(target.std() > 0, target.std(), 1))[None]
        return self.beside_covariates(points, block, scales)

    def beside_covariates(self, points: Array, block: Block, scales: Scales) -> Array:
        """Add the standardised covariates to the features that stand for the response."""
        if block.x is None:
            return points
        terms = design.Coefficients(scales.x).standardised_design(block.x, block.weights)[1:]
        return jnp.concatenate([points, terms / (2 * len(terms)) ** 0.5])

    def extra_constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        """Give the constraints of whichever of `sigma`, `shape` and `df` the response has."""
        least = None if (floors := least_scale(scales)) is None else floors[0]
        least = least_relative_scale(scales) if self._response.is_lifetime else least
        every = {
            "sigma": Positive(lower=least, collapses=True),
            "shape": gamma_shapes(scales) if self.response == "gamma" else SHAPES,
            "df": df_constraint(self.max_df),
        }
        return {name: every[name] for name in self._response.extras}

    def widths(self) -> dict[str, Array]:
        if self.response == "gamma":
            return {"shape": self.shape**-0.5}
        return {"sigma": self.sigma} if "sigma" in self.parameter_names() else {}

    def describe(self) -> str:
        link = "" if self.link is None else f", link={self.link!r}"
        return f"{type(self).__name__}({self.response!r}{link})"

    def uses(self) -> set[str]:
        return {"x", "offset", "trials"} if self.response == "binomial" else {"x", "offset"}

    def text_levels(self, data: Data) -> TextLevels:
        return {0: two_levels(data, 0)} if self.response == "binomial" else {}

    def bind(self, data: Data) -> Self:
        design.require_one_response(data, self.describe())
        require_two_levels(data, self.describe())
        self._response.check(data, self.describe())
        return self


def read_levels(levels: UserData) -> tuple | None:
    if levels is None:
        return None
    return (Categorical([list(levels)] if np.ndim(levels) else levels).levels or ((),))[0]


class Linear(Regression):
    """What every kind of `GLM` has: its fields, and a predictor linear in the covariates."""

    _responses = tuple(KINDS)

    intercept: bool = eqx.field(static=True, default=True, kw_only=True)
    coef: Float[Array, "*k terms"] = parameter(Real())
    thresholds: Float[Array, "*k cuts"] = parameter(design.Thresholds())
    covariance: Float[Array, "*k columns columns"] = parameter(PositiveDefinite())
    levels: tuple | None = eqx.field(static=True, default=None, kw_only=True, converter=read_levels)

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

    def terms(self, header: Header, has_intercept: bool) -> TermAxis:
        """Make the axis of `coef` that runs over the terms."""
        return design.term_names(header.x, has_intercept, self._link_name)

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

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        can_separate = self.is_discrete or responsibilities.has_ranges
        if not can_separate or "coef" in fixed or self.prior is not None:
            return []
        scales = responsibilities.scales
        coordinates = design.Coefficients(scales.x, self.intercept or self.thresholds is not None)

        def sums(block: Block, resp: ByComponent) -> tuple[Array, Array]:
            terms = coordinates.standardised_design(block.x, block.weights)
            return self._information(block, resp, terms), design.weighted_gram(terms, block.weights)

        information, gram = responsibilities.sum(sums)
        return self._separation(information, gram / scales.total_weight, responsibilities)

    def _information(self, block: Block, resp: ByComponent, terms: design.Terms) -> Array:
        """Add up roughly the information about the parameters, for standardised terms."""
        exact = self.log_densities(block)[:, None] if self.is_discrete else -jnp.inf
        weights = resp[:, None] * doubts(self, block, exact)
        if self.df is not None:  # A t's tail fades slowly, but a row far into it says little.
            weights /= 1 + ((block.y - self.cell_means(block)) / self.sigma[:, None, None]) ** 2
        return design.weighted_gram(terms, weights)

    def _separation(self, information: Array, gram: Array, rows: Responsibilities) -> list[Flag]:
        """Report what has no finite estimate, given the mean products of the standardised terms."""
        flat = separation.flat_directions(information.reshape(-1, *gram.shape), gram, rows)
        coordinates = design.Coefficients(rows.scales.x, self.intercept)
        terms = separation.moved_terms(flat.reshape(information.shape), coordinates)
        return [separation.flag(terms, rows.has_ranges)]
