"""The E-step: the expected sums of three regressions (Shumway & Stoffer 1982).

They are sums of residuals about the current parameters, so a small variance is never found as the
difference of two large sums.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from emjax.data.blocks import Block
from emjax.data.responsibilities import Expectation
from emjax.families.regression.design import cancelling
from emjax.models.state_space import kalman
from emjax.models.state_space.arrangement import Arrangement
from emjax.models.state_space.kalman import Filtered, Smoothed, following
from emjax.models.state_space.regressions import Sums
from emjax.models.state_space.system import System
from emjax.numerics.linalg import diagonal_matrix
from emjax.numerics.small_matrices import Matrices, Vectors, applied, product, transposed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByRow


class Statistics(NamedTuple):
    """All that the M-step needs."""

    first: Sums
    """Of a sequence's first state on a constant and the centred covariates."""
    moves: Sums
    """Of a state on the one before, a constant, and the centred covariates of both steps."""
    rows: Sums
    """Of a row on its state, a constant and the centred covariates."""

    def raised(self, level: Array | None) -> "Statistics":
        """Restate sums that were taken of the states less `level`, for the states themselves."""
        if level is None:
            return self

        def restated(sums: Sums) -> Sums:
            n = len(level)
            matrix = jnp.eye(len(sums.gram), dtype=level.dtype).at[:n, n].set(level)
            return sums._replace(gram=matrix @ sums.gram @ matrix.T, cross=sums.cross @ matrix.T)

        return self._replace(moves=restated(self.moves), rows=restated(self.rows))


def expect(system: System, block: Block, scales: Scales) -> Expectation:
    """Make the E-step over one block."""
    forward = kalman.filtered(system, block)
    states = kalman.smoothed(system, block, forward)
    known = jnp.ones_like(block.weights)[None]
    if block.x is not None and scales.x is not None:
        known = jnp.vstack([known, block.x - scales.x.centre[:, None]])
    statistics = Statistics(
        _first(system, block, states, known),
        _moves(system, block, forward, states, known),
        _rows(system, block, states, known),
    )
    count = block.weights.sum()
    coef = jnp.column_stack([own for own in (scales.centre, system.coef) if own is not None])
    sizes = 20 + (4 * scales.std + cancelling(coef, scales.x, scales)) / system.deviations(
        scales.std
    )
    counts = jnp.full(len(states.mean), count)
    return Expectation(counts, statistics, block.weights @ forward.log_prob, count * sizes.sum())


def _sums(
    errors: Vectors, terms: Vectors, weights: ByRow, gram: Array, cross: Array, squares: Array
) -> Sums:
    """Add up the products of some means, and add the sums of their covariances to those."""
    both, size = jnp.vstack([errors, terms]), len(errors)
    products, others = both * weights @ both.T, (0, len(terms) - len(gram))
    return Sums(
        weights.sum(),
        products[size:, size:] + jnp.pad(gram, (others, others)),
        products[:size, size:] + jnp.pad(cross, ((0, 0), others)),
        products[:size, :size] + squares,
    )


def _matrix_products(a: Matrices, b: Matrices, weights: ByRow) -> Array:
    """Add up `a @ b.T` over the rows."""
    return (a * weights).reshape(len(a), -1) @ b.reshape(len(b), -1).T


def _first(system: System, block: Block, states: Smoothed, known: Vectors) -> Sums:
    weights = jnp.where(block.positions == 0, jnp.asarray(block.unit_weights), 0)
    errors = states.mean - system.initial_mean[:, None]
    spread = states.covariance @ Arrangement.of(block).pooled(weights)
    return _sums(errors, known, weights, spread[:0, :0], spread[:, :0], spread)


def _moves(
    system: System,
    block: Block,
    forward: Filtered,
    states: Smoothed,
    known: Vectors,
) -> Sums:
    arrangement, lanes = Arrangement.of(block), block.lanes
    weights = following(jnp.where(block.positions == 0, 0, jnp.asarray(block.unit_weights)), lanes)
    surprise = following(states.mean, lanes) - system.transition @ forward.mean
    spread = product(states.shock_gain, following(states.covariance, arrangement.distinct))
    pooled = arrangement.pooled(weights)
    moved = system.transition @ (states.remainder @ pooled)
    return _sums(
        applied(arrangement.repeated(states.shock_gain), surprise),
        jnp.vstack([states.mean, known, following(known[1:], lanes)]),
        weights,
        states.covariance @ pooled,
        _matrix_products(spread, states.gain, pooled) - moved,
        _matrix_products(spread, states.shock_gain, pooled) + moved @ system.transition.T,
    )


def completion(system: System, block: Block) -> Matrices:
    """Find the regression of each row's whole noise, which is full, on that of its seen cells."""
    whitener = kalman.whitener(system, block)[0] * block.seen[None]
    regression = product(product(system.noise[..., None], transposed(whitener)), whitener)
    own = jnp.eye(len(system.noise), dtype=whitener.dtype)[..., None]
    return jnp.where(block.observed[:, None], own, regression)


def expected_noise(system: System, block: Block, states: Smoothed) -> Vectors:
    """Compute the expected noise in every cell, seen or not."""
    errors = block.filled(0) - system.baseline(block) - system.loadings @ states.mean
    if block.has_missing and system.noise.ndim == 2:
        return applied(completion(system, block), errors)
    return errors * block.seen


def _rows(system: System, block: Block, states: Smoothed, known: Vectors) -> Sums:
    weights, errors = block.weights, expected_noise(system, block, states)
    spread = states.covariance @ Arrangement.of(block).pooled(weights)
    if not block.has_missing:
        shared = system.loadings @ spread
        doubt = shared @ system.loadings.T
    else:
        if system.noise.ndim == 1:
            loadings = system.loadings[..., None] * block.seen[:, None]
            unseen = diagonal_matrix(system.noise * ((1 - block.seen) @ weights))
        else:
            regression = completion(system, block)
            loadings = product(regression, system.loadings[..., None])
            identity = jnp.eye(len(errors), dtype=errors.dtype)[..., None]
            unseen = (identity - regression) @ weights @ system.noise
        by_row = product(loadings, states.covariance)
        shared, doubt = by_row @ weights, _matrix_products(by_row, loadings, weights) + unseen
    return _sums(errors, jnp.vstack([states.mean, known]), weights, spread, -shared, doubt)
