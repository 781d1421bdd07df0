"""Moves of single rows between the cells of a partition, which EM cannot make.

Where a component has few rows for its parameters, each row pulls the estimate towards itself, and
so seems to belong wherever it is. Here a row is judged with the estimates that its move would
bring, as if the rows were Gaussian (Friedman & Rubin 1967). That is a rank-one update.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from emjax.numerics.draws import hashed_uniforms, pick
from emjax.numerics.linalg import diagonal, diagonal_matrix, factorize, outer
from emjax.runtime.aliases import ByRow

Moments = Float[Array, "partitions k augmented augmented"]
"""Each cell's sums of products of its points, which have a leading 1."""

_ROWS_AT_ONCE, _LEAST_TURNS, _SWEEPS = 64, 3, 10
_COLDEST = 0.2
_MOST_ROWS_TO_A_FEATURE = 24
_MOST_WORK = 2**21


def single_rows_matter(n_rows: int, n_features: int, k: int, n_parameters: int) -> bool:
    """Say whether components have correlations to fit, and so few rows that each pulls them."""
    is_sparse = n_features + 3 < n_rows / k < _MOST_ROWS_TO_A_FEATURE * n_features
    has_correlations = n_features > 1 and n_parameters > k * (2 * n_features + 2)
    return is_sparse and has_correlations and n_rows * k * n_features**2 < _MOST_WORK


def anneal(
    points: Float[Array, "features rows"],
    weights: ByRow,
    in_use: Bool[Array, " k"],
    labels: Int[Array, "partitions rows"],
    seeds: UInt32[Array, " partitions"],
    n_rows: Int[Array, ""] | np.int32,
) -> Int[Array, "partitions rows"]:
    """Move the first `n_rows` rows at random, favouring moves that gain more and more strictly."""
    k, capacity, dtype = len(in_use), len(weights), np.float32
    # The rows are dealt into turns, so that no cell loses all its rows at once.
    n_turns = jnp.maximum(-(-n_rows // _ROWS_AT_ONCE), _LEAST_TURNS)
    most_turns = max(-(-capacity // _ROWS_AT_ONCE), _LEAST_TURNS)
    turns, places = np.indices((most_turns, _ROWS_AT_ONCE), np.int32)
    is_real = (turns < n_turns) & ((rows := turns + n_turns * places) < n_rows)
    rows = jnp.where(is_real, rows, 0)
    # The scores are the same in any basis, and in this one single precision is enough for them.
    whitened = whitener_of(points, weights > 0, 0) @ points
    augmented = (jnp.vstack([jnp.ones_like(weights), whitened]) * (weights > 0)).T[rows]
    augmented = (augmented * is_real[..., None]).astype(dtype)

    def uniforms(stream: Array | int, *shape: int) -> Float[Array, "partitions ..."]:
        return jax.vmap(lambda seed: hashed_uniforms(seed, stream, shape, dtype))(seeds)

    def cells_of(own: Int[Array, "partitions some"]) -> Float[Array, "partitions k some"]:
        return (own[:, None] == np.arange(k, dtype=np.int32)[:, None]).astype(dtype)

    def step(number: Array, state: tuple[Array, Moments]) -> tuple[Array, Moments]:
        (dealt, moments), turn = state, number % n_turns
        some, own = augmented[turn], dealt[turn]
        cooled = (number - n_turns).astype(dtype) / (_SWEEPS * n_turns).astype(dtype)
        temperatures = (1 + 2 * uniforms(2, 1, 1)) * (1 - cooled) + _COLDEST * cooled
        scores = worth_of_rows(moments, some, cells_of(own)) / temperatures
        scores = jnp.where(in_use[:, None], scores, -jnp.inf)
        odds = jnp.exp(scores - scores.max(1, keepdims=True))
        is_counted = number >= n_turns  # The first sweep only adds up the moments.
        drawn = jnp.where(is_counted, jax.vmap(pick)(odds, uniforms(3 + number, len(some))), own)
        change = cells_of(drawn) - is_counted * cells_of(own)
        products = outer(some, some).reshape(len(some), -1)
        return dealt.at[turn].set(drawn), moments + (change @ products).reshape(moments.shape)

    none = jnp.zeros((len(labels), k, len(points) + 1, len(points) + 1), dtype)
    first = labels[:, rows].swapaxes(0, 1), none
    n_steps = jnp.where(n_rows > 0, (1 + _SWEEPS) * n_turns, 0)
    dealt = jax.lax.fori_loop(jnp.zeros_like(n_steps), n_steps, step, first)[0]
    numbers = jnp.arange(capacity, dtype=np.int32)
    back = dealt.at[numbers % n_turns, :, numbers // n_turns].get(mode="clip").T
    return jax.lax.select(jnp.broadcast_to(numbers < n_rows, labels.shape), back, labels)


def whitener_of(
    points: Float[Array, "features rows"], members: Bool[Array, " rows"], ridge: float
) -> Float[Array, "features features"]:
    """Give the metric of some points' covariance; with no members, that of the points as given."""
    size = members.sum(dtype=points.dtype) + 1e-9
    centred = (points - (points * members).sum(1, keepdims=True) / size) * members
    covariance = centred @ centred.T / size
    return factorize(covariance + diagonal_matrix(ridge * diagonal(covariance) + 1e-5))[1]


def worth_of_rows(
    moments: Moments,
    some: Float[Array, "some augmented"],
    members: Float[Array, "partitions k some"],
) -> Float[Array, "partitions k some"]:
    """Find what each of some rows adds to each cell's maximised log-likelihood by being in it."""
    d, sizes = some.shape[1] - 1, jnp.maximum(moments[..., :1, 0], 1e-3)
    means = moments[..., 0, 1:] / sizes
    scatter = moments[..., 1:, 1:] - outer(sizes * means, means)
    # A trace of the common covariance keeps a small cell's determinant finite.
    common = scatter.sum(1, keepdims=True) / sizes.sum(1, keepdims=True)[..., None]
    factor, whitener = factorize(scatter + 0.1 * common + 1e-4 * np.eye(d, dtype=some.dtype))
    shifts = (whitener * means[..., None, :]).sum(-1, keepdims=True)
    distances = ((jnp.tensordot(whitener, some[:, 1:], (-1, 1)) - shifts) ** 2).sum(-2)
    half_log_determinant = jnp.log(diagonal(factor)).sum(-1, keepdims=True)

    def height(size: Array) -> Array:
        return size * ((1 + d / 2) * jnp.log(jnp.maximum(size, 1e-9)) - half_log_determinant)

    is_member, signs = members > 0, 1 - 2 * members
    after = sizes + signs
    growth = jnp.maximum(1 + signs * distances * sizes / jnp.maximum(after, 0.5), 1e-12)
    change = jnp.where(is_member, height(sizes - 1), height(sizes + 1)) - height(sizes)
    worth = signs * (change - after * jnp.log(growth) / 2)
    return jnp.where(is_member & (sizes < d + 4), 1e9, worth)
