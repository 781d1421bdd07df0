"""The M-step of an item response model, by Fisher's scoring for the complete data.

Given the traits the items are separate regressions, so the information has a small block for each.
It is taken under the traits' own distribution, which at the maximum is about the average of the
rows' posteriors. So it needs no pass over the rows.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from emjax.data.responsibilities import Responsibilities
from emjax.families.latent_trait.constraints import in_standard_form, is_at_limit
from emjax.numerics.linalg import diagonal, diagonal_matrix, outer
from emjax.numerics.maximizer import Objective, Steps, Values
from emjax.numerics.newton import LONGEST_STEP, one_step_of
from emjax.numerics.quadrature import Rule, gauss_hermite
from emjax.parameters.coordinates import Chart, objective_of
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import Counts
from emjax.runtime.precision import epsilon

if TYPE_CHECKING:
    from emjax.families.latent_trait.family import LatentTrait

ByItem = Float[Array, "k items traits+cuts"]


def maximized(family: Any, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Any:
    """Make one scoring step: on the expected answers for one trait, and else on the likelihood."""
    name = "discrimination"
    may_turn = name not in fixed and name not in fixed.restrictions
    # Holding the triangle would slow the steps wherever the first items measure one trait.
    free = fixed.without_normalised(name) if may_turn else fixed
    if statistics is None:  # A family that holds this one has not passed them on.
        statistics = rows.sum(family.kernel().statistics)[1]
    is_joint = free.restrictions.keys() & set(family.parameter_names())
    problems = 1 if is_joint else len(rows.counts)
    if family.n_traits == 1 and (rule := family.lattice()):
        nodes = rule.nodes.T.astype(statistics.dtype)

        def expected(stack: "LatentTrait") -> Counts:
            terms = statistics * stack.log_chances_at(nodes)
            return terms.reshape(problems, -1).sum(1)

        objective = objective_of(expected, free, rows.scales, problems)
        n_answers = statistics.sum((2, 3))
    else:
        objective, n_answers = family.objective(rows, free), statistics
        rule = gauss_hermite(7, family.n_traits)
    ascent = partial(_ascent, objective, n_answers, rule)
    moved = one_step_of(family.maximizer).ascend(family, objective._replace(ascent=ascent))
    if may_turn:
        return moved.updated({name: in_standard_form(moved.discrimination)})
    return moved


def _by_item(family: "LatentTrait") -> ByItem:
    return jnp.concatenate([family.loadings(), family.intercept], -1)


def _information(family: "LatentTrait", rule: Rule) -> Float[Array, "k items width width"]:
    """Compute the information that one answer holds about its item's parameters."""
    point, size = _by_item(family), family.n_traits
    nodes, log_weights = (own.astype(point.dtype) for own in rule)

    def log_chances(own: ByItem) -> Array:
        return family.kind.log_chances(own[..., :size] @ nodes.T, own[..., size:], family.exists)

    logs, slope = jax.linearize(log_chances, point)
    units = jnp.eye(point.shape[-1], dtype=point.dtype)
    scores = jax.vmap(lambda unit: slope(jnp.broadcast_to(unit, point.shape)), 0, 2)(units)
    scores = (scores * jnp.exp((logs + log_weights) / 2)[:, :, None]).reshape(*point.shape, -1)
    return scores @ scores.mT


def _ascent(
    objective: Objective, n_answers: Float[Array, "k items"], rule: Rule, chart: Chart
) -> tuple[Values, Steps, Steps]:
    """Give the objective, its gradient and the scoring step, in a chart's coordinates."""
    origin = chart.origin()

    def with_gradient(function: Callable[["LatentTrait"], Values]) -> tuple[Values, Steps]:
        value, pull = jax.vjp(lambda free: function(chart.at(free)), origin)
        return value, pull(jnp.ones_like(value))[0]

    value, gradient = objective.total(with_gradient)
    push = jax.linearize(lambda free: _by_item(chart.at(free)), origin)[1]
    pull = jax.linear_transpose(push, origin)
    loadings = chart.model.loadings()
    outward = jnp.concatenate([loadings, jnp.zeros_like(chart.model.intercept)], -1)
    is_stopped = is_at_limit(chart.model.discrimination) & ((push(gradient) * outward).sum(-1) > 0)
    brake = epsilon(origin) ** -0.3 * is_stopped[..., None, None] * outer(outward, outward)
    information = (_information(chart.model, rule) + brake) * n_answers[..., None, None]

    def column(unit: Array) -> Steps:
        change = push(jnp.broadcast_to(unit, origin.shape))
        return pull((information * change[..., None, :]).sum(-1))[0]

    curvature = jax.vmap(column, 0, 1)(jnp.eye(chart.size, dtype=chart.dtype))
    # Where a level is nearly empty or an item nearly certain, this shortens the step.
    lacking = jnp.maximum(abs(gradient) / LONGEST_STEP - diagonal(curvature), 0)
    lacking += epsilon(origin) ** 0.7 * (diagonal(curvature) + objective.row_weight)
    factor = jnp.linalg.cholesky(curvature + diagonal_matrix(lacking))
    return value, gradient, jax.scipy.linalg.cho_solve((factor, True), gradient[..., None])[..., 0]
