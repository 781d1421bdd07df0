"""The Kalman (1960) filter, and the smoother of Rauch, Tung & Striebel (1965).

Every covariance is a sum of semidefinite terms (Joseph's form), so rounding cannot make one
negative, and singular ones are allowed. Rows are on the last axis, in the lanes of their block.

Many columns collapse to one for each state before the recursion. A state's covariance depends only
on which cells were seen, so complete sequences of one length share one recursion for it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block
from emjax.data.lanes import by_row, by_step
from emjax.models.state_space.arrangement import Arrangement
from emjax.models.state_space.system import System
from emjax.numerics.linalg import diagonal, factorize
from emjax.numerics.small_matrices import (
    Matrices,
    Vectors,
    applied,
    identity_like,
    product,
    sandwich,
    solve,
    transposed,
)
from emjax.runtime.aliases import ByRow
from emjax.runtime.precision import epsilon

_FEW_COLUMNS = 3


class Filtered(NamedTuple):
    """Each state given the rows so far."""

    mean: Vectors
    covariance: Matrices
    log_prob: ByRow
    """The log-density of each row given those before it."""


class Smoothed(NamedTuple):
    """Each state given all the rows, and how it depends on the next."""

    mean: Vectors
    covariance: Matrices
    gain: Matrices
    """The regression of the state on the next one. It is zero at the end of a sequence."""
    remainder: Matrices
    """The covariance of the state given the next one."""
    shock_gain: Matrices
    """The regression of the next step's shock on the next state."""


class _Readings(NamedTuple):
    """What each row says about its state: `values = loadings @ state + an error`."""

    values: Vectors
    loadings: Matrices
    noise: Matrices | None
    """The error's covariance, or None for the identity."""


def seen_cells(block: Block) -> Float[Array, "#d rows"]:
    """Give 1 for each cell that has a value in a row that has weight, and otherwise 0."""
    return (block.seen if block.has_missing else 1) * jnp.sign(
        jax.lax.stop_gradient(block.weights)
    )[None]


def seen_noise(system: System, seen: Float[Array, "#d rows"]) -> Matrices:
    """Give each row's noise covariance, in which a missing cell is a standard normal apart."""
    noise = system.noise_matrix()[..., None]
    return jnp.where(seen[:, None] * seen[None] > 0, noise, identity_like(noise))


def whitener(system: System, block: Block) -> tuple[Matrices, Array]:
    """Find matrices that whiten a full noise, and half the log-determinant of its covariance."""
    noise = seen_noise(system, block.seen) if block.has_missing else system.noise[..., None]
    root, inverse = factorize(jnp.moveaxis(noise, -1, 0))
    return jnp.moveaxis(inverse, 0, -1), jnp.log(diagonal(root)).sum(-1)


def _readings(system: System, block: Block, seen: Array) -> tuple[_Readings, ByRow]:
    """Reduce rows to what bears on the state. Beside it, return the rest of their log-density.

    Many columns collapse to one for each state (Jungbacker & Koopman 2015), outside the recursion.
    """
    d, n = system.loadings.shape
    values = (block.filled(0) - system.baseline(block)) * seen
    constant = -math.log(2 * math.pi) / 2 * jnp.broadcast_to(seen, values.shape).sum(0)
    loadings = system.loadings[..., None]
    if d <= max(n, _FEW_COLUMNS):
        return _Readings(values, loadings * seen[:, None], seen_noise(system, seen)), constant
    if block.has_missing:
        loadings = loadings * block.seen[:, None]
    if system.noise.ndim == 1:
        scale = jax.lax.rsqrt(system.noise)[:, None]
        values, loadings = values * scale, loadings * scale[..., None]
        log_size = -(jnp.log(scale) * seen).sum(0)
    else:
        matrices, log_size = whitener(system, block)
        values = applied(matrices, values) if block.has_missing else matrices[..., 0] @ values
        loadings, log_size = product(matrices, loadings), log_size * seen.max(0)
    least = (32 * epsilon(values)) ** 2 * (loadings**2).sum(0)

    def project(rest: tuple[Matrices, Vectors], j: Array) -> tuple[PyTree, tuple[Vectors, ByRow]]:
        column = rest[0][:, j]
        size = (column**2).sum(0)
        is_new = size > least[j]
        axis = jnp.where(is_new, column * jax.lax.rsqrt(jnp.where(is_new, size, 1)), 0)
        along = (axis[:, None] * rest[0]).sum(0), (axis * rest[1]).sum(0)
        return (rest[0] - axis[:, None] * along[0], rest[1] - axis * along[1]), along

    (_, left), (loadings, values) = jax.lax.scan(project, (loadings, values), jnp.arange(n))
    readings = _Readings(values, loadings * seen.max(0), None)
    return readings, constant - log_size - (left**2).sum(0) / 2


def filtered(system: System, block: Block) -> Filtered:
    """Run the filter. The first step of a sequence begins it anew."""
    transition, shocks = system.transition[..., None], system.transition_noise[..., None]
    first = system.initial_mean[:, None], system.initial_covariance[..., None]

    def step(last: tuple[Vectors, Matrices], row: tuple[_Readings, Array]) -> tuple[PyTree, PyTree]:
        (values, loadings, noise), is_first = row
        mean = jnp.where(is_first, first[0], applied(transition, last[0]))
        covariance = jnp.where(is_first, first[1], sandwich(transition, last[1]) + shocks)
        shared, error = product(loadings, covariance), values - applied(loadings, mean)
        spread = product(shared, transposed(loadings))
        spread += identity_like(spread) if noise is None else noise
        solved, scaled_error, pivots = _solve_both(spread, shared, error)
        gain = transposed(solved)
        kept = identity_like(covariance) - product(gain, loadings)
        added = product(gain, solved) if noise is None else sandwich(gain, noise)
        covariance = sandwich(kept, covariance) + added
        state = mean + applied(gain, error), (covariance + transposed(covariance)) / 2
        return state, (*state, pivots, error * scaled_error)

    arrangement = Arrangement.of(block)
    lanes, distinct = arrangement.lanes, arrangement.distinct
    is_first = arrangement.sampled(jnp.asarray(block.positions)) == 0
    seen = jnp.ones_like(block.weights, shape=(1, 1)) if distinct < lanes else seen_cells(block)
    (values, *matrices), rest = _readings(system, block, seen)
    matrices = jax.tree.map(
        lambda a: by_step(jnp.broadcast_to(a, (*a.shape[:-1], len(is_first))), distinct), matrices
    )
    rows = _Readings(by_step(values, lanes), *matrices), by_step(is_first, distinct)
    blank = jnp.tile(jnp.zeros_like(first[0]), lanes), jnp.tile(jnp.zeros_like(first[1]), distinct)
    mean, covariance, pivots, squares = map(by_row, jax.lax.scan(step, blank, rows)[1])
    log_sizes = arrangement.repeated(jnp.log(pivots).sum(0))
    return Filtered(mean, covariance, rest - (log_sizes + squares.sum(0)) / 2)


def _solve_both(spread: Matrices, right: Matrices, error: Vectors) -> tuple[Array, Array, Array]:
    """Solve for matrices and for vectors in one elimination. Return its pivots last."""
    width = right.shape[1]
    if spread.shape[-1] == error.shape[-1]:
        solved, pivots = solve(spread, jnp.hstack([right, error[:, None]]))
        return solved[:, :width], solved[:, width], pivots
    # Many lanes have one matrix, so their vectors become its further right-hand sides.
    solved, pivots = solve(spread, jnp.hstack([right, error[..., None]]))
    return solved[:, :width], solved[:, width:, 0], pivots


def following(rows: Array, lanes: int) -> Array:
    """Give each row the values of the next step in its lane."""
    return jnp.roll(rows, -lanes, -1)


def smoothed(system: System, block: Block, forward: Filtered) -> Smoothed:
    """Run the smoother, back over the filter's results."""
    transition, shocks = system.transition[..., None], system.transition_noise[..., None]
    n, moved = len(transition), product(transition, forward.covariance)
    predicted = product(moved, transposed(transition)) + shocks
    right = jnp.hstack([moved, jnp.broadcast_to(shocks, moved.shape)])
    solved = solve(predicted, right, 16 * epsilon(moved))[0]
    arrangement = Arrangement.of(block)
    lanes, distinct = arrangement.lanes, arrangement.distinct
    goes_on = following(arrangement.sampled(jnp.asarray(block.positions)), distinct) > 0
    solved = transposed(jnp.where(goes_on, solved, 0))
    gain, shock_gain = solved[:n], solved[n:]
    kept = identity_like(gain) - product(gain, transition)
    remainder = sandwich(kept, forward.covariance) + sandwich(gain, shocks)

    def step(later: tuple[Vectors, Matrices], row: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
        mean, expected, gain, remainder = row
        state = mean + applied(gain, later[0] - expected), remainder + sandwich(gain, later[1])
        return state, state

    means = (by_step(a, lanes) for a in (forward.mean, system.transition @ forward.mean))
    rows = *means, by_step(gain, distinct), by_step(remainder, distinct)
    blank = jnp.zeros_like(rows[0][0]), jnp.zeros_like(rows[2][0])
    mean, covariance = map(by_row, jax.lax.scan(step, blank, rows, reverse=True)[1])
    return Smoothed(mean, covariance, gain, remainder, shock_gain)
