"""Safeguarded Newton ascent by autodiff: the M-step of whatever has no closed form.

Gradients and Hessians are taken within each block of rows, and then summed. Components, and the
columns of a columnwise family, are independent problems with their own line searches. A family can
replace the dense direction and keep the line search, through `Objective.ascent`.

The loop is a bounded scan, and `solve_by_magnitude` has a derivative by divided differences. So a
step can be differentiated, even where eigenvalues repeat.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.numerics.linalg import diagonal, diagonal_matrix, outer, solve_by_magnitude
from emjax.numerics.maximizer import Ascent, Maximizer, Objective, Point, Steps, Values
from emjax.runtime.arguments import whole_number
from emjax.runtime.loops import repeat_while
from emjax.runtime.precision import epsilon

LONGEST_STEP = 4.0
"""The longest step in natural units: about 50-fold in a scale, or 4 deviations in a mean."""

_MOST_HALVINGS = 30
_CLEARLY_CONVEX, _ESCAPE = 1e-3, 0.1
_SETTLED = 0.05
"""The gain below which a step is the last. Convergence is quadratic, so little is then left."""


class Newton(Maximizer):
    """The numerical M-step: damped Newton steps with a line search (Nocedal & Wright 2006).

    The steps are taken in free coordinates, so every parameter keeps to its constraint.

    Args:
        steps: The most steps in one M-step. With 1, the algorithm is generalised EM (Lange 1995).
        blockwise: Maximise over one block at a time, which makes the algorithm ECM (Meng & Rubin
            1993). The blocks are a family's parameters, or the rows of a gate's coefficients.

    Examples:
        >>> import emjax as em
        >>> gate = em.SoftmaxGate(maximizer=em.Newton(steps=1, blockwise=True))
        >>> gate.maximizer.steps
        1
    """

    steps: int = eqx.field(static=True)
    blockwise: bool = eqx.field(static=True)

    def __init__(self, *, steps: int = 25, blockwise: bool = False):
        self.steps = whole_number("steps", steps, 1)
        self.blockwise = bool(blockwise)

    def ascend(self, start: Point, objective: Objective[Point]) -> Point:
        chart = objective.chart(start, objective.problems)
        if chart.size == 0:
            return start
        blocks = objective.block_sizes or list(chart.sizes.values())

        def ascend_block(model: Point, basis: Array) -> tuple[Point, None]:
            ascent = objective.ascent or (lambda chart: _ascent(chart, objective, basis))
            return self._climb(model, objective, ascent), None

        bases = jnp.asarray(_bases(blocks if self.blockwise else [chart.size]), chart.dtype)
        if len(bases) == 1 or objective.ascent is not None:
            return ascend_block(start, bases[0])[0]
        return jax.lax.scan(ascend_block, start, bases)[0]

    def _climb(self, start: Point, objective: Objective[Point], ascent: Ascent) -> Point:
        settled = _SETTLED * objective.row_weight

        def climb(state: tuple[Point, Array]) -> tuple[Point, Array]:
            chart = objective.chart(state[0], objective.problems)
            value, gradient, direction = ascent(chart)
            direction = jnp.where(jnp.isfinite(direction).all(-1, keepdims=True), direction, 0)
            step = _line_search(chart, objective, value, direction)
            return chart.at(step), ((gradient * step).sum(-1) > 2 * settled).any()

        first = start, jnp.array(True)
        if self.steps == 1:
            return climb(first)[0]
        return repeat_while(lambda state: state[1], climb, first, self.steps)[0]


def one_step_of(maximizer: Maximizer) -> Maximizer:
    """Cut the default maximizer to one step, for a family whose steps each cost several passes."""
    return Newton(steps=1) if maximizer == Newton() else maximizer


def _bases(sizes: list[int]) -> Float[np.ndarray, "blocks width free"]:
    """List the unit vectors of each block, padded with zeros to one width."""
    bases = np.zeros((len(sizes), max(sizes), sum(sizes)))
    for basis, size, end in zip(bases, sizes, np.cumsum(sizes)):
        basis[:size, end - size : end] = np.eye(size)
    return bases


def _ascent(
    chart: Any, objective: Objective, basis: Float[Array, "width free"]
) -> tuple[Values, Steps, Steps]:
    """Compute the objective, its gradient and Newton's direction in the span of `basis`."""
    origin = chart.origin()

    def derivatives(function: Callable[..., Values]) -> tuple[Values, Steps, Array]:
        def total(free: Steps) -> tuple[Array, Values]:
            point = chart.at(free)
            values = function(point if objective.sketch is None else objective.sketch(point))
            return values.sum(), values

        gradient, slope, values = jax.linearize(jax.grad(total, has_aux=True), origin, has_aux=True)
        # The problems are independent, so one direction probes a column of every Hessian.
        columns = jax.vmap(lambda unit: slope(jnp.broadcast_to(unit, origin.shape)))(basis)
        return values, gradient, columns

    value, gradient, columns = objective.total(derivatives)
    is_open = (chart.active_limits() * gradient <= 0).astype(chart.dtype) @ basis.T
    slope = gradient @ basis.T * is_open
    curvature = -(columns @ basis.T).swapaxes(0, 1) * outer(is_open, is_open)
    has_unit = basis @ chart.has_natural_unit().astype(chart.dtype)
    step = _damped_solve(curvature, slope, has_unit)
    if chart.has_fold().any():
        is_convex = diagonal(curvature) < -_CLEARLY_CONVEX * objective.row_weight
        step = _beside_folds(
            step, slope, is_convex & (basis @ chart.has_fold().astype(chart.dtype) > 0)
        )
    return value, gradient, step @ basis


def _beside_folds(step: Steps, slope: Steps, is_convex: Array) -> Steps:
    """Adapt a step to coordinates that fold, in which the curvature passes through zero.

    A step near there is far too long. And a variance at zero that would grow has no slope.
    """
    step /= jnp.maximum(abs(step).max(-1, keepdims=True) / LONGEST_STEP, 1)
    return jnp.where(is_convex & (abs(step) < _ESCAPE), jnp.copysign(_ESCAPE, slope), step)


def _damped_solve(curvature: Array, slope: Steps, has_unit: Array) -> Steps:
    """Find Newton's step, short where curvature is weak and uphill where its sign is wrong."""
    size = jnp.maximum(jnp.abs(diagonal(curvature)), has_unit * jnp.abs(slope) / LONGEST_STEP)
    curvature += diagonal_matrix(size - diagonal(curvature))
    return solve_by_magnitude(curvature, slope[..., None, :])[..., 0, :]


def _line_search(chart: Any, objective: Objective, value: Values, direction: Steps) -> Steps:
    """Halve each problem's step until it does not descend; give up on it if that never comes."""
    least = value - 16 * epsilon(value) * (jnp.abs(value) + objective.total_weight)

    def halve(state: tuple[Values, Array, Array]) -> tuple[Values, Array, Array]:
        length, _, count = state
        model = chart.at(length[:, None] * direction)
        accepted = ~(direction.any(-1)) | (objective.total(lambda f: f(model)) >= least)
        return jnp.where(accepted, length, length / 2), accepted, count + 1

    first = jnp.ones_like(value), jnp.zeros(value.shape, bool), jnp.int32(0)
    length, accepted, _ = jax.lax.while_loop(
        lambda state: ~state[1].all() & (state[2] < _MOST_HALVINGS), halve, first
    )
    return jnp.where(accepted[:, None], length[:, None] * direction, 0)
