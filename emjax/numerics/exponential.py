"""The matrix exponential of a continuous-time chain, `expm(Q t)`, for many spans of time at once.

Adding the largest exit rate to the diagonal of `Q` leaves no negative entry (Jensen 1953). The
series then subtracts nothing, so tiny probabilities keep their digits, and nothing depends on
eigenvalues or on the unit of time.

One matrix serves all rows by its powers, weighted by the Poisson number of events in each span.
Rates that differ by row, and spans with many events, take a short series for a part of the span,
which is then squared (Xue & Ye 2013).

Rates are the entries off the diagonal. Matrices are on the first two axes, and rows on the last.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from emjax.numerics.small_matrices import identity_like, product, transposed
from emjax.runtime.aliases import ByRow, Tree
from emjax.runtime.loops import repeat_while
from emjax.runtime.precision import precise_rule
from emjax.runtime.trees import anywhere_in_batch, largest_in_batch, select

Matrices = Float[Array, "k k #rows"]

_MOST_EVENTS, _POWERS = 10, 44
"""Where at most 10 events are expected, over 44 more than a path needs have a chance of 1e-16."""
_MOST_SQUARINGS = 64


def chances(rates: Matrices, elapsed: ByRow) -> Matrices:
    """Compute the probability of each state at the end of each span, from each at its start."""

    def by_powers() -> Matrices:
        powers = _powers(jumps[..., 0] / fastest)
        return (powers.T @ _poisson(fastest * elapsed, len(powers))).reshape(*rates.shape[:2], -1)

    def by_squaring() -> Matrices:
        counts, span = _halved(fastest, elapsed)
        return _repeated(_squared, _series(jumps * span) * jnp.exp(-fastest * span), counts)

    jumps, fastest = _shifted(rates)
    return _choose(fastest, elapsed, by_powers, by_squaring)


def slopes(rates: Matrices, elapsed: ByRow, weights: Matrices) -> Matrices:
    """Differentiate the weighted sum of `chances` by each entry of `Q`, the diagonal included.

    The result has the shape of `rates`: it is added up over the rows that share them.
    """

    def by_powers() -> Matrices:
        powers, pull_back = jax.vjp(_powers, jumps[..., 0] / fastest)
        by_power = _poisson(fastest * elapsed, len(powers)) @ weights.reshape(-1, len(elapsed)).T
        return pull_back(by_power)[0][..., None] / fastest

    def by_squaring() -> Matrices:
        counts, span = _halved(fastest, elapsed)
        # The derivative of a power series is its own adjoint, but for transposes.
        pair = jax.jvp(_series, (jumps * span,), (transposed(weights) * span,))
        pair = tuple(own * jnp.exp(-fastest * span) for own in pair)
        by_row = transposed(_repeated(_squared_with_slope, pair, counts)[1])
        return by_row if rates.shape[-1] > 1 else by_row.sum(-1, keepdims=True)

    jumps, fastest = _shifted(rates)
    return _choose(fastest, elapsed, by_powers, by_squaring)


def _choose(fastest: Array, elapsed: ByRow, by_powers: Callable, by_squaring: Callable) -> Matrices:
    if len(fastest) > 1:
        return by_squaring()
    is_long = anywhere_in_batch((fastest * elapsed > _MOST_EVENTS).any())
    return jax.lax.cond(is_long, jax.checkpoint(by_squaring), by_powers)


def _shifted(rates: Matrices) -> tuple[Matrices, Float[Array, " #rows"]]:
    """Give `Q` with the largest exit rate added to its diagonal, and that rate."""
    exits = rates.sum(1)
    fastest = jax.lax.stop_gradient(exits.max(0))
    fastest = jnp.where(fastest > 0, fastest, 1)
    return rates + identity_like(rates) * (fastest - exits), fastest


def _powers(matrix: Float[Array, "k k"]) -> Float[Array, "powers k*k"]:
    """Give the first powers of a matrix, doubling their number with each product."""
    k = len(matrix)
    powers, count = identity_like(matrix), _POWERS + k
    while len(powers) < count * k:
        both = jnp.vstack([powers[: count * k - len(powers)], matrix]) @ matrix
        powers, matrix = jnp.vstack([powers, both[:-k]]), both[-k:]
    return powers.reshape(count, -1)


def _poisson(means: ByRow, count: int) -> Float[Array, "count rows"]:
    """Give the chances of 0, 1, ... events, by products: an exponential for each is far dearer."""
    factors = np.cumprod([1, *_MOST_EVENTS / np.arange(1, count)]).astype(means.dtype)
    terms, power = jnp.exp(-means) * factors[:, None], means / _MOST_EVENTS
    for bit in range((count - 1).bit_length()):
        terms, power = terms * jnp.where(np.arange(count)[:, None] >> bit & 1, power, 1), power**2
    return terms


def _halved(fastest: Array, elapsed: ByRow) -> tuple[Int[Array, " rows"], ByRow]:
    """Count the halvings that leave at most one event in each span. Also give what is left."""
    events = jax.lax.stop_gradient(fastest * elapsed)
    counts = jnp.ceil(jnp.log2(jnp.maximum(events, 1)))
    return jnp.minimum(counts, _MOST_SQUARINGS).astype(jnp.int32), elapsed * 2**-counts


def _series(matrices: Matrices) -> Matrices:
    """Sum the exponential series of matrices whose norm is at most 1, four terms at a time."""
    square, n_fours = product(matrices, matrices), 5 + (len(matrices) - 1) // 4
    powers = identity_like(matrices), matrices, square, product(square, matrices)
    fourth = product(square, square)
    factors = jnp.array([1 / math.factorial(n) for n in range(4 * n_fours)], matrices.dtype)

    def add_four(total: Matrices, own: Array) -> tuple[Matrices, None]:
        return product(fourth, total) + sum(own[i] * power for i, power in enumerate(powers)), None

    return jax.lax.scan(add_four, jnp.zeros_like(fourth), factors.reshape(-1, 4), reverse=True)[0]


def _squared(matrices: Matrices) -> Matrices:
    square = product(matrices, matrices)
    return square / square.sum(1, keepdims=True)  # Squaring would double the sums' errors.


def _squared_with_slope(pair: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
    matrices, slope = pair
    return _squared(matrices), product(matrices, slope) + product(slope, matrices)


def _turn(step: Callable, counts: Array, state: tuple[Array, Tree]) -> tuple[Array, Tree]:
    return state[0] + 1, select(state[0] < counts, step(state[1]), state[1])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeated(step: Callable[[Tree], Tree], first: Tree, counts: Int[Array, " rows"]) -> Tree:
    """Apply `step` to each row as often as its count says."""
    most, turn = largest_in_batch(counts.max()), partial(_turn, step, counts)
    return jax.lax.while_loop(lambda state: state[0] < most, turn, (jnp.int32(0), first))[1]


@_repeated.defjvp
@precise_rule
def _in_a_bounded_loop(step: Callable, primals: PyTree, tangents: PyTree) -> PyTree:
    """Differentiate a loop of set length, since a `while_loop` has no reverse mode."""
    (first, counts), most = primals, primals[1].max()

    def goes_on(state: tuple[Array, Tree]) -> Array:
        return state[0] < most

    def run(first: Tree) -> Tree:
        # Even a turn that is skipped copies its arrays, so turns are skipped eight at a time.
        eight = partial(repeat_while, goes_on, partial(_turn, step, counts), most=8)
        return repeat_while(goes_on, eight, (jnp.int32(0), first), _MOST_SQUARINGS // 8)[1]

    return jax.jvp(run, (first,), (tangents[0],))
