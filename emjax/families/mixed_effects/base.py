"""What mixed models share, whatever the response: their effects, starts and flags."""

from abc import abstractmethod
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families import slot
from emjax.families.components import Components
from emjax.families.distribution import FollowsGroups
from emjax.families.flags import Flag
from emjax.families.mixed_effects import checks, identification, origins, steps
from emjax.families.mixed_effects.groups import ByEffect, Groups, centre_of, terms_of
from emjax.families.regression import design
from emjax.families.regression.base import read_levels
from emjax.families.regression.responses import KINDS
from emjax.families.status import Status
from emjax.numerics.linalg import diagonal, diagonal_matrix, outer
from emjax.numerics.special import ratio
from emjax.parameters.constraints import Positive, Real
from emjax.parameters.parametrised import Layout, is_complete, parameter, require_parameters
from emjax.parameters.restricted import held_entries
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.parameters.semidefinite import SemiDefinite, exceeds, lower_root
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Labels, Scalar, UserData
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
    "the entries of {} are not all identified: the groups have too few rows or distinct "
    "covariates, so other values fit just as well, and the count of parameters is too high. "
    "Drop a slope, or hold an entry with fixed"
)
_FAR = (
    "the covariates of slopes lie so far from zero that rounding blurs random_covariance, "
    "and the maximum with it; centre them"
)


class Effects(Components, FollowsGroups):
    """A regression in which each group adds its own normal effects to some coefficients."""

    takes_missing = True

    slopes: tuple[str | int, ...] = eqx.field(static=True, default=(), converter=checks.read_slopes)
    coef: Float[Array, "*k terms"] = parameter(Real())
    random_covariance: Float[Array, "*k effects effects"] = parameter(SemiDefinite())
    sigma: Float[Array, "*k"] = parameter(Positive())
    shape: Float[Array, "*k"] = parameter(Positive())
    thresholds: Float[Array, "*k cuts"] = parameter(design.Thresholds())
    response: str = eqx.field(static=True, default="gaussian", kw_only=True)
    link: str | None = eqx.field(static=True, default=None, kw_only=True)
    levels: tuple | None = eqx.field(static=True, default=None, kw_only=True, converter=read_levels)
    reml: bool = eqx.field(static=True, default=False, kw_only=True)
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
        covariance, n_sigmas = self.random_covariance, np.size(self.sigma)
        k = len(covariance) if covariance.ndim > 2 else n_sigmas if n_sigmas > 1 else None
        stack = slot.models().conformed_stack(self, k, data)
        firsts = np.unique(data.groups, return_index=True)[1]
        effects = call(_row_effects, data.y, stack, data.unnamed())[:, firsts]
        return effects[0] if k is None else effects

    @abstractmethod
    def row_effects(self, block: Block) -> ByEffect:
        """Give each row the expected effects of its group, under each component."""

    @abstractmethod
    def _error_variance(self, scales: Scales) -> Float[Array, "*k"]:
        """Give about the variance with which one row measures its linear predictor."""

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "1 rows"]:
        return (resp * self.fitted_values(block)).sum(0, keepdims=True)

    # The effects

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

    def _at_zero(self, effects: ByEffect, centre: Float[Array, " covariates"]) -> ByEffect:
        """Restate effects that are about `centre` for the covariates as they were given."""
        return effects.at[0].add(-jnp.tensordot(self._of_slopes(centre), effects[1:], 1))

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

    def _rough_fit(
        self, block: Block, weights: ByRow, scales: Scales
    ) -> tuple[Float[Array, " terms"], Scalar, Scalar]:
        """Estimate the coefficients, and the variances between the groups and within them."""
        groups, size = self._standardised(block, scales), len(self.random_terms)
        coef, variance = self._least_squares(block, weights, scales)
        spare = jnp.maximum(1 - size * groups.share, 0) @ weights
        within = ratio(groups.residuals(coef)[0][0] ** 2 @ weights, spare, variance)
        within = jnp.clip(within, epsilon(within) * variance, 0.8 * variance)
        return design.Coefficients(scales.x).unstandardised(coef[0]), variance - within, within

    def _spread_evenly(self, variance: Scalar, scales: Scales) -> Float[Array, "effects effects"]:
        """Make the covariance in which the standardised effects share a variance equally."""
        size = len(self.random_terms)
        return self._unstandardised(jnp.eye(size, dtype=variance.dtype) * variance / size, scales)

    def _drawn_shifts(
        self, normals: Float[Array, "rows effects"], labels: Labels, block: Block
    ) -> ByRow:
        """Give each row what its group's effects add to its predictor, from standard normals."""
        centre = centre_of(block)
        terms = terms_of(block, centre)[np.array(self.random_terms)].T
        shared = normals if block.groups is None else normals[block.groups]
        return jnp.einsum("ni,nij,nj->n", terms, lower_root(self._about(centre))[labels], shared)

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        name, variance = "random_covariance", self._error_variance(scales)[:, None, None]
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
        held = fixed.holding("sigma") if self.sigma is None else fixed
        entries = identification.confounded(found, back, len(self.coef), held)
        raised = entries["random_covariance"].any((1, 2)) | entries["sigma"]
        entries = {name: own for name, own in entries.items() if name in self.parameter_names()}
        message = _CONFOUNDED.format(" and ".join(entries))
        return [Flag(Status.CONVERGED, message, raised, entries=entries)]

    # The parameters and the data

    def _units(self, scales: Scales | None) -> tuple[Array | None, SemiDefinite]:
        """Give the unit of the predictor, and the constraint of `random_covariance`."""
        if scales is None or not is_complete(self):
            return None, SemiDefinite()
        variance = self._error_variance(scales)
        unit = jnp.sqrt(self._standardised_covariance(scales)[..., 0, 0] + variance)[..., None]
        return unit, origins.EffectsCovariance.of(variance, *self._slope_scales(scales))

    def layout(self, header: Header) -> Layout:
        terms = design.term_names(header.x, True)
        effects = (terms[0], *(s if isinstance(s, str) else terms[s + 1] for s in self.slopes))
        return {"coef": (terms,), "random_covariance": (effects, effects), "sigma": ()}

    def parameter_names(self) -> tuple[str, ...]:
        return ("coef", "random_covariance", *KINDS[self.response].extras)

    def describe(self) -> str:
        usual = {"slopes": [], "response": "gaussian", "link": None, "reml": False}
        own = {name: getattr(self, name) for name in usual} | {"slopes": list(self.slopes)}
        listed = (f"{name}={value!r}" for name, value in own.items() if value != usual[name])
        return f"MixedEffects({', '.join(listed)})"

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


@compiled()
def _row_effects(stack: Effects, data: Data) -> Float[Array, "k rows effects"]:
    return jnp.moveaxis(stack.row_effects(Block.of(data)), 0, -1)
