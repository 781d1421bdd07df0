"""Moves of single rows between components, which EM cannot make.

Where a component has few rows for its parameters, each row pulls the estimate towards itself, and
so seems to belong wherever it is. Here a row is judged with the estimates that its move would
bring, as if the rows were Gaussian (Friedman & Rubin 1967).
"""

import numpy as np
from jaxtyping import Float, Int

from emjax.search.aliases import Partitions, Points

_STEPS = 32
_SHARE_MOVED = 0.35
_MOST_ROWS_TO_A_FEATURE = 24
_MOST_WORK = 2**21


def may_help(points: Points, k: int) -> bool:
    """Say whether components have few enough rows for one to matter, and enough to estimate."""
    n_rows, n_features = points.shape
    is_sparse = n_features + 3 < n_rows / k < _MOST_ROWS_TO_A_FEATURE * n_features
    return is_sparse and n_features > 1 and n_rows * k * n_features**2 < _MOST_WORK


def anneal(
    points: Points, labels: Partitions, k: int, generator: np.random.Generator
) -> Partitions:
    """Move rows at random, favouring moves that gain more and more strictly."""
    hottest = generator.uniform(1, 3, (len(labels), 1, 1))
    for temperatures in np.linspace(hottest, 0.2, _STEPS):
        rows = np.flatnonzero(generator.random(len(points)) < _SHARE_MOVED)
        scores = worth(points, labels, k, rows) / temperatures
        labels[:, rows] = (scores + generator.gumbel(size=scores.shape)).argmax(1)
    return labels


def worth(
    points: Points, labels: Partitions, k: int, rows: Int[np.ndarray, " some"]
) -> Float[np.ndarray, "partitions k some"]:
    """Find what each of some rows adds to each cell's maximised log-likelihood by being in it."""
    d = points.shape[1]
    members = labels[:, None] == np.arange(k)[:, None]
    sizes = members.sum(-1, keepdims=True) + 1e-9
    means = members @ points / sizes
    squares = (points.T * members[..., None, :]) @ points
    scatter = squares - (sizes * means)[..., None] * means[..., None, :]
    # A trace of the common covariance keeps a small cell's determinant finite.
    scatter += 0.1 * scatter.sum(1, keepdims=True) / len(points) + 1e-6 * np.eye(d)
    deviations = points[rows] - means[..., None, :]
    distances = (deviations @ np.linalg.inv(scatter) * deviations).sum(-1)
    log_determinant = np.linalg.slogdet(scatter)[1][..., None]

    def height(size: np.ndarray, log_determinant: np.ndarray) -> np.ndarray:
        return size * ((1 + d / 2) * np.log(np.maximum(size, 1e-9)) - log_determinant / 2)

    signs = np.where(members[..., rows], -1, 1)
    after = sizes + signs
    growth = np.maximum(1 + signs * distances * sizes / np.maximum(after, 0.5), 1e-12)
    change = height(after, log_determinant + np.log(growth)) - height(sizes, log_determinant)
    return np.where((signs < 0) & (sizes < d + 4), np.inf, signs * change)
