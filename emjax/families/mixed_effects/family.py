"""The linear mixed model, as a family whose density is that of a whole group."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families import slot
from emjax.families.columnwise import least_scale
from emjax.families.components import Components
from emjax.families.distribution import ByCell
from emjax.families.flags import Flag
from emjax.families.mixed_effects import checks, identification, origins, steps
from emjax.families.mixed_effects.groups import ByEffect, Coef, Groups, by_row, centre_of, terms_of
from emjax.families.regression import design
from emjax.families.status import Status
from emjax.numerics import small_matrices as small
from emjax.numerics.linalg import diagonal, diagonal_matrix, outer
from emjax.numerics.special import HALF_LOG_TWO_PI, ratio
from emjax.parameters.constraints import Constraint, Positive, Real
from emjax.parameters.parametrised import Layout, parameter, require_parameters
from emjax.parameters.restricted import held_entries
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.parameters.semidefinite import SemiDefinite, exceeds, lower_root, root_and_pivots
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Labels, Rows, Tree, UserData
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call, epsilon
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace

_AS_GOOD_AS_ZERO = 1e-3
"""A variance, in units of the errors' over the number of rows, that no data could tell from 0."""
_COARSEST = 0.25
"""The largest rounding of the intercept's variance, as a share of a row's, that errors survive."""

_SINGULAR = (
    "random_covariance has a variance of zero in some direction: the estimate is on a boundary"
)
_CONFOUNDED = (
    "random_covariance and sigma are not all identified: the groups have too few rows or distinct "
    "covariates, so other values fit just as well, and the count of parameters is too high. "
    "Drop a slope, or hold an entry with fixed"
)
_FAR = (
    "the covariates of slopes lie so far from zero that rounding blurs random_covariance, "
    "and the maximum with it; centre them"
)


class MixedEffects(Components):
    """A regression in which each group has its own normal intercept and slopes (Laird & Ware 1982).

    It is fitted to `Data(y, x=x, groups=subject)` by maximum likelihood, not REML. In a `Mixture`
    each group belongs to one component, which gives a growth mixture. Outside one, the parameters
    have no `k` axis.

    Args:
        slopes: The columns of `x`, by name or position, whose coefficients vary between groups.
            The intercept always does.
        coef: The fixed effects, shape `(k, terms)`, the intercept first.
        random_covariance: The covariance of a group's effects, shape `(k, effects, effects)`: the
            intercept, then `slopes`. It may be singular.
        sigma: The standard deviation of the errors, shape `(k,)`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step under a prior, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.MixedEffects(coef=[10.0], random_covariance=[[1.0]], sigma=1.0)
        >>> data = em.Data([13.0, 13.0, 8.0], groups=["a", "a", "b"])
        >>> model.random_effects(data).round(3).tolist()
        [[2.0], [-1.0]]
    """

    has_closed_form = True
    takes_missing = True

    slopes: tuple[str | int, ...] = eqx.field(static=True, default=(), converter=checks.read_slopes)
    coef: Float[Array, "*k terms"] = parameter(Real())
    random_covariance: Float[Array, "*k effects effects"] = parameter(SemiDefinite())
    sigma: Float[Array, "*k"] = parameter(Positive())
    _found: tuple[int, ...] | None = eqx.field(
        static=True, default_factory=lambda: None, init=False, repr=False
    )
    """The positions in `x` of slopes that were named, since compiled code sees no names."""

    def random_effects(self, data: UserData) -> Float[Array, "*k groups effects"]:
        """Predict each group's effects: their expected values, given its rows.

        Args:
            data: A `Data` with groups, which need not be those that the model was fitted to.

        Returns:
            What each group adds to the intercept and to `slopes`, shape `(groups, effects)`, in
            the sorted order of the groups' names. A mixture's `family` gives them for each
            component, on a leading axis, as if the group belonged to it.
        """
        require_parameters(self)
        data = replace(self._as_model().read(data), gate_x=None, labels=None)
        if data.groups is None or is_traced(data.groups):
            raise RefusalError("random_effects needs Data with groups, and those cannot be traced")
        is_stack = self.sigma.size > 1 or self.random_covariance.ndim > 2
        stack = slot.models().conformed_stack(self, self.sigma.size if is_stack else None, data)
        firsts = np.unique(data.groups, return_index=True)[1]
        effects = call(_row_effects, data.y, stack, data.unnamed())[:, firsts]
        return effects if is_stack else effects[0]

    # The likelihood

    @property
    def random_terms(self) -> tuple[int, ...]:
        """The places in `coef` of the terms that vary between groups."""
        positions: Any = self._found or self.slopes
        return (0, *(position + 1 for position in positions))

    def _about(self, centre: Float[Array, " covariates"]) -> Float[Array, "k effects effects"]:
        """Give the covariance of the effects for the covariates less `centre`."""
        return origins.about(self.random_covariance, self._of_slopes(centre))

    def _of_slopes(self, by_covariate: Float[Array, " covariates"]) -> Float[Array, " slopes"]:
        return by_covariate[np.array(self.random_terms[1:], int) - 1]

    def _centred(self, block: Block) -> tuple[Groups, Coef, Float[Array, "k effects effects"]]:
        """Give the groups, `coef` and the relative covariance, about the centre of a block."""
        centre = centre_of(block)
        coef = self.coef.at[:, 0].add(self.coef[:, 1:] @ centre)
        relative = self._about(centre) / self.sigma[:, None, None] ** 2
        return Groups.of(block, terms_of(block, centre), self.random_terms), coef, relative

    def log_densities(self, block: Block) -> ByComponent:
        """Share each group's log-density among its rows, so that their weighted sum is it."""
        (groups, coef, relative), sigma = self._centred(block), self.sigma[:, None]
        within, between = (own / sigma for own in groups.residuals(coef))
        solved, pivots = groups.solve(relative, between[:, None])
        of_group = (jnp.log(pivots) + between * solved[:, 0]).sum(0)
        constant = groups.seen * (2 * HALF_LOG_TWO_PI + 2 * jnp.log(sigma))
        return -(constant + within**2 + groups.share * of_group) / 2

    def row_effects(self, block: Block) -> ByEffect:
        """Give each row the expected effects of its group, under each component."""
        groups, coef, relative = self._centred(block)
        effects = small.applied(by_row(relative), groups.scores(coef, relative))
        return effects.at[0].add(-jnp.tensordot(self._of_slopes(centre_of(block)), effects[1:], 1))

    def cell_means(self, block: Block) -> ByCell:
        means = self.coef @ terms_of(block) + (0 if block.offset is None else block.offset)
        return means[:, None]

    def fitted_values(self, block: Block) -> ByComponent:
        """Compute each row's mean under each component, with the effects of its group."""
        own = self.row_effects(block) * terms_of(block)[np.array(self.random_terms), None]
        return self.cell_means(block)[:, 0] + own.sum(0)

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "1 rows"]:
        return (resp * self.fitted_values(block)).sum(0, keepdims=True)

    def term_size(self, scales: Scales) -> Array:
        """Estimate what cancels in the residuals, and in the effects' variance at a row."""
        relative = self._standardised_covariance(scales) / self.sigma[:, None, None] ** 2
        least = abs(root_and_pivots(relative)[1].min(-1))
        spread = abs(relative).sum((1, 2)) / (1 + least)
        # On a boundary the likelihood has a slope, so the rounding of the matrix itself shows.
        corner = self.random_covariance[:, 0, 0] / self.sigma**2 / origins.FINER
        spread += corner / (10 + 10 * least * scales.total_weight / scales.row_weight)
        size = 10 * scales.std[0] + design.cancelling(self.coef, scales.x, scales)
        return 50 + size / self.sigma + spread

    # The M-step

    def _slope_scales(self, scales: Scales) -> tuple[Array, Array]:
        """Give the centre of the slopes' covariates, and the products of the terms' deviations."""
        x = scales.x or replace(scales, centre=scales.centre[:0], std=scales.std[:0])
        std = jnp.pad(self._of_slopes(x.std), (1, 0), constant_values=1)
        return self._of_slopes(x.centre), outer(std, std)

    def _standardised_covariance(self, scales: Scales) -> Float[Array, "k effects effects"]:
        """Give the covariance of the effects of the standardised terms."""
        centre, units = self._slope_scales(scales)
        return origins.about(self.random_covariance, centre) * units

    def _unstandardised(self, covariance: Array, scales: Scales) -> Array:
        centre, units = self._slope_scales(scales)
        return origins.with_change(jnp.zeros_like(covariance), covariance / units, centre)

    def _standardised(self, block: Block, scales: Scales) -> Groups:
        terms = design.Coefficients(scales.x).standardised_design(block.x, block.weights)
        return Groups.of(block, terms, self.random_terms)

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        scales, sigma, new = rows.scales, self.sigma, {}
        coordinates = design.Coefficients(scales.x)
        coef = coordinates.difference(0 * self.coef, self.coef).reshape(self.coef.shape)
        relative = self._standardised_covariance(scales) / sigma[:, None, None] ** 2

        def total(function: Callable[..., Tree], *arguments: Array) -> Tree:
            return rows.sum(
                lambda block, resp: function(self._standardised(block, scales), resp, *arguments)
            )

        if "coef" not in fixed:
            change = steps.solved(total(steps.normal_equations, coef, relative))
            coef, new["coef"] = coef + change, self.coef + coordinates.unstandardised(change)
        root = lower_root(relative)
        found = total(steps.moments, coef, root, sigma)
        squares = found.squares
        if "random_covariance" not in fixed:
            relative, squares = steps.expanded(found, root)
            covariance = relative * sigma[:, None, None] ** 2
            new["random_covariance"] = self._unstandardised(covariance, scales)
        if "sigma" not in fixed:
            factor = jnp.maximum(ratio(squares, found.n_rows, 1), epsilon(sigma))
            new["sigma"] = _sigmas(scales).clip(sigma * jnp.sqrt(factor))
        return self.updated(new)

    # Starts, draws and flags

    def _least_squares(self, block: Block, weights: ByRow, scales: Scales) -> tuple[Array, Array]:
        """Regress the response on the standardised terms as if there were no groups."""
        terms = design.Coefficients(scales.x).standardised_design(block.x, weights)
        response = block.filled(0) - (0 if block.offset is None else block.offset)
        weights = weights * block.seen[0]
        coef = steps.solved((terms * weights @ jnp.vstack([terms, response]).T)[None])
        return coef, ((response - coef @ terms) ** 2 @ weights / weights.sum())[0]

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        """Place each row at its group's own intercept and slopes, shrunk a little."""
        groups = self._standardised(block, scales)
        coef = self._least_squares(block, block.weights, scales)[0]
        relative = 4 * jnp.eye(len(groups.design), dtype=coef.dtype)[None]
        points = groups.scores(coef, relative)[:, 0]
        return ratio(points, jnp.sqrt(points**2 @ block.weights / block.weights.sum()), 0)

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        groups, size = self._standardised(block, scales), len(self.random_terms)
        coef, variance = self._least_squares(block, weights, scales)
        spare = jnp.maximum(1 - size * groups.share, 0) @ weights
        within = ratio(groups.residuals(coef)[0][0] ** 2 @ weights, spare, variance)
        within = jnp.clip(within, epsilon(within) * variance, 0.8 * variance)
        covariance = jnp.eye(size, dtype=coef.dtype) * (variance - within) / size
        return {
            "coef": design.Coefficients(scales.x).unstandardised(coef[0]),
            "random_covariance": self._unstandardised(covariance, scales),
            "sigma": jnp.sqrt(within),
        }

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        centre = centre_of(block)
        terms = terms_of(block, centre)[np.array(self.random_terms)].T
        normals = jax.random.normal(key, (len(labels), 1 + terms.shape[1]), terms.dtype)
        shared = normals[:, 1:] if block.groups is None else normals[block.groups, 1:]
        own = jnp.einsum("ni,nij,nj->n", terms, lower_root(self._about(centre))[labels], shared)
        means = jnp.take_along_axis(self.cell_means(block)[:, 0], labels[None], 0)[0]
        return (means + own + self.sigma[labels] * normals[:, 0])[:, None]

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        name, variance = "random_covariance", self.sigma[:, None, None] ** 2
        relative = self._standardised_covariance(scales) / variance
        identity = np.eye(relative.shape[-1], dtype=relative.dtype)
        rounding = epsilon(relative) * self.random_covariance[:, :1, :1] / variance
        least = _AS_GOOD_AS_ZERO / (counts / scales.row_weight + 1)[:, None, None] * identity
        least += 64 * epsilon(relative) * diagonal_matrix(diagonal(relative))
        least += 8 * rounding / origins.FINER * outer(identity[0], identity[0])
        is_held = held_entries(SemiDefinite(), name, relative.shape, fixed)
        # A variance that is held may be zero. The intercept's lies where the covariates are zero.
        centre, units = self._slope_scales(scales)
        lever = jnp.pad(-centre / units[0, 1:], (1, 0), constant_values=1)
        along = jnp.asarray(identity).at[0].set(lever / jnp.linalg.norm(lever))
        excused = along.T * diagonal(jnp.asarray(is_held, along.dtype))[:, None] @ along
        is_free = ~is_held.all((1, 2))
        is_singular = ~exceeds(relative + excused, least) & is_free
        is_far = (rounding > _COARSEST * (1 + relative[:, :1, :1]))[:, 0, 0] & is_free

        def flag(message: str, raised: Array) -> Flag:
            entries = {name: jnp.broadcast_to(raised[:, None, None], relative.shape)}
            return Flag(Status.CONVERGED, message, raised, entries=entries)

        own = [flag(_SINGULAR, is_singular & ~is_far), flag(_FAR, is_far)]
        return super().component_flags(counts, scales, fixed) + own

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        if "random_covariance" in fixed or self.prior is not None:
            return []
        scales = responsibilities.scales

        def products(block: Block, resp: ByComponent) -> Array:
            return identification.products(self._standardised(block, scales), block.weights)

        found = responsibilities.sum(products)
        centre, units = self._slope_scales(scales)
        back = origins.restating(-centre) / units[0]
        entries = identification.confounded(found, back, len(self.sigma), fixed)
        raised = entries["random_covariance"].any((1, 2)) | entries["sigma"]
        return [Flag(Status.CONVERGED, _CONFOUNDED, raised, entries=entries)]

    def widths(self) -> dict[str, Array]:
        return {"sigma": self.sigma}

    def rows_to_fit_exactly(self) -> int:
        return self.coef.shape[-1] + len(self.slopes) + 1

    # The parameters and the data

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        unit, covariance = None, SemiDefinite()
        if scales is not None and self.sigma is not None and self.random_covariance is not None:
            variance = self.sigma**2
            unit = jnp.sqrt(self._standardised_covariance(scales)[..., 0, 0] + variance)[..., None]
            covariance = origins.EffectsCovariance.of(variance, *self._slope_scales(scales))
        return {
            "coef": design.Coefficients(None if scales is None else scales.x, unit=unit),
            "random_covariance": covariance,
            "sigma": _sigmas(scales),
        }

    def layout(self, header: Header) -> Layout:
        terms = design.term_names(header.x, True)
        effects = (terms[0], *(s if isinstance(s, str) else terms[s + 1] for s in self.slopes))
        return {"coef": (terms,), "random_covariance": (effects, effects), "sigma": ()}

    def describe(self) -> str:
        return f"MixedEffects(slopes={list(self.slopes)})" if self.slopes else "MixedEffects()"

    def uses(self) -> set[str]:
        return {"x", "offset", "groups", "unit_weights"}

    def bind(self, data: Data) -> Self:
        checks.require_grouped(data, self.describe())
        if self._found is not None and data.x is not None and data.names.x is None:
            return self
        found = checks.find_slopes(self.slopes, data)
        return replace(self, _found=None if found == self.slopes else found)

    def unbound(self) -> Self:
        return replace(self, _found=None)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if self.prior is None:
            checks.require_estimable(data, fixed)


@compiled()
def _row_effects(stack: MixedEffects, data: Data) -> Float[Array, "k rows effects"]:
    return jnp.moveaxis(stack.row_effects(Block.of(data)), 0, -1)


def _sigmas(scales: Scales | None) -> Positive:
    least = least_scale(scales)
    return Positive(lower=None if least is None else least[0], collapses=True)
