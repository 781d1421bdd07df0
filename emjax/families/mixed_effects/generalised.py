"""Mixed models for counts, yes-or-no answers and ordered levels.

Given a group's effects, its rows follow a `GLM` in which the effects are one more offset. So that
family supplies the density, the draws and the checks of the response, and this one integrates.

The M-step is Newton's method on the integrated likelihood. EM over the effects would crawl where
the groups are large.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.completing import Cells, Completes, of_labels
from emjax.families.components import KeepsRestrictions
from emjax.families.distribution import ByCell, tails_at, tails_of
from emjax.families.fineness import Integrates
from emjax.families.flags import Flag
from emjax.families.mixed_effects import checks
from emjax.families.mixed_effects.base import Effects
from emjax.families.mixed_effects.groups import ByEffect, by_row, centre_of, terms_of
from emjax.families.regression.glm import GLM
from emjax.families.regression.responses import LINKS, RESPONSES
from emjax.families.text import TakesText, TextLevels, require_two_levels
from emjax.numerics import quadrature
from emjax.numerics import small_matrices as small
from emjax.numerics.draws import pick
from emjax.numerics.linalg import diagonal, diagonal_matrix
from emjax.numerics.newton import one_step_of
from emjax.numerics.special import log_sum, ratio, safe_log
from emjax.numerics.tails import Tails
from emjax.parameters.constraints import Constraint, Real
from emjax.parameters.parametrised import Layout
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.parameters.semidefinite import lower_root
from emjax.runtime.aliases import ByComponent, ByRow, Labels, Rows
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import replace, take

_LEAST_FIRST_VARIANCE = 0.25
_REACH, _EVEN_NODES = 8, 513


def _shifted(block: Block, shift: Array) -> Block:
    return replace(block, offset=shift if block.offset is None else block.offset + shift)


def _for_single_trials(predictors: ByRow, block: Block, link: str) -> ByRow:
    """Estimate a single trial's predictor along the link's tangent at the overall share.

    From its outcome alone it would be a logit of 1.1 at most, which halves the first coefficients.
    A rare outcome keeps that estimate, since the tangent would overshoot.
    """
    trials = jnp.ones_like(predictors) if block.trials is None else block.trials
    share = (block.y[0] @ block.weights + 0.5) / (trials @ block.weights + 1)
    centre, slope = jax.value_and_grad(LINKS[link].predictor)(share)
    linear = centre + slope * (block.y[0] - share) - (0 if block.offset is None else block.offset)
    return jax.lax.select((abs(share - 0.5) < 0.4) & (trials == 1), linear, predictors)


class _Rows(quadrature.Integrand):
    """A block's rows, given the standard normal variables behind each group's effects."""

    regression: GLM
    block: Block
    """Its missing responses are filled in, and have no weight."""

    def log_densities(self, shift: ByComponent) -> ByComponent:
        each = self.regression.log_densities(_shifted(self.block, shift))
        return self.block.weights * jnp.where(self.block.weights > 0, each, 0)

    def totals(self, values: Float[Array, "*leading rows"]) -> Array:
        return values if self.block.groups is None else self.block.group_totals(values)

    def totals_at(self, shifts: Float[Array, "k rows nodes"]) -> Float[Array, "k rows nodes"]:
        """Keep each row's nodes side by side, where adding rows by group is three times as fast."""

        def of_row(row: Block, shift: Float[Array, "k nodes"]) -> Array:
            return replace(self, block=take(row, np.s_[..., None])).log_densities(shift)

        each, groups = jax.vmap(of_row, (-1, 1))(self.block, shifts), self.block.groups
        each = each if groups is None else jax.ops.segment_sum(each, groups, len(groups))[groups]
        return each.swapaxes(0, 1)

    def means(self, shift: ByComponent) -> ByComponent:
        """Give each row's expected response, with its predictor shifted."""
        return self.regression.cell_means(_shifted(self.block, shift))[:, 0]


class Generalised(Effects, Integrates, KeepsRestrictions, TakesText, Completes):
    """The generalised linear mixed model (Breslow & Clayton 1993)."""

    has_closed_form = False
    is_discrete = True

    _is_sketch: bool = eqx.field(static=True, default_factory=bool, init=False, repr=False)
    """Whether its Hessian is only good enough for a Newton step."""

    @property
    def n_dimensions(self) -> int:
        return 1 + len(self.slopes)

    @property
    def _is_ordinal(self) -> bool:
        return self.response == "ordinal"

    @property
    def imputes_means(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether a missing response gets its expected value, and not its likeliest level."""
        return not self._is_ordinal

    @property
    def regression(self) -> Any:
        """The `GLM` that the rows follow where the effects are zero."""
        own = {name: getattr(self, name) for name in ("coef", "shape", "thresholds", "levels")}
        return replace(GLM(self.response, link=self.link), prior=self.prior, **own)

    # The likelihood

    def _root(self, block: Block, terms: Float[Array, "effects rows"]) -> Array:
        """Factor the covariance of the effects, about the centre of a block.

        The intercept comes last, so that the nodes do not depend on the covariates' origin. A
        ridge of the size of rounding keeps the derivatives right where a variance is zero.
        """
        covariance = self._about(centre_of(block))
        squares = jax.lax.stop_gradient(ratio(terms**2 @ block.weights, block.weights.sum(), 1))
        ridge = (
            16 * epsilon(terms) * (diagonal(covariance) + 1 / jnp.where(squares > 0, squares, 1))
        )
        return lower_root((covariance + diagonal_matrix(ridge))[:, ::-1, ::-1])[:, ::-1]

    def _seen_rows(self, block: Block) -> Block:
        """Give missing responses a valid value and no weight."""
        first = self.regression.codes(block.y.dtype)[0] if self._is_ordinal else 0
        weights = block.weights * block.seen[0]
        return replace(block, y=block.filled(first), weights=weights, has_missing=False)

    def _integrand(self, block: Block) -> tuple[_Rows, Float[Array, "effects effects k 1"]]:
        """Give the rows to integrate, and the matrices that take normal variables to effects."""
        terms = terms_of(block, centre_of(block))[np.array(self.random_terms)]
        root = by_row(self._root(block, terms))
        loadings = small.product(terms[None, :, None], root)[0]
        return _Rows(loadings, replace(self.regression, prior=None), self._seen_rows(block)), root

    def _posterior(self, block: Block) -> tuple[quadrature.Posterior, _Rows]:
        rows = self._integrand(block)[0]
        return quadrature.Posterior(rows, self.n_nodes), rows

    def log_densities(self, block: Block) -> ByComponent:
        """Share each group's log-density among its rows, so that their weighted sum is it."""
        integral = quadrature.sketched_log_integral if self._is_sketch else quadrature.log_integral
        of_group = integral(self._integrand(block)[0], self.n_nodes)
        return of_group if block.groups is None else of_group * block.shares

    def row_effects(self, block: Block) -> ByEffect:
        rows, root = self._integrand(block)
        effects = small.applied(root, quadrature.Posterior(rows, self.n_nodes).mean())
        return self._at_zero(effects, centre_of(block))

    def cell_means(self, block: Block) -> ByCell:
        rows = self._integrand(block)[0]
        deviation = jnp.sqrt((rows.loadings**2).sum(0))
        nodes, log_weights = (own.astype(deviation.dtype) for own in quadrature.for_means())

        def add_node(total: ByComponent, node: PyTree) -> tuple[ByComponent, None]:
            return total + jnp.exp(node[1]) * rows.means(node[0] * deviation), None

        return jax.lax.scan(add_node, 0 * deviation, (nodes, log_weights))[0][:, None]

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        """Integrate over the effects on an even grid, since a large count's tail falls steeply."""
        rows = self._integrand(block)[0]
        deviation = jnp.sqrt((rows.loadings**2).sum(0))
        nodes = jnp.linspace(-_REACH, _REACH, _EVEN_NODES, dtype=deviation.dtype)
        each = jax.vmap(lambda node: tails_of(self.regression, _shifted(block, node * deviation)))
        log_weights = jax.nn.log_softmax(-(nodes**2) / 2)[:, None, None, None]
        lower, upper = (log_sum(log_weights + tail) for tail in each(nodes))
        return lower, upper

    def tails_given_group(
        self, block: Block, posterior: ByComponent, key: PRNGKeyArray
    ) -> tuple[ByComponent, Callable[[Array], Tails]]:
        """Judge each row at one draw of its group's component and effects (Waagepetersen 2006)."""
        of_effects, rows = self._posterior(block)
        uniforms = jax.random.uniform(key, (2, len(block.weights)), block.y.dtype)[:, block.groups]
        is_drawn = jnp.arange(len(posterior))[:, None] == pick(posterior, uniforms[0])
        shifted = _shifted(block, rows.shift(of_effects.draw(uniforms[1])))
        log_weights = safe_log(is_drawn.astype(posterior.dtype))
        return log_weights, partial(tails_at, self.regression, shifted)

    def fitted_values(self, block: Block) -> ByComponent:
        posterior, rows = self._posterior(block)
        return posterior.mean(lambda latent: rows.means(rows.shift(latent)))

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "1 rows"]:
        if not self._is_ordinal:
            return super().impute_components(block, resp)
        (posterior, rows), regression = self._posterior(block), self.regression

        def chances(latent: ByEffect) -> Float[Array, "levels k rows"]:
            logs = regression.log_chances(_shifted(block, rows.shift(latent)))
            return jnp.exp(logs).swapaxes(0, 1)

        likeliest = (posterior.mean(chances) * resp).sum(1).argmax(0, keepdims=True)
        return jnp.asarray(regression.codes(block.y.dtype))[likeliest]

    def term_size(self, scales: Scales) -> Array:
        return 2 * self.regression.term_size(scales)

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        objective = self.objective(rows, fixed)._replace(sketch=partial(replace, _is_sketch=True))
        # In a mixture the responsibilities will change, so a second step gains little.
        maximizer = one_step_of(self.maximizer) if len(rows.counts) > 1 else self.maximizer
        return maximizer.ascend(self, objective)

    # Starts, draws and flags

    def _on_link_scale(self, block: Block) -> Block:
        """Replace each response by a rough estimate of its predictor, less the offset."""
        seen = self._seen_rows(block)
        y = self.regression.first_predictors(seen)
        y = _for_single_trials(y, seen, self.link or "logit") if self.response == "binomial" else y
        return replace(block, y=y + jnp.where(block.observed, 0, jnp.nan), offset=None)

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        return super().embed(self._on_link_scale(block), scales)

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        coef, between, _ = self._rough_fit(self._on_link_scale(block), weights, scales)
        covariance = self._spread_evenly(jnp.maximum(between, _LEAST_FIRST_VARIANCE), scales)
        seen = weights * block.seen[0]
        guesses = self.regression.guess(self._seen_rows(block), seen / seen.sum(), scales)
        return (
            guesses
            | {"random_covariance": covariance}
            | ({} if self._is_ordinal else {"coef": coef})
        )

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        effects_key, rows_key = jax.random.split(key)
        normals = jax.random.normal(effects_key, (len(labels), self.n_dimensions), block.y.dtype)
        shifted = _shifted(block, self._drawn_shifts(normals, labels, block))
        return self.regression.draw_components(rows_key, labels, shifted)

    def draw_given(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Cells:
        (posterior, rows), (effects_key, rows_key) = self._posterior(block), jax.random.split(key)
        uniforms = jax.random.uniform(effects_key, labels.shape, block.y.dtype)[block.groups]
        shifted = _shifted(block, of_labels(rows.shift(posterior.draw(uniforms)), labels))
        return self.regression.draw_components(rows_key, labels, shifted).T.astype(block.y.dtype)

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        def at_peaks(block: Block, resp: ByComponent) -> tuple[Block, ByComponent]:
            rows = self._integrand(block)[0]
            shift = rows.shift(quadrature.peak_of(rows).point)
            return _shifted(replace(rows.block, weights=block.weights), shift), resp * block.seen

        flags = super().data_flags(responsibilities, fixed)
        if not self.coef.size:
            return flags
        return flags + self.regression.data_flags(responsibilities.through(at_peaks), fixed)

    def widths(self) -> dict[str, Array]:
        return {}

    def locations(self) -> Float[Array, " k"] | None:
        return super().locations() if np.size(self.coef) else -self.thresholds[:, 0]

    # The parameters and the data

    def _error_variance(self, scales: Scales) -> Float[Array, "*k"]:
        ones = jnp.ones_like(self.random_covariance[..., 0, 0])
        return ones if self._is_ordinal else ones / (1 + abs(scales.centre[0]))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        own, (unit, covariance) = self.regression.constraints(scales), self._units(scales)
        own["coef"] = own["coef"] if unit is None else replace(own["coef"], unit=unit)
        if self._is_ordinal and scales is not None and scales.x is None:
            own["coef"] = Real()  # It is empty.
        own["random_covariance"] = covariance
        return {name: own[name] for name in self.parameter_names()}

    def layout(self, header: Header) -> Layout:
        own = super().layout(header) | {"shape": ()} | self.regression.layout(header)
        return {name: own[name] for name in self.parameter_names()}

    def uses(self) -> set[str]:
        return super().uses() | self.regression.uses()

    def has_text(self) -> bool:
        """Say whether the levels are text."""
        return self.regression.has_text()

    def text_levels(self, data: Data) -> TextLevels:
        return self.regression.text_levels(data)

    def bind(self, data: Data) -> Self:
        bound = super().bind(data)
        if self._is_ordinal:
            return replace(bound, levels=self.regression.with_levels_of(data).levels)
        require_two_levels(data, self.describe())
        RESPONSES[self.response].check(data, self.describe())
        return bound

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if self.prior is not None:
            return
        checks.require_estimable(data, fixed.holding("sigma"))
        if self._is_ordinal:
            self.regression.check_estimable(data, fixed)
        if self.response in ("binomial", "ordinal") and "random_covariance" not in fixed:
            checks.require_variation_within(data, is_binomial=not self._is_ordinal)
